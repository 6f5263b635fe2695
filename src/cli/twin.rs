//! `migration-gate twin`: writes a twin of a snapshot, or of an external clone.

use std::path::Path;
use std::time::SystemTime;

use anyhow::{Context, Result};

use super::exit::Exit;
use super::flags::TwinFlags;
use crate::gate;
use crate::model::{Events, Server};
use crate::report::ReportFile;
use crate::report::console::{note, say};
use crate::run::{Input, on_fresh_clone};
use crate::sandbox::DatabaseClone;
use crate::snapshot::Snapshot;
use crate::snapshot::twin::Twin;
use crate::support::error::bad_input;
use crate::support::signals::Signals;
use crate::support::text::{abridged, counted, printable, rows};
use crate::twin::capture::{self, Options};

pub async fn command(flags: TwinFlags, signals: &mut Signals) -> Result<Exit> {
    let TwinFlags { file, out, rows, keep_rows, scale, source } = flags;
    let mut gate = gate::read(file.as_deref())?;
    source.override_in(&mut gate);
    (gate.keep, gate.snapshot.scale) = (false, None);
    if gate.sandbox.external.url.is_some()
        && gate.sandbox.external.create.is_none()
        && !gate.sandbox.external.is_disposable
    {
        return Err(bad_input!(
            "every table at that URL will be read in full; if it is not production, say so with --disposable"
        ));
    }
    let options = Options { rows, keep_rows, history_table: gate.migrations.table.clone() };
    let mut input = Input::without_migrations(&gate)?;
    input.snapshot.iter().try_for_each(refuse_twin)?;
    let earlier = earlier_twin(&out)?;
    let target =
        ReportFile::beside_earlier(&out).map_err(|error| bad_input!("cannot write {}: {error}", out.display()))?;

    let mut made = None;
    let ended = on_fresh_clone(&mut input, None, signals, async |input, clone, events| {
        made = Some(measure(input, clone, &options, events).await?);
        Ok(())
    });
    match ended.await {
        Ok(clone) => clone.work?,
        Err(signal) => return Ok(signal.into()),
    }
    let mut twin = Twin { scale: scale.map_or(1.0, |scale| scale.0), ..made.context("the clone was not measured")? };
    for column in earlier.map(|earlier| capture::carry_fills_over(&earlier, &mut twin)).unwrap_or_default() {
        note(&format!("the `fill` line of {column} is dropped, since that column is gone"));
    }
    target.write(&twin.to_string())?;
    say(&summary(&twin, &out));
    Ok(Exit::Passed)
}

fn refuse_twin(snapshot: &Snapshot) -> Result<()> {
    match snapshot.twin {
        Some(_) => {
            Err(bad_input!("{} is a twin already; give the backup that it was made of", snapshot.path.display()))
        }
        None => Ok(()),
    }
}

/// Any other file may be the snapshot itself, or somebody's work.
fn earlier_twin(path: &Path) -> Result<Option<Twin>> {
    if !path.metadata().is_ok_and(|it| it.is_file() && it.len() > 0) {
        return Ok(None);
    }
    let advice = "give --out another path, or remove it";
    if !Snapshot::is_twin(path) {
        return Err(bad_input!("{} exists and is not a twin; {advice}", path.display()));
    }
    let snapshot = Snapshot::open(path).map_err(|error| bad_input!("{error}; {advice}"))?;
    Ok(snapshot.twin.map(std::sync::Arc::unwrap_or_clone))
}

async fn measure(input: &Input<'_>, clone: &DatabaseClone, options: &Options, events: &Events) -> Result<Twin> {
    input.snapshot.iter().try_for_each(refuse_twin)?;
    let origin = input.snapshot.as_ref().and_then(|snapshot| snapshot.header.origin);
    let head = Twin {
        server: origin.filter(|origin: &Server| origin.version.is_some()).unwrap_or(clone.server),
        database: clone.endpoint.database.clone(),
        taken: input.snapshot_taken_at.unwrap_or_else(SystemTime::now),
        scale: 1.0,
        kept: Default::default(),
        stub_schemas: clone.gaps.stub_schemas.clone(),
        stubs: clone.gaps.stubs.clone(),
        tables: Vec::new(),
        sections: Default::default(),
    };
    events.phase("reading the schema");
    let engine = crate::engine::open(clone.server.flavour, clone.endpoint.clone());
    capture::capture(head, engine.as_ref(), clone.dump_schema().await?, options, events).await
}

fn summary(twin: &Twin, path: &Path) -> String {
    let total = twin.tables.iter().fold(0u64, |sum, table| sum.saturating_add(table.rows));
    let kept: Vec<_> = twin.kept.keys().map(ToString::to_string).collect();
    let holds = match kept[..] {
        [] => "It holds no row of any table.".into(),
        _ => format!("It holds the real rows of {}, and no others.", abridged(&kept)),
    };
    let (path, tables) = (path.display(), counted(twin.tables.len(), "table"));
    printable(&format!("Wrote {path}: {}, {tables}, {}. {holds}", twin.server, rows(total)))
}
