//! A column, and what its type means for making up and comparing its values.

use serde::{Deserialize, Deserializer, Serialize};

use super::{ColumnDetails, is_unread};
use crate::sql::Dialect;
use crate::sql::tokens::{Token, unquote};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Column {
    pub name: String,
    /// Stays the same through renames. Only PostgreSQL has one.
    pub id: Option<String>,
    /// As the server writes it.
    pub type_name: String,
    pub class: TypeClass,
    pub family: TypeFamily,
    /// None for PostgreSQL's default, and for a type that has none.
    pub collation: Option<String>,
    /// The values that its enum, or a check that lists them, allows.
    pub labels: Vec<String>,
    pub is_nullable: bool,
    pub fill: DefaultKind,
    /// Its own or its domain's, or a word for a counter.
    pub default: Option<String>,
    /// The default's value, where it is a constant.
    pub constant_default: Option<String>,
    /// What its sequence or `AUTO_INCREMENT` gives next.
    pub next_id: Option<i128>,
    /// It is a table's, and computed from the others.
    pub is_generated: bool,
    /// It has `ON UPDATE CURRENT_TIMESTAMP`.
    pub is_set_on_update: bool,
    /// It is in a foreign key.
    pub is_reference: bool,
    /// `SELECT *` leaves it out.
    pub is_hidden: bool,
    #[serde(default, skip_serializing_if = "is_unread")]
    pub details: Box<ColumnDetails>,
}

impl Column {
    pub fn is_counter(&self) -> bool {
        matches!(self.fill, DefaultKind::Counter | DefaultKind::StrictCounter)
    }

    pub fn is_integer(&self) -> bool {
        matches!(self.class, TypeClass::Integer { .. })
    }

    /// An insert must name it.
    pub fn is_required(&self) -> bool {
        !self.is_nullable && self.fill == DefaultKind::Nothing
    }

    pub fn is_settable(&self) -> bool {
        !matches!(self.fill, DefaultKind::StrictCounter | DefaultKind::Generated)
    }
}

/// As much of a type as it takes to make up a value.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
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
    #[default]
    Other,
}

/// What the server puts in a column that an insert leaves out.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum DefaultKind {
    #[default]
    Nothing,
    Default,
    /// The next number, which a rollback does not give back.
    Counter,
    /// The same, and no update may set it.
    StrictCounter,
    /// No statement may set it.
    Generated,
}

/// Types of one family spell the same value in nearly the same way.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum TypeFamily {
    ExactNumber,
    Float4,
    Float8,
    Boolean,
    Time,
    /// Enums too.
    Text,
    Bytes,
    Json,
    Uuid,
    Interval,
    /// `inet` and `cidr`.
    Network,
    /// Of elements of this family.
    Array(#[serde(deserialize_with = "element")] &'static TypeFamily),
    #[default]
    Other,
}

impl TypeFamily {
    pub(in crate::engine) fn as_element(self) -> &'static Self {
        use TypeFamily::*;
        const ELEMENTS: &[TypeFamily] =
            &[ExactNumber, Float4, Float8, Boolean, Time, Text, Bytes, Json, Uuid, Interval, Network];
        ELEMENTS.iter().find(|it| **it == self).unwrap_or(&Other)
    }
}

fn element<'de, D: Deserializer<'de>>(deserializer: D) -> Result<&'static TypeFamily, D::Error> {
    TypeFamily::deserialize(deserializer).map(TypeFamily::as_element)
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

pub(super) fn literal_value(token: &Token) -> String {
    if token.text.starts_with('\'') { unquote(token.text) } else { token.text.to_owned() }
}

/// The value of a default such as `'new'::text`, `0` or `true`.
pub(in crate::engine) fn constant_of(dialect: Dialect, default: &str) -> Option<String> {
    let tokens = dialect.tokens(default);
    match tokens.split_first()? {
        (_, [next, ..]) if !next.text.starts_with(':') => None,
        (first, _) if first.is_literal() => Some(literal_value(first)),
        (first, _) => first.is_any(&["true", "false"]).then(|| first.text[..1].to_lowercase()),
    }
}
