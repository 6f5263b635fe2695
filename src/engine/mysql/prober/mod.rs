//! Reads, updates and inserts made from the catalog alone.

mod search;

use std::sync::Arc;
use std::time::Instant;

use anyhow::Result;
use async_trait::async_trait;

use super::catalog::{Shapes, named};
use super::connection::{Connection, Row};
use super::shape::Shape;
use crate::engine::{
    Column, ErrorKind, NewId, ONE_WAIT, ObjectId, ProbeOutcome, ProbeTarget, Prober, Rejection, ScanRange,
    SearchResult, SessionId, TableKind, TargetKind, TypeClass,
};
use crate::model::{Access, TableName};

/// Makes a locking read visit every row and keep none: the only way to meet a held row in a table with no key.
const EVERY_ROW: &str = "RAND() < 0";

pub struct MysqlProber {
    connection: Connection,
    shapes: Shapes,
}

/// Why a probe stopped short.
enum Halt {
    Lost(anyhow::Error),
    Rejected(Rejection),
}

type Attempt<T> = Result<T, Halt>;

impl MysqlProber {
    pub fn new(connection: Connection, shapes: Shapes) -> Self {
        Self { connection, shapes }
    }

    async fn rows(&mut self, sql: &str) -> Attempt<Vec<Row>> {
        self.connection.rows(sql).await.map_err(Halt::Lost)?.map_err(Halt::Rejected)
    }

    /// For a query that the table's triggers, constraints or changed columns may reject.
    async fn rows_if_allowed(&mut self, sql: &str) -> Attempt<Option<Vec<Row>>> {
        match self.rows(sql).await {
            Err(Halt::Rejected(rejection))
                if !matches!(rejection.cause, ErrorKind::Deadlock | ErrorKind::Cancelled) =>
            {
                if rejection.sqlstate.starts_with("42") {
                    self.shapes.forget();
                }
                self.roll_back().await.map_err(Halt::Lost)?;
                Ok(None)
            }
            other => other.map(Some),
        }
    }

    /// A cancel that comes late hits this instead.
    async fn roll_back(&mut self) -> Result<()> {
        while self.connection.run("ROLLBACK").await?.is_err() {}
        Ok(())
    }

    async fn outcome<T>(&mut self, attempt: Attempt<T>) -> Result<ProbeOutcome<T>> {
        match attempt {
            Ok(value) => Ok(ProbeOutcome::Done(value)),
            Err(Halt::Lost(error)) => Err(error),
            Err(Halt::Rejected(rejection)) => {
                if rejection.sqlstate.starts_with("42") {
                    self.shapes.forget();
                }
                self.roll_back().await?;
                Ok(ProbeOutcome::from(rejection))
            }
        }
    }

    async fn shape(&mut self, table: &ObjectId, name: &TableName) -> Attempt<Arc<Shape>> {
        let edition = match self.shapes.get(table) {
            Ok(shape) => return Ok(shape),
            Err(edition) => edition,
        };
        let shape = Arc::new(Shape::read(self.rows(&Shape::query(name)).await?, self.connection.dialect()));
        if shape.settable_columns().next().is_some() {
            self.shapes.put(table, shape.clone(), edition);
        }
        Ok(shape)
    }

    /// Whether a rollback undoes all that writing a row does.
    fn leaves_no_trace(&self, shape: &Shape) -> bool {
        shape.rolls_back && !(shape.has_triggers && self.shapes.has_non_transactional_tables())
    }

    async fn write(&mut self, table: &ObjectId, name: &TableName, target: Option<&ProbeTarget>) -> Attempt<()> {
        let began = Instant::now();
        let has_waited = || target.is_none() && began.elapsed() > ONE_WAIT;
        // This waits as a write would, so that reading the shape does not delay the start of a wait.
        if self.shapes.get(table).is_err() {
            self.rows(&format!("SELECT 1 FROM {table} LIMIT 0 FOR UPDATE")).await?;
        }
        if has_waited() {
            return Ok(());
        }
        let shape = self.shape(table, name).await?;
        let row = match target {
            Some(ProbeTarget(TargetKind::Gap { model, values, new_id })) => {
                return self.insert(table, name, &shape, model, values, *new_id).await;
            }
            Some(ProbeTarget(TargetKind::Triggers)) => return self.fire_triggers(table, name, &shape).await,
            Some(ProbeTarget(TargetKind::IndexEntry { index, condition })) => {
                let lock =
                    format!("SELECT 1 FROM {table} FORCE INDEX ({index}) WHERE {condition} LIMIT 100 FOR UPDATE");
                return self.rows(&format!("BEGIN; {lock}; ROLLBACK")).await.map(drop);
            }
            Some(ProbeTarget(TargetKind::Row(condition) | TargetKind::ReferencedRow(condition))) => condition.clone(),
            Some(ProbeTarget(TargetKind::NextId(_))) => return Ok(()),
            None if shape.rolls_back && !has_waited() => self.any_row(table, &shape).await?,
            None => "FALSE".into(),
        };
        if has_waited() {
            return Ok(());
        }
        // An update that matches no row takes the table's locks and fires no trigger. An update skips a held row that
        // does not match, so the one with no key must be a locking read.
        let updates = row == "FALSE" || (self.leaves_no_trace(&shape) && row != EVERY_ROW);
        if let Some(set) = shape.no_change().filter(|_| updates)
            && self
                .rows_if_allowed(&format!("BEGIN; UPDATE {table} {set} WHERE {row} LIMIT 1; ROLLBACK"))
                .await?
                .is_some()
        {
            return Ok(());
        }
        self.rows(&format!("BEGIN; SELECT 1 FROM {table} WHERE {row} LIMIT 1 FOR UPDATE; ROLLBACK")).await.map(drop)
    }

