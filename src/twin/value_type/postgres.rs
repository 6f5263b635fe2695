//! PostgreSQL's types. A domain is the type beneath it.

use super::{Kind, Type, UNLIMITED};
use crate::engine::Schema;

/// `spelled` has the type's modifiers, as in `numeric(12,2)`.
pub fn resolve(schema: &Schema, id: &str, spelled: &str) -> Type {
    let Some(own) = schema.types.get(id) else { return Type { kind: Kind::Unknown, cast: Some(spelled.into()) } };
    let kind = match own.class {
        'd' => return resolve(schema, &own.inner, &own.base),
        'A' if spelled.ends_with("[]") => {
            Kind::Array(resolve(schema, &own.inner, spelled.trim_end_matches("[]")).into())
        }
        'e' => Kind::Enum(own.labels.clone()),
        'c' => Kind::formula(format!("'({})'", ",".repeat(own.fields.saturating_sub(1))), 1),
        'r' | 'm' => range(&own.name, &resolve(schema, &own.inner, "").kind, own.class == 'm'),
        _ => base_type(&own.name, spelled),
    };
    Type { kind, cast: Some(spelled.into()) }
}

/// No two of them overlap.
fn range(name: &str, bounds: &Kind, is_multirange: bool) -> Kind {
    let bound = |add: u8| match bounds {
        _ if *bounds == Kind::Date || name.starts_with("date") => format!("DATE '2000-01-01' + ({{}})::int + {add}"),
        _ if *bounds == Kind::Timestamp || name.starts_with("ts") => {
            format!("TIMESTAMP '2000-01-01' + ({{}} + {add}) * INTERVAL '1 minute'")
        }
        _ => format!("{{}} + {add}"),
    };
    let (open, close) = if is_multirange { ("{[", ")}") } else { ("[", ")") };
    Kind::formula(format!("concat('{open}', {}, ',', {}, '{close}')", bound(0), bound(1)), 2_000_000_000)
}

fn base_type(name: &str, spelled: &str) -> Kind {
    let modifiers = spelled.split_once('(').and_then(|(_, rest)| rest.split_once(')')).map_or("", |(inner, _)| inner);
    let modifiers: Vec<_> = modifiers.split(',').collect();
    let number = |at: usize| modifiers.get(at).and_then(|text| text.parse::<u32>().ok());
    let any = |sql: &str| Kind::formula(sql, UNLIMITED);
    match name {
        "int2" => Kind::integer(16, true),
        "int4" => Kind::integer(32, true),
        "int8" => Kind::integer(64, true),
        "oid" => Kind::integer(31, false),
        "numeric" => number(0).map_or(Kind::decimal(18, 2), |digits| Kind::decimal(digits, number(1).unwrap_or(0))),
        "float4" => Kind::decimal(7, 2),
        "float8" | "money" => Kind::decimal(15, 2),
        "bool" => Kind::Boolean,
        "date" => Kind::Date,
        "timestamp" | "timestamptz" => Kind::Timestamp,
        "time" | "timetz" => Kind::Time,
        "text" | "varchar" | "bpchar" | "citext" | "tsvector" => {
            Kind::Text { length: number(0).map_or(UNLIMITED, u64::from) }
        }
        "name" => Kind::Text { length: 63 },
        "char" => Kind::Text { length: 1 },
        "bytea" => Kind::Bytes { length: UNLIMITED },
        "uuid" => Kind::Uuid,
        "json" | "jsonb" => Kind::Json,
        "interval" => any("(1 + {}) * INTERVAL '1 second'"),
        "inet" | "cidr" => Kind::formula("inet '10.0.0.0' + {}", 1 << 31),
        "macaddr" => any("lpad(to_hex({}), 12, '0')"),
        "macaddr8" => any("lpad(to_hex({}), 16, '0')"),
        "bit" | "varbit" => {
            let bits = number(0).unwrap_or(32);
            Kind::formula(format!("({{}})::bigint::bit({bits})"), 1 << bits.min(60))
        }
        "xml" => any("concat('<a>', {}, '</a>')"),
        "hstore" => any("concat('a=>', {})"),
        "ltree" => any("concat('a.n', {})"),
        "point" => any("concat('(', {}, ',0)')"),
        "box" | "lseg" | "line" | "path" | "polygon" => any("concat('((', {}, ',0),(', {}, '.5,1))')"),
        "circle" => any("concat('<(', {}, ',0),0.25>')"),
        "vector" | "halfvec" => any(&format!(
            "ARRAY(SELECT sin(({{}} + 1.0) * i)::real FROM generate_series(1, {}) AS i)",
            number(0).unwrap_or(3)
        )),
        "geometry" | "geography" => {
            let shape = Kind::well_known_text(modifiers[0]).replace("{x}", "', {} % 8000000 * 0.00001, '");
            Kind::formula(format!("concat('SRID={};{shape}')", number(1).unwrap_or(4326)), 8_000_000)
        }
        _ => Kind::Unknown,
    }
}
