//! Sets up, fills and stops a server of MySQL and MariaDB.

use std::io::Cursor;
use std::path::Path;

use anyhow::{Result, ensure};
use async_trait::async_trait;

use super::{Durability, ServerInstance, ServerSetup, twin};
use crate::engine::Endpoint;
use crate::engine::mysql::{restore, usage};
use crate::engine::postgres::restore::Gaps;
use crate::model::{Flavour, Server, Version};
use crate::sandbox::host::{Address, Program, shell_word};
use crate::snapshot::{Format, Snapshot};
use crate::sql::mysql::splitter::Splitter;

pub struct Mysql;

/// Each setting in these lists is named in docs/snapshots.md. MySQL has its binary log on, as it does by default,
/// which brings errors 1418 and 1419.
const DEFAULTS: &[&str] = &[
    "--character-set-server=utf8mb4",
    "--innodb-buffer-pool-size=1G",
    "--innodb-buffer-pool-dump-at-shutdown=OFF",
    "--innodb-buffer-pool-load-at-startup=OFF",
    "--loose-innodb-use-native-aio=OFF",
    "--max-allowed-packet=1G",
];

/// MariaDB's binary log is off by default, and the migration's cost needs it. In this form it changes no lock and
/// refuses no statement. They are left out where `log_bin` is set, so that the server's own defaults hold.
const MARIADB_LOG: &[&str] = &["--log-bin=binlog", "--binlog-format=ROW", "--log-bin-trust-function-creators=ON"];

/// Without the binary log, a function that production was allowed to create is not refused with error 1418.
const FOR_RESTORE: &[&str] =
    &["--innodb-flush-log-at-trx-commit=0", "--innodb-doublewrite=0", "--skip-log-bin", "--max-allowed-packet=1G"];

/// The monitor needs the metadata lock instrument, which MariaDB ships switched off, and InnoDB's list of locks. The
/// rest keeps the clone from talking to anybody but the gate.
const REQUIRED: &[&str] = &[
    "--performance-schema=ON",
    "--performance-schema-instrument=wait/lock/metadata/sql/mdl=ON",
    "--innodb-status-output-locks=ON",
    "--event-scheduler=OFF",
    "--skip-name-resolve",
    "--local-infile=OFF",
    "--loose-skip-slave-start",
    "--loose-skip-replica-start",
    "--loose-group-replication-start-on-boot=OFF",
    "--loose-mysqlx=OFF",
    // A dump's tables of these engines become empty local ones.
    "--loose-federated=OFF",
    "--loose-plugin-connect=OFF",
    "--loose-plugin-spider=OFF",
    "--loose-plugin-sphinx=OFF",
    "--loose-plugin-s3=OFF",
    // Relative to the data folder, since a socket's path holds about 100 bytes.
    "--socket=server.sock",
    "--pid-file=server.pid",
];

fn server_program(instance: &ServerInstance) -> &'static str {
    if instance.server.flavour == Flavour::Mariadb { "mariadbd" } else { "mysqld" }
}

/// Sizes may be written as PostgreSQL takes them, `2GB`.
fn settings(instance: &ServerInstance) -> impl Iterator<Item = String> {
    instance.settings.iter().map(|(name, value)| {
        // As an option, its value is the log's file name, so `--log-bin=OFF` would turn it on.
        if name.replace('_', "-") == "log-bin" {
            let is_off = ["off", "false", "0"].contains(&value.to_lowercase().as_str());
            return if is_off { "--skip-log-bin" } else { "--log-bin=binlog" }.to_owned();
        }
        let is_size = value
            .strip_suffix('B')
            .and_then(|rest| rest.strip_suffix(['K', 'k', 'M', 'G', 'T']))
            .is_some_and(|number| number.parse::<u64>().is_ok());
        format!("--{name}={}", if is_size { value.trim_end_matches('B') } else { value })
    })
}

fn is_one_of(setting: &str, names: &[&str]) -> bool {
    names.iter().any(|name| setting.replace('_', "-").starts_with(&format!("--{name}=")))
}

