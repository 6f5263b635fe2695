//! Reads columns, keys and routines. This opens every table, so it is only for while no migration runs.

use std::collections::{BTreeMap, HashMap, HashSet};

use anyhow::Result;

use super::catalog::{is_remote, named, rolls_back};
use super::connection::{Connection, SYSTEM_SCHEMAS};
use crate::engine::schema::constant_of;
use crate::engine::{
    Column, DefaultKind, Mode, Parameter, Relation, RelationKind, Routine, Schema, Storage, TypeClass, UniqueKey,
};
use crate::engine::{ForeignKey, FullTextIndex};
use crate::model::Flavour;
use crate::model::TableName;
use crate::sql::Dialect;
use crate::sql::mysql::script::tokens;
use crate::sql::tokens::unquote;

/// Reads a view of `information_schema`. `name` gives the two columns that name a table there.
pub async fn about_tables<const N: usize>(
    connection: &mut Connection,
    view: &str,
    [schema, table]: [&str; 2],
    columns: [&str; N],
    rest: &str,
) -> Result<Vec<(TableName, [String; N])>> {
    let columns = columns.join(", ");
    let sql = format!(
        "SELECT {columns}, {schema}, {table} FROM information_schema.{view} \
         WHERE {schema} NOT IN {SYSTEM_SCHEMAS} {rest}"
    );
    let read = |mut row: Vec<String>| Some((TableName { table: row.pop()?, schema: row.pop()? }, row.try_into().ok()?));
    Ok(connection.rows(&sql).await??.into_iter().filter_map(read).collect())
}

pub const TABLE: [&str; 2] = ["table_schema", "table_name"];
pub const TRIGGERED: [&str; 2] = ["event_object_schema", "event_object_table"];

pub async fn read(connection: &mut Connection) -> Result<Schema> {
    let mut schema = Schema { routines: routines(connection, None).await?, ..Schema::default() };
    let all = &mut schema.relations;
    let files = innodb_files(connection).await?;
    let facts = ["table_type", "engine", "table_rows", "data_length"];
    for (name, [table_type, engine, rows, bytes]) in about_tables(connection, "tables", TABLE, facts, "").await? {
        if let Some(file) = files.get(&format!("{}/{}", name.schema, name.table)).cloned() {
            let (rows, bytes) = (rows.parse().unwrap_or_default(), bytes.parse().unwrap_or_default());
            schema.storage.insert(name.clone(), Storage { file, rows, bytes });
        }
        let kind = match table_type.as_str() {
            "VIEW" => RelationKind::View,
            "SEQUENCE" => RelationKind::ReadOnly,
            _ if is_remote(&engine) => RelationKind::Remote,
            _ => RelationKind::Table,
        };
        all.insert(name.clone(), Relation::new(name, kind));
    }
    for (name, row) in about_tables(connection, "columns", TABLE, COLUMN, "ORDER BY ordinal_position").await? {
        all.entry(name).and_modify(|relation| relation.columns.push(column(row, connection.is_mariadb)));
    }
    let unique = "AND non_unique = 0 ORDER BY index_name <> 'PRIMARY', index_name, seq_in_index";
    for (name, [index, column]) in
        about_tables(connection, "statistics", TABLE, ["index_name", "column_name"], unique).await?
    {
        all.entry(name).and_modify(|relation| add_key_part(relation, index, column));
    }
    add_foreign_keys(connection, all).await?;
    add_code(connection, all).await?;
    add_listed_values(connection, all).await?;
    let full_text = "AND index_type = 'FULLTEXT' ORDER BY index_name, seq_in_index";
    for (name, [index, column]) in
        about_tables(connection, "statistics", TABLE, ["index_name", "column_name"], full_text).await?
    {
        let Some(indexes) = all.get_mut(&name).map(|relation| &mut relation.full_text_indexes) else { continue };
        match indexes.last_mut().filter(|last| last.name == index) {
            Some(last) => last.columns.push(column),
            None => indexes.push(FullTextIndex { name: index, columns: vec![column] }),
        }
    }
    add_accounts(connection, &mut schema).await?;
    Ok(schema)
}

type Relations = BTreeMap<TableName, Relation>;

async fn add_foreign_keys(connection: &mut Connection, all: &mut Relations) -> Result<()> {
    let facts = [
        "constraint_name",
        "column_name",
        "referenced_table_schema",
        "referenced_table_name",
        "referenced_column_name",
    ];
    let references = "AND referenced_table_name IS NOT NULL ORDER BY constraint_name, ordinal_position";
    for (name, [key, column, schema, table, parent_column]) in
        about_tables(connection, "key_column_usage", TABLE, facts, references).await?
    {
        let Some(relation) = all.get_mut(&name) else { continue };
        relation.columns.iter_mut().filter(|own| own.name == column).for_each(|own| own.is_reference = true);
        if relation.foreign_keys.last().is_none_or(|last| last.name != key) {
            relation.constraints.push(key.clone());
            let parent = TableName { schema, table };
            relation.foreign_keys.push(ForeignKey {
                name: key,
                parent,
                columns: Vec::new(),
                parent_columns: Vec::new(),
            });
        }
        if let Some(key) = relation.foreign_keys.last_mut() {
            key.columns.push(column);
            key.parent_columns.push(parent_column);
        }
    }
    Ok(())
}

