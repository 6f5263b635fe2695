//! What making up a table's rows needs to know of it: its columns' types, its checks, its keys and its partitions.

pub mod constraints;
mod mysql;
mod postgres;

use anyhow::Result;

use self::constraints::{Check, Constraints};
use super::session::Session;
use crate::model::{Family, Flavour, TableName};

/// A partitioned table is one table.
#[derive(Clone, Debug)]
pub struct Table {
    pub name: TableName,
    pub columns: Vec<Column>,
    pub constraints: Constraints,
    /// Those that hold rows.
    pub partitions: Vec<Partition>,
    /// PostgreSQL's partitions that have partitions of their own.
    pub inner_partitions: Vec<TableName>,
    pub is_partitioned: bool,
    /// Without indexes.
    pub bytes: u64,
}

#[derive(Clone, Debug)]
pub struct Partition {
    pub name: TableName,
    /// What its rows must satisfy. A hash is left to the server.
    pub conditions: Vec<Check>,
    pub is_default: bool,
}

#[derive(Clone, Debug)]
pub struct Column {
    pub name: String,
    pub value_type: Type,
    pub is_nullable: bool,
    /// A generated column's expression.
    pub generated: Option<String>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Type {
    pub kind: Kind,
    /// What to cast to on PostgreSQL: for a domain, the type beneath it. MySQL converts by itself.
    pub cast: Option<String>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Kind {
    /// Counted in units of its last decimal place.
    Number {
        least: i64,
        most: i64,
        decimals: u32,
    },
    Boolean,
    Date,
    Timestamp,
    Time,
    Text {
        length: u64,
    },
    Bytes {
        length: u64,
    },
    Uuid,
    Json,
    Enum(Vec<String>),
    Array(Box<Type>),
    /// An expression that makes so many distinct values from `{}`, which counts from 0.
    Formula {
        sql: String,
        values: u64,
    },
    /// The server is asked which of some usual literals it takes.
    Unknown,
}

/// Far more than any table has rows, and far from overflowing.
pub const UNLIMITED: u64 = 1 << 60;

impl Kind {
    fn integer(bits: u32, is_signed: bool) -> Self {
        let most = ((1u128 << (bits - u32::from(is_signed))) - 1).min(UNLIMITED.into()) as i64;
        Self::Number { least: if is_signed { -most } else { 0 }, most, decimals: 0 }
    }

    fn decimal(precision: u32, scale: u32) -> Self {
        let decimals = scale.min(6);
        let most = 10i64.pow((precision + decimals).saturating_sub(scale).clamp(1, 18)) - 1;
        Self::Number { least: -most, most, decimals }
    }

    fn formula(sql: impl Into<String>, values: u64) -> Self {
        Self::Formula { sql: sql.into(), values }
    }

    /// A geometry of this type as well-known text, with `{x}` for a coordinate.
    fn well_known_text(geometry: &str) -> &'static str {
        match geometry.to_lowercase().as_str() {
            "linestring" => "LINESTRING({x} 0, 81 1)",
            "polygon" => "POLYGON(({x} 0, 81 0, 81 1, {x} 0))",
            "multipoint" => "MULTIPOINT(({x} 0))",
            "multilinestring" => "MULTILINESTRING(({x} 0, 81 1))",
            "multipolygon" => "MULTIPOLYGON((({x} 0, 81 0, 81 1, {x} 0)))",
            "geometrycollection" | "geomcollection" => "GEOMETRYCOLLECTION(POINT({x} 0))",
            _ => "POINT({x} 0)",
        }
    }
}

impl Table {
    fn new(name: TableName) -> Self {
        let (columns, constraints, partitions, inner_partitions) = Default::default();
        Self { name, columns, constraints, partitions, inner_partitions, is_partitioned: false, bytes: 0 }
    }

    /// MySQL takes a column's name in any case.
    pub fn position(&self, name: &str) -> Option<usize> {
        let exact = self.columns.iter().position(|column| column.name == name);
        exact.or_else(|| self.columns.iter().position(|column| column.name.eq_ignore_ascii_case(name)))
    }

    /// Its own name, and on PostgreSQL those of its partitions, which are tables too.
    pub fn names(&self) -> impl Iterator<Item = &TableName> {
        let is_postgres = self.columns.iter().any(|column| column.value_type.cast.is_some());
        let leaves = self.partitions.iter().filter(move |_| is_postgres).map(|partition| &partition.name);
        [&self.name].into_iter().chain(&self.inner_partitions).chain(leaves)
    }

    /// For a `FROM`. Tables that inherit from it have rows of their own.
    pub fn own_rows(&self, session: &Session) -> String {
        let only = match session.dialect.family() {
            Family::Postgres if !self.is_partitioned => "ONLY ",
            Family::Postgres | Family::Mysql => "",
        };
        format!("{only}{}", session.dialect.table(&self.name))
    }
}

/// In the order of their names. On MySQL, `databases` limits them, unless it is empty.
pub async fn read(session: &mut Session, databases: &[String]) -> Result<Vec<Table>> {
    match session.dialect.0 {
        Flavour::Postgres => postgres::read(session).await,
        Flavour::Mysql | Flavour::Mariadb => mysql::read(session, databases).await,
    }
}
