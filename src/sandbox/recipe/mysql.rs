//! The recipe for MySQL and MariaDB.

use std::io::Cursor;
use std::path::Path;

use anyhow::{Result, ensure};
use async_trait::async_trait;

use super::{Pace, Recipe, Site};
use crate::engine::Endpoint;
use crate::engine::mysql::restore;
use crate::sandbox::host::{Address, Program, shell_word};
use crate::server::{Flavour, Server, Version};
use crate::snapshot::{Format, Snapshot};

pub struct Mysql;

const DEFAULTS: &[&str] = &[
    "--character-set-server=utf8mb4",
    "--innodb-buffer-pool-size=1G",
    "--innodb-buffer-pool-dump-at-shutdown=OFF",
    "--innodb-buffer-pool-load-at-startup=OFF",
    "--loose-innodb-use-native-aio=OFF",
    "--max-allowed-packet=1G",
    "--skip-log-bin",
    "--log-bin-trust-function-creators=ON",
];

const FOR_RESTORE: &[&str] =
    &["--innodb-flush-log-at-trx-commit=0", "--innodb-doublewrite=0", "--skip-log-bin", "--max-allowed-packet=1G"];

/// The monitor needs the metadata lock instrument, which MariaDB ships switched off, and InnoDB's list of locks. The rest keeps the clone from
/// talking to anybody but the gate.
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

fn server_program(site: &Site) -> &'static str {
    if site.server.flavour == Flavour::Mariadb { "mariadbd" } else { "mysqld" }
}

/// Sizes may be written as PostgreSQL takes them, `2GB`.
fn settings(site: &Site) -> impl Iterator<Item = String> {
    site.settings.iter().map(|(name, value)| {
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

async fn load_scripts(site: &Site, snapshot: &Snapshot) -> Result<()> {
    let scripts = snapshot.scripts();
    // `--database` renames a snapshot's only database, and chooses among several.
    let are_several = scripts
        .iter()
        .any(|script| script.header.database.is_some() && script.header.database != snapshot.header.database);
    let mut knows_collation = settings(site).any(|it| is_one_of(&it, &["character-set-server", "collation-server"]));
    for script in scripts {
        let database = script.header.database.clone().filter(|_| are_several);
        let endpoint =
            Endpoint { database: database.unwrap_or(site.endpoint.database.clone()), ..site.endpoint.clone() };
        let loaded =
            restore::load(&endpoint, script.text(&site.events)?, script.header.has_closing_comment, site.show_values)
                .await;
        knows_collation |= loaded.map_err(|error| script.blamed(error))?;
    }
    if knows_collation { Ok(()) } else { restore::infer_collation(&site.endpoint).await }
}

/// Official images and hosted servers have them. Without them `CONVERT_TZ` gives NULL, and a backfill matches no row.
async fn load_time_zones(site: &Site) -> Result<()> {
    // Each zone is there again under `posix` and `right`.
    let script = r#"[ -d "$2" ] || { echo "the server's host has no $2" >&2; exit 1; }
        mkdir zones && ln -s "$2"/* zones && rm -f zones/posix zones/right && "$1" zones"#;
    let program = if site.server.flavour == Flavour::Mariadb { "mariadb-tzinfo-to-sql" } else { "mysql_tzinfo_to_sql" };
    let zones = site.host.run(Program::shell(script, [program, "/usr/share/zoneinfo"])).await?.success("read them")?;
    restore::load_time_zones(&site.endpoint, zones.as_bytes()).await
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
impl Recipe for Mysql {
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

    async fn initialise(&self, site: &Site) -> Result<()> {
        let program: &[&str] = match site.server.flavour {
            Flavour::Mariadb => {
                &["mariadb-install-db", "--no-defaults", "--skip-test-db", "--skip-name-resolve", "--force"]
            }
            _ => &["mysqld", "--no-defaults", "--initialize-insecure"],
        };
        // Only settings that cannot change later: others may name what does not exist yet.
        let fixed = settings(site).filter(|it| is_one_of(it, &["lower-case-table-names", "innodb-page-size"]));
        let own = [
            format!("--datadir={}", site.data()),
            "--loose-innodb-use-native-aio=OFF".into(),
            "--innodb-flush-log-at-trx-commit=0".into(),
        ];
        let arguments: Vec<_> = program.iter().map(|word| (*word).to_owned()).chain(fixed).chain(own).collect();
        site.host.run(Program::new(arguments)).await?.success("initialise the server").map(drop)
    }

    async fn adopt(&self, site: &Site, snapshot: &Snapshot) -> Result<()> {
        let origin = snapshot.header.origin.unwrap_or(site.server);
        ensure!(
            origin.flavour == site.server.flavour && origin.series() <= site.server.series(),
            "it is a data folder of {origin}, which {} cannot read; pass --image",
            site.server
        );
        site.unpack(snapshot, "data", is_data).await
    }

    async fn prepare_start(&self, site: &Site, pace: Pace, address: &Address) -> Result<Program> {
        let input = Cursor::new(restore::admit(&site.endpoint.user, &site.endpoint.password));
        site.host
            .run(Program::shell("mkdir -p files && cat >admit.sql", [""; 0]).reading(input))
            .await?
            .success("set the clone's password")?;

        let root = site.host.root();
        let mut arguments: Vec<String> =
            [server_program(site), "--no-defaults"].iter().chain(DEFAULTS).map(|word| (*word).into()).collect();
        arguments.extend(settings(site));
        arguments
            .extend(FOR_RESTORE.iter().filter(|_| pace == Pace::Restore).chain(REQUIRED).map(|word| (*word).into()));
        arguments.extend([
            format!("--datadir={}", site.data()),
            format!("--init-file={root}/admit.sql"),
            format!("--secure-file-priv={root}/files"),
            format!("--bind-address={}", address.listen.0),
            format!("--port={}", address.listen.1),
        ]);
        Ok(Program { stop_signal: Some("KILL"), ..Program::new(arguments) })
    }

    async fn ping(&self, endpoint: &Endpoint) -> Result<()> {
        restore::ping(endpoint).await
    }

    async fn restore(&self, site: &Site, snapshot: &Snapshot) -> Result<()> {
        // A data folder has its own collations and time zones.
        if snapshot.header.format == Format::Sql {
            let (loaded, zones) = tokio::join!(load_scripts(site, snapshot), load_time_zones(site));
            loaded?;
            if let Err(error) = zones {
                site.events.note(format!("the clone knows no time zone by name: {error:#}"));
            }
        }
        restore::close_doors(&site.endpoint).await
    }

    async fn databases(&self, site: &Site) -> Result<Vec<String>> {
        restore::databases(&site.endpoint).await
    }

    async fn gather_statistics(&self, site: &Site) -> Result<()> {
        restore::gather_statistics(&site.endpoint).await
    }

    async fn ask_to_stop(&self, site: &Site) -> Result<()> {
        restore::shut_down(&site.endpoint).await
    }
}
