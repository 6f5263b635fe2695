//! Queries, and the statements that write rows.

use sqlparser::ast::{
    Expr, FunctionArg, FunctionArgExpr, FunctionArguments, Ident, SelectItem, TableFactor, TableWithJoins,
};
use sqlparser::dialect::MySqlDialect;
use sqlparser::parser::{Parser as Library, ParserError};

use crate::sql::cursor::Cursor;
use crate::sql::operation::{
    Assignment, Expression, Insert, Name, OnConflict, Operation, Output, Query, Rows, Update, called_functions,
};
use crate::sql::parse::Parser;

const MODIFIERS: &[&str] = &["low_priority", "high_priority", "delayed", "quick", "ignore"];
const AFTER_TABLES: &[&str] = &[
    "where",
    "group",
    "having",
    "window",
    "order",
    "limit",
    "for",
    "lock",
    "into",
    "returning",
    "union",
    "except",
    "intersect",
];
/// The tables of further subqueries go unnoticed.
const MOST_SUBQUERIES: usize = 100;

/// None unless the library reads all of it.
fn parse<T>(sql: Cursor, parse: impl FnOnce(&mut Library) -> Result<T, ParserError>) -> Option<T> {
    let mut library = Library::new(&MySqlDialect {}).with_recursion_limit(24).try_with_sql(sql.text()).ok()?;
    parse(&mut library).ok().filter(|_| library.peek_token().token == sqlparser::tokenizer::Token::EOF)
}

pub(super) fn statement(parser: &mut Parser, whole: Cursor) -> Option<Operation> {
    let mut sql = whole;
    if sql.is_at(&["with"]) {
        sql.until(&["select", "update", "delete"]);
    }
    let verb = sql.word();
    let ignores = sql.rest.iter().take(3).any(|token| token.is("ignore"));
    while sql.eat_any(MODIFIERS) {}
    let mut operations = match verb.as_str() {
        "insert" | "replace" | "load" => return insert(parser, &verb, ignores, sql).map(Operation::Insert),
        "update" => update(whole, sql)?,
        "delete" => delete(whole, sql)?,
        "select" => Vec::from_iter(locked_rows(sql).map(Operation::LockRows)),
        _ => Vec::new(),
    };
    parser.tables.extend(operations.iter().filter_map(Operation::rows).flat_map(|it| it.sources.clone()));
    let known = parser.inner.len();
    subqueries_and_calls(parser, whole);
    // A query's own lock is found there too.
    parser.inner.extract_if(known.., |it| operations.contains(it)).for_each(drop);
    operations.reverse();
    Some(super::last_as_own(parser, operations).unwrap_or(Operation::Select))
}

pub(super) fn subqueries_and_calls(parser: &mut Parser, sql: Cursor) {
    parser.tables.extend(read_tables(sql));
    parser.calls(called_functions(sql.rest).map(|name| Name { schema: None, text: name.clone(), name }));
    parser.inner.extend(selects(sql).filter_map(locked_rows).map(Operation::LockRows));
}

/// What follows each `SELECT`.
fn selects<'t, 'a>(mut sql: Cursor<'t, 'a>) -> impl Iterator<Item = Cursor<'t, 'a>> {
    let next = move || {
        sql.take(sql.rest.iter().position(|token| token.is("select"))? + 1);
        Some(sql)
    };
    std::iter::from_fn(next).take(MOST_SUBQUERIES)
}

/// Passes the outputs of a `SELECT` and its `FROM`, and gives the tables of that.
fn from_clause(select: &mut Cursor) -> Option<Vec<Source>> {
    select.until(&["from", "union", "except", "intersect", "on"]);
    select.eat(&["from"]).then_some(())?;
    let start = *select;
    loop {
        select.until(&[AFTER_TABLES, &["on"]].concat());
        if select.is_at(&["on", "duplicate"]) || !select.eat(&["on"]) {
            return sources(select.since(start));
        }
    }
}

fn read_tables(sql: Cursor) -> Vec<Name> {
    selects(sql).filter_map(|mut select| from_clause(&mut select)).flatten().filter_map(|source| source.table).collect()
}

/// A table or a subquery in a list of joins.
#[derive(Clone)]
struct Source {
    table: Option<Name>,
    alias: Option<Name>,
}

impl Source {
    fn is_called(&self, word: &str) -> bool {
        self.alias.as_ref().or(self.table.as_ref()).is_some_and(|name| name.is(word))
    }
}

