//! Restores an archive with `pg_restore`. One that names what only its host has goes in parts, so that the statements
//! which fail can be repaired as those of a plain dump are.

use std::collections::HashSet;
use std::io::Cursor;
use std::sync::mpsc;

use anyhow::{Result, anyhow, bail};

use super::ServerInstance;
use crate::engine::Endpoint;
use crate::engine::postgres::restore::{Gaps, Loader, archive, pg_restore_log};
use crate::model::Flavour;
use crate::sandbox::host::{Finished, Listener, Program};
use crate::snapshot::Snapshot;
use crate::snapshot::image_advice::newer_archive_advice;
use crate::sql::{Dialect, ScriptError};

/// The database's name comes from the environment, where it cannot be taken for a connection string.
const TO_THE_CLONE: &str = "--dbname=application_name=migration-gate";

pub async fn restore(instance: &ServerInstance, snapshot: &Snapshot, reader: u32) -> Result<Gaps> {
    if instance.server.version.is_some_and(|it| it.major < reader) {
        let origin = snapshot.header.origin.filter(|it| it.version.is_some_and(|it| it.major < reader));
        let advice = match origin.filter(|origin| Snapshot::is_supported(*origin)) {
            Some(origin) => newer_archive_advice(origin, reader, &snapshot.extensions.with_types()),
            None => snapshot.image_advice(snapshot.server_wanted(Flavour::Postgres)),
        };
        bail!("a newer pg_dump wrote it, which {} cannot read; {advice}", instance.server);
    }
    let archive = Archive { instance, path: place(instance, snapshot).await? };
    let (schema, list) =
        tokio::try_join!(archive.read(&["--schema-only", "--create", "--file=-"]), archive.read(&["--list"]))?;
    let (schema, list) = (String::from_utf8_lossy(&schema), String::from_utf8_lossy(&list));
    let entries: Vec<_> = list.lines().filter_map(Entry::read).collect();
    let (endpoint, events) = (&instance.endpoint, &instance.events);
    // pg_dump sets each object off with a comment.
    schema.split("\n--\n-- Name: ").for_each(|object| endpoint.redactor.allow_code(Dialect(Flavour::Postgres), object));
    let mut loader = instance.loader(snapshot);
    loader.may_name_foreign_objects = true;

    let mut settings = None;
    if !is_known_to_need_repairs(&schema) {
        let own = archive::prepare(endpoint, &schema, true, events).await?;
        let finished = archive.restore_whole(&entries).await?;
        if !finished.succeeded
            && may_be_repaired(&pg_restore_log::failure(&finished.log, &endpoint.redactor, true).to_string())
        {
            archive::drop_database(endpoint).await?;
        } else {
            archive.output_of(finished)?;
            settings = Some(own);
        }
    }
    let settings = match settings {
        Some(settings) => settings,
        None => {
            let own = archive::prepare(endpoint, &schema, false, events).await?;
            archive.restore_in_parts(&entries, &mut loader).await?;
            own
        }
    };
    archive::finish(endpoint, &settings).await?;
    loader.finish().await
}

/// These would fail only after all the rows, or not at all though they should. A materialized view may read from a
/// server that is cut off.
fn is_known_to_need_repairs(schema: &str) -> bool {
    ["\nCREATE EVENT TRIGGER ", "\nCREATE SERVER ", "dblink", " timescaledb "].iter().any(|it| schema.contains(it))
        || (schema.contains("auth.") && !schema.contains("\nCREATE SCHEMA auth;"))
}

fn may_be_repaired(error: &str) -> bool {
    ["does not exist", "extension", "permission denied", "operator class", "preload", "provider", "\"cron.", "maintain"]
        .iter()
        .any(|words| error.contains(words))
}

/// `pg_restore` works in parallel only on a file or a folder, so it is given one.
async fn place(instance: &ServerInstance, snapshot: &Snapshot) -> Result<String> {
    if instance.host.shares_files() && snapshot.is_bare() {
        return Ok(std::path::absolute(&snapshot.path)?.to_string_lossy().into_owned());
    } else if snapshot.has_files() {
        instance.unpack(snapshot, "snapshot", |_| true).await?;
    } else {
        let copy = Program::shell("cat >snapshot", [""; 0]).reading(snapshot.bytes(&instance.events)?);
        instance.host.run(copy).await?.success("copy it")?;
    }
    Ok(format!("{}/snapshot", instance.host.root()))
}

/// A line of `pg_restore --list`: `215; 0 16385 TABLE DATA public users app`.
#[derive(Clone, Copy)]
struct Entry<'a> {
    id: &'a str,
    description: &'a str,
}

impl<'a> Entry<'a> {
    fn read(line: &'a str) -> Option<Self> {
        let (id, rest) = line.split_once("; ").filter(|(id, _)| id.parse::<u32>().is_ok())?;
        Some(Self { id, description: rest.splitn(3, ' ').nth(2)? })
    }

    fn is_one_of(&self, kinds: &[&str]) -> bool {
        kinds.iter().any(|kind| self.description.starts_with(kind))
    }

    /// Names may have spaces, and the owner follows.
    fn holds_rows_of(&self, tables: &HashSet<String>) -> bool {
        let Some(names) = self.description.strip_prefix("TABLE DATA ") else { return false };
        tables.contains(names) || names.match_indices(' ').any(|(end, _)| tables.contains(&names[..end]))
    }
}

