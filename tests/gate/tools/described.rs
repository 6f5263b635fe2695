//! The tools that are described as data, a gate file's own, and layouts that the gate does not know.

use std::process::Command;

use super::{SMALL, STEPS, project, run_on};
use crate::support::*;

/// One running server, emptied for each case, which spares a restore for each.
struct Database(Kept, Server);

impl Database {
    fn on(server: Server) -> Self {
        Self(Project::on(server).shared_snapshot(SMALL).migration("1.sql", "SELECT 1").keep(&[]).1, server)
    }

    fn with(&self, sql: &str) -> &Kept {
        let empty = if self.1 == POSTGRES {
            "DROP SCHEMA IF EXISTS public, supabase_migrations, atlas_schema_revisions, hdb_catalog, auth CASCADE;
             CREATE SCHEMA public;"
        } else {
            "DROP DATABASE rehearsal; CREATE DATABASE rehearsal; USE rehearsal;"
        };
        self.0.query(&format!("{empty} {SMALL} {sql}"));
        &self.0
    }
}

fn files(files: &[(&str, &str)]) -> Project {
    files.iter().fold(Project::on(POSTGRES).shared_snapshot(SMALL), |project, (name, sql)| project.migration(name, sql))
}

fn plan(project: &Project, flags: &[&str]) -> Run {
    project.gate(&[&["plan", "--migrations", "migrations"], flags].concat())
}

#[test]
fn each_runs_only_what_its_history_lacks_and_no_down() {
    let all = ["supabase", "atlas", "sql-migrate", "tern", "node-pg-migrate", "refinery"];
    for (server, tools) in [(POSTGRES, &all[..]), (MARIADB, &["atlas", "sql-migrate", "refinery"])] {
        let database = Database::on(server);
        for tool in tools {
            let production = database.with("");
            run_on(production, &project(server, tool, &STEPS[..1]), &["--tool", tool]).exits(0);
            let run = run_on(production, &project(server, tool, &STEPS), &[]);
            assert_eq!(run.exits(0).has_statuses(&["applied"; 2]).finds(&[]).report["tool"], *tool);
            run_on(production, &project(server, tool, &STEPS), &[]).exits(0).has_statuses(&[]);
            let behind = run_on(production, &project(server, tool, &STEPS[..2]), &[]);
            behind.exits(if ["atlas", "node-pg-migrate"].contains(tool) { 0 } else { 2 });
        }
    }
}

#[test]
fn a_down_section_hides_no_dropped_column_and_is_the_rollback() {
    let database = Database::on(POSTGRES);
    for layout in [
        "-- +migrate Up\nUP\n-- +migrate Down\nDOWN",
        "UP\n---- create above / drop below ----\nDOWN",
        "--- down migration\nDOWN\n-- Up Migration\nUP",
    ] {
        let file = |up, down| files(&[("1_a.sql", &layout.replace("UP", up).replace("DOWN", down))]);
        let (add, drop) = ("ALTER TABLE t ADD a int;", "ALTER TABLE t DROP a;");
        run_on(database.with(add), &file(drop, add), &[]).exits(1).finds(&["breaking"]);
        run_on(database.with(""), &file(add, drop), &["--rollback"]).exits(0).finds(&[]);
        // The rollback has taken it out of the history too.
        run_on(&database.0, &file(add, drop), &[]).exits(0).has_statuses(&["applied"]);
    }
}

