//! What a statement does, in the same types for every engine. Each `text` is the author's own, to be written out again.

mod definitions;
mod rows;
#[cfg(test)]
mod tests;

pub use self::definitions::*;
pub use self::rows::*;
use super::tokens::Token;
use crate::model::TableName;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Operation {
    CreateTable(CreateTable),
    CreateIndex(CreateIndex),
    /// Of anything but a table or an index.
    Create(Create),
    AlterTable(Alter),
    /// Of anything but a table.
    Alter(Alter),
    /// MySQL's `RENAME TABLE`: each old name with its new one.
    RenameTables(Vec<(Name, Name)>),
    Drop(DropObjects),
    Comment,
    /// Also `REVOKE`.
    Grant(Grant),
    Maintain(Maintenance),

    /// Also `REPLACE`, `COPY ... FROM` and `LOAD DATA`.
    Insert(Insert),
    Update(Update),
    Delete(Rows),
    /// Its inserts, updates and deletes are inner operations.
    Merge(Name),
    Truncate {
        tables: Vec<Name>,
        cascades: bool,
    },
    /// A query, or `SHOW`. Only its inner operations may change anything.
    Select,
    /// `SELECT ... FOR UPDATE` or `FOR SHARE`, and MySQL's `LOCK IN SHARE MODE`.
    LockRows(Rows),
    /// With no table, MySQL's `FLUSH TABLES WITH READ LOCK`.
    LockTables(Vec<Name>),
    UnlockTables,

    /// Also `RESET` and `set_config`.
    Set(Setting),
    Begin,
    Commit,
    Rollback,
    /// Sets one, releases it or rolls back to it.
    Savepoint,

    /// `DO` or `BEGIN NOT ATOMIC`. Its statements are inner operations, whichever branch they are in.
    Block,
    /// `CALL`.
    CallProcedure(Name),
    /// An inner operation: an expression that runs now calls this function, which may be a built-in one.
    CallFunction(Name),
    /// Keeps SQL for later under a name in lower case: `PREPARE`, or SQL text that is assigned to a variable.
    Prepare {
        name: String,
        code: Vec<Operation>,
    },
    /// Runs what `Prepare` has kept.
    Execute(String),

    /// A known kind of statement that none of the others describes.
    Other,
    /// Text that could not be read, or SQL that is put together at run time. It may do anything, and excuses nothing.
    Unknown,
}

impl Operation {
    /// The table, or view, that it is about.
    pub fn table(&self) -> Option<&Name> {
        match self {
            Self::CreateTable(CreateTable { table, .. })
            | Self::CreateIndex(CreateIndex { table, .. })
            | Self::AlterTable(Alter { name: table, .. })
            | Self::Insert(Insert { table, .. })
            | Self::Merge(table) => Some(table),
            Self::Update(Update { rows, .. }) | Self::Delete(rows) | Self::LockRows(rows) => Some(&rows.table),
            Self::Create(Create { kind, name, table, .. }) | Self::Alter(Alter { kind, name, table, .. }) => {
                table.as_ref().or(kind.is_relation().then_some(name))
            }
            Self::Drop(drop) => drop.table.as_ref().or(drop.names.first().filter(|_| drop.kind.is_relation())),
            Self::Maintain(Maintenance { kind, names, .. }) => names.first().filter(|_| kind.is_relation()),
            Self::Truncate { tables, .. } | Self::LockTables(tables) => tables.first(),
            Self::RenameTables(pairs) => pairs.first().map(|(old, _)| old),
            _ => None,
        }
    }

    /// The rows that it updates, deletes or locks.
    pub fn rows(&self) -> Option<&Rows> {
        match self {
            Self::Update(Update { rows, .. }) | Self::Delete(rows) | Self::LockRows(rows) => Some(rows),
            _ => None,
        }
    }

    /// It is an `INSERT`, an `UPDATE`, a `DELETE` or a `MERGE`.
    pub fn writes_rows(&self) -> bool {
        matches!(self, Self::Insert(_) | Self::Update(_) | Self::Delete(_) | Self::Merge(_))
    }

    /// The changes of an `ALTER TABLE`.
    pub fn table_changes(&self) -> impl Iterator<Item = &Alteration> + Clone {
        let actions = if let Self::AlterTable(alter) = self { &alter.actions[..] } else { &[] };
        actions.iter().map(|action| &action.kind)
    }

    pub fn is_concurrent(&self) -> bool {
        match self {
            Self::CreateIndex(CreateIndex { is_concurrent, .. })
            | Self::Drop(DropObjects { is_concurrent, .. })
            | Self::Maintain(Maintenance { is_concurrent, .. }) => *is_concurrent,
            _ => self.table_changes().any(|it| matches!(it, Alteration::DetachPartition { is_concurrent: true, .. })),
        }
    }
}

