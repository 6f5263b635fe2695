//! What to write instead.

use super::script::{tokens, with_code};
use crate::engine::Fill;
use crate::engine::advice::{Advice, BATCH, Harm, Reading, outer, without};
use crate::engine::tokens::{Token, starts_with};

type Rewrite = fn(&Reading) -> Option<String>;

const NOT_VALID: &str = "add the constraint to {table} NOT VALID, and VALIDATE CONSTRAINT in a later transaction";
const USING_INDEX: &str =
    "build the index on {table} with CREATE UNIQUE INDEX CONCURRENTLY, and then add the constraint USING INDEX";

/// The first whose words the statement has.
const REWRITES: &[(&[&str], &str, Rewrite)] = &[
    (&["create", "index"], "use CREATE INDEX CONCURRENTLY, outside a transaction", index),
    (&["create", "unique", "index"], "use CREATE UNIQUE INDEX CONCURRENTLY, outside a transaction", index),
    (&["reindex"], "use REINDEX ... CONCURRENTLY, outside a transaction", |it| {
        concurrently(it, &["index", "table", "schema"])
    }),
    (
        &["refresh", "materialized"],
        "use REFRESH MATERIALIZED VIEW CONCURRENTLY, which needs a unique index on {table}",
        |it| {
            concurrently(it, &["view"])
                .filter(|_| it.relation.is_some_and(|view| view.keys.iter().any(|key| key.is_plain)))
        },
    ),
    (&["vacuum"], "use plain VACUUM, or pg_repack to give the space back without the lock", |_| None),
    (&["cluster"], "use pg_repack, which reorders the table without the lock", |_| None),
    (
        &["attach", "partition"],
        "first give the partition, and any default partition of {table}, a valid CHECK constraint that matches the bounds, so that no scan is needed",
        |_| None,
    ),
    (
        &["set", "not", "null"],
        "give {table} a CHECK (... IS NOT NULL) NOT VALID, validate it in a later transaction, and then SET NOT NULL, which needs no scan",
        set_not_null,
    ),
    (
        &["type"],
        "add a column of the new type to {table}, keep it in step with a trigger, backfill it in batches, and then swap the two",
        new_type,
    ),
    (
        &["add", "column"],
        "add the column to {table} with no default or a constant one, then set the default, and backfill in batches",
        volatile_default,
    ),
    (&["foreign", "key"], NOT_VALID, not_valid),
    (&["check", "("], NOT_VALID, not_valid),
    (&["primary", "key"], USING_INDEX, using_index),
    (&["unique"], USING_INDEX, using_index),
];

pub(in crate::engine) fn advice(it: &Reading, harm: Harm) -> Advice {
    let table = it.table();
    match harm {
        Harm::Queue => Advice::new(
            "SET lock_timeout to a fraction of the budget before this statement, and retry it when it times out",
            retried(it),
        ),
        Harm::HeldRows => Advice::new(
            format!(
                "change the rows of {} in small batches, and commit each before any slow work",
                if it.relation.is_some() { table } else { "the table" }
            ),
            it.up_to_a_range().and_then(|head| in_batches(it, &head)),
        ),
        Harm::KeptLock => Advice::new(
            "a lock lasts until its transaction ends: commit before the slow statement, or move that to a migration of its own",
            advice(it, Harm::SlowStatement).script,
        ),
        Harm::TakesAway => Advice::new("", expanded(it)),
        Harm::SlowStatement if it.tokens.starts_with(&["create"]) && is_partitioned(it) => Advice::new(
            format!(
                "create the index ON ONLY {table}, build one on each partition with CREATE INDEX CONCURRENTLY, and attach each with ALTER INDEX ... ATTACH PARTITION"
            ),
            None,
        ),
        Harm::SlowStatement => {
            let tokens = with_code(tokens(&it.statement.sql));
            let rewrites = REWRITES.iter().filter(|(words, ..)| tokens.contains(words));
            // A word such as `type` may be a column's name, so a rewrite that fits goes first.
            let fitting = rewrites.clone().find_map(|(_, words, rewrite)| Some((*words, Some(rewrite(it)?))));
            let (words, script) = fitting
                .or(rewrites.map(|(_, words, _)| (*words, None)).next())
                .unwrap_or(("do the slow work before taking the lock, or on a copy that is then swapped in", None));
            Advice::new(words.replace("{table}", if it.statement.runs_code() { "the table" } else { table }), script)
        }
    }
}

fn is_partitioned(it: &Reading) -> bool {
    it.relation.is_some_and(|table| {
        table.kind == crate::engine::RelationKind::Table && !it.trouble.schema.storage.contains_key(&table.name)
    })
}

fn index(it: &Reading) -> Option<String> {
    concurrently(it, &["index"])
}

