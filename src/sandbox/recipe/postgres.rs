//! The recipe for PostgreSQL.

use std::io::Cursor;
use std::path::Path;

use anyhow::{Result, ensure};
use async_trait::async_trait;

use super::{Pace, Recipe, Site};
use crate::engine::Endpoint;
use crate::engine::postgres::{cut_off, restore};
use crate::error::bad_input;
use crate::sandbox::host::{Address, Program, shell_word};
use crate::server::{Flavour, Server, Version};
use crate::snapshot::{Format, Snapshot};

pub struct Postgres;

/// Autovacuum would take a fresh restore for a burst of writes, and a migration would queue behind it.
const DEFAULTS: &[&str] = &[
    "autovacuum=off",
    "max_locks_per_transaction=256",
    "max_connections=100",
    "track_activity_query_size=8192",
    "log_min_messages=fatal",
    "log_min_error_statement=panic",
];

const FOR_RESTORE: &[&str] = &[
    "fsync=off",
    "synchronous_commit=off",
    "full_page_writes=off",
    "wal_level=minimal",
    "max_wal_senders=0",
    "wal_recycle=off",
    "wal_init_zero=off",
    "max_wal_size=4GB",
    "checkpoint_timeout=1h",
    "maintenance_work_mem=256MB",
];

/// The clone talks to nobody but the gate.
const CONTAINED: &[&str] = &[
    "unix_socket_directories=",
    "max_logical_replication_workers=0",
    "archive_mode=off",
    "archive_command=",
    "restore_command=",
    "primary_conninfo=",
    "synchronous_standby_names=",
    "cron.launch_active_jobs=off",
    "cron.use_background_workers=off",
    "timescaledb.max_background_workers=0",
];

/// Text sorts far faster in the C locale than in production's, which is most often the first of these.
const INITDB: &str = r#"
for locale in en_US.UTF-8 C.UTF-8 C; do
  initdb -D data -U postgres -E UTF8 --locale="$locale" --lc-messages=C -A reject --no-sync >initdb.log 2>&1 && done=yes && break
done
[ -n "$done" ] || { cat initdb.log >&2; exit 1; }
"#;

/// A copy of a data folder lacks its configuration, or has production's. Its tablespaces were unpacked in place.
const CONFIGURE: &str = r#"
: >data/postgresql.conf && : >data/pg_ident.conf && mkdir -p data/pg_wal/archive_status data/pg_replslot data/pg_tblspc || exit
[ -z "$(ls data/pg_tblspc)" ] || echo "allow_in_place_tablespaces = on" >data/postgresql.conf
[ -z "$(ls data/pg_twophase)" ] || echo "max_prepared_transactions = 1000" >>data/postgresql.conf
"#;

/// Not production's configuration, nor what makes the server a standby.
fn is_data(file: &Path) -> bool {
    const LEFT_OUT: &[&str] = &[
        "postgresql.conf",
        "postgresql.auto.conf",
        "pg_hba.conf",
        "pg_ident.conf",
        "recovery.conf",
        "standby.signal",
        "recovery.signal",
        "postmaster.pid",
        "postmaster.opts",
        "tablespace_map",
        "pg_replslot",
        "log",
    ];
    !LEFT_OUT.iter().any(|name| file.starts_with(name))
}

