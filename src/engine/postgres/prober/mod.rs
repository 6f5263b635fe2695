//! Reads and writes made from the catalog alone.
//!
//! Rows are addressed by `ctid`, so a table needs no key and no value leaves the server. Queries are never prepared:
//! planning is what locks a table's indexes.

mod next_id;
mod search;
mod triggers;

use std::time::Instant;

use anyhow::Result;
use async_trait::async_trait;

use super::catalog::{Shape, Shapes};
use super::connection::{Connection, first_value};
use super::usage::OwnWal;
use crate::engine::{
    NewId, ONE_WAIT, ObjectId, ProbeOutcome, ProbeTarget, Prober, Rejection, ScanRange, SearchResult, SessionId,
    TableKind, TargetKind,
};
use crate::model::Access;

pub struct PostgresProber {
    connection: Connection,
    shapes: Shapes,
    own_wal: OwnWal,
}

impl PostgresProber {
    pub fn new(connection: Connection, shapes: Shapes, own_wal: OwnWal) -> Self {
        Self { connection, shapes, own_wal }
    }

    /// Runs statements in a transaction that rolls back, and gives the first value of each row.
    async fn rolled_back(&self, statements: &str) -> Result<Result<Vec<String>, Rejection>> {
        let sql = format!("/* migration-gate */ BEGIN; {statements}; ROLLBACK");
        let rejection = match self.connection.judged(self.connection.simple_query(&sql).await, "")? {
            Ok(messages) => return Ok(Ok(messages.iter().filter_map(first_value).collect())),
            Err(rejection) => rejection,
        };
        // A cancel that comes late hits this instead.
        while self.connection.run("ROLLBACK").await?.is_err() {}
        Ok(Err(rejection))
    }

    async fn try_rolled_back(&self, statements: &str) -> Result<ProbeOutcome<Vec<String>>> {
        Ok(self.rolled_back(statements).await?.map_or_else(Into::into, ProbeOutcome::Done))
    }

    /// What goes before a write, so that it tells how much WAL it wrote. Version 13 brought that.
    fn explain(&self) -> &'static str {
        if self.connection.version >= 130_000 {
            "EXPLAIN (ANALYZE, WAL, COSTS OFF, TIMING OFF, SUMMARY OFF) "
        } else {
            ""
        }
    }

    /// Runs a write that has `explain` before it, and keeps its WAL out of the migration's cost.
    async fn try_write(&self, statements: &str) -> Result<ProbeOutcome<()>> {
        Ok(self.try_rolled_back(statements).await?.map(|plan| self.count_wal(&plan)))
    }

    fn count_wal(&self, plan: &[String]) {
        self.own_wal.add(wal_bytes(plan).unwrap_or(0));
    }
}

/// From the first `WAL: records=2 fpi=1 bytes=8000` of a plan, which includes the rest. The plan leaves out the
/// rollback's own record and the padding.
fn wal_bytes(plan: &[String]) -> Option<u64> {
    const UNTOLD: u64 = 48;
    let line = plan.iter().find(|line| line.trim_start().starts_with("WAL:"))?;
    Some(line.split(' ').find_map(|word| word.strip_prefix("bytes="))?.parse::<u64>().ok()? + UNTOLD)
}

/// The forms of a probe, the most lifelike first. The last takes the same locks and needs no column, so no trigger,
/// rule or constraint can reject it.
fn forms(shape: &Shape, access: Access, row: &str, explain: &str) -> Vec<String> {
    let name = &shape.name;
    let from = if shape.descend { name.clone() } else { format!("ONLY {name}") };
    let stored = matches!(shape.kind, TableKind::Table | TableKind::Partitioned);
    if access == Access::Read {
        let lifelike = stored.then(|| format!("SELECT 1 FROM {from} WHERE {row}"));
        return lifelike.into_iter().chain([format!("SELECT FROM {from} LIMIT 0")]).collect();
    }
    // This locks a sequence as an insert's `nextval` does, and leaves its value alone.
    let sequences: Vec<_> =
        shape.sequences.iter().map(|oid| format!("pg_catalog.pg_sequence_last_value({oid}) IS NULL")).collect();
    let sequences = format!("SELECT {}", sequences.join(", "));
    let lock = format!("LOCK TABLE {from} IN ROW EXCLUSIVE MODE");
    if !stored {
        return vec![if shape.kind == TableKind::Sequence { sequences } else { lock }];
    }
    let lock = format!("{lock}; {explain}SELECT FROM {from} WHERE {row} FOR NO KEY UPDATE");
    let update =
        shape.column.as_ref().map(|column| format!("{explain}UPDATE {from} SET {column} = {column} WHERE {row}"));
    let mut forms: Vec<_> = update.iter().chain([&lock]).map(|write| format!("{write}; {sequences}")).collect();
    forms.push(lock);
    forms
}

#[async_trait]
impl Prober for PostgresProber {
    fn session(&self) -> SessionId {
        self.connection.session
    }

    async fn probe(
        &mut self,
        table: &ObjectId,
        access: Access,
        target: Option<&ProbeTarget>,
    ) -> Result<ProbeOutcome<()>> {
        let Some(shape) = self.shapes.get(table) else { return Ok(ProbeOutcome::Refused("it is gone".into())) };
        if shape.kind == TableKind::Foreign {
            return Ok(ProbeOutcome::Refused("its rows are on another server".into()));
        }
        let row = match target {
            Some(ProbeTarget(TargetKind::Triggers)) => return self.fire_triggers(table, &shape).await,
            // This is the lock that a delete takes first, without the delete's cascades.
            Some(ProbeTarget(TargetKind::ReferencedRow(condition))) => {
                let lock = format!("SELECT FROM ONLY {} WHERE {condition} FOR UPDATE", shape.name);
                return Ok(self.try_rolled_back(&lock).await?.map(drop));
            }
            Some(ProbeTarget(TargetKind::NextId(insert))) => {
                let sent =
                    self.try_write(&format!("{}; {}{insert}", next_id::WITHOUT_TRIGGERS, self.explain())).await?;
                // A copy may well break another key, which is checked after the wait.
                return Ok(if let ProbeOutcome::Refused(_) = sent { ProbeOutcome::Done(()) } else { sent });
            }
            Some(ProbeTarget(TargetKind::Row(condition))) => condition.clone(),
            _ => format!("ctid = '({},1)'", fastrand::u32(..shape.pages.max(1))),
        };
        let (mut outcome, began) = (ProbeOutcome::Cancelled, Instant::now());
        for form in forms(&shape, access, &row, self.explain()) {
            outcome = self.try_write(&form).await?;
            if !matches!(outcome, ProbeOutcome::Refused(_)) || (target.is_none() && began.elapsed() > ONE_WAIT) {
                break;
            }
        }
        Ok(outcome)
    }

    async fn search(&mut self, table: &ObjectId, range: &ScanRange) -> Result<ProbeOutcome<SearchResult>> {
        let Some(shape) = self.shapes.get(table) else { return Ok(ProbeOutcome::Refused("it is gone".into())) };
        match range {
            ScanRange::Likely { filters, new_id } => {
                let mut found = self.search_likely(&shape, filters).await?;
                let may_get_rows = *new_id == NewId::Zero && found.row.is_none();
                for sequence in shape.sequences.iter().filter(|_| may_get_rows) {
                    found.gaps.extend(self.uncommitted_next_id(table, &shape, *sequence).await?);
                }
                Ok(ProbeOutcome::Done(found))
            }
            ScanRange::After(page) => {
                self.search_pages(table, &shape, page.as_ref().and_then(|page| page.parse().ok()).unwrap_or(0)).await
            }
        }
    }
}
