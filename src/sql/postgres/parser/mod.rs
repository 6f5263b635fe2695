//! Turns `squawk-syntax`'s tree of a statement into operations.

mod objects;
mod rows;
mod table;
mod tree;

use std::cell::Cell;
use std::panic;
use std::sync::Once;

use squawk_syntax::ast::{self, AstNode};
use squawk_syntax::{SourceFile, SyntaxKind as K, SyntaxNode};

use self::tree::{Node, operand, relations, value};
use crate::sql::operation::{Alteration, Maintenance, MaintenanceCommand, ObjectKind, Operation, Scope, Setting};
use crate::sql::parse::Parser;
use crate::sql::postgres::DIALECT;
use crate::sql::{Cell as Value, Effect, Template};

pub(in crate::sql) fn statement(parser: &mut Parser, sql: &str) -> (Operation, Effect) {
    // A workload's parameters are no SQL.
    let with_nulls = || syntax_tree(&Template::new(DIALECT, sql).filled(DIALECT, |_| Value::Null));
    let tree = syntax_tree(sql).filter(|(_, is_valid)| *is_valid || !sql.contains(':')).or_else(with_nulls);
    let Some((root, is_valid)) = tree else { return (Operation::Unknown, Effect::Other) };
    let Some(node) = root.first_child() else { return (Operation::Unknown, Effect::Other) };
    parser.tables.extend(relations(&root).map(|(_, name)| name));
    objects::roles(parser, &node);
    let known = parser.inner.len();
    let operation = operation(parser, &node).unwrap_or(Operation::Unknown);
    let effect = effect(&node, &operation);
    if is_valid && root.children().filter(|it| it.kind() != K::EMPTY_STMT).count() == 1 {
        return (operation, effect);
    }
    parser.inner.truncate(known);
    (Operation::Unknown, effect)
}

/// The tree, and whether it has no error. The library panics on some text that is not SQL, which is no fault of ours to
/// report.
fn syntax_tree(sql: &str) -> Option<(SyntaxNode, bool)> {
    thread_local!(static IS_PARSING: Cell<bool> = const { Cell::new(false) });
    static SILENCE: Once = Once::new();
    SILENCE.call_once(|| {
        let report = panic::take_hook();
        panic::set_hook(Box::new(move |panic| {
            if !IS_PARSING.get() {
                report(panic);
            }
        }));
    });
    IS_PARSING.set(true);
    let tree = panic::catch_unwind(|| {
        let parse = SourceFile::parse(sql);
        let root = parse.syntax_node();
        // `errors` would also parse a routine's body, whose depth is not known here.
        let is_routine = root.first(&[K::CREATE_FUNCTION, K::CREATE_PROCEDURE]).is_some();
        let is_valid = if is_routine { root.first(&[K::ERROR]).is_none() } else { parse.errors().is_empty() };
        (root, is_valid)
    });
    IS_PARSING.set(false);
    tree.ok()
}

