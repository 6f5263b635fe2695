//! Runs the SQL files beside this one, whose labels are model-labelled. `-- finds: ID OBJECT` stands above the
//! statement to blame, and `-- changes: TABLE INSERTED UPDATED DELETED` anywhere. A run must give exactly those.

use std::collections::BTreeSet;
use std::fs;

use crate::support::*;

const IDS: &[&str] = &[
    "assumed-time-zone",
    "cascaded-change",
    "changed-collation",
    "column-overwritten",
    "counter-went-back",
    "data-loss",
    "data-not-compared",
    "double-encoded",
    "not-crash-safe",
    "orphaned-rows",
    "racing-copy",
    "skipped-rows",
    "table-emptied",
    "timestamp-rewritten",
];

fn read(server: Server, name: &str) -> String {
    fs::read_to_string(repository(&format!("tests/gate/data/{}_{name}.sql", server.family()))).unwrap()
}

fn project(server: Server) -> Project {
    Project::on(server)
        .shared_snapshot(read(server, "snapshot"))
        .file("gate.yaml", "compatibility: { retired: o.note }")
}

fn labels<'a>(sql: &'a str, label: &'a str) -> impl Iterator<Item = (usize, &'a str)> {
    sql.lines().enumerate().filter_map(move |(at, line)| Some((at, line.strip_prefix(label)?)))
}

/// Each as `ID OBJECT`, with the lines that its finding points to.
fn findings(run: &Run) -> Vec<(String, Vec<u64>)> {
    let mut found = Vec::new();
    for finding in run.report["findings"].as_array().unwrap_or_else(|| panic!("{}", run.output)) {
        let id = finding["id"].as_str().unwrap();
        let lines = finding["locations"].as_array().into_iter().flatten().map(|it| it["line"].as_u64().unwrap());
        for object in finding["objects"].as_array().into_iter().flatten() {
            if IDS.contains(&id) || id.starts_with("lost-") {
                let (_, object) = object.as_str().unwrap().split_once('.').unwrap();
                found.push((format!("{id} {object}"), lines.clone().collect()));
            }
        }
    }
    found
}

fn changes(run: &Run) -> BTreeSet<String> {
    let columns = ["table", "inserted", "updated", "deleted"].map(|field| run.each("changes", field));
    (0..columns[0].len()).map(|at| columns.each_ref().map(|column| column[at].as_str()).join(" ")).collect()
}

#[track_caller]
fn agrees_with_labels(run: &Run, sql: &str) {
    let expected: BTreeSet<_> = labels(sql, "-- finds: ").map(|(_, label)| label.to_owned()).collect();
    assert_eq!(BTreeSet::from_iter(findings(run).into_iter().map(|it| it.0)), expected, "{}", run.output);
    assert_eq!(changes(run), labels(sql, "-- changes: ").map(|(_, label)| label.to_owned()).collect());
    run.never_says("secret name");
}

fn counts_project(server: Server) -> Project {
    Project::on(server).shared_snapshot(read(server, "counts_snapshot")).file("gate.yaml", "")
}

fn run_file(server: Server, name: &str) -> Run {
    let sql = read(server, name);
    let project = if name.starts_with("counts_") { counts_project(server) } else { project(server) };
    let run = project.migration("1.sql", &sql).run(&["gate.yaml", "--budget", "60s"]);
    agrees_with_labels(&run, &sql);
    // Which statement the first lost write meets depends on timing.
    for (at, label) in labels(&sql, "-- finds: ").filter(|(_, label)| !label.starts_with("lost-writes")) {
        let line = at + 1 + sql.lines().skip(at).take_while(|line| line.starts_with("--")).count();
        let is_blamed = |(found, lines): &(String, Vec<u64>)| found == label && lines.contains(&(line as u64));
        assert!(findings(&run).iter().any(is_blamed), "{label} is not on line {line}:\n{}", run.output);
    }
    run
}

#[test]
fn on_postgres_each_loss_is_counted_and_blamed() {
    let run = run_file(POSTGRES, "harmful");
    run.exits(1).says("public.m lost 4 of 40 rows").says("public.f.total has another value in 39 of 40 rows");
    run.says("public.numbered.id is renumbered in all 30 rows").says("deleted 6 of 15 rows of public.tree");
}

