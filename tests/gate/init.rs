//! `init` writes a gate file that runs.

use crate::support::*;

#[test]
fn init_finds_the_tool_and_the_backup() {
    let project = Project::on(POSTGRES)
        .file("db backups/shop: 1.sql", "-- Dumped from database version 15.1\nCREATE TABLE t AS SELECT 1;")
        .file("node_modules/other/migrations/1.sql", "SELECT 1 / 0")
        .file("api/src/main/resources/db/migration/V1__first.sql", "ALTER TABLE t ADD a int");
    project.gate(&["init"]).exits(0);
    project.gate(&["run", "--provider", "local"]).exits(0).says("V1__first.sql: applied");
    project.gate(&["init"]).exits(2).says("--force");
    project.gate(&["init", "tmp/gate.yaml"]).exits(0);
    project.gate(&["plan", "tmp/gate.yaml", "--provider", "local"]).exits(0).says("flyway: 1 migration pending");
}

#[test]
fn init_knows_a_migrator_by_its_files_and_says_when_it_finds_nothing() {
    let project = Project::on(POSTGRES);
    project.gate(&["init"]).exits(2).says("--migrations");
    let project = project.file("site/manage.py", "").file("site/shop/migrations/0001_initial.py", "");
    project.gate(&["init"]).exits(0).says("SNAPSHOT=");
    assert!(
        project
            .shell("cat migration-gate.yaml")
            .contains(r#"cd 'site' && python \"$MIGRATION_GATE_DJANGO\" manage.py"#)
    );
    project.gate(&["plan"]).exits(2).says("no snapshot matches backups/*");
}

#[test]
fn a_gate_file_above_the_current_folder_leads_to_the_migrations() {
    let project = Project::on(POSTGRES).file("api/db/migrations/1.sql", "SELECT 1");
    let mut init = project.binary();
    init.current_dir(project.path("api")).args(["init", "../gate.yaml", "--snapshot", "../snapshot"]);
    project.finish(init.spawn().unwrap()).exits(0);
    project.gate(&["plan", "gate.yaml"]).exits(0).says("1 migration pending");
}

#[test]
fn init_writes_each_migrators_command_and_says_how_it_knew() {
    let flask = [("migrations/alembic.ini", ""), ("shop/__init__.py", "app = Flask(__name__)"), ("manage.py", "")];
    let changelog = "src/main/resources/db/changelog/db.changelog-master.yaml";
    type File<'a> = (&'a str, &'a str);
    let cases: [(&str, File, &[File], &[&str]); 9] = [
        ("Rails", ("bin/rails", ""), &[("config/database.yml", "adapter: mysql2")], &["mysql2://{user}"]),
        ("Laravel", ("artisan", ""), &[(".env", "DB_CONNECTION=mariadb")], &["DB_HOST:", "mariadb://{user}"]),
        (
            "Flask-Migrate",
            ("migrations/env.py", "from flask import current_app"),
            &flask,
            &["flask --app shop db upgrade"],
        ),
        (
            "Liquibase",
            ("liquibase.properties", "changeLogFile=a.xml\nurl=jdbc:mysql://production/shop"),
            &[],
            &["liquibase update --url=", "jdbc:mariadb://{host}"],
        ),
        (
            "Liquibase",
            (changelog, "databaseChangeLog: []"),
            &[],
            &["cd 'src/main/resources'", "--changelog-file=db/changelog/db.changelog-master.yaml", "jdbc:postgresql:"],
        ),
        (
            "sqitch",
            ("db/sqitch.plan", ""),
            &[("db/deploy/schema/a.sql", "")],
            &["cd 'db' && sqitch deploy", "db:pg://"],
        ),
        (
            "Sequelize",
            ("package.json", r#"{"devDependencies": {"sequelize-cli": "6"}}"#),
            &[("migrations/20260101000000-a.js", "")],
            &["sequelize-cli db:migrate --url"],
        ),
        (
            "Ecto",
            ("mix.exs", "{:ecto_sql, \"~> 3.0\"}"),
            &[("config/runtime.exs", "if config_env() == :prod do System.get_env(\"DATABASE_URL\")")],
            &["mix ecto.migrate", "MIX_ENV: prod"],
        ),
        (
            "EF Core",
            ("Data/Data.csproj", "Npgsql.EntityFrameworkCore.PostgreSQL"),
            &[("Data/Migrations/ShopModelSnapshot.cs", ""), ("Web/Web.csproj", "Microsoft.EntityFrameworkCore.Design")],
            &["--project Data/Data.csproj --startup-project Web/Web.csproj --connection", "Host={host}"],
        ),
    ];
    for (name, sign, others, expected) in cases {
        let project = others.iter().chain([&sign]).fold(Project::on(POSTGRES), |it, (file, text)| it.file(file, text));
        project.shell("rm snapshot");
        project.gate(&["init"]).exits(0).says(&format!("Found {name}, by {}.", sign.0));
        let written = project.shell("cat migration-gate.yaml");
        assert!(expected.iter().all(|words| written.contains(words)), "{written}");
        project.file("backups/night.sql", "SELECT 1;").gate(&["plan"]).exits(0).says("The migration command runs");
    }
}

/// Runs what `init` writes, with the tests' Python.
fn run_as_written(project: &Project) -> Run {
    project.gate(&["init", "--force", "--snapshot", "snapshot"]).exits(0);
    let python = std::path::PathBuf::from(python_tool("python"));
    let path = format!("{}:{}", python.parent().unwrap().display(), std::env::var("PATH").unwrap());
    let mut gate = project.binary();
    gate.args(["run", "--json", "report.json"]).args(project.server.flags()).env("PATH", path);
    project.finish(gate.spawn().unwrap())
}

const ONE_TABLE: &str = "CREATE TABLE t (id int PRIMARY KEY, note text); INSERT INTO t VALUES (1, 'a');";

#[test]
fn a_stock_django_project_is_migrated_on_the_clone_and_not_in_its_sqlite_file() {
    for server in and_in_matrix([POSTGRES], MARIADB) {
        let project = Project::on(server).snapshot(ONE_TABLE);
        project.shell(&format!("{} startproject shop .", python_tool("django-admin")));
        run_as_written(&project).exits(0).says("Applying auth.0001_initial");
        assert!(!project.path("db.sqlite3").exists());
    }
}

#[test]
fn a_stock_alembic_project_is_migrated_on_the_clone_whatever_its_ini_names() {
    let production = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let elsewhere = format!("postgresql://app@{}/shop", production.local_addr().unwrap());
    let revision = "from alembic import op\nrevision, down_revision = 'a', None\n\
        def upgrade():\n    op.drop_column('t', 'note')";
    for (server, url) in and_in_matrix([(POSTGRES, elsewhere.as_str())], (MARIADB, "sqlite:///own.db")) {
        let project = Project::on(server).snapshot(ONE_TABLE);
        project.shell(&format!("{} init alembic", python_tool("alembic")));
        project.shell(&format!("sed -i 's|^sqlalchemy.url.*|sqlalchemy.url = {url}|' alembic.ini"));
        let project = project.file("alembic/versions/a.py", revision);
        run_as_written(&project).exits(1).finds(&["breaking"]);
        assert!(!project.path("own.db").exists());
    }
}
