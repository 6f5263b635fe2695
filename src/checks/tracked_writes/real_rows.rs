//! Chooses writes to the snapshot's own rows of one table, all over its key. Its values must suit the schema both before and after the migration,
//! so they are real ones: those of the newest rows, and for unique keys those of rows that it has deleted. It writes to
//! a row once while there are enough, so that no write covers up a lost one.

use std::collections::VecDeque;

use anyhow::{Context, Result};

use super::session::WriteSession;
use super::table::{WrittenTable, cells};
use crate::engine::queries::Values;
use crate::engine::{Client, DefaultKind, Index, Relation, Schema, TypeClass, invent};
use crate::model::Family;
use crate::sql::{Cell, Row};
use crate::support::text::listed;

const MOST_TARGETS: u64 = 6000;
const MODELS: usize = 50;
const SPARE_ROWS: usize = 240;
/// With no more spare rows than this, they are kept for inserts and key changes.
const FEW_SPARE_ROWS: usize = 20;
/// Where the snapshot's rows cannot be deleted, deletes meet these, which the migration finds in place.
const ROWS_BEFOREHAND: usize = 30;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Action {
    Insert,
    UpdateRow,
    /// Each time the next one.
    UpdateColumn,
    Upsert,
    ChangeKey,
    Delete,
}

#[derive(Clone)]
pub struct RealRows {
    /// With the keys and references that the migration adds.
    pub table: WrittenTable,
    pub changes_keys: bool,
    /// The original updates or deletes its rows.
    meets_row_changes: bool,
    models: Vec<Row>,
    /// The keys of rows of the snapshot that are not written yet.
    targets: Vec<Values>,
    inserted: VecDeque<Values>,
    /// Once there are no more targets, it takes all updates, so that the rows before it stay as they were written.
    last_updated: Option<Values>,
    /// Deleted rows, whose unique values are free. Where no row can be deleted, such values are made up.
    spare: VecDeque<Row>,
    has_had_spare_rows: bool,
    /// The migration adds a foreign key that points at it, so the snapshot's rows and keys must stay.
    gains_children: bool,
    /// The migration adds a constraint, which may tie one column's value to another's.
    gains_constraints: bool,
    next_model: usize,
    next_column: usize,
    deletes: usize,
}

/// For a table with no key: a column that happens to tell its rows apart, by which they can be updated and deleted.
pub async fn unique_column(session: &mut dyn Client, table: &Relation, end: &Schema) -> Result<Option<Index>> {
    let dialect = session.dialect();
    let mut columns: Vec<_> = table.columns.iter().filter(|it| it.fill != DefaultKind::Generated).collect();
    columns.retain(|it| matches!(it.class, TypeClass::Integer { .. } | TypeClass::Uuid | TypeClass::Text { .. }));
    let later = |name: &str| end.relations.get(&table.name)?.column(name);
    columns.sort_by_key(|it| (!it.is_counter(), later(&it.name).is_none_or(|later| later.type_name != it.type_name)));
    for column in columns {
        let (name, from) = (dialect.name(&column.name), dialect.table(&table.name));
        let query = format!("SELECT COUNT(*) - COUNT(DISTINCT {name}) FROM {from}");
        if session.texts(&query).await?.concat() == ["0"] {
            let (columns, parts) = (vec![column.name.clone()], vec![name]);
            return Ok(Some(Index { columns, parts, is_unique: true, ..Index::default() }));
        }
    }
    Ok(None)
}

impl RealRows {
    /// `start` is the schema now, and `end` as the migrations leave it. It deletes some rows, or inserts some.
    pub async fn new(
        session: &mut WriteSession,
        now: &Relation,
        [start, end]: [&Schema; 2],
        meets_row_changes: bool,
    ) -> Result<Self> {
        let mut table =
            WrittenTable::new(session.client.dialect(), now.clone(), now.addresses().next().unwrap_or_default());
        let models = table.newest_rows(session.client.as_mut(), MODELS).await?;
        table.logs_idle_writes = match table.dialect.family() {
            Family::Postgres => false,
            // It does not count a row that is set to the values it has, and still fires its triggers.
            Family::Mysql => !now.code.is_empty() && !meets_row_changes,
        };
        let (relation, later) = (&mut table.relation, end.relations.get(&now.name).unwrap_or(now));
        relation.keys.extend(later.keys.iter().filter(|key| !now.positions(key).is_empty()).cloned());
        for column in &mut relation.columns {
            column.is_reference |= later.column(&column.name).is_some_and(|it| it.is_reference);
        }
        let children = |schema: &Schema| {
            schema.relations.values().flat_map(|it| &it.foreign_keys).filter(|key| key.parent == now.name).count()
        };
        let mut writer = Self {
            table,
            changes_keys: false,
            meets_row_changes,
            last_updated: None,
            models,
            targets: Vec::new(),
            inserted: VecDeque::new(),
            spare: VecDeque::new(),
            has_had_spare_rows: false,
            gains_children: children(end) > children(start),
            gains_constraints: later.constraints.iter().any(|name| !now.constraints.contains(name)),
            next_model: 0,
            next_column: 0,
            deletes: 0,
        };
        writer.draw_targets(session.client.as_mut()).await?;
        let doomed = if writer.gains_children { 0 } else { (writer.targets.len() / 4).min(SPARE_ROWS) };
        for key in writer.targets.split_off(writer.targets.len() - doomed) {
            writer.delete(session, &key, true).await?;
        }
        writer.has_had_spare_rows = writer.spare.len() >= doomed / 2 && !writer.spare.is_empty();
        for _ in 0..if writer.has_had_spare_rows { 0 } else { ROWS_BEFOREHAND } {
            writer.insert(session).await?;
        }
        session.commit().await?;
        Ok(writer)
    }

