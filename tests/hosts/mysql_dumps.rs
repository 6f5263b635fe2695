//! Dumps by other programs than mysqldump.

use crate::support::*;

const SHOP: &str = "CREATE TABLE orders (id INT PRIMARY KEY, status VARCHAR(9)) COLLATE utf8mb4_general_ci;
    CREATE TABLE changes (status VARCHAR(9)); INSERT INTO orders VALUES (1, 'new');
    CREATE VIEW open_orders AS SELECT id FROM orders;
    DELIMITER //
    CREATE TRIGGER logs AFTER UPDATE ON orders FOR EACH ROW BEGIN
        INSERT INTO changes VALUES (OLD.status); INSERT INTO changes VALUES (';');
        INSERT INTO changes VALUES (NEW.status);
    END //";

#[test]
fn mydumpers_triggers_restore_on_the_flavour_that_they_came_from() {
    let (_, production) = Project::on(MARIADB).snapshot(SHOP).migration("1.sql", "DO 1").keep(&[]);
    let check = "UPDATE orders SET status = 'paid'; CREATE TABLE proof (holds BOOLEAN NOT NULL CHECK (holds = 1));
        INSERT INTO proof SELECT (SELECT COUNT(*) FROM changes) = 3 AND EXISTS (SELECT * FROM open_orders);";
    let project = Project::on(MARIADB).migration("1.sql", check);
    project.shell(&format!(
        "mydumper --host 127.0.0.1 --port {} --user migration_gate --password {} --database {} \
         --triggers --routines --compress --outputdir dump",
        production.port(),
        production.password(),
        production.database()
    ));
    let run = project.run_bare(&["--snapshot", "dump", "--no-cache", "--provider", "local"]);
    run.exits(0).never_says("server-mismatch");
}

#[test]
#[ignore = "slow; run by `make matrix`"]
fn a_tablespace_that_the_dump_does_not_create_gets_a_stub() {
    let dump =
        "CREATE TABLE t (a INT PRIMARY KEY) /*!50100 TABLESPACE `hot` */ ENGINE=InnoDB; INSERT INTO t VALUES (1);";
    let project = Project::on(MYSQL_9).snapshot(dump).migration("1.sql", "ALTER TABLE t TABLESPACE cold");
    project.run(&[]).exits(0).says("the tablespace cold");
}
