//! Proven scripts on a database that is not the clone, sent by the server's own client.

use std::io::Write;
use std::process::{Child, Stdio};

use crate::support::*;
use crate::{files_in, fix, refuses};

const SNAPSHOT: &str = include_str!("mysql_orders.sql");
const TYPES: &str = "SELECT GROUP_CONCAT(data_type ORDER BY ordinal_position) FROM information_schema.columns
                     WHERE table_schema = DATABASE() AND table_name = 'orders'";
const HELPERS: &str = "SELECT (SELECT COUNT(*) - 2 FROM information_schema.tables WHERE table_schema = DATABASE())
                            + (SELECT COUNT(*) FROM information_schema.triggers WHERE trigger_schema = DATABASE())";
const PRICES: &str = "SELECT DISTINCT cents FROM prices";

struct Production {
    server: Kept,
    client: &'static str,
}

impl Production {
    fn start(&self, flags: &[&str], sql: &str) -> Child {
        let mut command = self.server.client_command(self.client);
        command.args(["--batch", "--skip-column-names"]).args(flags).arg("shop");
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        // The client stops reading at an error.
        let _ = child.stdin.take().unwrap().write_all(sql.as_bytes());
        child
    }

    #[track_caller]
    fn send(&self, sql: &str) -> String {
        succeeded(self.start(&[], sql))
    }

    #[track_caller]
    fn stops(&self, flags: &[&str], sql: &str, words: &str) {
        let errors = String::from_utf8(self.start(flags, sql).wait_with_output().unwrap().stderr).unwrap();
        assert!(errors.lines().any(|line| line.starts_with("ERROR") && line.contains(words)), "{errors}");
    }

    fn reset(&self, rows: u32) {
        let snapshot = SNAPSHOT.replace("ROWS", &rows.to_string());
        self.server.query(&format!("DROP DATABASE IF EXISTS shop; CREATE DATABASE shop; USE shop;\n{snapshot}"));
    }
}

#[track_caller]
fn succeeded(client: Child) -> String {
    let output = client.wait_with_output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap().trim().replace('\t', "|")
}

fn before<'a>(script: &'a str, words: &str) -> &'a str {
    &script[..script.rfind(words).unwrap()]
}

/// The script up to each statement from its first `CALL` on, but for the last.
fn interrupted(script: &str) -> Vec<&str> {
    let ends = script.match_indices(";\n").map(|(at, _)| &script[..at + 2]);
    let is_outside = |top: &&str| top.matches("DELIMITER //").count() == top.matches("DELIMITER ;").count();
    ends.filter(is_outside).filter(|top| top.contains("\nCALL") && top.len() < script.trim_end().len()).collect()
}

fn abandon(script: &str) -> String {
    let lines = script.split_once("abandon it with:\n").unwrap().1.lines();
    lines.map_while(|line| line.strip_prefix("--")).collect()
}

fn with_pause(script: &str, seconds: f64) -> String {
    script.replace("SET @gate_pause = ", &format!("SET @gate_pause = {seconds} + "))
}

fn scripts_do_no_harm(server: Server) {
    let project = (Project::on(server).snapshot(SNAPSHOT.replace("ROWS", "12000")))
        .migration("1.sql", "ALTER TABLE orders MODIFY total INT NOT NULL, MODIFY placed DATETIME")
        .migration("2.sql", "UPDATE prices SET cents = cents * 100");
    fix(&project, &["--out", "out"]).exits(0);
    let files = files_in(&project.path("out"));
    let (shadow, batches) = (&files["1.sql"], &files["2.sql"]);
    let (_, kept) = Project::on(server).migration("1.sql", "SELECT 1").keep(&[]);
    let production = &Production { server: kept, client: server.engine };

    a_column_that_the_snapshot_lacks_is_not_wiped(production, shadow);
    a_table_with_a_helpers_name_stays(production, shadow);
    a_write_that_does_not_fit_succeeds_and_stops_the_swap(production, shadow);
    another_time_zone_shifts_no_value(production, shadow);
    transactions_on_rows_of_their_own_do_not_deadlock(production, shadow);
    a_batch_that_meets_a_lock_in_the_shadow_starts_again(production, shadow);
    a_missing_right_stops_it_first(production, shadow);
    two_runs_change_no_row_twice(production, batches);
    for (script, query, expected) in [(shadow, TYPES, "int,int,datetime,timestamp"), (batches, PRICES, "700")] {
        for top in interrupted(script) {
            production.reset(20);
            production.send(top);
            production.send(script);
            assert_eq!(production.send(&format!("{query}; {HELPERS}")), format!("{expected}\n0"));
        }
        production.reset(0);
        production.send(script);
    }
}

fn a_column_that_the_snapshot_lacks_is_not_wiped(production: &Production, script: &str) {
    let drift = "ALTER TABLE orders ADD tracking INT; UPDATE orders SET tracking = id";
    production.reset(20);
    production.send(drift);
    production.stops(&["--force"], script, "run migration-gate fix again");
    assert_eq!(production.send(&format!("SELECT COUNT(tracking) FROM orders; {HELPERS}")), "20\n0");

    for drift in [drift, "CREATE INDEX by_total ON orders (total)"] {
        production.reset(20);
        let script = script.replace("\nCALL gate_swap", &format!("\n{drift};\nCALL gate_swap"));
        production.stops(&["--force"], &script, "run migration-gate fix again");
        assert!(production.send(TYPES).starts_with("int,bigint,timestamp"));
    }
}