    async fn draw_targets(&mut self, session: &mut dyn Client) -> Result<()> {
        if self.table.key.is_empty() {
            return Ok(());
        }
        let table = self.table.dialect.table(&self.table.relation.name);
        let count: u64 = session.texts(&format!("SELECT COUNT(*) FROM {table}")).await?.concat().concat().parse()?;
        let names = listed(self.table.key.iter().map(|at| self.table.name(*at)));
        let query = format!(
            "SELECT {names}
             FROM (SELECT {names}, ROW_NUMBER() OVER (ORDER BY {names}) AS _place FROM {table}) AS numbered
             WHERE _place % {} = 0",
            count.div_ceil(MOST_TARGETS).max(1) | 1
        );
        let rows = session.rows(&query).await?.with_context(|| format!("cannot read {}", self.table.relation.name))?;
        self.targets = rows.into_iter().map(|row| self.table.key.iter().copied().zip(row).collect()).collect();
        fastrand::Rng::with_seed(90).shuffle(&mut self.targets);
        Ok(())
    }

    /// One of `shares` writers, no two of which have a row or a unique value in common.
    pub fn share(&self, own: usize, shares: usize) -> Self {
        Self {
            targets: self.targets.iter().skip(own).step_by(shares).cloned().collect(),
            inserted: self.inserted.iter().skip(own).step_by(shares).cloned().collect(),
            spare: self.spare.iter().skip(own).step_by(shares).cloned().collect(),
            next_model: own * MODELS / shares,
            ..self.clone()
        }
    }

    pub fn can_update(&self) -> bool {
        !self.table.key.is_empty() && !self.settable().is_empty()
    }

    /// The server's key that finds its rows, as opposed to a column that happens to be unique.
    fn real_key(&self) -> Option<&Index> {
        let is_it = |key: &&Index| key.is_plain() && self.table.relation.positions(key) == self.table.key;
        self.table.relation.keys.iter().find(is_it).filter(|key| !key.name.is_empty() && !self.table.key.is_empty())
    }

    /// Leaves its transaction open. What the table does not allow becomes an update, or else an insert.
    pub async fn write(&mut self, session: &mut WriteSession, action: Action) -> Result<()> {
        let is_unwritten = !self.targets.is_empty();
        let target = match action {
            Action::Insert => None,
            Action::Delete => self.targets.pop().or_else(|| self.inserted.pop_front()),
            _ => self.targets.pop().or_else(|| self.last_updated.take()).or_else(|| self.inserted.pop_front()),
        };
        let Some(key) = target else { return self.insert(session).await };
        // With a batch between two writes to parts of a row, that would end like neither order of the original.
        let must_be_whole = !is_unwritten && self.meets_row_changes;
        match action {
            Action::Delete => return self.delete_any(session, &key).await,
            Action::ChangeKey if is_unwritten && self.change_key(session, &key).await? => return Ok(()),
            Action::Upsert if !must_be_whole && self.upsert(session, &key).await? => {}
            _ => {
                self.update(session, &key, action == Action::UpdateRow || self.gains_constraints || must_be_whole)
                    .await?
            }
        }
        self.last_updated = Some(key);
        Ok(())
    }

    fn settable(&self) -> Vec<usize> {
        let columns = self.table.relation.columns.iter().enumerate();
        columns
            .filter(|(at, it)| it.is_settable() && !it.is_counter() && !self.table.key.contains(at))
            .map(|(at, _)| at)
            .collect()
    }

    fn is_in_a_key(&self, column: usize) -> bool {
        self.table.relation.keys.iter().any(|key| self.table.relation.positions(key).contains(&column))
    }

    fn model(&mut self) -> Option<Row> {
        self.next_model += 1;
        self.models.get(self.next_model % self.models.len().max(1)).cloned()
    }

    /// The columns that are in no unique key, and the next of them alone.
    fn free_columns(&mut self) -> [Vec<usize>; 2] {
        let free: Vec<_> = self.settable().into_iter().filter(|at| !self.is_in_a_key(*at)).collect();
        self.next_column += 1;
        let one = Vec::from_iter(free.get(self.next_column % free.len().max(1)).copied());
        [free, one]
    }

