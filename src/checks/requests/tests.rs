use super::*;
use crate::checks::transition::fixture::*;
use crate::model::Flavour;

fn shown(request: &Request) -> String {
    let rows = |rows: &Rows| match rows {
        Rows::All => "all".to_owned(),
        Rows::Some => "some".to_owned(),
    };
    let action = match &request.action {
        Action::Insert => "insert".into(),
        Action::Copy(_) => "copy".into(),
        Action::Update { column, rows: which, .. } => format!("set {column} {}", rows(which)),
        Action::Delete(which) => format!("delete {}", rows(which)),
        Action::ReplaceByCopy => "replace".into(),
        Action::Truncate { cascades } => if *cascades { "truncate cascade" } else { "truncate" }.into(),
        Action::Create => "create".into(),
        Action::Drop => "drop".into(),
        Action::Rename(to) => format!("becomes {}", to.table),
        Action::AddColumn { column, .. } => format!("add {column}"),
        Action::DropColumn(column) => format!("drop {column}"),
        Action::RenameColumn(from, to) => format!("{from} becomes {to}"),
        Action::Redefine { column, .. } => format!("redefine {column}"),
        Action::ConvertCharset => "convert".into(),
        Action::AlterIgnoringDuplicates => "ignore duplicates".into(),
    };
    format!("{} {action}", request.table.table)
}

#[track_caller]
fn reads(flavour: Flavour, cases: &[(&str, &str)]) {
    let read = |sql| {
        let requests = Change::new(flavour, "purge(): DELETE FROM t WHERE id < n", sql, "").requests;
        let flags = [requests.has_dynamic_sql.then_some("dynamic"), requests.checks_off.map(|_| "checks off")];
        listed(requests.all.iter().map(shown).chain(flags.into_iter().flatten().map(String::from)))
    };
    agree(&Vec::from_iter(cases.iter().map(|&(sql, expected)| (sql, read(sql), expected))));
}

#[test]
fn what_both_families_ask_for() {
    for flavour in BOTH {
        reads(
            flavour,
            &[
                ("UPDATE app.T SET a = 1, B = f(a, 2)", "t set a all; t set b all"),
                ("UPDATE t SET a = (SELECT a FROM u WHERE id = 1)", "t set a all"),
                ("DELETE FROM t WHERE id IN (SELECT id FROM u)", "t delete some"),
                ("INSERT INTO t (a) VALUES ((SELECT max(a) FROM u))", "t insert"),
                ("INSERT INTO t (a) SELECT a FROM u", "t copy"),
                ("CREATE TABLE t AS SELECT a FROM u; DROP TABLE IF EXISTS u, v", "t create; t copy; u drop; v drop"),
                ("ALTER TABLE t ADD COLUMN a decimal(4, 2), DROP b, ALTER c DROP DEFAULT", "t add a; t drop b"),
                ("ALTER TABLE t RENAME COLUMN a TO b; ALTER TABLE t RENAME TO u", "t a becomes b; t becomes u"),
                ("CALL purge(5)", "t delete some"),
                // These only look like writes, or like changes of a column.
                ("SELECT 'DELETE FROM t', replace(a, 'x', 'y') FROM t FOR UPDATE /* TRUNCATE t */", ""),
                ("GRANT INSERT, DELETE, EXECUTE ON t TO app", ""),
                ("ALTER TABLE t DROP CONSTRAINT c, ADD FOREIGN KEY (a) REFERENCES u (id) ON DELETE SET NULL", ""),
            ],
        );
    }
}

