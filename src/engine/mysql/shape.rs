//! A table's columns and keys as a probe reads them, and the pieces of SQL that address its rows.

use super::catalog::{named, rolls_back};
use super::connection::Row;
use super::lock_report::Field;
use super::schema::{BY_INDEX, COLUMN, add_index_part, column, index_part};
use crate::engine::{Column, Index, IndexKey, TypeClass, TypeFamily};
use crate::model::TableName;
use crate::sql::Dialect;
use crate::sql::mysql::{literal, quote};

#[derive(Debug, Default)]
pub struct Shape {
    columns: Vec<Column>,
    indexes: Vec<Index>,
    /// The primary key, or else a unique key without NULLs.
    pub key: Vec<Column>,
    /// Quoted.
    pub key_index: String,
    pub rolls_back: bool,
    pub has_triggers: bool,
}

/// A literal for a value as InnoDB stores it: an integer with its sign bit turned, or a string's own bytes.
pub fn stored_value(column: &Column, hex: &str) -> Option<String> {
    if column.is_integer() {
        let is_unsigned = column.type_name.contains(" unsigned");
        let bias = if is_unsigned { 0 } else { 1 << (4 * hex.len().min(16)).checked_sub(1)? };
        return Some((i128::from(u64::from_str_radix(hex, 16).ok()?) - bias).to_string());
    }
    introducer(column).map(|introducer| format!("{introducer} X'{hex}'"))
}

/// What goes before the bytes of a string, such as `_utf8mb4`. None for any other type.
fn introducer(column: &Column) -> Option<String> {
    match column.class {
        TypeClass::Text { .. } => Some(format!("_{}", column.details.character_set)),
        TypeClass::Bytes { .. } => Some("_binary".into()),
        _ => None,
    }
}

/// The condition that it has the value which InnoDB printed.
fn has_value(column: &Column, field: &Field) -> Option<String> {
    let name = &column.details.sql;
    Some(match field {
        Field::Unreadable => return None,
        // A date shows as the number that InnoDB stores.
        Field::Text(_) if !column.is_integer() && introducer(column).is_none() => return None,
        Field::Text(text) => format!("{name} = {}", literal(text)),
        Field::Null => format!("{name} IS NULL"),
        Field::Whole(hex) => format!("{name} = {}", stored_value(column, hex)?),
        Field::Prefix(hex) => format!("{name} LIKE CONCAT({}, '%')", stored_value(column, hex)?),
    })
}

/// An expression that gives the column's value as a literal.
fn as_literal(column: &Column) -> String {
    let name = &column.details.sql;
    let is_number = matches!(column.family, TypeFamily::ExactNumber | TypeFamily::Float4 | TypeFamily::Float8)
        || ["enum", "set", "bit"].contains(&column.details.type_id.as_str());
    match introducer(column) {
        Some(introducer) => format!("CONCAT('{introducer} X''', HEX({name}), '''')"),
        None if is_number => format!("CAST({name} + 0 AS CHAR)"),
        None => format!("QUOTE(CAST({name} AS CHAR))"),
    }
}

impl Shape {
    /// Four result sets, each row beginning with its set's name. The schema's own reader takes far more round trips.
    pub fn query(name: &TableName) -> String {
        let table = named(name, "table_schema", "table_name");
        format!(
            r"SELECT 'column', {} FROM information_schema.columns WHERE {table} ORDER BY ordinal_position;
              SELECT 'index', {} FROM information_schema.statistics WHERE {table} {BY_INDEX};
              SELECT 'engine', engine FROM information_schema.tables WHERE {table};
              SELECT 'trigger' FROM information_schema.triggers WHERE {} LIMIT 1",
            COLUMN.join(", "),
            index_part("1").join(", "),
            named(name, "event_object_schema", "event_object_table")
        )
    }

