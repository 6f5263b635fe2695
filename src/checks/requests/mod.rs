//! What the migration's SQL asks for. The text never shows that something changed: it only tells a change that was
//! asked for from one that came with it, and names the statement.

mod actions;
mod search_path;
#[cfg(test)]
mod tests;
mod writes;

use std::collections::{BTreeSet, HashMap};

use self::search_path::SearchPath;
pub use self::writes::{Origin, Write, WriteKind, Writes};
use super::Context;
use crate::engine::Schema;
use crate::model::TableName;
use crate::rehearsal::StatementId;
use crate::sql::operation::{self, Alteration, ColumnDefinition};
use crate::sql::{Dialect, Operation, Parsed, Statement, StoredCode};

#[derive(Default)]
pub struct Requests {
    /// In the order in which they are sent.
    all: Vec<Request>,
    /// Positions in `all`, by the table's name.
    by_table: HashMap<String, Vec<usize>>,
    /// The positions of those that create, drop or rename a table.
    naming: Vec<usize>,
    /// All that the statements run, also in the routines that they call.
    operations: Vec<(StatementId, Operation)>,

    /// It builds SQL as it runs, or has some that cannot be read, so it may ask for more than this shows.
    pub has_dynamic_sql: bool,
    /// The first statement that switches the checks of foreign keys off.
    pub checks_off: Option<StatementId>,
}

pub struct Request {
    pub place: StatementId,
    pub table: Name,
    pub action: Action,
}

/// A table as a statement names it, in lower case.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Name {
    schema: Option<String>,
    table: String,
}

/// Columns' names are in lower case.
pub enum Action {
    Insert,
    /// `INSERT ... SELECT` or `CREATE TABLE ... AS`.
    Copy(Vec<(CopyTarget, Value)>),
    Update {
        column: String,
        value: Value,
        rows: Rows,
    },
    Delete(Rows),
    /// `REPLACE ... SELECT` deletes each row whose key it meets. That cascades, and asks for no row to be left out.
    ReplaceByCopy,
    Truncate {
        cascades: bool,
    },
    Create,
    Drop,
    Rename(Name),
    AddColumn {
        column: String,
        has_default: bool,
    },
    DropColumn(String),
    RenameColumn(String, String),
    /// `ALTER COLUMN ... TYPE`, `MODIFY` or `CHANGE`.
    Redefine {
        column: String,
        using: Option<Value>,
        definition: ColumnDefinition,
    },
    ConvertCharset,
    /// MariaDB's `ALTER IGNORE TABLE`, which deletes the rows that break a new unique key.
    AlterIgnoringDuplicates,
}

pub enum CopyTarget {
    Column(String),
    Position(usize),
}

/// An expression that gives a column its value.
pub struct Value {
    /// The names and keywords in it.
    pub words: Vec<String>,
    /// It is one column, at most cast to another type.
    pub is_plain: bool,
}

#[derive(Clone, Copy)]
pub enum Rows {
    All,
    Some,
}

/// The requests on one table under each of its names, and on the table that takes its name.
pub struct History<'a> {
    pub requests: Vec<&'a Request>,
    /// Each name that either table has had, in lower case and without the schema.
    pub names: Vec<String>,
    /// None once it is dropped.
    pub last_name: Option<Name>,
}

impl Name {
    fn of(name: &TableName) -> Self {
        Self { schema: Some(name.schema.to_lowercase()), table: name.table.to_lowercase() }
    }

    fn stated(name: &operation::Name) -> Self {
        Self { schema: name.schema.as_deref().map(str::to_lowercase), table: name.name.to_lowercase() }
    }

    pub fn may_be(&self, other: &Self) -> bool {
        self.table == other.table && self.schema.as_ref().zip(other.schema.as_ref()).is_none_or(|(a, b)| a == b)
    }

    pub fn matches(&self, name: &TableName) -> bool {
        self.may_be(&Self::of(name))
    }
}

impl Value {
    pub fn mentions_null(&self) -> bool {
        self.words.iter().any(|word| word == "null" || word == "nullif")
    }
}

impl Requests {
    /// `statements` are those of the files in their order, followed by a command's.
    pub fn of_migrations(context: &Context, statements: &[&Statement], catalog: &Schema) -> Self {
        let files = context.plan().migrations.iter().enumerate();
        let in_files =
            files.flat_map(|(file, it)| (0..it.statements.len()).map(move |statement| StatementId { file, statement }));
        let places = in_files.chain((0..).map(|statement| StatementId { file: 0, statement }));
        let parsed = places.zip(statements).map(|(place, statement)| (place, &*statement.parsed));
        Self::read_on(SearchPath::of_migrations(context, catalog), Dialect(context.rehearsal.flavour), parsed, catalog)
    }

