//! `--rollback`.

use crate::support::*;

const ADD: &str = "ALTER TABLE customers ADD COLUMN phone varchar(20);";
const DROP: &str = "ALTER TABLE customers DROP COLUMN phone;";

fn with_down(server: Server, up: &str, down: &str) -> Run {
    Project::on(server).migration("1.sql", up).migration("1.down.sql", down).run(&["--rollback"])
}

#[test]
fn each_tool_runs_its_own_down_migrations_the_last_first() {
    let (rename, back) = (
        "ALTER TABLE customers RENAME COLUMN phone TO mobile;",
        "ALTER TABLE customers RENAME COLUMN mobile TO phone;",
    );
    let layout = |tool, n: u8, up: &str, down: &str| match tool {
        "plain" => vec![(format!("{n}_a.sql"), up.into()), (format!("{n}_a.DOWN.sql"), down.into())],
        "flyway" => vec![(format!("V{n}__a.sql"), up.into()), (format!("U{n}__a.sql"), down.into())],
        "golang-migrate" | "sqlx" => {
            vec![(format!("{n}_a.up.sql"), up.into()), (format!("{n}_a.down.sql"), down.into())]
        }
        "goose" => vec![(
            format!("{n}_a.sql"),
            format!("-- +goose Up\n{up}\n-- +goose Down\n-- +goose StatementBegin\n{down}\n-- +goose StatementEnd\n"),
        )],
        "dbmate" => vec![(format!("{n}_a.sql"), format!("-- migrate:up\n{up}\n-- migrate:down\n{down}\n"))],
        "diesel" => vec![(format!("{n}_a/up.sql"), up.into()), (format!("{n}_a/down.sql"), down.into())],
        _ => vec![
            (format!("2026010100000{n}_a/migration.sql"), up.into()),
            (format!("2026010100000{n}_a/down.sql"), down.into()),
        ],
    };
    let tools = ["plain", "flyway", "golang-migrate", "sqlx", "goose", "dbmate", "diesel", "prisma", "drizzle"];
    for (tool, server) in
        tools.into_iter().map(|tool| (tool, POSTGRES)).chain([("golang-migrate", MYSQL_9), ("flyway", MARIADB)])
    {
        let files = layout(tool, 1, ADD, DROP).into_iter().chain(layout(tool, 2, rename, back));
        let run = files.fold(Project::on(server), |project, (name, sql)| project.migration(&name, sql)).run(&[
            "--rollback",
            "--tool",
            tool,
        ]);
        let rollback = &run.exits(0).finds(&[]).report["rollback"];
        assert!(
            rollback["status"] == "restored" && rollback["migrations"][1]["status"] == "applied",
            "{tool}: {rollback}"
        );
    }
}

#[test]
fn a_missing_or_empty_down_is_an_error() {
    Project::on(POSTGRES).migration("1.sql", ADD).run(&["--rollback"]).exits(1).finds(&["missing-down"]);
    with_down(POSTGRES, ADD, "-- to do").exits(1).finds(&["missing-down"]);
}

#[test]
fn what_a_down_forgets_is_named() {
    for server in [POSTGRES, MYSQL_9, MARIADB] {
        let run = with_down(
            server,
            &format!("{ADD} CREATE INDEX by_name ON customers (name); CREATE TABLE extra (id int PRIMARY KEY);"),
            DROP,
        );
        run.exits(1).finds(&["rollback-incomplete"]).says("by_name is left over").says("extra is left over");
    }
}

#[test]
fn a_column_that_comes_back_without_its_values_is_a_warning() {
    for server in and_in_matrix([POSTGRES], MARIADB) {
        let project = Project::on(server)
            .snapshot("CREATE TABLE t (id int PRIMARY KEY, a int); INSERT INTO t VALUES (1, 5), (2, 6);");
        let project =
            project.migration("1.sql", "ALTER TABLE t DROP a").migration("1.down.sql", "ALTER TABLE t ADD a int");
        let run = project.file("gate.yaml", "rollback: true\ncompatibility: { retired: t.a }").run(&["gate.yaml"]);
        run.exits(0).finds(&["rollback-data"]).says("t.a has other values");
    }
}

#[test]
fn on_postgres_grants_and_validity_must_come_back_and_comments_need_not() {
    let snapshot =
        "CREATE ROLE reader; CREATE TABLE t (id serial PRIMARY KEY, a int CONSTRAINT positive CHECK (a > 0));
        INSERT INTO t (a) VALUES (1); GRANT SELECT (a) ON t TO reader; COMMENT ON CONSTRAINT positive ON t IS 'why';
        CREATE FUNCTION f() RETURNS int RETURN 1; REVOKE ALL ON FUNCTION f FROM public;";
    let up = "ALTER TABLE t DROP CONSTRAINT positive; GRANT UPDATE (a) ON t TO reader; SELECT nextval('t_id_seq');
        GRANT ALL ON FUNCTION f TO public; ALTER TABLE t FORCE ROW LEVEL SECURITY;";
    let run = |down: &str| {
        let down = format!("ALTER TABLE t ADD CONSTRAINT positive CHECK (a > 0) NOT VALID; {down}");
        let project = Project::on(POSTGRES).snapshot(snapshot).migration("1.sql", up);
        project.migration("1.down.sql", down).run(&["--rollback"])
    };
    run("").exits(1).names("rollback-incomplete", &["f()", "t", "t.a", "t.positive"]);
    let undone = "ALTER TABLE t VALIDATE CONSTRAINT positive; REVOKE UPDATE (a) ON t FROM reader;
        REVOKE ALL ON FUNCTION f FROM public; ALTER TABLE t NO FORCE ROW LEVEL SECURITY;";
    assert_eq!(run(undone).exits(0).report["rollback"]["status"], "restored");
}

