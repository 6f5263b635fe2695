//! A table that is swapped for a copy has its writes tracked, with no configuration.

use crate::support::*;

const SNAPSHOT: &str = "
CREATE TABLE t (id serial PRIMARY KEY, note varchar(20));
INSERT INTO t (note) VALUES ('a'), ('b'), ('c');
CREATE TABLE no_key AS SELECT note FROM t;";

fn run(server: Server, sql: &str) -> Run {
    Project::on(server).shared_snapshot(SNAPSHOT).migration("1.sql", sql).run(&["--budget", "60s"])
}

#[test]
fn a_copy_without_an_update_trigger_loses_updates() {
    let swap = "CREATE TABLE copy LIKE t;
        CREATE TRIGGER i AFTER INSERT ON t FOR EACH ROW REPLACE INTO copy VALUES (NEW.id, NEW.note);
        CREATE TRIGGER d AFTER DELETE ON t FOR EACH ROW DELETE FROM copy WHERE id = OLD.id;
        INSERT IGNORE INTO copy SELECT * FROM t;
        RENAME TABLE t TO t_old, copy TO t;";
    let run = run(MARIADB, swap);
    let message = run.exits(1).finds(&["lost-writes"]).finding("lost-writes")["message"].as_str().unwrap();
    assert!(message.contains(" update") && !message.contains(" insert") && !message.contains(" delete"), "{message}");
}

#[test]
fn a_transaction_does_not_keep_writes_out_of_a_copy() {
    let swap = "CREATE TABLE copy (LIKE t INCLUDING ALL); INSERT INTO copy SELECT * FROM t; SELECT pg_sleep(3);
        ALTER TABLE t RENAME TO t_old; ALTER TABLE copy RENAME TO t;";
    let run = run(POSTGRES, swap);
    assert_eq!(run.exits(1).finds(&["lost-writes"]).report["changes"], serde_json::json!([]));
}

#[test]
fn a_table_that_cannot_be_tracked_is_said_to_be_unchecked() {
    let swap = "CREATE TABLE copy AS TABLE no_key; DROP TABLE no_key; ALTER TABLE copy RENAME TO no_key;";
    let run = run(POSTGRES, swap);
    let unchecked = run.exits(0).names("not-checked", &["no_key"]).report["checked"]["unchecked"].to_string();
    assert!(unchecked.contains("lost writes were not looked for: it has no key"), "{unchecked}");
}

#[test]
fn a_copy_that_has_rows_twice_is_told_and_one_with_new_rows_is_not() {
    for server in and_in_matrix([POSTGRES], MARIADB) {
        let copied = |rows: &str| {
            let swap = "DROP TABLE no_key; ALTER TABLE copy RENAME TO no_key;";
            run(server, &format!("CREATE TABLE copy AS SELECT no_key.note FROM no_key {rows}; {swap}"))
        };
        let twice = copied("JOIN t ON t.note >= no_key.note");
        twice.exits(0).names("duplicated-rows", &["no_key"]).says("had 3 rows, and its copy adds 3 duplicates");
        copied("JOIN t ON t.note = no_key.note").exits(0).names("duplicated-rows", &[]);
        copied("UNION ALL SELECT 'd' UNION ALL SELECT 'd'").exits(0).names("duplicated-rows", &[]);
    }
}

#[test]
#[ignore = "slow; run by `make matrix`"]
fn the_second_rehearsal_has_the_role_and_the_tablespaces_of_the_first() {
    let snapshot = "CREATE ROLE deploy; CREATE SCHEMA shop AUTHORIZATION deploy;
        ALTER ROLE deploy SET search_path = shop;
        CREATE TABLE shop.t (id serial PRIMARY KEY, note text); INSERT INTO shop.t (note) VALUES ('a'), ('b');
        ALTER TABLE shop.t OWNER TO deploy;";
    let swap = "CREATE TABLE copy (LIKE t INCLUDING ALL) TABLESPACE fast; INSERT INTO copy SELECT * FROM t;
        SELECT pg_sleep(3); ALTER TABLE t RENAME TO t_old; ALTER TABLE copy RENAME TO t;";
    let project = Project::on(POSTGRES).snapshot(snapshot).migration("1.sql", swap);
    project.run(&["--budget", "60s", "--role", "deploy"]).exits(1).names("lost-writes", &["t"]);
}

#[test]
fn a_view_that_takes_a_tables_name_must_show_all_its_rows() {
    for server in and_in_matrix([POSTGRES], MARIADB) {
        let behind_a_view = |source: &str| {
            let sql = format!(
                "CREATE TABLE notes_copy (id int PRIMARY KEY, body text);
                 INSERT INTO notes_copy SELECT * FROM notes WHERE id > 1;
                 ALTER TABLE notes RENAME TO notes_old;
                 CREATE VIEW inner_notes AS SELECT * FROM {source};
                 CREATE VIEW notes AS SELECT * FROM inner_notes;"
            );
            let rows =
                "CREATE TABLE notes (id int PRIMARY KEY, body text); INSERT INTO notes VALUES (1, 'a'), (2, 'b');";
            Project::on(server).snapshot(rows).migration("1.sql", sql).run(&["--budget", "30s"])
        };
        behind_a_view("notes_copy").exits(1).names("data-loss", &["notes"]);
        behind_a_view("notes_old").exits(0);
    }
}
