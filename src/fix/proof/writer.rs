//! Commits inserts, updates and deletes to one table, all over its key, and keeps each that is acknowledged. Its values
//! must suit the schema both before and after the migration, so they are real ones: those of the newest rows, and for
//! unique keys those of rows that it has deleted. It writes to a row once, so that no write covers up a lost one.

use std::collections::VecDeque;
use std::time::Instant;

use anyhow::{Context, Result};

use crate::engine::queries::{Pick, Queries, Values};
use crate::engine::{Client, DefaultKind, Relation, Schema, TypeClass, UniqueKey, invent};
use crate::fix::mysql::texts;
use crate::fix::refusal::refusal;
use crate::fix::rewrite::Expansion;
use crate::sql::{Cell, Dialect, Row};
use crate::support::text::listed;

const MOST_TARGETS: u64 = 5000;
const MODELS: usize = 50;
const SPARE_ROWS: usize = 200;
/// Where the snapshot's rows cannot be deleted, deletes meet these, which the migration finds in place.
const ROWS_BEFOREHAND: usize = 30;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Insert,
    Update,
    Delete,
}

/// An acknowledged write. It holds production's values.
pub struct Write {
    pub kind: Kind,
    /// Does the same on another clone.
    pub sql: String,
    /// Finds its row; None in a table with no key.
    pub row: Option<String>,
    /// Puts the writes to several tables in order.
    pub sent_at: Instant,
    is_by_new_name: bool,
}

pub struct Writer {
    /// With the keys and references that the migration adds.
    pub relation: Relation,
    /// As the next version of the application knows it, once a rename is expanded.
    renamed: Option<Relation>,
    dialect: Dialect,
    key: Vec<usize>,
    models: Vec<Row>,
    /// The keys of rows of the snapshot that are not written yet.
    targets: Vec<Values>,
    inserted: VecDeque<Values>,
    /// Deleted rows, whose unique values are free. Where no row can be deleted, such values are made up.
    spare: Vec<Row>,
    has_had_spare_rows: bool,
    /// The migration adds a foreign key that points at it, so the snapshot's rows and keys must stay.
    gains_children: bool,
    /// The migration adds a constraint, which may tie one column's value to another's.
    gains_constraints: bool,
    turn: usize,
    pub log: Vec<Write>,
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
        if texts(session, &query).await?.concat() == ["0"] {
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
    /// `start` is the schema now, and `end` as the migrations leave it.
    pub async fn new(session: &mut dyn Client, now: &Relation, start: &Schema, end: &Schema) -> Result<Self> {
        let (dialect, key) = (session.dialect(), now.addresses().next().unwrap_or_default());
        let models = session.rows(&Queries::new(dialect, now).sample(&Pick::Newest(MODELS))).await?;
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
            dialect,
            key,
            models: models.with_context(|| format!("cannot read {}", now.name))?,
            targets: Vec::new(),
            inserted: VecDeque::new(),
            spare: Vec::new(),
            has_had_spare_rows: false,
            gains_children: children(end) > children(start),
            gains_constraints: later.constraints.iter().any(|name| !now.constraints.contains(name)),
            turn: 0,
            log: Vec::new(),
        };
        writer.draw_targets(session).await?;
        let doomed = if writer.gains_children { 0 } else { (writer.targets.len() / 4).min(SPARE_ROWS) };
        for key in writer.targets.split_off(writer.targets.len() - doomed) {
            writer.delete(session, &key, true).await?;
        }
        writer.has_had_spare_rows = writer.spare.len() >= doomed / 2 && !writer.spare.is_empty();
        for _ in 0..if writer.has_had_spare_rows { 0 } else { ROWS_BEFOREHAND } {
            writer.turn += 1;
            writer.insert(session).await?;
        }
        Ok(writer)
    }

