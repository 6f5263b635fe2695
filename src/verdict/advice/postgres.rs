//! What to write instead, on PostgreSQL.

use super::statement::{Advice, Harm, ParsedStatement, Script, outer, without};
use crate::engine::RelationKind;
use crate::sql::Effect;
use crate::sql::postgres::script::{tokens, with_code};
use crate::sql::tokens::{Token, Tokens, starts_with};

/// A kind of slow statement.
struct Kind {
    is_it: fn(&Tokens) -> bool,
    words: &'static str,
    /// None where `migration-gate fix` has no rewrite either.
    script: Option<fn(&ParsedStatement) -> Option<Script>>,
}

/// The first that fits.
const KINDS: &[Kind] = &[
    Kind {
        is_it: |it| it.contains(&["create", "index"]),
        words: "use CREATE INDEX CONCURRENTLY, outside a transaction",
        script: Some(|it| concurrently(it, &["index"])),
    },
    Kind {
        is_it: |it| it.contains(&["create", "unique", "index"]),
        words: "use CREATE UNIQUE INDEX CONCURRENTLY, outside a transaction",
        script: Some(|it| concurrently(it, &["index"])),
    },
    Kind {
        is_it: |it| it.contains(&["reindex"]),
        words: "use REINDEX ... CONCURRENTLY, outside a transaction",
        script: Some(|it| concurrently(it, &["index", "table", "schema"])),
    },
    Kind {
        is_it: |it| it.contains(&["refresh", "materialized"]),
        words: "use REFRESH MATERIALIZED VIEW CONCURRENTLY, which needs a unique index on {table}",
        script: Some(|it| {
            concurrently(it, &["view"])
                .filter(|_| it.relation.is_some_and(|view| view.keys.iter().any(|key| key.is_plain)))
        }),
    },
    Kind {
        is_it: |it| it.starts_with(&["vacuum"]),
        words: "use plain VACUUM, or pg_repack to give the space back without the lock",
        script: None,
    },
    Kind {
        is_it: |it| it.starts_with(&["cluster"]),
        words: "use pg_repack, which reorders the table without the lock",
        script: None,
    },
    Kind {
        is_it: |it| it.contains(&["attach", "partition"]),
        words: "first give the partition, and any default partition of {table}, a valid CHECK constraint that matches \
                the bounds, so that no scan is needed",
        script: None,
    },
    Kind {
        is_it: changes_a_type,
        words: "add a column of the new type to {table}, keep it in step with a trigger, backfill it in batches, and \
                then swap the two",
        script: Some(|_| None),
    },
    Kind {
        is_it: |it| it.contains(&["add"]) && (it.contains(&["stored"]) || it.contains(&["as", "identity"])),
        words: "add a plain column to {table}, fill new rows with a trigger or a default, and backfill in batches",
        script: None,
    },
    Kind {
        is_it: adds_a_computed_default,
        words: "add the column to {table} with no default or a constant one, then set the default, and backfill in \
                batches",
        script: Some(|_| None),
    },
    Kind {
        is_it: |it| it.contains(&["set", "not", "null"]),
        words: "give {table} a CHECK (... IS NOT NULL) NOT VALID, validate it in a later transaction, and then SET \
                NOT NULL, which needs no scan",
        script: Some(set_not_null),
    },
    Kind {
        is_it: |it| it.contains(&["add"]) && (it.contains(&["references"]) || it.contains(&["check", "("])),
        words: "add the constraint to {table} NOT VALID, and VALIDATE CONSTRAINT in a later transaction",
        script: Some(not_valid),
    },
    Kind {
        is_it: |it| it.contains(&["add"]) && (it.contains(&["primary", "key"]) || it.contains(&["unique"])),
        words: "build the index on {table} with CREATE UNIQUE INDEX CONCURRENTLY, and then add the constraint USING \
                INDEX",
        script: Some(using_index),
    },
];

