//! Whether each index still has its work done: by itself, or by one that replaces it under another name or with other
//! columns.

use anyhow::Result;

use super::schema::Object;
use crate::engine::Client;

/// A row for each column of each index that queries can use: its table, its name, whether it is unique, and the column.
const OF_POSTGRES: &str = "
    SELECT indrelid::regclass::text, indexrelid::regclass::text, indisunique::int, attname
    FROM pg_index
    JOIN pg_class t ON t.oid = indrelid AND t.oid >= 16384 AND t.relkind IN ('r', 'p', 'm') AND NOT t.relispartition
    JOIN pg_attribute ON attrelid = indrelid AND attnum > 0
     AND (attnum = ANY ((indkey::int2[])[0:indnkeyatts - 1]) OR indexprs::text LIKE '%:varattno ' || attnum || ' %')
    WHERE indisvalid
    ORDER BY 1, 2, coalesce(array_position(indkey::int2[], attnum), array_position(indkey::int2[], 0::int2)), attnum";

const OF_MYSQL: &str = "
    SELECT CONCAT(table_schema, '.', table_name), CONCAT(table_schema, '.', table_name, '.', index_name),
           1 - non_unique, column_name
    FROM information_schema.statistics
    WHERE table_schema NOT IN ('mysql', 'sys', 'information_schema', 'performance_schema') AND column_name IS NOT NULL
    ORDER BY 1, 2, seq_in_index";

pub struct Indexes(Vec<Index>);

#[derive(PartialEq)]
struct Index {
    table: String,
    name: String,
    is_unique: bool,
    /// Never empty.
    columns: Vec<String>,
}

impl Indexes {
    pub async fn read(session: &mut dyn Client) -> Result<Self> {
        let query = session.dialect().either(OF_POSTGRES, OF_MYSQL);
        let rows = session.texts(query).await?;
        let mut indexes = Vec::<Index>::new();
        for [table, name, unique, column] in rows.into_iter().filter_map(|row| <[String; 4]>::try_from(row).ok()) {
            match indexes.last_mut().filter(|last| last.name == name) {
                Some(last) => last.columns.push(column),
                None => indexes.push(Index { table, name, is_unique: unique == "1", columns: vec![column] }),
            }
        }
        Ok(Self(indexes))
    }

    /// Those of these indexes whose work one of `now` does. A new index replaces one whose first column it has.
    pub fn served_by(&self, now: &Self) -> Vec<Object> {
        let new: Vec<_> = now.0.iter().filter(|it| !self.0.contains(it)).collect();
        let is_served = |old: &&Index| {
            let is_fit = |it: &Index| it.table == old.table && (it.is_unique || !old.is_unique);
            let covers =
                |it: &Index| if old.is_unique { it.columns == old.columns } else { it.columns[0] == old.columns[0] };
            now.0.iter().any(|it| is_fit(it) && covers(it))
                || new.iter().any(|it| is_fit(it) && it.columns.contains(&old.columns[0]))
        };
        let object = |old: &Index| Object {
            kind: if old.is_unique { "the unique key" } else { "the index" }.into(),
            name: format!("{} or its replacement", old.name),
        };
        self.0.iter().filter(is_served).map(object).collect()
    }
}
