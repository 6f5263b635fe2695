//! Assertions on the data, and writes that must not be lost.

use crate::support::*;

const CHECKS: &str = "
checks:
  - { name: emails, before: 'SELECT id, email FROM customers' }
  - name: revenue
    before: SELECT sum(total) AS sum FROM orders
    assert: SELECT sum(total) >= :before.sum FROM orders
  - { name: named, assert: SELECT count(*) = 0 FROM customers WHERE name = '' }
";

#[test]
fn checks_compare_with_values_from_before() {
    for server in [POSTGRES, MYSQL_9] {
        let run = |sql| Project::on(server).file("gate.yaml", CHECKS).migration("1.sql", sql).run(&["gate.yaml"]);
        run("UPDATE orders SET total = total + 1 WHERE id = 1; UPDATE customers SET note = 'x' WHERE id = 1")
            .exits(0)
            .finds(&[]);
        let bad = run("DELETE FROM orders WHERE id = 9; UPDATE customers SET email = 'other', name = '' WHERE id = 1");
        bad.exits(1).finds(&["check-failed"; 3]).says("check `emails` does not hold").never_says("secret");
    }
}

#[test]
fn a_check_that_cannot_be_captured_is_bad_input() {
    for (check, message) in [
        ("before: SELECT nothing FROM orders", "its `before` query fails before any migration"),
        ("before: DELETE FROM orders", "read-only"),
        ("assert: 'SELECT 1 = :before'", "`:before` needs a `before` query"),
        ("after: SELECT 1", "gate.yaml:1:"),
    ] {
        let project = Project::on(POSTGRES)
            .file("gate.yaml", format!("checks: [{{ name: c, {check} }}]"))
            .migration("1.sql", "SELECT 1");
        project.run(&["gate.yaml"]).exits(2).says(message);
    }
}

#[test]
fn on_postgres_a_copy_that_is_swapped_in_loses_the_writes_meanwhile() {
    let swap = "-- migration-gate: no-transaction
        CREATE TABLE copy (LIKE clicks INCLUDING ALL); INSERT INTO copy SELECT * FROM clicks; SELECT pg_sleep(1.5);
        BEGIN; DROP TABLE clicks; ALTER TABLE copy RENAME TO clicks; COMMIT;";
    let gate = "workload: { track_writes: [clicks, { table: customers, column: note }] }\n\
        checks: { name: rows, before: SELECT count(*) FROM customers }";
    let run =
        Project::on(POSTGRES).file("gate.yaml", gate).migration("1.sql", swap).run(&["gate.yaml", "--budget", "30s"]);
    assert_eq!(
        run.exits(1).finds(&["lost-writes"]).says("inserts").finding("lost-writes")["objects"][0],
        "public.clicks"
    );
}

#[test]
fn a_table_that_cannot_be_tracked_is_bad_input() {
    let project =
        Project::on(POSTGRES).file("gate.yaml", "workload: { track_writes: ledger }").migration("1.sql", "SELECT 1");
    project.run(&["gate.yaml"]).exits(2).says("cannot track ledger: it has no key");
}