/// Stands in for each part of dynamic SQL that is filled in at run time.
pub(super) const COMPUTED: &str = "_computed_at_run_time_";

/// The name of any object. That of a MySQL account is `user@host`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Name {
    pub schema: Option<String>,
    /// Without quotes, and folded as the server folds it.
    pub name: String,
    /// With its schema and its quotes.
    pub text: String,
}

impl Name {
    /// Whatever the case.
    pub fn is(&self, name: &str) -> bool {
        self.name == name || self.name.to_lowercase() == name.to_lowercase()
    }

    /// A name with no schema may be that of a table in any.
    pub fn matches(&self, table: &TableName) -> bool {
        self.is(&table.table) && self.schema.as_ref().is_none_or(|it| it.to_lowercase() == table.schema.to_lowercase())
    }

    /// Dynamic SQL fills it in, so it may be any name.
    pub fn is_computed(&self) -> bool {
        self.name.contains(COMPUTED)
    }
}

/// A part of a statement, with its text.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Clause<T> {
    pub kind: T,
    pub text: String,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Expression {
    pub text: String,
    /// Its names and keywords, in order and in lower case.
    pub words: Vec<String>,
    /// Those of its words that stand before a dot and a name.
    pub qualifiers: Vec<String>,
    /// The functions that it calls, in lower case and without their schemas.
    pub calls: Vec<String>,
    /// The column that it is, at most cast to another type, in lower case.
    pub column: Option<String>,
}

impl Expression {
    pub(super) fn new(text: &str, tokens: &[Token], column: Option<String>) -> Self {
        Self {
            text: text.to_owned(),
            words: tokens.iter().filter_map(Token::name).map(str::to_lowercase).collect(),
            qualifiers: (tokens.windows(3).filter(|it| it[1].is(".") && it[2].name().is_some()))
                .filter_map(|it| Some(it[0].name()?.to_lowercase()))
                .collect(),
            calls: called_functions(tokens).collect(),
            column: column.map(|name| name.to_lowercase()),
        }
    }

    /// Somewhere the word qualifies no name, so a table's would stand for its whole row or for the table itself.
    pub fn has_unqualifying_word(&self, word: &str) -> bool {
        let (word, count) =
            (word.to_lowercase(), |all: &[String], word: &str| all.iter().filter(|it| *it == word).count());
        count(&self.words, &word) > count(&self.qualifiers, &word)
    }

    pub fn has_word(&self, word: &str) -> bool {
        self.words.contains(&word.to_lowercase())
    }
}

/// The names before a bracket, other than keywords and the types of casts, in lower case.
pub(super) fn called_functions(tokens: &[Token]) -> impl Iterator<Item = String> {
    const KEYWORDS: &str = "all and any array as between by case cast distinct else exists filter from in index join key \
        lateral like not on or over partition row select set some then union using value values varying when where";
    let is_call = |at: &usize| {
        tokens[at + 1].is("(")
            && !KEYWORDS.split(' ').any(|keyword| tokens[*at].is(keyword))
            && !tokens[..*at].last().is_some_and(|before| before.is_any(&[":", "as"]))
    };
    (0..tokens.len().saturating_sub(1)).filter(is_call).filter_map(|at| tokens[at].name()).map(str::to_lowercase)
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Setting {
    /// In lower case. `SET TIME ZONE` sets `timezone`, `SET ROLE` `role`, MySQL's `USE` `database`, and `RESET ALL`
    /// `all`. MySQL's user variables keep their `@`.
    pub name: String,
    /// Without quotes, where it is one string. None for the default.
    pub value: Option<String>,
    pub scope: Scope,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    /// One transaction, or on MariaDB one statement.
    Local,
    Session,
    Global,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Maintenance {
    pub command: MaintenanceCommand,
    pub kind: ObjectKind,
    /// Empty for the whole database.
    pub names: Vec<Name>,
    pub is_concurrent: bool,
    /// All before the first name.
    pub head: String,
}

impl Maintenance {
    pub fn is_vacuum(&self) -> bool {
        matches!(self.command, MaintenanceCommand::Vacuum | MaintenanceCommand::VacuumFull)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MaintenanceCommand {
    Analyze,
    Cluster,
    /// MySQL's `OPTIMIZE TABLE` and `REPAIR TABLE`.
    Optimize,
    Refresh,
    Reindex,
    Vacuum,
    VacuumFull,
}
