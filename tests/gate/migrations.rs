//! Runs of several files, and what the report says of them.

use serde_json::json;

use crate::support::*;

#[test]
fn a_kill_blames_the_line_that_took_the_lock_and_runs_nothing_more() {
    let project = Project::on(POSTGRES_17)
        .migration("9_first.sql", "CREATE TABLE steps AS SELECT 1 AS step;")
        .migration(
            "10_index.sql",
            "-- why\nCREATE INDEX ON orders (customer_id);\n\nSELECT pg_sleep(60);\nINSERT INTO steps VALUES (2);",
        )
        .migration("11_last.sql", "INSERT INTO steps VALUES (3);");
    let (run, clone) = project.keep(&[]);
    run.exits(1).has_statuses(&["applied", "killed", "not-run"]).finds(&["blocked-over-budget"]);
    run.says("error[blocked-over-budget]: writes to public.orders waited").says("--> migrations/10_index.sql:2:1");
    run.says("holds ShareLock on orders").says("4 | SELECT pg_sleep(60)");
    assert_eq!(clone.query("TABLE steps"), "1");

    let (report, block) = (&run.report, run.block("orders", "write"));
    let fields = |of: &serde_json::Value, names: &[&str]| json!(names.iter().map(|name| &of[name]).collect::<Vec<_>>());
    assert_eq!(
        fields(report, &["schema_version", "verdict", "availability", "budget_ms"]),
        json!([1, "fail", "offline", 2000])
    );
    assert_eq!(
        fields(block, &["schema", "lock", "file", "line", "running_line", "witness"]),
        json!(["public", "ShareLock", "10_index.sql", 2, 4, "probe"])
    );
    assert!((2000..20_000).contains(&report["longest_block_ms"].as_u64().unwrap()));
    assert!(report["kill"]["locks_released_ms"].is_u64());
    assert_eq!(run.each("blocks", "access"), ["write"]);
}

#[test]
fn a_failure_hides_values_and_stops_the_run() {
    for (server, convert) in [(POSTGRES, "ALTER name TYPE integer USING name::integer"), (MARIADB, "MODIFY name INT")] {
        for change in
            [format!("ALTER TABLE customers {convert}"), "CREATE UNIQUE INDEX names ON customers (name)".into()]
        {
            let project = Project::on(server).migration("1.sql", change).migration("2.sql", "SELECT 1");
            project.run(&[]).exits(1).has_statuses(&["failed", "not-run"]).never_says("Secret");
            project.run(&["--show-values"]).exits(1).says("Secret");
        }
    }
}

#[test]
fn what_was_committed_before_a_stop_is_named() {
    let sql = "ALTER TABLE orders ADD a INT;\nBEGIN;\nUPDATE orders SET a = 1 WHERE id = 1;\n";
    let failed = Project::on(MARIADB).migration("1.sql", format!("{sql}ALTER TABLE absent ADD b INT;")).run(&[]);
    assert_eq!(failed.exits(1).says("half migrated").report["migrations"][0]["committed_lines"], json!([1, 2, 3]));
    let killed = Project::on(MARIADB).migration("1.sql", format!("{sql}DO SLEEP(60);")).run(&[]);
    killed.exits(1).says("line 1 was already committed").says("after the kill");
    assert_eq!(killed.report["migrations"][0]["committed_lines"], json!([1]));
}

#[test]
fn what_a_file_rolled_back_itself_is_not_named_as_committed() {
    let sql = "ALTER TABLE orders ADD a INT;\nBEGIN;\nUPDATE orders SET a = 1 WHERE id = 1;\nROLLBACK;\nCALL absent();";
    let run = Project::on(MARIADB).migration("1.sql", sql).run(&[]);
    assert_eq!(
        run.exits(1).says("line 5 runs may have committed").report["migrations"][0]["committed_lines"],
        json!([1])
    );
}

#[test]
fn a_setting_does_not_reach_the_next_file() {
    let project =
        Project::on(POSTGRES).migration("1.sql", "SET search_path = nowhere").migration("2.sql", "TABLE pace");
    project.run(&[]).exits(0);
}

#[test]
fn traffic_runs_throughout_and_changes_nothing() {
    for server in [POSTGRES, MARIADB] {
        let (run, clone) = Project::on(server).migration("1.sql", server.sleep(1.0)).keep(&[]);
        for (access, stage) in ["reads", "writes"]
            .into_iter()
            .flat_map(|access| ["before", "during", "after"].map(|stage| (access, stage)))
        {
            assert!(run.exits(0).report["probes"][access][stage].as_u64() > Some(0), "{}", run.report["probes"]);
        }
        assert_eq!(clone.query("SELECT COUNT(*), SUM(count) FROM clicks WHERE id <= 1000"), "1000|0");
    }
}

