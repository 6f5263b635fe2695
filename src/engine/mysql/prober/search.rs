//! The search for rows and gaps that the migration holds.

use std::collections::HashSet;

use super::{Attempt, EVERY_ROW, Halt, MysqlProber};
use crate::engine::mysql::connection::Row;
use crate::engine::mysql::lock_report::{Extent, Field, LockReport};
use crate::engine::mysql::shape::{Shape, stored_value};
use crate::engine::{Column, ErrorKind, GapLock, NewId, ObjectId, ProbeTarget, SearchResult, TargetKind};
use crate::sql::RowFilter;
use crate::sql::mysql::quote;

/// A few milliseconds of reading, so that a search is never long in the migration's way.
const ROWS_IN_A_RANGE: usize = 8000;
/// The migration's ten, and some of other sessions'.
const MOST_PAGES: usize = 30;
/// Up to this many row locks, MySQL's `data_locks` is quick to read.
const FEW_LOCKS: u64 = 10_000;

/// An insert with the next lower key than this record's. That is below the table's counter, so it uses up no id.
fn gap_before(shape: &Shape, record: &[Field]) -> Option<ProbeTarget> {
    let value = |(column, field): (&Column, &Field)| match field {
        Field::Whole(hex) => stored_value(column, hex),
        _ => None,
    };
    let mut key: Vec<_> = shape.key.iter().zip(record).map_while(value).collect();
    let last = key.pop()?.parse::<i128>().ok()?;
    let names = shape.key.iter().map(|column| column.name.clone());
    let values = names.zip(key.into_iter().chain([(last - 1).to_string()])).collect();
    Some(ProbeTarget(TargetKind::Gap { model: String::new(), values, new_id: NewId::Next }))
}

impl MysqlProber {
    /// The first of these rows that `SKIP LOCKED` passes over. `rows` selects them all, and perhaps others.
    async fn held_among(&mut self, shape: &Shape, keys: &[Row], rows: &str) -> Attempt<Option<ProbeTarget>> {
        let free: HashSet<_> = self
            .rows(&format!("SELECT {} FROM {rows} FOR UPDATE SKIP LOCKED", shape.key_literals()))
            .await?
            .into_iter()
            .collect();
        Ok(keys.iter().find(|key| !free.contains(*key)).map(|key| ProbeTarget(TargetKind::Row(shape.key_is(key)))))
    }

    /// Reads what InnoDB itself says is locked into `found`, and gives conditions for the rows of the primary key.
    async fn reported_locks(
        &mut self,
        table: &ObjectId,
        shape: &Shape,
        found: &mut SearchResult,
    ) -> Attempt<Vec<String>> {
        let status = self.rows("SHOW ENGINE INNODB STATUS").await?.concat().concat();
        let mut report = LockReport::read(&status, &table.to_string());
        let may_lack_some = !self.connection.is_mariadb && (report.is_cut || report.pages.is_empty());
        if let Some((name, _)) = self.shapes.listed(table).filter(|_| may_lack_some && report.row_locks <= FEW_LOCKS)
            && let Ok(rows) =
                self.connection.text_rows(&LockReport::data_locks_query(&name)).await.map_err(Halt::Lost)?
        {
            report.add_data_locks(rows);
        }
        found.is_lock_list_cut = report.is_cut;
        let mut conditions = Vec::new();
        for page in report.pages.iter().take(MOST_PAGES) {
            let (index, fields) = (quote(&page.index), page.first_record.as_deref().unwrap_or_default());
            let is_primary = index == shape.key_index || page.index == "GEN_CLUST_INDEX";
            // A next-key lock in the primary key holds its row too, and a probe will meet that.
            let holds_a_row = is_primary && page.extent != Extent::Gap && page.first_record.is_some();
            if page.extent != Extent::Record && !holds_a_row {
                found.gap_locks.push(GapLock { holder: page.holder, identity: page.heading.clone() });
            }
            let Some(condition) = shape.record_is(&page.index, fields) else { continue };
            match (page.extent, is_primary) {
                (Extent::Gap, true) => found.gaps.extend(gap_before(shape, fields)),
                (Extent::Gap, false) => {}
                (_, true) => conditions.push(condition),
                // An exclusive lock here comes with one on the primary key. A read that the index covers takes none.
                (_, false) if found.row.is_none() && page.is_shared => {
                    // The record may be one that the migration has inserted, which nobody else can see.
                    let sql = format!("SELECT 1 FROM {table} FORCE INDEX ({index}) WHERE {condition} LIMIT 1");
                    if self.connection.rows(&sql).await.map_err(Halt::Lost)?.is_ok_and(|rows| !rows.is_empty()) {
                        found.row = Some(ProbeTarget(TargetKind::IndexEntry { index, condition }));
                    }
                }
                (_, false) => {}
            }
        }
        Ok(conditions)
    }