    pub fn read<'a>(
        dialect: Dialect,
        statements: impl Iterator<Item = (StatementId, &'a Parsed)>,
        catalog: &Schema,
    ) -> Self {
        Self::read_on(SearchPath::default(), dialect, statements, catalog)
    }

    fn read_on<'a>(
        mut path: SearchPath,
        dialect: Dialect,
        statements: impl Iterator<Item = (StatementId, &'a Parsed)>,
        catalog: &Schema,
    ) -> Self {
        let routine = |name: &str| catalog.routine_bodies.get(name).map(String::as_str);
        let (mut stored, mut requests) = (StoredCode::new(dialect, &routine), Self::default());
        for (place, statement) in statements {
            for mut operation in stored.run(statement) {
                let is_own = operation == statement.operation;
                path.follow(place, &mut operation, is_own);
                for (table, action) in actions::of(&operation) {
                    requests.push(Request { place, table, action });
                }
                requests.has_dynamic_sql |= operation == Operation::Unknown;
                requests.checks_off = requests.checks_off.or(actions::switches_checks_off(&operation).then_some(place));
                requests.operations.push((place, operation));
            }
        }
        requests
    }

    /// In the order in which they run.
    pub fn operations(&self) -> impl DoubleEndedIterator<Item = (StatementId, &Operation)> + Clone {
        self.operations.iter().map(|(place, operation)| (*place, operation))
    }

    /// The last statement that runs such an operation.
    pub fn last(&self, is_it: impl Fn(&Operation) -> bool) -> Option<StatementId> {
        self.operations().rfind(|(_, operation)| is_it(operation)).map(|(place, _)| place)
    }

    /// Whether MySQL drops, empties or exchanges one of the table's partitions.
    pub fn removes_partition(&self, name: &TableName) -> bool {
        self.operations().any(|(_, operation)| {
            let is_on_it = operation.table().is_some_and(|table| table.matches(name));
            operation.table_changes().any(|change| match change {
                Alteration::EmptyPartitions(_) => is_on_it,
                Alteration::ExchangePartition(other) => is_on_it || other.matches(name),
                _ => false,
            })
        })
    }

    fn push(&mut self, request: Request) {
        self.by_table.entry(request.table.table.clone()).or_default().push(self.all.len());
        if matches!(request.action, Action::Create | Action::Drop | Action::Rename(_)) {
            self.naming.push(self.all.len());
        }
        self.all.push(request);
    }

    pub fn history(&self, table: &TableName) -> History<'_> {
        let (own, naming) = (Name::of(table), self.naming.iter().map(|at| &self.all[*at]));
        let (mut names, mut last_name) = (vec![own.clone()], Some(own.clone()));
        for request in naming.clone() {
            match &request.action {
                _ if !last_name.as_ref().is_some_and(|name| name.may_be(&request.table)) => {}
                Action::Rename(to) => {
                    names.push(to.clone());
                    last_name = Some(to.clone());
                }
                Action::Drop => last_name = None,
                _ => {}
            }
        }
        let mut successor = own;
        for request in naming.rev() {
            if matches!(&request.action, Action::Rename(to) if to.may_be(&successor)) {
                successor = request.table.clone();
                names.push(successor.clone());
            }
        }
        let on = |name: &Name| {
            let positions = self.by_table.get(&name.table).into_iter().flatten().copied();
            positions.filter(|at| self.all[*at].table.may_be(name)).collect::<Vec<_>>()
        };
        let positions: BTreeSet<_> = names.iter().flat_map(on).collect();
        let names = names.into_iter().map(|name| name.table).collect();
        History { requests: positions.into_iter().map(|at| &self.all[at]).collect(), names, last_name }
    }
}

impl<'a> History<'a> {
    pub fn last(&self, is_it: impl Fn(&Action) -> bool) -> Option<&'a Request> {
        self.requests.iter().copied().rfind(|request| is_it(&request.action))
    }

    pub fn has(&self, is_it: impl Fn(&Action) -> bool) -> bool {
        self.last(is_it).is_some()
    }

    /// The names of a column and of the one that takes its name; and its own last name, unless it is dropped.
    pub fn column_names(&self, column: &str) -> (Vec<String>, Option<String>) {
        let own = column.to_lowercase();
        let (mut names, mut last_name) = (vec![own.clone()], Some(own.clone()));
        for request in &self.requests {
            match &request.action {
                Action::RenameColumn(from, to) if last_name.as_ref() == Some(from) => {
                    names.push(to.clone());
                    last_name = Some(to.clone());
                }
                Action::DropColumn(name) if last_name.as_ref() == Some(name) => last_name = None,
                _ => {}
            }
        }
        let mut successor = &own;
        for request in self.requests.iter().rev() {
            match &request.action {
                Action::RenameColumn(from, to) if to == successor => {
                    successor = from;
                    names.push(from.clone());
                }
                _ => {}
            }
        }
        (names, last_name)
    }
}