#[async_trait]
impl Recipe for Postgres {
    fn account(&self) -> &'static str {
        "postgres"
    }

    fn port(&self) -> u16 {
        5432
    }

    fn default_series(&self, _: Flavour) -> Version {
        Version { major: 17, minor: None }
    }

    fn server_programs(&self) -> &'static [&'static str] {
        &["postgres"]
    }

    fn usual_folders(&self) -> &'static [&'static str] {
        &[
            "/usr/lib/postgresql/*/bin",
            "/usr/pgsql-*/bin",
            "/usr/local/pgsql/bin",
            "/opt/homebrew/opt/postgresql*/bin",
            "/usr/local/opt/postgresql*/bin",
            "/Applications/Postgres.app/Contents/Versions/*/bin",
        ]
    }

    /// `postgres (PostgreSQL) 15.4 (Debian 15.4-1)`.
    fn read_banner(&self, banner: &str) -> Option<Server> {
        let version = Version::parse(banner.split_once("(PostgreSQL) ")?.1)?;
        Some(Server { flavour: Flavour::Postgres, version: Some(version) })
    }

    fn connect_command(&self, _: Server, endpoint: &Endpoint) -> String {
        let Endpoint { host, port, user, password, database, .. } = endpoint;
        format!("PGPASSWORD={password} psql -h {host} -p {port} -U {user} -d {}", shell_word(database))
    }

    async fn initialise(&self, site: &Site) -> Result<()> {
        site.host.run(Program::shell(INITDB, [""; 0])).await?.success("initialise the server").map(drop)
    }

    async fn adopt(&self, site: &Site, snapshot: &Snapshot) -> Result<()> {
        let origin = snapshot.header.origin.unwrap_or(site.server);
        ensure!(
            origin.fits(site.server),
            "it is a data folder of {origin}, which {} cannot read; pass --image postgres:{}",
            site.server,
            origin.series().map(|it| it.to_string()).unwrap_or_default()
        );
        site.unpack(snapshot, "data", is_data).await?;
        site.host.run(Program::shell(CONFIGURE, [""; 0])).await?.success("configure the server").map(drop)
    }

    async fn prepare_start(&self, site: &Site, pace: Pace, address: &Address) -> Result<Program> {
        // The snapshot's own roles may have passwords that others know.
        let script = r#"echo "host all $1 all scram-sha-256" >data/pg_hba.conf && shift && exec "$@""#;
        let single = "postgres --single -D data -F -c exit_on_error=on -c log_min_error_statement=panic -c password_encryption=scram-sha-256 template1";
        let input = Cursor::new(restore::admit(&site.endpoint.user, &site.endpoint.password));
        site.host
            .run(Program {
                stop_signal: Some("QUIT"),
                ..Program::shell(script, [site.endpoint.user.as_str()].into_iter().chain(single.split(' ')))
                    .reading(input)
            })
            .await?
            .success("set the clone's password")?;

        let listed = |settings: &[&str]| settings.iter().map(|setting| (*setting).to_owned()).collect::<Vec<_>>();
        let settings = [
            listed(DEFAULTS),
            // Those that are overridden anyway may hold a password, and a command line is public.
            site.settings
                .iter()
                .filter(|(name, _)| !CONTAINED.iter().any(|own| own.starts_with(&format!("{name}="))))
                .map(|(name, value)| format!("{name}={value}"))
                .collect(),
            listed(if pace == Pace::Restore { FOR_RESTORE } else { &[] }),
            listed(CONTAINED),
            vec![format!("listen_addresses={}", address.listen.0), format!("port={}", address.listen.1)],
        ];
        let settings = settings.into_iter().flatten().flat_map(|setting| ["-c".to_owned(), setting]);
        Ok(Program {
            stop_signal: Some("QUIT"),
            environment: cut_off::environment(),
            ..Program::new(["postgres".into(), "-D".into(), site.data()].into_iter().chain(settings))
        })
    }

    async fn ping(&self, endpoint: &Endpoint) -> Result<()> {
        restore::ping(endpoint).await
    }

    async fn restore(&self, site: &Site, snapshot: &Snapshot) -> Result<()> {
        let header = &snapshot.header;
        match header.format {
            Format::Sql if snapshot.is_folder() => Err(bad_input!(
                "{} is a folder of SQL files, which only MySQL dumps are; give one file",
                snapshot.path.display()
            )),
            Format::Sql => {
                restore::create_database(&site.endpoint, header.any_bytes).await?;
                let loaded = restore::load(
                    &site.endpoint,
                    snapshot.text(&site.events)?,
                    header.has_closing_comment,
                    site.show_values,
                    &site.events,
                )
                .await;
                loaded.map_err(|error| snapshot.blamed(error))
            }
            Format::DataFolder => restore::create_database(&site.endpoint, false).await,
            Format::Archive { reader } => {
                restore_archive(site, snapshot, reader).await.map_err(|error| snapshot.blamed(error))
            }
        }
    }

    async fn databases(&self, site: &Site) -> Result<Vec<String>> {
        restore::databases(&site.endpoint).await
    }

    async fn gather_statistics(&self, site: &Site) -> Result<()> {
        restore::gather_statistics(&site.endpoint, jobs()).await
    }

    async fn ask_to_stop(&self, site: &Site) -> Result<()> {
        let script = r#"read -r server <data/postmaster.pid && kill -s INT "$server""#;
        site.host.run(Program::shell(script, [""; 0])).await?.success("stop the server").map(drop)
    }
}

