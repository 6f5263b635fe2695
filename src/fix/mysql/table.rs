//! A table as the catalog has it.

use std::ops::Range;

use anyhow::{Context, Result};

use super::procedure::DIALECT;
use crate::engine::Client;
use crate::fix::parsed::outer;
use crate::model::TableName;
use crate::sql::Words;
use crate::sql::mysql::{literal, quote, show_create};
use crate::sql::tokens::Token;

/// A unique key without NULLs.
pub struct Key<'a> {
    pub index: &'a str,
    pub columns: Vec<&'a Column>,
}

#[derive(Clone)]
pub struct Table {
    pub name: TableName,
    /// What puts a name in the table's database.
    pub prefix: String,
    pub is_innodb: bool,
    pub is_versioned: bool,
    /// The server's estimate.
    pub rows: u64,
    pub columns: Vec<Column>,
    /// Each index's name and its columns, the primary key first. A part that is no whole column has no name.
    unique_keys: Vec<(String, Vec<String>)>,
    pub foreign_keys: Vec<ForeignKey>,
    /// The other tables with a foreign key that points at it.
    pub children: Vec<Child>,
    /// In the order in which they fire.
    pub triggers: Vec<Trigger>,
}

#[derive(Clone)]
pub struct Child {
    pub name: TableName,
    /// Those that point at the table.
    pub foreign_keys: Vec<ForeignKey>,
}

#[derive(Clone)]
pub struct Trigger {
    pub name: String,
    /// Such as `BEFORE INSERT`.
    pub event: String,
    /// As SQL. None where it is the clone's own account, which it also gets from a snapshot that names no definer.
    pub definer: Option<String>,
    pub body: String,
    pub sql_mode: String,
    pub character_set: String,
    pub collation: String,
}

#[derive(Clone)]
pub struct Column {
    pub name: String,
    pub sql: String,
    /// With its character set and collation.
    pub type_sql: String,
    pub character_set: String,
    pub collation: String,
    pub is_required: bool,
    pub default: ColumnDefault,
    pub is_generated: bool,
    pub is_counter: bool,
    /// It has `ON UPDATE CURRENT_TIMESTAMP`.
    pub follows_the_clock: bool,
}

#[derive(Clone)]
pub enum ColumnDefault {
    Null,
    /// As SQL.
    Constant(String),
    Expression,
}

#[derive(Clone)]
pub struct ForeignKey {
    pub name: String,
    /// From `FOREIGN KEY` on.
    pub definition: String,
    /// Only where it is not that of the key's own table.
    parent_schema: Option<String>,
    parent: String,
    /// Where `definition` names the parent.
    parent_span: Range<usize>,
    pub parent_columns: Vec<String>,
    pub columns: Vec<String>,
    /// The plain index on just its columns, as SQL, which the server may have made for it.
    pub index: Option<String>,
}

impl ForeignKey {
    /// `schema` is that of the key's own table.
    pub fn points_at(&self, schema: &str, table: &TableName) -> bool {
        self.parent_schema.as_deref().unwrap_or(schema) == table.schema && self.parent == table.table
    }

    /// As SQL, for a key of `table`.
    pub fn parent_sql(&self, table: &Table) -> String {
        let prefix = self.parent_schema.as_ref().map_or(table.prefix.clone(), |schema| quote(schema) + ".");
        prefix + &quote(&self.parent)
    }

    pub fn cascades(&self) -> bool {
        DIALECT.tokens(&self.definition).iter().any(|token| token.is_any(&["cascade", "set"]))
    }

    /// It changes the child's columns when the parent changes, which fires no trigger.
    pub fn sets_its_columns(&self) -> bool {
        let tokens = DIALECT.tokens(&self.definition);
        tokens.contains(&["update", "cascade"]) || tokens.contains(&["set", "null"])
    }

    /// Its definition with another parent, which is in the same database.
    pub fn pointed_at(&self, parent: &str) -> String {
        let mut definition = self.definition.clone();
        definition.replace_range(self.parent_span.clone(), parent);
        definition
    }
}

/// With NULL as the empty string.
pub async fn texts(session: &mut dyn Client, query: &str) -> Result<Vec<Vec<String>>> {
    let rows = session.rows(query).await?.context("cannot read the catalog")?;
    Ok(rows.iter().map(|row| row.iter().map(|cell| cell.text().unwrap_or_default().to_owned()).collect()).collect())
}

