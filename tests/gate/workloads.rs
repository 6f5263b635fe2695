//! The application's own queries.

use crate::support::*;

/// The parent is written first. The other way round, MariaDB's DDL on it can meet the transaction in a deadlock that
/// the server does not notice, and that the gate rightly reports as a wait.
const SHOP: &str = "
rate: 50/s
parameters:
  customer: SELECT id, email FROM customers
queries:
  - { name: profile, weight: 3, sql: 'SELECT name, note FROM customers WHERE email = :customer.email' }
  - name: buy
    transaction:
      - UPDATE customers SET note = 'bought' WHERE id = :customer.id
      - INSERT INTO orders (customer_id, total) VALUES (:customer.id, 5)
";

fn shop(server: Server) -> Project {
    Project::on(server).file("shop.yaml", SHOP)
}

fn workload(queries: &str) -> String {
    format!("queries:\n{queries}")
}

#[test]
fn queries_are_timed_before_during_and_after() {
    for server in [POSTGRES, MYSQL_9, MARIADB] {
        let run = shop(server).migration("1.sql", server.sleep(1.5)).run(&["--workload", "shop.yaml"]);
        assert_eq!(
            run.exits(0).finds(&[]).never_says("secret").each("latency", "query"),
            ["profile", "buy", "reads", "writes"]
        );
        for phase in ["before", "during", "after"] {
            let timings = &run.report["latency"][0][phase];
            assert!(
                timings["count"].as_u64() > Some(0)
                    && timings["errors"] == 0
                    && timings["p99_ms"].as_f64() >= timings["p50_ms"].as_f64(),
                "{timings}"
            );
        }
    }
}

#[test]
fn the_running_version_must_work_after_each_file() {
    for server in [POSTGRES, MARIADB] {
        let run = shop(server)
            .migration("1.sql", "ALTER TABLE customers RENAME COLUMN note TO remark")
            .migration("2.sql", "ALTER TABLE customers RENAME COLUMN remark TO note")
            .run(&["--workload", "shop.yaml"]);
        run.exits(1)
            .says("between 1.sql and 2.sql, the running version's query `shop: profile` fails")
            .never_says("secret");
    }
}

#[test]
fn queries_that_fail_for_a_stretch_of_one_file_are_a_break() {
    let sql = "RENAME TABLE customers TO away; DO SLEEP(3); RENAME TABLE away TO customers;";
    shop(MARIADB)
        .migration("1.sql", sql)
        .run(&["--workload", "shop.yaml"])
        .exits(1)
        .says("during 1.sql, the running version's query");
}

#[test]
fn a_query_that_fails_beforehand_is_bad_input() {
    let project = Project::on(POSTGRES)
        .migration("1.sql", "SELECT 1")
        .file("app.yaml", workload("- { name: call, sql: SELECT phone FROM customers }"));
    project.run(&["--workload", "app.yaml"]).exits(2).says("app.yaml: query `call` fails before any migration has run");
}

#[test]
fn the_next_version_must_work_at_the_end() {
    let next = workload("- { name: call, sql: SELECT phone FROM customers LIMIT 1 }");
    let run = |sql| {
        Project::on(POSTGRES).migration("1.sql", sql).file("next.yaml", &next).run(&["--next-workload", "next.yaml"])
    };
    run("ALTER TABLE customers ADD phone text").exits(0).finds(&[]);
    run("ALTER TABLE customers ADD fone text").exits(1).finds(&["next-version-fails"]);
}

#[test]
fn a_wait_that_only_the_application_meets_counts_against_the_budget() {
    for (server, take, hold) in [
        (POSTGRES, "SELECT pg_advisory_xact_lock(7)", "SELECT pg_advisory_xact_lock(7); SELECT pg_sleep(20);"),
        (
            MARIADB,
            "SELECT count FROM clicks WHERE id = 77777 FOR UPDATE",
            "BEGIN; UPDATE clicks SET count = 1 WHERE id = 77777; DO SLEEP(20); COMMIT;",
        ),
    ] {
        let project = Project::on(server)
            .file("jobs.yaml", workload(&format!("- {{ name: claim, sql: {take} }}")))
            .migration("1.sql", hold);
        let run = project.run(&["--workload", "jobs.yaml"]);
        run.exits(1).has_statuses(&["killed"]).finds(&["blocked-over-budget"]);
        assert!(server != POSTGRES || run.each("blocks", "query").contains(&"jobs: claim".into()), "{}", run.report);
    }
}

