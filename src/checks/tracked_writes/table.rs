//! Sends single writes to one table by its key, and has the session log each.

use anyhow::{Context, Result};

use super::session::{Answer, Kind, Write, WriteSession};
use crate::engine::queries::{Pick, Queries, Values};
use crate::engine::{Client, DefaultKind, Index, Rejection, Relation, invent};
use crate::model::Family;
use crate::sql::{Cell, Dialect, Row};
use crate::support::text::listed;

#[derive(Clone)]
pub struct WrittenTable {
    pub relation: Relation,
    pub(super) dialect: Dialect,
    /// Empty where nothing tells its rows apart.
    pub(super) key: Vec<usize>,
    /// As the next version of the application knows it, once a rename is expanded.
    renamed: Option<Relation>,
    pub uses_new_name: bool,
    /// A write that the server counts as changing no row is logged too.
    pub(super) logs_idle_writes: bool,
}

pub fn cells(row: &Row, columns: &[usize]) -> Values {
    columns.iter().map(|at| (*at, row[*at].clone())).collect()
}

/// Each write that aims at a row tells whether it changed one.
impl WrittenTable {
    pub(super) fn new(dialect: Dialect, relation: Relation, key: Vec<usize>) -> Self {
        Self { relation, dialect, key, renamed: None, uses_new_name: false, logs_idle_writes: false }
    }

    /// With no column, it is the table that has a second name.
    pub fn add_new_name(&mut self, column: Option<&str>, new_name: &str) {
        let renamed = self.renamed.get_or_insert_with(|| self.relation.clone());
        match column.and_then(|old| renamed.position(old)) {
            Some(at) => renamed.columns[at].name = new_name.to_owned(),
            None => renamed.name.table = new_name.to_owned(),
        }
    }

    /// Those that are sent, and those that do the same on a clone with the old names alone.
    fn queries(&self) -> [Queries<'_>; 2] {
        let sent = self.renamed.as_ref().filter(|_| self.uses_new_name).unwrap_or(&self.relation);
        [sent, &self.relation].map(|relation| Queries::new(self.dialect, relation))
    }

    pub(super) fn name(&self, column: usize) -> String {
        self.dialect.name(&self.relation.columns[column].name)
    }

    fn condition(&self, key: &Values) -> String {
        let equation = |(at, cell): &(usize, Cell)| format!("{} = {}", self.name(*at), self.dialect.value(cell));
        key.iter().map(equation).collect::<Vec<_>>().join(" AND ")
    }

    pub(super) async fn newest_rows(&self, client: &mut dyn Client, count: usize) -> Result<Vec<Row>> {
        let query = Queries::new(self.dialect, &self.relation).sample(&Pick::Newest(count));
        client.rows(&query).await?.with_context(|| format!("cannot read {}", self.relation.name))
    }

    /// None too once the migration has taken a column away. The caller then sends a write that needs no read.
    pub(super) async fn read(&self, session: &mut WriteSession, key: &Values) -> Result<Option<Row>> {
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

    /// Gives the new row's key.
    pub(super) async fn insert(&self, session: &mut WriteSession, mut row: Row) -> Result<Result<Values, Rejection>> {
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
        session.note(self.written(Kind::Insert, replayed.insert(&values), &[&key], values, &answer));
        Ok(answer.map(|_| key))
    }

    /// `values` may have a whole new key.
    pub(super) async fn update(
        &self,
        session: &mut WriteSession,
        key: &Values,
        values: Values,
    ) -> Result<Result<bool, Rejection>> {
        let sql = self.queries().map(|it| it.update(&values, key));
        let new_key: Values = self.key.iter().filter_map(|at| values.iter().find(|it| it.0 == *at).cloned()).collect();
        let kind = if new_key.is_empty() { Kind::Update } else { Kind::KeyChange };
        self.send(session, kind, sql, &[key, &new_key], values).await
    }

    /// An insert of the row that meets one with its value of `unique`, and so sets these columns of that.
    pub(super) async fn upsert(
        &self,
        session: &mut WriteSession,
        unique: &Index,
        row: &Row,
        columns: &[usize],
    ) -> Result<Result<bool, Rejection>> {
        let (insert, values) = (self.queries()[1].insert(&self.given(row, &self.key)), cells(row, columns));
        let sql = match self.dialect.family() {
            Family::Postgres => format!(
                "{insert} ON CONFLICT {} DO UPDATE SET {}",
                unique.conflict_target(),
                listed(columns.iter().map(|at| format!("{0} = EXCLUDED.{0}", self.name(*at))))
            ),
            Family::Mysql => format!(
                "{insert} ON DUPLICATE KEY UPDATE {}",
                listed(values.iter().map(|(at, cell)| format!("{} = {}", self.name(*at), self.dialect.value(cell))))
            ),
        };
        self.send(session, Kind::Upsert, [sql.clone(), sql], &[&cells(row, &self.key)], values).await
    }

    pub(super) async fn delete(&self, session: &mut WriteSession, key: &Values) -> Result<Result<bool, Rejection>> {
        self.send(session, Kind::Delete, self.queries().map(|it| it.delete(key)), &[key], Values::new()).await
    }

    async fn send(
        &self,
        session: &mut WriteSession,
        kind: Kind,
        [sent, replayed]: [String; 2],
        keys: &[&Values],
        values: Values,
    ) -> Result<Result<bool, Rejection>> {
        let answer = session.send(&sent).await?;
        let is_idle = answer.as_ref().is_ok_and(|it| it.changed == 0);
        if !is_idle || self.logs_idle_writes {
            session.note(self.written(if is_idle { Kind::Idle } else { kind }, replayed, keys, values, &answer));
        }
        Ok(answer.map(|_| !is_idle))
    }

    fn written(
        &self,
        kind: Kind,
        sql: String,
        keys: &[&Values],
        values: Values,
        answer: &Result<Answer, Rejection>,
    ) -> Write {
        Write {
            table: self.relation.name.clone(),
            kind,
            sql,
            rows: keys.iter().filter(|key| !key.is_empty()).map(|key| self.condition(key)).collect(),
            values,
            is_by_new_name: self.uses_new_name,
            rejection: answer.as_ref().err().cloned(),
        }
    }
}