pub async fn read(session: &mut dyn Client, name: TableName, prefix: String) -> Result<Option<Table>> {
    let (schema, table) = (literal(&name.schema), literal(&name.table));
    let own = format!("table_schema = {schema} AND table_name = {table}");
    let query =
        format!("SELECT engine, table_type FROM information_schema.tables WHERE {own} AND table_type <> 'VIEW'");
    let Ok([engine, kind]) = <[String; 2]>::try_from(texts(session, &query).await?.concat()) else { return Ok(None) };
    let count = format!("SELECT table_rows FROM information_schema.tables WHERE {own}");
    let rows = texts(session, &count).await?.concat().concat().parse().unwrap_or(0);
    let query = format!(
        "SELECT column_name, column_type, character_set_name, collation_name, is_nullable, generation_expression, extra
         FROM information_schema.columns WHERE {own} ORDER BY ordinal_position"
    );
    let created = texts(session, &format!("SHOW CREATE TABLE {}", DIALECT.table(&name)))
        .await?
        .concat()
        .pop()
        .unwrap_or_default();
    let columns = texts(session, &query).await?.into_iter().filter_map(|row| column(row, &created)).collect();
    let query = format!(
        "SELECT index_name, IF(sub_part IS NULL, column_name, NULL) FROM information_schema.statistics
         WHERE {own} AND non_unique = 0 ORDER BY index_name <> 'PRIMARY', index_name, seq_in_index"
    );
    let parts = texts(session, &query).await?;
    let unique_keys = parts
        .chunk_by(|a, b| a[0] == b[0])
        .map(|key| (key[0][0].clone(), key.iter().map(|part| part[1].clone()).collect()));
    let (foreign_keys, children) = (foreign_keys(session, &name).await?, children(session, &name).await?);
    let triggers = triggers(session, &name).await?;
    Ok(Some(Table {
        name,
        prefix,
        is_innodb: engine.eq_ignore_ascii_case("innodb"),
        is_versioned: kind == "SYSTEM VERSIONED",
        rows,
        columns,
        unique_keys: unique_keys.collect(),
        foreign_keys,
        children,
        triggers,
    }))
}

async fn foreign_keys(session: &mut dyn Client, table: &TableName) -> Result<Vec<ForeignKey>> {
    let created = texts(session, &format!("SHOW CREATE TABLE {}", DIALECT.table(table))).await?.concat();
    let lines = || created.iter().skip(1).flat_map(|text| show_create::lines(text));
    let with_index = |key: ForeignKey| {
        let is_its_index = |line: &str| {
            let line = line.trim().trim_end_matches(',');
            let name = DIALECT.tokens(line.strip_prefix("KEY ")?).first()?.text;
            let columns = line.get("KEY ".len() + name.len()..)?;
            key.definition.starts_with(&format!("FOREIGN KEY{columns} ")).then(|| name.to_owned())
        };
        ForeignKey { index: lines().find_map(is_its_index), ..key }
    };
    Ok(lines().filter_map(foreign_key).map(with_index).collect())
}

async fn children(session: &mut dyn Client, parent: &TableName) -> Result<Vec<Child>> {
    let query = format!(
        "SELECT DISTINCT constraint_schema, table_name FROM information_schema.referential_constraints
         WHERE unique_constraint_schema = {} AND referenced_table_name = {} ORDER BY 1, 2",
        literal(&parent.schema),
        literal(&parent.table)
    );
    let mut children = Vec::new();
    for row in texts(session, &query).await? {
        let Ok([schema, table]) = <[String; 2]>::try_from(row) else { continue };
        let name = TableName { schema, table };
        let mut foreign_keys = foreign_keys(session, &name).await?;
        foreign_keys.retain(|key| key.points_at(&name.schema, parent));
        children.extend((name != *parent).then_some(Child { name, foreign_keys }));
    }
    Ok(children)
}

async fn triggers(session: &mut dyn Client, table: &TableName) -> Result<Vec<Trigger>> {
    let query = format!(
        "SELECT trigger_name, CONCAT(action_timing, ' ', event_manipulation), definer,
                CAST(definer AS BINARY) = CAST(CURRENT_USER() AS BINARY)
         FROM information_schema.triggers WHERE event_object_schema = {} AND event_object_table = {}
         ORDER BY 2, action_order",
        literal(&table.schema),
        literal(&table.table)
    );
    let mut triggers = Vec::new();
    for row in texts(session, &query).await? {
        let Ok([name, event, definer, is_own]) = <[String; 4]>::try_from(row) else { continue };
        // `action_statement` has lost the escapes of its strings.
        let query = format!("SHOW CREATE TRIGGER {}.{}", quote(&table.schema), quote(&name));
        let mut created = texts(session, &query).await?.concat().into_iter().skip(1);
        let [sql_mode, statement, character_set, collation] = [(); 4].map(|()| created.next().unwrap_or_default());
        let body = trigger_body(&statement).with_context(|| format!("cannot read the trigger {name}"))?;
        let definer = (is_own != "1").then(|| match definer.rsplit_once('@') {
            Some((user, host)) if !host.is_empty() => format!("{}@{}", quote(user), quote(host)),
            _ => quote(definer.trim_end_matches('@')),
        });
        triggers.push(Trigger { name, event, definer, body, sql_mode, character_set, collation });
    }
    Ok(triggers)
}

