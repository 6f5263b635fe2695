//! The checksum by which a script recognises the table that it was proven on.

use anyhow::Result;

use super::table::Table;
use crate::engine::Client;
use crate::fix::operations::Rename;
use crate::model::Flavour;
use crate::sql::mysql::literal;
use crate::sql::operation::Operation;
use crate::support::text::listed;

/// The plain client strips a trigger's comments, so they do not count. The group is quoted text, which stays.
/// `action_statement` has lost the escapes of its strings, so a quote before a letter is taken for an apostrophe.
const QUOTED_OR_COMMENT: &str = concat!(
    r#"(?-s)('(?:[^']++|'(?=[[:alpha:]]))*+'|"[^"]*+"|`[^`]*+`)"#,
    "|(?:#|--(?=[[:space:]])).*|/[*](?!M?!)(?s:.*?)[*]/"
);

/// A checksum of what a script depends on. It has no owner, counter or name of a database, and nothing that versions
/// of the server spell in different ways.
pub struct Fingerprint {
    /// Where the rows stay in their table, only these columns matter, and only the key that cuts the batches.
    in_place: Option<(Vec<String>, String)>,
    /// A renamed column, as a literal. Its copy is defined from the snapshot, so more of its definition counts.
    copied: Option<String>,
    pub value: String,
}

impl Fingerprint {
    /// None on a server that is too old for the query.
    pub async fn take(session: &mut dyn Client, operation: &Operation, table: &Table) -> Result<Option<Self>> {
        let columns = Rename::of(operation).and_then(|it| Some([it.column?, it.to]));
        let renamed: Vec<_> = columns.into_iter().flatten().map(|it| it.name.as_str()).collect();
        let copied = renamed.first().map(|old| literal(old));
        let stays = operation.writes_rows() || !renamed.is_empty();
        let in_place = table.key_shared_with(table).ok().filter(|_| stays).map(|key| {
            let columns = key.columns.iter().map(|column| column.name.as_str()).chain(renamed);
            (columns.map(literal).collect(), literal(key.index))
        });
        let mut fingerprint = Self { in_place, copied, value: String::new() };
        let query = fingerprint.query(table, session.dialect().0 == Flavour::Mariadb, "TRUE", "");
        let Ok(rows) = session.rows(&query).await? else {
            return Ok(None);
        };
        fingerprint.value = rows.iter().flatten().filter_map(|cell| cell.text()).collect();
        Ok(Some(fingerprint))
    }

    /// `is_theirs` leaves out the script's own triggers.
    pub fn query(&self, table: &Table, is_mariadb: bool, is_theirs: &str, into: &str) -> String {
        let (columns, keys, is_theirs) = match &self.in_place {
            Some((columns, key)) => (
                format!("\n        AND (column_name IN ({}) OR extra LIKE '%on update%')", listed(columns)),
                format!("index_name = {key}"),
                // An earlier rename's are there until its contract.
                "LOCATE('__gate_', trigger_name) = 0",
            ),
            None => (String::new(), "non_unique = 0".to_owned(), is_theirs),
        };
        // The copy of a NOT NULL column has no default, and only such a column may have an expression as its own.
        let copied = self.copied.as_ref().map(|column| {
            format!(
                ",
        IF(column_name = {column}, CONCAT_WS(' ', REPLACE(character_set_name, 'mb3', ''),
            IF(data_type IN ('enum', 'set'), CRC32(column_type), NULL),
            IF(is_nullable = 'YES', CRC32(column_default), NULL)), NULL)"
            )
        });
        let query = format!(
            include_str!("fingerprint.sql"),
            into = into,
            schema = table.schema_sql(),
            table = literal(&table.name.table),
            columns = columns,
            copied = copied.unwrap_or_default(),
            quoted_or_comment = literal(QUOTED_OR_COMMENT),
            quoted = literal(if is_mariadb { r"\1" } else { "$1" }),
            keys = keys,
            is_theirs = is_theirs
        );
        query.trim_end().to_owned()
    }
}
