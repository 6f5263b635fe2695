//! What a script checks before it changes anything: that the table is as it was proven, and that the account may do
//! all that is to come.

use super::procedure::{Procedure, noted, stop_if, when, wrapped};
use super::script::Script;
use super::table::Table;
use crate::sql::mysql::literal;
use crate::support::text::{clipped, listed};

/// Short enough for a message.
pub fn short_name(table: &Table) -> String {
    clipped(&table.name.table.replace(|c: char| !c.is_ascii_alphanumeric() && c != '_', "?"), 30)
}

impl Script<'_> {
    pub fn guard_procedure(&self) -> Result<Procedure, String> {
        let fingerprint = self.facts.fingerprint.as_ref().ok_or("the server is too old for a script's own checks")?;
        let name = short_name(self.table);
        let is_theirs = format!("NOT ({})", self.is_ours());
        let body = vec![
            "DECLARE _fingerprint DECIMAL(20)".to_owned(),
            stop_if(
                "NOT (IS_USED_LOCK(@gate_run) <=> CONNECTION_ID())",
                "This session has not got the lock; run the file from its top",
            ),
            fingerprint.query(self.table, self.is_mariadb(), &is_theirs, " INTO _fingerprint"),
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