#[test]
fn what_postgres_asks_for() {
    let function = "CREATE FUNCTION f() RETURNS void LANGUAGE sql AS $$ TRUNCATE t $$";
    reads(
        Postgres,
        &[
            ("UPDATE ONLY t SET (a, b) = (u.a, u.b) FROM u", "t set a some; t set b some"),
            (
                "WITH gone AS (DELETE FROM t USING u RETURNING t.*) INSERT INTO v SELECT * FROM gone",
                "t delete some; v copy",
            ),
            ("INSERT INTO t VALUES (1) ON CONFLICT (id) DO UPDATE SET a = 1", "t insert; t set a some"),
            ("MERGE INTO t USING u ON t.id = u.id WHEN MATCHED THEN DELETE", "t delete some"),
            ("TRUNCATE t, u CASCADE; TRUNCATE TABLE v", "t truncate cascade; u truncate cascade; v truncate"),
            ("ALTER TABLE t ALTER key TYPE text, ALTER \"B\" SET DATA TYPE int", "t redefine key; t redefine b"),
            ("DO $$ BEGIN IF true THEN ALTER TABLE t DROP a; END IF; END $$", "t drop a"),
            ("DO $$ BEGIN EXECUTE 'DELETE FROM t'; END $$", "t delete all"),
            ("DO $$ BEGIN EXECUTE 'DEL' || 'ETE FROM t'; END $$", "dynamic"),
            ("ALTER TABLE t ADD key text; ALTER TABLE t RENAME key TO k", "t add key; t key becomes k"),
            ("DELETE FROM t WHERE", "dynamic"),
            (function, ""),
            (&format!("{function}; SELECT f()"), "t truncate"),
            ("CREATE TRIGGER x AFTER DELETE ON u FOR EACH ROW EXECUTE FUNCTION purge()", ""),
            ("SET session_replication_role = replica", "checks off"),
            ("ALTER TABLE t DISABLE TRIGGER ALL", "checks off"),
            ("SET session_replication_role = origin", ""),
        ],
    );
}

#[test]
fn what_mysql_asks_for() {
    reads(
        Mysql,
        &[
            ("UPDATE `t` x JOIN u ON x.id = u.id SET x.a = u.a", "t set a some"),
            ("DELETE x FROM t AS x JOIN u USING (id)", "t delete some"),
            ("DELETE FROM t LIMIT 5", "t delete some"),
            ("INSERT IGNORE INTO t VALUES (1) ON DUPLICATE KEY UPDATE a = VALUES(a)", "t insert; t set a some"),
            ("REPLACE INTO t VALUES (1); REPLACE INTO u SELECT * FROM t", "t delete some; t insert; u replace; u copy"),
            ("RENAME TABLE t TO old, u TO t", "t becomes old; u becomes t"),
            ("ALTER TABLE t MODIFY a int, CHANGE b c int, DROP INDEX d", "t redefine a; t b becomes c; t redefine c"),
            ("ALTER IGNORE TABLE t CONVERT TO CHARACTER SET utf8mb4", "t ignore duplicates; t convert"),
            ("CREATE OR REPLACE TABLE t (a int)", "t drop; t create"),
            ("CREATE TRIGGER x AFTER INSERT ON u FOR EACH ROW BEGIN DELETE FROM t; DELETE FROM v; END", ""),
            ("SET @s = 'DELETE FROM t'; PREPARE s FROM @s; EXECUTE s", "t delete all"),
            ("SET FOREIGN_KEY_CHECKS = 0", "checks off"),
            ("SET FOREIGN_KEY_CHECKS = 1", ""),
        ],
    );
}

#[test]
fn a_write_is_followed_through_keys_triggers_and_views() {
    let tables = "p#1: id, a; v#2: id, view p;
        c#3: id, key c_p p_id p cascade, trigger log delete INSERT INTO log VALUES (1);
        n#4: id, key n_p p_id p reset, disabled log update INSERT INTO log VALUES (1);
        r#5: id, key r_p p_id p refuse; log#6: id";
    let written = |sql| {
        let change = Change::new(Postgres, tables, sql, tables);
        let writes = Writes::of(&change.requests, change.dialect, &[&change.before]);
        let all = change.before.relations.keys().flat_map(|name| writes.to(name).iter().map(move |it| (name, it)));
        listed(all.map(|(name, write)| match &write.kind {
            WriteKind::Update(Some(column)) => format!("{}.{column}", name.table),
            _ => format!("{}{}", if write.deletes() { "-" } else { "+" }, name.table),
        }))
    };
    let cases = [
        ("DELETE FROM p", "-c; +log; n.p_id; -p"),
        ("DELETE FROM v", "-c; +log; n.p_id; -p; -v"),
        ("ALTER TABLE c RENAME TO d; DELETE FROM d", "-c; +log"),
        ("UPDATE p SET id = 2", "c.p_id; n.p_id; p.id"),
        ("UPDATE p SET a = 2", "p.a"),
        ("TRUNCATE p CASCADE", "-c; -n; -p; -r"),
        ("DELETE FROM other_schema.p", ""),
    ];
    agree(&cases.map(|(sql, expected)| (sql, written(sql), expected)));
}
