//! How each engine's server is initialised, started, filled and stopped, on any [`Host`]. An image's entrypoint is
//! never used, so official images, their derivatives and installed servers behave alike.

mod mysql;
mod postgres;
mod postgres_archive;
mod replica;
mod twin;

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use async_trait::async_trait;
use tokio::task::JoinHandle;

use super::Options;
use super::host::{Address, Finished, Host, Program, last_lines};
use crate::engine::Endpoint;
use crate::engine::postgres::restore::{Gaps, Loader};
use crate::model::{Events, Flavour, Server, Version};
use crate::snapshot::Snapshot;
use crate::snapshot::extensions::Extensions;
use crate::support::cleanup_process::random_word;
use crate::support::error::bad_input;

/// Not a name that a dump has, so no dump can change its password.
const USER: &str = "migration_gate";
const SERVER_LOG: &str = "server.log";
/// What MySQL and PostgreSQL log when another program has their port.
const PORT_IS_TAKEN: [&str; 2] = ["already in use", "could not create any TCP/IP sockets"];
const START_TIMEOUT: Duration = Duration::from_secs(600);

pub fn of(flavour: Flavour) -> &'static dyn ServerSetup {
    match flavour {
        Flavour::Postgres => &postgres::Postgres,
        Flavour::Mysql | Flavour::Mariadb => &mysql::Mysql,
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Durability {
    /// Without the safety that makes writing slow.
    Restore,
    Production,
}

pub type Running = JoinHandle<Result<Finished>>;

#[async_trait]
pub trait ServerSetup: Send + Sync {
    /// The system account that the server usually has.
    fn account(&self) -> &'static str;
    fn port(&self) -> u16;
    /// For a snapshot that does not say where it came from.
    fn default_series(&self, flavour: Flavour) -> Version;
    fn server_programs(&self) -> &'static [&'static str];
    /// Globs for where packages put the server, outside `PATH`.
    fn usual_folders(&self) -> &'static [&'static str];
    fn read_banner(&self, banner: &str) -> Option<Server>;
    fn connect_command(&self, server: Server, endpoint: &Endpoint) -> String;
    /// Creates those that the server lacks, and names them.
    async fn stub_tablespaces(&self, endpoint: &Endpoint, names: Vec<String>) -> Result<Vec<String>>;

    async fn initialise(&self, instance: &ServerInstance) -> Result<()>;
    /// Makes a copy of a data folder the server's own, with none of production's configuration.
    async fn adopt(&self, instance: &ServerInstance, snapshot: &Snapshot) -> Result<()>;
    /// Gives the server's command line. The data gets the run's password, unless it has a stored one.
    async fn prepare_start(
        &self,
        instance: &ServerInstance,
        durability: Durability,
        address: &Address,
    ) -> Result<Program>;
    /// Makes the copy in the folder `replica` fit to follow the clone, and changes the clone's command line to suit.
    async fn prepare_replica(&self, instance: &ServerInstance, primary: Vec<String>, port: u16) -> Result<Program>;
    /// For an engine whose replica does not follow by itself once it runs.
    async fn start_replication(&self, _instance: &ServerInstance, _replica: &Endpoint) -> Result<()> {
        Ok(())
    }
    /// Fails unless the server that answers is this instance's own.
    async fn ping(&self, instance: &ServerInstance, endpoint: &Endpoint) -> Result<()>;
    async fn restore(&self, instance: &ServerInstance, snapshot: &Snapshot) -> Result<Gaps>;
    /// Once the database to rehearse on is chosen.
    async fn finish_restore(&self, _instance: &mut ServerInstance, _snapshot: &Snapshot) -> Result<()> {
        Ok(())
    }
    /// Those that have tables.
    async fn databases(&self, instance: &ServerInstance) -> Result<Vec<String>>;
    async fn gather_statistics(&self, instance: &ServerInstance) -> Result<()>;
    /// For an engine that is slow to set a password while it is stopped: gives the restored data a password of its own.
    async fn store_password(&self, _instance: &ServerInstance) -> Result<Option<String>> {
        Ok(None)
    }
    /// Logs in with what `store_password` gave.
    async fn replace_stored_password(&self, _stored_login: &Endpoint, _password: &str) -> Result<()> {
        Ok(())
    }
    async fn ask_to_stop(&self, instance: &ServerInstance) -> Result<()>;

    async fn start(&self, instance: &mut ServerInstance, durability: Durability) -> Result<Running> {
        // A program that asks for the port by its number may still take it before the server does.
        let mut tries = 0;
        loop {
            tries += 1;
            match launch(self, instance, durability).await {
                Err(error) if tries < 4 && PORT_IS_TAKEN.iter().any(|it| error.to_string().contains(it)) => continue,
                launched => return launched,
            }
        }
    }

    async fn stop(&self, instance: &mut ServerInstance, running: Running) -> Result<()> {
        instance.stored_password = self.store_password(instance).await?;
        self.ask_to_stop(instance).await?;
        if !running.await??.succeeded {
            bail!("the server did not stop cleanly after the restore: {}", instance.log(SERVER_LOG).await);
        }
        Ok(())
    }
}