pub(super) fn advice(it: &ParsedStatement, harm: Harm) -> Advice {
    let table = if it.statement.runs_code() { "the table" } else { it.table() };
    match harm {
        Harm::Queue => Advice::new(
            "SET lock_timeout to a fraction of the budget before this statement, and retry it when it times out",
            retried(it),
        ),
        Harm::HeldRows => {
            let table = if it.relation.is_some() { table } else { "the table" };
            let words = format!("change the rows of {table} in small batches, and commit each before any slow work");
            Advice { has_rewrite: it.changes_rows(), ..Advice::in_words(words) }
        }
        Harm::KeptLock => Advice::new(
            "a lock lasts until its transaction ends: commit before the slow statement, or move that to a migration \
             of its own",
            None,
        ),
        Harm::SlowStatement if it.tokens.starts_with(&["create"]) && is_partitioned(it) => Advice::new(
            format!(
                "create the index ON ONLY {table}, build one on each partition with CREATE INDEX CONCURRENTLY, and \
                 attach each with ALTER INDEX ... ATTACH PARTITION"
            ),
            None,
        ),
        Harm::SlowStatement => {
            let tokens = with_code(tokens(&it.statement.sql));
            let Some(kind) = KINDS.iter().find(|kind| (kind.is_it)(&tokens)) else {
                return Advice::in_words(
                    "do the slow work before taking the lock, or on a copy that is then swapped in",
                );
            };
            let words = kind.words.replace("{table}", table);
            kind.script.map_or_else(|| Advice::in_words(&words), |script| Advice::new(&words, script(it)))
        }
    }
}

/// `type` may also be a column's name.
fn changes_a_type(tokens: &Tokens) -> bool {
    let is_type = |rest: &[Token]| starts_with(rest, &["type"]) || starts_with(rest, &["set", "data", "type"]);
    let follows_a_name =
        |at: usize| tokens[at].is_any(&["alter", "column"]) && !tokens[at + 1].is_any(&["column", "table"]);
    (0..tokens.len().saturating_sub(2)).any(|at| follows_a_name(at) && is_type(&tokens[at + 2..]))
}

/// A constant default is stored once, and rewrites no row.
fn adds_a_computed_default(tokens: &Tokens) -> bool {
    let ends_it =
        |token: &Token| token.is_any(&[",", ";", "not", "check", "unique", "primary", "references", "constraint"]);
    let calls = |at: usize| tokens[at + 1..].iter().take_while(|token| !ends_it(token)).any(|token| token.is("("));
    let is_computed = |at: usize| tokens[at].is("default") && !tokens[at - 1].is("set") && calls(at);
    let is_serial = tokens.iter().any(|token| token.is_any(&["serial", "bigserial", "smallserial"]));
    tokens.contains(&["add"]) && (is_serial || (1..tokens.len()).any(is_computed))
}

fn is_partitioned(it: &ParsedStatement) -> bool {
    it.relation
        .is_some_and(|table| table.kind == RelationKind::Table && !it.request.schema.storage.contains_key(&table.name))
}

fn concurrently(it: &ParsedStatement, after: &[&str]) -> Option<Script> {
    let at =
        outer(&it.tokens, after).filter(|_| !it.statement.runs_code() && !it.tokens.contains(&["concurrently"]))?;
    Some(Script::of([format!("{} CONCURRENTLY {}", it.text(&it.tokens[..=at]), it.text(&it.tokens[at + 1..]))]))
}

/// The name and the definition in `ADD [CONSTRAINT name] definition`.
fn constraint<'t, 'a>(it: &'t ParsedStatement<'a>) -> Option<(String, &'t [Token<'a>])> {
    match it.action()? {
        [add, word, name, definition @ ..] if add.is("add") && word.is("constraint") => {
            Some((name.text.into(), definition))
        }
        [add, definition @ ..] if add.is("add") => Some((servers_name(it, definition)?, definition)),
        _ => None,
    }
}

