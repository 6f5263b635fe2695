//! What a script checks before it changes anything: that the table is as it was proven, and that the account may do
//! all that is to come.

use anyhow::Result;

use super::catalog::{Table, texts};
use super::procedure::{Procedure, noted, stop_if, when, wrapped};
use super::script::Script;
use crate::engine::Client;
use crate::fix::parsed::{Parsed, Rename, Verb};
use crate::sql::mysql::literal;
use crate::support::text::{clipped, listed};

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
    value: String,
}

impl Fingerprint {
    /// None on a server that is too old for the query.
    pub async fn take(session: &mut dyn Client, statement: &Parsed<'_>, table: &Table) -> Result<Option<Self>> {
        let renamed = match statement.rename() {
            Some(Rename::Column { old, new }) => [old, new].into_iter().filter_map(|it| it.name()).collect(),
            _ => Vec::new(),
        };
        let copied = renamed.first().map(|old| literal(old));
        let stays = matches!(statement.verb, Verb::Update | Verb::Delete) || !renamed.is_empty();
        let in_place = table.key_shared_with(table).ok().filter(|_| stays).map(|key| {
            let columns = key.columns.iter().map(|column| column.name.as_str()).chain(renamed);
            (columns.map(literal).collect(), literal(key.index))
        });
        let mut fingerprint = Self { in_place, copied, value: String::new() };
        let version = texts(session, "SELECT VERSION()").await?.concat().concat();
        let Ok(rows) = session.rows(&fingerprint.query(table, version.contains("MariaDB"), "TRUE", "")).await? else {
            return Ok(None);
        };
        fingerprint.value = rows.iter().flatten().filter_map(|cell| cell.text()).collect();
        Ok(Some(fingerprint))
    }

    /// `is_theirs` leaves out the script's own triggers.
    fn query(&self, table: &Table, is_mariadb: bool, is_theirs: &str, into: &str) -> String {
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

/// Short enough for a message.
pub fn short_name(table: &Table) -> String {
    clipped(&table.name.table.replace(|c: char| !c.is_ascii_alphanumeric() && c != '_', "?"), 30)
}

impl Script<'_> {
    pub fn guard_procedure(&self) -> Result<Procedure, String> {
        let fingerprint = self.facts.fingerprint.as_ref().ok_or("the server is too old for a script's own checks")?;
        let name = short_name(self.table);
        let body = vec![
            "DECLARE _fingerprint DECIMAL(20)".to_owned(),
            stop_if(
                "NOT (IS_USED_LOCK(@gate_run) <=> CONNECTION_ID())",
                "This session has not got the lock; run the file from its top",
            ),
            fingerprint.query(
                self.table,
                self.is_mariadb(),
                &format!("NOT ({})", self.is_ours()),
                " INTO _fingerprint",
            ),
            stop_if(
                &format!("NOT (_fingerprint <=> {})", fingerprint.value),
                &format!("{name} is not as it was proven; run migration-gate fix again on a new snapshot"),
            ),
        ];
        let words = "Stops unless the table has the columns, keys, triggers and partitioning that this was proven on.";
        Ok(self.procedure("guard", words, body))
    }

    pub fn guard(&self) -> String {
        format!("CALL {}()", self.routine("guard"))
    }

    pub fn check_binlog_format(&self) -> String {
        stop_if("@@log_bin AND @@binlog_format = 'STATEMENT'", "This needs binlog_format = ROW or MIXED")
    }

    /// Without one of its triggers, a script would lose writes.
    pub fn check_triggers(&self, count: usize) -> String {
        let condition = format!("{} <> {count}", self.triggers_where(&self.is_ours()));
        stop_if(&condition, "One of the script's triggers is missing; run the script again from its start")
    }

    /// A role's rights are in no list that every account can read. With one, the statement that lacks a right fails.
    /// `sets_a_definer` is a condition.
    pub fn check_rights(&self, rights: &[&str], sets_a_definer: Option<String>) -> String {
        let own = "REPLACE(grantee, '''', '') = CAST(CURRENT_USER() AS BINARY)";
        let lacks_all = |rights: &[&str]| {
            let rights = listed(rights.iter().map(|right| literal(right)));
            format!(
                "NOT EXISTS (SELECT 1 FROM information_schema.user_privileges\n    WHERE {own}\n    AND privilege_type IN ({rights}))"
            )
        };
        let (logs, definers): (&[&str], &[&str]) = match self.is_mariadb() {
            true => (&["SUPER"], &["SUPER", "SET USER"]),
            false => (&["SUPER", "SET_USER_ID", "SET_ANY_DEFINER"], &["SUPER", "SET_USER_ID", "SET_ANY_DEFINER"]),
        };
        let granted = format!(
            "(SELECT COUNT(DISTINCT privilege_type) FROM (
    SELECT grantee, privilege_type FROM information_schema.user_privileges
    UNION SELECT grantee, privilege_type FROM information_schema.schema_privileges WHERE {} LIKE table_schema
) AS granted WHERE {own}
AND privilege_type IN ({})) < {}",
            self.table.schema_sql(),
            wrapped(rights.iter().map(|right| literal(right)), ", "),
            rights.len()
        );
        let mut checks = vec![
            stop_if(&granted, &format!("This needs {} on the database", listed(rights))),
            stop_if(
                &format!("@@log_bin AND NOT @@log_bin_trust_function_creators\nAND {}", lacks_all(logs)),
                "With the binary log on, triggers need SUPER or log_bin_trust_function_creators (error 1419)",
            ),
        ];
        checks.extend(sets_a_definer.map(|condition| {
            let message = "The table's triggers are created again with their definer, which needs the right to set one";
            stop_if(&format!("{condition}\nAND {}", lacks_all(definers)), message)
        }));
        let checks = when("COALESCE(CURRENT_ROLE(), 'NONE') = 'NONE'", &checks);
        noted("The rights that this needs. Those of a role cannot be listed.", checks)
    }

    /// What the shadow would lose if another deploy changed it during the copy. One server spells it one way.
    pub fn unchanged_procedure(&self) -> Procedure {
        let query = format!(include_str!("definition.sql"), schema = self.table.schema_sql());
        let message = format!(
            "{} was altered during the copy; abandon this, and run migration-gate fix again",
            short_name(self.table)
        );
        let body = vec![
            "DECLARE _definition DECIMAL(20)".to_owned(),
            query.trim_end().to_owned(),
            "SET @gate_definition = COALESCE(@gate_definition, _definition)".to_owned(),
            stop_if("NOT (_definition <=> @gate_definition)", &message),
        ];
        let words = "Stops if the table has been altered in any way since the shadow was made like it.";
        let parameters = "_table VARCHAR(64) CHARACTER SET utf8mb4 COLLATE utf8mb4_bin";
        Procedure { parameters, ..self.procedure("unchanged", words, body) }
    }

    pub fn check_unchanged(&self, table: &str) -> String {
        format!("CALL {}({})", self.routine("unchanged"), literal(table))
    }
}
