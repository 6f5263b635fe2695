//! Reads the tables of MySQL and MariaDB. Expressions come from `SHOW CREATE TABLE`, since MySQL's information schema
//! escapes their quotes once too often.

use std::collections::BTreeMap;

use anyhow::Result;

use super::constraints::{Check, bracketed, split, text};
use super::{Column, Kind, Partition, Table, Type, UNLIMITED};
use crate::model::TableName;
use crate::sql::mysql::{literal, show_create, tokens};
use crate::sql::tokens::unquote;
use crate::twin::session::Session;

pub async fn read(session: &mut Session, databases: &[String]) -> Result<Vec<Table>> {
    let scope = match databases {
        [] => "table_schema NOT IN ('mysql', 'sys', 'information_schema', 'performance_schema')".into(),
        some => format!("table_schema IN ({})", some.iter().map(|name| literal(name)).collect::<Vec<_>>().join(", ")),
    };
    let mut tables = BTreeMap::new();
    let sql = format!(
        r"SELECT table_schema, table_name, data_length FROM information_schema.tables
          WHERE {scope} AND table_type IN ('BASE TABLE', 'SYSTEM VERSIONED')"
    );
    for [schema, table, bytes] in session.texts(&sql).await? {
        let name = TableName { schema, table };
        tables.insert(name.clone(), Table { bytes: bytes.parse().unwrap_or(0), ..Table::new(name) });
    }
    let sql = format!(
        r"SELECT table_schema, table_name, column_name, data_type, column_type, is_nullable, character_maximum_length,
                 numeric_precision, numeric_scale
          FROM information_schema.columns WHERE {scope} ORDER BY ordinal_position"
    );
    for [schema, table, name, data_type, spelled, is_nullable, sizes @ ..] in session.texts::<9>(&sql).await? {
        let Some(table) = tables.get_mut(&TableName { schema, table }) else { continue };
        let value_type = Type { kind: kind(&data_type, &spelled, sizes.map(|it| it.parse().ok())), cast: None };
        table.columns.push(Column { name, value_type, is_nullable: is_nullable == "YES", generated: None });
    }
    let sql = format!(
        r"SELECT DISTINCT table_schema, table_name, partition_name, partition_method, partition_expression,
                 partition_description, partition_ordinal_position
          FROM information_schema.partitions
          WHERE {scope} AND (partition_method LIKE 'RANGE%' OR partition_method LIKE 'LIST%')
          ORDER BY table_schema, table_name, partition_ordinal_position"
    );
    let mut previous = String::new();
    for [schema, table, name, method, expression, bound] in session.texts(&sql).await? {
        let name = TableName { schema: schema.clone(), table: name };
        let Some(table) = tables.get_mut(&TableName { schema, table }) else { continue };
        let from = Some(std::mem::replace(&mut previous, bound.clone())).filter(|_| !table.partitions.is_empty());
        let is_default = bound.contains("MAXVALUE") || bound == "DEFAULT";
        let conditions = if method.starts_with("LIST") {
            Vec::from_iter((!is_default).then(|| format!("({expression}) IN ({bound})")))
        } else {
            let below = (!is_default).then(|| format!("({expression}) < ({bound})"));
            let from = from.filter(|from| !from.contains("MAXVALUE"));
            from.map(|from| format!("({expression}) >= ({from})")).into_iter().chain(below).collect()
        };
        let title = format!("the bounds of the partition {}", name.table);
        let conditions = conditions.into_iter().map(|sql| Check { title: title.clone(), sql }).collect();
        table.partitions.push(Partition { name, conditions, is_default });
    }
    for table in tables.values_mut() {
        for [_, sql] in session.texts(&format!("SHOW CREATE TABLE {}", session.dialect.table(&table.name))).await? {
            read_definition(table, &sql);
        }
    }
    Ok(tables.into_values().collect())
}

fn read_definition(table: &mut Table, sql: &str) {
    // Line by line, since a table with thousands of partitions has more tokens than are read at once.
    for line in show_create::lines(sql).skip(1).take_while(|line| !line.starts_with(')')) {
        let tokens = tokens(line);
        let Some(item) = split(&tokens, ",").first().copied() else { continue };
        table.constraints.add_definition(line, &table.name, item);
        let column = item[0].name().filter(|_| item[0].text.starts_with('`')).and_then(|name| table.position(name));
        if let Some((column, at)) = column.zip(item.iter().position(|token| token.is("generated"))) {
            // The ends of a system-versioned row's period have no expression.
            let expression = bracketed(&item[at..]).map_or("NULL", |(inner, _)| text(line, inner));
            table.columns[column].generated = Some(expression.into());
        }
        let system = item.windows(2).find(|pair| pair[0].is("srid")).map(|pair| pair[1].text);
        if let Some((column, system)) = column.zip(system)
            && let Kind::Formula { sql, .. } = &mut table.columns[column].value_type.kind
        {
            *sql = sql.replace("'), 0)", &format!("'), {system})"));
        }
    }
}

fn kind(data_type: &str, spelled: &str, [length, precision, scale]: [Option<u64>; 3]) -> Kind {
    let is_signed = !spelled.contains("unsigned");
    let (length, precision, scale) =
        (length.unwrap_or(UNLIMITED), precision.unwrap_or(10) as u32, scale.map(|it| it as u32));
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
        "enum" | "set" => {
            let tokens = tokens(spelled);
            let labels = tokens.iter().filter(|token| token.is_literal());
            Kind::Enum(labels.map(|label| unquote(label.text).replace("\\\\", "\\")).collect())
        }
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
