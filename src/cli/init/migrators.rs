//! Knows the migrators that the gate runs as a command: by which file, and how to point each at the clone.

use std::path::{Path, PathBuf};

use crate::model::Flavour;
use crate::support::text;

pub struct Migrator {
    pub name: &'static str,
    /// The file that shows it.
    pub sign: PathBuf,
    /// Where the command runs.
    pub folder: PathBuf,
    pub command: String,
    pub environment: Vec<(&'static str, String)>,
    /// What the user must make sure of. None where the command overrides the project's own connection.
    pub caution: Option<&'static str>,
}

const CHECK_URL: &str =
    "It gets the clone as DATABASE_URL. Check that it connects there, and not to what its own settings name.";

const CHECK_LARAVELS_VARIABLES: &str =
    "It gets the clone as DB_URL, DB_HOST and so on. Check that every connection that a migration uses reads those.";

/// Those whose stock settings read no variable, so that a launcher of the gate's overrides them. As [`SIMPLE`].
const LAUNCHED: &[(&str, &str, &str)] = &[
    ("Django", "manage.py", r#"python "$MIGRATION_GATE_DJANGO" manage.py migrate --noinput"#),
    ("Alembic", "alembic.ini", r#"python "$MIGRATION_GATE_SQLALCHEMY" alembic upgrade head"#),
];

/// Those that need nothing but `DATABASE_URL`: a name, the file that shows it, and the command.
const SIMPLE: &[(&str, &str, &str)] = &[
    (
        "Doctrine",
        "config/packages/doctrine_migrations.yaml",
        "php bin/console doctrine:migrations:migrate --no-interaction",
    ),
    ("Knex", "knexfile.js", "npx knex migrate:latest"),
];

/// A repository's files, outer ones first, and the engine of its snapshot.
pub struct Project<'a> {
    pub paths: &'a [PathBuf],
    pub flavour: Option<Flavour>,
}

impl Project<'_> {
    /// Flask-Migrate comes first, since it has an `alembic.ini` and often a `manage.py` that it cannot be run by.
    pub fn migrator(&self) -> Option<Migrator> {
        let finders = [
            Self::flask,
            Self::rails,
            Self::laravel,
            Self::launched,
            Self::simple,
            Self::liquibase,
            Self::sqitch,
            Self::sequelize,
            Self::ecto,
            Self::ef_core,
        ];
        finders.iter().find_map(|find| find(self))
    }

    fn named(&self, name: &str) -> impl Iterator<Item = &PathBuf> {
        self.paths.iter().filter(move |path| path.ends_with(name))
    }

    /// By the snapshot, or else by what the migrator's own configuration mentions.
    fn is_mysql(&self, configuration: &[&Path]) -> bool {
        let mentions = |word| configuration.iter().any(|file| content(file).to_lowercase().contains(word));
        let by_configuration =
            || (mentions("mysql") || mentions("mariadb")) && !mentions("postgres") && !mentions("npgsql");
        self.flavour.map_or_else(by_configuration, |flavour| flavour != Flavour::Postgres)
    }

    fn launched(&self) -> Option<Migrator> {
        self.first_of(LAUNCHED).map(|migrator| Migrator { caution: None, ..migrator })
    }

    fn simple(&self) -> Option<Migrator> {
        self.first_of(SIMPLE)
    }

    fn first_of(&self, migrators: &[(&'static str, &str, &str)]) -> Option<Migrator> {
        migrators.iter().find_map(|(name, sign, command)| {
            let found = self.named(sign).next()?;
            Some(Migrator::new(name, found, found.ancestors().nth(sign.split('/').count())?, *command))
        })
    }

    fn rails(&self) -> Option<Migrator> {
        let sign = self.named("bin/rails").next()?;
        let folder = sign.ancestors().nth(2)?;
        // The URL's scheme is taken for the adapter's name, and no adapter is called `mysql`.
        let settings = folder.join("config/database.yml");
        let adapter = if content(&settings).contains("trilogy") { "trilogy" } else { "mysql2" };
        let url = self.is_mysql(&[&settings]).then(|| ("DATABASE_URL", url_with_scheme(adapter)));
        Some(Migrator {
            environment: Vec::from_iter(url),
            ..Migrator::new("Rails", sign, folder, "bin/rails db:migrate")
        })
    }

    /// Only some versions read `DATABASE_URL`. The others would connect to what `.env` names, which these override.
    fn laravel(&self) -> Option<Migrator> {
        let sign = self.named("artisan").next()?;
        let folder = sign.parent()?;
        let uses_mariadb = |file: &&str| content(&folder.join(file)).contains("DB_CONNECTION=mariadb");
        let url =
            if [".env", ".env.example"].iter().any(uses_mariadb) { url_with_scheme("mariadb") } else { "{url}".into() };
        let others = [
            ("DB_HOST", "{host}"),
            ("DB_PORT", "{port}"),
            ("DB_SOCKET", ""),
            ("DB_DATABASE", "{database}"),
            ("DB_USERNAME", "{user}"),
            ("DB_PASSWORD", "{password}"),
            // Where `config:cache` has run, no variable is read unless the cache is not found.
            ("APP_CONFIG_CACHE", "bootstrap/cache/absent.php"),
        ];
        let environment =
            [("DB_URL", url)].into_iter().chain(others.map(|(name, value)| (name, value.into()))).collect();
        let migrator = Migrator::new("Laravel", sign, folder, "php artisan migrate --force");
        Some(Migrator { environment, caution: Some(CHECK_LARAVELS_VARIABLES), ..migrator })
    }

    fn flask(&self) -> Option<Migrator> {
        let is_flask =
            |file: &&PathBuf| file.with_file_name("alembic.ini").is_file() && content(file).contains("flask");
        let sign = self.named("env.py").find(is_flask)?;
        let (scripts, folder) = (sign.parent()?, sign.parent()?.parent()?);
        let is_found_by_flask = ["app.py", "wsgi.py", "app/__init__.py"].iter().any(|it| folder.join(it).is_file())
            || content(&folder.join(".flaskenv")).contains("FLASK_APP");
        let makes_app = |file: &&PathBuf| {
            let is_own = file.starts_with(folder) && !file.to_string_lossy().contains("/test");
            is_own && has_extension(file, &["py"]) && content(file).contains("Flask(")
        };
        let app = self.paths.iter().filter(|_| !is_found_by_flask).find(makes_app).and_then(|file| {
            let module = if file.ends_with("__init__.py") { file.parent()? } else { file };
            Some(format!(" --app {}", word(module.strip_prefix(folder).ok().filter(|it| *it != Path::new(""))?)))
        });
        let directory = scripts.strip_prefix(folder).ok().filter(|name| *name != Path::new("migrations"));
        let directory = directory.map(|name| format!(" --directory {}", word(name)));
        let command = format!(
            "python \"$MIGRATION_GATE_SQLALCHEMY\" flask{} db upgrade{}",
            app.unwrap_or_default(),
            directory.unwrap_or_default()
        );
        let variables = ["SQLALCHEMY_DATABASE_URI", "FLASK_SQLALCHEMY_DATABASE_URI"];
        let uses_pymysql = ["requirements.txt", "pyproject.toml", "Pipfile"]
            .iter()
            .any(|file| content(&folder.join(file)).to_lowercase().contains("pymysql"));
        let url = if uses_pymysql { url_with_scheme("mysql+pymysql") } else { "{url}".into() };
        let environment = variables.map(|name| (name, url.clone())).into();
        Some(Migrator { environment, caution: None, ..Migrator::new("Flask-Migrate", sign, folder, command) })
    }

    fn liquibase(&self) -> Option<Migrator> {
        let is_changelog = |file: &&PathBuf| {
            has_extension(file, &["xml", "yaml", "yml", "json", "sql"])
                && ["changelog", "master"].iter().any(|it| file.to_string_lossy().to_lowercase().contains(it))
                && ["databaseChangeLog", "liquibase formatted sql"].iter().any(|it| content(file).contains(it))
        };
        let is_master = |file: &PathBuf| ["master", "root"].iter().any(|it| file.to_string_lossy().contains(it));
        let changelog =
            self.paths.iter().filter(is_changelog).min_by_key(|it| (!is_master(it), it.components().count()));
        let properties = self.named("liquibase.properties").next();
        let sign = properties.or(changelog)?;
        // The history has each changelog by its path, which a Java project gives from `resources`.
        let resources = sign.ancestors().find(|folder| folder.ends_with("resources")).filter(|_| properties.is_none());
        let folder = resources.or(properties.and_then(|file| file.parent())).unwrap_or(Path::new("."));
        let names_changelog = properties.is_some_and(|file| {
            text::properties(&content(file))
                .any(|(key, _)| key.to_lowercase().replace('-', "").ends_with("changelogfile"))
        });
        let changelog = changelog.filter(|_| !names_changelog).and_then(|file| file.strip_prefix(folder).ok());
        let changelog = changelog.map(|file| format!(" --changelog-file={}", word(file))).unwrap_or_default();
        let configuration = [sign.as_path(), Path::new("pom.xml"), Path::new("build.gradle")];
        let scheme = if self.is_mysql(&configuration) { "mariadb" } else { "postgresql" };
        // Old releases read no variables, and would connect to the URL in liquibase.properties.
        let command = format!("liquibase update --url=\"$LIQUIBASE_COMMAND_URL\"{changelog}");
        let environment = vec![
            ("LIQUIBASE_COMMAND_URL", format!("jdbc:{scheme}://{{host}}:{{port}}/{{database}}")),
            ("LIQUIBASE_COMMAND_USERNAME", "{user}".into()),
            ("LIQUIBASE_COMMAND_PASSWORD", "{password}".into()),
        ];
        Some(Migrator { environment, caution: None, ..Migrator::new("Liquibase", sign, folder, command) })
    }

    fn sqitch(&self) -> Option<Migrator> {
        let sign = self.named("sqitch.conf").chain(self.named("sqitch.plan")).next()?;
        let engine = if self.is_mysql(&[sign]) { "mysql" } else { "pg" };
        let environment = vec![
            ("SQITCH_TARGET", format!("db:{engine}://{{user}}@{{host}}:{{port}}/{{database}}")),
            ("SQITCH_USERNAME", "{user}".into()),
            ("SQITCH_PASSWORD", "{password}".into()),
            // It records who deploys, and stops if it has no name.
            ("SQITCH_FULLNAME", "migration-gate".into()),
            ("SQITCH_EMAIL", "migration-gate@localhost".into()),
        ];
        let command = "sqitch deploy --target \"$SQITCH_TARGET\"";
        Some(Migrator { environment, caution: None, ..Migrator::new("sqitch", sign, sign.parent()?, command) })
    }

    fn sequelize(&self) -> Option<Migrator> {
        let is_user = |file: &&PathBuf| {
            let has_folder = file.with_file_name("migrations").is_dir();
            content(file).contains("\"sequelize-cli\"") || (has_folder && content(file).contains("\"sequelize\""))
        };
        let has_own_file = |folder: &Path| Some(folder.join(".sequelizerc")).filter(|file| file.is_file());
        let own_file =
            || [Path::new(".")].into_iter().chain(self.paths.iter().map(PathBuf::as_path)).find_map(has_own_file);
        let sign = self.named("package.json").find(is_user).cloned().or_else(own_file)?;
        let command = "npx sequelize-cli db:migrate --url \"$DATABASE_URL\"";
        Some(Migrator { caution: None, ..Migrator::new("Sequelize", &sign, sign.parent()?, command) })
    }

    fn ecto(&self) -> Option<Migrator> {
        let is_user =
            |file: &&PathBuf| content(file).contains(":ecto") || file.with_file_name("priv").join("repo").is_dir();
        let sign = self.named("mix.exs").find(is_user)?;
        let migrator = Migrator::new("Ecto", sign, sign.parent()?, "mix ecto.migrate");
        // Phoenix writes a runtime.exs that reads the variable only in `prod`, and stops there without a secret.
        let runtime = sign.ancestors().skip(1).take(3).map(|folder| content(&folder.join("config/runtime.exs")));
        let runtime: String = runtime.collect();
        let mut environment = Vec::new();
        environment.extend(
            (runtime.contains("DATABASE_URL") && runtime.contains(":prod")).then(|| ("MIX_ENV", "prod".into())),
        );
        environment.extend(runtime.contains("SECRET_KEY_BASE").then(|| ("SECRET_KEY_BASE", "x".repeat(64))));
        Some(Migrator { environment, ..migrator })
    }

    fn ef_core(&self) -> Option<Migrator> {
        let projects: Vec<_> = self.paths.iter().filter(|file| has_extension(file, &["csproj", "fsproj"])).collect();
        let snapshot = self.paths.iter().find(|file| file.to_string_lossy().ends_with("ModelSnapshot.cs"));
        let holds_it =
            |project: &&&PathBuf| snapshot.zip(project.parent()).is_some_and(|(it, own)| it.starts_with(own));
        let with = |package: &str| projects.iter().find(|project| content(project).contains(package));
        let sign = *projects.iter().rfind(holds_it).or_else(|| with("EntityFrameworkCore"))?;
        let startup = with("EntityFrameworkCore.Design").filter(|startup| **startup != sign);
        let startup = startup.map(|project| format!(" --startup-project {}", word(project))).unwrap_or_default();
        let command =
            format!("dotnet ef database update --project {}{startup} --connection \"$CONNECTION\"", word(sign));
        let connection = match self.is_mysql(&projects.iter().map(|it| it.as_path()).collect::<Vec<_>>()) {
            true => "Server={host};Port={port};Database={database};User={user};Password={password}",
            false => "Host={host};Port={port};Database={database};Username={user};Password={password}",
        };
        let environment = vec![("CONNECTION", connection.into())];
        Some(Migrator { environment, caution: None, ..Migrator::new("EF Core", sign, Path::new("."), command) })
    }
}

impl Migrator {
    fn new(name: &'static str, sign: &Path, folder: &Path, command: impl Into<String>) -> Self {
        let (sign, folder) = (sign.strip_prefix(".").unwrap_or(sign).to_owned(), folder.to_owned());
        Self { name, sign, folder, command: command.into(), environment: Vec::new(), caution: Some(CHECK_URL) }
    }
}

fn url_with_scheme(scheme: &str) -> String {
    format!("{scheme}://{{user}}:{{password}}@{{host}}:{{port}}/{{database}}")
}

/// Empty for what is no small text file.
fn content(file: &Path) -> String {
    file.is_file().then(|| text::read(file, 1 << 20).ok()).flatten().unwrap_or_default()
}

fn has_extension(file: &Path, extensions: &[&str]) -> bool {
    file.extension().is_some_and(|own| extensions.iter().any(|extension| own == *extension))
}

/// A path as one word for the shell.
fn word(path: &Path) -> String {
    let text = path.strip_prefix(".").unwrap_or(path).to_string_lossy();
    let is_plain = text.chars().all(|c| c.is_ascii_alphanumeric() || "/._-".contains(c));
    if is_plain { text.into_owned() } else { format!("'{}'", text.replace('\'', "'\\''")) }
}
