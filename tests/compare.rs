//! The gate and the real tool, on the same folder, leave the same schema and the same history, and the real tool
//! applies what `fix` writes for it.

mod support;

use std::process::Command;

use support::*;

const STEPS: [&str; 2] =
    ["CREATE TABLE one (a int);", "ALTER TABLE one ADD b varchar(9) DEFAULT 'it''s';\nCREATE INDEX one_b ON one (b);"];

fn compare(tool: &str, program: &str, arguments: &str, history: &str) {
    for server in [POSTGRES, MARIADB, MYSQL_9] {
        let empty = || Project::on(server).snapshot("CREATE TABLE t AS SELECT 1 AS id;");
        let project = empty().laid_out_for(tool, &STEPS);
        let (run, ours) = project.keep(&["--tool", tool]);
        run.exits(0);
        let (_, theirs) = empty().migration("1.sql", "SELECT 1").keep(&[]);
        let migrate = |database: &Kept| {
            succeed(
                Command::new(program)
                    .args(arguments.split(' '))
                    .env("DATABASE_URL", database.plain_url())
                    .current_dir(project.path(".")),
            )
        };
        assert!(!migrate(&theirs).is_empty());
        assert_eq!(migrate(&ours), "", "{tool} found something pending");

        let schema = |database: &Kept| {
            let dump = database.dump(&[if server == POSTGRES { "--schema-only" } else { "--no-data" }]);
            String::from_utf8(dump)
                .unwrap()
                .lines()
                .filter(|line| !line.starts_with("--") && !line.starts_with('\\') && !line.contains("GTID_PURGED"))
                .collect::<Vec<_>>()
                .join("\n")
        };
        assert_eq!(schema(&ours), schema(&theirs));
        let history =
            if server == POSTGRES { history.to_owned() } else { history.replace("checksum", "HEX(checksum)") };
        assert_eq!(ours.query(&history).lines().count(), 2);
        assert_eq!(ours.query(&history), theirs.query(&history));
    }
}

fn applies_a_fix(tool: &str, program: &str, arguments: &str) {
    let postgres = (
        POSTGRES,
        "SELECT n, n FROM generate_series(1, 12000) n",
        "ALTER TABLE t ALTER id TYPE bigint;\nUPDATE t SET a = a * 2;",
    );
    let mariadb =
        (MARIADB, "SELECT seq, seq FROM seq_1_to_12000", "ALTER TABLE t MODIFY id BIGINT;\nUPDATE t SET a = a * 2;");
    for (server, rows, sql) in [postgres, mariadb] {
        let snapshot = format!("CREATE TABLE t (id int PRIMARY KEY, a int NOT NULL); INSERT INTO t {rows};");
        let project = Project::on(server).snapshot(&snapshot).laid_out_for(tool, &[sql, STEPS[0]]);
        fix(&project, &["--write", "--tool", tool]).exits(0).says("PROVEN");

        let (_, database) = Project::on(server).snapshot(&snapshot).migration("1.sql", "SELECT 1").keep(&[]);
        let mut migrate = Command::new(program);
        succeed(
            migrate.args(arguments.split(' ')).env("DATABASE_URL", database.plain_url()).current_dir(project.path(".")),
        );
        database.query("INSERT INTO t (id, a) VALUES (5000000000, 0); INSERT INTO one VALUES (1)");
        assert_eq!(database.query("SELECT count(*), sum(a) FROM t"), "12001|144012000");
    }
}

fn rust_tool(name: &str) -> String {
    repository("target/tools/bin").join(name).display().to_string()
}

#[test]
fn dbmate() {
    compare(
        "dbmate",
        &python_tool("dbmate"),
        "--no-dump-schema --migrations-dir migrations migrate",
        "SELECT * FROM schema_migrations ORDER BY 1",
    );
}

#[test]
fn sqlx() {
    compare(
        "sqlx",
        &rust_tool("sqlx"),
        "migrate run",
        "SELECT version, description, success, checksum FROM _sqlx_migrations ORDER BY 1",
    );
}

#[test]
fn diesel() {
    compare(
        "diesel",
        &rust_tool("diesel"),
        "migration run --migration-dir migrations",
        "SELECT version FROM __diesel_schema_migrations ORDER BY 1",
    );
}

#[test]
fn dbmate_applies_a_fix() {
    applies_a_fix("dbmate", &python_tool("dbmate"), "--no-dump-schema --migrations-dir migrations migrate");
}

#[test]
fn sqlx_applies_a_fix() {
    applies_a_fix("sqlx", &rust_tool("sqlx"), "migrate run");
}

#[test]
fn diesel_applies_a_fix() {
    applies_a_fix("diesel", &rust_tool("diesel"), "migration run --migration-dir migrations");
}

fn fix(project: &Project, flags: &[&str]) -> Run {
    let mut fix = project.binary();
    fix.args(["fix", "--snapshot", "snapshot", "--migrations", "migrations"]).args(project.server.flags());
    project.finish(fix.args(flags).spawn().unwrap())
}

fn teams(server: Server, sql: &str) -> Project {
    Project::on(server).snapshot(include_str!("fix/mysql_family.sql")).migration("1.sql", sql)
}

#[test]
fn a_shadow_of_a_parent_is_proven_on_mysql_unless_its_triggers_miss_writes() {
    let project = teams(MYSQL_9, "ALTER TABLE teams MODIFY score BIGINT");
    fix(&project, &["--out", "out"]).exits(0).says("shadow of teams");

    let right = std::fs::read_to_string(project.path("out/1.sql")).unwrap();
    let project = project.file("out/1.sql", right.replace("SELECT TRUE AS", "SELECT FALSE AS"));
    fix(&project, &["--prove", "out"]).exits(1).says("rehearsal.totals ends with other rows");
}

#[test]
fn pt_online_schema_change_is_offered_where_only_it_gets_past_a_long_transaction() {
    let table = "CREATE TABLE plain (PRIMARY KEY (id)) AS SELECT id, score FROM teams;";
    let project = teams(MYSQL_9, "ALTER TABLE plain MODIFY score BIGINT")
        .snapshot(format!("{}{table}", include_str!("fix/mysql_family.sql")));
    let run = fix(&project, &["--long-transaction", "4s", "--budget", "3s"]);
    run.exits(1).says("--alter 'MODIFY score BIGINT'").says("beside a transaction of 4s").says("loses no write");
}
