//! The author's transactions, and where one may be split.

use std::ops::Range;

use super::parsed::{Parsed, Verb};
use super::settings::Settings;
use crate::migrations::{Migration, Wrapping};
use crate::model::Flavour;
use crate::sql::tokens::{Kind, Token, split_at_word};
use crate::sql::{Effect, Statement, has_transactional_ddl};

const CHANGE_ROWS: &[&str] = &["insert", "update", "delete", "merge", "copy", "with", "replace", "load", "truncate"];

/// The statements that commit together, with their own `BEGIN` and `COMMIT`.
pub fn transactions(migration: &Migration, flavour: Flavour) -> Vec<Range<usize>> {
    let is_transactional = has_transactional_ddl(flavour);
    let (mut ranges, mut start, mut is_open) = (Vec::new(), 0, migration.wrapping != Wrapping::None);
    for (index, statement) in migration.statements.iter().enumerate() {
        let commits_first = !is_transactional && statement.effect == Effect::StandsAlone;
        if commits_first && start < index {
            ranges.push(std::mem::replace(&mut start, index)..index);
        }
        is_open = (is_open || statement.effect == Effect::Begins) && statement.effect != Effect::Ends && !commits_first;
        let query_goes_on = is_transactional
            && statement.effect != Effect::Ends
            && migration.statements.get(index + 1).is_some_and(|next| next.joined);
        if !(is_open || query_goes_on) || index + 1 == migration.statements.len() {
            ranges.push(std::mem::replace(&mut start, index + 1)..index + 1);
        }
    }
    ranges
}

/// An error begins with the line that it is about.
pub fn refuse_what_cannot_be_split(settings: Settings, migration: &Migration) -> Result<(), String> {
    let dialect = settings.dialect();
    for statement in &migration.statements {
        let parsed = Parsed::new(dialect, &statement.sql);
        let is_plain_control = parsed.tokens.len() <= 2 && !parsed.begins_with_any(&["rollback", "abort", "prepare"]);
        let is_control = matches!(statement.effect, Effect::Begins | Effect::Ends);
        let is_local =
            parsed.tokens.starts_with(&["set", "local"]) || parsed.tokens.starts_with(&["set", "constraints"]);
        let is_setting = parsed.begins_with_any(&["set"]) && !statement.sql.to_lowercase().contains("timeout");
        let locks_tables = dialect.either(false, parsed.begins_with_any(&["lock", "flush"]));
        if (is_control && !is_plain_control) || parsed.begins_with_any(&["savepoint"]) || (is_setting && is_local) {
            return Err(format!(
                "{}: `{}` holds for a transaction that would be split",
                statement.line,
                statement.summary()
            ));
        } else if is_setting && settings.is_sent_whole && dialect.either(true, false) {
            let why = "would not hold in the later migrations, if the deploy stopped and went on from one of them";
            return Err(format!("{}: `{}` {why}", statement.line, statement.summary()));
        } else if dialect.either(false, computes_a_variable(&parsed, &statement.sql)) {
            let why = "may give a variable another value in a later step or a second run; write the value itself";
            return Err(format!("{}: `{}` {why}", statement.line, statement.summary()));
        } else if locks_tables {
            return Err(format!(
                "{}: the file locks tables itself, and a rewrite would drop that lock",
                statement.line
            ));
        }
    }
    Ok(())
}

/// Whether it may assign one of MySQL's user variables anything but a constant or a setting of the session.
fn computes_a_variable(statement: &Parsed, sql: &str) -> bool {
    let tokens = &statement.tokens;
    let is_variable = |token: &Token| {
        let (before, own) = sql.split_at(token.span_in(sql).start);
        own.starts_with('@') && !own.starts_with("@@") && !before.ends_with('@')
    };
    let is_constant = |token: &Token| {
        let is_operator = token.kind == Kind::Mark && !token.text.starts_with('@');
        token.is_literal() || is_operator || token.is_any(&["null", "true", "false"])
    };
    let is_setting = |value: &[Token]| {
        let text: String = value.iter().map(|token| token.text.to_lowercase()).collect();
        let name = text.strip_prefix("@@").and_then(|it| it.rsplit('.').next());
        text.chars().skip(2).all(|c| c.is_ascii_alphanumeric() || "_.".contains(c))
            && name.is_some_and(|name| !["identity", "last_insert_id", "timestamp"].contains(&name))
    };
    let is_computed = |assignment: &[Token]| {
        let value = split_at_word(assignment, "=").filter(|_| assignment.first().is_some_and(is_variable));
        value.is_some_and(|(_, value)| !value.iter().all(is_constant) && !is_setting(value))
    };
    match tokens.split_first() {
        Some((verb, rest)) if verb.is("set") => rest.split(|token| token.is(",")).any(is_computed),
        Some((verb, rest)) if verb.is_any(&["call", "get"]) => rest.iter().any(is_variable),
        // A routine's or trigger's body does not run here.
        Some((verb, _)) if verb.is("create") => false,
        _ => tokens.contains(&[":", "="]) || tokens.windows(2).any(|it| it[0].is("into") && is_variable(&it[1])),
    }
}

/// False only for what is known to be complete in itself.
pub fn hides_a_state(settings: Settings, statement: &Parsed, later: &[&Statement]) -> bool {
    let later: Vec<_> = later.iter().map(|it| Parsed::new(settings.dialect(), &it.sql)).collect();
    let copies_rows = statement.begins_with_any(&["create"]) && statement.has(&["table"]) && statement.has(&["as"]);
    if statement.begins_with_any(&["truncate"]) {
        true
    } else if statement.begins_with_any(CHANGE_ROWS) || copies_rows {
        later.iter().any(|it| it.begins_with_any(CHANGE_ROWS) || it.has(&["drop", "rename", "trigger", "do", "call"]))
    } else if statement.begins_with_any(&["create", "grant"]) {
        let is_restricted_later = later.iter().any(|it| it.has(&["revoke", "security", "policy"]));
        is_restricted_later || statement.has(&["temp", "temporary", "policy"])
    } else if statement.verb == Verb::AlterTable {
        statement.has(&["drop", "rename", "disable", "detach", "security", "schema", "owner"])
    } else {
        !(statement.begins_with_any(&["set", "reset", "comment", "analyze"])
            || statement.tokens.contains(&["add", "value"]))
    }
}