fn a_table_with_a_helpers_name_stays(production: &Production, script: &str) {
    let name = script.split([' ', ';']).find(|word| word.starts_with("orders__gate_shadow")).unwrap();
    production.reset(20);
    production.send(&format!("CREATE TABLE {name} LIKE orders; INSERT INTO {name} (total) VALUES (1)"));
    production.stops(&["--force"], script, "is in the way");
    assert_eq!(production.send(&format!("DELETE FROM orders; SELECT total FROM {name}")), "1");
}

fn a_write_that_does_not_fit_succeeds_and_stops_the_swap(production: &Production, script: &str) {
    production.reset(20);
    let write = "\nUPDATE IGNORE orders SET total = 5000000000 WHERE id = 3;\nCALL gate_swap";
    production.stops(&["--force"], &script.replace("\nCALL gate_swap", write), "The shadow differs");
    production.send("INSERT INTO orders (total) VALUES (6000000000)");
    production.stops(&[], script, "Out of range");
    production.send(&abandon(script));
    assert_eq!(production.send(&format!("SELECT SUM(total) FROM orders; {HELPERS}")), "11000000133\n0");
}

fn another_time_zone_shifts_no_value(production: &Production, script: &str) {
    production.reset(20);
    production.send(before(script, "CALL gate_swap"));
    production.send("SET time_zone = '+09:00'; UPDATE orders SET total = 8");
    // An update that changes nothing leaves `touched` as it is.
    production.send("SET timestamp = 2000000000; UPDATE orders SET total = 8");
    production.send(script);
    assert_eq!(production.send("SELECT DISTINCT total, placed FROM orders"), "8|2024-05-06 12:00:00");
}

fn transactions_on_rows_of_their_own_do_not_deadlock(production: &Production, script: &str) {
    production.reset(12000);
    production.send(before(script, "CALL gate_copy"));
    let transaction = |id: u32| {
        format!(
            "BEGIN; UPDATE orders SET total = total + 1 WHERE id = {id}; DO SLEEP(0.005);
             INSERT INTO orders (total) VALUES (0); COMMIT;\n"
        )
    };
    let writer = |own: u32| production.start(&[], &(1..=100).map(|at| transaction(at * 110 + own)).collect::<String>());
    let writers: Vec<_> = (0..4).map(writer).collect();
    let copy = script.find("CALL gate_start").zip(script.rfind("CALL gate_copy")).unwrap();
    production.send(&[&script[..copy.0], before(&script[copy.1..], "CALL gate_swap")].concat());
    writers.into_iter().map(succeeded).for_each(drop);
    production.send(script);
    assert_eq!(production.send("SELECT COUNT(*), SUM(total) FROM orders"), "12400|84400");
}

fn a_batch_that_meets_a_lock_in_the_shadow_starts_again(production: &Production, script: &str) {
    let shadow = script.split([' ', ';']).find(|word| word.starts_with("orders__gate_shadow")).unwrap();
    production.reset(200);
    production.send(before(script, "CALL gate_copy"));
    let holder = production.start(&[], &format!("BEGIN; DELETE FROM {shadow} WHERE id = 50; DO SLEEP(3); COMMIT"));
    let sleeping = "SELECT COUNT(*) FROM information_schema.processlist WHERE info LIKE 'DO SLEEP%'";
    eventually("the gap is locked", || production.send(sleeping) == "1");
    let copy = script.find("CALL gate_start").zip(script.rfind("CALL gate_copy")).unwrap();
    production.send(&[&script[..copy.0], before(&script[copy.1..], "CALL gate_swap")].concat());
    succeeded(holder);
    assert_eq!(production.send(&format!("SELECT COUNT(*) FROM {shadow}")), "200");
}

fn a_missing_right_stops_it_first(production: &Production, script: &str) {
    production.reset(20);
    production.send(&format!(
        "CREATE USER deploy IDENTIFIED BY '{}'; GRANT ALL ON shop.* TO deploy;
         SET GLOBAL log_bin_trust_function_creators = OFF",
        production.server.password()
    ));
    production.stops(&["--user=deploy"], script, "error 1419");
    assert_eq!(production.send(HELPERS), "0");
    production.send("SET GLOBAL log_bin_trust_function_creators = ON");
    succeeded(production.start(&["--user=deploy"], script));
}

fn two_runs_change_no_row_twice(production: &Production, script: &str) {
    // The client in a container outlives its `docker exec`, so there both runs come to their end.
    for is_killed in [true, false] {
        production.reset(5000);
        let mut first = production.start(&[], &with_pause(script, 0.3));
        eventually("the first batch", || production.send("SELECT MAX(cents) FROM prices") == "700");
        if is_killed {
            first.kill().unwrap();
        }
        production.send(script);
        first.wait().unwrap();
        assert_eq!(production.send(&format!("{PRICES}; {HELPERS}")), "700\n0");
    }
}

#[test]
fn scripts_do_no_harm_on_mariadb() {
    scripts_do_no_harm(MARIADB);
}

#[test]
#[ignore = "slow; run by `make matrix`"]
fn scripts_do_no_harm_on_mysql() {
    scripts_do_no_harm(MYSQL_9);
}

#[test]
fn what_cannot_be_made_safe_is_refused() {
    let snapshot = "CREATE TABLE stock (code VARCHAR(9) PRIMARY KEY, units INT);
                    INSERT INTO stock SELECT seq, 1 FROM seq_1_to_12000;
                    CREATE TABLE archive LIKE stock;
                    CREATE PROCEDURE keep_stock() INSERT INTO archive SELECT * FROM stock;";
    for (sql, reason) in [
        ("UPDATE stock SET units = units * 12", "natural key of stock"),
        ("ALTER TABLE stock RENAME COLUMN units TO amount", "the procedure keep_stock"),
    ] {
        refuses(&Project::on(MARIADB).snapshot(snapshot).migration("1.sql", sql), &[], reason);
    }
}
