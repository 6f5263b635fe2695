//! A table's columns and keys, and the pieces of SQL that address its rows.

use std::collections::HashMap;

use super::catalog::{named, rolls_back};
use super::connection::Row;
use super::lock_report::Field;
use crate::model::TableName;
use crate::sql::mysql::{literal, quote};

#[derive(Debug, Default)]
pub struct Shape {
    /// Without the generated ones.
    pub columns: Vec<Column>,
    /// The primary key, or else a unique key without NULLs.
    pub key: Vec<Column>,
    /// Quoted.
    pub key_index: String,
    /// Each index's columns, by its unquoted name. None stands for an expression or the prefix of a column.
    indexes: HashMap<String, Vec<Option<Column>>>,
    pub rolls_back: bool,
    pub has_triggers: bool,
}

#[derive(Clone, Debug)]
pub struct Column {
    pub name: String,
    pub quoted: String,
    data_type: String,
    charset: String,
    length: u64,
    pub is_auto_increment: bool,
    is_unsigned: bool,
    is_indexed: bool,
    pub is_nullable: bool,
    /// It ends a unique key, so a new row needs a new value here.
    pub must_differ: bool,
}

impl Column {
    pub fn is_integer(&self) -> bool {
        self.data_type.ends_with("int") && !self.data_type.ends_with("point")
    }

    pub fn is_time(&self) -> bool {
        ["date", "datetime", "timestamp"].contains(&self.data_type.as_str())
    }

    /// Ids that rolled-back inserts use up could run out.
    pub fn is_narrow(&self) -> bool {
        ["tinyint", "smallint"].contains(&self.data_type.as_str())
    }

    /// How many characters a made-up string may have, if it takes one.
    pub fn text_length(&self) -> Option<u64> {
        ["char", "text", "binary", "blob"]
            .iter()
            .any(|kind| self.data_type.ends_with(kind))
            .then(|| self.length.min(32))
    }

    /// A literal for a value as InnoDB stores it: an integer with its sign bit turned, or a string's own bytes.
    pub fn stored_value(&self, hex: &str) -> Option<String> {
        if self.is_integer() {
            let bias = if self.is_unsigned { 0 } else { 1 << (4 * hex.len().min(16)).checked_sub(1)? };
            return Some((i128::from(u64::from_str_radix(hex, 16).ok()?) - bias).to_string());
        }
        self.text_length()
            .map(|_| format!("_{} X'{hex}'", if self.charset.is_empty() { "binary" } else { &self.charset }))
    }

    /// A value that the type takes, for a table that has no row to copy. `'1'` is a number, JSON and an enum's first.
    pub fn any_value(&self) -> &'static str {
        match self.data_type.as_str() {
            _ if self.is_time() => "NOW()",
            "uuid" => "UUID()",
            _ => "'1'",
        }
    }

    /// The condition that it has the value which InnoDB printed.
    fn matches(&self, field: &Field) -> Option<String> {
        Some(match field {
            Field::Unreadable => return None,
            // A date shows as the number that InnoDB stores.
            Field::Text(_) if !self.is_integer() && self.text_length().is_none() => return None,
            Field::Text(text) => format!("{} = {}", self.quoted, literal(text)),
            Field::Null => format!("{} IS NULL", self.quoted),
            Field::Whole(hex) => format!("{} = {}", self.quoted, self.stored_value(hex)?),
            Field::Prefix(hex) => format!("{} LIKE CONCAT({}, '%')", self.quoted, self.stored_value(hex)?),
        })
    }

    /// An expression that gives this column's value as a literal.
    fn as_literal(&self) -> String {
        let Self { quoted, charset, .. } = self;
        if self.is_integer()
            || ["decimal", "double", "float", "year", "enum", "set", "bit"].contains(&self.data_type.as_str())
        {
            format!("CAST({quoted} + 0 AS CHAR)")
        } else if self.text_length().is_some() {
            format!("CONCAT('_{} X''', HEX({quoted}), '''')", if charset.is_empty() { "binary" } else { charset })
        } else {
            format!("QUOTE(CAST({quoted} AS CHAR))")
        }
    }
}

impl Shape {
    /// Four result sets, each row beginning with its set's name.
    pub fn query(name: &TableName) -> String {
        let table = named(name, "table_schema", "table_name");
        format!(
            r"SELECT 'column', column_name, data_type, character_set_name, character_maximum_length,
                     CONCAT(extra, IF(column_type LIKE '% unsigned%', ' unsigned', '')), generation_expression,
                     is_nullable
              FROM information_schema.columns WHERE {table} ORDER BY ordinal_position;
              SELECT 'index', index_name, column_name, non_unique, nullable, sub_part
              FROM information_schema.statistics WHERE {table}
              ORDER BY index_name <> 'PRIMARY', index_name, seq_in_index;
              SELECT 'engine', engine FROM information_schema.tables WHERE {table};
              SELECT 'trigger' FROM information_schema.triggers WHERE {} LIMIT 1",
            named(name, "event_object_schema", "event_object_table")
        )
    }