#[test]
fn on_mysql_each_loss_is_counted_and_blamed() {
    run_file(MYSQL_9, "harmful").exits(1).says("k lost 19 of 40 rows").says("1 broke it before the migration");
}

#[test]
fn the_safe_twins_are_quiet() {
    for server in and_in_matrix([POSTGRES, MARIADB], POSTGRES_18) {
        run_file(server, "safe").has_statuses(&["applied"]);
    }
}

#[test]
fn a_statement_explains_only_the_rows_that_the_server_counted() {
    for server in and_in_matrix([POSTGRES, MARIADB], MYSQL_9) {
        run_file(server, "counts_harmful").exits(1);
        run_file(server, "counts_safe").has_statuses(&["applied"]);
    }
}

#[test]
fn code_that_commits_is_counted_too() {
    let sql = "DO $$ BEGIN
            FOR n IN 1..3 LOOP UPDATE d SET total = 0 WHERE id = n; UPDATE e SET total = 0 WHERE id = n; COMMIT; END LOOP;
        END $$;
        CREATE INDEX CONCURRENTLY ON g (total);
        ALTER TABLE d ALTER total TYPE numeric(8, 0);
        ALTER TABLE e ALTER total TYPE numeric(12, 4);";
    let run = counts_project(POSTGRES).migration("1.sql", sql).run(&[]);
    run.exits(1).names("data-loss", &["d"]).says("in 37 of 40 rows");
}

#[test]
fn a_busy_workload_hides_no_loss_in_a_small_table() {
    let workload = "{ rate: 200/s, queries: [{ name: pay, commit: true, sql: UPDATE e SET total = 1 WHERE id = 1 }] }";
    let project = counts_project(POSTGRES).file("app.yaml", workload);
    let project = project.migration("1.sql", "ALTER TABLE e ALTER total TYPE numeric(8, 0)");
    project.run(&["--workload", "app.yaml"]).exits(1).names("data-loss", &["e"]);
}

#[test]
fn a_workload_that_sets_a_column_does_not_hide_that_it_is_wiped() {
    let workload = "queries: [{ name: pay, commit: true, sql: UPDATE e SET total = 1 WHERE id = 1 }]";
    let project = counts_project(POSTGRES).file("app.yaml", workload).migration("1.sql", "UPDATE e SET total = NULL");
    project.run(&["--workload", "app.yaml"]).names("column-overwritten", &["e.total"]);
}

#[test]
fn a_backfill_that_row_security_empties_fails() {
    let snapshot = "CREATE ROLE deploy LOGIN;
        CREATE TABLE hidden AS SELECT n AS id, 0 AS points FROM generate_series(1, 9) n;
        CREATE TABLE lifted AS TABLE hidden;
        CREATE TABLE open AS TABLE hidden;
        CREATE POLICY none ON hidden USING (false);
        CREATE POLICY none ON lifted USING (false);
        CREATE POLICY all_rows ON open USING (true);
        ALTER TABLE hidden OWNER TO deploy, ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
        ALTER TABLE lifted OWNER TO deploy, ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
        ALTER TABLE open OWNER TO deploy, ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;";
    let sql = "UPDATE hidden SET points = 1 WHERE id < 5;
        UPDATE open SET points = 1 WHERE id < 0;
        ALTER TABLE lifted NO FORCE ROW LEVEL SECURITY;
        UPDATE lifted SET points = 1 WHERE id < 0;
        ALTER TABLE lifted FORCE ROW LEVEL SECURITY;";
    let run = Project::on(POSTGRES).snapshot(snapshot).migration("1.sql", sql).run(&["--role", "deploy"]);
    run.exits(1).names("hidden-rows", &["hidden"]).says("hides all 9 rows");
}

#[test]
fn a_command_or_a_workload_explains_only_the_rows_that_it_changed() {
    let workload = "{ rate: 5/s, queries: [{ name: pay, commit: true, sql: UPDATE e SET total = 1 WHERE id = 1 }] }";
    let sql = "UPDATE d SET total = 0 WHERE d.id <= 2;
ALTER TABLE d ALTER total TYPE numeric(8, 0);
ALTER TABLE e ALTER total TYPE numeric(8, 0);
UPDATE f SET total = 0 WHERE f.id <= 2;
ALTER TABLE f ALTER total TYPE numeric(12, 4);";
    let project = counts_project(POSTGRES).file("change.sql", sql).file("app.yaml", workload);
    let run = project.run(&["--workload", "app.yaml", "--command", "psql -f change.sql"]);
    run.exits(1).names("data-loss", &["d", "e"]).says("d.total has another value in 38 of 40 rows");
}

