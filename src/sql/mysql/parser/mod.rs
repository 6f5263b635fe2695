//! Turns a statement of MySQL or MariaDB into operations. `sqlparser` rejects many of their statements as a whole, so
//! the clauses are found here, and it parses the joins and the expressions in them.

mod accounts;
mod rows;
mod table;

use crate::sql::Effect;
use crate::sql::cursor::Cursor;
use crate::sql::operation::{
    Alter, Alteration, Clause, Create, DropObjects, Maintenance, MaintenanceCommand, ObjectKind, Operation, Scope,
    Setting,
};
use crate::sql::parse::Parser;
use crate::sql::roles::RoleUse;

const KINDS: &[(&str, ObjectKind)] = &[
    ("table", ObjectKind::Table),
    ("tables", ObjectKind::Table),
    ("view", ObjectKind::View),
    ("index", ObjectKind::Index),
    ("sequence", ObjectKind::Sequence),
    ("function", ObjectKind::Function),
    ("procedure", ObjectKind::Procedure),
    ("trigger", ObjectKind::Trigger),
    ("event", ObjectKind::Event),
    ("database", ObjectKind::Database),
    ("schema", ObjectKind::Database),
    ("tablespace", ObjectKind::Tablespace),
    ("user", ObjectKind::Role),
    ("role", ObjectKind::Role),
];
/// These commit the open transaction first.
const COMMITTING: &[&str] = &[
    "alter", "create", "drop", "rename", "truncate", "grant", "revoke", "analyze", "optimize", "repair", "flush",
    "lock",
];

pub(in crate::sql) fn statement(parser: &mut Parser, mut sql: Cursor) -> (Operation, Effect) {
    let known = parser.inner.len();
    sql = sql.take(sql.rest.iter().rposition(|token| !token.is(";")).map_or(0, |last| last + 1));
    if sql.eat(&["set", "statement"]) {
        let settings = sql.until(&["for"]).list().filter_map(|it| setting(parser, it)).collect::<Vec<_>>();
        parser.inner.extend(settings.into_iter().map(|it| Operation::Set(Setting { scope: Scope::Local, ..it })));
        sql.take(1);
    }
    let operation = operation(parser, sql).unwrap_or_else(|| {
        parser.inner.truncate(known);
        Operation::Unknown
    });
    let effect = match sql.rest {
        [_, second, ..] if second.is_any(&["temporary", "prepare"]) => Effect::Other,
        _ if sql.is_at_any(COMMITTING) => Effect::StandsAlone,
        // With a second table, the count of rows may be the other one's.
        _ if operation.rows().is_none_or(|rows| rows.is_joined)
            && sql.is_at_any(&["set", "show", "with", "insert", "replace", "update", "delete"]) =>
        {
            Effect::KeepsSchema
        }
        _ => Effect::of(&operation),
    };
    (operation, effect)
}