fn operation(parser: &mut Parser, node: &SyntaxNode) -> Option<Operation> {
    let prepared_name =
        || Some(node.first_name(&[K::PREPARED_STATEMENT, K::PREPARED_STATEMENT_REF])?.name.to_lowercase());
    let inner_statement = || node.children().find(|child| ast::Stmt::can_cast(child.kind()));
    Some(match node.kind() {
        kind if rows::STATEMENTS.contains(&kind) => return rows::statement(parser, node),
        K::CREATE_TABLE | K::CREATE_FOREIGN_TABLE => Operation::CreateTable(table::create(node)?),
        K::CREATE_INDEX => Operation::CreateIndex(table::create_index(node)?),
        K::GRANT | K::REVOKE | K::ALTER_DEFAULT_PRIVILEGES => Operation::Grant(objects::grant(node)),
        K::COMMENT_ON => Operation::Comment,
        K::TRUNCATE => Operation::Truncate { tables: node.names(&[K::TABLE_NAME_REF]), cascades: node.has(K::CASCADE) },
        K::LOCK => Operation::LockTables(node.names(&[K::RELATION_NAME_REF])),
        K::ANALYZE | K::CLUSTER | K::REFRESH | K::REINDEX | K::VACUUM => Operation::Maintain(maintenance(node)),
        K::SET | K::SET_ROLE | K::SET_SESSION_AUTH | K::SET_CONSTRAINTS | K::SET_TRANSACTION => {
            Operation::Set(setting(node))
        }
        K::RESET | K::RESET_ROLE | K::RESET_SESSION_AUTH => Operation::Set(setting(node)),
        K::SHOW => Operation::Select,
        K::BEGIN => Operation::Begin,
        K::COMMIT_TRANSACTION | K::PREPARE_TRANSACTION => Operation::Commit,
        K::ROLLBACK_TRANSACTION => Operation::Rollback,
        K::SAVEPOINT_CREATE | K::RELEASE_SAVEPOINT | K::ROLLBACK_TO_SAVEPOINT => Operation::Savepoint,
        K::DO => {
            objects::body(parser, node.child(K::DO_LANGUAGE), node.child(K::LITERAL));
            Operation::Block
        }
        K::CALL => {
            rows::calls(parser, node);
            Operation::CallProcedure(node.first_name(&[K::PROCEDURE_NAME_REF])?)
        }
        K::PREPARE => {
            let statement = inner_statement()?;
            Operation::Prepare { name: prepared_name()?, code: parser.deferred(|parser| inner(parser, &statement)) }
        }
        K::EXECUTE => Operation::Execute(prepared_name()?),
        K::EXPLAIN => {
            let options = node.first_child()?.source().to_lowercase();
            let statement = inner_statement()?;
            if node.first_child() != Some(statement.clone()) && options.contains("analy") {
                inner(parser, &statement);
            }
            Operation::Select
        }
        K::ERROR => Operation::Unknown,
        _ => objects::statement(parser, node)?,
    })
}

fn inner(parser: &mut Parser, statement: &SyntaxNode) {
    let operation = operation(parser, statement).unwrap_or(Operation::Unknown);
    parser.inner.push(operation);
}

fn maintenance(node: &SyntaxNode) -> Maintenance {
    let (command, kind) = match node.kind() {
        K::ANALYZE => (MaintenanceCommand::Analyze, ObjectKind::Table),
        K::CLUSTER => (MaintenanceCommand::Cluster, ObjectKind::Table),
        K::REFRESH => (MaintenanceCommand::Refresh, ObjectKind::MaterializedView),
        K::REINDEX if node.has(K::REINDEX_TARGET_INDEX) => (MaintenanceCommand::Reindex, ObjectKind::Index),
        K::REINDEX if node.has(K::REINDEX_TARGET_TABLE) => (MaintenanceCommand::Reindex, ObjectKind::Table),
        K::REINDEX if node.has(K::REINDEX_TARGET_SCHEMA) => (MaintenanceCommand::Reindex, ObjectKind::Schema),
        K::REINDEX => (MaintenanceCommand::Reindex, ObjectKind::Database),
        _ if ast::Vacuum::cast(node.clone()).is_some_and(|it| it.is_full()) => {
            (MaintenanceCommand::VacuumFull, ObjectKind::Table)
        }
        _ => (MaintenanceCommand::Vacuum, ObjectKind::Table),
    };
    let kinds: &[K] = match kind {
        ObjectKind::Index => &[K::INDEX_REF],
        _ => &[K::TABLE_NAME_REF, K::VIEW_REF, K::SCHEMA_REF, K::DATABASE_REF],
    };
    Maintenance {
        command,
        kind,
        names: node.names(kinds),
        is_concurrent: node.has(K::CONCURRENTLY_KW)
            || ast::Reindex::cast(node.clone()).is_some_and(|it| it.is_concurrently()),
        head: node.split_at(node.first(kinds).map_or(node.text_range().end(), |name| name.text_range().start())).0,
    }
}

