//! The types of MySQL and MariaDB.

use super::{Kind, UNLIMITED};
use crate::engine::Column;

pub fn kind(column: &Column) -> Kind {
    let (details, spelled) = (&column.details, &column.type_name);
    let (data_type, is_signed) = (details.type_id.as_str(), !spelled.contains("unsigned"));
    let (length, precision) = (details.length.unwrap_or(UNLIMITED), details.precision.unwrap_or(10) as u32);
    let scale = details.scale.map(|it| it as u32);
    let signed = |kind| match kind {
        Kind::Number { most, decimals, .. } if !is_signed => Kind::Number { least: 0, most, decimals },
        kind => kind,
    };
    match data_type {
        "tinyint" => Kind::integer(8, is_signed),
        "smallint" => Kind::integer(16, is_signed),
        "mediumint" => Kind::integer(24, is_signed),
        "int" => Kind::integer(32, is_signed),
        "bigint" => Kind::integer(64, is_signed),
        "bit" => Kind::integer(precision.clamp(1, 64), false),
        "year" => Kind::Number { least: 1901, most: 2155, decimals: 0 },
        "decimal" => signed(Kind::decimal(precision, scale.unwrap_or(0))),
        "float" => signed(Kind::decimal(precision.min(7), scale.unwrap_or(2).min(6))),
        "double" => signed(Kind::decimal(precision.min(15), scale.unwrap_or(2).min(14))),
        "date" => Kind::Date,
        "datetime" | "timestamp" => Kind::Timestamp,
        "time" => Kind::Time,
        "char" | "varchar" | "tinytext" | "text" | "mediumtext" | "longtext" => Kind::Text { length },
        "binary" | "varbinary" | "tinyblob" | "blob" | "mediumblob" | "longblob" => Kind::Bytes { length },
        "json" => Kind::Json,
        "uuid" => Kind::Uuid,
        "enum" | "set" => Kind::Enum(column.labels.iter().map(|label| label.replace("\\\\", "\\")).collect()),
        "inet4" => Kind::formula("INET_NTOA(167772160 + {})", 1 << 31),
        "inet6" => Kind::formula("CONCAT('::ffff:', INET_NTOA(167772160 + {}))", 1 << 31),
        "vector" => {
            let floats: u64 = spelled.trim_matches(|c: char| !c.is_ascii_digit()).parse().unwrap_or(1);
            Kind::formula(format!("REPEAT(UNHEX(CONCAT(LPAD(HEX({{}}), 6, '0'), '3F')), {floats})"), 1 << 24)
        }
        "geometry" | "point" | "linestring" | "polygon" | "multipoint" | "multilinestring" | "multipolygon"
        | "geometrycollection" | "geomcollection" => {
            let shape = Kind::well_known_text(data_type).replace("{x}", "', {} % 8000000 * 0.00001, '");
            Kind::formula(format!("ST_GeomFromText(CONCAT('{shape}'), 0)"), 8_000_000)
        }
        _ => Kind::Unknown,
    }
}
