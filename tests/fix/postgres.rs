//! The rewrites for PostgreSQL. `psql` and `pg_dump` judge them here, and not the proof that is under test.

use crate::support::*;
use crate::{files_in, fix, refuses};

fn project(sql: &str) -> Project {
    Project::on(POSTGRES).shared_snapshot(include_str!("postgres.sql")).migration("1.sql", sql)
}

/// Sends the original and the fix to two copies of the snapshot, and compares them. Each file that has one of the
/// `interruptions` is first run up to there, and then again from its top. Gives the fix's text.
fn same_as_original(project: &Project, interruptions: &[&str]) -> String {
    let (_, server) = self::project("SELECT 1").keep(&[]);
    let state = |database: &str, folder: &str| {
        let psql = |sql: &str| {
            std::fs::write(project.path("step.sql"), sql).unwrap();
            let file = project.path("step.sql").display().to_string();
            server.client("psql", &["-XAtq", "-v", "ON_ERROR_STOP=1", "-d", database, "-f", &file])
        };
        server.query(&format!("CREATE DATABASE {database} TEMPLATE {}", server.database()));
        for text in files_in(&project.path(folder)).values() {
            interruptions.iter().filter_map(|words| text.split_once(words)).for_each(|(top, _)| drop(psql(top)));
            psql(text);
        }
        let rows = r#"SELECT to_jsonb(t) - 'token' FROM "Orders" t; TABLE parcels; SELECT to_jsonb(t) FROM events t;
            SELECT to_jsonb(t) - 'token' FROM clicks t; TABLE "Orders_id_seq""#;
        let text = String::from_utf8([server.client("pg_dump", &["--schema-only", database]), psql(rows)].concat());
        let mut lines: Vec<_> = text.unwrap().lines().map(|line| line.trim_end_matches(',').to_owned()).collect();
        lines.retain(|line| !line.starts_with('\\'));
        lines.sort();
        lines
    };
    let (original, fixed) = (state("original", "migrations"), state("fixed", "out"));
    assert_eq!(original.iter().zip(&fixed).find(|(a, b)| a != b), None);
    assert!(original.len() == fixed.len() && original.len() > 10_000);
    files_in(&project.path("out")).into_values().collect()
}

#[test]
fn an_identity_key_and_a_column_under_a_view_get_new_types_with_all_that_hangs_on_them() {
    let project = project(
        r#"-- The ids are running out.
BEGIN;
DROP VIEW ranking;
ALTER TABLE "Orders" ALTER id TYPE bigint, ALTER points TYPE numeric(9, 1) USING points * 10; -- In tenths.
CREATE VIEW ranking AS SELECT code, points FROM "Orders";
GRANT ALL ON ranking TO app;
COMMIT;"#,
    );
    fix(&project, &["--out", "out"]).exits(0).says("PROVEN").says("to the end of");
    let fixed = same_as_original(&project, &["-- Builds the index", "-- The planner needs"]);
    assert!(fixed.contains("SET (n_distinct=500)"));
    assert!(fixed.contains("-- The ids are running out.") && fixed.contains("-- In tenths."));
    assert!(fixed.find("CONCURRENTLY").unwrap() < fixed.find("DROP VIEW ranking").unwrap());
}

#[test]
fn every_statement_that_grows_is_rewritten_and_no_row_is_changed_twice() {
    let project = project(
        r#"ALTER TABLE "Orders" ADD token uuid NOT NULL DEFAULT gen_random_uuid(), ADD coupon text UNIQUE,
    ADD CHECK (code NOT IN ('a', 'b')), ADD FOREIGN KEY (customer) REFERENCES customers;"#,
    )
    .migration(
        "2.sql",
        r#"BEGIN;
ALTER TABLE "Orders" DROP CONSTRAINT one_code;
ALTER TABLE "Orders" ADD CONSTRAINT one_code UNIQUE (code) INCLUDE (note);
COMMIT;
CREATE INDEX ON events (lower(what));
ALTER TABLE "Orders" ALTER note SET NOT NULL;"#,
    )
    .migration("3.sql", "UPDATE events e SET what = e.id || c.name FROM customers c WHERE c.id = e.customer AND (e.id > 20 OR e.id = 1)");
    let run = fix(&project, &["--out", "out"]);
    run.exits(0).says("public.Orders.token differs from run to run").says("in batches of");
    let fixed = same_as_original(&project, &["-- Checks the old rows", "-- All batches are done"]);
    assert_eq!(
        (fixed.matches("CONCURRENTLY IF NOT EXISTS").count(), fixed.matches("VALIDATE CONSTRAINT").count()),
        (4, 4)
    );
}

