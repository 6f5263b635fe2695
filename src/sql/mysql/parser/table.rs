//! Tables, their columns, constraints and indexes, and the clauses of `ALTER TABLE`.

use super::rows::{expression, query, subqueries_and_calls};
use crate::sql::cursor::Cursor;
use crate::sql::operation::{
    Alteration, Clause, ColumnChange, ColumnDefinition, ColumnOption, Constraint, ConstraintKind, CreateIndex,
    CreateTable, Expression, Name,
};
use crate::sql::parse::Parser;
use crate::sql::tokens::unquote;

const CONSTRAINTS: &[&str] =
    &["constraint", "primary", "unique", "foreign", "check", "index", "key", "fulltext", "spatial"];
const COLUMN_OPTIONS: &[&str] = &[
    "not",
    "null",
    "default",
    "auto_increment",
    "on",
    "comment",
    "collate",
    "character",
    "charset",
    "generated",
    "as",
    "constraint",
    "primary",
    "key",
    "unique",
    "check",
    "references",
    "first",
    "after",
    "invisible",
    "visible",
    "srid",
];

fn clause<T>(kind: T, sql: Cursor) -> Clause<T> {
    Clause { kind, text: sql.text().to_owned() }
}

/// `sql` begins with the table's name.
pub(super) fn create(parser: &mut Parser, modifiers: Cursor, mut sql: Cursor) -> Option<CreateTable> {
    let (replaces, is_temporary) = (modifiers.has(&["replace"]), modifiers.has(&["temporary"]));
    let mut table = CreateTable { table: sql.name()?, replaces, is_temporary, ..CreateTable::default() };
    if sql.eat(&["like"]) || sql.eat(&["(", "like"]) {
        parser.tables.extend(sql.name());
    } else if !sql.is_at(&["(", "select"]) {
        for part in sql.brackets().into_iter().flat_map(Cursor::list) {
            match part.is_at_any(CONSTRAINTS) {
                true => table.constraints.extend(constraint(part)),
                false => table.columns.extend(column(part)),
            }
        }
    }
    let own = table.columns.iter().flat_map(ColumnDefinition::constraints);
    parser.tables.extend(table.constraints.iter().chain(own).filter_map(parent));
    table.options = options(sql.until(&["as", "select", "(", "partition"]));
    if sql.is_at(&["partition"]) {
        sql.until(&["as", "select"]);
    }
    sql.eat(&["as"]);
    subqueries_and_calls(parser, sql);
    Some(CreateTable { query: query(sql), ..table })
}

fn parent(constraint: &Constraint) -> Option<Name> {
    if let ConstraintKind::ForeignKey { parent } = &constraint.kind { Some(parent.clone()) } else { None }
}

fn index_kind(words: Cursor) -> ConstraintKind {
    let kinds = [
        ("unique", ConstraintKind::Unique),
        ("fulltext", ConstraintKind::Fulltext),
        ("spatial", ConstraintKind::Spatial),
    ];
    kinds.into_iter().find(|(word, _)| words.has(&[word])).map_or(ConstraintKind::Index, |(_, kind)| kind)
}

/// `sql` begins with the index's name.
pub(super) fn create_index(modifiers: Cursor, mut sql: Cursor, if_not_exists: bool) -> Option<CreateIndex> {
    let name = sql.name();
    let method = sql.until(&["on"]);
    let table = sql.eat(&["on"]).then(|| sql.name())??;
    let definition = sql.until(&["algorithm", "lock"]);
    let mut options = Vec::new();
    while sql.is_at_any(&["algorithm", "lock"]) {
        let option = sql.take(if sql.rest.get(1)?.is("=") { 3 } else { 2 });
        options.push(clause(alteration(option)?, option));
    }
    Some(CreateIndex {
        name,
        table,
        kind: index_kind(modifiers),
        parts: key_parts({ definition }.brackets()?),
        condition: None,
        definition: format!("{} {}", method.text(), definition.text()).trim_start().to_owned(),
        nulls_are_equal: false,
        options,
        is_concurrent: false,
        if_not_exists,
        is_only: false,
    })
}

fn key_parts(list: Cursor) -> Vec<Expression> {
    list.list().map(|mut part| expression(part.until(&["asc", "desc"]))).collect()
}

