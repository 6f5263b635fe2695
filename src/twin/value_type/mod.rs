//! What a column's type allows, as far as it takes to measure its values and to make them up.

mod mysql;
mod postgres;

use crate::engine::{Column, Schema};
use crate::model::Family;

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

impl Type {
    pub fn of(family: Family, column: &Column, schema: &Schema) -> Self {
        match family {
            Family::Postgres => postgres::resolve(schema, &column.details.type_id, &column.type_name),
            Family::Mysql => Self { kind: mysql::kind(column), cast: None },
        }
    }
}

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
