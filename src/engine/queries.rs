//! The queries that an application would send to a table, in either dialect.

use super::{Column, Index, Mode, Parameter, Relation, Routine, TypeClass};
use crate::model::Family;
use crate::sql::{Cell, Dialect};
use crate::support::text::listed;

/// A row with a larger value than this is no model for an insert.
const LARGEST_VALUE: usize = 1 << 16;

const ALIAS: &str = " AS migration_gate_row";

/// Columns by their positions, each with a value.
pub type Values = Vec<(usize, Cell)>;

#[derive(Clone, Copy)]
pub struct Queries<'a> {
    dialect: Dialect,
    relation: &'a Relation,
    hides_values: bool,
    omits_schema: bool,
}

/// Which rows to take as models.
pub enum Pick<'a> {
    /// The last ones by the key, which the running version wrote.
    Newest(usize),
    Null(&'a Column),
    /// By a number's or a date's value, or by a text's length.
    Least(&'a Column),
    Most(&'a Column),
    NoneOf(&'a Column, &'a [Cell]),
}

impl<'a> Queries<'a> {
    pub fn new(dialect: Dialect, relation: &'a Relation) -> Self {
        Self { dialect, relation, hides_values: false, omits_schema: false }
    }

    /// For people to read, with `?` for each value.
    pub fn hiding_values(self) -> Self {
        Self { hides_values: true, ..self }
    }

    /// Names the table as most applications do: without its schema, where the search path finds it.
    pub fn by_search_path(self) -> Self {
        Self { omits_schema: self.relation.is_on_search_path, ..self }
    }

    fn table(self) -> String {
        let name = &self.relation.name;
        if self.omits_schema { self.dialect.name(&name.table) } else { self.dialect.table(name) }
    }

    /// On PostgreSQL the name of a column that is gone finds the whole row, if that is the table's name too. Nor would
    /// `t.count` do, which then calls `count(t)`.
    fn source(self) -> String {
        let name = &self.relation.name.table;
        self.table() + if self.relation.position(name).is_some() { ALIAS } else { "" }
    }

    /// Gives a row if a column is at most this value in one.
    pub fn any_row_up_to(self, column: usize, value: &Cell) -> String {
        format!("SELECT 1 FROM {} WHERE {} <= {} LIMIT 1", self.source(), self.name(column), self.value(value))
    }

    pub fn any_row(self) -> String {
        format!("SELECT 1 FROM {} LIMIT 1", self.table())
    }

    pub fn full_text_search(self, index: &Index) -> String {
        let columns = listed(index.columns.iter().map(|name| self.dialect.name(name)));
        format!("SELECT 1 FROM {} WHERE MATCH ({columns}) AGAINST ('migrationgate') LIMIT 1", self.table())
    }

    /// A condition for the rows in which a column has reached a value.
    pub fn at_least(self, column: usize, value: &Cell) -> String {
        format!("{} >= {}", self.name(column), self.value(value))
    }

    /// A column's value in the row that has `skipped` rows above it in that column.
    pub fn value_from_top(self, column: usize, skipped: u64) -> String {
        let (name, table) = (self.name(column), self.table());
        format!("SELECT {name} FROM {table} WHERE {name} IS NOT NULL ORDER BY {name} DESC LIMIT 1 OFFSET {skipped}")
    }

    /// The values that one row, the last by the key, has in some columns, none of them NULL.
    pub fn last_values(self, columns: &[usize]) -> String {
        let given: Vec<_> = columns.iter().map(|at| format!("{} IS NOT NULL", self.name(*at))).collect();
        let (names, table) = (self.names(columns.iter().copied()), self.table());
        format!("SELECT {names} FROM {table} WHERE {} {} LIMIT 1", given.join(" AND "), self.newest_first(None))
    }

    /// By a column, and then by the key, so that the same rows come on every run.
    fn newest_first(self, column: Option<usize>) -> String {
        let key = self.relation.addresses().next().unwrap_or_default();
        let order = column.into_iter().chain(key.into_iter().filter(|at| Some(*at) != column));
        Some(listed(order.map(|at| self.name(at) + " DESC")))
            .filter(|order| !order.is_empty())
            .map(|order| format!("ORDER BY {order}"))
            .unwrap_or_default()
    }

    fn name(self, column: usize) -> String {
        self.dialect.name(&self.relation.columns[column].name)
    }

    fn names(self, columns: impl IntoIterator<Item = usize>) -> String {
        listed(columns.into_iter().map(|at| self.name(at)))
    }

    fn value(self, cell: &Cell) -> String {
        if self.hides_values { "?".into() } else { self.dialect.value(cell) }
    }

    fn equations(self, values: &Values) -> impl Iterator<Item = String> {
        values.iter().map(move |(at, cell)| format!("{} = {}", self.name(*at), self.value(cell)))
    }

    fn condition(self, row: &Values) -> String {
        if row.is_empty() { "FALSE".into() } else { self.equations(row).collect::<Vec<_>>().join(" AND ") }
    }

    fn overriding(self, mut columns: impl Iterator<Item = usize>) -> &'static str {
        if columns.any(|at| self.relation.columns[at].is_counter()) { overriding_identity(self.dialect) } else { "" }
    }

    pub fn select(self, columns: &[usize]) -> String {
        let list = if columns.is_empty() { "1".into() } else { self.names(columns.iter().copied()) };
        format!("SELECT {list} FROM {} LIMIT 0", self.source())
    }

    pub fn find(self, columns: &[usize], row: &Values) -> String {
        let names = self.names(columns.iter().copied());
        format!("SELECT {names} FROM {} WHERE {} LIMIT 1", self.source(), self.condition(row))
    }

    pub fn insert(self, values: &Values) -> String {
        if values.is_empty() {
            return match self.dialect.family() {
                Family::Postgres => format!("INSERT INTO {} DEFAULT VALUES", self.table()),
                Family::Mysql => format!("INSERT INTO {} VALUES ()", self.table()),
            };
        }
        let columns = values.iter().map(|(at, _)| *at);
        let cells = listed(values.iter().map(|(_, cell)| self.value(cell)));
        format!(
            "INSERT INTO {} ({}){} VALUES ({cells})",
            self.table(),
            self.names(columns.clone()),
            self.overriding(columns)
        )
    }

    /// Returns what the server put in `counter`.
    pub fn insert_counting(self, values: &Values, counter: usize) -> String {
        let returning = format!(" RETURNING {}", self.name(counter));
        self.insert(values)
            + match self.dialect.family() {
                Family::Postgres => &returning,
                Family::Mysql => "; SELECT LAST_INSERT_ID()",
            }
    }

    pub fn insert_nothing(self, columns: &[usize]) -> String {
        let (table, names) = (self.table(), self.names(columns.iter().copied()));
        let overriding = self.overriding(columns.iter().copied());
        format!("INSERT INTO {table} ({names}){overriding} SELECT {names} FROM {table} WHERE FALSE")
    }

    /// Where an upsert names its key, it needs no row to fail.
    pub fn upsert_nothing(self, key: &Index, columns: &[usize]) -> String {
        format!("{} ON CONFLICT {} DO NOTHING", self.insert_nothing(columns), key.conflict_target())
    }

    pub fn insert_unless_taken(self, key: &Index, values: &Values) -> String {
        format!("{} ON CONFLICT {} DO NOTHING", self.insert(values), key.conflict_target())
    }

    /// Elsewhere it takes a row.
    pub fn upsert(self, values: &Values) -> String {
        let no_change = self.no_change(values.iter().map(|(at, _)| *at).take(1));
        format!("{} ON DUPLICATE KEY UPDATE {no_change}", self.insert(values))
    }

    fn no_change(self, columns: impl Iterator<Item = usize>) -> String {
        listed(columns.map(|at| format!("{0} = {0}", self.name(at))))
    }

    /// Sets columns to themselves. An empty `row` is no row.
    pub fn touch(self, columns: &[usize], row: &Values) -> String {
        format!("UPDATE {} SET {} WHERE {}", self.table(), self.no_change(columns.iter().copied()), self.condition(row))
    }

    /// The same, for some row of which a condition holds.
    pub fn touch_any(self, columns: &[usize], condition: &str) -> String {
        self.update_any(&self.no_change(columns.iter().copied()), condition)
    }

    /// Moves the dates of such a row together, until the earliest of those that tell when it was `written` is now.
    pub fn redate_any(self, dates: &[usize], written: &[usize], days_ahead: usize, condition: &str) -> Option<String> {
        let age = format!("now() - least({}) + interval '{days_ahead} days'", self.names(written.iter().copied()));
        let moves = listed(dates.iter().map(|at| format!("{0} = {0} + ({age})", self.name(*at))));
        match self.dialect.family() {
            Family::Postgres => (!dates.is_empty()).then(|| self.update_any(&moves, condition)),
            // Its rows keep all checks, and a trigger is tried on a row that has a key.
            Family::Mysql => None,
        }
    }

    fn update_any(self, assignments: &str, condition: &str) -> String {
        let (table, first) = (self.table(), format!("WHERE {condition} LIMIT 1"));
        let row = match self.dialect.family() {
            Family::Postgres => format!("WHERE (tableoid, ctid) = (SELECT tableoid, ctid FROM {table} {first})"),
            Family::Mysql => first,
        };
        format!("UPDATE {table} SET {assignments} {row}")
    }

    pub fn update(self, values: &Values, row: &Values) -> String {
        format!("UPDATE {} SET {} WHERE {}", self.table(), listed(self.equations(values)), self.condition(row))
    }

    pub fn delete(self, row: &Values) -> String {
        format!("DELETE FROM {} WHERE {}", self.table(), self.condition(row))
    }

    /// Gives all columns.
    pub fn sample(self, pick: &Pick) -> String {
        self.sample_among(pick, None, "TRUE")
    }

    /// The same, among the rows of which a condition holds. `age` is a column that is greater in a newer row.
    pub fn sample_among(self, pick: &Pick, age: Option<usize>, among: &str) -> String {
        let newest_first = self.newest_first(age);
        let name = |column: &Column| self.dialect.name(&column.name);
        let extreme = |column: &Column, direction: &str| {
            let is_text = matches!(column.class, TypeClass::Text { .. });
            let measure = if is_text { format!("char_length({})", name(column)) } else { name(column) };
            let ties = newest_first.replace("ORDER BY", ",");
            format!("AND {} IS NOT NULL ORDER BY {measure} {direction} {ties} LIMIT 1", name(column))
        };
        let choice = match pick {
            Pick::Newest(count) => format!("{newest_first} LIMIT {count}"),
            Pick::Null(column) => format!("AND {} IS NULL {newest_first} LIMIT 1", name(column)),
            Pick::Least(column) => extreme(column, "ASC"),
            Pick::Most(column) => extreme(column, "DESC"),
            Pick::NoneOf(column, cells) => {
                let known = listed(cells.iter().map(|cell| self.value(cell)));
                // Some types, such as `json`, have no equality.
                let is_opaque = matches!(column.class, TypeClass::Document | TypeClass::Other);
                let own = if is_opaque { self.as_text(column) } else { name(column) };
                format!("AND {own} NOT IN ({known}) {newest_first} LIMIT 1")
            }
        };
        let may_be_large = |column: &&Column| match column.class {
            TypeClass::Text { length } | TypeClass::Bytes { length } => length > LARGEST_VALUE as u64,
            class => matches!(class, TypeClass::Document | TypeClass::Other),
        };
        let is_small = |column| format!(" AND coalesce(octet_length({}), 0) <= {LARGEST_VALUE}", self.as_text(column));
        let small: String = self.relation.columns.iter().filter(may_be_large).map(is_small).collect();
        let names = self.names(0..self.relation.columns.len());
        format!(
            "SELECT * FROM (SELECT {names} FROM {} WHERE {among} {choice}) AS model WHERE TRUE{small}",
            self.table()
        )
    }

    fn as_text(self, column: &Column) -> String {
        self.dialect.name(&column.name)
            + match self.dialect.family() {
                Family::Postgres => "::text",
                Family::Mysql => "",
            }
    }
}

/// What an `INSERT` needs to give an identity column its value.
pub fn overriding_identity(dialect: Dialect) -> &'static str {
    match dialect.family() {
        Family::Postgres => " OVERRIDING SYSTEM VALUE",
        Family::Mysql => "",
    }
}

/// A call with its first `arguments`, each as `argument` writes it.
pub fn call_with(dialect: Dialect, routine: &Routine, arguments: usize, argument: impl Fn(usize) -> String) -> String {
    let call = format!("{}({})", dialect.table(&routine.name), listed((0..arguments).map(argument)));
    match &routine.results[..] {
        _ if routine.is_procedure => format!("CALL {call}"),
        [] => format!("SELECT {call}"),
        results => {
            let alias = if results.contains(&routine.name.table) { ALIAS } else { "" };
            format!("SELECT {} FROM {call}{alias}", listed(results.iter().map(|name| dialect.name(name))))
        }
    }
}

/// For people to read.
pub fn call(dialect: Dialect, routine: &Routine, arguments: usize) -> String {
    call_with(dialect, routine, arguments, |at| match (dialect.family(), &routine.parameters[at]) {
        (Family::Postgres, Parameter { mode: Mode::Out, .. }) => "NULL".into(),
        (Family::Postgres, parameter) => format!("?::{}", parameter.type_name),
        (Family::Mysql, Parameter { mode: Mode::Out, .. }) => "@out".into(),
        (Family::Mysql, _) => "?".into(),
    })
}
