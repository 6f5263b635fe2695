//! Folders that belong to a migration tool.

mod described;
mod selection;

use crate::support::*;

const SMALL: &str = "CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (1);";
const STEPS: [&str; 3] = [
    "CREATE TABLE one (a int);",
    "CREATE TABLE two (a int);\nINSERT INTO two VALUES (2);",
    "ALTER TABLE t ADD three int;",
];

fn project(server: Server, tool: &str, scripts: &[&str]) -> Project {
    Project::on(server).shared_snapshot(SMALL).laid_out_for(tool, scripts)
}

/// With no history, the files of these two cannot be told apart.
fn flags(tool: &str) -> Vec<&str> {
    if ["golang-migrate", "sqlx"].contains(&tool) { vec!["--tool", tool] } else { vec![] }
}

/// A database to which the tool has applied these.
fn applied(server: Server, tool: &str, scripts: &[&str]) -> Kept {
    let (run, production) = project(server, tool, scripts).keep(&flags(tool));
    run.exits(0).finds(&[]);
    production
}

/// Rehearses on that database itself, which spares a restore.
fn run_on(production: &Kept, project: &Project, flags: &[&str]) -> Run {
    project.run_bare(&[&["--url", &production.url(), "--disposable"], flags].concat())
}

#[test]
fn each_tool_runs_only_what_its_history_lacks() {
    for (server, tool) in and_in_matrix([POSTGRES], MARIADB).flat_map(|server| TOOLS.map(|tool| (server, tool))) {
        let production = applied(server, tool, &STEPS[..1]);
        let project = project(server, tool, &STEPS);
        let run = run_on(&production, &project, &[]);
        run.exits(0).has_statuses(&["applied", "applied"]).finds(&[]);
        assert_eq!(run.report["tool"], tool.trim_end_matches("-1"));
        run_on(&production, &project, &[]).exits(0).has_statuses(&[]).says("nothing is pending");
        assert_eq!(production.query("SELECT * FROM two"), "2");
    }
}

#[test]
fn each_tool_keeps_its_history_on_mysql() {
    let (_, production) = Project::on(MYSQL_9).migration("1.sql", "DO 1").keep(&[]);
    for tool in TOOLS {
        production.query(&format!("DROP DATABASE rehearsal; CREATE DATABASE rehearsal; USE rehearsal; {SMALL}"));
        let project = project(MYSQL_9, tool, &STEPS);
        run_on(&production, &project, &flags(tool)).exits(0).has_statuses(&["applied"; 3]);
        run_on(&production, &project, &[]).exits(0).has_statuses(&[]);
    }
}

#[test]
fn a_lock_lasts_as_long_as_the_tools_transaction() {
    for tool in TOOLS {
        let one_file = project(POSTGRES, tool, &["ALTER TABLE t ADD a int;\nSELECT pg_sleep(60);"]).run(&flags(tool));
        let first_line = if ["goose", "dbmate"].contains(&tool) { 2 } else { 1 };
        assert_eq!(one_file.exits(1).block("t", "read")["line"], first_line, "{tool}");
        let two_files = project(POSTGRES, tool, &["ALTER TABLE t ADD a int;", "SELECT pg_sleep(3);"]).run(&flags(tool));
        two_files.exits(tool.starts_with("drizzle").into());
    }
}

