//! Dumps made by the real `mysqldump` and `mariadb-dump`.

use crate::support::*;

const STORED_CODE: &str = "
    CREATE USER keeper@'10.%'; GRANT ALL ON *.* TO keeper@'10.%';
    CREATE TABLE blobs (id INT PRIMARY KEY, bytes BLOB); INSERT INTO blobs VALUES (1, X'00ff275c0d0a3b80');
    CREATE DEFINER = keeper@'10.%' VIEW names AS SELECT name FROM customers;
    DELIMITER //
    CREATE DEFINER = keeper@'10.%' TRIGGER stamp BEFORE INSERT ON blobs FOR EACH ROW BEGIN SET NEW.bytes = \
        'stamped;'; END //
    CREATE DEFINER = keeper@'10.%' FUNCTION twice(n INT) RETURNS INT DETERMINISTIC BEGIN RETURN n * 2; END //
    CREATE EVENT wipe ON SCHEDULE EVERY 1 SECOND DO DELETE FROM blobs //";

/// Fails unless all of the above works and the event has not run.
const USE_OF_IT: &str = "
    INSERT INTO blobs VALUES (2, NULL); DO SLEEP(1.2);
    CREATE TABLE proof (holds BOOLEAN NOT NULL CHECK (holds = 1));
    INSERT INTO proof SELECT twice(2) = 4 AND (SELECT COUNT(*) FROM names) = 2000
        AND (SELECT COUNT(*) FROM blobs WHERE bytes IN (X'00ff275c0d0a3b80', 'stamped;')) = 2;";

const TIES: &str = "SET @@GLOBAL.GTID_PURGED=/*!80000 '+'*/ \
    '3E11FA47-71CA-11E1-9E33-C80AA9429562:1-5,\n4E11FA47-71CA-11E1-9E33-C80AA9429562:1';\n\
    CHANGE MASTER TO MASTER_HOST='127.0.0.1', MASTER_PORT=1;\nSTART SLAVE;\n";

fn dumps(server: Server, forms: &[&[&str]]) -> Vec<Vec<u8>> {
    let project = Project::on(server).migration("1.sql", STORED_CODE);
    let (_, production) = project.keep(&[]);
    let dump = |form: &&[&str]| match form {
        ["--all-databases"] => production.client("mariadb-dump", &["--routines", "--events", "--all-databases"]),
        _ => production.dump(&[&["--routines", "--events"], *form].concat()),
    };
    forms.iter().map(dump).collect()
}

#[test]
fn mysqldump_restores_with_its_definers_and_without_its_ties() {
    let dump = [TIES.as_bytes(), &dumps(MYSQL_9, &[&["--databases"]])[0]].concat();
    let project = Project::on(MYSQL_9).snapshot(dump).migration("1.sql", USE_OF_IT);
    let run = project.gate(&[
        "run",
        "--snapshot",
        "snapshot",
        "--migrations",
        "migrations",
        "--pull",
        "never",
        "--no-cache",
        "--json",
        "report.json",
    ]);
    run.exits(0).says("server: MySQL 9").finds(&[]);
}

#[test]
fn mariadb_dump_restores_in_each_form() {
    for dump in dumps(MARIADB, &[&[], &["--databases", "--add-drop-database"], &["--all-databases"]]) {
        Project::on(MARIADB).snapshot(dump).migration("1.sql", USE_OF_IT).run(&["--no-cache"]).exits(0).finds(&[]);
    }
}

#[test]
#[ignore = "slow; run by `make matrix`"]
fn another_flavour_is_a_warning_and_a_cut_dump_is_no_verdict() {
    let dump = "/*M!999999\\- enable the sandbox mode */ \n-- MariaDB dump 10.19\n-- Server \
        version\t10.6.4-MariaDB\nCREATE TABLE t AS SELECT 1 AS a;\n";
    let whole = Project::on(MYSQL_9).snapshot(format!("{dump}-- Dump completed\n")).migration("1.sql", "DO 1");
    whole.run(&["--no-cache"]).exits(0).finds(&["server-mismatch"]).says("--image mariadb:10.6");
    Project::on(MARIADB).snapshot(dump).migration("1.sql", "DO 1").run(&[]).exits(3).says("cut short");
}

#[test]
fn an_error_in_the_restore_has_its_line_and_no_value() {
    let dump = "CREATE TABLE t (a VARCHAR(9) PRIMARY KEY);\n\nINSERT INTO t VALUES ('hunter2'), ('hunter2');";
    Project::on(MARIADB)
        .snapshot(dump)
        .migration("1.sql", "DO 1")
        .run(&[])
        .exits(3)
        .says("snapshot:3:")
        .says("Duplicate entry")
        .never_says("hunter2");
}

#[test]
fn of_several_databases_one_must_be_named() {
    let dump = "CREATE DATABASE a; CREATE DATABASE b; CREATE TABLE a.t (x INT); CREATE TABLE b.u AS SELECT 1 AS x;";
    let project = Project::on(MARIADB).snapshot(dump).migration("1.sql", "ALTER TABLE u ADD y INT");
    project.run(&[]).exits(2).says("--database with one of: a, b");
    project.run(&["--database", "b"]).exits(0);
}

