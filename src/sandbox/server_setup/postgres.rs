//! Sets up, fills and stops a server of PostgreSQL.

use std::io::{Cursor, Read};
use std::path::Path;

use anyhow::{Result, ensure};
use async_trait::async_trait;

use super::{Durability, ServerInstance, ServerSetup, postgres_archive, twin};
use crate::engine::Endpoint;
use crate::engine::postgres::restore::{self, Gaps};
use crate::engine::postgres::{cut_off, usage};
use crate::model::{Flavour, Server, Version};
use crate::sandbox::host::{Address, Program, shell_word};
use crate::snapshot::extensions::known;
use crate::snapshot::{Format, Snapshot};
use crate::support::cleanup_process::random_word;

pub struct Postgres;

/// A setting of our own, which has `ServerInstance::id`.
const INSTANCE_ID: &str = "migration_gate.instance";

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
    // pg_cron 1.4 lacks the setting above. Its jobs fail to connect, being cut off, and would log that in a table.
    "cron.log_run=off",
    "cron.use_background_workers=off",
    "timescaledb.max_background_workers=0",
];

/// Text sorts far faster in the C locale than in production's, which is most often the first of these.
const INITDB: &str = r#"
for locale in en_US.UTF-8 C.UTF-8 C; do
  initdb -D data -U postgres -E UTF8 --locale="$locale" --lc-messages=C -A reject --no-sync >initdb.log 2>&1 &&
    done=yes && break
done
[ -n "$done" ] || { cat initdb.log >&2; exit 1; }
"#;

/// A copy of a data folder lacks its configuration, or has production's. Its tablespaces were unpacked in place.
const CONFIGURE: &str = r#"
: >data/postgresql.conf && : >data/pg_ident.conf &&
  mkdir -p data/pg_wal/archive_status data/pg_replslot data/pg_tblspc || exit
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
impl ServerSetup for Postgres {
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

    async fn stub_tablespaces(&self, endpoint: &Endpoint, names: Vec<String>) -> Result<Vec<String>> {
        restore::stub_tablespaces(endpoint, names).await
    }

    async fn initialise(&self, instance: &ServerInstance) -> Result<()> {
        instance.host.run(Program::shell(INITDB, [""; 0])).await?.success("initialise the server").map(drop)
    }

    async fn adopt(&self, instance: &ServerInstance, snapshot: &Snapshot) -> Result<()> {
        let origin = snapshot.header.origin.unwrap_or(instance.server);
        ensure!(
            origin.fits(instance.server),
            "it is a data folder of {origin}, which {} cannot read; {}",
            instance.server,
            snapshot.image_advice(origin)
        );
        instance.unpack(snapshot, "data", is_data).await?;
        instance.host.run(Program::shell(CONFIGURE, [""; 0])).await?.success("configure the server").map(drop)
    }

    async fn prepare_start(
        &self,
        instance: &ServerInstance,
        durability: Durability,
        address: &Address,
    ) -> Result<Program> {
        if instance.stored_password.is_none() {
            allow_login(instance).await?;
        }
        let listed = |settings: &[&str]| settings.iter().map(|setting| (*setting).to_owned()).collect::<Vec<_>>();
        let mut for_restore = Vec::new();
        if durability == Durability::Restore {
            for_restore = listed(FOR_RESTORE);
            for_restore.push(format!("maintenance_work_mem={}MB", instance.host.resources().await.megabytes_to_sort()));
        }
        let settings = [
            listed(DEFAULTS),
            // Those that are overridden anyway may hold a password, and a command line is public.
            instance
                .settings
                .iter()
                .filter(|(name, _)| !CONTAINED.iter().any(|own| own.starts_with(&format!("{name}="))))
                .map(|(name, value)| format!("{name}={value}"))
                .collect(),
            settings_for_extensions(instance),
            for_restore,
            listed(CONTAINED),
            vec![format!("{INSTANCE_ID}={}", instance.id)],
            vec![format!("listen_addresses={}", address.listen.0), format!("port={}", address.listen.1)],
        ];
        let settings = settings.into_iter().flatten().flat_map(|setting| ["-c".to_owned(), setting]);
        // The containment names each attempt and honours `migrations.network`, but only if libpq gets as far as to dial.
        let may_dial = instance.host.containment().is_some() && durability == Durability::Production;
        Ok(Program {
            stop_signal: Some("QUIT"),
            environment: if may_dial { Vec::new() } else { cut_off::environment() },
            ..Program::new(["postgres".into(), "-D".into(), instance.data()].into_iter().chain(settings))
        })
    }

    /// Of two values for one setting, the later counts.
    async fn prepare_replica(&self, instance: &ServerInstance, primary: Vec<String>, port: u16) -> Result<Program> {
        const SLOT: &str = "migration_gate";
        usage::create_replication_slot(&instance.endpoint, SLOT).await?;
        instance.host.run(Program::new(["touch", "replica/standby.signal"])).await?.success("make it a standby")?;
        let Endpoint { user, password, .. } = &instance.endpoint;
        let settings = [
            format!("primary_conninfo=host=127.0.0.1 port={} user={user}", instance.listen_port),
            format!("primary_slot_name={SLOT}"),
            "hot_standby=on".into(),
            "listen_addresses=127.0.0.1".into(),
            format!("port={port}"),
        ];
        let folder = ["-D".to_owned(), format!("{}/replica", instance.host.root())];
        let own = settings.into_iter().flat_map(|setting| ["-c".to_owned(), setting]).chain(folder);
        Ok(Program {
            stop_signal: Some("QUIT"),
            environment: vec![("PGPASSWORD", password.clone())],
            ..Program::new(primary.into_iter().chain(own))
        })
    }

