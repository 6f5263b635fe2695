//! A strong lock in short attempts. A statement that waits for a lock makes every later query wait behind it, so it
//! gives up early, lets them through, and tries again.

use super::{DIALECT, quoted_block};
use crate::fix::parsed::Parsed;
use crate::fix::rewrite::{Part, Settings, Step, indented, terminated};
use crate::fix::sequence::OpenTransaction;
use crate::support::text::listed;

/// A transaction as one step, with a timeout and retries if it takes a strong lock.
pub fn guarded(settings: Settings, OpenTransaction { mut parts, runs_once, locks }: OpenTransaction) -> Step {
    let step = |parts| Step { parts, is_transaction: true, is_repeatable: !runs_once };
    let is = |part: &Part, holds: fn(&Parsed) -> bool| holds(&Parsed::new(DIALECT, &part.sql));
    if locks.is_empty() && !parts.iter().any(|part| is(part, takes_a_strong_lock)) {
        return step(parts);
    }
    let settings_first = parts.iter().take_while(|part| is(part, |it| it.begins_with_any(&["set"]))).count();
    let mut body = parts.split_off(settings_first);
    if locks.is_empty() && !body.iter().all(|part| is(part, fits_in_a_block)) {
        parts.push(Part::new("", lock_timeout(settings)));
        parts.extend(body);
        return step(parts);
    }
    for part in body.iter_mut().filter(|part| is(part, |it| it.begins_with_any(&["select"]))) {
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
    let code = format!("BEGIN\n{first}{}\nEND", attempts(settings, &body, 4));
    parts.push(Part { comment, sql: format!("DO {}", quoted_block(&code)) });
    step(parts)
}

/// Statements of our own that lock one table, and may be run again.
pub fn locking(settings: Settings, table: &str, parts: Vec<Part>) -> Step {
    guarded(settings, OpenTransaction { parts, runs_once: false, locks: vec![table.to_owned()] })
}

pub fn lock_timeout(settings: Settings) -> String {
    format!("SET LOCAL lock_timeout = '{}ms'", settings.lock_timeout().as_millis())
}

/// PL/pgSQL that runs the statements until they get their locks. A failed attempt gives up all that it had locked.
/// A row that another session moves to another partition meanwhile is a `serialization_failure`.
pub fn attempts(settings: Settings, body: &[Part], spaces: usize) -> String {
    let (pad, most) = (" ".repeat(spaces), settings.attempts());
    let statement = |part: &Part| {
        let comment: String = part.comment.lines().map(|line| format!("{pad}        {line}\n")).collect();
        format!("{comment}{pad}        {}\n", indented(DIALECT, &terminated(DIALECT, &part.sql, ";"), spaces + 8))
    };
    format!(
        "{pad}{};
{pad}FOR _attempt IN 1..{most} LOOP
{pad}    BEGIN
{}{pad}        EXIT;
{pad}    EXCEPTION WHEN lock_not_available OR deadlock_detected OR serialization_failure THEN
{pad}        IF _attempt = {most} THEN RAISE; END IF;
{pad}        PERFORM pg_sleep(1);
{pad}    END;
{pad}END LOOP;",
        lock_timeout(settings),
        body.iter().map(statement).collect::<String>()
    )
}

fn takes_a_strong_lock(statement: &Parsed) -> bool {
    let creates_on_a_table = statement.has(&["trigger", "index", "policy", "rule", "partition"])
        || statement.tokens.contains(&["replace", "view"])
        || statement.tokens.contains(&["references"]);
    statement.begins_with_any(&["alter", "drop", "truncate", "lock", "refresh", "reindex", "cluster"])
        || (statement.begins_with_any(&["create"]) && creates_on_a_table)
}

/// PL/pgSQL takes no statement whose rows go nowhere.
fn fits_in_a_block(statement: &Parsed) -> bool {
    !statement.begins_with_any(&["select", "with", "values", "table", "show", "explain", "copy"])
        && !statement.has(&["returning", "atomic"])
}
