//! Restores a twin: its schema, then generated rows, and then what must follow the rows.

use std::io::Cursor;

use anyhow::Result;

use super::ServerInstance;
use crate::engine::postgres::restore::{Gaps, Loader};
use crate::engine::{self, Endpoint, mysql};
use crate::snapshot::Snapshot;
use crate::snapshot::twin::{Section, Twin};
use crate::sql::mysql::splitter::Splitter;
use crate::sql::{Dialect, ScriptError};
use crate::support::error::bad_input;
use crate::twin::fill::{self, Shortfalls};

pub async fn restore_on_postgres(instance: &ServerInstance, snapshot: &Snapshot, twin: &Twin) -> Result<Gaps> {
    let script = |sections: &[Section]| Cursor::new(twin.script(sections));
    let restored = async {
        let cluster = Endpoint { database: "template1".into(), ..instance.endpoint.clone() };
        let mut loader = Loader::new(&cluster, instance.server, false, &instance.events);
        loader.load(script(&[Section::Roles, Section::Database]), false).await?;
        engine::postgres::restore::create_database(&instance.endpoint, false).await?;

        let mut loader = instance.loader(snapshot);
        loader.may_name_foreign_objects = true;
        loader.load(script(&[Section::Schema, Section::Rows]), false).await?;
        let mut shortfalls = generate(instance, twin).await?;
        loader.load(script(&[Section::AfterRows]), false).await?;
        let engine = engine::open(instance.server.flavour, instance.endpoint.clone());
        shortfalls.extend(fill::refresh_materialized_views(engine.as_ref(), &instance.events).await?);
        let mut gaps = Gaps { shortfalls, ..loader.finish().await? };
        gaps.stub_schemas.extend(twin.stub_schemas.iter().cloned());
        gaps.stubs.extend(twin.stubs.iter().cloned());
        Ok(gaps)
    };
    restored.await.map_err(|error| blamed(error, instance, snapshot, twin))
}

pub async fn restore_on_mysql(instance: &ServerInstance, snapshot: &Snapshot, twin: &Twin) -> Result<Gaps> {
    let load = |sections: &[Section]| {
        // The mode in which the dump programs load a schema, and on the first line, which is no SQL in the file.
        let script = format!("SET sql_mode = 'NO_AUTO_VALUE_ON_ZERO', time_zone = '+00:00';{}", twin.script(sections));
        mysql::restore::load(&instance.endpoint, Splitter::new(Cursor::new(script)), false, false)
    };
    let restored = async {
        load(&[Section::Database, Section::Schema, Section::Rows]).await?;
        let shortfalls = generate(instance, twin).await?;
        // In one script, since a definer that the script does not create is taken for a stub and gets every right.
        load(&[Section::Roles, Section::AfterRows]).await?;
        Ok(Gaps { shortfalls, ..Gaps::default() })
    };
    restored.await.map_err(|error| blamed(error, instance, snapshot, twin))
}

async fn generate(instance: &ServerInstance, twin: &Twin) -> Result<Shortfalls> {
    let engine = engine::open(instance.server.flavour, instance.endpoint.clone());
    for fill in twin.tables.iter().flat_map(|table| &table.columns).filter_map(|column| column.fill.as_ref()) {
        instance.endpoint.redactor.allow_text(Dialect(instance.server.flavour), &fill.text);
    }
    let sessions = instance.host.resources().await.jobs();
    let shortfalls = fill::fill(twin, engine.as_ref(), sessions, &instance.events).await?;
    for (table, shortfall) in shortfalls.iter().take(20) {
        instance.events.note(format!("in the twin, {table} {shortfall}"));
    }
    Ok(shortfalls)
}

/// A line that the twin's own kind of server refuses was damaged or edited, unless that server lacks something.
fn blamed(error: anyhow::Error, instance: &ServerInstance, snapshot: &Snapshot, twin: &Twin) -> anyhow::Error {
    let is_the_servers = |problem: &str| {
        let lacks = ["extension", "SQLSTATE 53", "SQLSTATE 58", "SQLSTATE HY000"].iter().any(|it| problem.contains(it));
        lacks || (problem.contains("SQLSTATE") && !instance.server.fits(twin.server))
    };
    match error.downcast_ref::<ScriptError>().filter(|error| !is_the_servers(&error.problem)) {
        Some(ScriptError { line, problem }) => bad_input!("{}:{line}: {problem}", snapshot.path.display()),
        None => snapshot.blamed(error),
    }
}
