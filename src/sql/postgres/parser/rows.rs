//! Queries, and the statements that write rows.

use squawk_syntax::ast::{self, AstNode};
use squawk_syntax::{SyntaxKind as K, SyntaxNode};

use super::tree::{Node, operand, relations};
use crate::sql::operation::{Assignment, CreateTable, Insert, OnConflict, Operation, Output, Query, Rows, Update};
use crate::sql::parse::Parser;

pub(super) const STATEMENTS: &[K] = &[
    K::SELECT,
    K::SELECT_INTO,
    K::COMPOUND_SELECT,
    K::PAREN_SELECT,
    K::TABLE,
    K::VALUES,
    K::INSERT,
    K::UPDATE,
    K::DELETE,
    K::MERGE,
    K::COPY,
    K::CREATE_TABLE_AS,
];

pub(super) fn statement(parser: &mut Parser, node: &SyntaxNode) -> Option<Operation> {
    calls(parser, node);
    for nested in node.all(&[K::SELECT, K::INSERT, K::UPDATE, K::DELETE, K::MERGE]).filter(|it| it != node) {
        let operation = own_operation(parser, &nested)?;
        parser.inner.extend(Some(operation).filter(|it| *it != Operation::Select));
    }
    own_operation(parser, node)
}

pub(super) fn calls(parser: &mut Parser, node: &SyntaxNode) {
    let calls: Vec<_> = node.all(&[K::CALL_EXPR]).filter_map(|call| Some((operand(&call)?.name(), call))).collect();
    let settings =
        calls.iter().filter(|(name, _)| name.is("set_config")).filter_map(|it| super::setting_of_call(&it.1));
    parser.inner.extend(settings.map(Operation::Set));
    parser.calls(calls.into_iter().map(|(name, _)| name));
}

fn own_operation(parser: &mut Parser, node: &SyntaxNode) -> Option<Operation> {
    let source = || node.children().find(|child| ast::SelectVariant::can_cast(child.kind()));
    Some(match node.kind() {
        K::INSERT => Operation::Insert(Insert {
            table: node.child(K::RELATION_NAME_REF)?.name(),
            columns: node.child(K::COLUMN_TARGET_LIST).map(|it| it.names(&[K::COLUMN_NAME_REF])).unwrap_or_default(),
            query: source().and_then(|source| query(&source, node)),
            on_conflict: node.child(K::ON_CONFLICT_CLAUSE).map_or(OnConflict::Fail, |clause| {
                clause.first(&[K::SET_CLAUSE]).map_or(OnConflict::Skip, |set| OnConflict::Update(assignments(&set)))
            }),
        }),
        K::UPDATE => Operation::Update(Update {
            rows: rows(node, &node.child(K::RELATION_NAME)?)?,
            assignments: assignments(&node.child(K::SET_CLAUSE)?),
        }),
        K::DELETE => Operation::Delete(rows(node, &node.child(K::RELATION_NAME)?)?),
        K::MERGE => return merge(parser, node),
        K::COPY if node.has(K::COPY_FROM) => Operation::Insert(Insert {
            table: node.relation()?,
            columns: node.child(K::COPY_TABLE)?.names(&[K::COLUMN_NAME_REF]),
            query: None,
            on_conflict: OnConflict::Fail,
        }),
        K::CREATE_TABLE_AS => {
            let query = source().and_then(|source| query(&source, node)).filter(|_| !node.has(K::WITH_NO_DATA));
            Operation::CreateTable(CreateTable { query, ..super::table::create(node)? })
        }
        K::SELECT_INTO => {
            let table = super::table::create(&node.child(K::INTO_CLAUSE)?)?;
            Operation::CreateTable(CreateTable { query: query(node, node), ..table })
        }
        K::SELECT => locked_rows(node).map_or(Operation::Select, Operation::LockRows),
        _ => Operation::Select,
    })
}

fn merge(parser: &mut Parser, node: &SyntaxNode) -> Option<Operation> {
    let rows = Rows { is_joined: true, ..rows(node, &node.child(K::TABLE_RELATION_NAME)?)? };
    for action in node.all(&[K::MERGE_INSERT, K::MERGE_UPDATE, K::MERGE_DELETE]) {
        parser.inner.push(match action.kind() {
            K::MERGE_INSERT => Operation::Insert(Insert {
                table: rows.table.clone(),
                columns: action.names(&[K::COLUMN_NAME_REF]),
                query: None,
                on_conflict: OnConflict::Fail,
            }),
            K::MERGE_UPDATE => Operation::Update(Update { rows: rows.clone(), assignments: assignments(&action) }),
            _ => Operation::Delete(rows.clone()),
        });
    }
    Some(Operation::Merge(rows.table))
}

