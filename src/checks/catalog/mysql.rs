//! Reads the catalog of MySQL and MariaDB.

use std::collections::{BTreeMap, HashMap};

use anyhow::Result;

use super::{
    Attachment, AttachmentKind, Catalog, Column, ForeignKey, Heap, Index, IndexKey, ReferentialAction, Table,
    TableKind, TypeFamily, WriteStatistics, rows, try_rows, unless_empty,
};
use crate::engine::Client;
use crate::model::{Flavour, TableName};

const NOT_SYSTEM: &str = "NOT IN ('mysql', 'sys', 'information_schema', 'performance_schema')";

const NOT_CRASH_SAFE: &[&str] = &["MYISAM", "MRG_MYISAM", "MEMORY", "CSV", "ARCHIVE", "BLACKHOLE"];

type Tables = BTreeMap<TableName, Table>;

pub async fn read(session: &mut dyn Client) -> Result<Catalog> {
    let is_mariadb = session.dialect().0 == Flavour::Mariadb;
    // Or MySQL 8 answers with an `update_time` and an `auto_increment` of up to a day ago. No other has this setting.
    session.run("SET SESSION information_schema_stats_expiry = 0").await?.ok();
    let [read_at, time_zone] = rows(session, "SELECT NOW(), @@time_zone").await?.pop().unwrap_or_default();
    let mut tables = read_tables(session, &read_at, is_mariadb).await?;
    read_views(session, &mut tables).await?;
    read_indexes(session, &mut tables, is_mariadb).await?;
    read_foreign_keys(session, &mut tables).await?;
    read_attachments(session, &mut tables, is_mariadb).await?;
    let output_settings = format!("SET time_zone = {}, sql_select_limit = DEFAULT", session.dialect().text(&time_zone));
    let mut catalog = Catalog { tables, output_settings, read_at, ..Catalog::default() };
    let routines = format!(
        "SELECT routine_name, routine_definition FROM information_schema.routines WHERE routine_schema {NOT_SYSTEM}"
    );
    for [name, body] in rows(session, &routines).await? {
        *catalog.routines.entry(name.to_lowercase()).or_default() += &format!("{body}\n;");
    }
    Ok(catalog)
}

async fn read_tables(session: &mut dyn Client, read_at: &str, is_mariadb: bool) -> Result<Tables> {
    let files = innodb_ids(session, is_mariadb).await?;
    let (mut tables, mut counters) = (Tables::new(), HashMap::new());
    let sql = format!(
        r"
        SELECT table_schema, table_name, table_type, data_length, update_time, auto_increment, engine
        FROM information_schema.tables
        WHERE table_schema {NOT_SYSTEM} AND table_type NOT IN ('SEQUENCE', 'TEMPORARY')
            AND UPPER(COALESCE(engine, '')) NOT IN ('FEDERATED', 'CONNECT', 'SPIDER', 'SPHINX', 'S3')"
    );
    for [schema, table, kind, bytes, updated_at, next_id, engine] in rows(session, &sql).await? {
        let file = files.get(&format!("{}/{}", as_file_name(&schema), as_file_name(&table))).cloned();
        let name = TableName { schema, table };
        let mut table = Table::new(name.clone(), if kind == "VIEW" { TableKind::View } else { TableKind::Table }, None);
        if table.kind == TableKind::Table {
            let writes = WriteStatistics::Mysql { updated_at, read_at: read_at.into() };
            let bytes = bytes.parse().unwrap_or_default();
            table.heaps.push(Heap { name: name.clone(), id: None, file, bytes, writes });
        }
        table.unsafe_storage = NOT_CRASH_SAFE.contains(&engine.to_uppercase().as_str()).then_some(engine);
        counters.insert(name.clone(), next_id.parse::<i128>().ok());
        tables.insert(name, table);
    }
    let sql = format!(
        r"
        SELECT table_schema, table_name, column_name, column_type, data_type, is_nullable, generation_expression,
            CONCAT('=', column_default), extra, collation_name
        FROM information_schema.columns WHERE table_schema {NOT_SYSTEM} ORDER BY ordinal_position"
    );
    for [schema, table, rest @ ..] in rows::<10>(session, &sql).await? {
        let name = TableName { schema, table };
        let next_id = counters.get(&name).copied().flatten();
        tables.entry(name).and_modify(|table| table.columns.push(column(rest, next_id, is_mariadb)));
    }
    Ok(tables)
}

