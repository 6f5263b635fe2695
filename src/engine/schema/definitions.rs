//! Every object of a schema by its kind and name, with texts that differ when the object does.

use std::collections::BTreeMap;
use std::fmt;

use serde::Deserialize;

use super::AttachmentKind;
use crate::model::TableName;

pub type Definitions = BTreeMap<Object, Definition>;

/// An aspect that the object does not have is left out.
pub type Definition = BTreeMap<Aspect, String>;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Object {
    /// The table, view or sequence that it is, or that it belongs to.
    pub table: Option<TableName>,
    pub kind: ObjectKind,
    /// Empty for the table itself.
    pub name: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
pub enum ObjectKind {
    Table,
    View,
    Sequence,
    Column,
    Index,
    /// A primary key or a unique constraint on PostgreSQL, which also has an index.
    Key,
    ForeignKey,
    /// From PostgreSQL 18 on, a column's `NOT NULL` has a name.
    NotNull,
    Statistics,
    Function,
    Procedure,
    Type,
    /// Or one of MySQL's databases.
    Schema,
    Extension,
    Event,
    EventTrigger,
    DefaultPrivileges,
    #[serde(untagged)]
    Attachment(AttachmentKind),
}

/// The ways in which an object may differ, which not every comparison cares about.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
pub enum Aspect {
    /// All that has no aspect of its own.
    Definition,
    /// Whether old rows were tested against a constraint.
    Validity,
    /// The next id.
    Counter,
    Comment,
    /// Or MySQL's definer.
    Owner,
    Grants,
    /// How it is stored, spelled or compiled, such as a column's statistics target or a trigger's SQL mode.
    Settings,
    /// MySQL tests a table's keys in their order.
    KeyOrder,
}

impl Object {
    pub fn of(table: &TableName, kind: ObjectKind, name: &str) -> Self {
        Self { table: Some(table.clone()), kind, name: name.into() }
    }

    pub fn is_relation(&self) -> bool {
        self.name.is_empty() && !matches!(self.kind, ObjectKind::Attachment(_))
    }

    /// Such as `public.orders.total`.
    pub fn full_name(&self) -> String {
        match &self.table {
            Some(table) if self.name.is_empty() => table.to_string(),
            Some(table) => format!("{table}.{}", self.name),
            None => self.name.clone(),
        }
    }
}

impl fmt::Display for Object {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let kind = match self.kind {
            ObjectKind::Table => "table",
            ObjectKind::View => "view",
            ObjectKind::Sequence => "sequence",
            ObjectKind::Column => "column",
            ObjectKind::Index => "index",
            ObjectKind::Key | ObjectKind::NotNull | ObjectKind::Attachment(AttachmentKind::Constraint) => "constraint",
            ObjectKind::ForeignKey => "foreign key",
            ObjectKind::Statistics => "statistics",
            ObjectKind::Function => "function",
            ObjectKind::Procedure => "procedure",
            ObjectKind::Type => "type",
            ObjectKind::Schema => "schema",
            ObjectKind::Extension => "extension",
            ObjectKind::Event => "event",
            ObjectKind::EventTrigger => "event trigger",
            ObjectKind::DefaultPrivileges => "default privileges of",
            ObjectKind::Attachment(AttachmentKind::Trigger) => "trigger",
            ObjectKind::Attachment(AttachmentKind::Rule) => "rule",
            ObjectKind::Attachment(AttachmentKind::Policy) => "policy",
            ObjectKind::Attachment(AttachmentKind::Publication) => "publication",
            ObjectKind::Attachment(AttachmentKind::RowSecurity) => "row security of",
            ObjectKind::Attachment(AttachmentKind::ReplicaIdentity) => "replica identity of",
            ObjectKind::Attachment(AttachmentKind::InvokerRights | AttachmentKind::ViewOption) => "view option",
        };
        write!(f, "{kind} {}", self.full_name())
    }
}