#[test]
fn a_role_from_the_set_up_meets_a_revoked_grant() {
    let snapshot = "CREATE TABLE t (a int); INSERT INTO t VALUES (1); GRANT SELECT ON t TO reader;";
    let project = Project::on(POSTGRES)
        .snapshot(snapshot)
        .file("app.yaml", "setup: SET ROLE reader\nqueries: [{ name: read, sql: SELECT a FROM t }]");
    project
        .migration("1.sql", "REVOKE SELECT ON t FROM reader")
        .run(&["--workload", "app.yaml"])
        .exits(1)
        .finds(&["breaking", "breaking"])
        .says("reads of public.t as role reader fail")
        .says("query `app: read` fails: permission denied for table t (SQLSTATE 42501)");
}

#[test]
fn a_dropped_index_makes_a_query_slower() {
    let app = "parameters: { click: SELECT id FROM clicks }\nqueries: \
        [{ name: count, sql: 'SELECT count FROM clicks WHERE id = :click' }]";
    let project = Project::on(POSTGRES)
        .file("app.yaml", app)
        .file("gate.yaml", "workload: { current: app.yaml }\ncompatibility: { retired: clicks.clicks_pkey }");
    project
        .migration("1.sql", "ALTER TABLE clicks DROP CONSTRAINT clicks_pkey")
        .run(&["gate.yaml"])
        .exits(0)
        .finds(&["slower-query"]);
}

#[test]
fn a_mistake_in_a_workload_is_named_with_its_place() {
    for (file, message) in [
        (
            "queries:\n- { name: a, sqll: SELECT 1 }",
            "app.yaml:2:14: queries[0]: unknown key `sqll`; did you mean `sql`?",
        ),
        ("rate: fast\nqueries: [{ name: a, sql: SELECT 1 }]", "app.yaml:1:7: rate: `fast` is not a rate"),
        (
            "queries: [{ name: a, sql: 'SELECT :custmer' }]\nparameters: { customer: SELECT 1 }",
            "did you mean `:customer`?",
        ),
        ("queries: [{ name: a, transaction: [BEGIN, SELECT 1] }]", "leave out BEGIN"),
        ("", "app.yaml has no queries"),
    ] {
        Project::on(POSTGRES)
            .migration("1.sql", "SELECT 1")
            .file("app.yaml", file)
            .run(&["--workload", "app.yaml"])
            .exits(2)
            .says(message);
    }
}

/// Each export comes from a real server's statistics.
#[test]
fn a_workload_is_drafted_from_what_the_server_has_seen() {
    let queries = "SELECT name FROM customers WHERE email = 'secret1@example.com' LIMIT 5;
        SELECT COUNT(*) FROM orders o JOIN customers c ON c.id = o.customer_id WHERE c.id IN (1, 2, 3);
        INSERT INTO orders (customer_id, total) VALUES (1, 2); UPDATE orders SET total = 4 WHERE id = 9;";
    let postgres =
        "psql -qc 'CREATE EXTENSION pg_stat_statements' -c 'SELECT pg_stat_statements_reset()' -f app.sql >/dev/null
        psql --csv -c \"SELECT query, calls FROM pg_stat_statements \
        WHERE query ~ ' (customers|orders) '\" > export.csv";
    let mariadb = "mariadb -e 'TRUNCATE performance_schema.events_statements_summary_by_digest' \"$MYSQL_DATABASE\"; \
        mariadb \"$MYSQL_DATABASE\" < app.sql >/dev/null
        mariadb --batch -e \"SELECT DIGEST_TEXT, COUNT_STAR \
        FROM performance_schema.events_statements_summary_by_digest WHERE DIGEST_TEXT REGEXP ' .(customers|orders). \
        '\" > export.csv";
    for (server, gate, export) in [
        (POSTGRES, "sandbox: { settings: { shared_preload_libraries: pg_stat_statements } }", postgres),
        (MARIADB, "sandbox: { settings: { performance_schema_consumer_statements_digest: ON } }", mariadb),
    ] {
        let project = Project::on(server)
            .file("app.sql", queries)
            .file("gate.yaml", gate)
            .migration("1.sql", "ALTER TABLE orders RENAME COLUMN total TO sum");
        project.run(&["gate.yaml", "--command", export]).exits(0);
        project.gate(&["init", "--workload", "export.csv"]).exits(0).says("Wrote workload.yaml");
        project
            .run(&["--workload", "workload.yaml"])
            .exits(1)
            .says("insert orders` fails")
            .says("update orders` fails")
            .never_says("select customers` fails");
    }
}
