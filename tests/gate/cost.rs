//! What a migration costs in log, disk and replica lag, and the budgets for those.

use serde_json::Value;

use crate::support::*;

/// `events` has 20,000 rows with 20 MB of text that does not compress.
fn project(server: Server) -> Project {
    let fill = match server.engine {
        "postgres" => {
            "INSERT INTO events SELECT n, 0, (SELECT string_agg(md5(n || '/' || k), '') FROM generate_series(1, 32) k)
             FROM generate_series(1, 20000) n;"
        }
        _ => {
            "CREATE TABLE digits (n int PRIMARY KEY); INSERT INTO digits VALUES (0), (1), (2), (3), (4), (5), (6), (7), (8), (9);
             INSERT INTO events SELECT 1 + a.n + 10 * b.n + 100 * c.n + 1000 * d.n + 10000 * e.n AS id, 0, REPEAT(SHA2(a.n, 256), 16)
             FROM digits a, digits b, digits c, digits d, digits e WHERE e.n < 2 ORDER BY id;"
        }
    };
    Project::on(server).shared_snapshot(format!(
        "CREATE TABLE events (id int PRIMARY KEY, amount int, payload varchar(1024)); {fill}
         CREATE TABLE small (id int PRIMARY KEY, amount int); INSERT INTO small VALUES (1, 1);"
    ))
}

fn run(project: Project, budget: &str, flags: &[&str]) -> Run {
    project
        .file("gate.yaml", format!("budget: {{ {budget} }}"))
        .run(&[&["gate.yaml", "--budget", "5m"], flags].concat())
}

const UPDATE: &str = "UPDATE small SET amount = 2;\nUPDATE events SET amount = 1 WHERE id > 10;";

#[track_caller]
fn assert_megabytes(figure: &Value, range: std::ops::Range<f64>) {
    assert!(figure.as_f64().is_some_and(|bytes| range.contains(&(bytes / 1e6))), "{figure} is not within {range:?} MB");
}

#[test]
fn each_migration_has_its_cost_and_its_costliest_statement() {
    for server in [POSTGRES, MARIADB, MYSQL_9] {
        let rewrite = if server == POSTGRES { "VACUUM FULL events" } else { "ALTER TABLE events FORCE" };
        let project = project(server)
            .migration("1.sql", format!("SELECT count(*) FROM events; {}", server.sleep(1.5)))
            .migration("2.sql", rewrite)
            .migration("3.sql", "CREATE INDEX by_payload ON events (amount, id);")
            .migration("4.sql", UPDATE);
        let run = run(project, "", &[]);
        let cost = |file: usize| &run.exits(0).report["migrations"][file]["cost"];

        // The probes write to `events` all this time.
        assert_megabytes(&cost(0)["log_bytes"], 0.0..0.1);
        assert_megabytes(&cost(1)["peak_disk_bytes"], 20.0..90.0);
        assert_megabytes(&cost(1)["size_change_bytes"], -10.0..10.0);
        assert!(
            cost(2)["sizes"].as_array().unwrap().iter().any(|it| it["index"] == "by_payload") || server != POSTGRES
        );
        assert_megabytes(&cost(3)["log_bytes"], 20.0..70.0);
        assert_eq!((&cost(3)["rows_changed"], &cost(3)["statements"][0]["line"]), (&19_991.into(), &2.into()));
        assert!(cost(3)["replica_lag_ms"].is_null());
        assert_eq!(cost(3)["estimated_replica_lag_ms"].is_null(), server == POSTGRES);
        run.says("cost of 4.sql: ").never_says("cost of 1.sql").never_says("extra-disk");
    }
}

#[test]
fn a_migration_over_the_budget_for_log_or_disk_is_killed() {
    for server in [POSTGRES, MARIADB] {
        let copy = "CREATE TABLE archive AS SELECT * FROM events;";
        for (key, sql, line) in [("log", UPDATE, 2), ("disk", copy, 1)] {
            let with = |rest: &str| project(server).migration("1.sql", format!("{sql}\n{rest}"));
            let over = run(with(&server.sleep(60.0)), &format!("{key}: 5MB"), &[]);
            over.exits(1).has_statuses(&["killed"]).says("(budget 5.0 MB)");
            let finding = if key == "log" { over.finding("log-over-budget") } else { over.finding("disk-over-budget") };
            assert_eq!(finding["locations"][0]["line"], line);
            run(with(""), &format!("{key}: 500MB"), &[]).exits(0).finds(&[]);
        }
    }
}

#[test]
fn on_mariadb_the_peak_is_seen_early_in_the_first_statement() {
    let sql = "DELIMITER //
        BEGIN NOT ATOMIC
            SET sql_log_bin = 0; CREATE TABLE scratch ENGINE = MyISAM SELECT * FROM events;
            DO SLEEP(1.5); DROP TABLE scratch;
        END//";
    let run = run(project(MARIADB).migration("1.sql", sql), "", &[]);
    assert_megabytes(&run.exits(0).report["migrations"][0]["cost"]["peak_disk_bytes"], 15.0..90.0);
}

#[test]
fn the_last_statement_is_held_to_the_budget_and_an_accepted_cost_is_not_killed() {
    let project = || project(MARIADB).migration("1.sql", UPDATE);
    run(project(), "log: 5MB", &[]).exits(1).finds(&["log-over-budget"]);
    let accepted = project()
        .migration("2.sql", "SELECT 1")
        .file("gate.yaml", "budget: { log: 5MB }\nfindings: { log-over-budget: warning }");
    accepted.run(&["gate.yaml", "--budget", "5m"]).exits(0).has_statuses(&["applied", "applied"]);
}