async fn launch(
    setup: &(impl ServerSetup + ?Sized),
    instance: &mut ServerInstance,
    durability: Durability,
) -> Result<Running> {
    let address = instance.host.address().await?;
    (instance.endpoint.host, instance.endpoint.port) = address.connect.clone();
    (instance.listen_port, instance.client_prefix) = (address.listen.1, address.client_prefix.clone());
    let is_copied_for_replica = instance.wants_replica && durability == Durability::Production;
    if is_copied_for_replica {
        // The password is then set in single-user mode, which also ends the restore's `wal_level = minimal`. No standby
        // starts from data that was last run with that.
        instance.stored_password = None;
    }
    let server = setup.prepare_start(instance, durability, &address).await?;
    if is_copied_for_replica {
        replica::copy_data(instance).await?;
    }
    let command_line = server.arguments.clone();
    let stored_login =
        instance.stored_password.clone().map(|password| Endpoint { password, ..instance.endpoint.clone() });
    let login = stored_login.as_ref().unwrap_or(&instance.endpoint);
    let running = spawn_until_it_answers(setup, instance, server, login, SERVER_LOG).await?;
    if let Some(login) = &stored_login {
        let replaced = setup.replace_stored_password(login, &instance.endpoint.password).await;
        replaced.context("cannot set the clone's password")?;
    }
    instance.command_line = command_line;
    Ok(running)
}