pub async fn stored_code(session: &mut dyn Client, table: &TableName) -> Result<Vec<(String, String)>> {
    let query = "SELECT LOWER(routine_type), routine_name, routine_definition FROM information_schema.routines
                 WHERE routine_schema NOT IN ('sys', 'mysql');
                 SELECT 'trigger', trigger_name, action_statement FROM information_schema.triggers;
                 SELECT 'event', event_name, event_definition FROM information_schema.events";
    let rows = texts(session, query).await?.into_iter().filter_map(|row| <[String; 3]>::try_from(row).ok());
    let own = rows.filter(|[.., body]| Words::in_text(body).have(&table.table));
    Ok(own.map(|[kind, name, body]| (format!("the {kind} {name}"), body)).collect())
}

/// From a whole `CREATE TRIGGER`.
fn trigger_body(statement: &str) -> Option<String> {
    let tokens = DIALECT.tokens(statement);
    let row = tokens.windows(2).position(|pair| pair[0].is("each") && pair[1].is("row"))? + 1;
    let last = if tokens.get(row + 1)?.is_any(&["follows", "precedes"]) { row + 2 } else { row };
    Some(statement[tokens.get(last)?.span_in(statement).end..].trim().trim_end_matches(';').to_owned())
}

/// From a line of `SHOW CREATE TABLE`, if it is that column's.
fn default_of(name: &str, line: &str) -> Option<ColumnDefault> {
    let tokens = DIALECT.tokens(line);
    tokens.first().filter(|first| first.text == quote(name))?;
    Some(match &tokens[outer(&tokens, &["default"])? + 1..] {
        [null, ..] if null.is("null") => ColumnDefault::Null,
        [value, ..] if value.is_literal() => ColumnDefault::Constant(value.text.to_owned()),
        [sign, value, ..] if sign.is("-") && value.is_literal() => ColumnDefault::Constant(format!("-{}", value.text)),
        _ => ColumnDefault::Expression,
    })
}

fn column(row: Vec<String>, created: &str) -> Option<Column> {
    let [name, kind, character_set, collation, is_nullable, expression, extra] = row.try_into().ok()?;
    let text = if collation.is_empty() {
        String::new()
    } else {
        format!(" CHARACTER SET {character_set} COLLATE {collation}")
    };
    let default =
        show_create::lines(created).into_iter().find_map(|line| default_of(&name, line)).unwrap_or(ColumnDefault::Null);
    Some(Column {
        sql: quote(&name),
        name,
        type_sql: kind + &text,
        character_set,
        collation,
        is_required: is_nullable == "NO",
        default,
        is_generated: !expression.is_empty(),
        is_counter: extra.contains("auto_increment"),
        follows_the_clock: extra.to_lowercase().contains("on update"),
    })
}

/// From a line of `SHOW CREATE TABLE`.
pub fn foreign_key(line: &str) -> Option<ForeignKey> {
    let line = line.trim().trim_end_matches(',');
    let tokens = DIALECT.tokens(line);
    let [word, name, kind, own @ ..] = &tokens[..] else { return None };
    if !word.is("constraint") || !kind.is("foreign") {
        return None;
    }
    let (parent_schema, parent, rest) = match &tokens[tokens.iter().position(|it| it.is("references"))? + 1..] {
        [schema, dot, parent, rest @ ..] if dot.is(".") => (schema.name().map(str::to_owned), parent, rest),
        [parent, rest @ ..] => (None, parent, rest),
        [] => return None,
    };
    let (start, span) = (kind.span_in(line).start, parent.span_in(line));
    let names =
        |list: &[Token]| list.iter().take_while(|it| !it.is(")")).filter_map(|it| Some(it.name()?.into())).collect();
    Some(ForeignKey {
        name: name.name()?.to_owned(),
        definition: line[start..].to_owned(),
        index: None,
        parent_schema,
        parent: parent.name()?.to_owned(),
        parent_span: span.start - start..span.end - start,
        parent_columns: names(rest),
        columns: names(own.get(1..)?),
    })
}

impl Table {
    pub fn sql(&self) -> String {
        format!("{}{}", self.prefix, quote(&self.name.table))
    }

    /// Its database as a value, which in production may have another name than in the snapshot.
    pub fn schema_sql(&self) -> String {
        if self.prefix.is_empty() { "DATABASE()".into() } else { literal(&self.name.schema) }
    }

    pub fn column(&self, name: &str) -> Option<&Column> {
        self.columns.iter().find(|column| column.name.eq_ignore_ascii_case(name))
    }

    /// The columns by which batches are cut: a key that `also` has too. An `ENUM` sorts otherwise than it compares.
    pub fn key_shared_with(&self, also: &Self) -> Result<Key<'_>, String> {
        let shared = self.unique_keys.iter().filter(|key| also.unique_keys.iter().any(|other| other.1 == key.1));
        let mut keys = shared.filter_map(|(index, names)| {
            Some(Key { index, columns: names.iter().map(|name| self.column(name)).collect::<Option<_>>()? })
        });
        let fits = |it: &&Column| it.is_required && !it.type_sql.starts_with("enum") && !it.type_sql.starts_with("set");
        keys.find(|key| key.columns.iter().all(fits)).ok_or_else(|| {
            format!("{} has no lasting primary key, nor a unique key without NULLs, to cut batches by", self.name)
        })
    }
}
