//! How the running version's queries fail, or may.

use crate::engine::Rejection;
use crate::model::TableName;

/// A table, a view or a routine on which the running version's queries fail.
#[derive(Debug)]
pub struct Broken {
    pub name: TableName,
    /// Never empty.
    pub breaks: Vec<Break>,
}

#[derive(Debug)]
pub struct Break {
    pub kind: BreakKind,
    /// `inserts into public.orders`.
    pub action: String,
    pub objects: Vec<String>,
    /// The columns or constraints among them, without their table.
    pub names: Vec<String>,
    /// Without its values. Empty where the catalog showed the break.
    pub query: String,
    pub error: String,
    pub sqlstate: Option<String>,
}

impl Break {
    /// `names` are parts of the table; with none, the table itself is the object.
    pub fn new(kind: BreakKind, action: &str, table: &TableName, names: &[&str], error: impl Into<String>) -> Self {
        let mut objects: Vec<_> = names.iter().map(|name| format!("{table}.{name}")).collect();
        objects.extend(names.is_empty().then(|| table.to_string()));
        let names = names.iter().map(|name| (*name).to_owned()).collect();
        Self {
            kind,
            action: format!("{action} {table}"),
            objects,
            names,
            query: String::new(),
            error: error.into(),
            sqlstate: None,
        }
    }

    pub fn rejected(self, query: String, rejection: &Rejection, show_values: bool) -> Self {
        Self { query, error: rejection.text(show_values).into(), sqlstate: Some(rejection.sqlstate.clone()), ..self }
    }

    pub fn for_role(self, role: &str) -> Self {
        Self { kind: BreakKind::Denied, action: format!("{} as role {role}", self.action), ..self }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BreakKind {
    /// A table, a view or a column is not there.
    Gone,
    /// The table is there, and its name alone no longer leads to it.
    OffSearchPath,
    KeyGone,
    FullTextIndexGone,
    SignatureGone,
    /// A routine is found, and fails as it runs.
    RoutineFails,
    Required,
    /// A write gives a required column a value, and a trigger makes NULL of it.
    NulledByTrigger,
    Rejected,
    /// A write succeeds, and changes nothing.
    Discarded,
    /// A column's name leads to another's values, or an enum's label to another's rows.
    SwappedNames,
    /// The server refuses writes or logins, whatever the table.
    RefusedBySetting,
    /// The table has no rows for a while.
    Empty,
    /// A foreign key stops a delete, or the child of a new parent.
    ForeignKey,
    /// A role lacks a privilege, or row security hides the rows.
    Denied,
    /// The next ids are in use, or out of the column's range.
    Counter,
    /// Of the rows in the snapshot, only old ones break a new rule.
    OldRowsOnly,
    /// An enum or a check no longer allows a value, which no recent row has.
    RemovedValue,
    /// An insert lacks a new column, in a table whose rows a trigger inserts, with that column.
    OnlyTriggerInserts,
    RenamedParameter,
    /// A trigger keeps some columns as they were, which may be what it is for.
    IgnoredUpdate,
    /// The ids will run out, or meet keys in use, though not soon.
    CounterRange,
    /// A view's new query finds none of the snapshot's rows, which may be what it is for.
    EmptiedView,
}

impl BreakKind {
    /// Nothing in the snapshot shows that the running version does what now fails.
    pub fn is_only_a_risk(self) -> bool {
        use BreakKind::*;
        matches!(
            self,
            OldRowsOnly
                | RemovedValue
                | OnlyTriggerInserts
                | RenamedParameter
                | IgnoredUpdate
                | CounterRange
                | EmptiedView
        )
    }
}
