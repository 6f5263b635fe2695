//! The statements that create, alter and drop objects, and that grant rights on them.

#![expect(clippy::large_enum_variant, reason = "no pattern can match through a Box")]

use super::{Clause, Expression, Name, Operation, Query, Setting};
use crate::sql::logins::LoginChange;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum ObjectKind {
    Table,
    View,
    MaterializedView,
    Index,
    Sequence,
    Type,
    Domain,
    Function,
    Procedure,
    Trigger,
    Event,
    Rule,
    Policy,
    Statistics,
    Schema,
    Database,
    Extension,
    Tablespace,
    Publication,
    Subscription,
    /// Also a user or an account.
    Role,
    /// `DROP OWNED BY` and `REASSIGN OWNED BY`, whose names are roles.
    OwnedObjects,
    /// `ALTER SYSTEM`, or MySQL's `*.*`.
    System,
    #[default]
    Other,
}

impl ObjectKind {
    pub fn is_relation(self) -> bool {
        matches!(self, Self::Table | Self::View | Self::MaterializedView)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct CreateTable {
    pub table: Name,
    pub columns: Vec<ColumnDefinition>,
    pub constraints: Vec<Constraint>,
    pub query: Option<Query>,
    pub partition_of: Option<Name>,
    /// MariaDB's `OR REPLACE`, which drops the table first.
    pub replaces: bool,
    pub is_temporary: bool,
    /// MySQL's, as in `Alteration::SetOptions`.
    pub options: Vec<(String, String)>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CreateIndex {
    pub name: Option<Name>,
    pub table: Name,
    /// `Unique`, `Index`, `Fulltext` or `Spatial`.
    pub kind: ConstraintKind,
    pub parts: Vec<Expression>,
    pub condition: Option<Expression>,
    /// `NULLS NOT DISTINCT`.
    pub nulls_are_equal: bool,
    /// What follows the table's name, without MySQL's `options` and with a `USING` that stands before it.
    pub definition: String,
    /// MySQL's `ALGORITHM` and `LOCK`.
    pub options: Vec<Clause<Alteration>>,
    pub is_concurrent: bool,
    pub if_not_exists: bool,
    /// `ON ONLY`, which leaves the partitions out.
    pub is_only: bool,
}

impl CreateIndex {
    /// What it asks of the rows.
    pub fn as_constraint(&self) -> Constraint {
        let Self { name, kind, parts, condition, nulls_are_equal, definition, .. } = self.clone();
        let (columns, parent_columns, is_not_valid, using_index) = Default::default();
        Constraint {
            name,
            kind,
            columns,
            parts,
            parent_columns,
            condition,
            nulls_are_equal,
            definition,
            is_not_valid,
            using_index,
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Create {
    pub kind: ObjectKind,
    pub name: Name,
    /// That of a trigger, a rule or a policy.
    pub table: Option<Name>,
    pub replaces: bool,
    /// A view's, as in `Alteration::SetOptions`. MySQL's `SQL SECURITY` is `security_invoker`.
    pub options: Vec<(String, String)>,
    /// What a routine, a trigger, a rule or an event does once it runs.
    pub body: Vec<Operation>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct DropObjects {
    pub kind: ObjectKind,
    pub names: Vec<Name>,
    /// That of a trigger, a rule, a policy or an index, where the statement names it.
    pub table: Option<Name>,
    pub cascades: bool,
    pub if_exists: bool,
    pub is_concurrent: bool,
    /// MySQL's `DROP TEMPORARY TABLE`, which drops no other.
    pub is_temporary: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Alter {
    pub kind: ObjectKind,
    /// Empty for `ALTER SYSTEM`, `ALTER ROLE ALL` and the session's own role.
    pub name: Name,
    /// That of a trigger, a rule or a policy.
    pub table: Option<Name>,
    /// Up to and with the name.
    pub head: String,
    pub actions: Vec<Clause<Alteration>>,
    /// MariaDB's `ALTER IGNORE TABLE`, which deletes the rows that break a new unique key.
    pub ignores_duplicates: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Alteration {
    AddColumn {
        column: ColumnDefinition,
        if_not_exists: bool,
    },
    DropColumn {
        column: Name,
        cascades: bool,
    },
    RenameColumn {
        from: Name,
        to: Name,
    },
    AlterColumn {
        column: Name,
        change: ColumnChange,
    },
    /// MySQL's `MODIFY`, and its `CHANGE`, whose definition may have another name.
    RedefineColumn {
        column: Name,
        definition: ColumnDefinition,
    },

    /// On MySQL also an index.
    AddConstraint(Constraint),
    /// On MySQL also an index. Its primary key is called `PRIMARY`.
    DropConstraint {
        name: Name,
        cascades: bool,
    },
    /// On MySQL an index.
    RenameConstraint {
        from: Name,
        to: Name,
    },
    ValidateConstraint(Name),
    /// When it is checked or whether it is enforced.
    AlterConstraint,
    /// MySQL's `INVISIBLE` and MariaDB's `IGNORED`, or their opposites.
    SetIndexVisible {
        index: Name,
        is_visible: bool,
    },

    Rename(Name),
    SetSchema(Name),
    SetOwner(Name),
    SetTablespace,
    SetLogged(bool),
    /// Also for a rule. With no name, `ALL` or `USER`. One that fires only on replicas counts as disabled.
    SetTriggerEnabled {
        name: Option<Name>,
        is_enabled: bool,
    },
    SetRowSecurity(bool),
    ForceRowSecurity(bool),
    SetReplicaIdentity,
    /// Storage parameters, a sequence's options, or MySQL's table options such as `engine`, `auto_increment` and
    /// `charset`: names in lower case, with their values.
    SetOptions(Vec<(String, String)>),
    /// MySQL's `CONVERT TO CHARACTER SET`.
    ConvertCharset,
    /// MySQL's `ALGORITHM`, in lower case.
    Algorithm(String),
    /// MySQL's `LOCK`, in lower case.
    Lock(String),

    AttachPartition(Name),
    DetachPartition {
        is_concurrent: bool,
    },
    /// MySQL's `PARTITION BY`.
    PartitionBy,
    /// MySQL's `DROP`, `TRUNCATE` and `DISCARD PARTITION`.
    EmptyPartitions(Vec<Name>),
    /// MySQL's `EXCHANGE PARTITION` or `CONVERT PARTITION`, with this table.
    ExchangePartition(Name),
    /// Any other change of partitions.
    ChangePartitions,

    AddEnumValue,
    /// Tables, or the schemas whose tables it had.
    DropFromPublication(Vec<Name>),
    /// Of a role, a database, a routine or the system.
    Set(Setting),
    Login(LoginChange),
    Other,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ColumnChange {
    SetType {
        type_text: String,
        collation: Option<Clause<ColumnOption>>,
        using: Option<Expression>,
    },
    SetNotNull,
    DropNotNull,
    SetDefault(Expression),
    DropDefault,
    DropExpression,
    DropIdentity,
    /// Adds an identity, restarts it or sets its options.
    SetIdentity,
    SetStatistics,
    Other,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ColumnDefinition {
    pub name: Name,
    pub type_text: String,
    pub options: Vec<Clause<ColumnOption>>,
}

impl ColumnDefinition {
    pub fn has(&self, option: &ColumnOption) -> bool {
        self.options.iter().any(|it| it.kind == *option)
    }

    pub fn default_value(&self) -> Option<&Expression> {
        self.options.iter().find_map(|it| if let ColumnOption::Default(value) = &it.kind { Some(value) } else { None })
    }

    pub fn constraints(&self) -> impl Iterator<Item = &Constraint> {
        self.options.iter().filter_map(|it| if let ColumnOption::Constraint(own) = &it.kind { Some(own) } else { None })
    }

    /// Its type is `serial` or one of its kin.
    pub fn is_serial(&self) -> bool {
        let name = self.type_text.to_lowercase();
        ["serial", "smallserial", "bigserial", "serial2", "serial4", "serial8"].contains(&name.as_str())
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ColumnOption {
    NotNull,
    Default(Expression),
    Generated {
        is_stored: bool,
    },
    /// Also `AUTO_INCREMENT`.
    Identity,
    Collation,
    Charset,
    Constraint(Constraint),
    Other,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Constraint {
    pub name: Option<Name>,
    pub kind: ConstraintKind,
    /// Those that a key lists, without any expressions. Empty in a column's own definition.
    pub columns: Vec<Name>,
    /// A key's columns and expressions.
    pub parts: Vec<Expression>,
    /// Those that a foreign key lists of its parent.
    pub parent_columns: Vec<Name>,
    /// The `WHERE` of an exclusion constraint or of an index.
    pub condition: Option<Expression>,
    /// `NULLS NOT DISTINCT`.
    pub nulls_are_equal: bool,
    /// All after `CONSTRAINT name`.
    pub definition: String,
    /// `NOT VALID` or `NOT ENFORCED`: the old rows are not checked.
    pub is_not_valid: bool,
    pub using_index: Option<Name>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ConstraintKind {
    Check(Expression),
    PrimaryKey,
    Unique,
    ForeignKey {
        parent: Name,
    },
    Exclusion,
    NotNull,
    /// One that constrains nothing, as are the next two.
    Index,
    Fulltext,
    Spatial,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Grant {
    pub is_revoke: bool,
    /// Without their columns and in lower case, such as `select` or `all`. Empty for a grant of roles.
    pub privileges: Vec<String>,
    /// `Role` for a grant of roles, `Schema` also for all tables or routines in one, `Other` for default privileges.
    pub kind: ObjectKind,
    pub objects: Vec<Name>,
    /// Without the session's own role. Everybody is `PUBLIC`.
    pub grantees: Vec<Name>,
    /// `REVOKE GRANT OPTION FOR` or `ADMIN OPTION FOR`, which leave the right itself.
    pub is_only_option: bool,
    /// `WITH INHERIT FALSE`.
    pub is_not_inherited: bool,
}