fn sources(sql: Cursor) -> Option<Vec<Source>> {
    fn add(joined: TableWithJoins, found: &mut Vec<Source>) {
        for factor in [joined.relation].into_iter().chain(joined.joins.into_iter().map(|join| join.relation)) {
            let alias_of = |alias: Ident| Name { schema: None, text: alias.to_string(), name: alias.value };
            match factor {
                TableFactor::Table { name, alias, .. } => {
                    let mut parts = name.0.iter().rev().filter_map(|part| Some(part.as_ident()?.value.clone()));
                    let table =
                        parts.next().map(|own| Name { name: own, schema: parts.next(), text: name.to_string() });
                    found.push(Source { table, alias: alias.map(|it| alias_of(it.name)) });
                }
                TableFactor::NestedJoin { table_with_joins, .. } => add(*table_with_joins, found),
                _ => found.push(Source { table: None, alias: None }),
            }
        }
    }
    let mut found = Vec::new();
    for part in sql.list() {
        match parse(part, |library| library.parse_table_and_joins()) {
            Some(joined) => add(joined, &mut found),
            None => found.extend(sources_by_name(part)),
        }
    }
    Some(found).filter(|found| !found.is_empty())
}

/// For joins that the library rejects, as it does names that are its keywords and some of MySQL's operators.
fn sources_by_name(mut sql: Cursor) -> Vec<Source> {
    const NO_ALIAS: &[&str] =
        &["inner", "left", "right", "cross", "natural", "on", "using", "use", "force", "ignore", "partition"];
    let mut found = Vec::new();
    while !sql.is_empty() {
        let mut part = sql.until(&["join", "straight_join"]);
        let table = part.name();
        part.eat(&["as"]);
        found.push(Source { table, alias: (!part.is_at_any(NO_ALIAS)).then(|| part.name()).flatten() });
        sql.take(1);
    }
    found
}

pub(super) fn expression(sql: Cursor) -> Expression {
    fn column(expression: Expr) -> Option<String> {
        match expression {
            Expr::Identifier(name) => {
                Some(name.value).filter(|name| !name.starts_with('@') && !name.eq_ignore_ascii_case("default"))
            }
            Expr::CompoundIdentifier(mut parts) => parts.pop().map(|name| name.value),
            Expr::Nested(inner) | Expr::Cast { expr: inner, .. } | Expr::Convert { expr: inner, .. } => column(*inner),
            Expr::Function(call) if call.name.to_string().eq_ignore_ascii_case("values") => match call.args {
                FunctionArguments::List(mut list) => match list.args.pop()? {
                    FunctionArg::Unnamed(FunctionArgExpr::Expr(inner)) => column(inner),
                    _ => None,
                },
                _ => None,
            },
            _ => None,
        }
    }
    let may_be_a_column = sql.rest.len() < 32 && sql.rest.first().is_some_and(|first| !first.is_literal());
    let column = may_be_a_column.then(|| parse(sql, |library| library.parse_expr())).flatten().and_then(column);
    Expression::new(sql.text(), sql.rest, column)
}

/// `rest` begins where a `WHERE` would.
fn rows(whole: Cursor, mut rest: Cursor, sources: &[Source], own: usize) -> Option<Rows> {
    let head = rest.since(whole).text().to_owned();
    let others = sources.iter().enumerate().filter(|(at, _)| *at != own).filter_map(|(_, it)| it.table.clone());
    Some(Rows {
        table: sources[own].table.clone()?,
        alias: sources[own].alias.clone(),
        head,
        condition: rest.eat(&["where"]).then(|| expression(rest.until(AFTER_TABLES))),
        sources: others.chain(read_tables(whole)).collect(),
        is_joined: sources.len() > 1,
        has_with: whole.is_at(&["with"]),
        has_order: rest.has(&["order"]),
        has_limit: rest.has(&["limit"]),
        has_returning: rest.has(&["returning"]),
    })
}

/// `select` follows the word `SELECT`.
fn locked_rows(select: Cursor) -> Option<Rows> {
    let (mut rest, mut end) = (select, select);
    (end.skip_past(&["for", "lock"]) && end.is_at_any(&["update", "share", "in"])).then_some(())?;
    let sources = from_clause(&mut rest)?;
    rows(select, rest, &sources, 0)
}

/// Each with its column's table or alias as the column's schema.
fn assignments(list: Cursor) -> Option<Vec<Assignment>> {
    let assignment = |mut sql: Cursor| {
        let column = sql.name()?;
        sql.eat(&[":"]);
        sql.eat(&["="]).then(|| Assignment { column, value: expression(sql), is_whole_value: true })
    };
    list.list().map(assignment).collect()
}

