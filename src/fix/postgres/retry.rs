//! A strong lock in short attempts. A statement that waits for a lock makes every later query wait behind it, so it
//! gives up early, lets them through, and tries again.

use std::time::Duration;

use super::quoting::{DIALECT, do_block};
use crate::fix::operations::is_set;
use crate::fix::rewrite::{Part, Step, indented, terminated};
use crate::fix::settings::Settings;
use crate::sql::operation::{ConstraintKind, MaintenanceCommand, ObjectKind, Operation};
use crate::sql::{Identifiers, Parsed};
use crate::support::text::listed;

/// Well below the default `deadlock_timeout` of 1 s. Where a script and a transaction of the application wait for each
/// other, the script has then given way before the server picks a victim.
const LONGEST_WAIT: Duration = Duration::from_millis(400);

#[derive(Default)]
pub struct OpenTransaction {
    /// They come before any of the parts takes a lock.
    pub checks: Vec<Part>,
    pub parts: Vec<Part>,
    pub runs_once: bool,
    /// It has a statement of the author's, which counts on all before it.
    pub has_authors: bool,
    /// The tables that its swaps lock.
    pub locks: Vec<String>,
}

/// A transaction as one step, with a timeout and retries if it takes a strong lock.
pub fn guarded(
    settings: Settings,
    OpenTransaction { mut checks, mut parts, runs_once, locks, .. }: OpenTransaction,
) -> Step {
    let step = |parts| Step { parts, is_transaction: true, is_repeatable: !runs_once, pause: None };
    let is = |part: &Part, holds: fn(&Parsed) -> bool| holds(&DIALECT.parse(&part.sql));
    if locks.is_empty() && checks.is_empty() && !parts.iter().any(|part| is(part, takes_a_strong_lock)) {
        return step(parts);
    }
    let settings_first = parts.iter().take_while(|part| is(part, |it| is_set(&it.operation))).count();
    let mut body = parts.split_off(settings_first);
    if locks.is_empty() && !body.iter().all(fits_in_a_block) {
        parts.extend(checks);
        parts.push(Part::new("", lock_timeout(settings)));
        parts.extend(body);
        return step(parts);
    }
    // What opens the rewrite comes before its checks.
    if let Some((check, first)) = checks.first_mut().zip(body.first_mut()) {
        let opening = first.comment.rfind("\n\n").map_or(0, |at| at + 2);
        check.comment.insert_str(0, first.comment.drain(..opening).as_str());
    }
    parts.extend(checks);
    for part in body.iter_mut().filter(|part| part.sql.get(..6).is_some_and(|verb| verb.eq_ignore_ascii_case("select")))
    {
        part.sql.replace_range(.."select".len(), "PERFORM");
    }
    let comment = body.first_mut().map(|first| std::mem::take(&mut first.comment)).unwrap_or_default();
    // Autovacuum gives way only to a request that has waited for `deadlock_timeout`, which a short attempt never does.
    let first = match locks.is_empty() {
        true => String::new(),
        false => {
            format!("    LOCK {} IN SHARE UPDATE EXCLUSIVE MODE; -- Stops autovacuum, and no query.\n", listed(locks))
        }
    };
    let code = format!("BEGIN\n{first}{}\nEND", table_attempts(settings, &body, 4));
    parts.push(Part { comment, sql: do_block(&code) });
    step(parts)
}

/// Statements of our own that lock one table, and may be run again.
pub fn locking(settings: Settings, table: &str, parts: Vec<Part>) -> Step {
    guarded(settings, OpenTransaction { parts, locks: vec![table.to_owned()], ..OpenTransaction::default() })
}

/// For a person to paste.
pub fn in_one_transaction(settings: Settings, statements: impl IntoIterator<Item = String>) -> Vec<String> {
    [format!("BEGIN; {}", lock_timeout(settings))].into_iter().chain(statements).chain(["COMMIT".into()]).collect()
}

pub fn lock_timeout(settings: Settings) -> String {
    set_timeout(settings.lock_timeout())
}

fn set_timeout(timeout: Duration) -> String {
    format!("SET LOCAL lock_timeout = '{}ms'", timeout.min(LONGEST_WAIT).as_millis())
}