#[test]
fn the_rehearsal_has_statistics_and_safe_settings() {
    let check = "DO $$ BEGIN
        ASSERT (SELECT bool_and(setting = 'on') FROM pg_settings WHERE name IN ('fsync', 'synchronous_commit', \
            'full_page_writes'));
        ASSERT current_setting('wal_level') = 'replica' AND EXISTS (SELECT FROM pg_stats WHERE tablename = 'orders');
    END $$";
    Project::on(POSTGRES).migration("1.sql", check).run(&["--no-cache"]).exits(0);
    let check = "CREATE TABLE proof (safe BOOLEAN CHECK (safe)); INSERT INTO proof SELECT \
        @@innodb_flush_log_at_trx_commit = 1 AND @@innodb_doublewrite;";
    Project::on(MARIADB).migration("1.sql", check).run(&["--no-cache"]).exits(0);
}

fn with_600_tables(sql: &str) -> Run {
    let tables: String =
        (0..600).map(|n| format!("CREATE TABLE t{n} AS SELECT generate_series(1, 50) AS id;\n")).collect();
    Project::on(POSTGRES)
        .shared_snapshot(tables)
        .migration("1.sql", format!("{sql}SELECT pg_sleep(60);"))
        .run(&["--budget", "20s"])
}

#[test]
fn every_one_of_600_locked_tables_is_reported_with_its_line() {
    let run = with_600_tables(&(0..600).map(|n| format!("ALTER TABLE t{n} ADD note text;\n")).collect::<String>());
    for n in 0..600 {
        assert_eq!(run.exits(1).block(&format!("t{n}"), "read")["line"], n + 1);
    }
}

#[test]
#[ignore = "slow; run by `make matrix`"]
fn stuck_probes_do_not_starve_the_search_for_a_row() {
    let locks: String = (0..599).map(|n| format!("LOCK t{n};")).collect();
    let run = with_600_tables(&format!("{locks}\nDO $$ BEGIN EXECUTE 'DELETE FROM t599 WHERE id = 40'; END $$;"));
    assert_eq!(run.exits(1).block("t599", "write")["line"], 2);
}

/// There are more tables than probes, so some waits are read from the lock views alone.
#[test]
#[ignore = "slow; run by `make matrix`"]
fn each_batch_of_a_procedure_is_a_wait_of_its_own() {
    let for_each_table = |sql: &str| (0..200).map(|n| sql.replace("TABLE_N", &format!("t{n}"))).collect::<String>();
    let snapshot = for_each_table("CREATE TABLE TABLE_N (id INT PRIMARY KEY, n INT) SELECT 1 AS id, 0 AS n;\n");
    let updates = for_each_table("UPDATE TABLE_N SET n = n + 1 WHERE id = 1;");
    let run = |batches: u32, end_of_batch: &str| {
        let sql = format!(
            "DELIMITER $$
            CREATE PROCEDURE backfill() BEGIN
                SET autocommit = 0;
                FOR batch IN 1..{batches} DO {updates} DO SLEEP(0.5); {end_of_batch} END FOR;
                COMMIT;
            END$$
            DELIMITER ;
            CALL backfill();"
        );
        Project::on(MARIADB).snapshot(&snapshot).migration("1.sql", sql).run(&[])
    };
    run(12, "COMMIT;").exits(0).finds(&[]);
    run(120, "").exits(1).has_statuses(&["killed"]).finding("blocked-over-budget");
}

#[test]
fn a_table_that_no_probe_may_reach_is_reported() {
    let snapshot = "CREATE FOREIGN DATA WRAPPER none; CREATE SERVER far FOREIGN DATA WRAPPER none; CREATE FOREIGN \
        TABLE remote (a int) SERVER far;
        CREATE TABLE near AS SELECT 1;";
    let run = Project::on(POSTGRES)
        .snapshot(snapshot)
        .migration("1.sql", "ALTER TABLE remote ADD b int; SELECT pg_sleep(60)")
        .run(&[]);
    assert_eq!(
        run.exits(1).finds(&["unprobed-table", "blocked-over-budget"]).block("remote", "read")["witness"],
        "lock-view"
    );
}
