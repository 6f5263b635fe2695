//! A schema as an application's author sees it: what can be queried and called, and with what.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::model::TableName;
use crate::sql::Dialect;
use crate::sql::tokens::{Token, unquote};

#[derive(Debug, Default)]
pub struct Schema {
    /// Without partitions, which an application reaches through their parent, and without extensions' own.
    pub relations: BTreeMap<TableName, Relation>,
    pub routines: Vec<Routine>,
    pub invalid_indexes: Vec<TableName>,
    /// Of each table that has rows of its own, partitions too.
    pub storage: BTreeMap<TableName, Storage>,
}

#[derive(Clone, Debug)]
pub struct Storage {
    /// Differs once the table has been rewritten.
    pub file: String,
    /// The server's estimates.
    pub rows: u64,
    pub bytes: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Relation {
    pub name: TableName,
    pub kind: RelationKind,
    pub columns: Vec<Column>,
    /// The primary key first.
    pub keys: Vec<UniqueKey>,
    /// The names of its constraints and unique indexes.
    pub constraints: Vec<String>,
    /// The conditions of the checks that its rows were never tested against.
    pub unproven_checks: Vec<String>,
    pub has_triggers: bool,
    /// The names of its triggers, and of the functions that they call.
    pub triggers: Vec<String>,
    /// A view's query, or the bodies of a table's triggers.
    pub code: String,
    /// A text that names the tables from which it inherits, and the functions that its columns' checks call.
    pub depends_on: String,
    pub foreign_keys: Vec<ForeignKey>,
    pub full_text_indexes: Vec<FullTextIndex>,
    /// Its name alone, without the schema, leads to it.
    pub is_on_search_path: bool,
    /// Those of the snapshot's roles that own it or may use it, superusers aside.
    pub roles: Vec<String>,
    /// Some role is granted single columns of it.
    pub has_column_grants: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ForeignKey {
    pub name: String,
    pub columns: Vec<String>,
    pub parent: TableName,
    pub parent_columns: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct FullTextIndex {
    pub name: String,
    pub columns: Vec<String>,
}

/// The sequence or `AUTO_INCREMENT` that fills a column.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Counter {
    /// None for `AUTO_INCREMENT`.
    pub sequence: Option<String>,
    pub next: i128,
    pub step: i128,
    /// The last value that the sequence itself can give.
    pub last_possible: i128,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum RelationKind {
    Table,
    View,
    /// A materialized view or a sequence.
    ReadOnly,
    /// A query on it would reach another server.
    Remote,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Column {
    pub name: String,
    /// As the server writes it.
    pub type_name: String,
    pub class: TypeClass,
    /// The values that its enum, or a check that lists them, allows.
    pub labels: Vec<String>,
    /// The default, where it is a constant.
    pub constant_default: Option<String>,
    pub is_nullable: bool,
    pub fill: DefaultKind,
    /// It is in a foreign key.
    pub is_reference: bool,
    /// `SELECT *` leaves it out.
    pub is_hidden: bool,
}

/// As much of a type as it takes to make up a value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum TypeClass {
    Integer {
        largest: u64,
    },
    Number,
    Text {
        length: u64,
    },
    Bytes {
        length: u64,
    },
    Uuid,
    Date,
    Boolean,
    /// JSON or an array, of which `{}` is one.
    Document,
    Other,
}

/// What the server puts in a column that an insert leaves out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum DefaultKind {
    Nothing,
    Default,
    /// The next number, which a rollback does not give back.
    Counter,
    /// The same, and no update may set it.
    StrictCounter,
    /// No statement may set it.
    Generated,
}

impl Column {
    pub fn is_counter(&self) -> bool {
        matches!(self.fill, DefaultKind::Counter | DefaultKind::StrictCounter)
    }

    /// An insert must name it.
    pub fn is_required(&self) -> bool {
        !self.is_nullable && self.fill == DefaultKind::Nothing
    }

    pub fn is_settable(&self) -> bool {
        !matches!(self.fill, DefaultKind::StrictCounter | DefaultKind::Generated)
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct UniqueKey {
    pub name: String,
    pub columns: Vec<String>,
    /// It has no expression and no condition.
    pub is_plain: bool,
    pub is_deferrable: bool,
    /// What names it after `ON CONFLICT`, where an upsert names its key.
    pub target: Option<String>,
    /// Its columns and expressions as SQL. Empty where the server does not give them all.
    pub parts: Vec<String>,
    /// The condition of a partial index.
    pub condition: Option<String>,
}

impl Schema {
    /// What a query for `old` finds in this schema: by its name alone where that found it, and else by its full name.
    pub fn successor_of(&self, old: &Relation) -> Option<&Relation> {
        let same = self.relations.get(&old.name);
        if !old.is_on_search_path || same.is_some_and(|it| it.is_on_search_path) {
            return same;
        }
        self.relations.values().find(|it| it.is_on_search_path && it.name.table == old.name.table)
    }
}

impl Relation {
    /// Gives the column the values of a check such as `state IN ('a', 'b')`, unless it has an enum's.
    pub(super) fn take_listed_values(&mut self, dialect: Dialect, check: &str, of_column: Option<&str>) {
        let tokens = dialect.tokens(check);
        let has = |words: &[&str]| tokens.iter().any(|token| token.is_any(words));
        let is_a_list = has(&["in", "any", "or"]) && !has(&["not", "all", "<", ">", "<>", "!", "~", "like", "between"]);
        let names: Vec<_> =
            of_column.map_or_else(|| tokens.iter().filter_map(Token::name).collect(), |name| vec![name]);
        let mut named = self.columns.iter_mut().filter(|column| names.contains(&column.name.as_str()));
        if let (Some(column), None) = (named.next(), named.next())
            && is_a_list
            && column.labels.is_empty()
        {
            column.labels = tokens.iter().filter(|token| token.is_literal()).map(literal_value).collect();
        }
    }

    pub fn new(name: TableName, kind: RelationKind) -> Self {
        Self {
            name,
            kind,
            columns: Vec::new(),
            keys: Vec::new(),
            constraints: Vec::new(),
            unproven_checks: Vec::new(),
            has_triggers: false,
            triggers: Vec::new(),
            code: String::new(),
            depends_on: String::new(),
            foreign_keys: Vec::new(),
            full_text_indexes: Vec::new(),
            is_on_search_path: false,
            roles: Vec::new(),
            has_column_grants: false,
        }
    }

    pub fn position(&self, column: &str) -> Option<usize> {
        let find = |is_it: fn(&str, &str) -> bool| self.columns.iter().position(|own| is_it(&own.name, column));
        find(str::eq).or_else(|| find(str::eq_ignore_ascii_case))
    }

    pub fn column(&self, name: &str) -> Option<&Column> {
        self.columns.get(self.position(name)?)
    }

    /// The positions of a key's columns.
    pub fn positions(&self, key: &UniqueKey) -> Vec<usize> {
        key.columns.iter().filter_map(|name| self.position(name)).collect()
    }

    /// The keys that tell one row from all others, each as its columns' positions.
    pub fn addresses(&self) -> impl Iterator<Item = Vec<usize>> {
        let plain = self.keys.iter().filter(|key| key.is_plain).map(|key| self.positions(key));
        plain.filter(|key| !key.is_empty() && key.iter().all(|at| !self.columns[*at].is_nullable))
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Routine {
    pub name: TableName,
    pub is_procedure: bool,
    /// Those that a call passes.
    pub parameters: Vec<Parameter>,
    /// How many of the last ones a call may leave out.
    pub optional: usize,
    /// The columns of a function that returns rows.
    pub results: Vec<String>,
    /// None for a procedure, and where `results` has the columns.
    pub result_type: Option<String>,
    /// None for a language other than SQL and PL/pgSQL, and for an aggregate.
    pub code: Option<String>,
    /// Those of the snapshot's roles that may call it, superusers aside.
    pub roles: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Parameter {
    /// Empty where it has none.
    pub name: String,
    pub type_name: String,
    pub mode: Mode,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Mode {
    In,
    /// Or in and out.
    Out,
    Variadic,
}

impl Routine {
    pub fn signature(&self) -> String {
        let types: Vec<_> = self.parameters.iter().map(|parameter| parameter.type_name.as_str()).collect();
        format!("{}({})", self.name, types.join(", "))
    }
}

/// Every object of a schema, by its kind and name, with a text that differs when the object does.
pub type Definitions = BTreeMap<(String, String), String>;

fn literal_value(token: &Token) -> String {
    if token.text.starts_with('\'') { unquote(token.text) } else { token.text.to_owned() }
}

/// The value of a default such as `'new'::text`, `0` or `true`.
pub(super) fn constant_of(dialect: Dialect, default: &str) -> Option<String> {
    let tokens = dialect.tokens(default);
    match tokens.split_first()? {
        (_, [next, ..]) if !next.text.starts_with(':') => None,
        (first, _) if first.is_literal() => Some(literal_value(first)),
        (first, _) => first.is_any(&["true", "false"]).then(|| first.text[..1].to_lowercase()),
    }
}