async fn add_code(connection: &mut Connection, all: &mut Relations) -> Result<()> {
    for (name, [trigger, body]) in
        about_tables(connection, "triggers", TRIGGERED, ["trigger_name", "action_statement"], "").await?
    {
        all.entry(name).and_modify(|relation| {
            relation.has_triggers = true;
            relation.triggers.push(trigger);
            relation.code += &format!("{body} ");
        });
    }
    for (name, [query]) in about_tables(connection, "views", TABLE, ["view_definition"], "").await? {
        all.entry(name).and_modify(|relation| relation.code = query);
    }
    Ok(())
}

/// MySQL names a check's table in another view than MariaDB does, and gives the clause with its quotes escaped.
async fn add_listed_values(connection: &mut Connection, all: &mut Relations) -> Result<()> {
    let source = match connection.is_mariadb {
        true => "check_constraints",
        false => {
            "check_constraints JOIN information_schema.table_constraints USING (constraint_schema, constraint_name)"
        }
    };
    for (name, [check]) in
        about_tables(connection, source, ["constraint_schema", "table_name"], ["check_clause"], "").await?
    {
        let check = if connection.is_mariadb { check } else { check.replace("\\'", "'") };
        all.entry(name).and_modify(|relation| relation.take_listed_values(Dialect(Flavour::Mysql), &check, None));
    }
    Ok(())
}

/// The accounts with a grant on an object or on its database. A user who may not read the grants is given none.
async fn add_accounts(connection: &mut Connection, schema: &mut Schema) -> Result<()> {
    let sql = r"
        SELECT CONCAT(user, IF(host = '', '', '@'), host), REPLACE(db, '\\', ''), name FROM (
            SELECT user, host, db, '' AS name FROM mysql.db
            UNION SELECT user, host, db, CAST(table_name AS BINARY) FROM mysql.tables_priv
            UNION SELECT user, host, db, CAST(routine_name AS BINARY) FROM mysql.procs_priv
        ) AS given
        WHERE user NOT LIKE 'migration\_gate%' AND user NOT IN ('', 'PUBLIC')
        ORDER BY 1";
    for row in connection.rows(sql).await?.unwrap_or_default() {
        let [account, database, object] = &row[..] else { continue };
        let relations = schema.relations.values_mut().map(|it| (&it.name, &mut it.roles));
        for (name, roles) in relations.chain(schema.routines.iter_mut().map(|it| (&it.name, &mut it.roles))) {
            if name.schema == *database && (object.is_empty() || name.table == *object) && !roles.contains(account) {
                roles.push(account.clone());
            }
        }
    }
    let sql = "SELECT DISTINCT db, table_name FROM mysql.columns_priv";
    for row in connection.rows(sql).await?.unwrap_or_default() {
        let Ok([database, table]) = <[String; 2]>::try_from(row) else { continue };
        schema.relations.entry(TableName { schema: database, table }).and_modify(|it| it.has_column_grants = true);
    }
    Ok(())
}

/// The next id of one table, or of all. MySQL would give what it cached up to a day ago.
pub async fn auto_increments(connection: &mut Connection, table: Option<&TableName>) -> Result<Vec<(TableName, i128)>> {
    if !connection.is_mariadb {
        connection.run("SET SESSION information_schema_stats_expiry = 0").await?.ok();
    }
    let only = table.map(|table| format!("AND {}", named(table, "table_schema", "table_name"))).unwrap_or_default();
    let all = about_tables(connection, "tables", TABLE, ["auto_increment"], &only).await?;
    Ok(all.into_iter().filter_map(|(name, [next])| Some((name, next.parse().ok()?))).collect())
}

/// Each table's tablespace, by `database/table`. Partitions and names that InnoDB encodes are not found so.
async fn innodb_files(connection: &mut Connection) -> Result<HashMap<String, String>> {
    let view = if connection.is_mariadb { "innodb_sys_tables" } else { "innodb_tables" };
    let rows =
        connection.rows(&format!("SELECT name, space FROM information_schema.{view}")).await?.unwrap_or_default();
    Ok(rows.into_iter().filter_map(|row| <[String; 2]>::try_from(row).ok().map(Into::into)).collect())
}

/// A part with no column is an expression.
fn add_key_part(relation: &mut Relation, index: String, column: String) {
    if relation.keys.last().is_none_or(|key| key.name != index) {
        relation.constraints.push(index.clone());
        relation.keys.push(UniqueKey {
            name: index,
            columns: Vec::new(),
            is_plain: true,
            is_deferrable: false,
            target: None,
            parts: Vec::new(),
            condition: None,
        });
    }
    if let Some(key) = relation.keys.last_mut() {
        key.is_plain &= !column.is_empty();
        key.columns.extend(Some(column).filter(|column| !column.is_empty()));
        key.parts = key.columns.iter().filter(|_| key.is_plain).map(|name| crate::sql::mysql::quote(name)).collect();
    }
}

