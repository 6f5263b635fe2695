//! Makes up writes to one table, all over its key. Its values must suit the schema both before and after the migration,
//! so they are real ones: those of the newest rows, and for unique keys those of rows that it has deleted. It writes to
//! a row once while there are enough, so that no write covers up a lost one.

use std::collections::VecDeque;

use anyhow::{Context, Result};

use super::write_session::{Kind, Write, WriteSession};
use crate::engine::queries::{Pick, Queries, Values};
use crate::engine::{Client, DefaultKind, Rejection, Relation, Schema, TypeClass, UniqueKey, invent};
use crate::fix::rewrite::Expansion;
use crate::sql::{Cell, Dialect, Row};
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
pub struct Writer {
    /// With the keys and references that the migration adds.
    pub relation: Relation,
    /// As the next version of the application knows it, once a rename is expanded.
    renamed: Option<Relation>,
    pub uses_new_name: bool,
    pub changes_keys: bool,
    /// The original updates or deletes its rows.
    pub meets_row_changes: bool,
    dialect: Dialect,
    key: Vec<usize>,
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
pub async fn unique_column(session: &mut dyn Client, table: &Relation, end: &Schema) -> Result<Option<UniqueKey>> {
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
            return Ok(Some(UniqueKey {
                name: String::new(),
                columns,
                is_plain: true,
                is_deferrable: false,
                target: None,
                parts,
                condition: None,
            }));
        }
    }
    Ok(None)
}