    pub fn read(rows: Vec<Row>, dialect: Dialect) -> Self {
        let mut shape = Self::default();
        for mut row in rows.into_iter().filter(|row| !row.is_empty()) {
            match row.remove(0).as_str() {
                "column" => shape.columns.extend(row.try_into().map(|row| column(row, dialect, true))),
                "index" => row.try_into().into_iter().for_each(|part| add_index_part(&mut shape.indexes, part)),
                "engine" => shape.rolls_back = rolls_back(&row.concat()),
                _ => shape.has_triggers = true,
            }
        }
        let as_key = |index: &Index| {
            let required = |name: &String| shape.column(name).filter(|column| !column.is_nullable).cloned();
            Some((quote(&index.name), index.columns.iter().map(required).collect::<Option<_>>()?))
        };
        let key = shape.indexes.iter().filter(|index| index.is_unique && index.is_plain()).find_map(as_key);
        (shape.key_index, shape.key) = key.unwrap_or_default();
        shape
    }

    fn column(&self, name: &str) -> Option<&Column> {
        self.columns.iter().find(|column| column.name == name)
    }

    pub fn settable_columns(&self) -> impl Iterator<Item = &Column> {
        self.columns.iter().filter(|column| !column.is_generated)
    }

    /// It ends a unique key, so a new row needs a new value there.
    pub fn must_differ(&self, column: &Column) -> bool {
        let key = IndexKey::Column(column.name.clone());
        self.indexes.iter().any(|index| index.is_unique && index.keys.last() == Some(&key))
    }

    /// The condition for a record that InnoDB printed, from those of its fields that can be read. A secondary index's
    /// record ends with the columns of the primary key that it lacks.
    pub fn record_is(&self, index: &str, fields: &[Field]) -> Option<String> {
        let index = self.indexes.iter().find(|it| it.name == index)?;
        let whole_column = |key: &IndexKey| match key {
            IndexKey::Column(name) if !index.details.prefixed_columns.contains(name) => self.column(name),
            _ => None,
        };
        let own: Vec<_> = index.keys.iter().map(whole_column).collect();
        let lacking = self.key.iter().map(Some).filter(|key| !own.contains(key));
        let columns = own.iter().copied().chain(lacking);
        let conditions: Vec<_> = columns.zip(fields).filter_map(|(column, field)| has_value(column?, field)).collect();
        (!conditions.is_empty()).then(|| conditions.join(" AND "))
    }

    /// `SET` for an update that changes nothing.
    pub fn no_change(&self) -> Option<String> {
        let is_indexed = |column: &&Column| self.indexes.iter().any(|index| index.columns.contains(&column.name));
        self.settable_columns().min_by_key(is_indexed).map(|column| format!("SET {0} = {0}", column.details.sql))
    }

    /// A select list that gives a row's key as literals.
    pub fn key_literals(&self) -> String {
        self.key.iter().map(as_literal).collect::<Vec<_>>().join(", ")
    }

    pub fn key_order(&self, direction: &str) -> String {
        self.key.iter().map(|column| format!("{} {direction}", column.details.sql)).collect::<Vec<_>>().join(", ")
    }

    pub fn key_is(&self, key: &[String]) -> String {
        self.key
            .iter()
            .zip(key)
            .map(|(column, value)| format!("{} = {value}", column.details.sql))
            .collect::<Vec<_>>()
            .join(" AND ")
    }

    /// Rows whose key is on one side, `<` or `>`, of this one. Spelled out, since a row comparison does not use the
    /// index.
    pub fn key_is_beyond(&self, side: &str, key: &[String]) -> String {
        let step = |(at, (column, value)): (usize, (&Column, &String))| match at {
            0 => format!("{} {side} {value}", column.details.sql),
            _ => format!("{} AND {} {side} {value}", self.key_is(&key[..at]), column.details.sql),
        };
        format!("({})", self.key.iter().zip(key).enumerate().map(step).collect::<Vec<_>>().join(" OR "))
    }
}