/// A column with no qualifier may be that of any of the tables.
fn update(whole: Cursor, mut sql: Cursor) -> Option<Vec<Operation>> {
    let sources = sources(sql.until(&["set"]))?;
    let all = assignments(sql.eat(&["set"]).then(|| sql.until(AFTER_TABLES))?)?;
    let of_table = |(at, source): (usize, &Source)| {
        let is_own = |it: &&Assignment| it.column.schema.as_ref().is_none_or(|qualifier| source.is_called(qualifier));
        let assignments: Vec<_> = all.iter().filter(is_own).cloned().collect();
        assignments.first()?;
        Some(Operation::Update(Update { rows: rows(whole, sql, &sources, at)?, assignments }))
    };
    Some(sources.iter().enumerate().take(64).filter_map(of_table).collect::<Vec<_>>()).filter(|all| !all.is_empty())
}

fn delete(whole: Cursor, mut sql: Cursor) -> Option<Vec<Operation>> {
    let mut targets = sql.until(&["from"]).names();
    sql.eat(&["from"]).then_some(())?;
    let mut list = sql.until(AFTER_TABLES);
    let mut after_using = list;
    let before_using = after_using.until(&["using", "join"]);
    if after_using.eat(&["using"]) {
        (targets, list) = (before_using.names(), after_using);
    }
    let sources = sources(list)?;
    let position = |target: &Name| sources.iter().position(|source| source.is_called(&target.name));
    let positions =
        if targets.is_empty() { vec![0] } else { targets.iter().take(64).map(position).collect::<Option<_>>()? };
    positions.into_iter().map(|at| rows(whole, sql, &sources, at).map(Operation::Delete)).collect()
}

fn insert(parser: &mut Parser, verb: &str, ignores: bool, mut sql: Cursor) -> Option<Insert> {
    let replaces = verb == "replace" || (verb == "load" && sql.until(&["into"]).has(&["replace"]));
    sql.eat(&["into"]);
    sql.eat(&["table"]);
    let table = sql.name()?;
    if sql.eat(&["partition"]) {
        sql.brackets();
    }
    let has_columns = !sql.is_at(&["(", "select"]) && !sql.is_at(&["(", "with"]) && !sql.is_at(&["(", "("]);
    let columns = has_columns.then(|| sql.brackets()).flatten().map(Cursor::names).unwrap_or_default();
    subqueries_and_calls(parser, sql);
    let query = query(sql);
    let on_conflict = loop {
        if !sql.skip_past(&["duplicate"]) {
            break if replaces {
                OnConflict::Replace
            } else if ignores {
                OnConflict::Skip
            } else {
                OnConflict::Fail
            };
        } else if sql.eat(&["key", "update"]) {
            break OnConflict::Update(assignments(sql.until(&["returning"]))?);
        }
    };
    Some(Insert { table, columns, query, on_conflict })
}

/// None unless `whole` begins with a query that has a `FROM`.
pub(super) fn query(whole: Cursor) -> Option<Query> {
    let mut sql = whole;
    let own = whole.rest.windows(2).position(|pair| pair[0].is("on") && pair[1].is("duplicate"));
    let text = { whole }.take(own.unwrap_or(usize::MAX)).text();
    while sql.eat(&["("]) {}
    if sql.eat(&["table"]) {
        return Some(Query { text: text.to_owned(), outputs: vec![Output::AllColumns], tables: vec![sql.name()?] });
    } else if sql.is_at(&["with"]) {
        sql.until(&["select"]);
    }
    sql.eat(&["select"]).then_some(())?;
    while sql.eat_any(&["all", "distinct", "distinctrow", "straight_join", "sql_no_cache"]) {}
    let outputs = sql.until(&["from", "union", "on"]);
    let has_table = sql.eat(&["from"]) && !sql.is_at(&["dual"]);
    has_table.then(|| Query {
        text: text.to_owned(),
        outputs: outputs.list().map(output).collect(),
        tables: read_tables(whole),
    })
}

fn output(mut sql: Cursor) -> Output {
    let alias = match parse(sql, |library| library.parse_select_item()) {
        Some(SelectItem::Wildcard(_) | SelectItem::QualifiedWildcard(..)) => return Output::AllColumns,
        Some(SelectItem::ExprWithAlias { alias, .. }) => Some(alias.value),
        _ => None,
    };
    let mut value = sql.take(sql.rest.len() - usize::from(alias.is_some()));
    Output::Value { value: expression(value.until(&["as"])), alias }
}