fn column(mut sql: Cursor) -> Option<ColumnDefinition> {
    let (name, start) = (sql.name()?, sql);
    sql.take(1);
    sql.until(COLUMN_OPTIONS);
    let (type_text, mut options) = (sql.since(start).text().to_owned(), Vec::new());
    while !sql.is_empty() {
        let start = sql;
        let word = sql.word();
        match word.as_str() {
            "references" => sql.until(&["comment", "first", "after", "check"]),
            "constraint" => sql.take(if sql.is_at(&["check"]) { 1 } else { 2 }),
            "unique" => sql.take(usize::from(sql.is_at(&["key"]))),
            "generated" | "character" => sql.take(2),
            "not" | "default" | "primary" | "collate" | "charset" | "after" => sql.take(1),
            _ => sql.take(0),
        };
        sql.until(COLUMN_OPTIONS);
        let mut own = sql.since(start);
        let kind = match word.as_str() {
            "not" if own.is_at(&["not", "null"]) => ColumnOption::NotNull,
            "default" if own.eat(&["default"]) => ColumnOption::Default(expression(own)),
            "auto_increment" => ColumnOption::Identity,
            "generated" | "as" => ColumnOption::Generated { is_stored: own.has(&["stored", "persistent"]) },
            "collate" => ColumnOption::Collation,
            "character" | "charset" => ColumnOption::Charset,
            _ => constraint(own).map_or(ColumnOption::Other, ColumnOption::Constraint),
        };
        options.push(clause(kind, sql.since(start)));
    }
    Some(ColumnDefinition { name, type_text, options })
}

fn constraint(mut sql: Cursor) -> Option<Constraint> {
    let has_name = sql.eat(&["constraint"]) && (sql.eat(&["if", "not", "exists"]) || !sql.is_at_any(CONSTRAINTS));
    let name = has_name.then(|| sql.name()).flatten();
    let definition = sql;
    let mut head = sql.until(&["(", "references"]);
    let list = sql.brackets();
    let kind = match head.rest.first().map(|first| first.text.to_lowercase()).as_deref() {
        Some("check") => ConstraintKind::Check(expression(list?)),
        Some("foreign") | None => ConstraintKind::ForeignKey { parent: sql.eat(&["references"]).then(|| sql.name())?? },
        Some("primary") => ConstraintKind::PrimaryKey,
        Some("key") if list.is_none() => ConstraintKind::PrimaryKey,
        _ if head.is_at_any(CONSTRAINTS) => index_kind(head),
        _ => return None,
    };
    while head.eat_any(CONSTRAINTS) || head.eat(&["if", "not", "exists"]) {}
    let index_name = head.until(&["using"]).name();
    let list = list.filter(|_| !matches!(kind, ConstraintKind::Check(_)));
    Some(Constraint {
        definition: definition.text().to_owned(),
        name: if matches!(kind, ConstraintKind::ForeignKey { .. }) { name.or(index_name) } else { index_name.or(name) },
        columns: list.map(Cursor::names).unwrap_or_default(),
        parts: list.map(key_parts).unwrap_or_default(),
        parent_columns: sql.brackets().map(Cursor::names).unwrap_or_default(),
        condition: None,
        nulls_are_equal: false,
        kind,
        is_not_valid: sql.is_at(&["not", "enforced"]),
        using_index: None,
    })
}

/// `sql` follows the table's name.
pub(super) fn alterations(parser: &mut Parser, mut sql: Cursor) -> Option<Vec<Clause<Alteration>>> {
    if !sql.eat(&["nowait"]) && sql.eat(&["wait"]) {
        sql.take(1);
    }
    let mut found = Vec::new();
    while !sql.is_empty() {
        // These have lists of their own, and come last.
        let takes_the_rest = sql.is_at(&["order", "by"]) || sql.rest.iter().take(2).any(|token| token.is("partition"));
        let own = if takes_the_rest { sql.take(usize::MAX) } else { sql.until(&[",", "partition"]) };
        own.rest.first()?;
        sql.eat(&[","]);
        let mut list = own;
        if (list.eat(&["add", "column"]) || list.eat(&["add"]))
            && let Some(columns) = list.brackets()
        {
            for part in columns.list() {
                found.push(Clause { kind: addition(part)?, text: format!("ADD {}", part.text()) });
            }
        } else {
            found.push(clause(alteration(own)?, own));
        }
    }
    for action in &found {
        match &action.kind {
            Alteration::AddConstraint(constraint) => parser.tables.extend(parent(constraint)),
            Alteration::ExchangePartition(table) => parser.tables.push(table.clone()),
            _ => {}
        }
    }
    Some(found)
}