fn operation(parser: &mut Parser, whole: Cursor) -> Option<Operation> {
    let mut sql = whole;
    Some(match sql.word().as_str() {
        "select" | "(" | "with" | "table" | "values" | "do" | "insert" | "replace" | "update" | "delete" | "load" => {
            return rows::statement(parser, whole);
        }
        "drop" | "deallocate" if sql.is_at(&["prepare"]) => Operation::Other,
        "create" | "alter" | "drop" => return definition(parser, whole),
        "rename" if sql.eat(&["user"]) => return accounts::rename(parser, sql),
        "rename" if sql.eat_any(&["table", "tables"]) => {
            sql.eat(&["if", "exists"]);
            let pair = |mut it: Cursor| Some((it.name()?, it.skip_past(&["to"]).then(|| it.name())??));
            let pairs: Vec<_> = sql.list().map(pair).collect::<Option<_>>()?;
            parser.tables.extend(pairs.iter().flat_map(|(old, new)| [old.clone(), new.clone()]));
            Operation::RenameTables(pairs)
        }
        "grant" | "revoke" => Operation::Grant(accounts::grant(parser, whole)?),
        "truncate" => {
            sql.eat(&["table"]);
            Operation::Truncate { tables: vec![sql.name()?], cascades: false }
        }
        verb @ ("analyze" | "optimize" | "repair") => {
            sql.eat_any(&["no_write_to_binlog", "local"]);
            sql.eat_any(&["table", "tables"]).then_some(())?;
            parser.tables.extend(sql.names());
            Operation::Maintain(Maintenance {
                command: if verb == "analyze" { MaintenanceCommand::Analyze } else { MaintenanceCommand::Optimize },
                kind: ObjectKind::Table,
                names: sql.names(),
                is_concurrent: false,
                head: sql.since(whole).text().to_owned(),
            })
        }
        "lock" | "flush" if whole.has(&["lock", "export"]) && sql.eat_any(&["table", "tables"]) => {
            let tables = sql.until(&["with", "for"]).names();
            parser.tables.extend(tables.clone());
            Operation::LockTables(tables)
        }
        "unlock" => Operation::UnlockTables,
        "set" if sql.is_at(&["password"]) || sql.is_at(&["default", "role"]) => return accounts::set(parser, sql),
        "set" => {
            rows::subqueries_and_calls(parser, sql);
            let settings = sql.list().filter_map(|it| setting(parser, it)).map(Operation::Set).collect();
            return last_as_own(parser, settings);
        }
        "use" => {
            Operation::Set(Setting { name: "database".into(), value: Some(sql.name()?.name), scope: Scope::Session })
        }
        "begin" if sql.is_at(&["not", "atomic"]) => {
            parser.code(whole.text());
            Operation::Block
        }
        "if" | "case" | "loop" | "while" | "repeat" | "for" => {
            parser.code(whole.text());
            Operation::Block
        }
        "begin" => Operation::Begin,
        "start" if sql.is_at(&["transaction"]) => Operation::Begin,
        "commit" => Operation::Commit,
        "rollback" if !sql.has(&["to"]) => Operation::Rollback,
        "rollback" | "savepoint" | "release" => Operation::Savepoint,
        "call" => {
            let name = sql.name()?;
            rows::subqueries_and_calls(parser, sql);
            Operation::CallProcedure(name)
        }
        "prepare" => {
            let name = sql.name()?.name.to_lowercase();
            sql.eat(&["from"]);
            Operation::Prepare { name, code: parser.deferred(|parser| parser.execute(sql)) }
        }
        "execute" if sql.eat(&["immediate"]) => {
            parser.execute(sql.until(&["using"]));
            Operation::Block
        }
        "execute" => Operation::Execute(sql.name()?.name.to_lowercase()),
        "show" | "describe" | "desc" | "explain" | "check" | "checksum" => Operation::Select,
        "lock" | "flush" | "start" | "stop" | "reset" | "purge" | "change" | "install" | "uninstall" | "kill"
        | "xa" => Operation::Other,
        _ => return None,
    })
}

/// For a statement that does the same to several objects.
fn last_as_own(parser: &mut Parser, mut operations: Vec<Operation>) -> Option<Operation> {
    let own = operations.pop();
    parser.inner.extend(operations);
    own
}

fn setting(parser: &mut Parser, mut sql: Cursor) -> Option<Setting> {
    let is_variable = !sql.eat(&["@", "@"]) && sql.eat(&["@"]);
    let is_global = !is_variable && sql.eat_any(&["global", "persist", "persist_only"]);
    if is_global || (!is_variable && sql.eat_any(&["session", "local"])) {
        sql.eat(&["."]);
    }
    let name = format!("{}{}", if is_variable { "@" } else { "" }, sql.name()?.name.to_lowercase());
    sql.eat(&[":"]);
    sql.eat(&["="]);
    parser.assign_sql(name.clone(), sql);
    let value = match sql.rest {
        [only] if only.is("default") => None,
        [only] => parser.dialect.string(only).or_else(|| Some(only.text.to_owned())),
        _ => Some(sql.text().to_owned()),
    };
    Some(Setting { name, value, scope: if is_global { Scope::Global } else { Scope::Session } })
}