impl Writer {
    /// `start` is the schema now, and `end` as the migrations leave it. It deletes some rows, or inserts some.
    pub async fn new(session: &mut WriteSession, now: &Relation, start: &Schema, end: &Schema) -> Result<Self> {
        let (dialect, key) = (session.client.dialect(), now.addresses().next().unwrap_or_default());
        let models = session.client.rows(&Queries::new(dialect, now).sample(&Pick::Newest(MODELS))).await?;
        let (mut relation, later) = (now.clone(), end.relations.get(&now.name).unwrap_or(now));
        relation.keys.extend(later.keys.iter().filter(|key| !now.positions(key).is_empty()).cloned());
        for column in &mut relation.columns {
            column.is_reference |= later.column(&column.name).is_some_and(|it| it.is_reference);
        }
        let children = |schema: &Schema| {
            schema.relations.values().flat_map(|it| &it.foreign_keys).filter(|key| key.parent == now.name).count()
        };
        let mut writer = Self {
            relation,
            renamed: None,
            uses_new_name: false,
            changes_keys: false,
            meets_row_changes: false,
            last_updated: None,
            dialect,
            key,
            models: models.with_context(|| format!("cannot read {}", now.name))?,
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
        if self.key.is_empty() {
            return Ok(());
        }
        let table = self.dialect.table(&self.relation.name);
        let count: u64 = session.texts(&format!("SELECT COUNT(*) FROM {table}")).await?.concat().concat().parse()?;
        let names = listed(self.key.iter().map(|at| self.dialect.name(&self.relation.columns[*at].name)));
        let query = format!(
            "SELECT {names}
             FROM (SELECT {names}, ROW_NUMBER() OVER (ORDER BY {names}) AS _place FROM {table}) AS numbered
             WHERE _place % {} = 0",
            count.div_ceil(MOST_TARGETS).max(1) | 1
        );
        let rows = session.rows(&query).await?.with_context(|| format!("cannot read {}", self.relation.name))?;
        self.targets = rows.into_iter().map(|row| self.key.iter().copied().zip(row).collect()).collect();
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

    pub fn learn(&mut self, expansion: &Expansion) {
        let renamed = self.renamed.get_or_insert_with(|| self.relation.clone());
        match expansion.column.as_ref().and_then(|old| renamed.position(old)) {
            Some(at) => renamed.columns[at].name.clone_from(&expansion.new_name),
            None => renamed.name.table.clone_from(&expansion.new_name),
        }
    }

    pub fn can_update(&self) -> bool {
        !self.key.is_empty() && !self.settable().is_empty()
    }

    /// The server's key that finds its rows, as opposed to a column that happens to be unique.
    fn real_key(&self) -> Option<&UniqueKey> {
        let is_it = |key: &&UniqueKey| key.is_plain && self.relation.positions(key) == self.key;
        self.relation.keys.iter().find(is_it).filter(|key| !key.name.is_empty() && !self.key.is_empty())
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

    fn queries(&self) -> [Queries<'_>; 2] {
        let sent = self.renamed.as_ref().filter(|_| self.uses_new_name).unwrap_or(&self.relation);
        [sent, &self.relation].map(|relation| Queries::new(self.dialect, relation))
    }

    fn condition(&self, key: &Values) -> String {
        let equation = |(at, cell): &(usize, Cell)| {
            format!("{} = {}", self.dialect.name(&self.relation.columns[*at].name), self.dialect.value(cell))
        };
        key.iter().map(equation).collect::<Vec<_>>().join(" AND ")
    }

    fn settable(&self) -> Vec<usize> {
        let columns = self.relation.columns.iter().enumerate();
        columns
            .filter(|(at, it)| it.is_settable() && !it.is_counter() && !self.key.contains(at))
            .map(|(at, _)| at)
            .collect()
    }

    fn is_in_a_key(&self, column: usize) -> bool {
        self.relation.keys.iter().any(|key| self.relation.positions(key).contains(&column))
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
        let row = invent::distinct_copy(&self.relation, &model, None);
        let is_same =
            |at: &usize| row[*at] == model[*at] && row[*at] != Cell::Null && !self.relation.columns[*at].is_counter();
        let clashes = self.relation.keys.iter().any(|key| self.relation.positions(key).iter().all(is_same));
        (!clashes).then_some(row)
    }

    async fn read(&self, session: &mut WriteSession, key: &Values) -> Result<Option<Row>> {
        let all = Vec::from_iter(0..self.relation.columns.len());
        let query = Queries::new(self.dialect, &self.relation).find(&all, key);
        Ok(session.client.rows(&query).await?.unwrap_or_default().pop())
    }

    /// What an insert of the row names: no generated column, and no counter but those of `key`.
    fn given(&self, row: &Row, key: &[usize]) -> Values {
        let columns = self.relation.columns.iter().enumerate();
        let given =
            columns.filter(|(at, it)| it.fill != DefaultKind::Generated && (!it.is_counter() || key.contains(at)));
        given.map(|(at, _)| (at, row[at].clone())).collect()
    }

    async fn insert(&mut self, session: &mut WriteSession) -> Result<()> {
        let Some(mut row) = self.distinct_row() else { return Ok(()) };
        let mut values = self.given(&row, &[]);
        let counter = self.key.iter().copied().find(|at| self.relation.columns[*at].is_counter());
        let [sent, replayed] = self.queries();
        let sql = counter.map_or_else(|| sent.insert(&values), |counter| sent.insert_counting(&values, counter));
        let answer = session.send(&sql).await?;
        if let Some(counter) = counter {
            // Another clone's counter has not given out the ids of this one's inserts, and would give one of them.
            let unused = || invent::stand_in(self.dialect, &self.relation.columns[counter], &row[counter]);
            row[counter] = answer.as_ref().ok().and_then(|it| it.rows.first()?.first().cloned()).unwrap_or_else(unused);
            values.push((counter, row[counter].clone()));
        }
        let key = cells(&row, &self.key);
        let (sql, is_taken) = (replayed.insert(&values), answer.is_ok());
        session.note(self.written(Kind::Insert, sql, &[&key], answer.err()));
        self.inserted.extend((is_taken && !key.is_empty()).then_some(key));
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
            let sql = self.queries().map(|it| it.update(&values, key));
            if self.send(session, Kind::Update, sql, &[key]).await? {
                break;
            }
        }
        Ok(())
    }

    /// An insert that meets the row, and so updates it. False where that cannot be written.
    async fn upsert(&mut self, session: &mut WriteSession, key: &Values) -> Result<bool> {
        let [free, one] = self.free_columns();
        let Some(target) = self.real_key().filter(|it| !it.is_deferrable && !free.is_empty() && !self.uses_new_name)
        else {
            return Ok(false);
        };
        let on_conflict = format!("ON CONFLICT {} DO UPDATE SET", target.target.as_deref().unwrap_or_default());
        let Some(row) = self.read(session, key).await?.and_then(|row| self.model_with_keys_of(row)) else {
            return Ok(false);
        };
        let equation = |at: &usize| {
            let name = self.dialect.name(&self.relation.columns[*at].name);
            format!("{name} = {}", self.dialect.either(format!("EXCLUDED.{name}"), self.dialect.value(&row[*at])))
        };
        let values = self.given(&row, &self.key);
        let sql = format!(
            "{} {} {}",
            Queries::new(self.dialect, &self.relation).insert(&values),
            self.dialect.either(on_conflict.as_str(), "ON DUPLICATE KEY UPDATE"),
            listed(if self.gains_constraints { free } else { one }.iter().map(equation))
        );
        self.send(session, Kind::Upsert, [sql.clone(), sql], &[key]).await?;
        Ok(true)
    }

    /// Moves the row to where a deleted one was, which is ahead of the batches as often as behind them. It sets no
    /// other column that it need not, since that would cover up a row that the batches miss or meet twice.
    async fn change_key(&mut self, session: &mut WriteSession, key: &Values) -> Result<bool> {
        let can_move = self.real_key().is_some() && self.key.iter().all(|at| self.relation.columns[*at].is_settable());
        if !(self.changes_keys && can_move && self.has_had_spare_rows) {
            return Ok(false);
        }
        let Some((old, row)) = self.read(session, key).await?.zip(self.distinct_row()) else { return Ok(false) };
        let others = self.settable().into_iter().filter(|at| self.gains_constraints || self.is_in_a_key(*at));
        let values = cells(&row, &self.key.iter().copied().chain(others).collect::<Vec<_>>());
        let sql = self.queries().map(|it| it.update(&values, key));
        if self.send(session, Kind::KeyChange, sql, &[key, &cells(&row, &self.key)]).await? {
            self.spare.push_back(old);
        } else {
            self.spare.push_back(row);
        }
        Ok(true)
    }

    async fn delete_any(&mut self, session: &mut WriteSession, key: &Values) -> Result<()> {
        // A row that comes back under its own key would cover up the loss of its delete, so only some do.
        self.deletes += 1;
        let is_counted = self.key.iter().any(|at| self.relation.columns[*at].is_counter());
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
        let row = if stays_spare { self.read(session, key).await? } else { None };
        let is_deleted = self.send(session, Kind::Delete, self.queries().map(|it| it.delete(key)), &[key]).await?;
        self.spare.extend(row.filter(|_| is_deleted));
        Ok(is_deleted)
    }

    /// Tells whether it changed a row.
    async fn send(
        &self,
        session: &mut WriteSession,
        kind: Kind,
        [sent, replayed]: [String; 2],
        keys: &[&Values],
    ) -> Result<bool> {
        let answer = session.send(&sent).await?;
        let has_changed = answer.as_ref().is_ok_and(|it| it.changed > 0);
        if has_changed || answer.is_err() {
            session.note(self.written(kind, replayed, keys, answer.err()));
        } else if self.dialect.either(false, !self.relation.code.is_empty() && !self.meets_row_changes) {
            // MySQL does not count a row that is set to the values it has, and still fires its triggers.
            session.note(self.written(Kind::Idle, replayed, keys, None));
        }
        Ok(has_changed)
    }

    fn written(&self, kind: Kind, sql: String, keys: &[&Values], rejection: Option<Rejection>) -> Write {
        Write {
            table: self.relation.name.clone(),
            kind,
            sql,
            rows: keys.iter().filter(|key| !key.is_empty()).map(|key| self.condition(key)).collect(),
            is_by_new_name: self.uses_new_name,
            rejection,
        }
    }
}

fn cells(row: &Row, columns: &[usize]) -> Values {
    columns.iter().map(|at| (*at, row[*at].clone())).collect()
}