    /// Without a key, the first row might be one that the migration is inserting, so none is chosen.
    async fn any_row(&mut self, table: &ObjectId, shape: &Shape) -> Attempt<String> {
        let Some(first) = shape.key.first() else { return Ok("FALSE".into()) };
        let (literals, order, column) = (shape.key_literals(), shape.key_order("ASC"), &first.details.sql);
        let sql = if first.is_integer() {
            let share = fastrand::u32(..1_000_000);
            format!(
                "BEGIN; SELECT MIN({column}), MAX({column}) INTO @low, @high FROM {table};
                 SET @from = CAST(@low + (@high - @low) / 1000000 * {share} AS DECIMAL(20));
                 SELECT {literals} FROM {table} WHERE {column} >= @from ORDER BY {order} LIMIT 1; ROLLBACK"
            )
        } else {
            format!("SELECT {literals} FROM {table} ORDER BY {order} LIMIT 20")
        };
        let keys = self.rows_if_allowed(&sql).await?.unwrap_or_default();
        Ok(fastrand::choice(&keys).map_or_else(|| "FALSE".into(), |key| shape.key_is(key)))
    }

    /// Inserts a copy of a row, with new values where they must differ. Its values stay in the server's variables.
    async fn insert(
        &mut self,
        table: &ObjectId,
        name: &TableName,
        shape: &Shape,
        model: &str,
        given: &[(String, String)],
        new_id: NewId,
    ) -> Attempt<()> {
        if !self.leaves_no_trace(shape) {
            return Ok(());
        }
        let variables: Vec<_> = (0..shape.settable_columns().count()).map(|at| format!("@c{at}")).collect();
        let names = shape.settable_columns().map(|column| column.details.sql.as_str()).collect::<Vec<_>>().join(", ");
        let mut prepare = format!(
            "SET sql_mode = 'NO_AUTO_VALUE_ON_ZERO', {} = NULL; SELECT {names} INTO {} FROM {table} {model} LIMIT 1;",
            variables.join(" = NULL, "),
            variables.join(", ")
        );
        for (column, variable) in shape.settable_columns().zip(&variables) {
            let value = given.iter().find(|(name, _)| name.eq_ignore_ascii_case(&column.name)).map(|(_, value)| value);
            if !column.is_nullable {
                prepare += &format!("SELECT {} INTO {variable} FROM DUAL WHERE {variable} IS NULL;", any_value(column));
            }
            prepare += &match value {
                _ if column.is_counter() && new_id == NewId::Zero => format!("SET {variable} = 0;"),
                Some(value) => format!("SET {variable} = {value};"),
                None => new_value(table, shape, column, variable, model),
            };
        }
        if self.rows_if_allowed(prepare.trim_end_matches(';')).await?.is_none() {
            return Ok(());
        }
        let insert = format!("INSERT INTO {table} ({names}) VALUES ({})", variables.join(", "));
        self.unless_altering(table, name, &insert).await
    }

    /// Sends an insert or a delete, and rolls it back. An online `ALTER` replays even rolled-back rows, and a copy
    /// would fail its new unique index, so none is sent beside one. Once we hold our own metadata lock, none can start.
    async fn unless_altering(&mut self, table: &ObjectId, name: &TableName, write: &str) -> Attempt<()> {
        let altering = format!(
            r"BEGIN;
              SELECT 1 FROM {table} LIMIT 0 FOR UPDATE;
              SELECT 1 FROM performance_schema.metadata_locks
              WHERE {} AND lock_type NOT IN ('SHARED_READ', 'SHARED_WRITE', 'SHARED_WRITE_LOW_PRIO')",
            named(name, "object_schema", "object_name")
        );
        if self.rows(&altering).await?.is_empty() {
            self.rows_if_allowed(write).await?;
        }
        self.roll_back().await.map_err(Halt::Lost)
    }