fn definition(parser: &mut Parser, whole: Cursor) -> Option<Operation> {
    let mut sql = whole;
    let ends: Vec<_> = KINDS.iter().map(|(word, _)| *word).chain(["definer"]).collect();
    sql.until(&ends);
    // A definer's name may be one of those words.
    while sql.eat(&["definer"]) {
        if let Some(definer) = sql.eat(&["="]).then(|| accounts::account(&mut sql)).flatten() {
            parser.role(&definer.name, RoleUse::Definer);
        }
        sql.until(&ends);
    }
    let modifiers = sql.since(whole);
    let word = sql.word();
    let Some(&(_, kind)) = KINDS.iter().find(|(known, _)| *known == word) else { return Some(Operation::Other) };
    let is_conditional = sql.eat(&["if", "exists"]) || sql.eat(&["if", "not", "exists"]);
    let replaces = modifiers.has(&["replace"]);
    let security = ("security_invoker".to_owned(), modifiers.has(&["invoker"]).to_string());
    let options = Vec::from_iter(modifiers.has(&["security"]).then_some(security));
    Some(match (whole.rest.first()?.text.to_lowercase().as_str(), kind) {
        (_, ObjectKind::Role) => return accounts::definition(parser, modifiers, sql),
        ("create", ObjectKind::Table) => Operation::CreateTable(table::create(parser, modifiers, sql)?),
        ("create", ObjectKind::Index) => Operation::CreateIndex(table::create_index(modifiers, sql, is_conditional)?),
        ("create", _) => {
            let name = sql.name()?;
            let table = (kind == ObjectKind::Trigger && sql.skip_past(&["on"])).then(|| sql.name()).flatten();
            let body = parser.deferred(|parser| match kind {
                ObjectKind::View => rows::subqueries_and_calls(parser, sql),
                _ => parser.code(body(kind, sql).text()),
            });
            Operation::Create(Create { kind, name, table, replaces, options, body })
        }
        ("alter", _) => {
            let name = sql.name()?;
            let head = sql.since(whole).text().to_owned();
            let actions = match kind {
                ObjectKind::View => {
                    vec![Clause { kind: Alteration::SetOptions(options), text: modifiers.text().into() }]
                }
                _ => table::alterations(parser, sql)?,
            };
            let alter =
                Alter { kind, name, table: None, head, actions, ignores_duplicates: modifiers.has(&["ignore"]) };
            if kind == ObjectKind::Table { Operation::AlterTable(alter) } else { Operation::Alter(alter) }
        }
        _ => {
            let names = sql.until(&["on"]).names();
            parser.tables.extend(names.iter().filter(|_| kind.is_relation()).cloned());
            Operation::Drop(DropObjects {
                kind,
                names,
                table: sql.eat(&["on"]).then(|| sql.name()).flatten(),
                if_exists: is_conditional,
                is_temporary: modifiers.has(&["temporary"]),
                ..DropObjects::default()
            })
        }
    })
}

/// `sql` follows the name of a stored program, or of a trigger's table.
fn body<'t, 'a>(kind: ObjectKind, mut sql: Cursor<'t, 'a>) -> Cursor<'t, 'a> {
    const FIRST_WORDS: &[&str] = &[
        "begin", "return", "select", "insert", "replace", "update", "delete", "truncate", "call", "set", "if", "case",
        "while", "repeat", "loop", "alter", "create", "drop", "rename", "with", "do",
    ];
    match kind {
        ObjectKind::Trigger if sql.skip_past(&["row"]) => {
            if sql.eat_any(&["follows", "precedes"]) {
                sql.name();
            }
        }
        ObjectKind::Event if sql.skip_past(&["do"]) => {}
        ObjectKind::Function | ObjectKind::Procedure => {
            while sql.until(FIRST_WORDS).rest.last().is_some_and(|last| last.is("character")) && sql.eat(&["set"]) {}
        }
        _ => return sql.take(0),
    }
    sql
}