#[test]
#[ignore = "slow; run by `make matrix`"]
fn a_batch_that_joins_skips_no_row_whose_partner_changes_meanwhile() {
    let project = project("UPDATE events e SET what = c.name FROM customers c WHERE c.id = e.customer");
    fix(&project, &["--out", "out"]).exits(0);
    let (_, server) = self::project("SELECT 1").keep(&[]);
    let waiting = "SELECT FROM pg_locks WHERE NOT granted";
    let write = format!(
        "DO $$ BEGIN UPDATE events SET customer = 7 WHERE id = 21;
         WHILE NOT EXISTS ({waiting}) AND clock_timestamp() < now() + '1 min'
         LOOP PERFORM pg_sleep(0.01); END LOOP; END $$"
    );
    std::thread::scope(|scope| {
        scope.spawn(|| server.query(&write));
        let sleepers = "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep'";
        eventually("the row is held", || server.query(sleepers) == "1");
        let file = project.path("out/1.sql").display().to_string();
        server.client("psql", &["-Xq", "-v", "ON_ERROR_STOP=1", "-d", server.database(), "-f", &file]);
    });
    assert_eq!(server.query("SELECT what FROM events WHERE id = 21"), "c7");
}

#[test]
#[ignore = "slow; run by `make matrix`"]
fn partitioned_tables_and_tables_with_no_key_are_rewritten_too() {
    let project = project("ALTER TABLE events ALTER id TYPE bigint;")
        .migration(
            "2.sql",
            "ALTER TABLE events ADD UNIQUE (year, what), ADD FOREIGN KEY (customer) REFERENCES customers;",
        )
        .migration("3.sql", "ALTER TABLE clicks ALTER seconds TYPE bigint;")
        .migration("4.sql", "ALTER TABLE clicks ADD token uuid DEFAULT gen_random_uuid();")
        .migration("5.sql", "UPDATE clicks SET page = 'home' WHERE page IS NULL;");
    fix(&project, &["--out", "out"]).exits(0).says("public.clicks").never_says("cannot be rewritten");
    let fixed = same_as_original(&project, &["-- Builds the index", "-- The planner needs"]);
    assert_eq!(
        (fixed.matches("CONCURRENTLY IF NOT EXISTS").count(), fixed.matches("range of its pages").count()),
        (4, 3)
    );
}

#[test]
#[ignore = "slow; run by `make matrix`"]
fn a_table_is_still_large_after_a_rewrite_has_reset_its_estimate() {
    let project = project("ALTER TABLE clicks ALTER seconds TYPE bigint;")
        .migration("2.sql", "ALTER TABLE clicks ADD CHECK (seconds >= 0);")
        .migration("3.sql", "CREATE INDEX ON clicks (number);")
        .migration("4.sql", "ALTER TABLE clicks ADD token uuid DEFAULT gen_random_uuid();");
    fix(&project, &["--out", "out"]).exits(0);
    let files = files_in(&project.path("out"));
    assert!(files["2.sql"].contains("VALIDATE CONSTRAINT"), "{files:#?}");
    assert!(files["3.sql"].contains("INDEX CONCURRENTLY"), "{files:#?}");
    assert!(files["4.sql"].contains("range of its pages"), "{files:#?}");
}

#[test]
#[ignore = "slow; run by `make matrix`"]
fn the_authors_lock_timeout_does_not_cancel_a_concurrent_build() {
    let project = project("SET lock_timeout = '1s';\nCREATE INDEX by_note ON \"Orders\" (note);");
    let run = fix(&project, &["--write", "--long-transaction", "3s"]);
    run.exits(0).says("+SET lock_timeout = 0;").says("+SET lock_timeout = '1s';");
}

#[test]
fn a_rename_is_expanded_and_both_versions_work() {
    let project = project("ALTER TABLE customers RENAME name TO title;")
        .migration("2.sql", "ALTER TABLE parcels RENAME TO packages;");
    let run = fix(&project, &["--write"]);
    run.exits(0).says("by the old name and by title").says("by the old name and by packages");
    let files = files_in(&project.path("migrations"));
    assert!(files["1.sql"].contains("--     ALTER TABLE customers RENAME name TO title;"));
    assert!(files["2.sql"].contains("security_invoker"));
}

#[test]
fn a_lock_queue_gets_short_attempts() {
    let project = project("ALTER TABLE customers ADD phone text;");
    let run = fix(&project, &["--write", "--long-transaction", "4s", "--budget", "3s"]);
    run.exits(0).says("beside a transaction of 4s");
    assert!(files_in(&project.path("migrations"))["1.sql"].contains("SET LOCAL lock_timeout = '400ms'"));
}

#[test]
fn what_batches_would_do_otherwise_is_refused() {
    for (sql, reason) in [
        ("DELETE FROM events WHERE id IN (SELECT id FROM events LIMIT 10100)", "it reads the table that it changes"),
        ("LOCK events; UPDATE events SET what = 'x'", "must commit together with `LOCK events`"),
        ("CREATE TABLE kept AS SELECT * FROM events; COMMIT; DELETE FROM events", "copies its rows first"),
        ("DELETE FROM events; INSERT INTO events VALUES (1, 1, 'x', 1)", "would miss its rows"),
        ("UPDATE clicks SET seconds = seconds + 1 WHERE seconds >= 0", "might change a row twice"),
        ("CREATE UNIQUE INDEX ON \"Orders\" (customer)", "the original fails at 1.sql:1"),
    ] {
        refuses(&project(sql), &["--write"], reason);
    }
}