#[test]
fn a_folder_of_dump_files_and_a_prepared_backup_restore_to_the_same_data() {
    let (_, production) = Project::on(MARIADB).migration("1.sql", STORED_CODE).keep(&[]);
    let checksum = "SELECT SUM(CRC32(CONCAT(id, email, name))) FROM customers";
    let check = format!("{USE_OF_IT} INSERT INTO proof SELECT ({checksum}) = {};", production.query(checksum));
    let mut project = Project::on(MARIADB).migration("1.sql", check);
    // The view sorts before its table, and an order before its customer.
    for (file, part) in [("a", &["names"][..]), ("b", &["orders", "blobs"]), ("c", &["customers", "--routines"])] {
        project = project.file(
            &format!("files/{file}.sql"),
            production.client("mariadb-dump", &[&[production.database()], part].concat()),
        );
    }
    project.shell("gzip files/c.sql");
    project.run(&["--no-cache", "--snapshot", "files"]).exits(0).finds(&[]);

    let login = format!(
        "--host=127.0.0.1 --port={} --user=migration_gate --password={}",
        production.port(),
        production.password()
    );
    project.shell(&format!("mariadb-backup --no-defaults --backup --target-dir=backup {login}"));
    project.run(&["--no-cache", "--snapshot", "backup"]).exits(2).says("not prepared");
    project.shell("mariadb-backup --no-defaults --prepare --target-dir=backup");
    project.run(&["--no-cache", "--snapshot", "backup"]).exits(0).finds(&[]);
}

#[test]
fn a_folder_keeps_its_databases_apart() {
    let dump = |database: &str, value: u32| {
        format!("-- Host: db    Database: {database}\nDROP TABLE IF EXISTS t;\nCREATE TABLE t AS SELECT {value} AS a;")
    };
    let project = Project::on(MARIADB)
        .file("files/a.data.sql", dump("a", 1))
        .file("files/b.sql", dump("b", 2))
        .file("files/mysql.sql", dump("mysql", 3));
    let (_, clone) = project.migration("1.sql", "DO 1").keep(&["--snapshot", "files", "--database", "a", "--no-cache"]);
    assert_eq!(clone.query("SELECT a FROM t; SHOW TABLES FROM mysql LIKE 't'"), "1");
}

#[test]
fn a_new_table_has_productions_collation() {
    let table = "CREATE TABLE codes (code VARCHAR(9) PRIMARY KEY) CHARSET latin1; INSERT INTO codes VALUES ('a');";
    let stated = format!(
        "-- Host: db    Database: shop
        CREATE DATABASE /*!32312 IF NOT EXISTS*/ `shop` /*!40100 DEFAULT CHARACTER SET latin1 */; USE `shop`;
        CREATE TABLE notes CHARSET utf8mb4 AS SELECT 1 AS a; {table}"
    );
    let child = "CREATE TABLE uses (code VARCHAR(9), FOREIGN KEY (code) REFERENCES codes (code))";
    for (server, dump) in and_in_matrix([(MARIADB, stated.as_str()), (MARIADB, table)], (MYSQL_9, table)) {
        Project::on(server).snapshot(dump).migration("1.sql", child).run(&["--no-cache"]).exits(0);
    }
}

#[test]
#[ignore = "slow; run by `make matrix`"]
fn what_an_older_server_allowed_restores() {
    let wide: String = (0..50).map(|at| format!(", c{at} VARCHAR(200)")).collect();
    let dump = format!(
        "CREATE TABLE wide (id INT PRIMARY KEY{wide}) CHARSET latin1;
        CREATE TABLE parent (a INT, KEY (a)); INSERT INTO parent VALUES (1);
        CREATE TABLE child (a INT, FOREIGN KEY (a) REFERENCES parent (a));
        /*!50003 SET sql_mode = 'STRICT_TRANS_TABLES,NO_AUTO_CREATE_USER,NO_ENGINE_SUBSTITUTION' */ ;"
    );
    Project::on(MYSQL_9).snapshot(dump).migration("1.sql", "DO 1").run(&["--no-cache"]).exits(0);
}

#[test]
fn a_server_too_old_to_watch_is_not_looked_for() {
    let dump = "-- Server version\t10.3.39-MariaDB\nCREATE TABLE t AS SELECT 1 AS a;";
    Project::on(MARIADB).snapshot(dump).migration("1.sql", "DO 1").run(&[]).exits(0).says("no MariaDB 10.6 is at hand");
}

#[test]
fn time_zones_are_known_by_name() {
    let check = "SET time_zone = 'Europe/Berlin'; SET time_zone = 'UTC'";
    Project::on(MARIADB).migration("1.sql", check).run(&[]).exits(0);
}

#[test]
fn a_cut_dump_of_mysqlpump_is_no_verdict() {
    let dump = "-- Dump created by MySQL pump utility, version: 8.0.33\n-- Server version: 8.0.33\nCREATE TABLE \
        t AS SELECT 1 AS a;\n";
    let project = Project::on(MARIADB).migration("1.sql", "DO 1").snapshot(dump);
    project.run(&[]).exits(3).says("cut short");
    project.snapshot(format!("{dump}-- Dump end time: Sat Mar  9 03:00:01 2024\n")).run(&["--no-cache"]).exits(0);
}

#[test]
#[ignore = "slow; run by `make matrix`"]
fn the_binary_log_is_as_the_stock_server_has_it() {
    let function = |name: &str| format!("CREATE FUNCTION {name}() RETURNS INT RETURN (SELECT COUNT(*) FROM t);");
    let dump = format!(
        "CREATE TABLE t AS SELECT 1 AS a; {} CREATE TRIGGER counts BEFORE INSERT ON t FOR EACH ROW SET NEW.a = 2;",
        function("restored")
    );
    let project = |server| {
        let migration = format!("INSERT INTO t VALUES (1); DO restored(); {}", function("undeclared"));
        Project::on(server).snapshot(&dump).migration("1.sql", migration)
    };
    project(MYSQL_9).run(&[]).exits(1).says("error 1418");
    project(MARIADB).run(&[]).exits(0);
    let logging = project(MARIADB).file("gate.yaml", "sandbox: { settings: { log_bin: ON } }");
    logging.run(&["gate.yaml"]).exits(1).says("error 1418");
}