async fn read_views(session: &mut dyn Client, tables: &mut Tables) -> Result<()> {
    let sql = format!(
        r"
        SELECT table_schema, table_name, view_definition, security_type, check_option
        FROM information_schema.views WHERE table_schema {NOT_SYSTEM}"
    );
    for [schema, table, definition, security, check] in rows(session, &sql).await? {
        let Some(view) = tables.get_mut(&TableName { schema, table }) else { continue };
        let invoker = (security == "INVOKER").then_some((AttachmentKind::InvokerRights, "SQL SECURITY INVOKER"));
        let check = (check != "NONE").then_some((AttachmentKind::ViewOption, "CHECK OPTION"));
        view.view_source = definition;
        view.attachments.extend(invoker.into_iter().chain(check).map(|(kind, name)| Attachment {
            kind,
            name: name.into(),
            definition: String::new(),
            is_enabled: true,
            events: String::new(),
            code: String::new(),
        }));
    }
    Ok(())
}

/// InnoDB's ids of each table's partitions, by `database/table`. A rebuild gives new ones, and a rename does not.
async fn innodb_ids(session: &mut dyn Client, is_mariadb: bool) -> Result<HashMap<String, String>> {
    let view = if is_mariadb { "innodb_sys_tables" } else { "innodb_tables" };
    let sql = format!("SELECT name, table_id FROM information_schema.{view} ORDER BY table_id");
    let mut ids = HashMap::<_, String>::new();
    for [name, id] in try_rows(session, &sql).await?.unwrap_or_default() {
        *ids.entry(name.split('#').next().unwrap_or_default().to_owned()).or_default() += &format!("{id} ");
    }
    Ok(ids)
}

/// Letters beyond ASCII have shorter codes of their own, so a name with one is not found.
fn as_file_name(name: &str) -> String {
    let encoded = |c: char| match c {
        '0'..='9' | 'a'..='z' | 'A'..='Z' | '_' => c.to_string(),
        _ => format!("@{:04x}", u32::from(c)),
    };
    name.chars().map(encoded).collect()
}

/// The default comes after `=`, which tells an empty string from none.
fn column(row: [String; 8], next_id: Option<i128>, is_mariadb: bool) -> Column {
    let [name, type_name, data_type, nullable, generated, default, extra, collation] = row;
    let family = match data_type.to_lowercase().as_str() {
        "tinyint" | "smallint" | "mediumint" | "int" | "bigint" | "decimal" | "year" => TypeFamily::ExactNumber,
        "float" => TypeFamily::Float4,
        "double" => TypeFamily::Float8,
        "date" | "datetime" | "timestamp" | "time" => TypeFamily::Time,
        "json" => TypeFamily::Json,
        "uuid" => TypeFamily::Uuid,
        "enum" | "set" => TypeFamily::Text,
        kind if kind.ends_with("char") || kind.ends_with("text") => TypeFamily::Text,
        kind if kind.ends_with("binary") || kind.ends_with("blob") => TypeFamily::Bytes,
        _ => TypeFamily::Other,
    };
    let extra = extra.to_lowercase();
    let is_counter = extra.contains("auto_increment");
    let default = default.strip_prefix('=').filter(|default| !is_mariadb || *default != "NULL");
    Column {
        name,
        id: None,
        type_name,
        family,
        is_nullable: nullable == "YES",
        is_generated: !generated.is_empty(),
        default: default.or(is_counter.then_some("AUTO_INCREMENT")).map(str::to_owned),
        is_set_on_update: extra.contains("on update"),
        collation: unless_empty(collation),
        next_id: is_counter.then(|| next_id.unwrap_or(1)),
    }
}

/// An index that the planner is told to ignore counts as absent.
async fn read_indexes(session: &mut dyn Client, tables: &mut Tables, is_mariadb: bool) -> Result<()> {
    let query = |usable: &str| {
        format!(
            r"
            SELECT table_schema, table_name, index_name, index_type, non_unique, column_name
            FROM information_schema.statistics WHERE table_schema {NOT_SYSTEM} AND {usable}
            ORDER BY index_name <> 'PRIMARY', index_name, seq_in_index"
        )
    };
    let parts =
        match try_rows(session, &query(if is_mariadb { "`ignored` = 'NO'" } else { "is_visible = 'YES'" })).await? {
            Ok(parts) => parts,
            // Before MySQL 8.0 and MariaDB 10.6 every index is usable.
            Err(_) => rows(session, &query("TRUE")).await?,
        };
    for [schema, table, name, method, non_unique, column] in parts {
        let Some(Table { indexes, .. }) = tables.get_mut(&TableName { schema, table }) else { continue };
        if indexes.last().is_none_or(|index| index.name != name) {
            let (method, is_unique) = (method.to_lowercase(), non_unique == "0");
            indexes.push(Index { name, method, keys: Vec::new(), predicate: None, is_unique });
        }
        if let Some(index) = indexes.last_mut() {
            index.keys.push(unless_empty(column).map_or(IndexKey::Expression(String::new()), IndexKey::Column));
        }
    }
    Ok(())
}

