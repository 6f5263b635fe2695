//! The statements that write or lock rows.

use super::{Expression, Name};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Insert {
    pub table: Name,
    /// Empty where it gives all of them.
    pub columns: Vec<Name>,
    /// None where its rows come from values, from a file or from a query with no `FROM`.
    pub query: Option<Query>,
    pub on_conflict: OnConflict,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum OnConflict {
    Fail,
    /// `DO NOTHING` or `INSERT IGNORE`.
    Skip,
    Update(Vec<Assignment>),
    /// MySQL's `REPLACE` deletes the row that is in the way.
    Replace,
}

/// A query whose rows are stored.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Query {
    pub text: String,
    /// Those of its first `SELECT`.
    pub outputs: Vec<Output>,
    /// All that it reads.
    pub tables: Vec<Name>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Output {
    /// `*` or `table.*`.
    AllColumns,
    Value {
        value: Expression,
        alias: Option<String>,
    },
}

/// One that sets columns of several tables is an operation for each.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Update {
    pub rows: Rows,
    pub assignments: Vec<Assignment>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Assignment {
    pub column: Name,
    pub value: Expression,
    /// False where it sets an element or a field, or where `value` is a subquery that sets several columns.
    pub is_whole_value: bool,
}

/// The rows that a statement picks in one table.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Rows {
    pub table: Name,
    pub alias: Option<Name>,
    /// All before its `WHERE`, `ORDER BY`, `LIMIT` or `RETURNING`.
    pub head: String,
    pub condition: Option<Expression>,
    /// What its joins and subqueries read, which may be its own table again.
    pub sources: Vec<Name>,
    /// By `FROM`, `USING`, `JOIN` or a comma.
    pub is_joined: bool,
    pub has_with: bool,
    pub has_order: bool,
    pub has_limit: bool,
    pub has_returning: bool,
}

impl Rows {
    pub fn are_all(&self) -> bool {
        self.condition.is_none() && !self.is_joined && !self.has_limit
    }
}
