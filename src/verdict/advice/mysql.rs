//! What to write instead, on MySQL and MariaDB.

use super::statement::{Advice, Harm, ParsedStatement, Script, outer};
use crate::sql::Effect;
use crate::sql::tokens::Token;

pub(super) fn advice(it: &ParsedStatement, harm: Harm) -> Advice {
    let table = if it.relation.is_some() { it.table() } else { "the table" };

    match harm {
        Harm::Queue => Advice::new(
            "SET lock_wait_timeout to a fraction of the budget before this statement, and retry it when it times out",
            retried(it),
        ),
        Harm::HeldRows if it.tokens.contains(&["select"]) && it.statement.effect != Effect::HoldsRows => {
            Advice::in_words(
                "copy in small ranges of the primary key and commit each, since the rows that are read stay locked \
                 until the commit",
            )
        }
        Harm::HeldRows => Advice {
            has_rewrite: it.changes_rows(),
            ..Advice::in_words(format!(
                "change the rows of {table} in small ranges of the primary key, and commit each before any slow work"
            ))
        },
        _ if it.tokens.starts_with(&["lock"]) || it.tokens.starts_with(&["flush"]) => {
            Advice::in_words("UNLOCK TABLES before the slow work, or do without the lock")
        }
        Harm::KeptLock => Advice::in_words("a lock lasts until its transaction ends: commit before the slow statement"),
        Harm::SlowStatement if it.statement.effect.may_change_schema() => Advice::new(
            format!(
                "add ALGORITHM=INSTANT or LOCK=NONE, so that the server refuses rather than blocks; where it refuses, \
                 change a shadow table of {table}, keep it in step with triggers, copy in batches and swap with one \
                 RENAME TABLE, as gh-ost and pt-online-schema-change do"
            ),
            without_lock(it),
        ),
        Harm::SlowStatement => Advice::in_words(format!(
            "change the rows in small batches, or move {table} to InnoDB, which locks rows and not the table"
        )),
    }
}

/// The statement's tokens, without its `ALGORITHM` and `LOCK`.
fn without_options(it: &ParsedStatement, tokens: &[Token]) -> String {
    let end = outer(tokens, &["algorithm", "lock"]).unwrap_or(tokens.len());
    it.text(&tokens[..end]).trim_end_matches([',', ' ']).to_owned()
}

/// For a statement that asks for a lock or a copy that its change does not need.
fn without_lock(it: &ParsedStatement) -> Option<Script> {
    let at = outer(&it.tokens, &["algorithm", "lock"])?;
    let is_option = |token: &Token| {
        token.is_any(&["algorithm", "lock", "=", ",", "copy", "inplace", "default", "shared", "exclusive"])
    };
    let needs_a_copy = outer(
        it.rest(),
        &[
            "modify",
            "change",
            "convert",
            "primary",
            "fulltext",
            "spatial",
            "foreign",
            "check",
            "stored",
            "auto_increment",
            "partition",
        ],
    )
    .is_some();
    let separator = if it.tokens.starts_with(&["alter"]) { "," } else { "" };
    (it.tokens[at..].iter().all(is_option) && !needs_a_copy)
        .then(|| Script::of([format!("{}{separator} LOCK=NONE", without_options(it, &it.tokens))]))
}

fn retried(it: &ParsedStatement) -> Option<Script> {
    let (name, most) = (it.new_name(&["with_retries"]), ParsedStatement::ATTEMPTS);
    let procedure = format!(
        "CREATE PROCEDURE {name}()
BEGIN
    DECLARE _attempt INT DEFAULT 0;
    attempts: LOOP
        BEGIN
            DECLARE EXIT HANDLER FOR 1205 BEGIN IF _attempt = {most} THEN RESIGNAL; END IF; END;
            SET _attempt = _attempt + 1;
            {};
            LEAVE attempts;
        END;
        DO SLEEP(1);
    END LOOP;
END",
        it.whole()
    );
    let timeout = format!("SET lock_wait_timeout = {}", (it.request.budget.as_secs() / 5).clamp(1, 2));
    // No procedure may create a trigger.
    (it.relation.is_some() && it.statement.effect.may_change_schema() && !it.tokens.contains(&["trigger"]))
        .then(|| Script::of([timeout, procedure, format!("CALL {name}()"), format!("DROP PROCEDURE {name}")]))
}