    async fn ping(&self, instance: &ServerInstance, endpoint: &Endpoint) -> Result<()> {
        let id = restore::setting(endpoint, INSTANCE_ID).await?;
        ensure!(id.as_ref() == Some(&instance.id), "another run's server answers on port {}", endpoint.port);
        Ok(())
    }

    async fn restore(&self, instance: &ServerInstance, snapshot: &Snapshot) -> Result<Gaps> {
        if let Some(twin) = &snapshot.twin {
            return twin::restore_on_postgres(instance, snapshot, twin).await;
        }
        match snapshot.header.format {
            Format::Sql => load_scripts(instance, snapshot).await,
            Format::DataFolder => restore::create_database(&instance.endpoint, false).await.map(|()| Gaps::default()),
            Format::Archive { reader } => {
                postgres_archive::restore(instance, snapshot, reader).await.map_err(|error| snapshot.blamed(error))
            }
        }
    }

    async fn finish_restore(&self, instance: &mut ServerInstance, snapshot: &Snapshot) -> Result<()> {
        let header = &snapshot.header;
        if header.format == Format::DataFolder {
            instance.gaps.extensions.extend(restore::extensions_without_files(&instance.endpoint).await?);
        } else if !instance.settings.contains_key("search_path") {
            let is_untold = header.format == Format::Sql && header.origin.is_some();
            restore::search_path::assume(&instance.endpoint, is_untold, &mut instance.gaps).await?;
        }
        Ok(())
    }

    async fn databases(&self, instance: &ServerInstance) -> Result<Vec<String>> {
        restore::databases(&instance.endpoint).await
    }

    async fn gather_statistics(&self, instance: &ServerInstance) -> Result<()> {
        restore::gather_statistics(&instance.endpoint, instance.host.resources().await.jobs()).await
    }

    async fn store_password(&self, instance: &ServerInstance) -> Result<Option<String>> {
        let password = random_word(16)?;
        restore::change_password(&instance.endpoint, &password).await.map(|()| Some(password))
    }

    async fn replace_stored_password(&self, stored_login: &Endpoint, password: &str) -> Result<()> {
        restore::change_password(stored_login, password).await
    }

    async fn ask_to_stop(&self, instance: &ServerInstance) -> Result<()> {
        let script = r#"read -r server <data/postmaster.pid && kill -s INT "$server""#;
        instance.host.run(Program::shell(script, [""; 0])).await?.success("stop the server").map(drop)
    }
}

/// Lets the gate, and nobody else, into the stopped server.
async fn allow_login(instance: &ServerInstance) -> Result<()> {
    // The snapshot's own roles may have passwords that others know. The second login is the one for `--role`.
    let script = r#"printf 'host %s scram-sha-256\n' "all $1,$1_deploy all" "replication $1 127.0.0.1/32" \
        >data/pg_hba.conf && shift && exec "$@""#;
    let single = "postgres --single -D data -F -c exit_on_error=on -c log_min_error_statement=panic \
        -c password_encryption=scram-sha-256 template1";
    let input = Cursor::new(restore::allow_login(&instance.endpoint.user, &instance.endpoint.password));
    instance
        .host
        .run(Program {
            stop_signal: Some("QUIT"),
            ..Program::shell(script, [instance.endpoint.user.as_str()].into_iter().chain(single.split(' ')))
                .reading(input)
        })
        .await?
        .success("set the clone's password")
        .map(drop)
}

/// What the snapshot's extensions need when the server starts.
fn settings_for_extensions(instance: &ServerInstance) -> Vec<String> {
    let given = instance.settings.get("shared_preload_libraries").map_or("", String::as_str);
    let mut libraries: Vec<_> = given.split(',').map(str::trim).filter(|name| !name.is_empty()).collect();
    for name in &instance.extensions.names {
        if known(name).is_some_and(|it| it.is_preloaded && it.name == name) && !libraries.contains(&name.as_str()) {
            libraries.push(name);
        }
    }
    let mut settings = Vec::new();
    if !libraries.is_empty() {
        settings.push(format!("shared_preload_libraries={}", libraries.join(",")));
    }
    if libraries.contains(&"pg_cron") {
        let database = instance.extensions.cron_database.as_ref().unwrap_or(&instance.endpoint.database);
        settings.push(format!("cron.database_name={database}"));
    }
    settings
}

async fn load_scripts(instance: &ServerInstance, snapshot: &Snapshot) -> Result<Gaps> {
    restore::create_database(&instance.endpoint, snapshot.header.any_bytes).await?;
    let mut loader = instance.loader(snapshot);
    for script in snapshot.scripts() {
        // On the first line, so that the lines keep their numbers.
        let opening = if script.holds_only_rows { restore::WITHOUT_TRIGGERS } else { "" };
        let text = opening.as_bytes().chain(script.text(&instance.events)?);
        loader.load(text, script.header.has_closing_comment).await.map_err(|error| script.blamed(error))?;
    }
    loader.finish().await
}