#[test]
fn opting_out_of_a_transaction_works_as_in_the_tool() {
    let index = "CREATE INDEX CONCURRENTLY ON t (id);";
    let both = format!("ALTER TABLE t ADD a int;\n{index}");
    let run = |files: &[(&str, &str)]| {
        files
            .iter()
            .fold(Project::on(POSTGRES).shared_snapshot(SMALL), |project, (name, sql)| project.migration(name, sql))
            .file("flyway.conf", "flyway.postgresql.transactional.lock=false")
            .run(&[])
    };
    run(&[("V1__a.sql", index)]).exits(0);
    run(&[("V1__a.sql", &both)]).exits(2).says("V1__a.sql:2: Flyway refuses to mix");
    run(&[("V1__a.sql", &both), ("V1__a.sql.conf", "executeInTransaction=false")]).exits(0).finds(&[]);
    run(&[("1_a.sql", &format!("-- +goose NO TRANSACTION\n-- +goose Up\n{both}"))]).exits(0);
    run(&[("1_a.sql", &format!("-- +goose Up\n{index}"))]).exits(1).says("25001");
    run(&[("1_a.sql", &format!("-- migrate:up transaction:false\n{index}\n-- migrate:down\n"))]).exits(0);
    run(&[("1_a.sql", &format!("-- no-transaction\n{index}"))]).exits(0);
    run(&[("1_a/up.sql", index), ("1_a/metadata.toml", "run_in_transaction = false")]).exits(0);
    run(&[("1_a/up.sql", index), ("1_a/metadata.toml", "run_in_transaction = no")]).exits(2).says("metadata.toml");
    // Sent whole, two statements are one transaction all the same.
    run(&[("1_a.sql", &format!("-- no-transaction\n{both}"))]).exits(1).says("25001");
}