    pub(super) async fn search_likely(
        &mut self,
        table: &ObjectId,
        shape: &Shape,
        filters: &[RowFilter],
        new_id: NewId,
    ) -> Attempt<SearchResult> {
        let mut found = SearchResult::default();
        let reported = self.reported_locks(table, shape, &mut found).await?;
        for condition in reported
            .iter()
            .take(3)
            .chain(filters.iter().filter_map(|filter| filter.condition.as_ref()))
            .filter(|_| !shape.key.is_empty())
        {
            if found.row.is_some() {
                break;
            }
            let timed = if self.connection.is_mariadb {
                "SET STATEMENT max_statement_time = 0.05 FOR SELECT"
            } else {
                "SELECT /*+ MAX_EXECUTION_TIME(50) */"
            };
            let sql = format!("{timed} {} FROM {table} WHERE {condition} LIMIT 20", shape.key_literals());
            // The condition may name a procedure's variables, which is no reason to doubt the shape.
            let keys = self.connection.rows(&sql).await.map_err(Halt::Lost)?.unwrap_or_default();
            if !keys.is_empty() {
                let those = keys.iter().map(|key| shape.key_is(key)).collect::<Vec<_>>().join(" OR ");
                found.row = self.held_among(shape, &keys, &format!("{table} WHERE {those}")).await?;
            }
        }
        let gap = |direction: &str, values: &[(String, String)]| {
            let model =
                if shape.key.is_empty() { String::new() } else { format!("ORDER BY {}", shape.key_order(direction)) };
            ProbeTarget(TargetKind::Gap { model, values: values.to_vec(), new_id })
        };
        found.gaps.push(gap("DESC", &[]));
        found
            .gaps
            .extend(filters.iter().filter(|filter| !filter.bounds.is_empty()).map(|filter| gap("ASC", &filter.bounds)));
        Ok(found)
    }

    /// `after` is the condition for the rows that are still to be searched.
    pub(super) async fn search_range(&mut self, table: &ObjectId, shape: &Shape, after: &str) -> Attempt<SearchResult> {
        if shape.key.is_empty() {
            let counts = self
                .rows(&format!("SELECT COUNT(*) FROM {table}; SELECT COUNT(*) FROM {table} FOR UPDATE SKIP LOCKED"))
                .await?;
            let counts: Vec<u64> = counts.iter().flatten().filter_map(|count| count.parse().ok()).collect();
            let is_held = matches!(counts[..], [all, free] if free < all);
            return Ok(SearchResult {
                row: is_held.then(|| ProbeTarget(TargetKind::Row(EVERY_ROW.into()))),
                ..SearchResult::default()
            });
        }
        let (literals, order) = (shape.key_literals(), shape.key_order("ASC"));
        let from = format!("{table} FORCE INDEX ({}) WHERE {after}", shape.key_index);
        let end = self
            .rows(&format!("SELECT {literals} FROM {from} ORDER BY {order} LIMIT 1 OFFSET {ROWS_IN_A_RANGE}"))
            .await?
            .pop();
        let range =
            end.as_ref().map_or_else(|| from.clone(), |end| format!("{from} AND {}", shape.key_is_beyond("<", end)));
        let next = end.map(|end| format!("({} OR {})", shape.key_is(&end), shape.key_is_beyond(">", &end)));
        match self.rows(&format!("SELECT COUNT(*) FROM {range} FOR UPDATE NOWAIT")).await {
            Err(Halt::Rejected(rejection)) if rejection.cause == ErrorKind::LockTimeout => {
                let keys = self.rows(&format!("SELECT {literals} FROM {range}")).await?;
                Ok(SearchResult { row: self.held_among(shape, &keys, &range).await?, next, ..SearchResult::default() })
            }
            counted => counted.map(|_| SearchResult { next, ..SearchResult::default() }),
        }
    }
}
