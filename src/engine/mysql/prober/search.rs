//! The search for rows and gaps that the migration holds.

use std::collections::HashSet;

use super::{Attempt, EVERY_ROW, Halt, MysqlProber};
use crate::engine::mysql::connection::Row;
use crate::engine::mysql::lock_report::locked_records;
use crate::engine::mysql::shape::Shape;
use crate::engine::{Aim, AimAt, Cause, Finds, ObjectId, RowFilter};

/// A few milliseconds of reading, so that a search is never long in the migration's way.
const ROWS_IN_A_STRETCH: usize = 8000;

impl MysqlProber {
    /// The first of these rows that `SKIP LOCKED` passes over. `rows` selects them all, and perhaps others.
    async fn held_among(&mut self, shape: &Shape, keys: &[Row], rows: &str) -> Attempt<Option<Aim>> {
        let free: HashSet<_> = self
            .rows(&format!("SELECT {} FROM {rows} FOR UPDATE SKIP LOCKED", shape.key_literals()))
            .await?
            .into_iter()
            .collect();
        Ok(keys.iter().find(|key| !free.contains(*key)).map(|key| Aim(AimAt::Row(shape.key_is(key)))))
    }

    /// Conditions for the rows that InnoDB itself says are locked. A gap before one is tried with the next lower key.
    async fn reported_locks(&mut self, table: &ObjectId, shape: &Shape, gaps: &mut Vec<Aim>) -> Attempt<Vec<String>> {
        let status = self.rows("SHOW ENGINE INNODB STATUS").await?.concat().concat();
        let mut conditions = Vec::new();
        for record in locked_records(&status, &table.to_string(), &shape.key_index) {
            let mut key: Vec<_> =
                shape.key.iter().zip(&record.fields).map_while(|(column, hex)| column.stored_value(hex)).collect();
            if !record.is_gap {
                conditions.extend((!key.is_empty()).then(|| shape.key_is(&key)));
            } else if let Some(last) = key.pop().and_then(|last| last.parse::<i128>().ok()) {
                let names = shape.key.iter().map(|column| column.name.clone());
                gaps.push(Aim(AimAt::Gap {
                    model: String::new(),
                    values: names.zip(key.into_iter().chain([(last - 1).to_string()])).collect(),
                }));
            }
        }
        Ok(conditions)
    }

    pub(super) async fn search_likely(
        &mut self,
        table: &ObjectId,
        shape: &Shape,
        filters: &[RowFilter],
    ) -> Attempt<Finds> {
        let mut finds = Finds::default();
        let reported = self.reported_locks(table, shape, &mut finds.gaps).await?;
        for condition in reported
            .iter()
            .chain(filters.iter().filter_map(|filter| filter.condition.as_ref()))
            .filter(|_| !shape.key.is_empty())
        {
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
                finds.row = self.held_among(shape, &keys, &format!("{table} WHERE {those}")).await?;
            }
            if finds.row.is_some() {
                break;
            }
        }
        let gap = |direction: &str, values: &[(String, String)]| {
            let model =
                if shape.key.is_empty() { String::new() } else { format!("ORDER BY {}", shape.key_order(direction)) };
            Aim(AimAt::Gap { model, values: values.to_vec() })
        };
        finds.gaps.push(gap("DESC", &[]));
        finds
            .gaps
            .extend(filters.iter().filter(|filter| !filter.bounds.is_empty()).map(|filter| gap("ASC", &filter.bounds)));
        Ok(finds)
    }

    /// `after` is the condition for the rows that are still to be searched.
    pub(super) async fn search_stretch(&mut self, table: &ObjectId, shape: &Shape, after: &str) -> Attempt<Finds> {
        if shape.key.is_empty() {
            let counts = self
                .rows(&format!("SELECT COUNT(*) FROM {table}; SELECT COUNT(*) FROM {table} FOR UPDATE SKIP LOCKED"))
                .await?;
            let counts: Vec<u64> = counts.iter().flatten().filter_map(|count| count.parse().ok()).collect();
            let is_held = matches!(counts[..], [all, free] if free < all);
            return Ok(Finds { row: is_held.then(|| Aim(AimAt::Row(EVERY_ROW.into()))), ..Finds::default() });
        }
        let (literals, order) = (shape.key_literals(), shape.key_order("ASC"));
        let from = format!("{table} FORCE INDEX ({}) WHERE {after}", shape.key_index);
        let end = self
            .rows(&format!("SELECT {literals} FROM {from} ORDER BY {order} LIMIT 1 OFFSET {ROWS_IN_A_STRETCH}"))
            .await?
            .pop();
        let stretch =
            end.as_ref().map_or_else(|| from.clone(), |end| format!("{from} AND {}", shape.key_is_beyond("<", end)));
        let next = end.map(|end| format!("({} OR {})", shape.key_is(&end), shape.key_is_beyond(">", &end)));
        match self.rows(&format!("SELECT COUNT(*) FROM {stretch} FOR UPDATE NOWAIT")).await {
            Err(Halt::Rejected(rejection)) if rejection.cause == Cause::LockTimeout => {
                let keys = self.rows(&format!("SELECT {literals} FROM {stretch}")).await?;
                Ok(Finds { row: self.held_among(shape, &keys, &stretch).await?, next, ..Finds::default() })
            }
            counted => counted.map(|_| Finds { next, ..Finds::default() }),
        }
    }
}