async fn spawn_until_it_answers(
    setup: &(impl ServerSetup + ?Sized),
    instance: &ServerInstance,
    server: Program,
    endpoint: &Endpoint,
    log: &str,
) -> Result<Running> {
    // It waits for a line, which comes once the clean-up process knows of it. With its log in a file, the server
    // can outlive us.
    let script = format!(r#"read -r _ && exec "$@" >{log} 2>&1 </dev/null"#);
    let waiting = Program::shell(&script, server.arguments).reading(&b"\n"[..]);
    let program = Program { stop_signal: server.stop_signal, environment: server.environment, ..waiting };
    let host = instance.host.clone();
    let mut running = tokio::spawn(async move { host.run(program).await });
    // Another program on the port may never answer, so the server's end is not left until after a ping.
    tokio::select! {
        answered = ping_until_it_answers(setup, instance, endpoint) => answered.map(|()| running),
        ended = &mut running => {
            ended??;
            bail!("the server did not start: {}", instance.log(log).await)
        }
    }
}

async fn ping_until_it_answers(
    setup: &(impl ServerSetup + ?Sized),
    instance: &ServerInstance,
    endpoint: &Endpoint,
) -> Result<()> {
    let began = Instant::now();
    loop {
        let Err(refusal) = setup.ping(instance, endpoint).await else { return Ok(()) };
        if began.elapsed() > START_TIMEOUT {
            return Err(refusal).with_context(|| format!("the server did not answer in {}s", START_TIMEOUT.as_secs()));
        }
        tokio::time::sleep((began.elapsed() / 20).clamp(Duration::from_millis(4), Duration::from_secs(1))).await;
    }
}

/// One run's server.
pub struct ServerInstance {
    pub host: Arc<dyn Host>,
    pub server: Server,
    pub endpoint: Endpoint,
    pub events: Events,
    /// Those of the snapshot's that the server has.
    pub extensions: Extensions,
    pub gaps: Gaps,
    /// The password that the stopped server's data has, and keeps in the cache. It is never shown, and the run's own
    /// replaces it as soon as the server answers.
    pub stored_password: Option<String>,
    /// Its data is copied before its last start, for `start_replica`.
    pub wants_replica: bool,
    /// A random word that tells its server from another run's, which may have the same stored password.
    id: String,
    command_line: Vec<String>,
    /// The server's port for programs on its own host.
    listen_port: u16,
    client_prefix: Option<String>,
    settings: BTreeMap<String, String>,
    database_is_chosen: bool,
    show_values: bool,
}

impl ServerInstance {
    pub fn new(
        host: Arc<dyn Host>,
        server: Server,
        database: String,
        options: &Options,
        events: &Events,
    ) -> Result<Self> {
        let endpoint = Endpoint { user: USER.into(), password: random_word(16)?, database, ..Endpoint::default() };
        let (settings, database_is_chosen) = (options.settings.clone(), options.database.is_some());
        Ok(Self {
            host,
            server,
            endpoint,
            events: events.clone(),
            extensions: Extensions::default(),
            gaps: Gaps::default(),
            stored_password: None,
            wants_replica: false,
            id: random_word(8)?,
            command_line: Vec::new(),
            listen_port: 0,
            client_prefix: None,
            settings,
            database_is_chosen,
            show_values: options.show_values,
        })
    }

    pub async fn start_replica(&self, setup: &dyn ServerSetup) -> Result<Endpoint> {
        replica::start(setup, self).await.context("cannot start the replica that `budget.replica_lag` asks for")
    }

    pub fn connect_command(&self, setup: &dyn ServerSetup) -> String {
        match &self.client_prefix {
            Some(prefix) => format!(
                "{prefix} {}",
                setup.connect_command(self.server, &Endpoint { port: self.listen_port, ..self.endpoint.clone() })
            ),
            None => setup.connect_command(self.server, &self.endpoint),
        }
    }

    /// Puts those of the snapshot's files that are `wanted` into a new folder.
    async fn unpack(&self, snapshot: &Snapshot, folder: &str, wanted: fn(&Path) -> bool) -> Result<()> {
        let script = r#"mkdir -m 700 "$1" && tar -x -f - -C "$1" && cat >/dev/null"#;
        self.host
            .run(Program::shell(script, [folder]).reading(snapshot.files(wanted, &self.events)?))
            .await?
            .success("unpack it")
            .map(drop)
    }

    fn loader(&self, snapshot: &Snapshot) -> Loader<'_> {
        let wanted = Some(snapshot.server_wanted(self.server.flavour)).filter(|it| it.version.is_some());
        Loader::new(&self.endpoint, wanted.unwrap_or(self.server), self.show_values, &self.events)
    }

    fn data(&self) -> String {
        format!("{}/data", self.host.root())
    }

    async fn log(&self, file: &str) -> String {
        let log =
            self.host.run(Program::new(["tail", "-n", "40", file])).await.and_then(|tail| tail.success("read the log"));
        let log = log.unwrap_or_else(|error| format!("{error:#}"));
        let log = crate::support::secret::masked(&log);
        let errors: Vec<_> = log
            .lines()
            .filter(|line| ["ERROR", "FATAL", "PANIC", "already in use"].iter().any(|mark| line.contains(mark)))
            .collect();
        last_lines(&if errors.is_empty() { log.clone() } else { errors.join("\n") })
    }

    pub async fn clear(&mut self) -> Result<()> {
        self.stored_password = None;
        self.host.run(Program::new(["rm", "-rf", "data"])).await?.success("clear the data folder").map(drop)
    }

    /// The database to rehearse on, given those that have tables.
    pub fn choose_database(&self, found: Vec<String>, snapshot: &Snapshot) -> Result<String> {
        let (path, wanted) = (snapshot.path.display(), &self.endpoint.database);
        match found.as_slice() {
            [] => Ok(wanted.clone()),
            _ if snapshot.twin.is_some() => Ok(wanted.clone()),
            all if self.database_is_chosen && all.contains(wanted) => Ok(wanted.clone()),
            all if self.database_is_chosen => Err(bad_input!(
                "{path} has no tables in a database {wanted}; pass --database with one of: {}",
                all.join(", ")
            )),
            [only] => Ok(only.clone()),
            // A script that begins in no database, and fills others beside it.
            all if snapshot.header.database.is_none() && all.contains(wanted) => Ok(wanted.clone()),
            all => Err(bad_input!("{path} holds several databases; pass --database with one of: {}", all.join(", "))),
        }
    }
}
