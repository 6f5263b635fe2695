//! One thing that an application written for the old schema does to a table, as SQL for the schema as it stands.

use std::time::SystemTime;

use serde::{Deserialize, Serialize};

use super::code::uses_any;
use super::dates::{self, Shift};
use super::sample_rows::{self, SampleRows};
use super::trial::Trial;
use crate::engine::queries::{Queries, Values};
use crate::engine::{DefaultKind, Relation, RelationKind, TypeClass, invent};
use crate::model::Family;
use crate::sql::{Cell, Dialect, Row};

/// The functions that tell the time.
const PRESENT: [&str; 9] = [
    "now",
    "current_date",
    "current_timestamp",
    "localtimestamp",
    "clock_timestamp",
    "curdate",
    "sysdate",
    "utc_date",
    "utc_timestamp",
];

/// A number is a row's place among the table's sample rows, unless it says otherwise.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum DerivedQuery {
    Select,
    /// Must find a row, as it did before.
    SelectAnyRow,
    /// By the index's place.
    FullTextSearch(usize),
    /// These three meet no row, and so try only the names.
    InsertNothing,
    UpdateNothing,
    DeleteNothing,
    /// These three do the same with one column, by its place, for a role that is granted only some.
    SelectColumn(usize),
    InsertColumn(usize),
    UpdateColumn(usize),
    /// A copy, with made-up values in its unique keys.
    Insert(usize),
    /// Leaves out every column that has a default.
    InsertWithDefaults,
    /// The newest row as if it came today, with the defaults that recent rows have.
    InsertToday,
    /// Leaves out a required column, by its place, that a trigger fills.
    InsertWithout(usize),
    /// Gives a column, by its place, one of the values that its enum or check listed.
    InsertValue(usize, String),
    /// Takes real rows away and puts them back, so that no value is made up.
    Reinsert(Vec<usize>),
    /// Sets a row to the values that it had.
    Update(usize),
    /// Gives the newest row another's values, and then its own again.
    UpdateTwice(usize),
    /// Changes nothing in some row of which a condition holds.
    Touch {
        condition: String,
        is_recent: bool,
    },
    /// Of the newest row, after these statements, which take its children away or are empty.
    Delete(String),
    /// Of the row with these values, which has children.
    DeleteParent(Values),
    InsertThenDelete,
    /// By the key's place.
    Upsert(usize),
}

impl DerivedQuery {
    pub fn action(&self) -> &'static str {
        match self {
            Self::Select | Self::SelectAnyRow | Self::SelectColumn(_) => "reads of",
            Self::UpdateColumn(_) => "updates of",
            Self::FullTextSearch(_) => "full-text searches of",
            Self::UpdateNothing | Self::Update(_) | Self::UpdateTwice(_) | Self::Touch { .. } => "updates of",
            Self::DeleteNothing | Self::Delete(_) | Self::DeleteParent(_) | Self::InsertThenDelete => "deletes from",
            Self::Upsert(_) => "upserts into",
            _ => "inserts into",
        }
    }

    /// The sample rows that it takes to be in the table.
    pub fn real_rows(&self) -> &[usize] {
        match self {
            Self::Reinsert(rows) => rows,
            Self::Update(row) => std::slice::from_ref(row),
            _ => &[],
        }
    }

    /// For an insert, the sample row that it is a copy of.
    fn model(&self) -> Option<usize> {
        match self {
            Self::Insert(row) => Some(*row),
            Self::InsertWithDefaults | Self::InsertToday | Self::InsertWithout(_) | Self::InsertValue(..) => Some(0),
            _ => None,
        }
    }

    pub fn is_on_an_old_row(&self, samples: &SampleRows) -> bool {
        match self {
            Self::Touch { is_recent, .. } => !is_recent,
            Self::Insert(row) => *row >= samples.recent,
            _ => self.real_rows().iter().any(|row| *row >= samples.recent),
        }
    }
}

pub struct Script {
    pub sql: String,
    /// The statement that matters, without its values.
    pub shown: String,
}

/// The old table, and how much of it is still there and in use.
#[derive(Clone, Copy)]
pub struct TableState<'a> {
    pub dialect: Dialect,
    pub old: &'a Relation,
    pub now: &'a Relation,
    pub samples: &'a SampleRows,
    /// For each old column.
    pub is_retired: &'a [bool],
    /// Inserts take the next id, since no statement follows that a used-up number could disturb.
    pub may_count: bool,
}

