//! A table, a view or a sequence, with its keys, its indexes and what else belongs to it.

use serde::{Deserialize, Serialize};

use super::column::literal_value;
use super::{Column, Heap, IndexDetails, ObjectKind, RelationDetails, TriggerDetails, is_unread};
use crate::model::{Family, TableName};
use crate::sql::Dialect;
use crate::sql::tokens::Token;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Relation {
    pub name: TableName,
    pub kind: RelationKind,
    /// Stays the same through renames and rewrites. Only PostgreSQL has one.
    pub id: Option<String>,
    /// Where its rows are: its partitions on PostgreSQL, or else the table itself.
    pub heaps: Vec<Heap>,
    pub columns: Vec<Column>,
    /// Those that queries can use, the primary key first.
    pub indexes: Vec<Index>,
    /// PostgreSQL's invalid ones, and those that MySQL's planner is told to ignore.
    pub unusable_indexes: Vec<Index>,
    pub full_text_indexes: Vec<Index>,
    /// The unique indexes that reject duplicates, the primary key first.
    pub keys: Vec<Index>,
    pub foreign_keys: Vec<ForeignKey>,
    pub attachments: Vec<Attachment>,
    /// The names of its constraints and unique indexes.
    pub constraints: Vec<String>,
    /// The conditions of the checks that its rows were never tested against.
    pub unproven_checks: Vec<String>,
    /// Or rules, as each of PostgreSQL's views has.
    pub has_triggers: bool,
    /// A view's query, and the bodies of its triggers.
    pub code: String,
    /// The tables and views that a view reads.
    pub sources: Vec<TableName>,
    /// PostgreSQL's, of every level.
    pub partitions: Vec<TableName>,
    /// The columns by which it is divided into those.
    pub partition_key: Vec<String>,
    /// The tables from which it inherits, or of which it is a partition.
    pub parents: Vec<TableName>,
    /// A text that names its parents, and the functions that its columns' checks call.
    pub depends_on: String,
    /// `UNLOGGED` or an engine such as `MEMORY`, where a crash may cost its rows.
    pub unsafe_storage: Option<String>,
    /// Its name alone, without the schema, leads to it.
    pub is_on_search_path: bool,
    /// Those of the snapshot's roles that own it or may use it, superusers aside.
    pub roles: Vec<String>,
    /// Some role is granted single columns of it.
    pub has_column_grants: bool,
    #[serde(skip_serializing_if = "is_unread")]
    pub details: Box<RelationDetails>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum RelationKind {
    #[default]
    Table,
    View,
    MaterializedView,
    /// One that fills no column.
    Sequence,
    /// A query on it would reach another server: a foreign table, or a view or a partitioned table that has one.
    Remote,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Index {
    pub name: String,
    /// `btree`, `gin`, `fulltext`, in lower case.
    pub method: String,
    pub keys: Vec<IndexKey>,
    /// Those that are its keys, or that its keys' expressions use.
    pub columns: Vec<String>,
    /// A unique index's keys as SQL. Empty where the server does not give them all.
    pub parts: Vec<String>,
    pub predicate: Option<String>,
    pub is_unique: bool,
    pub is_primary: bool,
    pub is_deferrable: bool,
    pub is_usable: bool,
    #[serde(skip_serializing_if = "is_unread")]
    pub details: Box<IndexDetails>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum IndexKey {
    Column(String),
    /// Empty where the server does not show it.
    Expression(String),
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ForeignKey {
    pub name: String,
    pub columns: Vec<String>,
    pub parent: TableName,
    pub parent_columns: Vec<String>,
    pub on_delete: ReferentialAction,
    pub on_update: ReferentialAction,
    /// False for one that is `NOT VALID`.
    pub is_validated: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum ReferentialAction {
    #[default]
    Refuse,
    Cascade,
    /// To NULL or to the default.
    Reset,
}

/// Something that belongs to a table, and that a copy of the table does not get by itself.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Attachment {
    pub kind: AttachmentKind,
    pub name: String,
    /// The same for one that does the same under another name. For a trigger on PostgreSQL, its function's name.
    pub definition: String,
    pub is_enabled: bool,
    /// A trigger's or a rule's, such as `insert update`.
    pub events: String,
    /// What a trigger or a rule runs.
    pub code: String,
    #[serde(skip_serializing_if = "is_unread")]
    pub details: Box<TriggerDetails>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum AttachmentKind {
    #[default]
    Trigger,
    Rule,
    /// A check or an exclusion constraint.
    Constraint,
    Policy,
    RowSecurity,
    Publication,
    ReplicaIdentity,
    /// A view reads with the rights of whoever queries it, and not its owner's.
    InvokerRights,
    /// A view's `security_barrier` or `CHECK OPTION`.
    ViewOption,
}

impl Relation {
    pub fn new(name: TableName, kind: RelationKind) -> Self {
        Self { name, kind, ..Self::default() }
    }

    /// It has rows on this server, though some of its partitions may not.
    pub fn is_table(&self) -> bool {
        self.kind == RelationKind::Table || !self.heaps.is_empty()
    }

    /// Also one that reads a foreign table.
    pub fn is_view(&self) -> bool {
        self.kind == RelationKind::View || !self.sources.is_empty()
    }

    pub fn object_kind(&self) -> ObjectKind {
        match self.kind {
            RelationKind::Sequence => ObjectKind::Sequence,
            kind if kind == RelationKind::MaterializedView || self.is_view() => ObjectKind::View,
            _ => ObjectKind::Table,
        }
    }

    pub fn position(&self, column: &str) -> Option<usize> {
        let find = |is_it: &dyn Fn(&str) -> bool| self.columns.iter().position(|own| is_it(&own.name));
        find(&|name| name == column).or_else(|| find(&|name| name.to_lowercase() == column.to_lowercase()))
    }

    pub fn column(&self, name: &str) -> Option<&Column> {
        self.columns.get(self.position(name)?)
    }

    pub fn bytes(&self) -> u64 {
        self.heaps.iter().map(|heap| heap.bytes).sum()
    }

    /// Its triggers and rules.
    pub fn triggers(&self) -> impl Iterator<Item = &Attachment> {
        self.attachments.iter().filter(|it| matches!(it.kind, AttachmentKind::Trigger | AttachmentKind::Rule))
    }

    /// The names of its triggers, and on PostgreSQL of the functions that they call.
    pub fn trigger_names(&self) -> impl Iterator<Item = &String> {
        let triggers = self.attachments.iter().filter(|it| it.kind == AttachmentKind::Trigger);
        triggers.flat_map(|it| [&it.name].into_iter().chain(self.id.as_ref().map(|_| &it.definition)))
    }

    /// The positions of a key's columns.
    pub fn positions(&self, key: &Index) -> Vec<usize> {
        key.columns.iter().filter_map(|name| self.position(name)).collect()
    }

    /// The keys that tell one row from all others, each as its columns' positions.
    pub fn addresses(&self) -> impl Iterator<Item = Vec<usize>> {
        let plain = self.keys.iter().filter(|key| key.is_plain()).map(|key| self.positions(key));
        plain.filter(|key| !key.is_empty() && key.iter().all(|at| !self.columns[*at].is_nullable))
    }

    /// Whether it has the definition, the files and the rows that it had `earlier`, as far as the server tells.
    pub fn is_same_as(&self, earlier: &Self) -> bool {
        // MySQL's statistics never say that there was no write.
        let is_written = |(now, then): (&Heap, &Heap)| now.was_written_since(then).unwrap_or(now.id.is_some());
        self == earlier && !self.heaps.iter().zip(&earlier.heaps).any(is_written)
    }

    /// The text of its defaults, index expressions, checks, policies, triggers and rules.
    pub fn expressions(&self) -> String {
        let defaults = self.columns.iter().filter_map(|column| column.default.as_deref());
        let keys = self.indexes.iter().flat_map(|index| &index.keys).filter_map(|key| match key {
            IndexKey::Expression(text) => Some(text.as_str()),
            IndexKey::Column(_) => None,
        });
        let predicates = self.indexes.iter().filter_map(|index| index.predicate.as_deref());
        let attached = self.attachments.iter().flat_map(|it| [it.definition.as_str(), it.code.as_str()]);
        defaults.chain(keys).chain(predicates).chain(attached).collect::<Vec<_>>().join(" ")
    }

    /// Fills in what follows from the indexes, foreign keys and attachments, once those are read.
    pub fn complete(&mut self, family: Family) {
        // An index that MySQL's planner ignores still rejects duplicates.
        let enforced = self.indexes.iter().filter(|it| it.is_unique && (it.is_usable || family == Family::Mysql));
        self.keys = enforced.cloned().collect();
        self.constraints.extend(self.keys.iter().map(|key| key.name.clone()));
        self.full_text_indexes = self.indexes.iter().filter(|index| index.method == "fulltext").cloned().collect();
        self.unusable_indexes = self.indexes.extract_if(.., |index| !index.is_usable).collect();
        for column in &mut self.columns {
            column.is_reference = self.foreign_keys.iter().any(|key| key.columns.contains(&column.name));
        }
        for trigger in self.attachments.iter().filter(|it| it.kind == AttachmentKind::Trigger) {
            self.has_triggers = true;
            self.code.extend(["\n", &trigger.code]);
        }
    }

    /// Gives the column the values of a check such as `state IN ('a', 'b')`, unless it has an enum's.
    pub(in crate::engine) fn take_listed_values(&mut self, dialect: Dialect, check: &str, of_column: Option<&str>) {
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
}

impl Index {
    /// It has no expression and no condition.
    pub fn is_plain(&self) -> bool {
        self.predicate.is_none() && self.keys.iter().all(|key| matches!(key, IndexKey::Column(_)))
    }

    /// What names a unique one after PostgreSQL's `ON CONFLICT`.
    pub fn conflict_target(&self) -> String {
        let filter = self.predicate.as_ref().map(|condition| format!(" WHERE {condition}")).unwrap_or_default();
        format!("({}){filter}", self.parts.join(", "))
    }
}

impl ForeignKey {
    /// Whatever its name, and whether or not old rows were tested.
    pub fn does_the_same_as(&self, other: &Self) -> bool {
        (&self.columns, &self.parent, &self.parent_columns) == (&other.columns, &other.parent, &other.parent_columns)
            && (self.on_delete, self.on_update) == (other.on_delete, other.on_update)
    }
}
