use super::affected::Affected;
use super::controls::Control;
use super::derived_query::{DerivedQuery, TableState};
use super::failure_cause::{FailedQuery, Schemas};
use super::sample_rows::SampleRows;
use crate::checks::transition::fixture::*;
use crate::engine::{ErrorKind, QueryFault, Rejection};

#[test]
fn queries_are_tried_again_on_whatever_a_change_may_reach() {
    let tables = "parent#1: id; child#2: id, key up id parent refuse; shown#3: id, view child; log#4: id;
        logged#5: id, trigger x insert SELECT note(); note(): INSERT INTO log VALUES (1); alone#6: id";
    let tried = |sql, after: &str| {
        let change = Change::new(Postgres, tables, sql, &format!("{tables}{after}"));
        let statements = Vec::from_iter(&change.statements);
        match Affected::at_the_end(&statements, change.transition(), change.dialect) {
            Affected::All => "all".to_owned(),
            some => listed(change.before.relations.keys().map(|name| &name.table).filter(|name| some.includes(name))),
        }
    };
    let cases = [
        ("CREATE TABLE fresh (id int)", "", ""),
        ("ALTER TABLE alone ADD a int", ", a", "alone"),
        ("ALTER TABLE parent ADD a int", "", "child; parent; shown"),
        ("ALTER TABLE child ADD a int", "", "child; parent; shown"),
        ("ALTER TABLE log ADD a int", "", "log; logged"),
        // The text does not name the table, and the catalog shows its change.
        ("DROP INDEX unknown", ", unique_column", "alone"),
        ("SELECT unknown()", ", written", "alone"),
        ("REVOKE ALL ON SCHEMA app FROM public", "", "all"),
        ("DROP TABLE unknown CASCADE", "", "all"),
        ("SELECT setval('s', 1)", "", "all"),
        ("DO $$ BEGIN END $$", "", "all"),
    ];
    agree(&cases.map(|(sql, after, expected)| (sql, tried(sql, after), expected)));
}

/// How the failure of a query on `t` is told. Its second sample row is an old one.
fn told(after: &str, query: &DerivedQuery, fault: QueryFault, message: &str) -> String {
    let change =
        Change::new(Postgres, "t#1: id, a int required, b; c#2: id, t_id, key known t_id t cascade", "", after);
    let (before, now) = (&change.before, &change.after);
    let state = &TableState {
        dialect: change.dialect,
        old: &before.relations[&name("t")],
        now: &now.relations[&name("t")],
        samples: &SampleRows { recent: 1, ..SampleRows::default() },
        is_retired: &[false; 3],
        may_count: false,
    };
    let [sqlstate, message, unredacted, full_message] = ["", "", "", message].map(String::from);
    let rejection =
        &Rejection { sqlstate, message, unredacted, full_message, cause: ErrorKind::Data, fault, lines_down: 0 };
    let schemas = Schemas { before, now };
    let (has_real_rows, can_reinsert, copy_is_taken, control) = (true, true, true, Control::Inconclusive);
    let failed = FailedQuery { query, rejection, state, schemas, has_real_rows, can_reinsert, copy_is_taken, control };
    let (kind, names) = failed.kind_and_names();
    match failed.is_evidently_the_migrations_doing() {
        Some(false) => "excused".into(),
        Some(true) => format!("{kind:?} {names:?}"),
        None => format!("{kind:?} {names:?} if the rows remain"),
    }
}

#[test]
fn a_failure_is_held_against_the_migration_unless_the_query_itself_explains_it() {
    use DerivedQuery::{DeleteParent, Insert, Reinsert, Select, Update, UpdateTwice};
    use QueryFault::{Duplicate, Reference, Required, Rule, Shape};
    let (checked, renamed) = ("t#1: id, a int required, b, check fresh b > 0", "t#1: id, z int required, b");
    let child = |key| format!("t#1: id, a int required, b; c#2: id, t_id, extra, key {key} t refuse");
    let cases = [
        (renamed, Select, Shape, "", r#"Gone ["a"]"#),
        (renamed, Insert(0), Required, "null in 'z'", "excused"),
        ("t#1: id, a int required, b, z int required", Insert(0), Required, "null in 'z'", r#"Required ["z"]"#),
        ("t#1: id, a int required, b int required", Insert(0), Required, "null in 'b'", r#"Required ["b"]"#),
        (checked, Update(0), Rule, "violates 'fresh'", r#"Rejected ["fresh"]"#),
        (checked, Update(1), Rule, "violates 'fresh'", r#"OldRowsOnly ["fresh"]"#),
        // A copy of a row may have made-up values, and is a duplicate under any new unique key.
        (checked, Insert(0), Rule, "violates 'fresh'", "excused"),
        (checked, Insert(0), Duplicate, "violates 'fresh'", "excused"),
        (checked, Reinsert(vec![0]), Duplicate, "violates 'fresh'", r#"Rejected ["fresh"] if the rows remain"#),
        (checked, Reinsert(vec![0]), Duplicate, "violates 'pk'", "excused"),
        // An exclusion constraint forbids two equal rows, and a trigger's table two equal versions of one.
        (checked, UpdateTwice(1), Duplicate, "violates 'fresh'", "excused"),
        (checked, UpdateTwice(1), Duplicate, "violates 'history_pkey'", "Rejected []"),
        (&child("known t_id"), DeleteParent(Vec::new()), Reference, "violates 'known'", "ForeignKey []"),
        (&child("on_new extra"), DeleteParent(Vec::new()), Reference, "violates 'on_new'", "ForeignKey []"),
        (&child("on_old id"), DeleteParent(Vec::new()), Reference, "violates 'on_old'", "excused"),
    ];
    agree(
        &cases.map(|(after, query, fault, message, expected)| (after, told(after, &query, fault, message), expected)),
    );
}
