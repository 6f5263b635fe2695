//! Reads and writes made from the catalog alone, and the search for rows that the migration holds.
//!
//! Rows are addressed by `ctid`, so a table needs no key and no value leaves the server. Queries are never prepared:
//! planning is what locks a table's indexes.

use std::time::Instant;

use anyhow::Result;
use async_trait::async_trait;

use super::catalog::{Shape, Shapes};
use super::connection::{Connection, first_value, judged};
use crate::engine::{
    Access, Aim, AimAt, Finds, ONE_WAIT, ObjectId, Outcome, Prober, RowFilter, SessionId, Stretch, TableKind,
};

/// A few milliseconds of reading, so that a search is never long in the migration's way.
const PAGES_IN_A_STRETCH: u64 = 1024;

pub struct PostgresProber {
    connection: Connection,
    shapes: Shapes,
}

impl PostgresProber {
    pub fn new(connection: Connection, shapes: Shapes) -> Self {
        Self { connection, shapes }
    }

    /// Runs statements in a transaction that rolls back, and gives the first value of each row.
    async fn try_out(&self, statements: &str) -> Result<Outcome<Vec<String>>> {
        let sql = format!("/* migration-gate */ BEGIN; {statements}; ROLLBACK");
        let rejection = match judged(self.connection.simple_query(&sql).await, "")? {
            Ok(messages) => return Ok(Outcome::Done(messages.iter().filter_map(first_value).collect())),
            Err(rejection) => rejection,
        };
        // A cancel that comes late hits this instead.
        while judged(self.connection.batch_execute("ROLLBACK").await, "")?.is_err() {}
        Ok(rejection.into())
    }

    async fn search_likely(&self, shape: &Shape, filters: &[RowFilter]) -> Result<Finds> {
        for condition in filters.iter().filter_map(|filter| filter.condition.as_ref()) {
            let sql = format!("SET LOCAL statement_timeout = 50; {}", held_row(shape, condition));
            if let Outcome::Done(rows) = self.try_out(&sql).await?
                && let Some(ctid) = rows.first()
            {
                return Ok(Finds { row: Some(aim(ctid)), ..Finds::default() });
            }
        }
        Ok(Finds::default())
    }

    async fn search_pages(&self, table: &ObjectId, shape: &Shape, first: u64) -> Result<Outcome<Finds>> {
        // Before version 14 a range of `ctid` is a scan of the whole table, so one stretch takes it all.
        let end = if self.connection.version >= 140_000 { first + PAGES_IN_A_STRETCH } else { u32::MAX.into() };
        let range = format!("ctid >= '({first},0)' AND ctid < '({end},0)'");
        let size = format!("SELECT pg_relation_size({table}) / current_setting('block_size')::int");
        let sql = format!("SET LOCAL enable_seqscan = off; {}; {size}", held_row(shape, &range));
        Ok(self.try_out(&sql).await?.map(|values| match values.first() {
            Some(ctid) if ctid.starts_with('(') => Finds { row: Some(aim(ctid)), ..Finds::default() },
            pages => {
                let more = pages.and_then(|pages| pages.parse::<u64>().ok()).is_some_and(|pages| end < pages);
                Finds { next: more.then(|| end.to_string()), ..Finds::default() }
            }
        }))
    }
}

fn aim(ctid: &str) -> Aim {
    Aim(AimAt::Row(format!("ctid = '{ctid}'")))
}

/// A held row's `xmax` is a transaction or a multixact that is recent; subtransactions are newer than their parents.
/// That is cheap to test and true of few other rows, and `SKIP LOCKED` then asks the server. The lock that it tries is
/// an ordinary update's, which a foreign key's check does not stop.
fn held_row(shape: &Shape, condition: &str) -> String {
    let name = &shape.name;
    format!(
        "SELECT ctid FROM ONLY {name} AS seen WHERE ({condition}) AND NOT xmax = 0
           AND (age(xmax) <= (SELECT age((txid_snapshot_xmin(txid_current_snapshot()) % 4294967296)::text::xid))
                OR mxid_age(xmax) BETWEEN 0 AND 10000000)
           AND NOT EXISTS (SELECT FROM ONLY {name} AS free WHERE free.ctid = seen.ctid FOR NO KEY UPDATE SKIP LOCKED)
         LIMIT 1"
    )
}

/// The forms of a probe, the most lifelike first. The last takes the same locks and needs no column, so no trigger,
/// rule or constraint can reject it.
fn forms(shape: &Shape, access: Access, row: &str) -> Vec<String> {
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
    let lock = format!("{lock}; SELECT FROM {from} WHERE {row} FOR NO KEY UPDATE");
    let update = shape.column.as_ref().map(|column| format!("UPDATE {from} SET {column} = {column} WHERE {row}"));
    let mut forms: Vec<_> = update.iter().chain([&lock]).map(|write| format!("{write}; {sequences}")).collect();
    forms.push(lock);
    forms
}

#[async_trait]
impl Prober for PostgresProber {
    fn session(&self) -> SessionId {
        self.connection.session
    }

    async fn probe(&mut self, table: &ObjectId, access: Access, aim: Option<&Aim>) -> Result<Outcome<()>> {
        let Some(shape) = self.shapes.get(table) else { return Ok(Outcome::Refused("it is gone".into())) };
        if shape.kind == TableKind::Foreign {
            return Ok(Outcome::Refused("its rows are on another server".into()));
        }
        let row = match aim {
            Some(Aim(AimAt::Row(condition))) => condition.clone(),
            _ => format!("ctid = '({},1)'", fastrand::u32(..shape.pages.max(1))),
        };
        let (mut outcome, began) = (Outcome::Cancelled, Instant::now());
        for form in forms(&shape, access, &row) {
            outcome = self.try_out(&form).await?.map(drop);
            if !matches!(outcome, Outcome::Refused(_)) || (aim.is_none() && began.elapsed() > ONE_WAIT) {
                break;
            }
        }
        Ok(outcome)
    }

    async fn search(&mut self, table: &ObjectId, stretch: &Stretch) -> Result<Outcome<Finds>> {
        let Some(shape) = self.shapes.get(table) else { return Ok(Outcome::Refused("it is gone".into())) };
        match stretch {
            Stretch::Likely(filters) => self.search_likely(&shape, filters).await.map(Outcome::Done),
            Stretch::After(page) => {
                self.search_pages(table, &shape, page.as_ref().and_then(|page| page.parse().ok()).unwrap_or(0)).await
            }
        }
    }
}