#[test]
fn on_mysql_a_collation_must_come_back_however_it_is_spelled() {
    let snapshot = "CREATE TABLE t (id int PRIMARY KEY, a varchar(9) COLLATE utf8mb4_general_ci COMMENT 'why',
            b varchar(9) COLLATE utf8mb4_bin, c int, KEY by_c (c DESC)) COLLATE utf8mb4_general_ci;
        INSERT INTO t VALUES (1, 'a', 'b', 1);";
    let up = "ALTER TABLE t MODIFY a varchar(20), MODIFY b varchar(20) COLLATE utf8mb4_bin";
    let down = "ALTER TABLE t MODIFY a varchar(9), MODIFY b varchar(9), DROP KEY by_c; CREATE INDEX by_c ON t (c)";
    for server in and_in_matrix([MARIADB], MYSQL_9) {
        let project = Project::on(server).snapshot(snapshot).migration("1.sql", up).migration("1.down.sql", down);
        project.run(&["--rollback"]).exits(1).names("rollback-incomplete", &["t.b", "t.by_c"]);
    }
}

#[test]
fn writes_that_stay_hide_no_other_loss_and_are_said_where_they_might() {
    let snapshot = "CREATE TABLE t (id serial PRIMARY KEY, a int, b int); INSERT INTO t (a, b) VALUES (1, 1), (2, 2);
        CREATE TABLE child (id int REFERENCES t ON DELETE CASCADE); INSERT INTO child VALUES (2);";
    let workload = "queries: [{ name: count, commit: true, sql: 'UPDATE t SET b = b + 1 WHERE id = 1' }]";
    let up = "UPDATE t SET a = 0 WHERE id = 1; DELETE FROM t WHERE id = 2; SELECT pg_sleep(0.3)";
    let project = Project::on(POSTGRES).snapshot(snapshot).file("app.yaml", workload).migration("1.sql", up);
    let project = project.migration("1.down.sql", "INSERT INTO t VALUES (2, 2, 2)");
    let run = project.run(&["--rollback", "--workload", "app.yaml"]);
    run.names("rollback-data", &["child", "t.a"]).says("public.child lacks 1 row that it had");
    run.names("not-checked", &["t"]).says("whether the rollback brings them all back");
}

#[test]
fn a_down_is_held_to_the_budget_and_may_fail() {
    let slow = with_down(POSTGRES, ADD, &format!("{DROP}\nSELECT pg_sleep(20);"));
    slow.exits(1).finds(&["blocked-over-budget"]).says("in the rollback: ").says("1.down.sql:1:1");
    assert!(
        slow.block("customers", "read")["in_rollback"] == true
            && slow.report["rollback"]["migrations"][0]["status"] == "killed"
    );
    with_down(POSTGRES, ADD, "ALTER TABLE customers DROP fone")
        .exits(1)
        .finds(&["migration-failed"])
        .says("in the rollback: 1.down.sql:1");
}

#[test]
fn a_command_rolls_back_too() {
    let (project, up) = (Project::on(POSTGRES), format!("psql -c '{ADD}'"));
    project.run(&["--command", &up, "--rollback"]).exits(2).says("--rollback-command");
    project
        .run(&["--command", &up, "--rollback-command", "psql -c 'SELECT 1'"])
        .exits(1)
        .finds(&["rollback-incomplete"]);
    let run = project.run(&["--command", &up, "--rollback-command", &format!("psql -c '{DROP}'")]);
    assert_eq!(run.exits(0).report["rollback"]["status"], "restored");
}

#[test]
fn a_command_runs_beside_its_gate_file_unless_a_flag_gives_it() {
    let project = Project::on(POSTGRES).file("here.sql", "SELECT 1").file("db/there.sql", "SELECT 1");
    let gate = "migrations: { command: psql -f there.sql }\nrollback: { command: psql -f there.sql }";
    let project = project.file("db/gate.yaml", gate);
    for flag in ["--command", "--rollback-command"] {
        let mut command = project.binary();
        command.args(["run", "db/gate.yaml", "--snapshot=snapshot", flag, "psql -f here.sql"]).args(POSTGRES.flags());
        project.finish(command.spawn().unwrap()).exits(0);
    }
}

#[test]
fn a_table_that_is_named_like_the_tools_history_is_still_the_applications() {
    let project = Project::on(POSTGRES).migration("1_a.up.sql", "CREATE TABLE schema_migrations_log (id int)");
    let run = project.migration("1_a.down.sql", "SELECT 1").run(&["--rollback", "--tool", "golang-migrate"]);
    run.exits(1).finds(&["rollback-incomplete"]).says("schema_migrations_log is left over");
    let project = Project::on(POSTGRES).snapshot("CREATE TABLE schema_version AS SELECT 1 AS id, 2 AS major;");
    let run = project.migration("1.sql", "ALTER TABLE schema_version DROP major").run(&["--tool", "plain"]);
    assert_eq!(run.exits(1).report["compatibility"], "breaking");
}