/// What the server calls a constraint that has no name. None where it would shorten or number that.
fn servers_name(it: &ParsedStatement, definition: &[Token]) -> Option<String> {
    let (table, brackets) = (it.relation?, definition.get(outer(definition, &["("])?..=outer(definition, &[")"])?)?);
    let mut columns: Vec<_> =
        brackets.iter().filter_map(Token::name).filter(|name| table.column(name).is_some()).collect();
    columns.dedup();
    let (columns, suffix) = match definition.first()?.name()? {
        "primary" => (&[][..], "pkey"),
        "unique" => (&columns[..], "key"),
        "foreign" => (&columns[..], "fkey"),
        _ if columns.iter().all(|name| *name == columns[0]) => (columns.get(..1)?, "check"),
        _ => (&[][..], "check"),
    };
    let name = [&[table.name.table.as_str()], columns, &[suffix]].concat().join("_");
    (name.len() < 64 && !table.constraints.contains(&name)).then(|| it.name(&name))
}

fn not_valid(it: &ParsedStatement) -> Option<Script> {
    let (name, definition) = constraint(it)?;
    let fits = definition.first()?.is_any(&["check", "foreign"])
        && !it.tokens.contains(&["not", "valid"])
        && !is_partitioned(it);
    let (table, definition) = (it.table(), it.text(definition));
    fits.then(|| {
        Script::of([
            format!("ALTER TABLE {table} ADD CONSTRAINT {name} {definition} NOT VALID"),
            format!("ALTER TABLE {table} VALIDATE CONSTRAINT {name}"),
        ])
    })
}

fn using_index(it: &ParsedStatement) -> Option<Script> {
    let (name, definition) = constraint(it).filter(|_| !is_partitioned(it))?;
    let (kind, columns) = definition.split_at(outer(definition, &["("])?);
    let is_plain =
        kind.first()?.is_any(&["unique", "primary"]) && kind.len() <= 2 && outer(columns, &[")"])? + 1 == columns.len();
    let (table, kind, columns) = (it.table(), it.text(kind), it.text(columns));
    is_plain.then(|| {
        Script::of([
            format!("CREATE UNIQUE INDEX CONCURRENTLY {name} ON {table} {columns}"),
            format!("ALTER TABLE {table} ADD CONSTRAINT {name} {kind} USING INDEX {name}"),
        ])
    })
}

fn set_not_null(it: &ParsedStatement) -> Option<Script> {
    let [alter, column, set, _, _] = without(it.action()?, "column")[..] else { return None };
    let (table, check, column) = (it.table(), it.new_name(&[column.name()?, "is_set"]), column.text);
    (alter.is("alter") && set.is("set")).then(|| {
        Script::of([
            format!("ALTER TABLE {table} ADD CONSTRAINT {check} CHECK ({column} IS NOT NULL) NOT VALID"),
            format!("ALTER TABLE {table} VALIDATE CONSTRAINT {check}"),
            format!("ALTER TABLE {table} ALTER COLUMN {column} SET NOT NULL"),
            format!("ALTER TABLE {table} DROP CONSTRAINT {check}"),
        ])
    })
}

/// Quotes a block of code with a tag that is not in it.
fn block(code: &str) -> String {
    let tag = (0..).map(|count| format!("${}$", "x".repeat(count))).find(|tag| !code.contains(tag)).unwrap_or_default();
    format!("{tag}\n{code}\n{tag}")
}

fn retried(it: &ParsedStatement) -> Option<Script> {
    let (timeout, most) = ((it.request.budget.as_millis() / 5).clamp(1, 2000), ParsedStatement::ATTEMPTS);
    let code = format!(
        "BEGIN
    SET LOCAL lock_timeout = '{timeout}ms';
    FOR _attempt IN 1..{most} LOOP
        BEGIN
            {};
            EXIT;
        EXCEPTION WHEN lock_not_available THEN
            IF _attempt = {most} THEN RAISE; END IF;
            PERFORM pg_sleep(1);
        END;
    END LOOP;
END",
        it.whole()
    );
    (it.statement.effect == Effect::Other && !it.statement.runs_code() && !it.statement.starts_with("LOCK"))
        .then(|| Script { statements: vec![format!("DO {}", block(&code))], needs_no_transaction: false })
}