#[test]
fn a_command_has_its_cost_too() {
    let project = project(POSTGRES).file("change.sql", UPDATE);
    let run = run(project, "log: 5MB", &["--command", "psql --file change.sql && psql -c 'SELECT pg_sleep(60)'"]);
    let blamed = &run.exits(1).finding("log-over-budget")["locations"][0]["sql"];
    assert!(blamed.as_str().unwrap().starts_with("UPDATE events"), "{blamed}");
    assert_megabytes(&run.report["migrations"][0]["cost"]["log_bytes"], 5.0..70.0);
}

#[test]
fn a_command_that_goes_past_the_proxy_is_held_to_the_budget() {
    let gate = "budget: { log: 5MB }\nmigrations: { env: { MIGRATION_GATE_PROXY: 'off' } }";
    let project = project(POSTGRES).file("change.sql", UPDATE).file("gate.yaml", gate);
    let run = project.run(&["gate.yaml", "--budget", "5m", "--command", "psql --file change.sql"]);
    run.exits(1).finding("log-over-budget");
    assert_megabytes(&run.report["migrations"][0]["cost"]["log_bytes"], 5.0..70.0);
}

#[test]
fn much_extra_disk_is_a_warning_unless_a_budget_allows_it() {
    let copies = "CREATE UNLOGGED TABLE archive AS SELECT events.* FROM events, generate_series(1, 5)";
    let project = || project(POSTGRES).migration("1.sql", copies);
    run(project(), "", &[]).exits(0).finds(&["extra-disk"]).says("public.archive +1");
    run(project(), "disk: 1GB", &[]).exits(0).finds(&[]);
}

/// A statement that is logged as a statement sleeps on the replica too.
#[test]
fn a_real_replica_shows_the_lag_and_whose_it_is() {
    for server in [MARIADB, MYSQL_9] {
        let slow =
            "SET SESSION binlog_format = STATEMENT;\nUPDATE small SET amount = SLEEP(3);\nUPDATE small SET amount = 5;";
        let run = run(project(server).migration("1.sql", slow), "replica_lag: 1s", &[]);
        assert_eq!(run.exits(1).finding("replica-lag-over-budget")["locations"][0]["line"], 2, "{}", run.output);
        assert!(run.report["migrations"][0]["cost"]["replica_lag_ms"].as_u64() > Some(2500), "{}", run.output);
    }
    for server in and_in_matrix([MARIADB, POSTGRES], POSTGRES_18) {
        let sql = format!("{} UPDATE small SET amount = 5;", server.sleep(5.0));
        let run = run(project(server).migration("1.sql", sql), "replica_lag: 4500ms", &[]);
        assert!(run.exits(0).finds(&[]).report["migrations"][0]["cost"]["replica_lag_ms"].is_u64());
    }
}

/// The setting delays the replay of each commit.
#[test]
fn a_postgres_replica_that_is_behind_fails_the_run() {
    let gate = "budget: { replica_lag: 1s }\nsandbox: { settings: { recovery_min_apply_delay: 2s } }";
    let project = Project::on(POSTGRES)
        .snapshot("CREATE TABLE t AS SELECT 1 AS a")
        .migration("1.sql", "INSERT INTO t VALUES (2)");
    project.file("gate.yaml", gate).run(&["gate.yaml"]).exits(1).finds(&["replica-lag-over-budget"]);
}

#[test]
fn without_a_replica_a_long_transaction_gives_an_estimate() {
    let insert = "INSERT INTO archive SELECT id FROM events WHERE SLEEP(IF(id = 20000, 2, 0)) = 0";
    let setup = "SET SESSION TRANSACTION ISOLATION LEVEL READ COMMITTED; CREATE TABLE archive (id int PRIMARY KEY);\n";
    let long = project(MARIADB).migration("1.sql", format!("{setup}{insert}")).run(&[]);
    assert_eq!(long.exits(0).says("(an estimate)").finding("replica-lag")["locations"][0]["line"], 2);
    project(MARIADB).migration("1.sql", MARIADB.sleep(2.5)).run(&[]).exits(0).finds(&[]);
}

#[test]
fn a_budget_that_cannot_be_checked_is_said_to_be() {
    let gate = "budget: { log: 1GB }\nsandbox: { settings: { log_bin: OFF } }";
    let project = Project::on(MARIADB).snapshot("CREATE TABLE t AS SELECT 1 AS a").migration("1.sql", "SELECT 1");
    let run = project.file("gate.yaml", gate).run(&["gate.yaml"]);
    assert!(run.exits(0).finds(&["cost-not-measured"]).report["migrations"][0]["cost"]["log_bytes"].is_null());
}

#[test]
fn a_full_text_index_counts_for_its_table() {
    let snapshot = "CREATE TABLE posts (id int PRIMARY KEY, body text); INSERT INTO posts VALUES (1, 'some words');";
    let project = Project::on(MARIADB).snapshot(snapshot).migration("1.sql", "ALTER TABLE posts ADD FULLTEXT (body)");
    let run = run(project, "", &[]);
    let sizes = run.exits(0).report["migrations"][0]["cost"]["sizes"].as_array().unwrap();
    assert!(!sizes.is_empty() && sizes.iter().all(|size| size["table"] == "posts"), "{sizes:?}");
}