/// For a statement that holds many rows while it waits for one more, and so gives way sooner still.
pub fn row_attempts(settings: Settings, body: &[Part], spaces: usize) -> String {
    attempts(
        settings.lock_timeout().min(LONGEST_WAIT / 4),
        settings.attempts() * 5,
        "PERFORM pg_sleep(0.1)",
        body,
        spaces,
    )
}

/// For a batch of `_size` rows. The timeout holds for each row, and many waits add up. So it hardly waits at all, and
/// tries again with fewer rows, until it is down to one and holds no other.
pub fn shrinking_attempts(settings: Settings, body: &[Part], spaces: usize) -> String {
    let waits = Part::new("", format!("IF _size = 1 THEN {}; END IF", lock_timeout(settings)));
    let shrink = "_size := greatest(_size / 4, 1); PERFORM pg_sleep(0.02)";
    let timeout = settings.lock_timeout().min(Duration::from_millis(5));
    attempts(timeout, settings.attempts() * 20, shrink, &[&[waits], body].concat(), spaces)
}

pub fn table_attempts(settings: Settings, body: &[Part], spaces: usize) -> String {
    attempts(settings.lock_timeout(), settings.attempts(), "PERFORM pg_sleep(1)", body, spaces)
}

/// PL/pgSQL that runs the statements until they get their locks. A failed attempt gives up all that it had locked.
/// A row that another session moves to another partition meanwhile is a `serialization_failure`.
fn attempts(timeout: Duration, most: u64, between: &str, body: &[Part], spaces: usize) -> String {
    let pad = " ".repeat(spaces);
    let statement = |part: &Part| {
        let comment: String =
            part.comment.lines().map(|line| format!("{pad}    {line}").trim_end().to_owned() + "\n").collect();
        format!("{comment}{pad}    {}\n", indented(DIALECT, &terminated(DIALECT, &part.sql, ";"), spaces + 4))
    };
    format!(
        "{pad}{};
{pad}FOR _attempt IN 1..{most} LOOP BEGIN
{}{pad}    EXIT;
{pad}EXCEPTION WHEN lock_not_available OR deadlock_detected OR serialization_failure THEN
{pad}    IF _attempt = {most} THEN RAISE; END IF; {between};
{pad}END; END LOOP;",
        set_timeout(timeout),
        body.iter().map(statement).collect::<String>()
    )
}

fn takes_a_strong_lock(statement: &Parsed) -> bool {
    use MaintenanceCommand::{Cluster, Refresh, Reindex};
    use Operation::{Alter, AlterTable, CreateIndex, Drop, LockTables, Truncate};
    match &statement.operation {
        Operation::Create(create) => create.table.is_some() || (create.kind == ObjectKind::View && create.replaces),
        Operation::CreateTable(create) => {
            let mut constraints = create.columns.iter().flat_map(|it| it.constraints()).chain(&create.constraints);
            create.partition_of.is_some() || constraints.any(|it| matches!(it.kind, ConstraintKind::ForeignKey { .. }))
        }
        Operation::Maintain(maintenance) => matches!(maintenance.command, Cluster | Refresh | Reindex),
        other => matches!(other, AlterTable(_) | Alter(_) | CreateIndex(_) | Drop(_) | Truncate { .. } | LockTables(_)),
    }
}

/// PL/pgSQL takes no statement whose rows go nowhere, and ends one at the first semicolon of a `BEGIN ATOMIC`.
fn fits_in_a_block(part: &Part) -> bool {
    let has = |words| Identifiers::in_code(DIALECT, &part.sql).contains(words);
    match DIALECT.parse(&part.sql).operation {
        Operation::Select | Operation::LockRows(_) | Operation::Unknown => false,
        Operation::Create(_) => !has("begin atomic"),
        other => !(other.writes_rows() && has("returning")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_statement_whose_own_rows_go_nowhere_gets_no_retries() {
        for (sql, expected) in [
            ("CREATE FUNCTION f() RETURNS int LANGUAGE sql AS $$ DELETE FROM t RETURNING a $$", true),
            ("CREATE FUNCTION f() RETURNS int BEGIN ATOMIC SELECT 1; END", false),
            ("INSERT INTO t VALUES (1) RETURNING a", false),
            ("TABLE t", false),
        ] {
            assert_eq!(fits_in_a_block(&Part::new("", sql)), expected, "{sql}");
        }
    }
}