async fn load_scripts(instance: &ServerInstance, snapshot: &Snapshot) -> Result<Gaps> {
    if let Some(twin) = &snapshot.twin {
        return twin::restore_on_mysql(instance, snapshot, twin).await;
    }
    let scripts = snapshot.scripts();
    // `--database` renames a snapshot's only database, and chooses among several.
    let are_several = scripts
        .iter()
        .any(|script| script.header.database.is_some() && script.header.database != snapshot.header.database);
    let mut knows_collation =
        settings(instance).any(|it| is_one_of(&it, &["character-set-server", "collation-server"]));
    for script in scripts {
        let database = script.header.database.clone().filter(|_| are_several);
        let endpoint =
            Endpoint { database: database.unwrap_or(instance.endpoint.database.clone()), ..instance.endpoint.clone() };
        let text = script.text(&instance.events)?;
        let dump = if script.is_by_mydumper { Splitter::for_mydumper(text) } else { Splitter::new(text) };
        let loaded = restore::load(&endpoint, dump, script.header.has_closing_comment, instance.show_values).await;
        knows_collation |= loaded.map_err(|error| script.blamed(error))?;
    }
    if !knows_collation {
        restore::infer_collation(&instance.endpoint).await?;
    }
    Ok(Gaps::default())
}

/// Official images and hosted servers have them. Without them `CONVERT_TZ` gives NULL, and a backfill matches no row.
async fn load_time_zones(instance: &ServerInstance) -> Result<()> {
    // Each zone is there again under `posix` and `right`.
    let script = r#"[ -d "$2" ] || { echo "the server's host has no $2" >&2; exit 1; }
        mkdir zones && ln -s "$2"/* zones && rm -f zones/posix zones/right && "$1" zones"#;
    let program =
        if instance.server.flavour == Flavour::Mariadb { "mariadb-tzinfo-to-sql" } else { "mysql_tzinfo_to_sql" };
    let zones =
        instance.host.run(Program::shell(script, [program, "/usr/share/zoneinfo"])).await?.success("read them")?;
    restore::load_time_zones(&instance.endpoint, zones.as_bytes()).await
}

/// Not the backup's own notes, nor what tells a replica where its primary is.
fn is_data(file: &Path) -> bool {
    const LEFT_OUT: &[&str] = &[
        "xtrabackup_",
        "mariadb_backup_",
        "backup-my.cnf",
        "master",
        "multi-master.info",
        "relay-log",
        "mysqld-auto.cnf",
    ];
    file.components().count() > 1 || !LEFT_OUT.iter().any(|start| file.to_string_lossy().starts_with(start))
}

#[async_trait]
impl ServerSetup for Mysql {
    fn account(&self) -> &'static str {
        "mysql"
    }

    fn port(&self) -> u16 {
        3306
    }

    fn default_series(&self, flavour: Flavour) -> Version {
        let (major, minor) = if flavour == Flavour::Mariadb { (11, 8) } else { (8, 4) };
        Version { major, minor: Some(minor) }
    }

    fn server_programs(&self) -> &'static [&'static str] {
        &["mysqld", "mariadbd"]
    }

    fn usual_folders(&self) -> &'static [&'static str] {
        &[
            "/usr/sbin",
            "/usr/libexec",
            "/usr/local/mysql/bin",
            "/opt/homebrew/opt/m[ya]*/bin",
            "/usr/local/opt/m[ya]*/bin",
        ]
    }

    /// `mariadbd  Ver 10.11.6-MariaDB-0+deb12u1 for debian-linux-gnu`.
    fn read_banner(&self, banner: &str) -> Option<Server> {
        let (_, version) = banner.split_once(" Ver ")?;
        let flavour = if version.contains("MariaDB") { Flavour::Mariadb } else { Flavour::Mysql };
        Some(Server { flavour, version: Some(Version::parse(version)?) })
    }

    fn connect_command(&self, server: Server, endpoint: &Endpoint) -> String {
        let Endpoint { host, port, user, password, database, .. } = endpoint;
        format!("MYSQL_PWD={password} {} -h {host} -P {port} -u {user} {}", server.flavour.id(), shell_word(database))
    }

    async fn stub_tablespaces(&self, endpoint: &Endpoint, names: Vec<String>) -> Result<Vec<String>> {
        restore::stub_tablespaces(endpoint, names).await
    }

    async fn initialise(&self, instance: &ServerInstance) -> Result<()> {
        let program: &[&str] = match instance.server.flavour {
            Flavour::Mariadb => {
                &["mariadb-install-db", "--no-defaults", "--skip-test-db", "--skip-name-resolve", "--force"]
            }
            // The data is flushed once, after the restore.
            _ => &[
                "mysqld",
                "--no-defaults",
                "--initialize-insecure",
                "--innodb-doublewrite=0",
                "--innodb-flush-method=nosync",
            ],
        };
        // Only settings that cannot change later: others may name what does not exist yet.
        let fixed = settings(instance).filter(|it| is_one_of(it, &["lower-case-table-names", "innodb-page-size"]));
        let own = [
            format!("--datadir={}", instance.data()),
            "--loose-innodb-use-native-aio=OFF".into(),
            "--innodb-flush-log-at-trx-commit=0".into(),
        ];
        let arguments: Vec<_> = program.iter().map(|word| (*word).to_owned()).chain(fixed).chain(own).collect();
        instance.host.run(Program::new(arguments)).await?.success("initialise the server").map(drop)
    }

    async fn adopt(&self, instance: &ServerInstance, snapshot: &Snapshot) -> Result<()> {
        let origin = snapshot.header.origin.unwrap_or(instance.server);
        ensure!(
            origin.flavour == instance.server.flavour && origin.series() <= instance.server.series(),
            "it is a data folder of {origin}, which {} cannot read; {}",
            instance.server,
            snapshot.image_advice(origin)
        );
        instance.unpack(snapshot, "data", is_data).await
    }

    async fn prepare_start(
        &self,
        instance: &ServerInstance,
        durability: Durability,
        address: &Address,
    ) -> Result<Program> {
        let input = Cursor::new(restore::allow_login(&instance.endpoint.user, &instance.endpoint.password));
        instance
            .host
            .run(Program::shell("mkdir -p files && cat >admit.sql", [""; 0]).reading(input))
            .await?
            .success("set the clone's password")?;

        let root = instance.host.root();
        let mut arguments: Vec<String> =
            [server_program(instance), "--no-defaults"].iter().chain(DEFAULTS).map(|word| (*word).into()).collect();
        let is_log_set = settings(instance).any(|it| it == "--skip-log-bin" || is_one_of(&it, &["log-bin"]));
        if instance.server.flavour == Flavour::Mariadb && !is_log_set {
            arguments.extend(MARIADB_LOG.iter().map(|word| (*word).into()));
        }
        arguments.extend(settings(instance));
        arguments.extend(
            FOR_RESTORE.iter().filter(|_| durability == Durability::Restore).chain(REQUIRED).map(|word| (*word).into()),
        );
        arguments.extend([
            format!("--datadir={}", instance.data()),
            format!("--init-file={root}/admit.sql"),
            format!("--secure-file-priv={root}/files"),
            format!("--bind-address={}", address.listen.0),
            format!("--port={}", address.listen.1),
        ]);
        Ok(Program { stop_signal: Some("KILL"), ..Program::new(arguments) })
    }

    /// Of two values for one option, the later counts. `auto.cnf` has the server's UUID, which must differ.
    async fn prepare_replica(&self, instance: &ServerInstance, primary: Vec<String>, port: u16) -> Result<Program> {
        instance.host.run(Program::new(["rm", "-f", "replica/auto.cnf"])).await?.success("give it its own UUID")?;
        let own = [
            format!("--datadir={}/replica", instance.host.root()),
            format!("--port={port}"),
            "--bind-address=127.0.0.1".into(),
            "--server-id=4000000000".into(),
            "--relay-log=relay".into(),
            // With parallel workers, MySQL tells its position only this often.
            "--loose-replica-checkpoint-period=10".into(),
        ];
        Ok(Program { stop_signal: Some("KILL"), ..Program::new(primary.into_iter().chain(own)) })
    }

    async fn start_replication(&self, instance: &ServerInstance, replica: &Endpoint) -> Result<()> {
        usage::start_replication(&instance.endpoint, replica, instance.listen_port).await
    }

    /// No other server takes this run's password.
    async fn ping(&self, _: &ServerInstance, endpoint: &Endpoint) -> Result<()> {
        restore::ping(endpoint).await
    }

    async fn restore(&self, instance: &ServerInstance, snapshot: &Snapshot) -> Result<Gaps> {
        let mut gaps = Gaps::default();
        // A data folder has its own collations and time zones.
        if snapshot.header.format == Format::Sql {
            let (loaded, zones) = tokio::join!(load_scripts(instance, snapshot), load_time_zones(instance));
            gaps = loaded?;
            if let Err(error) = zones {
                instance.events.note(format!("the clone knows no time zone by name: {error:#}"));
            }
        }
        restore::lock_other_accounts(&instance.endpoint).await.map(|()| gaps)
    }

    async fn databases(&self, instance: &ServerInstance) -> Result<Vec<String>> {
        restore::databases(&instance.endpoint).await
    }

    async fn gather_statistics(&self, instance: &ServerInstance) -> Result<()> {
        restore::gather_statistics(&instance.endpoint).await
    }

    async fn ask_to_stop(&self, instance: &ServerInstance) -> Result<()> {
        restore::shut_down(&instance.endpoint).await
    }
}