async fn read_foreign_keys(session: &mut dyn Client, tables: &mut Tables) -> Result<()> {
    let sql = format!(
        r"
        SELECT table_schema, table_name, constraint_name, column_name,
            referenced_table_schema, referenced_table_name, referenced_column_name
        FROM information_schema.key_column_usage
        WHERE table_schema {NOT_SYSTEM} AND referenced_table_name IS NOT NULL
        ORDER BY constraint_name, ordinal_position"
    );
    for [schema, table, name, column, parent_schema, parent, parent_column] in rows(session, &sql).await? {
        let Some(Table { foreign_keys, .. }) = tables.get_mut(&TableName { schema, table }) else { continue };
        if foreign_keys.last().is_none_or(|key| key.name != name) {
            foreign_keys.push(ForeignKey {
                name,
                columns: Vec::new(),
                parent: TableName { schema: parent_schema, table: parent },
                parent_columns: Vec::new(),
                on_delete: ReferentialAction::Refuse,
                on_update: ReferentialAction::Refuse,
                is_validated: true,
            });
        }
        if let Some(key) = foreign_keys.last_mut() {
            key.columns.push(column);
            key.parent_columns.push(parent_column);
        }
    }
    if tables.values().all(|table| table.foreign_keys.is_empty()) {
        return Ok(());
    }
    let action = |rule: &str| match rule {
        "CASCADE" => ReferentialAction::Cascade,
        "SET NULL" | "SET DEFAULT" => ReferentialAction::Reset,
        _ => ReferentialAction::Refuse,
    };
    let sql = format!(
        r"
        SELECT constraint_schema, table_name, constraint_name, delete_rule, update_rule
        FROM information_schema.referential_constraints WHERE constraint_schema {NOT_SYSTEM}"
    );
    for [schema, table, name, on_delete, on_update] in rows(session, &sql).await? {
        let keys = tables.get_mut(&TableName { schema, table }).into_iter().flat_map(|table| &mut table.foreign_keys);
        for key in keys.filter(|key| key.name == name) {
            (key.on_delete, key.on_update) = (action(&on_delete), action(&on_update));
        }
    }
    Ok(())
}

async fn read_attachments(session: &mut dyn Client, tables: &mut Tables, is_mariadb: bool) -> Result<()> {
    let triggers = format!(
        r"
        SELECT event_object_schema, event_object_table, trigger_name, LOWER(event_manipulation), action_statement
        FROM information_schema.triggers WHERE event_object_schema {NOT_SYSTEM} ORDER BY trigger_name"
    );
    // MariaDB's names of checks are unique within a table, and MySQL's within a database.
    let table = match is_mariadb {
        true => "",
        false => "JOIN information_schema.table_constraints USING (constraint_schema, constraint_name)",
    };
    let checks = format!(
        r"
        SELECT constraint_schema, table_name, constraint_name, '', check_clause
        FROM information_schema.check_constraints {table}
        WHERE constraint_schema {NOT_SYSTEM} ORDER BY constraint_name"
    );
    let triggers = rows::<5>(session, &triggers).await?.into_iter().map(|row| (AttachmentKind::Trigger, row));
    // MySQL has had checks since 8.0.16.
    let checks = try_rows::<5>(session, &checks).await?.unwrap_or_default();
    for (kind, [schema, table, name, events, text]) in
        triggers.chain(checks.into_iter().map(|row| (AttachmentKind::Constraint, row)))
    {
        let code = if kind == AttachmentKind::Trigger { text.clone() } else { String::new() };
        let attachment = Attachment { kind, name, definition: text, is_enabled: true, events, code };
        tables.entry(TableName { schema, table }).and_modify(|table| table.attachments.push(attachment));
    }
    Ok(())
}
