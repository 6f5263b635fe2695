//! The gate and the real tool, on the same folder, leave the same schema and the same history.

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
                .filter(|line| !line.starts_with("--") && !line.starts_with('\\'))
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
