//! Contract steps, acceptances, and what only a rehearsal sees. Single breaks are in `tests/cases`.

use crate::support::*;

/// What the finding says to add to the gate file.
fn printed_line(run: &Run) -> String {
    run.finding("breaking")["fix"].as_str().unwrap().split_once("add this to the gate file: ").unwrap().1.to_owned()
}

#[test]
fn the_line_that_a_finding_prints_makes_the_migration_pass() {
    for (server, sql) in [
        (POSTGRES, "ALTER TABLE customers RENAME name TO title; DROP PROCEDURE touch_in_steps"),
        (POSTGRES, r#"DROP TABLE "Bücher"."Übersicht ""alt""; --""#),
        (POSTGRES, "ALTER TABLE clicks ADD page int NOT NULL DEFAULT 0; ALTER TABLE clicks ALTER page DROP DEFAULT"),
        (MARIADB, "ALTER TABLE customers DROP name, DROP note"),
    ] {
        let project = Project::on(server).migration("1.sql", sql);
        let run = project.run(&[]);
        let mut line = printed_line(run.exits(1));
        if sql.contains("PROCEDURE") {
            run.says("retired: [\"public.touch_in_steps()\"]");
            line = line.replace(']', ", touch_in_steps]");
        }
        project.file("gate.yaml", line).run(&["gate.yaml"]).exits(0);
    }
}

#[test]
fn retiring_one_column_does_not_excuse_another() {
    let project = Project::on(POSTGRES).migration("1.sql", "ALTER TABLE customers DROP name, DROP note");
    let run = project.file("gate.yaml", "compatibility: { retired: Customers.Note }").run(&["gate.yaml"]);
    assert_eq!(run.exits(1).finding("breaking")["objects"], serde_json::json!(["public.customers.name"]));
}

#[test]
fn an_accepted_break_passes_with_its_reason_and_an_idle_acceptance_is_a_warning() {
    let gate = "accept:\n- { id: breaking, object: large_orders, reason: only a report reads it }\n- \
        { id: braking, reason: typo }";
    let run =
        Project::on(POSTGRES).migration("1.sql", "DROP VIEW large_orders").file("gate.yaml", gate).run(&["gate.yaml"]);
    run.exits(0)
        .finds(&["unused-acceptance", "breaking"])
        .says("accepted: only a report reads it")
        .says("did you mean `breaking`?");
    assert_eq!(run.report["quadrant"], "online-breaking");
}

#[test]
fn an_accepted_failure_is_no_pass_for_the_files_that_never_ran() {
    let project = Project::on(POSTGRES).migration("1.sql", "SELECT 1 / 0").migration("2.sql", "DROP TABLE clicks");
    let run = project.file("gate.yaml", "accept: { id: migration-failed, reason: known }").run(&["gate.yaml"]);
    run.exits(3).finds(&["migration-failed", "no-verdict"]);
}

#[test]
fn the_file_that_broke_it_is_blamed_and_a_break_that_is_fixed_is_a_warning() {
    for server in [POSTGRES, MYSQL_9] {
        let run = Project::on(server)
            .migration("1.sql", "ALTER TABLE customers RENAME COLUMN note TO remark")
            .migration("2.sql", "ALTER TABLE clicks RENAME COLUMN count TO hits")
            .migration("3.sql", "ALTER TABLE customers RENAME COLUMN remark TO note")
            .migration("4.sql", "ALTER TABLE clicks ADD COLUMN page int")
            .run(&[]);
        run.exits(1).finds(&["breaking", "transient-break"]).says("after 2.sql").says("between 1.sql and 3.sql");
    }
}

#[test]
fn a_new_column_changes_select_star_and_fails_it_where_it_is_prepared() {
    let sql = "ALTER TABLE customers ADD COLUMN phone text";
    Project::on(POSTGRES)
        .migration("1.sql", sql)
        .run(&[])
        .exits(0)
        .finds(&["select-star"])
        .says("cached plan must not change result type");
    Project::on(MARIADB).migration("1.sql", sql).run(&[]).exits(0).finds(&["select-star"]).never_says("cached plan");
}

#[test]
fn an_index_that_a_failed_build_leaves_is_an_error() {
    let run = Project::on(POSTGRES)
        .migration("1.sql", "CREATE UNIQUE INDEX CONCURRENTLY by_name ON customers (name)")
        .run(&[]);
    run.exits(1).finds(&["invalid-index", "migration-failed"]).says("public.by_name");
}

#[test]
fn an_invalid_index_in_the_snapshot_counts_only_where_it_is_taken_for_finished() {
    let snapshot = "CREATE TABLE t (a int, b int); INSERT INTO t VALUES (1, 1); CREATE INDEX by_a ON t (a);
        UPDATE pg_index SET indisvalid = false WHERE indexrelid = 'by_a'::regclass;";
    let run = |sql: &str| Project::on(POSTGRES).snapshot(snapshot).migration("1.sql", sql).run(&[]);
    run("CREATE INDEX CONCURRENTLY IF NOT EXISTS by_a ON t (a)")
        .exits(1)
        .finds(&["invalid-index"])
        .says("takes it for finished");
    run("CREATE INDEX CONCURRENTLY IF NOT EXISTS by_b ON t (b)").exits(0).finds(&[]);
}

#[test]
fn what_could_not_be_tried_is_listed() {
    let run = Project::on(POSTGRES).migration("1.sql", "SELECT 1").run(&[]);
    let unchecked = run.exits(0).report["checked"]["unchecked"].to_string();
    assert!(
        unchecked.contains("public.drafts") && unchecked.contains("append only") && !unchecked.contains("customers"),
        "{unchecked}"
    );
}

#[test]
fn a_kill_leaves_compatibility_unknown_and_running_on_tells_both_axes() {
    let project = Project::on(POSTGRES).migration("1.sql", "ALTER TABLE customers DROP note; SELECT pg_sleep(3.5);");
    let killed = project.run(&[]);
    assert_eq!(killed.exits(1).report["compatibility"], "unknown");
    let whole = project.run(&["--no-kill"]);
    whole.exits(1).has_statuses(&["applied"]).finds(&["breaking", "blocked-over-budget"]).says("offline-breaking: ");
    assert!(whole.report["longest_block_ms"].as_u64() > Some(3000), "{}", whole.output);
}

#[test]
fn a_command_is_examined_like_files() {
    let project = Project::on(POSTGRES);
    project.run(&["--command", "psql -c 'ALTER TABLE customers DROP note'"]).exits(1).finds(&["breaking"]);
}

#[test]
fn a_renamed_label_breaks_a_recent_row_that_has_it() {
    let snapshot = "CREATE TYPE mood AS ENUM ('sad', 'fine'); CREATE TABLE t (id serial PRIMARY KEY, how mood);
        INSERT INTO t (how) SELECT (CASE n WHEN 805 THEN 'sad' ELSE 'fine' END)::mood FROM generate_series(1, 999) n;";
    let run = |sql| Project::on(POSTGRES).snapshot(snapshot).migration("1.sql", sql).run(&[]);
    run("ALTER TYPE mood RENAME VALUE 'sad' TO 'blue'").exits(1).finds(&["breaking"]);
    run("ALTER TYPE mood ADD VALUE 'glad'").exits(0).finds(&[]);
}
