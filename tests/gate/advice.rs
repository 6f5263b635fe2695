//! Each bad migration fails, and the script that the gate prints for it passes. Where real slowness would take
//! millions of rows, `slow` pauses for each of a few thousand.

use crate::support::*;

const POSTGRES_DATA: &str = "
CREATE TABLE items (id int PRIMARY KEY, n int, code int NOT NULL, label text NOT NULL);
INSERT INTO items SELECT n * 100, n, n, 'item' FROM generate_series(1, 2000) n;
CREATE FUNCTION pause(int) RETURNS int LANGUAGE sql AS 'SELECT $1 FROM pg_sleep(0.002)';
CREATE FUNCTION slow(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN public.pause($1); END';
CREATE TABLE stock (LIKE items INCLUDING ALL);
INSERT INTO stock TABLE items;
CREATE INDEX ON stock (slow(n));
CREATE MATERIALIZED VIEW totals AS SELECT id, slow(n) FROM items WITH NO DATA;
CREATE UNIQUE INDEX ON totals (id);
REFRESH MATERIALIZED VIEW totals;
";

const POSTGRES_EVENTS: &str = "
CREATE TABLE events (id int PRIMARY KEY, item int, code text);
INSERT INTO events SELECT n, 100, n FROM generate_series(1, 2500000) n;
";

const MYSQL_DATA: &str = "
CREATE TABLE items (id INT PRIMARY KEY, n INT, label VARCHAR(20) NOT NULL);
INSERT INTO items SELECT seq * 100, seq, 'item' FROM seq_1_to_2000;";

const MYSQL_EVENTS: &str = "
CREATE TABLE events (id INT PRIMARY KEY, n INT, code CHAR(32));
INSERT INTO events SELECT seq, seq, MD5(seq) FROM seq_1_to_1000000;";

/// The script that the failing run prints, and the project with that in the migration's place.
fn rewritten(server: Server, id: &str, sql: &str, flags: &[&str]) -> (String, Project) {
    let (data, events) = if server == POSTGRES { (POSTGRES_DATA, POSTGRES_EVENTS) } else { (MYSQL_DATA, MYSQL_EVENTS) };
    let project = Project::on(server).shared_snapshot(data).migration("1.sql", sql);
    let project = if sql.contains("events") { project.snapshot([data, events].concat()) } else { project };
    let bad = project.run(flags);
    let script = bad.exits(1).finding(id)["fix_sql"].as_str().unwrap_or_else(|| panic!("no script:\n{}", bad.output));
    bad.says(script.lines().last().unwrap());
    (script.to_owned(), project.migration("1.sql", script))
}

/// Gives the script.
fn proven(server: Server, id: &str, sql: &str, flags: &[&str]) -> String {
    let (script, project) = rewritten(server, id, sql, flags);
    project.run(flags).exits(0).has_statuses(&["applied"]);
    script
}

fn unblocks(server: Server, sql: &str) -> String {
    proven(server, "blocked-over-budget", sql, &[])
}

/// For a scan that no pause can slow down. It fails a tiny budget, which is too near the machine's noise for the
/// script, so the script must let queries through for most of its own scan.
fn unblocks_a_scan(server: Server, sql: &str) -> String {
    let (script, project) = rewritten(server, "blocked-over-budget", sql, &["--budget", "30ms"]);
    let good = project.run(&[]);
    let spans = good.exits(0).has_statuses(&["applied"]).report["timeline"]["statements"].as_array().unwrap();
    let scans = |span: &&serde_json::Value| {
        ["VALIDATE", "CONCURRENTLY", "LOCK=NONE", "CALL"]
            .iter()
            .any(|word| span["statement"].as_str().unwrap().contains(word))
    };
    let scan = spans.iter().find(scans).unwrap();
    let waits = good.report["blocks"].as_array().unwrap().iter().filter(|block| block["running_line"] == scan["line"]);
    let longest = waits.filter_map(|block| block["duration_ms"].as_u64()).max().unwrap_or(0);
    assert!(longest * 2 < scan["duration_ms"].as_u64().unwrap(), "{longest} ms in {scan}");
    script
}

#[test]
fn concurrently() {
    assert!(
        unblocks(POSTGRES, "CREATE INDEX by_n ON items (slow(n));")
            .contains("CREATE INDEX CONCURRENTLY by_n ON items (slow(n));")
    );
    assert!(unblocks(POSTGRES, "REFRESH MATERIALIZED VIEW totals").contains("VIEW CONCURRENTLY totals"));
}

#[test]
fn not_valid_and_then_validate() {
    assert!(unblocks(POSTGRES, "ALTER TABLE items ADD CHECK (pause(n) > 0) -- positive").contains("NOT VALID;"));
    assert!(
        unblocks_a_scan(POSTGRES, "ALTER TABLE events ADD FOREIGN KEY (item) REFERENCES items")
            .contains("VALIDATE CONSTRAINT events_item_fkey")
    );
}

#[test]
#[ignore = "slow; run by `make matrix`"]
fn a_check_before_set_not_null() {
    assert!(
        unblocks_a_scan(POSTGRES, "ALTER TABLE public.events ALTER code SET NOT NULL")
            .contains("CHECK (code IS NOT NULL) NOT VALID")
    );
}

#[test]
#[ignore = "slow; run by `make matrix`"]
fn a_constraint_on_an_index_built_beforehand() {
    assert!(
        unblocks_a_scan(POSTGRES, "ALTER TABLE events ADD CONSTRAINT one_code UNIQUE (code)")
            .contains("UNIQUE USING INDEX one_code")
    );
}

#[test]
fn a_lock_timeout_with_retries() {
    for server in and_in_matrix([POSTGRES], MARIADB) {
        proven(
            server,
            "blocked-over-budget",
            "ALTER TABLE items ADD COLUMN note text",
            &["--long-transaction", "5s", "--budget", "3s"],
        );
    }
}

#[test]
fn the_files_lock_timeout_does_not_cancel_a_concurrent_build() {
    let project = Project::on(POSTGRES).migration("1.sql", "SET lock_timeout = '1s'; CREATE INDEX ON clicks (count)");
    let script = project.run(&["--budget", "60s"]).finding("long-lock")["fix_sql"].as_str().unwrap().to_owned();
    project.migration("1.sql", script).run(&["--long-transaction", "3s"]).exits(0).has_statuses(&["applied"]);
}

#[test]
fn lock_none() {
    assert!(
        unblocks_a_scan(MARIADB, "ALTER TABLE events ADD INDEX (code), ALGORITHM=COPY")
            .contains("ADD INDEX (code), LOCK=NONE;\n")
    );
}

#[test]
fn what_passes_today_and_grows_is_a_warning_with_the_size() {
    let run = |sql| Project::on(POSTGRES).migration("1.sql", sql).run(&["--budget", "60s"]);
    let rewrite = run("SET lock_timeout = '5s'; ALTER TABLE clicks ADD lot float DEFAULT random()");
    assert_eq!(
        rewrite.exits(0).says("public.clicks (300k rows, ").names("table-rewrite", &["clicks"]).each("findings", "id"),
        ["select-star", "table-rewrite"]
    );
    let bare = run("ALTER TABLE clicks ALTER count SET DEFAULT 0");
    assert_eq!(bare.exits(0).each("findings", "id"), ["no-lock-timeout"]);
    assert_eq!(
        run("CREATE TABLE new (a int); ALTER TABLE new ADD b int; CREATE INDEX CONCURRENTLY ON orders (customer_id)")
            .exits(0)
            .report["findings"],
        serde_json::json!([])
    );
}

#[test]
fn no_script_is_printed_that_could_leave_other_rows_than_the_original() {
    for (server, sql) in [
        (POSTGRES, "DELETE FROM items WHERE id IN (SELECT id FROM items LIMIT 1900) RETURNING pause(n)"),
        (POSTGRES, "ALTER TABLE items ADD COLUMN lot int NOT NULL DEFAULT pause((random() * 9)::int)"),
        (POSTGRES, "ALTER TABLE stock ALTER COLUMN code TYPE bigint"),
        (POSTGRES, "LOCK TABLE items;\nCREATE INDEX by_n ON items (slow(n));"),
        (POSTGRES, "TRUNCATE stock;\nCREATE INDEX by_n ON items (slow(n));"),
        (POSTGRES, "ALTER TABLE items RENAME COLUMN label TO title"),
        (POSTGRES, "ALTER TABLE items RENAME TO articles"),
        (MARIADB, "UPDATE items SET n = n + 1 + SLEEP(0.002)"),
        (MARIADB, "ALTER TABLE items RENAME COLUMN label TO title"),
    ] {
        let snapshot = if server == POSTGRES { POSTGRES_DATA } else { MYSQL_DATA };
        let run = Project::on(server).shared_snapshot(snapshot).migration("1.sql", sql).run(&[]);
        assert!(run.exits(1).each("findings", "fix_sql").iter().all(|script| script == "null"), "{}", run.output);
    }
}

#[test]
fn a_script_is_in_the_words_of_its_tool_and_passes_when_pasted() {
    let index = "CREATE INDEX by_n ON items (slow(n));";
    for (tool, file, head) in and_in_matrix(
        [
            ("goose", "00001_a_step.sql", "-- +goose NO TRANSACTION\n"),
            ("golang-migrate", "1_a_step.up.sql", "-- Builds the index"),
        ],
        ("dbmate", "20260101000001_a_step.sql", "-- migrate:up transaction:false\n"),
    ) {
        let project = Project::on(POSTGRES).shared_snapshot(POSTGRES_DATA).laid_out_for(tool, &[index]);
        let bad = project.run(&["--tool", tool]);
        let script =
            bad.exits(1).says("`migration-gate fix`").finding("blocked-over-budget")["fix_sql"].as_str().unwrap();
        assert!(script.starts_with(head), "{script}");
        project.migration(file, script).run(&["--tool", tool]).exits(0);
    }
}

#[test]
fn a_column_with_no_default_gets_no_advice_about_defaults() {
    let sql = "ALTER TABLE items ADD COLUMN type int CHECK (pause(n) > 0)";
    let run = Project::on(POSTGRES).shared_snapshot(POSTGRES_DATA).migration("1.sql", sql).run(&[]);
    let advice = run.exits(1).finding("blocked-over-budget")["fix"].as_str().unwrap();
    assert!(advice.contains("NOT VALID") && !advice.contains("default"), "{advice}");
}