#[test]
fn prisma_splits_a_file_from_version_7_4() {
    let project = project(POSTGRES, "prisma", &["ALTER TABLE t ADD a int;\nSELECT pg_sleep(3);"]);
    project.file("package.json", r#"{"devDependencies": {"prisma": "^7.4.0"}}"#).run(&[]).exits(0);
}

#[test]
fn prisma_sends_whole_what_its_parser_cannot_read() {
    let plan = |second: &str, file: &str, content: &str| {
        let project = project(POSTGRES, "prisma", &[&format!("ALTER TABLE t ADD a int;\n{second}")]);
        project.file(file, content).gate(&["plan", "--migrations", "migrations"])
    };
    let new = r#"{"devDependencies": {"prisma": "7.4.0"}}"#;
    for unreadable in ["ALTER SEQUENCE s OWNED BY t.a;", "DO $$ BEGIN END $$;", "CLUSTER t USING t_pkey;"] {
        plan(unreadable, "package.json", new).exits(0).says("sent whole, which").says("cannot read line 2");
    }
    plan("SELECT 1;", "package.json", new).exits(0).says("statement by statement").never_says("unknown");
    plan("SELECT 1;", "pnpm-lock.yaml", "packages:\n  prisma@7.5.0:\n").exits(0).says("statement by statement");
    let open_range = new.replace("7.4.0", "^7.0.0");
    plan("SELECT 1;", "package.json", &open_range).exits(0).says("version is unknown").says("sent whole, which");
}

#[test]
fn flyway_hangs_on_a_concurrent_index_unless_its_lock_is_no_transaction() {
    let with = |file: &str, content: &str| {
        project(POSTGRES, "flyway", &["CREATE INDEX CONCURRENTLY ON t (id);"]).file(file, content)
    };
    let off = "flyway.postgresql.transactional.lock=false";
    let hanging = with("flyway.conf", &format!("# {off}")).file("application-test.properties", off);
    let run = hanging.run(&[]);
    assert_eq!(run.exits(1).finds(&["flyway-lock-hang"]).finding("flyway-lock-hang")["locations"][0]["line"], 1);
    let variable = "FLYWAY_POSTGRESQL_TRANSACTIONAL_LOCK";
    hanging.finish(hanging.command(&[]).env(variable, "false").spawn().unwrap()).exits(0).finds(&[]);
    project(POSTGRES, "flyway", &["DROP INDEX CONCURRENTLY IF EXISTS absent;"]).run(&[]).exits(0).finds(&[]);

    let plan = |file, content: &str| with(file, content).gate(&["plan", "--migrations", "migrations"]);
    for (file, content) in [
        ("conf/flyway.conf", off),
        ("flyway.toml", "[flyway.postgresql]\ntransactionalLock = false"),
        ("application-prod.yml", "spring:\n  flyway:\n    postgresql:\n      transactional-lock: false"),
        ("pom.xml", "<postgresqlTransactionalLock>false</postgresqlTransactionalLock>"),
        ("build.gradle", "pluginConfiguration = [ postgresqlTransactionalLock: 'false' ]"),
        ("job.yaml", &format!("env:\n- name: {variable}\n  value: \"false\"")),
    ] {
        plan(file, content).exits(0).says("switched off in").says(file);
        plan(file, &content.replace("false", "true")).exits(0).never_says("switched off");
    }
    let gate = "migrations: { path: migrations, settings: { postgresql.transactional.lock: false } }";
    with("gate.yaml", gate).gate(&["plan", "gate.yaml"]).exits(0).says("switched off in the gate file");
}

#[test]
fn a_history_that_the_tool_would_refuse_is_refused() {
    let dirty = [
        ("flyway", "UPDATE flyway_schema_history SET success = false"),
        ("golang-migrate", "UPDATE schema_migrations SET dirty = true"),
        ("sqlx", "UPDATE _sqlx_migrations SET success = false"),
        ("prisma", "UPDATE _prisma_migrations SET finished_at = NULL"),
    ];
    for (tool, spoil) in dirty {
        let production = applied(POSTGRES, tool, &STEPS[..2]);
        let changed = run_on(&production, &project(POSTGRES, tool, &["SELECT 1;", STEPS[1]]), &[]);
        if ["flyway", "sqlx"].contains(&tool) {
            changed.exits(2).says("checksum")
        } else {
            changed.exits(0)
        };
        let behind = run_on(&production, &project(POSTGRES, tool, &STEPS[..1]), &[]);
        if ["golang-migrate", "sqlx"].contains(&tool) {
            behind.exits(2).says("ahead of the folder")
        } else {
            behind.exits(0)
        };
        production.query(spoil);
        run_on(&production, &project(POSTGRES, tool, &STEPS), &[]).exits(2).says("dirty");
    }
}

#[test]
#[ignore = "slow; run by `make matrix`"]
fn a_gap_in_the_history_gets_what_the_tool_would_do() {
    for (tool, forget, code) in [
        ("goose", "goose_db_version WHERE version_id = 1", 2),
        ("flyway", "flyway_schema_history WHERE version = '1.1'", 2),
        ("dbmate", "schema_migrations WHERE version LIKE '%1'", 0),
    ] {
        let production = applied(POSTGRES, tool, &STEPS[..2]);
        production.query(&format!("DROP TABLE one; DELETE FROM {forget}"));
        run_on(&production, &project(POSTGRES, tool, &STEPS[..2]), &[]).exits(code).says("_a_step.sql");
    }
}

#[test]
fn an_unclear_folder_is_refused() {
    project(POSTGRES, "sqlx", &STEPS).run(&[]).exits(2).says("--tool golang-migrate or --tool sqlx");
    project(POSTGRES, "flyway", &STEPS).migration("V1.01__twin.sql", "").run(&[]).exits(2).says("duplicate version");
    project(POSTGRES, "goose", &STEPS).migration("00004_code.go", "package main").run(&[]).exits(2).says("--command");
    project(POSTGRES, "flyway", &STEPS)
        .migration("v4_typo.sql", "")
        .run(&[])
        .exits(0)
        .finds(&["skipped-file"])
        .says("v4_typo.sql");
}

#[test]
fn to_stops_at_a_version_and_plan_shows_the_wrapping() {
    let project = project(POSTGRES, "flyway", &STEPS);
    project.run(&["--to", "1.2"]).exits(0).has_statuses(&["applied", "applied"]);
    project.run(&["--to", "9"]).exits(2).says("no migration");
    let dump = applied(POSTGRES, "flyway", &STEPS[..1]).dump(&[]);
    let plan = project.snapshot(dump).gate(&[
        "plan",
        "--snapshot",
        "snapshot",
        "--migrations",
        "migrations",
        "--provider",
        "local",
        "--no-cache",
    ]);
    plan.exits(0)
        .says("flyway: 2 migrations pending")
        .says("V1_2__a_step.sql  2 statements, in one transaction")
        .never_says("V1_1");
}

#[test]
fn flyway_has_baselines_placeholders_callbacks_and_repeatables() {
    let project = Project::on(POSTGRES)
        .shared_snapshot(SMALL)
        .migration("V1__old.sql", "SELECT 1 / 0")
        .migration("B2__start.sql", "CREATE TABLE ${Name} AS SELECT current_setting('lock_timeout') AS a")
        .migration("more/V10__later.sql", "SELECT 1")
        .migration("R__view.sql", "SELECT\r\n1")
        .migration("beforeEachMigrate.sql", "SET lock_timeout = '7s'");
    project.run(&[]).exits(2).says("B2__start.sql:1: the placeholder ${Name} has no value");
    let project = project.file("flyway.toml", "[flyway] # ours\nplaceholders = { name = 'made' }");
    let (run, production) = project.keep(&[]);
    assert_eq!(run.exits(0).finds(&[]).each("migrations", "name"), ["B2__start.sql", "V10__later.sql", "R__view.sql"]);
    assert_eq!(production.query("TABLE made"), "7s");
    // CRC32 of `SELECT1`.
    assert_eq!(production.query("SELECT checksum FROM flyway_schema_history WHERE version IS NULL"), "483918143");
    run_on(&production, &project, &[]).exits(0).has_statuses(&[]);
    run_on(&production, &project.migration("R__view.sql", "SELECT 2"), &[]).exits(0).has_statuses(&["applied"]);
}

#[test]
fn on_mysql_a_driver_sends_a_trigger_without_a_delimiter() {
    let trigger = "CREATE TRIGGER twice BEFORE INSERT ON t FOR EACH ROW BEGIN SET NEW.id = NEW.id * 2; SET @seen = \
        1; END;\nINSERT INTO t VALUES (21);";
    assert_eq!(applied(MARIADB, "golang-migrate", &[trigger]).query("SELECT MAX(id) FROM t"), "42");
    project(MARIADB, "dbmate", &["DELIMITER //\nSELECT 1 //"]).run(&[]).exits(1).has_statuses(&["failed"]);
}

#[test]
fn flyway_reads_a_spring_project() {
    let project = Project::on(POSTGRES)
        .shared_snapshot(SMALL)
        .file("src/resources/application.yml", "spring:\n  flyway:\n    group: true")
        .file("src/resources/db/V1__a.sql", "ALTER TABLE t ADD a int")
        .file("src/resources/db/V2__b.sql", "SELECT pg_sleep(60)");
    project.run(&["--migrations", "src/resources/db"]).exits(1).has_statuses(&["applied", "killed"]);
    project
        .file("src/java/db/V3__Code.java", "")
        .run(&["--migrations", "src/resources/db"])
        .exits(2)
        .says("V3__Code.java is pending");
}

#[test]
fn the_modules_of_migrations_use_each_other_in_one_direction() {
    let top_to_bottom = "source detect planner misread selection rollback tools described rules context settings \
                         history plan history_tables directives options layout listing";
    let modules: Vec<_> = top_to_bottom.split(' ').collect();
    for (rank, module) in modules.iter().enumerate() {
        let own = repository(&format!("src/migrations/{module}")).display().to_string();
        let files = [format!("{own}.rs"), format!("{own}/**/*.rs")].map(|pattern| glob::glob(&pattern).unwrap());
        let text: String =
            files.into_iter().flatten().map(|it| std::fs::read_to_string(it.unwrap()).unwrap()).collect();
        let code: String = text.lines().filter(|line| !line.trim_start().starts_with("//")).collect();
        let used = modules[..rank].iter().find(|above| code.contains(&format!("{above}::")));
        assert!(!code.is_empty() && used.is_none(), "{module} uses {used:?}");
    }
}