impl<'a> TableState<'a> {
    pub fn queries(&self) -> Queries<'a> {
        Queries::new(self.dialect, self.old).by_search_path()
    }

    /// A column that is gone fails the select. Writes leave it out, to show what else is wrong.
    fn is_written(&self, at: usize) -> bool {
        let column = &self.old.columns[at];
        let now = self.now.column(&column.name);
        column.fill != DefaultKind::Generated
            && now.is_some_and(|now| !self.is_retired[at] || now.is_required() && column.is_required())
    }

    fn written(&self) -> Vec<usize> {
        (0..self.old.columns.len()).filter(|at| self.is_written(*at)).collect()
    }

    fn key(&self) -> Option<Vec<usize>> {
        self.old.addresses().find(|key| key.iter().all(|at| self.now.position(&self.old.columns[*at].name).is_some()))
    }

    /// What finds a sample's own row.
    pub fn address(&self, row: usize) -> Option<Values> {
        Some(values(self.samples.rows.get(row)?, self.key()?))
    }

    fn updated(&self) -> Vec<usize> {
        let key = self.old.addresses().next().unwrap_or_default();
        self.written().into_iter().filter(|at| !key.contains(at) && !self.old.columns[*at].is_counter()).collect()
    }

    /// Those that one row can take from another: in no unique key and no foreign key.
    pub fn interchangeable(&self) -> Vec<usize> {
        let is_free = |at: &usize| {
            let (name, mut keys) = (&self.old.columns[*at].name, self.old.keys.iter().chain(&self.now.keys));
            !self.old.columns[*at].is_reference && keys.all(|key| !key.columns.contains(name))
        };
        self.updated().into_iter().filter(is_free).collect()
    }

    /// Whether a copy of a row needs a made-up value, which a rule may reject.
    pub fn makes_values_up(&self) -> bool {
        !self.old.keys.iter().all(|key| self.old.positions(key).iter().any(|at| self.old.columns[*at].is_counter()))
    }

    /// A new row like a sample, which differs from it in every unique key but the `kept` one.
    pub fn copy(&self, sample: &Row, kept: Option<usize>) -> Values {
        let kept = kept.map(|key| &self.old.keys[key]);
        let (mut row, mut columns) = (invent::distinct_copy(self.old, sample, kept), self.written());
        let is_counted = |at: &usize| {
            self.old.columns[*at].is_counter() && kept.is_none_or(|key| !self.old.positions(key).contains(at))
        };
        if self.may_count && kept.is_none() {
            columns.retain(|at| !is_counted(at));
        }
        for at in columns.iter().copied().filter(is_counted) {
            row[at] = invent::stand_in(self.dialect, &self.old.columns[at], &row[at]);
        }
        values(&row, columns)
    }

    /// A copy of the newest row that names its own id, so that a later statement can find it.
    pub fn findable_copy(&self) -> Option<Values> {
        Some(Self { may_count: false, ..*self }.copy(self.samples.rows.first()?, None))
    }

    /// With no clock to tell a row's age by, its dates move only if some rule compares with the present.
    fn moving_dates(&self) -> Vec<usize> {
        let reads_the_time = |code: &String| uses_any(self.dialect, code, &PRESENT.map(String::from));
        match self.samples.clock {
            None if self.now.unproven_checks.iter().chain([&self.now.code]).any(reads_the_time) => {
                sample_rows::dates(self.old).collect()
            }
            _ => self.samples.moving_dates.clone(),
        }
    }

    fn shifted(&self, row: usize, shift: Option<Shift>) -> Option<Row> {
        let row = self.samples.rows.get(row)?;
        let Some(shift) = shift else { return Some(row.clone()) };
        let moving = self.moving_dates();
        let written = match self.samples.clock {
            Some(clock) => dates::seconds(&row[clock]),
            None => moving.iter().filter_map(|at| dates::seconds(&row[*at])).min(),
        };
        let moved = written.and_then(|written| dates::moved(row, &moving, written, shift, SystemTime::now()));
        moved.or_else(|| (shift == Shift::Today).then(|| row.clone()))
    }

    fn inserted(&self, query: &DerivedQuery) -> Option<Values> {
        let shift = (*query == DerivedQuery::InsertToday).then_some(Shift::Today);
        self.as_asked_by(query, self.copy(&self.shifted(query.model()?, shift)?, None))
    }

    fn as_asked_by(&self, query: &DerivedQuery, mut row: Values) -> Option<Values> {
        match query {
            DerivedQuery::InsertWithDefaults => {
                row.retain(|(at, _)| self.old.columns[*at].fill != DefaultKind::Default)
            }
            DerivedQuery::InsertToday => row.retain(|(at, _)| !self.samples.defaults_in_use.contains(at)),
            DerivedQuery::InsertWithout(column) => row.retain(|(at, _)| at != column),
            DerivedQuery::InsertValue(column, value) => {
                row.iter_mut().find(|(at, _)| at == column)?.1 = Cell::Text(value.clone())
            }
            _ => {}
        }
        Some(row)
    }

    /// Whether a write sets a column, by its name, to something other than NULL.
    pub fn gives_a_value(&self, query: &DerivedQuery, name: &str) -> bool {
        let Some(column) = self.old.position(name) else { return false };
        match query.real_rows() {
            [] => self.inserted(query).is_some_and(|row| row.iter().any(|it| it.0 == column && it.1 != Cell::Null)),
            rows => rows.iter().all(|row| self.samples.rows.get(*row).is_some_and(|it| it[column] != Cell::Null)),
        }
    }

    /// The same write with no made-up value, in its model's place. None where that is the query itself.
    pub fn with_real_values(&self, query: &DerivedQuery, shift: Option<Shift>, trial: &Trial) -> Option<String> {
        let queries = self.queries();
        match query {
            DerivedQuery::Reinsert(rows) => {
                let insert =
                    |row: &usize| Some(queries.insert(&values(&self.shifted(*row, Some(shift?))?, self.written())));
                let inserts = rows.iter().map(insert).collect::<Option<Vec<_>>>()?;
                Some(format!("{}; {}", self.removal(rows, trial)?, inserts.join("; ")))
            }
            DerivedQuery::Update(row) => {
                Some(queries.update(&values(&self.shifted(*row, Some(shift?))?, self.updated()), &self.address(*row)?))
            }
            DerivedQuery::Touch { condition, is_recent: true } => {
                let days_ahead = [Shift::ThisSecond, Shift::Tomorrow].iter().position(|it| Some(*it) == shift)?;
                let among = self.samples.recent_condition.as_deref().unwrap_or("TRUE");
                let dates = self.moving_dates();
                let written = self.samples.clock.map_or(dates.clone(), |clock| vec![clock]);
                queries.redate_any(&dates, &written, days_ahead, &format!("{condition} AND {among}"))
            }
            _ => {
                let (model, mut columns) = (query.model()?, self.written());
                columns.retain(|at| !(self.may_count && self.old.columns[*at].is_counter()));
                let row = self.as_asked_by(query, values(&self.shifted(model, shift)?, columns))?;
                let removal = self.removal(&[model], trial).or_else(|| self.removal_of_equals(model, trial))?;
                Some(format!("{removal}; {}", queries.insert(&row)))
            }
        }
    }

    /// For a table with no key.
    fn removal_of_equals(&self, row: usize, trial: &Trial) -> Option<String> {
        let mut known = values(self.samples.rows.get(row)?, self.written());
        known.retain(|(at, cell)| {
            let has_equality =
                !matches!(self.old.columns[*at].class, TypeClass::Number | TypeClass::Document | TypeClass::Other);
            has_equality && *cell != Cell::Null
        });
        Some(trial.session.without_triggers(&self.queries().delete(&known)))
    }

    /// Takes sample rows away, as far as it can without triggers and foreign keys having a say.
    pub fn removal(&self, rows: &[usize], trial: &Trial) -> Option<String> {
        let deletes = rows.iter().map(|row| Some(self.queries().delete(&self.address(*row)?)));
        let deletes = deletes.collect::<Option<Vec<_>>>()?.join("; ");
        // A view's own triggers and rules are what deletes through it.
        Some(if self.now.kind == RelationKind::Table { trial.session.without_triggers(&deletes) } else { deletes })
    }

    /// None where the query has nothing to try.
    pub fn script(&self, query: &DerivedQuery, trial: &Trial) -> Option<Script> {
        let queries = self.queries();
        let both =
            |write: &dyn Fn(Queries) -> String| Script { sql: write(queries), shown: write(queries.hiding_values()) };
        let after = |first: String, script: Script| Script { sql: format!("{first}; {}", script.sql), ..script };
        let some = |columns: Vec<usize>| Some(columns).filter(|columns| !columns.is_empty());
        let (no_row, rows) = (Values::new(), &self.samples.rows);
        Some(match query {
            DerivedQuery::Select => {
                let columns: Vec<_> = (0..self.old.columns.len()).filter(|at| !self.is_retired[*at]).collect();
                both(&|it| it.select(&columns))
            }
            DerivedQuery::SelectAnyRow => both(&|it| it.any_row()),
            DerivedQuery::SelectColumn(at) => (!self.is_retired[*at]).then(|| both(&|it| it.select(&[*at])))?,
            DerivedQuery::InsertColumn(at) => self.is_written(*at).then(|| both(&|it| it.insert_nothing(&[*at])))?,
            DerivedQuery::UpdateColumn(at) => self.is_written(*at).then(|| both(&|it| it.touch(&[*at], &no_row)))?,
            DerivedQuery::FullTextSearch(at) => {
                let index = &self.old.full_text_indexes[*at];
                self.has_columns(&index.columns).then(|| both(&|it| it.full_text_search(index)))?
            }
            DerivedQuery::InsertNothing => {
                let columns = some(self.written())?;
                both(&|it| it.insert_nothing(&columns))
            }
            DerivedQuery::Touch { condition, is_recent } if self.now.kind == RelationKind::Table => {
                let columns = some(self.updated())?;
                let among = self.samples.recent_condition.as_deref().filter(|_| *is_recent).unwrap_or("TRUE");
                let sql = queries.touch_any(&columns, &format!("{condition} AND {among}"));
                Script { sql, shown: queries.touch_any(&columns, condition) }
            }
            DerivedQuery::UpdateNothing | DerivedQuery::Touch { .. } => {
                let columns = some(self.updated())?;
                both(&|it| it.touch(&columns, &no_row))
            }
            DerivedQuery::DeleteNothing => both(&|it| it.delete(&no_row)),
            DerivedQuery::Reinsert(those) => {
                let inserted: Vec<_> = those.iter().map(|row| values(&rows[*row], self.written())).collect();
                let inserts = both(&|it| inserted.iter().map(|row| it.insert(row)).collect::<Vec<_>>().join("; "));
                after(self.removal(those, trial)?, inserts)
            }
            DerivedQuery::Update(row) => {
                let (address, row) = (self.address(*row)?, values(rows.get(*row)?, some(self.updated())?));
                both(&|it| it.update(&row, &address))
            }
            DerivedQuery::UpdateTwice(other) => {
                let (address, columns) = (self.address(0)?, some(self.interchangeable())?);
                let [others, own] = [*other, 0].map(|row| values(&rows[row], columns.clone()));
                after(queries.update(&others, &address), both(&|it| it.update(&own, &address)))
            }
            DerivedQuery::Delete(children) => {
                let address = self.address(0)?;
                let script = both(&|it| it.delete(&address));
                if children.is_empty() { script } else { after(children.clone(), script) }
            }
            DerivedQuery::DeleteParent(key) => {
                key.iter().all(|(at, _)| self.is_written(*at)).then(|| both(&|it| it.delete(key)))?
            }
            DerivedQuery::InsertThenDelete => {
                let (row, key) = (self.findable_copy()?, self.key()?);
                let address: Values = row.iter().filter(|(at, _)| key.contains(at)).cloned().collect();
                (address.len() == key.len()).then(|| after(queries.insert(&row), both(&|it| it.delete(&address))))?
            }
            DerivedQuery::Upsert(key) => return self.upsert(*key, trial),
            _ => {
                let row = self.inserted(query)?;
                both(&|it| it.insert(&row))
            }
        })
    }

    fn has_columns(&self, names: &[String]) -> bool {
        let is_in_use = |name: &String| self.old.position(name).is_some_and(|at| !self.is_retired[at]);
        names.iter().all(|name| is_in_use(name) && self.now.position(name).is_some())
    }

    fn upsert(&self, at: usize, trial: &Trial) -> Option<Script> {
        let (queries, key, columns) = (self.queries(), &self.old.keys[at], self.written());
        if !self.has_columns(&key.columns) || columns.is_empty() {
            return None;
        } else if self.dialect.family() == Family::Postgres {
            // The server refuses a deferrable key only when it has a row to insert.
            if self.now.keys.iter().any(|now| now.is_deferrable && now.columns == key.columns) {
                let row = values(self.samples.rows.first()?, columns);
                let [sql, shown] = [queries, queries.hiding_values()].map(|it| it.insert_unless_taken(key, &row));
                return Some(Script { sql, shown });
            }
            let sql = queries.upsert_nothing(key, &columns);
            return Some(Script { shown: sql.clone(), sql });
        }
        // The first makes sure of a row for the second to meet, whatever the migration has made of the sample's own.
        let sample = self.samples.rows.first()?;
        let (first, second) = (values(sample, columns), self.copy(sample, Some(at)));
        let delete = self.address(0).map(|address| trial.session.without_triggers(&queries.delete(&address)) + "; ");
        let sql = format!(
            "{}{}; {}; SELECT ROW_COUNT()",
            delete.unwrap_or_default(),
            queries.upsert(&first),
            queries.upsert(&second)
        );
        Some(Script { sql, shown: queries.hiding_values().upsert(&second) })
    }
}

pub fn values(row: &Row, columns: Vec<usize>) -> Values {
    columns.into_iter().map(|at| (at, row.get(at).cloned().unwrap_or(Cell::Null))).collect()
}