const COLUMN: [&str; 9] = [
    "column_name",
    "column_type",
    "data_type",
    "character_maximum_length",
    "is_nullable",
    "column_default IS NOT NULL AND column_default <> 'NULL'",
    "extra",
    "generation_expression",
    "column_default",
];

fn column(
    [name, type_name, data_type, length, nullable, has_default, extra, generated, default]: [String; 9],
    is_mariadb: bool,
) -> Column {
    let length = length.parse().unwrap_or(u64::MAX);
    let class = match data_type.to_lowercase().as_str() {
        "tinyint" => TypeClass::Integer { largest: i8::MAX as u64 },
        "smallint" => TypeClass::Integer { largest: i16::MAX as u64 },
        "mediumint" => TypeClass::Integer { largest: (1 << 23) - 1 },
        "int" | "bigint" => TypeClass::Integer { largest: i32::MAX as u64 },
        "decimal" | "float" | "double" => TypeClass::Number,
        "date" | "datetime" | "timestamp" => TypeClass::Date,
        "uuid" => TypeClass::Uuid,
        "json" => TypeClass::Document,
        kind if kind.ends_with("char") || kind.ends_with("text") => TypeClass::Text { length },
        kind if kind.ends_with("binary") || kind.ends_with("blob") => TypeClass::Bytes { length },
        _ => TypeClass::Other,
    };
    let fill = match () {
        () if !generated.is_empty() => DefaultKind::Generated,
        () if extra.contains("auto_increment") => DefaultKind::Counter,
        () if has_default == "1" => DefaultKind::Default,
        () => DefaultKind::Nothing,
    };
    let labels = tokens(&type_name)
        .iter()
        .filter(|token| token.text.starts_with('\''))
        .map(|token| unquote(token.text))
        .collect();
    // MariaDB gives a default as SQL, and MySQL a constant one as its bare value.
    let constant_default = match fill {
        DefaultKind::Default if is_mariadb => constant_of(Dialect(Flavour::Mariadb), &default),
        DefaultKind::Default if !extra.contains("DEFAULT_GENERATED") => Some(default),
        _ => None,
    };
    Column {
        name,
        type_name,
        class,
        labels,
        constant_default,
        is_nullable: nullable == "YES",
        fill,
        is_reference: false,
        is_hidden: extra.contains("INVISIBLE"),
    }
}

/// All of them, or those of one name.
pub async fn routines(connection: &mut Connection, name: Option<&TableName>) -> Result<Vec<Routine>> {
    let only = |[schema, routine]: [&str; 2]| {
        name.map(|name| format!("AND {}", named(name, schema, routine))).unwrap_or_default()
    };
    let (own, specific) = (["routine_schema", "routine_name"], ["specific_schema", "specific_name"]);
    let callable = format!("AND routine_type IN ('FUNCTION', 'PROCEDURE') {} ORDER BY 3, 4", only(own));
    let facts = ["routine_type", "routine_definition", "data_type"];
    let found = about_tables(connection, "routines", own, facts, &callable).await?;
    let passed = format!("AND ordinal_position > 0 {} ORDER BY ordinal_position", only(specific));
    let all = about_tables(
        connection,
        "parameters",
        specific,
        ["routine_type", "parameter_mode", "data_type", "parameter_name"],
        &passed,
    )
    .await?;
    let routine = |(name, [kind, code, result_type]): (TableName, [String; 3])| {
        let own = all.iter().filter(|(routine, [of_kind, ..])| *routine == name && *of_kind == kind);
        let parameter = |[_, mode, type_name, name]: &[String; 4]| Parameter {
            name: name.clone(),
            type_name: type_name.clone(),
            mode: if mode.ends_with("OUT") { Mode::Out } else { Mode::In },
        };
        let parameters = own.map(|(_, row)| parameter(row)).collect();
        Routine {
            name,
            is_procedure: kind == "PROCEDURE",
            parameters,
            optional: 0,
            results: Vec::new(),
            result_type: Some(result_type).filter(|it| !it.is_empty()),
            code: Some(code).filter(|code| !code.is_empty()),
            roles: Vec::new(),
        }
    };
    Ok(found.into_iter().map(routine).collect())
}

/// Where some table cannot roll back, any trigger may write to it.
pub async fn non_transactional_tables(connection: &mut Connection) -> Result<HashSet<TableName>> {
    let tables =
        about_tables(connection, "tables", TABLE, ["engine"], "AND table_type NOT IN ('VIEW', 'SEQUENCE')").await?;
    let mut lasting: HashSet<_> =
        tables.into_iter().filter(|(_, [engine])| !rolls_back(engine)).map(|(name, _)| name).collect();
    if !lasting.is_empty() {
        lasting.extend(
            about_tables(connection, "triggers", TRIGGERED, ["1"], "").await?.into_iter().map(|(name, _)| name),
        );
    }
    Ok(lasting)
}
