//! The search for rows that the migration holds: those that it changed or locked, and the parents that its foreign
//! keys' checks hold.

use anyhow::Result;

use super::PostgresProber;
use crate::engine::postgres::catalog::Shape;
use crate::engine::{ObjectId, ProbeOutcome, ProbeTarget, SearchResult, TargetKind};
use crate::sql::RowFilter;

/// A few milliseconds of reading, so that a search is never long in the migration's way.
const PAGES_IN_A_RANGE: u64 = 1024;
/// With this many parents held, a backfill is at work, and they count even if their children forbid a delete: many
/// applications delete the children first.
const MANY_PARENTS: usize = 10;
/// What an ordinary update takes. A foreign key's check does not stop it.
const UPDATE_LOCK: &str = "FOR NO KEY UPDATE";
/// What a delete takes. Every other row lock stops it.
const DELETE_LOCK: &str = "FOR UPDATE";

impl PostgresProber {
    pub(super) async fn search_likely(&self, shape: &Shape, filters: &[RowFilter]) -> Result<SearchResult> {
        for condition in filters.iter().filter_map(|filter| filter.condition.as_ref()) {
            let sql = format!("SET LOCAL statement_timeout = 50; {}", held_rows(shape, condition, UPDATE_LOCK, 1));
            if let ProbeOutcome::Done(rows) = self.try_rolled_back(&sql).await?
                && let Some(ctid) = rows.first()
            {
                return Ok(SearchResult { row: Some(target(TargetKind::Row, ctid)), ..SearchResult::default() });
            }
        }
        Ok(SearchResult::default())
    }

    pub(super) async fn search_pages(
        &self,
        table: &ObjectId,
        shape: &Shape,
        first: u64,
    ) -> Result<ProbeOutcome<SearchResult>> {
        // Before version 14 a range of `ctid` is a scan of the whole table, so one range takes it all.
        let end = if self.connection.version >= 140_000 { first + PAGES_IN_A_RANGE } else { u32::MAX.into() };
        let range = format!("ctid >= '({first},0)' AND ctid < '({end},0)'");
        let size = format!("SELECT pg_relation_size({table}) / current_setting('block_size')::int");
        let (lock, most) = if shape.is_referenced { (DELETE_LOCK, MANY_PARENTS) } else { (UPDATE_LOCK, 1) };
        let sql = format!("SET LOCAL enable_seqscan = off; {}; {size}", held_rows(shape, &range, lock, most));
        let mut held = match self.try_rolled_back(&sql).await? {
            ProbeOutcome::Done(values) => values,
            other => return Ok(other.map(|_| SearchResult::default())),
        };
        let has_more = held.pop().and_then(|pages| pages.parse::<u64>().ok()).is_some_and(|pages| end < pages);
        let row = match held.first() {
            Some(_) if shape.is_referenced => self.choose_among_parents(table, shape, &held).await?,
            ctid => ctid.map(|ctid| target(TargetKind::Row, ctid)),
        };
        let next = (has_more && row.is_none()).then(|| end.to_string());
        Ok(ProbeOutcome::Done(SearchResult { row, next, ..SearchResult::default() }))
    }

    /// Of rows that stop a delete, one that stops an update too, or else one that the application could delete.
    async fn choose_among_parents(
        &self,
        table: &ObjectId,
        shape: &Shape,
        held: &[String],
    ) -> Result<Option<ProbeTarget>> {
        let those = format!("ctid = ANY (ARRAY['{}']::tid[])", held.join("', '"));
        if let ProbeOutcome::Done(rows) = self.try_rolled_back(&held_rows(shape, &those, UPDATE_LOCK, 1)).await?
            && let Some(ctid) = rows.first()
        {
            return Ok(Some(target(TargetKind::Row, ctid)));
        }
        let mut candidates = held.to_vec();
        if held.len() < MANY_PARENTS
            && let ProbeOutcome::Done(conditions) = self.try_rolled_back(&without_children(table)).await?
            && !conditions.is_empty()
        {
            let sql = format!(
                "SET LOCAL statement_timeout = 500; SELECT ctid FROM ONLY {} AS parent WHERE {those} AND {}",
                shape.name,
                conditions.join(" AND ")
            );
            // Where the children cannot be read in time, the rows are still held, and they count.
            if let ProbeOutcome::Done(deletable) = self.try_rolled_back(&sql).await? {
                candidates = deletable;
            }
        }
        Ok(candidates.first().map(|ctid| target(TargetKind::ReferencedRow, ctid)))
    }
}

fn target(kind: fn(String) -> TargetKind, ctid: &str) -> ProbeTarget {
    ProbeTarget(kind(format!("ctid = '{ctid}'")))
}

/// A held row's `xmax` is a transaction or a multixact that is recent; subtransactions are newer than their parents.
/// That is cheap to test and true of few other rows, and `SKIP LOCKED` then asks the server.
fn held_rows(shape: &Shape, condition: &str, lock: &str, most: usize) -> String {
    let name = &shape.name;
    format!(
        r"SELECT ctid
          FROM ONLY {name} AS seen
          WHERE ({condition}) AND NOT xmax = 0
            AND (age(xmax) <= (SELECT age((txid_snapshot_xmin(txid_current_snapshot()) % 4294967296)::text::xid))
                 OR mxid_age(xmax) BETWEEN 0 AND 10000000)
            AND NOT EXISTS (SELECT FROM ONLY {name} AS free WHERE free.ctid = seen.ctid {lock} SKIP LOCKED)
          LIMIT {most}"
    )
}

/// For each foreign key that forbids deleting a row with children, the condition that the row `parent` has none.
fn without_children(table: &ObjectId) -> String {
    format!(
        r"SELECT format('NOT EXISTS (SELECT FROM %s AS child WHERE %s)', c.conrelid::regclass,
                        string_agg(format('child.%I = parent.%I', own.attname, referenced.attname), ' AND '))
          FROM pg_catalog.pg_constraint c
          CROSS JOIN unnest(c.conkey, c.confkey) AS pair (own, referenced)
          JOIN pg_catalog.pg_attribute own ON (own.attrelid, own.attnum) = (c.conrelid, pair.own)
          JOIN pg_catalog.pg_attribute referenced
            ON (referenced.attrelid, referenced.attnum) = (c.confrelid, pair.referenced)
          WHERE c.contype = 'f' AND c.confrelid = {table} AND c.confdeltype IN ('a', 'r')
          GROUP BY c.oid, c.conrelid"
    )
}