/// Of a `SET` or a `RESET`, as a statement or as a clause.
fn setting(node: &SyntaxNode) -> Setting {
    let name = match node.kind() {
        K::SET_ROLE | K::RESET_ROLE => "role".into(),
        K::SET_SESSION_AUTH | K::RESET_SESSION_AUTH => "session_authorization".into(),
        K::SET_CONSTRAINTS => "constraints".into(),
        K::SET_TRANSACTION => "transaction".into(),
        _ if node.has(K::SET_TIME_ZONE) || node.has(K::RESET_TIME_ZONE) => "timezone".into(),
        _ if node.has(K::SET_SCHEMA_VALUE) => "search_path".into(),
        _ => node
            .first(&[K::CONFIG_PARAMETER_REF])
            .map_or("all".into(), |it| it.source().replace('"', "").to_lowercase()),
    };
    let values = node.all(&[K::LITERAL, K::CONFIG_VALUE_NAME, K::ROLE_NAME_REF]).filter(|it| !it.has(K::DEFAULT_KW));
    let values: Vec<_> = values
        .map(|it| match it.parent().filter(|parent| parent.kind() == K::PREFIX_EXPR) {
            Some(signed) => signed.source(),
            None if it.kind() == K::LITERAL => value(&it),
            None => it.name().name,
        })
        .collect();
    let scope = if node.has(K::LOCAL_SCOPE) { Scope::Local } else { Scope::Session };
    Setting { name, value: (!values.is_empty()).then(|| values.join(", ")), scope }
}

/// Of a call of `set_config`.
fn setting_of_call(call: &SyntaxNode) -> Option<Setting> {
    let arguments: Vec<_> = call.child(K::ARG_LIST)?.children().filter_map(|it| operand(&it)).collect();
    let [name, new_value, is_local] = &arguments[..] else { return None };
    let scope = if is_local.has(K::TRUE_KW) { Scope::Local } else { Scope::Session };
    Some(Setting { name: value(name).to_lowercase(), value: Some(value(new_value)), scope })
}

fn effect(node: &SyntaxNode, operation: &Operation) -> Effect {
    let stands_alone = match operation {
        Operation::Maintain(it) => match it.command {
            MaintenanceCommand::Vacuum | MaintenanceCommand::VacuumFull => true,
            MaintenanceCommand::Reindex => {
                it.is_concurrent || matches!(it.kind, ObjectKind::Schema | ObjectKind::Database)
            }
            MaintenanceCommand::Cluster => it.names.is_empty(),
            _ => false,
        },
        Operation::Alter(it) if it.kind == ObjectKind::Database => {
            it.actions.iter().any(|action| action.kind == Alteration::SetTablespace)
        }
        _ => operation.is_concurrent(),
    };
    match node.kind() {
        _ if stands_alone => Effect::StandsAlone,
        K::CREATE_DATABASE | K::DROP_DATABASE | K::CREATE_TABLESPACE | K::DROP_TABLESPACE => Effect::StandsAlone,
        K::ALTER_SYSTEM | K::COMMIT_PREPARED | K::ROLLBACK_PREPARED => Effect::StandsAlone,
        K::DISCARD if node.source().to_lowercase().ends_with("all") => Effect::StandsAlone,
        K::COMMIT_TRANSACTION | K::ROLLBACK_TRANSACTION
            if node.children().any(|it| it.has(K::CHAIN_KW) && !it.has(K::NO_KW)) =>
        {
            Effect::Begins
        }
        K::SHOW | K::COPY => Effect::KeepsSchema,
        _ if *operation == Operation::Select && node.has(K::WITH_CLAUSE) => Effect::KeepsSchema,
        _ => Effect::of(operation),
    }
}
