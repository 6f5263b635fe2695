//! The smallest project of each migrator. Each function takes the bodies of the migrations, in their order.

use crate::support::*;

/// `items` is large enough for a scan of it to be worth a warning.
const POSTGRES_SNAPSHOT: &str = "-- Dumped from database version 15.8
    CREATE TABLE owners (id int PRIMARY KEY);
    CREATE TABLE items (id int PRIMARY KEY, note text, owner_id int, size int DEFAULT 1);
    INSERT INTO owners VALUES (1);
    INSERT INTO items SELECT n, n, 1, n FROM generate_series(1, 12000) n;";
const MARIADB_SNAPSHOT: &str = "-- MariaDB dump 10.19  Distrib 10.11.6-MariaDB
    CREATE TABLE items (id int PRIMARY KEY, note varchar(20), size int DEFAULT 1);
    INSERT INTO items SELECT seq, seq, seq FROM seq_1_to_12000;";

pub struct Migrator {
    project: Project,
    /// The tool's name for each migration, and its file.
    pub migrations: Vec<(String, String)>,
}

impl Migrator {
    fn new(server: Server, files: &[(&str, &str)]) -> Self {
        let snapshot = if server == POSTGRES { POSTGRES_SNAPSHOT } else { MARIADB_SNAPSHOT };
        let project = Project::on(server).snapshot(snapshot);
        Self { project: files.iter().fold(project, |it, (path, text)| it.file(path, text)), migrations: Vec::new() }
    }

    /// `migration` gives the name, the path and the text of one, from its number and its body.
    fn with(mut self, bodies: &[&str], migration: impl Fn(usize, &str) -> (String, String, String)) -> Self {
        for (number, body) in (1..).zip(bodies) {
            let (name, path, text) = migration(number, body);
            self.project = self.project.file(&path, text);
            self.migrations.push((name, path));
        }
        self
    }

    fn initialised(self) -> Self {
        self.project.gate(&["init", "--snapshot", "snapshot"]).exits(0);
        self
    }

    pub fn run(&self, flags: &[&str]) -> Run {
        let python = std::path::PathBuf::from(python_tool("python"));
        let path = format!("{}:{}", python.parent().unwrap().display(), std::env::var("PATH").unwrap());
        let mut gate = self.project.binary();
        gate.args(["run", "--json", "report.json", "--budget", "2s"]).args(self.project.server.flags()).args(flags);
        self.project.finish(gate.env("PATH", path).spawn().unwrap())
    }

    pub fn keep(&self) -> (Run, Kept) {
        let run = self.run(&["--keep"]);
        let clone = self.project.kept_by(&run);
        (run, clone)
    }
}

/// A body is the lines of the class. The model comes from a migration before them, which sends nothing.
pub fn django(bodies: &[&str]) -> Migrator {
    let manage = "import os\nfrom django.conf import settings\nfrom django.core import management\n\
        database = {'ENGINE': 'django.db.backends.postgresql', 'NAME': os.environ['PGDATABASE']}\n\
        settings.configure(INSTALLED_APPS=['shop'], DATABASES={'default': database})\n\
        management.execute_from_command_line()";
    let file = |body: &str| {
        format!(
            "import time\nfrom django.contrib.postgres.operations import *\nfrom django.db import migrations\n\
             from django.db.migrations import *\nfrom django.db.models import *\n\
             class Migration(migrations.Migration):\n    {}\n",
            body.replace('\n', "\n    ")
        )
    };
    let models = file(
        "operations = [SeparateDatabaseAndState(state_operations=[
            CreateModel('Owner', [('id', IntegerField(primary_key=True))], {'db_table': 'owners'}),
            CreateModel('Item', [
                ('id', IntegerField(primary_key=True)),
                ('note', TextField(null=True)),
                ('owner', ForeignKey('shop.Owner', DO_NOTHING, null=True, db_constraint=False, db_index=False)),
                ('size', IntegerField(null=True, db_default=1)),
            ], {'db_table': 'items'}),
        ])]",
    );
    let files = [("manage.py", manage), ("shop/migrations/__init__.py", ""), ("shop/migrations/0000_step.py", &models)];
    let migration = |number, body: &str| {
        let text = file(&format!("dependencies = [('shop', '000{}_step')]\n{body}", number - 1));
        (format!("shop.000{number}_step"), format!("shop/migrations/000{number}_step.py"), text)
    };
    Migrator::new(POSTGRES, &files).with(bodies, migration).initialised()
}

/// A body is that of `upgrade`.
pub fn alembic(bodies: &[&str]) -> Migrator {
    let environment = "import os, sqlalchemy\nfrom alembic import context\n\
        url = os.environ['DATABASE_URL'].replace('postgresql:', 'postgresql+psycopg:')\n\
        with sqlalchemy.create_engine(url).connect() as connection:\n    context.configure(connection=connection)\n    \
        with context.begin_transaction():\n        context.run_migrations()";
    let migration = |number, body: &str| {
        let earlier = if number == 1 { "None".into() } else { format!("'r{}'", number - 1) };
        let text = format!(
            "import time\nimport sqlalchemy as sa\nfrom alembic import op\nrevision = 'r{number}'\n\
             down_revision = {earlier}\ndef upgrade():\n    {}\n",
            body.replace('\n', "\n    ")
        );
        (format!("r{number}"), format!("db/versions/r{number}_step.py"), text)
    };
    let files = [("alembic.ini", "[alembic]\nscript_location = db"), ("db/env.py", environment)];
    Migrator::new(POSTGRES, &files).with(bodies, migration).initialised()
}

