//! The keys and triggers through which a write comes to wait for more than its own row.

use std::collections::HashMap;

use anyhow::Result;

use super::MysqlCatalogReader;
use crate::engine::mysql::connection::SYSTEM_SCHEMAS;
use crate::engine::{NaturalKey, ObjectId, Table};
use crate::model::TableName;
use crate::sql::Identifiers;

/// InnoDB's own list, which opens no table. It spells names as their files are spelled: `schema/t@0020name`.
const FOREIGN_KEYS: &str = r"
    SELECT CONVERT(CONVERT(BINARY SUBSTRING_INDEX(for_name, '/', 1) USING filename) USING utf8mb4),
           CONVERT(CONVERT(BINARY SUBSTRING_INDEX(for_name, '/', -1) USING filename) USING utf8mb4),
           CONVERT(CONVERT(BINARY SUBSTRING_INDEX(ref_name, '/', 1) USING filename) USING utf8mb4),
           CONVERT(CONVERT(BINARY SUBSTRING_INDEX(ref_name, '/', -1) USING filename) USING utf8mb4)
    FROM information_schema.innodb_sys_foreign";

impl MysqlCatalogReader {
    /// MySQL takes a metadata lock on the parent whose row a foreign key's check locks. MariaDB takes none, so the
    /// child's lock has to stand for it.
    pub(super) async fn link_by_foreign_keys(&mut self, tables: &mut [Table]) -> Result<()> {
        if !self.connection.is_mariadb {
            return Ok(());
        }
        let mut children: HashMap<ObjectId, Vec<ObjectId>> = HashMap::new();
        for [schema, table, parent_schema, parent] in self.connection.text_rows(FOREIGN_KEYS).await?? {
            let parent = self.connection.id_of(&TableName { schema: parent_schema, table: parent });
            children.entry(parent).or_default().push(self.connection.id_of(&TableName { schema, table }));
        }
        for table in tables {
            table.locked_through = children.remove(&table.id).unwrap_or_default();
        }
        Ok(())
    }

    /// Two queries, since MariaDB runs a join of these views as a nested loop that opens every table again and again.
    pub(super) async fn read_natural_keys(&mut self, condition: &str) -> Result<()> {
        let parts = format!(
            r"SELECT table_schema, table_name, index_name, column_name
              FROM information_schema.statistics
              WHERE {condition} AND non_unique = 0
              ORDER BY BINARY table_schema, BINARY table_name, index_name"
        );
        let special_columns = format!(
            r"SELECT * FROM (
                  SELECT table_schema, table_name, column_name,
                         CASE WHEN extra LIKE '%auto_increment%' OR extra LIKE '%default_generated%'
                                   OR column_default LIKE '%)' THEN 'filled'
                              WHEN is_nullable = 'YES' AND COALESCE(column_default, 'NULL') = 'NULL'
                                   AND extra NOT LIKE '%generated%' THEN 'optional'
                         END AS kind
                  FROM information_schema.columns
                  WHERE {condition}
              ) AS every_column
              WHERE kind IS NOT NULL"
        );
        let (parts, special_columns) = (self.rows(&parts).await?, self.rows(&special_columns).await?);
        let kinds: HashMap<_, _> = special_columns
            .iter()
            .map(|[schema, table, column, kind]| ([schema, table, column], kind.as_str()))
            .collect();
        let kind = |[schema, table, _, column]: &[String; 4]| kinds.get(&[schema, table, column]).copied();
        for key in parts.chunk_by(|a, b| a[..3] == b[..3]) {
            let [schema, table, index, first_column] = &key[0];
            let is_id = key.len() == 1 && first_column.eq_ignore_ascii_case("id");
            if is_id || key.iter().any(|part| kind(part) == Some("filled")) {
                continue;
            }
            let optional = key.iter().filter(|part| kind(part) == Some("optional"));
            let name = TableName { schema: schema.clone(), table: table.clone() };
            self.natural_keys.entry(name).or_default().push(NaturalKey {
                index: index.clone(),
                is_row_id: key.len() == 1 && index == "PRIMARY",
                optional_columns: optional.map(|part| part[3].clone()).collect(),
                is_partial: false,
            });
        }
        Ok(())
    }

    /// Finds the tables with a trigger that calls `GET_LOCK`, itself or through a routine.
    pub(super) async fn read_triggers(&mut self) -> Result<()> {
        let routines = format!(
            r"SELECT routine_name
              FROM information_schema.routines
              WHERE routine_schema NOT IN {SYSTEM_SCHEMAS} AND LOWER(routine_definition) LIKE '%get\_lock%'"
        );
        let triggers = format!(
            r"SELECT event_object_schema, event_object_table, action_statement
              FROM information_schema.triggers
              WHERE event_object_schema NOT IN {SYSTEM_SCHEMAS}"
        );
        let triggers = self.rows(&triggers).await?;
        if triggers.is_empty() {
            return Ok(());
        }
        let routines = self.rows::<1>(&routines).await?.concat();
        for [schema, table, body] in triggers {
            let named = Identifiers::in_code(self.connection.dialect(), &body);
            if named.contains("get_lock") || routines.iter().any(|routine| named.contains(routine)) {
                self.taking_named_locks.insert(TableName { schema, table });
            }
        }
        Ok(())
    }
}