#[test]
fn a_command_is_compared_with_a_second_clone() {
    let sql = "ALTER TABLE a ALTER total TYPE numeric(12, 2);
ALTER TABLE d DROP note, ADD note text;
DELETE FROM g WHERE id < 3;
DROP INDEX l_zip;
-- finds: data-loss a
-- finds: data-loss d
-- finds: lost-index l.l_zip
-- changes: a 0 40 0
-- changes: d 0 30 0
-- changes: g 0 0 2";
    let run = project(POSTGRES).file("change.sql", sql).run(&["--budget", "60s", "--command", "psql -f change.sql"]);
    agrees_with_labels(run.exits(1), sql);
}

#[test]
fn what_the_workload_commits_is_not_the_migrations_doing() {
    let workload = "
rate: 100/s
queries:
  - { name: add, commit: true, sql: \"INSERT INTO a (name) VALUES ('new')\" }
  - { name: edit, commit: true, sql: \"UPDATE a SET note = NULL WHERE id = 1\" }
  - { name: purge, commit: true, sql: DELETE FROM q WHERE id = 1 }
";
    let sql = "SELECT pg_sleep(0.5); ALTER TABLE a ALTER note TYPE varchar(20); UPDATE a SET zip = '' WHERE id = 2";
    let run = project(POSTGRES).file("app.yaml", workload).migration("1.sql", sql).run(&["--workload", "app.yaml"]);
    agrees_with_labels(run.exits(0), "-- changes: a 0 1 0");
}

#[test]
fn a_large_table_is_compared_only_if_it_changed() {
    let snapshot = "CREATE TABLE big AS SELECT n AS id, n * 1.25 AS total, repeat('x', 200) AS pad
            FROM generate_series(1, 50000) n;
        ALTER TABLE big ADD PRIMARY KEY (id);";
    let project = || Project::on(POSTGRES).snapshot(snapshot);
    let trivial = project().migration("1.sql", "ALTER TABLE big ADD note text; ANALYZE big").run(&[]);
    assert_eq!(changes(trivial.exits(0).never_says("comparing the rows")), BTreeSet::new());
    let run = project().migration("1.sql", "ALTER TABLE big ALTER total TYPE numeric(12, 1)").run(&["--budget", "60s"]);
    run.exits(1).says("comparing the rows of 1 changed table").says("in 25000 of 50000 rows");
}

#[test]
fn an_instant_new_column_reads_no_rows_unless_the_table_is_written_too() {
    for server in and_in_matrix([POSTGRES], MARIADB) {
        for (sql, compared) in
            [("ALTER TABLE t ADD b int", 0), ("DELETE FROM t WHERE a = 1; ALTER TABLE t ADD b int", 1)]
        {
            let snapshot = "CREATE TABLE t (a int PRIMARY KEY); INSERT INTO t VALUES (1), (2), (3);";
            let run = Project::on(server).snapshot(snapshot).migration("1.sql", sql).run(&[]);
            assert_eq!(run.exits(0).report["checked"]["tables_compared"], compared, "{}", run.output);
        }
    }
}

#[test]
fn a_write_by_dynamic_sql_is_seen_after_an_alter_has_made_mysql_forget_it() {
    let snapshot = "CREATE TABLE orders (a int PRIMARY KEY); INSERT INTO orders VALUES (1), (2), (3);";
    let sql = "SET @s = CONCAT('DEL', 'ETE FROM ord', 'ers'); PREPARE s FROM @s; EXECUTE s;
        ALTER TABLE orders ADD b int";
    let run = Project::on(MYSQL_9).snapshot(snapshot).migration("1.sql", sql).run(&[]);
    run.exits(0).names("table-emptied", &["orders"]);
}

/// On MySQL 9.7 it keeps the children of a row whose key stays.
#[test]
fn on_mariadb_replace_with_a_select_cascades() {
    let run = project(MARIADB).migration("1.sql", "REPLACE INTO r SELECT id, zip FROM model").run(&[]);
    agrees_with_labels(run.exits(1), "-- finds: data-loss r_child\n-- changes: r 0 40 0\n-- changes: r_child 0 0 40");
}