    /// A model, with another row's values in the unique keys.
    fn model_with_keys_of(&mut self, other: Row) -> Option<Row> {
        let model = self.model()?;
        let cell = |(at, (own, unique)): (usize, (Cell, Cell))| if self.is_in_a_key(at) { unique } else { own };
        Some(model.into_iter().zip(other).enumerate().map(cell).collect())
    }

    /// A row that differs from all others in each unique key.
    fn distinct_row(&mut self) -> Option<Row> {
        if self.has_had_spare_rows {
            let spare = self.spare.pop_front()?;
            return self.model_with_keys_of(spare);
        }
        let model = self.model()?;
        let row = invent::distinct_copy(&self.table.relation, &model, None);
        let is_same = |at: &usize| {
            row[*at] == model[*at] && row[*at] != Cell::Null && !self.table.relation.columns[*at].is_counter()
        };
        let clashes = self.table.relation.keys.iter().any(|key| self.table.relation.positions(key).iter().all(is_same));
        (!clashes).then_some(row)
    }

    async fn insert(&mut self, session: &mut WriteSession) -> Result<()> {
        let Some(row) = self.distinct_row() else { return Ok(()) };
        self.inserted.extend(self.table.insert(session, row).await?.ok().filter(|key| !key.is_empty()));
        Ok(())
    }

    async fn update(&mut self, session: &mut WriteSession, key: &Values, is_whole: bool) -> Result<()> {
        let (mut all, has_room) = (self.settable(), self.spare.len() > FEW_SPARE_ROWS || !self.has_had_spare_rows);
        let [free, one] = self.free_columns();
        let sets_keys = free.len() < all.len() && !self.gains_children && (free.is_empty() || (is_whole && has_room));
        let distinct = if sets_keys { self.distinct_row() } else { None };
        all.retain(|_| distinct.is_some());
        let Some(row) = distinct.or_else(|| self.model()) else { return Ok(()) };
        let mut choices = Vec::from(if is_whole { [all, free, one] } else { [one, free, all] });
        choices.dedup();
        for values in choices.iter().filter(|it| !it.is_empty()).map(|columns| cells(&row, columns)) {
            if self.table.update(session, key, values).await? == Ok(true) {
                break;
            }
        }
        Ok(())
    }

    /// An insert that meets the row, and so updates it. False where that cannot be written.
    async fn upsert(&mut self, session: &mut WriteSession, key: &Values) -> Result<bool> {
        let [free, one] = self.free_columns();
        let target = self.real_key().filter(|it| !it.is_deferrable && !free.is_empty() && !self.table.uses_new_name);
        let Some(target) = target.cloned() else { return Ok(false) };
        let Some(row) = self.table.read(session, key).await?.and_then(|row| self.model_with_keys_of(row)) else {
            return Ok(false);
        };
        self.table.upsert(session, &target, &row, if self.gains_constraints { &free } else { &one }).await?.ok();
        Ok(true)
    }

    /// Moves the row to where a deleted one was, which is ahead of the batches as often as behind them. It sets no
    /// other column that it need not, since that would cover up a row that the batches miss or meet twice.
    async fn change_key(&mut self, session: &mut WriteSession, key: &Values) -> Result<bool> {
        let can_move =
            self.real_key().is_some() && self.table.key.iter().all(|at| self.table.relation.columns[*at].is_settable());
        if !(self.changes_keys && can_move && self.has_had_spare_rows) {
            return Ok(false);
        }
        let Some((old, row)) = self.table.read(session, key).await?.zip(self.distinct_row()) else { return Ok(false) };
        let others = self.settable().into_iter().filter(|at| self.gains_constraints || self.is_in_a_key(*at));
        let values = cells(&row, &self.table.key.iter().copied().chain(others).collect::<Vec<_>>());
        let has_moved = self.table.update(session, key, values).await? == Ok(true);
        self.spare.push_back(if has_moved { old } else { row });
        Ok(true)
    }

    async fn delete_any(&mut self, session: &mut WriteSession, key: &Values) -> Result<()> {
        // A row that comes back under its own key would cover up the loss of its delete, so only some do.
        self.deletes += 1;
        let is_counted = self.table.key.iter().any(|at| self.table.relation.columns[*at].is_counter());
        let stays_spare = is_counted || self.deletes.is_multiple_of(2) || self.spare.len() <= FEW_SPARE_ROWS;
        if !self.gains_children && self.delete(session, key, stays_spare).await? {
            return Ok(());
        }
        // A row of ours has no children to hold it.
        session.commit().await?;
        if let Some(own) = self.inserted.pop_front() {
            self.delete(session, &own, true).await?;
        }
        Ok(())
    }

    async fn delete(&mut self, session: &mut WriteSession, key: &Values, stays_spare: bool) -> Result<bool> {
        let row = if stays_spare { self.table.read(session, key).await? } else { None };
        let is_deleted = self.table.delete(session, key).await? == Ok(true);
        self.spare.extend(row.filter(|_| is_deleted));
        Ok(is_deleted)
    }
}