    pub fn read(rows: &[Row]) -> Self {
        let set = |name: &'static str| {
            rows.iter().filter(move |row| row.first().is_some_and(|first| first == name)).map(|row| &row[1..])
        };
        let parts: Vec<&[String; 5]> = set("index").filter_map(|row| row.try_into().ok()).collect();
        let unique: Vec<_> = parts.chunk_by(|a, b| a[0] == b[0]).filter(|index| index[0][2] == "0").collect();
        let columns: Vec<_> = set("column")
            .filter_map(|row| {
                let [name, data_type, charset, length, extra, generated, nullable] = row else { return None };
                let column = Column {
                    name: name.clone(),
                    quoted: quote(name),
                    data_type: data_type.to_lowercase(),
                    charset: charset.clone(),
                    length: length.parse().unwrap_or(0),
                    is_auto_increment: extra.contains("auto_increment"),
                    is_unsigned: extra.contains("unsigned"),
                    is_indexed: parts.iter().any(|part| part[1] == *name),
                    is_nullable: nullable == "YES",
                    must_differ: unique.iter().any(|index| index.last().is_some_and(|part| part[1] == *name)),
                };
                Some((column, !generated.is_empty()))
            })
            .collect();
        let key_of = |index: &[&[String; 5]]| {
            let column = |[_, name, _, nullable, _]: &[String; 5]| {
                columns.iter().find(|(column, _)| column.name == *name && nullable != "YES")
            };
            Some((
                quote(&index[0][0]),
                index.iter().map(|part| Some(column(part)?.0.clone())).collect::<Option<Vec<_>>>()?,
            ))
        };
        let (key_index, key) = unique.iter().find_map(|index| key_of(index)).unwrap_or_default();
        let whole_column = |[_, name, _, _, prefix]: &&[String; 5]| {
            Some(columns.iter().find(|(column, _)| column.name == *name && prefix.is_empty())?.0.clone())
        };
        let indexes = parts.chunk_by(|a, b| a[0] == b[0]);
        Self {
            indexes: indexes.map(|index| (index[0][0].clone(), index.iter().map(whole_column).collect())).collect(),
            columns: columns.into_iter().filter(|(_, generated)| !generated).map(|(column, _)| column).collect(),
            key,
            key_index,
            rolls_back: set("engine").flatten().any(|engine| rolls_back(engine)),
            has_triggers: set("trigger").next().is_some(),
        }
    }

    /// The condition for a record that InnoDB printed, from those of its fields that can be read. A secondary index's
    /// record ends with the columns of the primary key that it lacks.
    pub fn record_is(&self, index: &str, fields: &[Field]) -> Option<String> {
        let own = self.indexes.get(index)?;
        let lacking = self.key.iter().filter(|key| own.iter().flatten().all(|column| column.name != key.name));
        let columns = own.iter().map(Option::as_ref).chain(lacking.map(Some));
        let conditions: Vec<_> = columns.zip(fields).filter_map(|(column, field)| column?.matches(field)).collect();
        (!conditions.is_empty()).then(|| conditions.join(" AND "))
    }

    /// `SET` for an update that changes nothing.
    pub fn no_change(&self) -> Option<String> {
        self.columns.iter().min_by_key(|column| column.is_indexed).map(|column| format!("SET {0} = {0}", column.quoted))
    }

    /// A select list that gives a row's key as literals.
    pub fn key_literals(&self) -> String {
        self.key.iter().map(Column::as_literal).collect::<Vec<_>>().join(", ")
    }

    pub fn key_order(&self, direction: &str) -> String {
        self.key.iter().map(|column| format!("{} {direction}", column.quoted)).collect::<Vec<_>>().join(", ")
    }

    pub fn key_is(&self, key: &[String]) -> String {
        self.key
            .iter()
            .zip(key)
            .map(|(column, value)| format!("{} = {value}", column.quoted))
            .collect::<Vec<_>>()
            .join(" AND ")
    }

    /// Rows whose key is on one side, `<` or `>`, of this one. Spelled out, since a row comparison does not use the
    /// index.
    pub fn key_is_beyond(&self, side: &str, key: &[String]) -> String {
        let step = |(at, (column, value)): (usize, (&Column, &String))| match at {
            0 => format!("{} {side} {value}", column.quoted),
            _ => format!("{} AND {} {side} {value}", self.key_is(&key[..at]), column.quoted),
        };
        format!("({})", self.key.iter().zip(key).enumerate().map(step).collect::<Vec<_>>().join(" OR "))
    }
}