fn jobs() -> usize {
    std::thread::available_parallelism().map_or(2, |cores| cores.get().min(8))
}

/// `pg_restore` works in parallel only on a file or a folder, so it is given one.
async fn stage(site: &Site, snapshot: &Snapshot) -> Result<String> {
    if site.host.shares_files() && snapshot.is_bare() {
        return Ok(std::path::absolute(&snapshot.path)?.to_string_lossy().into_owned());
    } else if snapshot.has_files() {
        site.unpack(snapshot, "snapshot", |_| true).await?;
    } else {
        site.host
            .run(Program::shell("cat >snapshot", [""; 0]).reading(snapshot.bytes(&site.events)?))
            .await?
            .success("copy it")?;
    }
    Ok(format!("{}/snapshot", site.host.root()))
}

async fn restore_archive(site: &Site, snapshot: &Snapshot, reader: u32) -> Result<()> {
    ensure!(
        site.server.version.is_none_or(|it| it.major >= reader),
        "a newer pg_dump wrote it, which {} cannot read; pass --image postgres:{reader}",
        site.server
    );
    let archive = stage(site, snapshot).await?;
    let pg_restore = async |arguments: &[&str], program: Program| {
        let all = ["pg_restore", "--no-tablespaces", "--no-subscriptions"]
            .iter()
            .chain(arguments)
            .copied()
            .chain([archive.as_str()]);
        let finished =
            site.host.run(Program { arguments: all.map(String::from).collect(), as_caller: true, ..program }).await?;
        if !finished.succeeded {
            return Err(restore::archive_failure(&finished.log, site.show_values));
        }
        finished.success("read the archive")
    };
    let (schema, list) = tokio::try_join!(
        pg_restore(&["--schema-only", "--create", "--file=-"], Program::default()),
        pg_restore(&["--list"], Program::default())
    )?;
    let settings = restore::prepare_for_archive(&site.endpoint, &schema, &site.events).await?;

    let (events, total) = (site.events.clone(), list.lines().filter(|line| !line.starts_with(';')).count() as u64);
    let mut done = 0;
    let on_log_line = Box::new(move |line: &str| {
        if line.starts_with("pg_restore: creating ") || line.starts_with("pg_restore: processing data ") {
            done += 1;
            events.progress(done.min(total), total);
        }
    });
    let Endpoint { user, password, database, .. } = site.endpoint.clone();
    let environment = vec![
        ("PGHOST", "127.0.0.1".into()),
        ("PGPORT", site.listen_port.to_string()),
        ("PGUSER", user),
        ("PGPASSWORD", password),
        ("PGDATABASE", database),
    ];
    let jobs = format!("--jobs={}", jobs());
    // The database's name comes from the environment, where it cannot be taken for a connection string.
    let mut arguments = vec!["--verbose", "--exit-on-error", &jobs, "--dbname=application_name=migration-gate"];
    // A materialized view may read from a server that is cut off, which must not end the restore. So these come last.
    let may_call_out = schema.contains("\nCREATE SERVER ") || schema.contains("dblink");
    let (views, rest): (Vec<_>, Vec<_>) = list.lines().partition(|line| {
        may_call_out && line.splitn(4, ' ').nth(3).is_some_and(|it| it.starts_with("MATERIALIZED VIEW DATA "))
    });
    for (name, entries) in [("views.list", &views), ("rest.list", &rest)].into_iter().filter(|_| !views.is_empty()) {
        let write = Program::shell(r#"cat >"$1""#, [name]).reading(Cursor::new(entries.join("\n")));
        site.host.run(write).await?.success("list the archive's entries")?;
    }
    arguments.extend((!views.is_empty()).then_some("--use-list=rest.list"));
    pg_restore(&arguments, Program { environment, on_log_line: Some(on_log_line), ..Program::default() }).await?;
    if !views.is_empty() {
        let refreshes = pg_restore(&["--use-list=views.list", "--file=-"], Program::default()).await?;
        restore::load(&site.endpoint, Cursor::new(refreshes), true, site.show_values, &site.events).await?;
    }
    restore::finish_archive(&site.endpoint, &settings).await
}