/// `FOR KEY SHARE` stops no update that leaves the key alone.
fn locked_rows(select: &SyntaxNode) -> Option<Rows> {
    select.child(K::LOCKING_CLAUSE).filter(|clause| !clause.has(K::FOR_KEY_SHARE))?;
    let from = select.child(K::FROM_CLAUSE)?;
    let item = from.first(&[K::RELATION_FROM_ITEM])?;
    Some(Rows { is_joined: from.children().any(|it| it != item), ..rows(select, &item)? })
}

/// `target` has the table's name.
fn rows(statement: &SyntaxNode, target: &SyntaxNode) -> Option<Rows> {
    let condition = statement.child(K::WHERE_CLAUSE).and_then(|clause| operand(&clause));
    let condition = condition.or_else(|| statement.child(K::WHERE_CURRENT_OF));
    let ends_head = |it: &SyntaxNode| matches!(it.kind(), K::WHERE_CLAUSE | K::WHERE_CURRENT_OF | K::RETURNING_CLAUSE);
    let end = statement.children().find(ends_head).map_or(statement.text_range().end(), |it| it.text_range().start());
    let alias = statement.child(K::OPTIONAL_AS_ALIAS).or_else(|| target.child(K::FROM_ALIAS));
    let others = relations(statement).filter(|(node, _)| node.parent().as_ref() != Some(target));
    Some(Rows {
        table: target.relation()?,
        alias: alias.and_then(|alias| alias.first_name(&[K::TABLE_ALIAS])),
        head: statement.split_at(end).0,
        condition: condition.map(|condition| condition.expression()),
        sources: others.map(|(_, name)| name).collect(),
        is_joined: statement.has(K::FROM_CLAUSE) || statement.has(K::USING_CLAUSE),
        has_with: statement.has(K::WITH_CLAUSE),
        has_order: statement.has(K::ORDER_BY_CLAUSE),
        has_limit: statement.has(K::LIMIT_CLAUSE) || statement.has(K::FETCH_CLAUSE),
        has_returning: statement.has(K::RETURNING_CLAUSE),
    })
}

fn assignments(set: &SyntaxNode) -> Vec<Assignment> {
    let mut found = Vec::new();
    for item in set.first(&[K::SET_COLUMN_LIST]).iter().flat_map(SyntaxNode::children) {
        let (Some(targets), Some(right)) = (item.first_child(), item.last_child()) else { continue };
        let is_list = right.kind() == K::SET_EXPR_LIST;
        let values: Vec<_> = if is_list { right.children().collect() } else { Vec::new() };
        let whole = (!is_list).then(|| right.expression());
        for (at, target) in targets.all(&[K::COLUMN_TARGET]).enumerate() {
            let Some(column) = target.first_name(&[K::COLUMN_NAME_REF]) else { continue };
            let Some(value) = values.get(at).map(Node::expression).or_else(|| whole.clone()) else { continue };
            let is_whole_value = target.children().count() == 1 && (is_list || item.kind() == K::SET_SINGLE_COLUMN);
            found.push(Assignment { column, value, is_whole_value });
        }
    }
    found
}

/// None where it has no `FROM`. It may read the queries of `statement`'s `WITH`.
fn query(source: &SyntaxNode, statement: &SyntaxNode) -> Option<Query> {
    let is_wrapper = |node: &SyntaxNode| matches!(node.kind(), K::PAREN_SELECT | K::COMPOUND_SELECT);
    let first_operand = |node: &SyntaxNode| node.children().find(|it| ast::SelectVariant::can_cast(it.kind()));
    let select = std::iter::successors(Some(source.clone()), first_operand).find(|node| !is_wrapper(node))?;
    let outputs = match select.kind() {
        K::TABLE => vec![Output::AllColumns],
        _ => {
            select.child(K::FROM_CLAUSE)?;
            let list = select.child(K::SELECT_CLAUSE)?.child(K::TARGET_LIST);
            list.iter().flat_map(SyntaxNode::children).map(|target| output(&target)).collect()
        }
    };
    let read = relations(statement)
        .filter(|(node, _)| node.kind() != K::TABLE_NAME && node.parent().as_ref() != Some(statement));
    Some(Query { text: source.source(), outputs, tables: read.map(|(_, name)| name).collect() })
}

fn output(target: &SyntaxNode) -> Output {
    match operand(target).filter(|value| value.kind() != K::FIELD_EXPR || !value.has(K::STAR)) {
        Some(value) => {
            let alias = target.child(K::AS_NAME).and_then(|alias| alias.first_name(&[K::COLUMN_NAME]));
            Output::Value { value: value.expression(), alias: alias.map(|alias| alias.name) }
        }
        None => Output::AllColumns,
    }
}
