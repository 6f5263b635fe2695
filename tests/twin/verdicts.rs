//! What a rehearsal on a twin may claim.

use std::fs;

use crate::support::*;
use crate::{ON_TWIN, first_format, run_on_twin, shop, twin_of};

#[test]
fn every_report_says_that_it_ran_on_a_twin() {
    let project = first_format().0.migration("1.sql", "ALTER TABLE orders ADD shipped_by text");
    let formats = ["--html", "--junit", "--markdown", "--sarif"];
    let flags: Vec<_> = formats.iter().flat_map(|flag| [*flag, &flag[2..]]).chain(["--metrics-file", "prom"]).collect();
    let words = "ran on a twin with generated rows; that cannot show duplicates, odd values";
    run_on_twin(&project, &flags).exits(0).says(words);
    for flag in formats {
        assert!(fs::read_to_string(project.path(&flag[2..])).unwrap().contains(words), "{flag}");
    }
    assert!(fs::read_to_string(project.path("prom")).unwrap().contains("migration_gate_twin_scale 1"));
    project.gate(&["report", "report.json"]).exits(0).says(words);
}

#[test]
fn its_age_is_that_of_its_source() {
    let project = first_format().0.migration("1.sql", "SELECT 1");
    run_on_twin(&project, &["--snapshot-max-age", "2d"]).exits(1).finds(&["stale-snapshot"]);
}

#[test]
fn what_any_rows_would_show_fails_and_what_these_rows_could_explain_warns() {
    for server in [POSTGRES, MARIADB] {
        let mut project = shop(server);
        twin_of(&project, &[]);
        let either = |postgres: &str, mysql: &str| if server == POSTGRES { postgres } else { mysql }.to_owned();
        let blocks = format!("BEGIN; UPDATE stores SET id = id; {} COMMIT;", server.sleep(60.0));
        let requires = either(
            "ALTER TABLE orders ALTER note SET NOT NULL",
            "ALTER TABLE orders MODIFY note varchar(200) NOT NULL",
        );
        for (sql, code, id) in [
            (blocks.as_str(), 1, "blocked-over-budget"),
            ("ALTER TABLE orders DROP note", 1, "breaking"),
            ("ALTER TABLE orders DROP note; ALTER TABLE orders ADD note varchar(200)", 1, "data-loss"),
            ("ALTER TABLE orders ADD note text", 1, "migration-failed"),
            // The twin has the real share of NULLs.
            (&requires, 1, "migration-failed"),
            ("CREATE UNIQUE INDEX by_channel ON orders (channel, quantity)", 1, "migration-failed"),
            // Each real row keeps this.
            ("ALTER TABLE events ADD CHECK (kind LIKE 'kind %')", 3, "migration-failed"),
        ] {
            project = project.migration("1.sql", sql);
            let run = run_on_twin(&project, &[]);
            assert_eq!(run.exits(code).finding(id)["severity"], if code == 1 { "error" } else { "warning" }, "{sql}");
            assert_eq!(run.output.contains("generated values could explain"), code == 3, "{}", run.output);
        }
    }
}

#[test]
fn a_failure_that_generated_values_could_explain_is_a_pass_in_no_report() {
    let check = "ALTER TABLE orders ADD CHECK (code LIKE 'real %');";
    let project = first_format().0.migration("1.sql", check);
    let run = run_on_twin(&project, &["--html", "html", "--markdown", "markdown", "--junit", "junit"]);
    assert_eq!(run.exits(3).says("was not rehearsed to its end").never_says("PASS").report["verdict"], "error");
    let read = |name| fs::read_to_string(project.path(name)).unwrap();
    assert!(["html", "markdown"].into_iter().all(|name| !read(name).contains("PASS")));
    assert!(read("junit").contains("<error"));

    let project = project.file("change.sql", check);
    run_on_twin(&project, &["--command", "psql -v ON_ERROR_STOP=1 --file change.sql"]).exits(3);
    let project = project.file("down/1_a.up.sql", "SELECT 1;").file("down/1_a.down.sql", check);
    run_on_twin(&project, &["--migrations", "down", "--tool", "golang-migrate", "--rollback"]).exits(3);
}

#[test]
fn what_the_figures_rule_out_fails_under_a_command_and_on_too_few_rows_to_show_it() {
    let unique = "CREATE UNIQUE INDEX ON orders (code);";
    let (project, text) = first_format();
    let project = project.migration("1.sql", unique);
    let shown = "by the twin's figures, public.orders has duplicates in code";
    run_on_twin(&project, &["--command", "psql -v ON_ERROR_STOP=1 --file migrations/1.sql"]).exits(1).says(shown);

    let project = project.file("shop.twin", text.replace("distinct=40%", "distinct=2000"));
    run_on_twin(&project, &["--scale", "0.2"]).exits(1).has_statuses(&["applied"]).says(shown);
    let project = project.migration("1.sql", format!("UPDATE orders SET code = id; {unique}"));
    run_on_twin(&project, &["--scale", "0.2"]).exits(0);
}

#[test]
fn plan_reads_the_history_that_a_twin_keeps() {
    let file = |sql: &str| format!("-- migrate:up\n{sql};\n-- migrate:down\n");
    let snapshot = "CREATE TABLE orders AS SELECT 1 AS id;
        CREATE TABLE schema_migrations (version varchar(128) PRIMARY KEY); INSERT INTO schema_migrations VALUES ('20240101');";
    let project = Project::on(POSTGRES)
        .snapshot(snapshot)
        .migration("20240101_old.sql", file("CREATE TABLE orders (id int)"))
        .migration("20240202_new.sql", file("ALTER TABLE orders ADD shipped_by text"));
    assert!(twin_of(&project, &[]).contains("\nkeeps public.schema_migrations history\n"));
    let plan = project.gate(&[&["plan", "--migrations", "migrations", "--provider", "local"], &ON_TWIN[..]].concat());
    plan.exits(0).says("20240202_new.sql");
    assert_eq!(run_on_twin(&project, &[]).exits(0).each("migrations", "name"), ["20240202_new.sql"]);
}

#[test]
fn fix_says_what_its_proof_ran_on() {
    let project = shop(POSTGRES).migration("1.sql", "CREATE INDEX by_note ON orders (note);");
    twin_of(&project, &[]);
    let flags = ["fix", "--migrations", "migrations", "--provider", "local", "--budget", "20s"];
    project.gate(&[&flags[..], &ON_TWIN].concat()).exits(0).says("CONCURRENTLY").says("* ran on a twin");
}

#[test]
fn a_where_that_matches_no_generated_row_is_a_warning() {
    let update = |rows: &str| first_format().0.migration("1.sql", format!("UPDATE orders SET note = 'a' WHERE {rows}"));
    run_on_twin(&update("code = 'real'"), &[]).exits(0).finds(&["unmatched-where"]);
    run_on_twin(&update("id = 7"), &[]).exits(0).finds(&[]);
    let kept = first_format().0.migration("1.sql", "DELETE FROM countries WHERE code = 'xx'");
    run_on_twin(&kept, &[]).exits(0).finds(&[]);
}
