//! Queries on `information_schema`, for all tables or for some.

use anyhow::Result;

use crate::engine::mysql::catalog::named;
use crate::engine::mysql::connection::SYSTEM_SCHEMAS;
use crate::engine::{Client, TextRows};
use crate::model::TableName;

/// The two columns of a view that name a table or a routine.
pub type Naming = [&'static str; 2];

pub const TABLE: Naming = ["table_schema", "table_name"];
pub const CONSTRAINED: Naming = ["constraint_schema", "table_name"];
pub const TRIGGERED: Naming = ["event_object_schema", "event_object_table"];
pub const ROUTINE: Naming = ["routine_schema", "routine_name"];
pub const PARAMETER: Naming = ["specific_schema", "specific_name"];

/// More than any query here has.
const MOST_COLUMNS: usize = 16;

pub struct Views<'a> {
    pub session: &'a mut dyn Client,
    /// None for all.
    pub only: Option<Vec<TableName>>,
}

impl Views<'_> {
    /// `rest` follows a condition. MariaDB opens every table unless a query names just one, so each has its own.
    pub async fn read<const N: usize>(
        &mut self,
        view: &str,
        [schema, table]: Naming,
        columns: [&str; N],
        rest: &str,
    ) -> Result<Vec<(TableName, [String; N])>> {
        const { assert!(N + 2 <= MOST_COLUMNS) };
        let conditions = match &self.only {
            Some(names) => names.iter().map(|name| named(name, schema, table)).collect(),
            None => vec![format!("{schema} NOT IN {SYSTEM_SCHEMAS}")],
        };
        let (columns, mut found) = (columns.join(", "), Vec::new());
        for condition in conditions {
            let sql =
                format!("SELECT {schema}, {table}, {columns} FROM information_schema.{view} WHERE {condition} {rest}");
            for [schema, table, mut own @ ..] in self.session.text_rows::<MOST_COLUMNS>(&sql).await? {
                found.push((TableName { schema, table }, std::array::from_fn(|at| std::mem::take(&mut own[at]))));
            }
        }
        Ok(found)
    }
}