#[test]
fn hasura_has_its_history_in_either_of_two_places() {
    let (database, project) = (Database::on(POSTGRES), project(POSTGRES, "hasura", &STEPS[..2]));
    let state = |json: &str| {
        format!(
            "CREATE SCHEMA hdb_catalog; CREATE TABLE hdb_catalog.hdb_version AS SELECT 48 AS version, \
             '{json}'::jsonb AS cli_state;"
        )
    };
    let new = state(r#"{"migrations": {"default": {"1767225600001": false}}}"#);
    let old =
        state("{}") + "CREATE TABLE hdb_catalog.schema_migrations AS SELECT 1767225600001 AS version, false AS dirty";
    for history in [new, old] {
        let run = run_on(database.with(&history), &project, &[]);
        assert_eq!(run.exits(0).finds(&[]).each("migrations", "name"), ["1767225600002_a_step"]);
        run_on(database.with(&history.replace("false", "true")), &project, &[]).exits(2).says("dirty");
    }
}

#[test]
fn each_wraps_a_file_as_its_tool_does() {
    let both = "ALTER TABLE t ADD a int;\nCREATE INDEX CONCURRENTLY ON t (id);";
    let (wrapped, unwrapped) = ("statements, in one transaction", "statement by statement");
    for (tool, head, manner) in [
        ("atlas", "-- atlas:txmode none\n\n", unwrapped),
        ("atlas", "-- atlas:txmode none\n", wrapped),
        ("sql-migrate", "-- +migrate Up notransaction\n", unwrapped),
        ("sql-migrate", "-- +migrate Down notransaction\n-- +migrate Up\n", wrapped),
        ("tern", "---- tern: disable-tx ----\n", unwrapped),
        ("tern", "", wrapped),
        ("node-pg-migrate", "", "with all the others"),
        ("supabase", "", unwrapped),
        ("supabase", "SELECT 1;", "one implicit transaction"),
    ] {
        plan(&files(&[("1_a.sql", &format!("{head}{both}"))]), &["--tool", tool]).exits(0).says(manner);
    }
    plan(&files(&[("1_a.sql", "SELECT {{ .a }};")]), &["--tool", "tern"]).exits(2).says("1_a.sql:1: tern reads");
    plan(&files(&[("2_a.sql", "SELECT 1;")]), &["--tool", "tern"]).exits(2).says("no migration has the number 1");
    plan(&files(&[("1_a.js", "")]), &["--tool", "node-pg-migrate"]).exits(2).says("--command");
    plan(&files(&[("U1__a.sql", "SELECT 1;")]).file("Cargo.toml", "refinery = '0.9'"), &[])
        .says("refinery: 1 migration");
    let checkpoint =
        files(&[("1_a.sql", ""), ("2_b.sql", "-- atlas:checkpoint\n\n"), ("3_c.sql", ""), ("atlas.sum", "")]);
    plan(&checkpoint, &[]).exits(0).says("atlas: 2 migrations").never_says("1_a.sql").says("atlas migrate hash");
}

#[test]
fn the_real_sql_migrate_and_the_gate_take_over_from_each_other() {
    let database = Database::on(POSTGRES);
    let function = "-- +migrate StatementBegin\nCREATE FUNCTION f() RETURNS int AS $$\nSELECT 1;\n$$ LANGUAGE sql;\n\
                    -- +migrate StatementEnd";
    let steps = [STEPS[0], function, STEPS[2]];
    let real = |production: &Kept, project: Project| {
        let config = format!("development: {{ dialect: postgres, datasource: '{}' }}", production.plain_url());
        let project = project.file("dbconfig.yml", config);
        succeed(Command::new("sql-migrate").arg("up").current_dir(project.path(".")))
    };
    let laid_out = |count: usize| project(POSTGRES, "sql-migrate", &steps[..count]);
    let production = database.with("");
    assert_eq!(real(production, laid_out(1)), "Applied 1 migration");
    run_on(production, &laid_out(2), &[]).exits(0).has_statuses(&["applied"]);
    assert_eq!(real(production, laid_out(3)), "Applied 1 migration");

    let production = database.with("");
    run_on(production, &laid_out(1), &[]).exits(0);
    assert_eq!(real(production, laid_out(3)), "Applied 2 migrations");
}

#[test]
fn a_gate_file_describes_a_tool_of_its_own() {
    let gate = r#"migrations:
        table: done
        layout:
          files: "{version}.do.{name}.sql"
          down_files: "{version}.undo.{name}.sql"
          history: { column: version, where: { ok: true } }"#;
    let project = files(&[
        ("001.do.a.sql", "SELECT 1 / 0"),
        ("002.do.b.sql", STEPS[2]),
        ("002.undo.b.sql", "ALTER TABLE t DROP three"),
    ]);
    let (database, project) = (Database::on(POSTGRES), project.file("gate.yaml", gate));
    let history = "CREATE TABLE done AS SELECT * FROM (VALUES (1, true), (2, false)) AS it (version, ok);";
    let run = run_on(database.with(history), &project, &["gate.yaml", "--rollback"]);
    assert_eq!(run.exits(0).finds(&[]).each("migrations", "name"), ["002.do.b.sql"]);
    run_on(database.with(&history.replace("(1,", "(7,")), &project, &["gate.yaml"]).exits(2).says("none of them");
    run_on(database.with(&history.replace("ok", "good")), &project, &["gate.yaml"]).exits(2).says("the column ok");
    run_on(database.with(""), &project, &["gate.yaml"]).exits(2).says("no table public.done");

    let gate =
        "migrations: { layout: { files: '{name}.sql', up: '# --- !Ups', down: '# --- !Downs', transaction: none } }";
    let play = files(&[("1.sql", "# --- !Ups\nSELECT 1;\n#--- !downs\nSELECT 2;\nSELECT 3;")]).file("gate.yaml", gate);
    plan(&play, &["gate.yaml"]).exits(0).says("1 statement, statement by statement");
}

#[test]
fn a_history_that_the_gate_cannot_read_stops_the_run() {
    let database = Database::on(POSTGRES);
    let project = files(&[("0001.a.sql", "SELECT 1"), ("0002.b.sql", "SELECT 2")]);
    for table in ["_yoyo_migration (migration_id text)", "schemaversion (version text)", "migrations (name text)"] {
        let name = table.split(' ').next().unwrap();
        let production = database.with(&format!("CREATE TABLE {table}; INSERT INTO {name} VALUES ('1')"));
        let run = run_on(production, &project, &[]);
        run.exits(2).says(name).says("--since").says("--from").says("--command").says("--tool plain");
    }
    run_on(&database.0, &project, &["--from", "2"]).exits(0).has_statuses(&["applied"]);
    run_on(&database.0, &project, &["--tool", "plain"]).exits(0).has_statuses(&["applied"; 2]);
    run_on(&database.0, &project, &["--migrations", "migrations/0002.b.sql"]).exits(0);
    let harmless = "CREATE TABLE schema_migrations (version text); CREATE TABLE bird_migrations AS SELECT 1 AS id;
        CREATE SCHEMA auth; CREATE TABLE auth.schema_migrations AS SELECT 1 AS version;";
    run_on(database.with(harmless), &project, &[]).exits(0);

    let database = Database::on(MARIADB);
    run_on(database.with("CREATE TABLE SequelizeMeta AS SELECT 'a' AS name"), &project, &[]).exits(2).says("--since");
}

#[test]
fn what_looks_like_a_down_is_not_run_unasked() {
    for (up, down) in [("1.a.sql", "1.a.rollback.sql"), ("1.do.sql", "1.undo.sql"), ("1_a_up.sql", "1_a_down.sql")] {
        let project = files(&[(up, "SELECT 1"), (down, "SELECT 1")]);
        plan(&project, &[]).exits(2).says(down).says("--since").says("--tool plain");
        plan(&project, &["--from", "1"]).exits(0).says("1 migration pending");
        plan(&project, &["--tool", "plain"]).exits(0).says("2 migrations pending").says("look like down");
    }
    for marker in ["-- Down", "--//@UNDO", "-- Down Migration", "/* rollback */"] {
        let project = files(&[("1.sql", &format!("SELECT 1;\n{marker}\nSELECT 2;"))]);
        plan(&project, &[]).exits(2).says("1.sql:2: this looks like");
        plan(&project, &["--tool", "plain"]).exits(0);
    }
    let notes = "-- Rollback:\n-- DROP TABLE a;\nSELECT 1;\n-- down to one row\nDO $$ BEGIN\n-- undo\nEND $$;\n\
                 BEGIN;\n-- rollback\nROLLBACK;\n-- Down\n-- SELECT 1;";
    plan(&files(&[("1_scale_down.sql", notes)]), &[]).exits(0).says("1 migration pending");
}

#[test]
fn a_setting_that_would_be_ignored_is_an_error() {
    for (tool, keys, refusal) in [
        ("flyway", "settings: { outOfOdrer: true }", "did you mean `outOfOrder`?"),
        ("flyway", "settings: { out-of-order: maybe }", "takes true or false"),
        ("goose", "placeholders: { a: b }", "is for Flyway"),
        ("goose", "env: { A: b }", "is for a command"),
        ("goose", "command: 'true', since: main", "--since has no effect"),
        ("goose", "command: 'true', table: a", "`migrations.table` has no effect"),
        ("goose", "tool: goose, layout: { files: '{name}.sql' }", "has no effect with the tool goose"),
        ("goose", "layout: { files: '*.sql' }", "gate.yaml:1:"),
        ("supabase", "table: history", "has no effect on plain files"),
        ("supabase", "settings: { grouped: true }", "no effect with the tool plain"),
    ] {
        let gate = format!("migrations: {{ path: migrations, {keys} }}");
        project(POSTGRES, tool, &STEPS).file("gate.yaml", gate).gate(&["plan", "gate.yaml"]).exits(2).says(refusal);
    }
}
