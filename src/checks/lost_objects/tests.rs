use super::*;
use crate::checks::transition::fixture::*;
use crate::model::Flavour;

/// Each case is a migration, the catalog after it, and what is lost, with the statement to blame.
#[track_caller]
fn loses(flavour: Flavour, before: &str, cases: &[(&str, &str, &str)]) {
    let shown = |lost: Lost| {
        let how = match &lost.kind {
            LostKind::Attachment(_, how) | LostKind::ForeignKey { how, .. } => format!("{how:?}"),
            other => format!("{other:?}").split(' ').next().unwrap().to_owned(),
        };
        format!("{} {how}{}", lost.object().trim_start_matches("app."), at(lost.place))
    };
    let lost = |sql, after| {
        let change = Change::new(flavour, before, sql, after);
        listed(lost_in_catalog(change.transition(), &change.transition().pairs()).0.into_iter().map(shown))
    };
    agree(&Vec::from_iter(cases.iter().map(|&(sql, after, expected)| (sql, lost(sql, after), expected))));
}

const SWAP: &str = "CREATE TABLE copy (a int); DROP TABLE t; ALTER TABLE copy RENAME TO t";

#[test]
fn a_trigger_is_lost_unless_it_is_dropped_by_name_or_has_a_successor() {
    let (drop, create) = ("DROP FUNCTION f CASCADE", "CREATE FUNCTION f() RETURNS trigger AS ''");
    loses(
        Postgres,
        "t#1: a, trigger audit insert f",
        &[
            (SWAP, "t#2: a", "t.audit WithTable @3"),
            (SWAP, "t#2: a, trigger renamed insert f", ""),
            (SWAP, "t#2: a, trigger renamed update f", "t.audit WithTable @3"),
            (&format!("DROP TRIGGER audit ON t; {SWAP}"), "t#2: a", ""),
            (drop, "t#1: a", "t.audit WithOther @1"),
            (&format!("{drop}; {create}"), "t#1: a; f(): BEGIN END", "t.audit WithRecreatedFunction @1"),
            ("ALTER TABLE t DISABLE TRIGGER audit", "t#1: a, disabled audit insert f", "t.audit Disabled @1"),
        ],
    );
    loses(
        Mysql,
        "t#1: a, trigger audit insert f",
        &[(SWAP, "t#2: a", "t.audit WithTable @3"), ("DROP TRIGGER audit", "t#1: a", "")],
    );
}

#[test]
fn dropping_another_tables_trigger_or_policy_of_the_same_name_excuses_nothing() {
    let drops = |table| format!("DROP TRIGGER audit ON {table}; DROP POLICY own ON {table}");
    loses(
        Postgres,
        "t#1: a, trigger audit insert f, policy own",
        &[
            (&format!("{SWAP}; {}", drops("u")), "t#2: a", "t.audit WithTable @3; t.own WithTable @3"),
            (&drops("t"), "t#1: a", ""),
            (
                &format!("ALTER TABLE t RENAME TO old; {}; DROP TABLE old; CREATE TABLE t ()", drops("old")),
                "t#2: a",
                "",
            ),
        ],
    );
}

#[test]
fn dropping_a_constraint_excuses_only_that_one_on_that_table() {
    let lost = "t.t_p WithTable @3; t.positive WithTable @3";
    for flavour in BOTH {
        let drops = |table| format!("{SWAP}; ALTER TABLE {table} DROP CONSTRAINT positive, DROP CONSTRAINT t_p");
        let others = format!("{SWAP}; ALTER TABLE t DROP CONSTRAINT other, ADD positive int, ADD t_p int");
        let cases =
            [(drops("u"), lost), (drops("other.t"), lost), (others, lost), (drops("app.t"), ""), (drops("copy"), "")];
        let cases = cases.each_ref().map(|(sql, expected)| (sql.as_str(), "p#9: id; t#2: a", *expected));
        loses(flavour, "p#9: id; t#1: a, check positive a > 0, key t_p a p refuse", &cases);
    }
}

#[test]
fn a_name_that_is_put_together_excuses_a_drop_on_its_own_table_and_no_swap() {
    let drops = |table| format!("DO $$ BEGIN EXECUTE format('ALTER TABLE {table} DROP CONSTRAINT %I', name); END $$");
    loses(
        Postgres,
        "t#1: a, check positive a > 0",
        &[
            (&drops("t"), "t#1: a", ""),
            (&drops("%I"), "t#1: a", ""),
            (&drops("u"), "t#1: a", "t.positive WithOther"),
            (&format!("{SWAP}; {}", drops("%I")), "t#2: a", "t.positive WithTable @3"),
        ],
    );
}