/// A body is that of `change`, after `disable_ddl_transaction!` if it begins with that. `bin/rails` is the part of
/// `db:migrate` that needs only Active Record.
pub fn rails(bodies: &[&str]) -> Migrator {
    let program = "#!/usr/bin/env ruby\nrequire 'logger'\nrequire 'active_record'\n\
        ActiveRecord::Base.establish_connection\n\
        ActiveRecord::Tasks::DatabaseTasks.migrations_paths = ['db/migrate']\n\
        ActiveRecord::Tasks::DatabaseTasks.migrate";
    let migration = |number, body: &str| {
        let (option, body) = body.split_at(body.find("transaction!\n").map_or(0, |at| at + "transaction!".len()));
        let name = format!("2024010100000{number}_step{number}");
        let text =
            format!("class Step{number} < ActiveRecord::Migration[6.1]\n{option}\ndef change\n{body}\nend\nend\n");
        (name.clone(), format!("db/migrate/{name}.rb"), text)
    };
    let migrator = Migrator::new(POSTGRES, &[("bin/rails", program)]).with(bodies, migration);
    migrator.project.shell("chmod +x bin/rails");
    migrator.initialised()
}

/// A body is that of `up`. As in the Laravel versions that read no `DATABASE_URL`, `.env` names another database.
pub fn laravel(server: Server, bodies: &[&str]) -> Migrator {
    let artisan = r"<?php
        require 'Illuminate/autoload.php';
        use Illuminate\{Contracts, Foundation};
        $app = new Foundation\Application(__DIR__);
        $app->singleton(Contracts\Debug\ExceptionHandler::class, Foundation\Exceptions\Handler::class);
        exit($app->make(Foundation\Console\Kernel::class)->handle(
            new Symfony\Component\Console\Input\ArgvInput, new Symfony\Component\Console\Output\ConsoleOutput));";
    let application = r"<?php return ['env' => 'production', 'providers' => [
        Illuminate\Database\DatabaseServiceProvider::class,
        Illuminate\Database\MigrationServiceProvider::class,
        Illuminate\Filesystem\FilesystemServiceProvider::class,
        Illuminate\Cache\CacheServiceProvider::class,
        Illuminate\Foundation\Providers\ComposerServiceProvider::class,
    ]];";
    let database = "<?php return ['default' => 'main', 'migrations' => 'migrations', 'connections' => ['main' => [
        'driver' => env('DB_CONNECTION'), 'host' => env('DB_HOST'), 'port' => env('DB_PORT'),
        'unix_socket' => env('DB_SOCKET'), 'database' => env('DB_DATABASE'), 'schema' => 'public',
        'username' => env('DB_USERNAME'), 'password' => env('DB_PASSWORD'), 'prefix' => '',
    ]]];";
    let driver = if server == POSTGRES { "pgsql" } else { "mysql" };
    let variables = format!("DB_CONNECTION={driver}\nDB_HOST=/absent\nDB_SOCKET=/absent\nDB_DATABASE=production\n");
    let files = [
        ("artisan", artisan),
        (".env", &variables),
        ("config/app.php", application),
        ("config/database.php", database),
        ("bootstrap/cache/.gitignore", ""),
    ];
    let migration = |number, body: &str| {
        let name = format!("2024_01_01_00000{number}_step");
        let text = format!(
            "<?php\nuse Illuminate\\Support\\Facades\\{{DB, Schema}};\n\
             return new class extends Illuminate\\Database\\Migrations\\Migration {{\n\
             public function up() {{\n{body}\n}}\n}};\n"
        );
        (name.clone(), format!("database/migrations/{name}.php"), text)
    };
    Migrator::new(server, &files).with(bodies, migration).initialised()
}

/// A body is what `psql` runs in a transaction.
pub fn sqitch(bodies: &[&str]) -> Migrator {
    let changes = (1..=bodies.len()).map(|n| format!("step{n} 2024-01-01T00:00:0{n}Z Ann <ann@example.com>\n"));
    let plan = format!("%syntax-version=1.0.0\n%project=shop\n\n{}", changes.collect::<String>());
    let migration = |number, body: &str| {
        (format!("step{number}"), format!("deploy/step{number}.sql"), format!("BEGIN;\n{body}\nCOMMIT;\n"))
    };
    Migrator::new(POSTGRES, &[("sqitch.plan", &plan)]).with(bodies, migration).initialised()
}

/// `init` would have the gate read these files itself.
pub fn sql_migrate(bodies: &[&str]) -> Migrator {
    let files = [
        ("dbconfig.yml", "development: { dialect: postgres, datasource: '${DATABASE_URL}', dir: migrations }"),
        ("migration-gate.yaml", "{ snapshot: snapshot, migrations: { command: sql-migrate up } }"),
    ];
    let migration = |number, body: &str| {
        (format!("{number}_step.sql"), format!("migrations/{number}_step.sql"), format!("-- +migrate Up\n{body}\n"))
    };
    Migrator::new(POSTGRES, &files).with(bodies, migration)
}

/// It keeps no history. `before_swap` is Perl, which its plugin runs when the rows are copied.
pub fn online_schema_change(alter: &str, before_swap: &str) -> Migrator {
    let gate = format!(
        "snapshot: snapshot\nmigrations:\n  env: {{ DSN: 'h={{host}},P={{port}},u={{user}},D={{database}},t=items' }}\n  \
         command: pt-online-schema-change --execute --no-version-check --recursion-method none --plugin ./plugin.pl \
         --alter '{alter}' \"$DSN\""
    );
    let plugin = format!(
        "package pt_online_schema_change_plugin;\nsub new {{ my ($class, %given) = @_; bless {{%given}}, $class }}\n\
         sub before_swap_tables {{ my $database = shift->{{cxn}}->dbh; {before_swap} }}\n1;"
    );
    Migrator::new(MARIADB, &[("migration-gate.yaml", &gate), ("plugin.pl", &plugin)])
}
