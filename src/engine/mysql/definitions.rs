//! Every object's definition, to tell whether a rollback has put the schema back.

use anyhow::Result;

use super::connection::Connection;
use super::schema::{TABLE, TRIGGERED, about_tables};
use crate::engine::Definitions;

/// A kind, its view, the columns that name its table, its own name, the parts of its definition, and their order.
type Source = (&'static str, &'static str, [&'static str; 2], &'static str, &'static str, &'static str);

const ROUTINE: [&str; 2] = ["routine_schema", "routine_name"];
const CONSTRAINED: [&str; 2] = ["constraint_schema", "table_name"];
const SOURCES: &[Source] = &[
    ("table", "tables", TABLE, "''", "table_type, engine, table_collation", "1"),
    (
        "table",
        "partitions",
        TABLE,
        "''",
        "partition_name, partition_expression, partition_description",
        "partition_ordinal_position",
    ),
    ("table", "views", TABLE, "''", "view_definition, check_option, security_type", "1"),
    (
        "column",
        "columns",
        TABLE,
        "column_name",
        r"column_type, collation_name, IF(is_nullable = 'NO', 'NOT NULL', NULL),
        CONCAT('DEFAULT ', NULLIF(column_default, 'NULL')), extra, generation_expression",
        "1",
    ),
    (
        "index",
        "statistics",
        TABLE,
        "index_name",
        "IF(non_unique, NULL, 'UNIQUE'), index_type, column_name, sub_part",
        "seq_in_index",
    ),
    ("constraint", "table_constraints", TABLE, "constraint_name", "constraint_type", "2"),
    (
        "constraint",
        "key_column_usage",
        TABLE,
        "constraint_name",
        "column_name, referenced_table_name, referenced_column_name",
        "ordinal_position",
    ),
    ("constraint", "referential_constraints", CONSTRAINED, "constraint_name", "update_rule, delete_rule", "1"),
    ("check", "check_constraints", ["constraint_schema", "constraint_name"], "''", "check_clause", "2"),
    ("trigger", "triggers", TRIGGERED, "trigger_name", "action_timing, event_manipulation, action_statement", "1"),
    ("routine", "routines", ROUTINE, "''", "routine_type, routine_definition", "2"),
    (
        "routine",
        "parameters",
        ["specific_schema", "specific_name"],
        "''",
        "parameter_mode, dtd_identifier",
        "routine_type, ordinal_position",
    ),
    ("event", "events", ["event_schema", "event_name"], "''", "event_definition", "1"),
];

pub async fn read(connection: &mut Connection) -> Result<Definitions> {
    let mut definitions = Definitions::new();
    for (kind, view, table, own_name, parts, order) in SOURCES {
        // The views' columns differ in their collations.
        let definition = format!("CONCAT_WS(_binary ' ', {parts})");
        for (table, [name, text]) in
            about_tables(connection, view, *table, [own_name, &definition], &format!("ORDER BY {order}")).await?
        {
            let name = if name.is_empty() { table.to_string() } else { format!("{table}.{name}") };
            let all = definitions.entry(((*kind).to_owned(), name)).or_default();
            *all = format!("{all} {}", text.trim()).trim().to_owned();
        }
    }
    Ok(definitions)
}
