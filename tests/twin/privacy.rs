//! No value of a row, and no secret, gets into the file.

use crate::support::*;
use crate::{run_on_twin, twin_of};

/// Each column's type, its value, and what of that would show in a file.
const ON_BOTH: &[(&str, &str, &str)] = &[
    ("smallint", "31337", "31337"),
    ("integer", "918273645", "91827364"),
    ("bigint", "7654321987654", "765432198765"),
    ("numeric(12, 3)", "86753.091", "86753"),
    ("double precision", "271828.18", "271828"),
    ("char(8)", "'zqmarka'", "zqmark"),
    ("varchar(40)", "'zqmarkb@example.test'", "zqmark"),
    ("text", "repeat('zqmarkc ', 900)", "zqmark"),
    ("date", "'1987-06-05'", "1987"),
    ("time", "'21:43:57'", "21:43:57"),
    ("json", "'{\"zqmarkd\": \"zqmarke\"}'", "zqmark"),
];

const ON_POSTGRES: &[(&str, &str, &str)] = &[
    ("timestamptz", "'1979-03-02 01:00:00+00'", "1979"),
    ("interval", "'77123 days'", "77123"),
    ("money", "'65432.10'", "432.1"),
    ("bytea", "'\\xdeadbeefcafe'", "deadbeef"),
    ("uuid", "'feedface-0000-4000-8000-000000000001'", "feedface"),
    ("jsonb", "'{\"zqmarkf\": 1}'", "zqmark"),
    ("xml", "'<zqmarkg/>'", "zqmark"),
    ("inet", "'203.0.113.77'", "203.0.113"),
    ("macaddr", "'08:00:2b:77:66:55'", "77:66:55"),
    ("text[]", "'{zqmarkh}'", "zqmark"),
    ("tsvector", "'zqmarki'", "zqmark"),
    ("int4range", "'[443322,443323)'", "44332"),
    ("point", "'(556677,1)'", "556677"),
    ("bit(16)", "B'1011001110001111'", "1011001110001111"),
    ("pair", "'(zqmarkj,1)'", "zqmark"),
];

const ON_MYSQL: &[(&str, &str, &str)] = &[
    ("datetime", "'1979-03-02 01:00:00'", "1979"),
    ("timestamp NULL", "'1983-03-02 01:00:00'", "1983"),
    ("year", "1961", "1961"),
    ("varbinary(20)", "'zqmarkf'", "zqmark"),
    ("blob", "X'deadbeefcafe'", "deadbeef"),
    ("bit(16)", "45967", "45967"),
    ("point", "POINT(556677, 1)", "556677"),
];

const AROUND_POSTGRES: &str = "
    CREATE ROLE twin_login LOGIN PASSWORD 'zqmarkpassword';
    CREATE TABLE counted (id serial PRIMARY KEY); SELECT setval('counted_id_seq', 818181); INSERT INTO counted DEFAULT VALUES;
    CREATE MATERIALIZED VIEW copied AS SELECT c6 FROM many_rows;
    CREATE EXTENSION postgres_fdw;
    CREATE SERVER billing FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host '127.0.0.1', port '1', dbname 'zqmarkdb');
    CREATE USER MAPPING FOR twin_login SERVER billing OPTIONS (user 'zqmarkuser', password 'zqmarkpassword');
    CREATE FOREIGN TABLE invoices (id int) SERVER billing OPTIONS (table_name 'zqmarktable');
    SELECT lo_from_bytea(0, 'zqmarkobject');";

const AROUND_MYSQL: &str = "
    CREATE USER twin_login IDENTIFIED BY 'zqmarkpassword';
    CREATE TABLE counted (id int AUTO_INCREMENT PRIMARY KEY); INSERT INTO counted VALUES (818182);";

fn check(server: Server) {
    let is_postgres = server.engine == "postgres";
    let columns = [ON_BOTH, if is_postgres { ON_POSTGRES } else { ON_MYSQL }].concat();
    let definitions: Vec<_> = columns.iter().enumerate().map(|(at, (kind, ..))| format!("c{at} {kind}")).collect();
    let (definitions, values) = (definitions.join(", "), columns.iter().map(|it| it.1).collect::<Vec<_>>().join(", "));
    let snapshot = format!(
        "{} CREATE TABLE one_row ({definitions}); INSERT INTO one_row VALUES ({values});
         CREATE TABLE many_rows ({definitions}); INSERT INTO many_rows SELECT * FROM one_row; {} {}",
        if is_postgres { "CREATE TYPE pair AS (a text, b int);" } else { "" },
        "INSERT INTO many_rows SELECT * FROM many_rows;".repeat(8),
        if is_postgres { AROUND_POSTGRES } else { AROUND_MYSQL },
    );
    let project = Project::on(server).snapshot(snapshot).migration("1.sql", "ALTER TABLE many_rows ADD note text");

    let twin = twin_of(&project, &[]);
    assert!(twin.contains("one_row rows=1\n") && twin.contains("many_rows rows=256") && twin.contains("twin_login"));
    let undated = twin.lines().filter(|line| !line.starts_with("taken ")).collect::<Vec<_>>().join("\n").to_lowercase();
    let hashes = ["scram-sha", "md5", "identified", "7a716d61726b"];
    for mark in columns.iter().map(|it| it.2).chain(["81818"]).chain(hashes) {
        assert!(!undated.contains(mark), "`{mark}` is in:\n{twin}");
    }
    let run = run_on_twin(&project, &[]);
    assert_eq!(run.exits(0).report["twin"]["shortfalls"], serde_json::json!({}), "{}", run.output);

    // The marks would be found.
    assert!(twin_of(&project, &["--keep-rows", "one_row"]).contains("zqmarkb@example.test"));
}

#[test]
fn postgres_leaks_no_value() {
    check(POSTGRES);
}

/// Its `pg_dump` can write the planner's statistics, which hold values.
#[test]
#[ignore = "it needs PostgreSQL 18; run by `make matrix`"]
fn postgres_18_leaks_no_value() {
    check(POSTGRES_18);
}

#[test]
fn mariadb_leaks_no_value() {
    check(MARIADB);
}

#[test]
fn mysql_leaks_no_value() {
    check(MYSQL_9);
}