fn addition(mut sql: Cursor) -> Option<Alteration> {
    if sql.is_at_any(CONSTRAINTS) {
        return constraint(sql).map(Alteration::AddConstraint);
    }
    sql.eat(&["column"]);
    let if_not_exists = sql.eat(&["if", "not", "exists"]);
    Some(Alteration::AddColumn { column: column(sql)?, if_not_exists })
}

/// Passes `[COLUMN] [IF EXISTS] name`.
fn existing(sql: &mut Cursor) -> Option<Name> {
    sql.eat(&["column"]);
    sql.eat(&["if", "exists"]);
    sql.name()
}

fn alteration(whole: Cursor) -> Option<Alteration> {
    let mut sql = whole;
    let verb = sql.word();
    let after_to = |mut sql: Cursor| sql.skip_past(&["to"]).then(|| sql.name())?;
    Some(match verb.as_str() {
        "partition" => Alteration::PartitionBy,
        "drop" | "truncate" | "discard" if sql.eat(&["partition"]) => {
            sql.eat(&["if", "exists"]);
            Alteration::EmptyPartitions(sql.names())
        }
        "exchange" | "convert" if sql.is_at(&["partition"]) && sql.skip_past(&["table"]) => {
            Alteration::ExchangePartition(sql.name()?)
        }
        _ if sql.is_at_any(&["partition", "partitioning"]) => Alteration::ChangePartitions,
        "add" | "drop" if sql.is_at(&["system", "versioning"]) || sql.is_at(&["period", "for"]) => Alteration::Other,
        "add" => addition(sql)?,
        "drop" if sql.is_at(&["primary", "key"]) => Alteration::DropConstraint {
            name: Name { schema: None, name: "PRIMARY".into(), text: "`PRIMARY`".into() },
            cascades: false,
        },
        "drop" if sql.eat(&["foreign", "key"]) || sql.eat_any(CONSTRAINTS) => {
            Alteration::DropConstraint { name: existing(&mut sql)?, cascades: false }
        }
        "drop" => Alteration::DropColumn { column: existing(&mut sql)?, cascades: false },
        "modify" => {
            sql.eat(&["column"]);
            sql.eat(&["if", "exists"]);
            Alteration::RedefineColumn { column: { sql }.name()?, definition: column(sql)? }
        }
        "change" => Alteration::RedefineColumn { column: existing(&mut sql)?, definition: column(sql)? },
        "rename" if sql.is_at(&["column"]) => {
            Alteration::RenameColumn { from: existing(&mut sql)?, to: after_to(sql)? }
        }
        "rename" if sql.eat_any(&["index", "key"]) => {
            Alteration::RenameConstraint { from: existing(&mut sql)?, to: after_to(sql)? }
        }
        "rename" => {
            sql.eat_any(&["to", "as"]);
            Alteration::Rename(sql.name()?)
        }
        "alter" if sql.eat_any(&["index", "key"]) => {
            Alteration::SetIndexVisible { index: existing(&mut sql)?, is_visible: sql.is_at_any(&["visible", "not"]) }
        }
        "alter" if sql.eat_any(&["check", "constraint"]) => Alteration::AlterConstraint,
        "alter" => {
            let column = existing(&mut sql)?;
            let change = match sql.eat(&["set", "default"]) {
                true => ColumnChange::SetDefault(expression(sql)),
                false if sql.is_at(&["drop", "default"]) => ColumnChange::DropDefault,
                false => ColumnChange::Other,
            };
            Alteration::AlterColumn { column, change }
        }
        "convert" => Alteration::ConvertCharset,
        "algorithm" => Alteration::Algorithm(sql.rest.last()?.text.to_lowercase()),
        "lock" => Alteration::Lock(sql.rest.last()?.text.to_lowercase()),
        "tablespace" => Alteration::SetTablespace,
        "order" | "force" | "enable" | "disable" | "discard" | "import" | "with" | "without" => Alteration::Other,
        _ => Alteration::SetOptions(options(whole)),
    })
}

/// Reads `ENGINE = InnoDB DEFAULT CHARACTER SET utf8mb4`.
fn options(mut sql: Cursor) -> Vec<(String, String)> {
    let mut found = Vec::new();
    while !sql.is_empty() {
        sql.eat(&[","]);
        sql.eat(&["default"]);
        let name = if sql.eat(&["character", "set"]) { "charset".into() } else { sql.word() };
        sql.eat(&["="]);
        let value = sql.take(1).text();
        found.push((name, if value.starts_with(['\'', '"', '`']) { unquote(value) } else { value.to_owned() }));
    }
    found
}