    async fn draw_targets(&mut self, session: &mut dyn Client) -> Result<()> {
        if self.key.is_empty() {
            return Ok(());
        }
        let table = self.dialect.table(&self.relation.name);
        let count: u64 = texts(session, &format!("SELECT COUNT(*) FROM {table}")).await?.concat().concat().parse()?;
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

    /// From now on, every other write of each kind uses the new name.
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

    /// One write: an insert, an update of the whole row, an update of one column, or a delete. Tells whether the server
    /// acknowledged it.
    pub async fn write(&mut self, session: &mut dyn Client) -> Result<bool> {
        self.turn += 1;
        let kind = self.turn % 4;
        let Some(key) = (kind > 0).then(|| self.targets.pop().or_else(|| self.inserted.pop_front())).flatten() else {
            return self.insert(session).await;
        };
        if kind < 3 {
            return self.update(session, &key, kind == 1 || self.gains_constraints).await;
        }
        // A row that comes back under its own key would cover up the loss of its delete, so only some do.
        let is_counted = self.key.iter().any(|at| self.relation.columns[*at].is_counter());
        if !self.gains_children && self.delete(session, &key, is_counted || self.turn % 8 == 3).await? {
            return Ok(true);
        }
        // A row of ours has no children to hold it.
        match self.inserted.pop_front() {
            Some(own) => self.delete(session, &own, false).await,
            None => Ok(false),
        }
    }

    /// That the next version can make each kind of write in the log that the running one can, and the reverse.
    pub fn check_both_names(&self) -> Result<()> {
        let has = |kind, is_new| self.log.iter().any(|write| write.kind == kind && write.is_by_new_name == is_new);
        if self.log.is_empty() || self.log.iter().any(|write| !has(write.kind, !write.is_by_new_name)) {
            return Err(refusal!("{} does not take the same writes by its old and its new name", self.relation.name));
        }
        Ok(())
    }

    fn is_by_new_name(&self) -> bool {
        self.renamed.is_some() && self.turn % 8 < 4
    }

    fn written(&self, kind: Kind, sql: String, key: &Values) -> Write {
        let row = (!key.is_empty()).then(|| self.condition(key));
        Write { kind, sql, row, sent_at: Instant::now(), is_by_new_name: self.is_by_new_name() }
    }

    fn queries(&self) -> [Queries<'_>; 2] {
        let sent = self.renamed.as_ref().filter(|_| self.is_by_new_name()).unwrap_or(&self.relation);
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

    fn model(&self) -> Option<Row> {
        self.models.get((self.turn + self.turn / 4) % self.models.len().max(1)).cloned()
    }

    /// A row that differs from all others in each unique key.
    fn distinct_row(&mut self) -> Option<Row> {
        let model = self.model()?;
        if self.has_had_spare_rows {
            let spare = self.spare.pop()?;
            let cell = |(at, (own, unique)): (usize, (Cell, Cell))| if self.is_in_a_key(at) { unique } else { own };
            return Some(model.into_iter().zip(spare).enumerate().map(cell).collect());
        }
        let row = invent::distinct_copy(&self.relation, &model, None);
        let is_same =
            |at: &usize| row[*at] == model[*at] && row[*at] != Cell::Null && !self.relation.columns[*at].is_counter();
        let clashes = self.relation.keys.iter().any(|key| self.relation.positions(key).iter().all(is_same));
        (!clashes).then_some(row)
    }

    async fn insert(&mut self, session: &mut dyn Client) -> Result<bool> {
        let Some(mut row) = self.distinct_row() else { return Ok(false) };
        let columns = &self.relation.columns;
        let is_given = |at: &usize| columns[*at].fill != DefaultKind::Generated && !columns[*at].is_counter();
        let mut values: Values = row.iter().cloned().enumerate().filter(|(at, _)| is_given(at)).collect();
        let counter = self.key.iter().copied().find(|at| columns[*at].is_counter());
        let [sent, replayed] = self.queries();
        let sql = counter.map_or_else(|| sent.insert(&values), |counter| sent.insert_counting(&values, counter));
        let Ok(returned) = session.rows(&sql).await? else { return Ok(false) };
        if let Some((counter, id)) = counter.zip(returned.into_iter().flatten().next()) {
            row[counter] = id.clone();
            values.push((counter, id));
        }
        let key: Values = self.key.iter().map(|at| (*at, row[*at].clone())).collect();
        let write = self.written(Kind::Insert, replayed.insert(&values), &key);
        self.log.push(write);
        self.inserted.extend((!key.is_empty()).then_some(key));
        Ok(true)
    }

    async fn update(&mut self, session: &mut dyn Client, key: &Values, is_whole: bool) -> Result<bool> {
        let (mut all, has_room) = (self.settable(), self.spare.len() > SPARE_ROWS / 10 || !self.has_had_spare_rows);
        let free: Vec<_> = all.iter().copied().filter(|at| !self.is_in_a_key(*at)).collect();
        let changes_keys =
            free.len() < all.len() && !self.gains_children && (free.is_empty() || (is_whole && has_room));
        let distinct = if changes_keys { self.distinct_row() } else { None };
        all.retain(|_| distinct.is_some());
        let Some(row) = distinct.or_else(|| self.model()) else { return Ok(false) };
        let one = Vec::from_iter(free.get(self.turn / 4 % free.len().max(1)).copied());
        for columns in if is_whole { [all, free, one] } else { [one, free, all] }.iter().filter(|it| !it.is_empty()) {
            let values: Values = columns.iter().map(|at| (*at, row[*at].clone())).collect();
            if self.send(session, Kind::Update, key, self.queries().map(|it| it.update(&values, key))).await? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    async fn delete(&mut self, session: &mut dyn Client, key: &Values, keeps_it_spare: bool) -> Result<bool> {
        let names = listed(self.relation.columns.iter().map(|column| self.dialect.name(&column.name)));
        let (table, condition) = (self.dialect.table(&self.relation.name), self.condition(key));
        let rows = session.rows(&format!("SELECT {names} FROM {table} WHERE {condition}")).await?.unwrap_or_default();
        let is_deleted = self.send(session, Kind::Delete, key, self.queries().map(|it| it.delete(key))).await?;
        self.spare.extend(rows.into_iter().filter(|_| is_deleted && keeps_it_spare));
        Ok(is_deleted)
    }

    async fn send(
        &mut self,
        session: &mut dyn Client,
        kind: Kind,
        key: &Values,
        [sent, sql]: [String; 2],
    ) -> Result<bool> {
        let is_acknowledged = matches!(session.run(&sent).await?, Ok(1..));
        let write = self.written(kind, sql, key);
        self.log.extend(is_acknowledged.then_some(write));
        Ok(is_acknowledged)
    }
}