struct Archive<'a> {
    instance: &'a ServerInstance,
    path: String,
}

impl Archive<'_> {
    async fn pg_restore(&self, arguments: &[&str], program: Program) -> Result<Finished> {
        let all = ["pg_restore", "--no-subscriptions"].iter().chain(arguments).copied().chain([self.path.as_str()]);
        self.instance.host.run(Program { arguments: all.map(String::from).collect(), as_caller: true, ..program }).await
    }

    fn output_of(&self, finished: Finished) -> Result<Vec<u8>> {
        if finished.succeeded {
            Ok(finished.output)
        } else {
            Err(pg_restore_log::failure(&finished.log, &self.instance.endpoint.redactor, self.instance.show_values))
        }
    }

    async fn read(&self, arguments: &[&str]) -> Result<Vec<u8>> {
        self.output_of(self.pg_restore(arguments, Program::default()).await?)
    }

    /// Gives the argument that selects them.
    async fn select(&self, entries: &[Entry<'_>]) -> Result<&'static str> {
        let list: String = entries.iter().map(|entry| format!("{};\n", entry.id)).collect();
        let write = Program::shell("cat >entries.list", [""; 0]).reading(Cursor::new(list));
        self.instance.host.run(write).await?.success("list the archive's entries")?;
        Ok("--use-list=entries.list")
    }

    async fn restore_in_parallel(&self, arguments: &[&str], on_log_line: Listener) -> Result<Finished> {
        let Endpoint { user, password, database, .. } = self.instance.endpoint.clone();
        let environment = vec![
            ("PGHOST", "127.0.0.1".into()),
            ("PGPORT", self.instance.listen_port.to_string()),
            ("PGUSER", user),
            ("PGPASSWORD", password),
            ("PGDATABASE", database),
        ];
        let jobs = format!("--jobs={}", self.instance.host.resources().await.jobs());
        let arguments = [&["--verbose", jobs.as_str(), TO_THE_CLONE], arguments].concat();
        self.pg_restore(&arguments, Program { environment, on_log_line: Some(on_log_line), ..Program::default() }).await
    }

    fn progress(&self, entries: &[Entry]) -> Listener {
        let (events, total, mut done) = (self.instance.events.clone(), entries.len() as u64, 0);
        Box::new(move |line: &str| {
            if ["creating ", "processing data "].iter().any(|work| pg_restore_log::message(line).starts_with(work)) {
                done += 1;
                events.progress(total.min(done), total);
            }
        })
    }

    /// The faster way: rows that go into a table of the same run are not written to the WAL.
    async fn restore_whole(&self, entries: &[Entry<'_>]) -> Result<Finished> {
        self.restore_in_parallel(&["--exit-on-error"], self.progress(entries)).await
    }

    /// Rows and indexes still go in parallel.
    async fn restore_in_parts(&self, entries: &[Entry<'_>], loader: &mut Loader<'_>) -> Result<()> {
        self.load(&["--section=pre-data"], loader).await?;

        let tables = archive::own_tables(&self.instance.endpoint).await?;
        let (rows, mut rest): (Vec<Entry>, Vec<Entry>) =
            entries.iter().partition(|entry| entry.holds_rows_of(&tables) || entry.is_one_of(&["BLOB"]));
        let arguments = ["--exit-on-error", "--section=data", self.select(&rows).await?];
        self.output_of(self.restore_in_parallel(&arguments, self.progress(&rows)).await?)?;

        let is_index = |entry: &Entry| entry.is_one_of(&["INDEX ", "CONSTRAINT ", "FK CONSTRAINT "]);
        let failed = self.try_each(&rest.iter().copied().filter(is_index).collect::<Vec<_>>()).await?;
        // pg_cron's log of its runs can be larger than the memory that the rest is read into.
        rest.retain(|entry| {
            (!is_index(entry) || failed.contains(entry.id)) && !entry.is_one_of(&["TABLE DATA cron job_run_details"])
        });
        self.load(&["--section=data", "--section=post-data", self.select(&rest).await?], loader).await
    }

    /// Gives the ids of those that failed.
    async fn try_each(&self, entries: &[Entry<'_>]) -> Result<HashSet<String>> {
        let (mut progress, (failure, failures)) = (self.progress(entries), mpsc::channel());
        let listener = Box::new(move |line: &str| {
            progress(line);
            if let Some((id, _)) = line.split_once("from TOC entry ").and_then(|(_, rest)| rest.split_once(';')) {
                let _ = failure.send(id.to_owned());
            }
        });
        let finished =
            self.restore_in_parallel(&["--section=post-data", self.select(entries).await?], listener).await?;
        if !finished.log.contains("errors ignored on restore") {
            self.output_of(finished)?;
        }
        Ok(failures.try_iter().collect())
    }

    async fn load(&self, arguments: &[&str], loader: &mut Loader<'_>) -> Result<()> {
        let script = self.read(&[arguments, &["--file=-"]].concat()).await?;
        // The user has no such script to look a line up in.
        loader.load(Cursor::new(script), false).await.map_err(|error| match error.downcast::<ScriptError>() {
            Ok(error) => anyhow!(error.problem),
            Err(error) => error,
        })
    }
}