fn concurrently(it: &Reading, after: &[&str]) -> Option<String> {
    let at =
        outer(&it.tokens, after).filter(|_| !it.statement.runs_code() && !it.tokens.contains(&["concurrently"]))?;
    Some(format!("{} CONCURRENTLY {};\n", it.text(&it.tokens[..=at]), it.text(&it.tokens[at + 1..])))
}

/// `ADD [CONSTRAINT name] definition`.
fn constraint<'t, 'a>(it: &'t Reading<'a>, suffix: &str) -> Option<(String, &'t [Token<'a>])> {
    match it.action()? {
        [add, word, name, definition @ ..] if add.is("add") && word.is("constraint") => {
            Some((name.text.into(), definition))
        }
        [add, definition @ ..] if add.is("add") => {
            let first_column = definition.iter().skip_while(|token| !token.is("(")).find_map(Token::name)?;
            Some((it.coined(&[first_column, suffix]), definition))
        }
        _ => None,
    }
}

fn not_valid(it: &Reading) -> Option<String> {
    let (name, definition) = constraint(it, if it.tokens.contains(&["foreign", "key"]) { "fkey" } else { "check" })?;
    let fits = definition.first()?.is_any(&["check", "foreign"])
        && !it.tokens.contains(&["not", "valid"])
        && !is_partitioned(it);
    let (table, definition) = (it.table(), it.text(definition));
    fits.then(|| format!("ALTER TABLE {table} ADD CONSTRAINT {name} {definition} NOT VALID;\nALTER TABLE {table} VALIDATE CONSTRAINT {name};\n"))
}

fn using_index(it: &Reading) -> Option<String> {
    let (name, definition) = constraint(it, "key").filter(|_| !is_partitioned(it))?;
    let (kind, columns) = definition.split_at(outer(definition, &["("])?);
    let is_plain =
        kind.first()?.is_any(&["unique", "primary"]) && kind.len() <= 2 && outer(columns, &[")"])? + 1 == columns.len();
    let (table, kind, columns) = (it.table(), it.text(kind), it.text(columns));
    is_plain.then(|| format!("CREATE UNIQUE INDEX CONCURRENTLY {name} ON {table} {columns};\nALTER TABLE {table} ADD CONSTRAINT {name} {kind} USING INDEX {name};\n"))
}

fn set_not_null(it: &Reading) -> Option<String> {
    match without(it.action()?, "column")[..] {
        [alter, column, set, _, _] if alter.is("alter") && set.is("set") => {
            Some(required(it, column.text, column.name()?))
        }
        _ => None,
    }
}

fn required(it: &Reading, column: &str, name: &str) -> String {
    let (table, check) = (it.table(), it.coined(&[name, "is_set"]));
    format!(
        "ALTER TABLE {table} ADD CONSTRAINT {check} CHECK ({column} IS NOT NULL) NOT VALID;\n\
         ALTER TABLE {table} VALIDATE CONSTRAINT {check};\n\
         ALTER TABLE {table} ALTER COLUMN {column} SET NOT NULL;\n\
         ALTER TABLE {table} DROP CONSTRAINT {check};\n"
    )
}

/// Quotes a block of code with a tag that is not in it.
fn block(code: &str) -> String {
    let tag = (0..).map(|count| format!("${}$", "x".repeat(count))).find(|tag| !code.contains(tag)).unwrap_or_default();
    format!("{tag}\n{code}\n{tag}")
}

/// `head` ends in `WHERE` or `AND`.
fn in_batches(it: &Reading, head: &str) -> Option<String> {
    let (table, key) = (it.table(), it.batch_key()?);
    let code = format!(
        "DECLARE\n    batch_start bigint := (SELECT min({key}) FROM {table});\n    batch_last bigint := (SELECT max({key}) FROM {table});\nBEGIN\n    \
         WHILE batch_start <= batch_last LOOP\n        {head} {key} >= batch_start AND {key} < batch_start + {BATCH};\n        COMMIT;\n        \
         batch_start := (SELECT min({key}) FROM {table} WHERE {key} >= batch_start + {BATCH});\n    END LOOP;\nEND"
    );
    Some(format!("DO {};\n", block(&code)))
}

fn retried(it: &Reading) -> Option<String> {
    let timeout = (it.trouble.budget.as_millis() / 5).clamp(1, 2000);
    let code = format!(
        "BEGIN\n    PERFORM set_config('lock_timeout', '{timeout}ms', true);\n    LOOP\n        BEGIN\n            {};\n            EXIT;\n        \
         EXCEPTION WHEN lock_not_available THEN\n            PERFORM pg_sleep(1);\n        END;\n    END LOOP;\nEND",
        it.whole()
    );
    (it.statement.effect == crate::engine::Effect::Other
        && !it.statement.runs_code()
        && !it.statement.starts_with("LOCK"))
    .then(|| format!("DO {};\n", block(&code)))
}