    async fn fire_triggers(&mut self, table: &ObjectId, name: &TableName, shape: &Shape) -> Attempt<()> {
        let began = Instant::now();
        let mut sent = self.insert(table, name, shape, "", &[], NewId::Zero).await;
        if sent.is_ok() && self.leaves_no_trace(shape) && began.elapsed() < ONE_WAIT {
            sent = self.unless_altering(table, name, &format!("DELETE FROM {table} LIMIT 1")).await;
        }
        // A lock from `GET_LOCK` outlives the rollback.
        self.connection.run("DO RELEASE_ALL_LOCKS()").await.map_err(Halt::Lost)?.ok();
        sent
    }
}

/// A value that the type takes, for a table that has no row to copy. `'1'` is a number, JSON and an enum's first.
fn any_value(column: &Column) -> &'static str {
    match column.class {
        TypeClass::Date => "NOW()",
        TypeClass::Uuid => "UUID()",
        _ => "'1'",
    }
}

/// Statements that give a column's variable the value that a new row of the application's would have.
fn new_value(table: &ObjectId, shape: &Shape, column: &Column, variable: &str, model: &str) -> String {
    // Ids that rolled-back inserts use up could run out.
    let is_narrow = matches!(column.class, TypeClass::Integer { largest } if largest < 1 << 16);
    match column.class {
        _ if column.is_counter() && !is_narrow => format!("SET {variable} = NULL;"),
        _ if !column.is_counter() && !shape.must_differ(column) => String::new(),
        TypeClass::Integer { .. } => {
            // Past the migration's uncommitted rows too, and where there is room, past those that it is about to add.
            let step = if is_narrow { 1 } else { 1_000_003 };
            format!(
                r"SET TRANSACTION ISOLATION LEVEL READ UNCOMMITTED;
                  SELECT COALESCE(MAX({}), 0) + {step} INTO {variable} FROM {table};",
                column.details.sql
            )
        }
        TypeClass::Date => format!("SET {variable} = NOW() + INTERVAL {} MINUTE;", fastrand::u32(500_000..2_000_000)),
        TypeClass::Text { length } | TypeClass::Bytes { length } => {
            let sorts_last = if model.contains("DESC") && fastrand::bool() { "zzz" } else { "" };
            format!("SET {variable} = LEFT('{sorts_last}{:032x}', {});", fastrand::u128(..), length.min(32))
        }
        _ => String::new(),
    }
}

#[async_trait]
impl Prober for MysqlProber {
    fn session(&self) -> SessionId {
        self.connection.session()
    }

    async fn probe(
        &mut self,
        table: &ObjectId,
        access: Access,
        target: Option<&ProbeTarget>,
    ) -> Result<ProbeOutcome<()>> {
        let attempt = match (self.shapes.listed(table), access) {
            (None, _) => return Ok(ProbeOutcome::Refused("it is gone".into())),
            (Some((_, TableKind::Foreign)), _) => {
                return Ok(ProbeOutcome::Refused("its rows are on another server".into()));
            }
            (Some((_, TableKind::Table)), Access::Read) => {
                self.rows(&format!("SELECT 1 FROM {table} LIMIT 1")).await.map(drop)
            }
            (Some((name, TableKind::Table)), Access::Write) => self.write(table, &name, target).await,
            (Some(_), Access::Read) => self.rows(&format!("SELECT 1 FROM {table} LIMIT 0")).await.map(drop),
            (Some(_), Access::Write) => self.rows(&format!("SELECT 1 FROM {table} LIMIT 0 FOR UPDATE")).await.map(drop),
        };
        self.outcome(attempt).await
    }

    async fn search(&mut self, table: &ObjectId, range: &ScanRange) -> Result<ProbeOutcome<SearchResult>> {
        let Some((name, _)) = self.shapes.listed(table) else { return Ok(ProbeOutcome::Refused("it is gone".into())) };
        let attempt = match (self.shape(table, &name).await, range) {
            (Err(halt), _) => Err(halt),
            // Such a table has no row locks.
            (Ok(shape), _) if !shape.rolls_back => Ok(SearchResult::default()),
            (Ok(shape), ScanRange::Likely { filters, new_id }) => {
                self.search_likely(table, &shape, filters, *new_id).await
            }
            (Ok(shape), ScanRange::After(after)) => {
                self.search_range(table, &shape, after.as_deref().unwrap_or("TRUE")).await
            }
        };
        self.outcome(attempt).await
    }
}
