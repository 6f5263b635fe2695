//! Loops, which MySQL has only in stored procedures, and the session's timeouts around them.

use super::DIALECT;
use crate::fix::rewrite::{Part, Settings, Step, indented};
use crate::model::Flavour;
use crate::sql::mysql::literal;

/// Creates, calls and drops a procedure.
pub fn called(words: &str, name: &str, body: &str) -> Vec<Part> {
    let call = [Part::new("", format!("CALL {name}()")), Part::new("", format!("DROP PROCEDURE {name}"))];
    created(words, name, body).into_iter().chain(call).collect()
}

pub fn created(words: &str, name: &str, body: &str) -> [Part; 2] {
    [
        Part::new(words, format!("DROP PROCEDURE IF EXISTS {name}")),
        Part::new("", format!("CREATE PROCEDURE {name}()\nBEGIN\n{body}\nEND")),
    ]
}

/// In whole seconds. Only MariaDB takes 0, which may take many attempts on a busy table.
pub fn lock_timeout(settings: Settings) -> u64 {
    let cannot_wait = settings.long_transaction.is_some() && settings.budget.as_millis() < 1500;
    settings.lock_timeout().as_secs().max(u64::from(!cannot_wait || settings.server.flavour != Flavour::Mariadb))
}

/// One step that leaves the session as it found it. Triggers and procedures keep the SQL mode that they are created in.
pub fn with_timeouts(settings: Settings, mut parts: Vec<Part>) -> Step {
    let save = "SET @gate_lock_wait = @@lock_wait_timeout, @gate_row_wait = @@innodb_lock_wait_timeout,
    @gate_mode = @@sql_mode";
    let set = format!("SET SESSION lock_wait_timeout = {}, innodb_lock_wait_timeout = 1", lock_timeout(settings));
    let restore = "SET SESSION lock_wait_timeout = @gate_lock_wait, innodb_lock_wait_timeout = @gate_row_wait,
    sql_mode = @gate_mode";
    parts.splice(..0, [Part::new("No statement waits long for a lock.", save), Part::new("", set)]);
    parts.push(Part::new("The session goes on as it was.", restore));
    Step { parts, is_transaction: false, is_repeatable: true, pause: None }
}

/// A block that runs the statements until they get their locks.
pub fn attempts(settings: Settings, statements: &[String], spaces: usize) -> String {
    let body: String = statements.iter().map(|sql| format!("            {};\n", indented(DIALECT, sql, 12))).collect();
    let is_brief = lock_timeout(settings) == 0 || statements.iter().any(|sql| sql.contains("INTO _locked"));
    let (most, pause) = if is_brief { (settings.attempts() * 20, "0.05") } else { (settings.attempts(), "1") };
    // A lock wait that timed out, a deadlock, and MySQL's own error for NOWAIT.
    let block = format!(
        "BEGIN
    DECLARE _attempt INT DEFAULT 0;
    attempts: LOOP
        BEGIN
            DECLARE EXIT HANDLER FOR 1205, 1213, 3572 BEGIN ROLLBACK; IF _attempt = {most} THEN RESIGNAL; END IF; END;
            SET _attempt = _attempt + 1;
{body}            LEAVE attempts;
        END;
        DO SLEEP({pause});
    END LOOP;
END;"
    );
    format!("{:spaces$}{}", "", indented(DIALECT, &block, spaces))
}

/// MySQL takes `CREATE TRIGGER` in no procedure, so there it has a timeout and one attempt.
pub fn create_triggers(settings: Settings, words: &str, procedure: &str, triggers: Vec<String>) -> Vec<Part> {
    if settings.server.flavour == Flavour::Mariadb {
        let block = |sql: &String| {
            attempts(settings, &[format!("EXECUTE IMMEDIATE {}", literal(&sql.replace('\n', "\n            ")))], 0)
        };
        let body: Vec<_> = triggers.iter().map(block).collect();
        return called(words, procedure, &body.join("\n"));
    }
    triggers.into_iter().enumerate().map(|(at, sql)| Part::new(if at == 0 { words } else { "" }, sql)).collect()
}