/// `ADD COLUMN name type [NOT NULL] DEFAULT expression [NOT NULL]`.
fn volatile_default(it: &Reading) -> Option<String> {
    let [_, _, column, definition @ ..] = it.action()? else { return None };
    let at = outer(definition, &["default"]).filter(|_| {
        outer(definition, &["unique", "primary", "references", "check", "constraint", "exists"]).is_none()
    })?;
    let up_to_null = |tokens: &[Token]| it.text(&tokens[..outer(tokens, &["not", "null"]).unwrap_or(tokens.len())]);
    let (table, name, type_name, default) =
        (it.table(), column.text, up_to_null(&definition[..at]), up_to_null(&definition[at + 1..]));
    let backfill = in_batches(it, &format!("UPDATE {table} SET {name} = DEFAULT WHERE {name} IS NULL AND"))?;
    let not_null =
        if it.tokens.contains(&["not", "null"]) { required(it, name, column.name()?) } else { String::new() };
    Some(format!(
        "ALTER TABLE {table} ADD COLUMN {name} {type_name}, ALTER COLUMN {name} SET DEFAULT {default};\n{backfill}{not_null}"
    ))
}

fn trigger(it: &Reading, name: &str, code: &str) -> String {
    format!(
        "CREATE FUNCTION {name}() RETURNS trigger LANGUAGE plpgsql AS {};\nCREATE TRIGGER {name} BEFORE INSERT OR UPDATE ON {} FOR EACH ROW EXECUTE FUNCTION {name}();\n",
        block(&format!("BEGIN\n    {code}\n    RETURN NEW;\nEND")),
        it.table()
    )
}

/// `ALTER COLUMN name TYPE type`, for a column that no key, default or reference hangs on.
fn new_type(it: &Reading) -> Option<String> {
    let (action, relation) = (
        it.action().filter(|action| starts_with(action, &["alter"]) && outer(action, &["using"]).is_none())?,
        it.relation?,
    );
    let written = *without(action, "column").get(1)?;
    let column = relation.column(written.name()?).filter(|it| {
        it.fill == Fill::Nothing && !it.is_reference && relation.keys.iter().all(|key| !key.columns.contains(&it.name))
    })?;
    let type_name = it.text(&action[action.iter().rposition(|token| token.is("type"))? + 1..]);
    let (table, name, sync) = (it.table(), written.text, it.coined(&[&column.name, "in_step"]));
    let [new, old] = ["new", "old"].map(|suffix| it.name(&format!("{}_{suffix}", column.name)));
    let (not_null, nullable) = match column.is_nullable {
        true => Default::default(),
        false => (required(it, &new, &column.name), format!("ALTER TABLE {table} ALTER COLUMN {old} DROP NOT NULL;\n")),
    };
    Some(format!(
        "ALTER TABLE {table} ADD COLUMN {new} {type_name};\n{}{}{not_null}-- Give {new} the indexes and checks of {name} here, with CONCURRENTLY and NOT VALID.\n\
         BEGIN;\nDROP TRIGGER {sync} ON {table};\nALTER TABLE {table} RENAME COLUMN {name} TO {old};\nALTER TABLE {table} RENAME COLUMN {new} TO {name};\n{nullable}COMMIT;\nDROP FUNCTION {sync}();\n",
        trigger(it, &sync, &format!("NEW.{new} := NEW.{name};")),
        in_batches(it, &format!("UPDATE {table} SET {new} = {name} WHERE"))?,
    ))
}

/// A rename after which both names work.
fn expanded(it: &Reading) -> Option<String> {
    let table = it.table();
    if let [rename, to, new] = it.action()?
        && rename.is("rename")
        && to.is("to")
    {
        let schema = table.rfind('.').filter(|_| !table.contains('"')).map_or("", |at| &table[..=at]);
        return Some(format!(
            "BEGIN;\n{};\nCREATE VIEW {table} AS SELECT * FROM {schema}{};\n-- Grant on the view what is granted on the table.\nCOMMIT;\n",
            it.whole(),
            new.text
        ));
    }
    let (column, old, new) = it.renamed_column()?;
    let code = format!(
        "IF NEW.{new}::text IS DISTINCT FROM OLD.{new}::text THEN\n        NEW.{old} := NEW.{new};\n    ELSE\n        NEW.{new} := NEW.{old};\n    END IF;"
    );
    Some(format!(
        "ALTER TABLE {table} ADD COLUMN {new} {};\n{}{}",
        column.type_name,
        trigger(it, &it.coined(&[&column.name, "in_step"]), &code),
        in_batches(it, &format!("UPDATE {table} SET {new} = {old} WHERE"))?
    ))
}
