use proptest::prelude::*;

use super::*;
use crate::model::Flavour::{Mariadb, Postgres};
use crate::support::seeded::seeded;

const MIGRATION: &str = "CREATE UNIQUE INDEX once ON users (email); ALTER TABLE users ADD tier varchar(100) DEFAULT \
    'basic' NONSENSE, ADD another_column_with_a_long_name int, ADD one_more_column_with_a_long_name int; \
    CREATE USER app NONSENSE IDENTIFIED BY 'hunter2'";

fn redactor() -> Redactor {
    let redactor = Redactor::default();
    redactor.allow_names(["shop", "orders", "user_id", "id"]);
    redactor.allow_text(Dialect(Postgres), MIGRATION);
    redactor.allow_code(
        Dialect(Postgres),
        "BEGIN IF NEW.name = 'Ada Lovelace' THEN RAISE 'customer % owes %, or 5%% of it', NEW.name, NEW.debt; END IF;
         RAISE EXCEPTION USING MESSAGE = format('%I isn''t open to %L', TG_TABLE_NAME, NEW.name); RAISE 'frozen'; END",
    );
    redactor.allow_code(Dialect(Mariadb), "SET m = CONCAT(\"no credit for \", NEW.name, ' (', NEW.id, ')')");
    redactor.allow_statement(
        Dialect(Postgres),
        "INSERT INTO imported (a) VALUES ('it's Lovelace', 'Ada Lovelace')",
        true,
    );
    redactor
}

/// What is to be hidden stands between `<` and `>`.
#[track_caller]
fn hides_marked(author: Author, marked: &str) {
    let shown: Vec<_> = marked.split(['<', '>']).step_by(2).collect();
    assert_eq!(redactor().redact(&marked.replace(['<', '>'], ""), author), shown.join(HIDDEN));
}

#[test]
fn quoted_text_stays_only_if_it_is_a_name_or_from_the_migration() {
    for marked in [
        r#"syntax error at or near "<Lovelace>""#,
        r#"syntax error at or near "NONSENSE""#,
        r#"syntax error in tsquery: "<a user & >""#,
        r#"relation "<ada.lovelace>" does not exist"#,
        r#"relation "imported" does not exist"#,
        r#"column "email" of relation "shop.users" contains null values"#,
        r#"could not create unique index "users_email_key1""#,
        r#"could not create unique index "<users_ada_key>""#,
        r#"invalid input value for enum tier: "basic""#,
        r#"invalid input value for enum tier: "<bas>""#,
        r#"invalid value for parameter "TimeZone": "<Lovelace>""#,
        "Duplicate entry '<100>' for key 'users.once'",
        "Incorrect integer value: '<Ada Lovelace>' for column `shop`.`users`.`email` at row 37",
        "This version of MariaDB doesn't yet support 'LIMIT & IN/ALL/ANY/SOME subquery'",
        "Table '<shop.ada>' doesn't exist",
        "Can't create table `shop`.`#sql-alter-1f-3` (errno: 150 \"Foreign key constraint is incorrectly formed\")",
        "a foreign key constraint fails (`shop`.`orders`, CONSTRAINT `orders_ibfk_1` FOREIGN KEY (`user_id`))",
        "to use near ''basic' NONSENSE, ADD another_column_with_a_long_name int, ADD one_more_colu...' at line 1",
        "to use near '<NONSENSE IDENTIFIED BY 'hunter2'>' at line 1",
    ] {
        hides_marked(Author::Server, marked);
    }
}

#[test]
fn a_value_is_hidden_whole_though_it_has_quotes_or_line_breaks() {
    for marked in [
        "Duplicate entry '<O'Brien's first\nname>' for key 'once'",
        "Duplicate entry '<z' table 'b>' for key 'once'",
        "Duplicate entry '<'default' value>' for key 'once'",
        r#"invalid input syntax for type integer: "<{"id": "new", "email": "x"}>""#,
        r#"unterminated quoted identifier at or near "<"first name>""#,
        "Illegal value '<cut short>",
    ] {
        hides_marked(Author::Server, marked);
    }
    let long = format!("malformed array literal: \"{}\"", "\"id\" ".repeat(5000));
    assert_eq!(redactor().redact(&long, Author::Server), "malformed array literal: \"…");
}

#[test]
fn outside_quotes_only_the_servers_words_and_names_stay() {
    for marked in [
        "Table has no partition for value <100>",
        "date field value out of range: <2020-13-01>",
        "column <ada.lovelace> does not exist",
        "function <lovelace>(integer) does not exist",
        "improper qualified name (too many dotted names): <first.name.of.ada>",
        "invalid byte sequence for encoding \"UTF8\": <0xe9 0x20>",
        "cannot drop column email of table users because other objects depend on it",
        "value too long for type character varying(20)",
        "operator does not exist: jsonb = timestamp without time zone",
        "Specified key was too long; max key length is 3072 bytes",
        "Illegal mix of collations (utf8mb4_bin,IMPLICIT) and (latin1_swedish_ci,IMPLICIT) for operation '='",
    ] {
        hides_marked(Author::Server, marked);
    }
}

#[test]
fn a_raised_message_keeps_only_its_codes_wording_and_names() {
    for marked in [
        "customer <Ada Lovelace> owes <100>, or 5% of it",
        "customer <a frozen\ntable> owes <-1.5>, or 5% of it",
        "orders isn't open to '<basic>'",
        "no credit for <Ada (7>)",
        "frozen",
        "<value out of range>",
    ] {
        hides_marked(Author::UserCode, marked);
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn no_text_around_a_value_uncovers_it(
        before in "([\"'`é:. \n(,%]|users|key|near |at row |customer ){0,12}",
        after in "([\"'`é:. \n),%]|users|key|n't|bytes| owes ){0,12}",
    ) {
        for author in [Author::Server, Author::UserCode] {
            let shown = redactor().redact(&format!("{before}Lovelace{after}"), author);
            prop_assert!(!shown.contains("Lovelace"), "{shown}");
        }
    }
}