#[test]
fn a_publication_or_a_views_option_is_lost_unless_a_statement_takes_it_from_that_table() {
    loses(
        Postgres,
        "t#1: a, publication feed",
        &[
            ("ALTER PUBLICATION feed DROP TABLE u, t", "t#1: a", ""),
            ("ALTER PUBLICATION feed DROP TABLES IN SCHEMA app", "t#1: a", ""),
            ("DROP PUBLICATION feed", "t#1: a", ""),
            ("ALTER PUBLICATION feed RENAME TO other", "t#1: a, publication other", ""),
            (&format!("{SWAP}; ALTER PUBLICATION feed DROP TABLE u"), "t#2: a", "t.feed WithTable @3"),
        ],
    );
    let (before, after) = ("v#1: a, view t, invoker", "v#1: a, view t");
    loses(
        Postgres,
        before,
        &[
            ("CREATE OR REPLACE VIEW v AS SELECT a AS security_invoker FROM t", after, "v WithOther @1"),
            ("CREATE OR REPLACE VIEW v WITH (security_invoker = off) AS SELECT a FROM t", after, ""),
            ("ALTER VIEW v RESET (security_invoker)", after, ""),
        ],
    );
    loses(
        Mysql,
        before,
        &[
            ("ALTER VIEW v AS SELECT a FROM t", after, "v WithOther @1"),
            ("ALTER SQL SECURITY DEFINER VIEW v AS SELECT a FROM t", after, ""),
            ("CREATE OR REPLACE SQL SECURITY DEFINER VIEW v AS SELECT a FROM t", after, ""),
        ],
    );
}

#[test]
fn a_check_or_a_foreign_key_is_lost_unless_it_is_dropped_by_name_or_with_its_column() {
    let aside = "ALTER TABLE p RENAME TO old; CREATE TABLE p (id int)";
    for flavour in BOTH {
        loses(
            flavour,
            "p#9: id; t#1: a, check positive a > 0, key t_p a p refuse",
            &[
                (SWAP, "p#9: id; t#2: a", "t.t_p WithTable @3; t.positive WithTable @3"),
                (SWAP, "p#9: id; t#2: a, check other a > 0, key another a p refuse", ""),
                ("ALTER TABLE t DROP CONSTRAINT positive, DROP CONSTRAINT t_p", "p#9: id; t#1: a", ""),
                ("ALTER TABLE t DROP a, ADD b int", "p#9: id; t#1: b#2", ""),
                ("ALTER TABLE t DROP a, ADD a int", "p#9: id; t#1: a#2", "t.t_p WithOther @1; t.positive WithOther @1"),
                // The key follows its parent to the new name.
                (aside, "old#9: id; p#8: id; t#1: a, check positive a > 0, key t_p a old refuse", "t.t_p WithTable @2"),
                ("ALTER TABLE p RENAME TO q", "q#9: id; t#1: a, check positive a > 0, key t_p a q refuse", ""),
            ],
        );
    }
}

#[test]
fn a_new_definition_loses_what_it_does_not_spell_out() {
    let (modify, convert) = ("ALTER TABLE t MODIFY a", "ALTER TABLE t CONVERT TO CHARACTER SET utf8mb4");
    loses(
        Mysql,
        "t#1: a int required default on-update",
        &[
            (&format!("{modify} int"), "t#1: a", "t.a Default @1; t.a OnUpdate @1"),
            (&format!("{modify} int DEFAULT NULL ON UPDATE now()"), "t#1: a int on-update", ""),
            (SWAP, "t#2: a int default on-update", "t.a NotNull @3"),
        ],
    );
    loses(
        Mysql,
        "t#1: a text collate=x_bin, b text collate=x_ci",
        &[
            (&format!("{modify} text"), "t#1: a text collate=x_ci, b text collate=x_ci", "t.a Collation @1"),
            (&format!("{modify} text COLLATE x_ci"), "t#1: a text collate=x_ci, b text collate=x_ci", ""),
            (convert, "t#2: a text collate=y_ci, b text collate=y_ci", "t.a Collation @1"),
        ],
    );
    loses(
        Postgres,
        "t#1: a int default next=50",
        &[
            ("ALTER TABLE t ALTER a DROP DEFAULT", "t#1: a", ""),
            ("DROP SEQUENCE t_a_seq CASCADE", "t#1: a", "t.a Default @1"),
            ("ALTER SEQUENCE t_a_seq RESTART", "t#1: a int default next=1", "t.a Counter @1"),
            ("TRUNCATE t RESTART IDENTITY", "t#1: a int default next=1", ""),
            ("ALTER TABLE t SET UNLOGGED", "t#1: a int default next=50, unlogged", "t CrashSafety @1"),
        ],
    );
}
