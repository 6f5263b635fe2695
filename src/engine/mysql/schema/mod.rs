//! Reads the schema of MySQL and MariaDB. This opens every table that it reads.

mod definitions;
mod views;

use std::collections::{BTreeMap, BTreeSet, HashMap};

use anyhow::Result;

use self::views::{CONSTRAINED, PARAMETER, ROUTINE, TABLE, TRIGGERED, Views};
use super::catalog::{is_remote, named, rolls_back};
use crate::engine::schema::{constant_of, unless_empty};
use crate::engine::{
    Attachment, AttachmentKind, Client, Column, ColumnDetails, DefaultKind, Extent, ForeignKey, Heap, Index, IndexKey,
    Mode, MysqlPartition, Parameter, ReferentialAction, Relation, RelationKind, Routine, Schema, TextRows, TypeClass,
    TypeFamily, WriteStatistics, unless_denied,
};
use crate::model::{Family, Flavour, TableName};
use crate::sql::Dialect;
use crate::sql::mysql::{quote, tokens};
use crate::sql::tokens::unquote;

const NOT_CRASH_SAFE: &[&str] = &["MYISAM", "MRG_MYISAM", "MEMORY", "CSV", "ARCHIVE", "BLACKHOLE"];

/// The accounts with a grant on a database, a table, a routine or some columns.
const GRANTS: &str = r"
    SELECT CONCAT(user, IF(host = '', '', '@'), host), REPLACE(db, '\\', ''), name, is_on_columns FROM (
        SELECT user, host, db, '' AS name, 0 AS is_on_columns FROM mysql.db
        UNION SELECT user, host, db, CAST(table_name AS BINARY), column_priv <> '' FROM mysql.tables_priv
        UNION SELECT user, host, db, CAST(routine_name AS BINARY), 0 FROM mysql.procs_priv
    ) AS given
    WHERE user NOT LIKE 'migration\_gate%' AND user NOT IN ('', 'PUBLIC')
    ORDER BY 1";

type Relations = BTreeMap<TableName, Relation>;

struct Reader<'a> {
    views: Views<'a>,
    dialect: Dialect,
    version: Vec<u32>,
    has_details: bool,
    relations: Relations,
}

pub async fn read(session: &mut dyn Client, extent: Extent<'_>) -> Result<Schema> {
    let dialect = session.dialect();
    let [read_at, time_zone] = session.text_row("SELECT NOW(), @@time_zone").await?;
    let output_settings = format!("SET time_zone = {}, sql_select_limit = DEFAULT", dialect.text(&time_zone));
    let mut schema = Schema { read_at, output_settings, routines: routines(session, None).await?, ..Schema::default() };
    for routine in &schema.routines {
        let bodies = schema.routine_bodies.entry(routine.name.table.to_lowercase()).or_default();
        bodies.extend([routine.code.as_deref().unwrap_or_default(), "\n;"]);
    }
    let mut reader = Reader::new(session, extent).await?;
    reader.read_tables(&mut schema).await?;
    reader.read_views().await?;
    reader.read_indexes().await?;
    reader.read_foreign_keys().await?;
    reader.read_triggers().await?;
    reader.read_checks().await?;
    if extent.details {
        reader.read_partitions().await?;
    }
    for table in reader.relations.values_mut().filter(|it| (extent.details || extent.definitions) && !it.is_view()) {
        let show = format!("SHOW CREATE TABLE {}", dialect.table(&table.name));
        [_, table.details.definition] = reader.views.session.text_row(&show).await?;
    }
    if extent.definitions {
        schema.definitions = definitions::read(&mut reader.views, &reader.relations).await?;
    }
    schema.relations = reader.relations;
    schema.relations.values_mut().for_each(|relation| relation.complete(Family::Mysql));
    // Where some table cannot roll back, any trigger may write to it.
    if !schema.non_transactional.is_empty() {
        schema
            .non_transactional
            .extend(schema.relations.values().filter(|it| it.has_triggers).map(|it| it.name.clone()));
    }
    let heaps = schema.relations.values().flat_map(|relation| &relation.heaps);
    schema.storage = heaps.map(|heap| (heap.name.clone(), heap.clone())).collect();
    // A session under `LOCK TABLES` may not read the grant tables.
    if !extent.details || extent.only.is_none() {
        add_accounts(session, &mut schema).await?;
    }
    Ok(schema)
}

impl<'a> Reader<'a> {
    async fn new(session: &'a mut dyn Client, extent: Extent<'_>) -> Result<Self> {
        let [version] = session.text_row("SELECT VERSION()").await?;
        let version = version.split(['.', '-']).map_while(|number| number.parse().ok()).collect();
        let mut only = extent.only.map(<[_]>::to_vec);
        if let Some(only) = &mut only {
            for parent in only.clone() {
                let is_child = format!("AND {}", named(&parent, "unique_constraint_schema", "referenced_table_name"));
                let mut all = Views { session, only: None };
                let children = all.read("referential_constraints", CONSTRAINED, ["1"], &is_child).await?;
                only.extend(children.into_iter().map(|(child, _)| child));
            }
            only.sort();
            only.dedup();
        }
        let (dialect, views) = (session.dialect(), Views { session, only });
        let reader = Self { views, dialect, version, has_details: extent.details, relations: Relations::new() };
        if reader.is_from(Flavour::Mysql, &[8]) {
            // Or it answers with an `update_time` and an `auto_increment` of up to a day ago.
            reader.views.session.run("SET SESSION information_schema_stats_expiry = 0").await??;
        }
        Ok(reader)
    }

    fn is_from(&self, flavour: Flavour, version: &[u32]) -> bool {
        self.dialect.0 == flavour && self.version.as_slice() >= version
    }

    /// InnoDB's ids of each table's partitions, by `database/table`. A rebuild gives new ones, and a rename does not.
    async fn innodb_ids(&mut self) -> Result<HashMap<String, String>> {
        let view = if self.is_from(Flavour::Mysql, &[8]) { "innodb_tables" } else { "innodb_sys_tables" };
        let sql = format!("SELECT name, table_id FROM information_schema.{view} ORDER BY table_id");
        let mut ids = HashMap::<_, String>::new();
        for [name, id] in unless_denied(self.views.session.try_text_rows(&sql).await?)?.into_iter().flatten() {
            ids.entry(name.split('#').next().unwrap_or_default().to_owned()).or_default().extend([&id, " "]);
        }
        Ok(ids)
    }

    async fn read_tables(&mut self, schema: &mut Schema) -> Result<()> {
        let (files, mut counters) = (self.innodb_ids().await?, HashMap::new());
        let facts = ["table_type", "engine", "table_rows", "data_length", "update_time", "auto_increment"];
        for (name, [table_type, engine, rows, bytes, updated_at, next_id]) in
            self.views.read("tables", TABLE, facts, "AND table_type <> 'TEMPORARY'").await?
        {
            let kind = match table_type.as_str() {
                "VIEW" => RelationKind::View,
                "SEQUENCE" => RelationKind::Sequence,
                _ if is_remote(&engine) => RelationKind::Remote,
                _ => RelationKind::Table,
            };
            let mut table = Relation::new(name.clone(), kind);
            table.heaps.extend((kind == RelationKind::Table).then(|| Heap {
                name: name.clone(),
                id: None,
                file: files.get(&format!("{}/{}", as_file_name(&name.schema), as_file_name(&name.table))).cloned(),
                rows: rows.parse().unwrap_or_default(),
                bytes: bytes.parse().unwrap_or_default(),
                writes: WriteStatistics::Mysql { updated_at, read_at: schema.read_at.clone() },
            }));
            if matches!(kind, RelationKind::Table | RelationKind::Remote) && !rolls_back(&engine) {
                schema.non_transactional.insert(name.clone());
            }
            table.unsafe_storage = NOT_CRASH_SAFE.contains(&engine.to_uppercase().as_str()).then(|| engine.clone());
            if self.has_details {
                (table.details.sql, table.details.bare_sql) = (self.dialect.table(&name), quote(&name.table));
                (table.details.engine, table.details.is_versioned) = (engine, table_type == "SYSTEM VERSIONED");
            }
            counters.insert(name.clone(), next_id.parse().unwrap_or(1));
            self.relations.insert(name, table);
        }
        for (name, row) in self.views.read("columns", TABLE, COLUMN, "ORDER BY ordinal_position").await? {
            let mut column = column(row, self.dialect, self.has_details);
            column.next_id = counters.get(&name).copied().filter(|_| column.is_counter());
            self.relations.entry(name).and_modify(|table| table.columns.push(column));
        }
        Ok(())
    }

    async fn read_views(&mut self) -> Result<()> {
        let facts = ["view_definition", "security_type", "check_option"];
        for (name, [query, security, check]) in self.views.read("views", TABLE, facts, "").await? {
            let mut sources = view_sources(&query);
            sources.retain(|source| self.views.only.is_some() || self.relations.contains_key(source));
            let Some(view) = self.relations.get_mut(&name) else { continue };
            let invoker = (security == "INVOKER").then_some((AttachmentKind::InvokerRights, "SQL SECURITY INVOKER"));
            let check = (check != "NONE").then_some((AttachmentKind::ViewOption, "CHECK OPTION"));
            view.attachments.extend(invoker.into_iter().chain(check).map(|(kind, name)| attachment(kind, name.into())));
            (view.code, view.sources) = (query.clone(), Vec::from_iter(sources));
        }
        Ok(())
    }

    async fn read_indexes(&mut self) -> Result<()> {
        let is_usable = match () {
            () if self.is_from(Flavour::Mariadb, &[10, 6]) => "`ignored` = 'NO'",
            () if self.is_from(Flavour::Mysql, &[8]) => "is_visible = 'YES'",
            () => "1",
        };
        for (table, part) in self.views.read("statistics", TABLE, index_part(is_usable), BY_INDEX).await? {
            self.relations.entry(table).and_modify(|table| add_index_part(&mut table.indexes, part));
        }
        Ok(())
    }

    async fn read_foreign_keys(&mut self) -> Result<()> {
        let facts = [
            "constraint_name",
            "column_name",
            "referenced_table_schema",
            "referenced_table_name",
            "referenced_column_name",
        ];
        let references = "AND referenced_table_name IS NOT NULL ORDER BY constraint_name, ordinal_position";
        let parts = self.views.read("key_column_usage", TABLE, facts, references).await?;
        if parts.is_empty() {
            return Ok(());
        }
        for (child, [name, column, schema, table, parent_column]) in parts {
            let Some(Relation { foreign_keys, constraints, .. }) = self.relations.get_mut(&child) else { continue };
            if foreign_keys.last().is_none_or(|key| key.name != name) {
                constraints.push(name.clone());
                let parent = TableName { schema, table };
                foreign_keys.push(ForeignKey { name, parent, is_validated: true, ..ForeignKey::default() });
            }
            let Some(key) = foreign_keys.last_mut() else { continue };
            key.columns.push(column);
            key.parent_columns.push(parent_column);
        }
        let action = |rule: &str| match rule {
            "CASCADE" => ReferentialAction::Cascade,
            "SET NULL" | "SET DEFAULT" => ReferentialAction::Reset,
            _ => ReferentialAction::Refuse,
        };
        let facts = ["constraint_name", "delete_rule", "update_rule"];
        for (child, [name, on_delete, on_update]) in
            self.views.read("referential_constraints", CONSTRAINED, facts, "").await?
        {
            let keys = self.relations.get_mut(&child).into_iter().flat_map(|table| &mut table.foreign_keys);
            for key in keys.filter(|key| key.name == name) {
                (key.on_delete, key.on_update) = (action(&on_delete), action(&on_update));
            }
        }
        Ok(())
    }

    async fn read_triggers(&mut self) -> Result<()> {
        let definer = "NULLIF(CAST(definer AS BINARY), CAST(CURRENT_USER() AS BINARY))";
        let facts =
            ["trigger_name", "LOWER(event_manipulation)", "action_statement", "action_timing", "action_order", definer];
        for (table, [name, events, code, timing, order, definer]) in
            self.views.read("triggers", TRIGGERED, facts, "ORDER BY trigger_name").await?
        {
            let mut trigger =
                Attachment { definition: code.clone(), events, code, ..attachment(AttachmentKind::Trigger, name) };
            let details = &mut *trigger.details;
            details.timing = timing;
            if self.has_details {
                (details.sql, details.order) = (quote(&trigger.name), order.parse().unwrap_or_default());
                details.definer = unless_empty(definer);
                let sql = format!("SHOW CREATE TRIGGER {}.{}", quote(&table.schema), details.sql);
                [_, details.sql_mode, details.statement, details.character_set, details.collation] =
                    self.views.session.text_row(&sql).await?;
            }
            self.relations.entry(table).and_modify(|table| table.attachments.push(trigger));
        }
        Ok(())
    }

    /// MySQL names a check's table in another view than MariaDB does, and gives the clause with its quotes escaped.
    async fn read_checks(&mut self) -> Result<()> {
        let is_mysql = self.is_from(Flavour::Mysql, &[8, 0, 16]);
        let view = match self.dialect.0 {
            Flavour::Mariadb => "check_constraints",
            _ if is_mysql => {
                "check_constraints JOIN information_schema.table_constraints USING (constraint_schema, constraint_name)"
            }
            _ => return Ok(()),
        };
        let facts = ["constraint_name", "check_clause"];
        for (table, [name, clause]) in self.views.read(view, CONSTRAINED, facts, "ORDER BY constraint_name").await? {
            let Some(table) = self.relations.get_mut(&table) else { continue };
            let definition = if is_mysql { clause.replace("\\'", "'") } else { clause };
            table.take_listed_values(self.dialect, &definition, None);
            table.attachments.push(Attachment { definition, ..attachment(AttachmentKind::Constraint, name) });
        }
        Ok(())
    }

    async fn read_partitions(&mut self) -> Result<()> {
        let facts = ["partition_name", "partition_method", "partition_expression", "partition_description"];
        let rest = "AND (partition_method LIKE 'RANGE%' OR partition_method LIKE 'LIST%')
            AND COALESCE(subpartition_ordinal_position, 1) = 1 ORDER BY partition_ordinal_position";
        for (table, [name, method, expression, bound]) in self.views.read("partitions", TABLE, facts, rest).await? {
            let partition = MysqlPartition { name, method, expression, bound };
            self.relations.entry(table).and_modify(|table| table.details.partitions.push(partition));
        }
        Ok(())
    }
}

/// The server stores a view's query with each table's database. Some of these pairs are an alias and a column.
pub(super) fn view_sources(query: &str) -> BTreeSet<TableName> {
    let words = tokens(query);
    let qualified = words.windows(3).filter(|it| it[1].is(".")).filter_map(|it| it[0].name().zip(it[2].name()));
    qualified.map(|(schema, table)| TableName { schema: schema.into(), table: table.into() }).collect()
}

pub(super) const BY_INDEX: &str = "ORDER BY index_name <> 'PRIMARY', index_name, seq_in_index";

pub(super) fn index_part(is_usable: &str) -> [&str; 6] {
    ["index_name", "index_type", "non_unique", is_usable, "column_name", "sub_part"]
}

pub(super) fn add_index_part(indexes: &mut Vec<Index>, part: [String; 6]) {
    let [name, method, non_unique, is_usable, column, prefix] = part;
    if indexes.last().is_none_or(|index| index.name != name) {
        let (method, is_primary) = (method.to_lowercase(), name == "PRIMARY");
        let (is_unique, is_usable) = (non_unique == "0", is_usable == "1");
        indexes.push(Index { name, method, is_unique, is_primary, is_usable, ..Index::default() });
    }
    let Some(index) = indexes.last_mut() else { return };
    let column = unless_empty(column);
    index.keys.push(column.clone().map_or(IndexKey::Expression(String::new()), IndexKey::Column));
    index.details.prefixed_columns.extend(column.clone().filter(|_| !prefix.is_empty()));
    index.columns.extend(column);
    index.parts = index.columns.iter().filter(|_| index.is_unique && index.is_plain()).map(|it| quote(it)).collect();
}

fn attachment(kind: AttachmentKind, name: String) -> Attachment {
    Attachment { kind, name, is_enabled: true, ..Attachment::default() }
}

async fn add_accounts(session: &mut dyn Client, schema: &mut Schema) -> Result<()> {
    let grants = unless_denied(session.try_text_rows(GRANTS).await?)?;
    schema.hides_grants = grants.is_none();
    for [account, database, object, is_on_columns] in grants.into_iter().flatten() {
        let relations = schema.relations.values_mut().map(|it| (&it.name, &mut it.roles));
        for (name, roles) in relations.chain(schema.routines.iter_mut().map(|it| (&it.name, &mut it.roles))) {
            if name.schema == database && (object.is_empty() || name.table == object) && !roles.contains(&account) {
                roles.push(account.clone());
            }
        }
        let table = schema.relations.entry(TableName { schema: database, table: object });
        table.and_modify(|table| table.has_column_grants |= is_on_columns == "1");
    }
    Ok(())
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
pub(super) const COLUMN: [&str; 12] = [
    "column_name",
    "column_type",
    "data_type",
    "is_nullable",
    "CONCAT('=', column_default)",
    "LOWER(extra)",
    "generation_expression",
    "collation_name",
    "character_set_name",
    "character_maximum_length",
    "numeric_precision",
    "numeric_scale",
];

pub(super) fn column(row: [String; 12], dialect: Dialect, has_details: bool) -> Column {
    let [name, type_name, data_type, nullable, default, extra, generated, collation, character_set, sizes @ ..] = row;
    let ([length, precision, scale], data_type) = (sizes.map(|size| size.parse().ok()), data_type.to_lowercase());
    let (class, family) = classed(&data_type, length.unwrap_or(u64::MAX));
    // MariaDB gives a default as SQL, and MySQL a constant one as its bare value.
    let is_mariadb = dialect.0 == Flavour::Mariadb;
    let default = default.strip_prefix('=').filter(|default| !is_mariadb || *default != "NULL");
    let fill = match default {
        _ if !generated.is_empty() => DefaultKind::Generated,
        _ if extra.contains("auto_increment") => DefaultKind::Counter,
        Some(_) => DefaultKind::Default,
        None => DefaultKind::Nothing,
    };
    let constant_default = default.filter(|_| fill == DefaultKind::Default).and_then(|default| match is_mariadb {
        true => constant_of(dialect, default),
        false => (!extra.contains("default_generated")).then(|| default.to_owned()),
    });
    let labels = match data_type.as_str() {
        "enum" | "set" => tokens(&type_name).iter().filter(|it| it.is_literal()).map(|it| unquote(it.text)).collect(),
        _ => Vec::new(),
    };
    let details = has_details.then(|| ColumnDetails {
        sql: quote(&name),
        type_sql: match collation.as_str() {
            "" => type_name.clone(),
            _ => format!("{type_name} CHARACTER SET {character_set} COLLATE {collation}"),
        },
        type_id: data_type,
        is_required: nullable != "YES",
        character_set,
        length,
        precision,
        scale,
        ..ColumnDetails::default()
    });
    Column {
        name,
        type_name,
        class,
        family,
        collation: unless_empty(collation),
        labels,
        is_nullable: nullable == "YES",
        fill,
        default: default.or((fill == DefaultKind::Counter).then_some("AUTO_INCREMENT")).map(str::to_owned),
        constant_default,
        is_generated: !generated.is_empty(),
        is_set_on_update: extra.contains("on update"),
        is_hidden: extra.contains("invisible"),
        details: Box::new(details.unwrap_or_default()),
        ..Column::default()
    }
}

fn classed(data_type: &str, length: u64) -> (TypeClass, TypeFamily) {
    let integer = |bits: u32| (TypeClass::Integer { largest: (1 << (bits - 1)) - 1 }, TypeFamily::ExactNumber);
    match data_type {
        "tinyint" => integer(8),
        "smallint" => integer(16),
        "mediumint" => integer(24),
        "int" | "bigint" => integer(32),
        "decimal" => (TypeClass::Number, TypeFamily::ExactNumber),
        "year" => (TypeClass::Other, TypeFamily::ExactNumber),
        "float" => (TypeClass::Number, TypeFamily::Float4),
        "double" => (TypeClass::Number, TypeFamily::Float8),
        "date" | "datetime" | "timestamp" => (TypeClass::Date, TypeFamily::Time),
        "time" => (TypeClass::Other, TypeFamily::Time),
        "uuid" => (TypeClass::Uuid, TypeFamily::Uuid),
        "json" => (TypeClass::Document, TypeFamily::Json),
        "enum" | "set" => (TypeClass::Other, TypeFamily::Text),
        kind if kind.ends_with("char") || kind.ends_with("text") => (TypeClass::Text { length }, TypeFamily::Text),
        kind if kind.ends_with("binary") || kind.ends_with("blob") => (TypeClass::Bytes { length }, TypeFamily::Bytes),
        _ => (TypeClass::Other, TypeFamily::Other),
    }
}

/// All of them, or those of one name.
pub async fn routines(session: &mut dyn Client, name: Option<&TableName>) -> Result<Vec<Routine>> {
    let mut views = Views { session, only: name.map(|name| vec![name.clone()]) };
    let (facts, callable) = (
        ["routine_type", "routine_definition", "data_type"],
        "AND routine_type IN ('FUNCTION', 'PROCEDURE') ORDER BY 1, 2, 3",
    );
    let found = views.read("routines", ROUTINE, facts, callable).await?;
    let facts = ["routine_type", "parameter_mode", "data_type", "parameter_name"];
    let all = views.read("parameters", PARAMETER, facts, "AND ordinal_position > 0 ORDER BY ordinal_position").await?;
    let routine = |(name, [kind, code, result_type]): (TableName, [String; 3])| {
        let own = all.iter().filter(|(routine, [of_kind, ..])| *routine == name && *of_kind == kind);
        let parameter = |[_, mode, type_name, name]: &[String; 4]| Parameter {
            name: name.clone(),
            type_name: type_name.clone(),
            mode: if mode.ends_with("OUT") { Mode::Out } else { Mode::In },
        };
        Routine {
            parameters: own.map(|(_, row)| parameter(row)).collect(),
            name,
            is_procedure: kind == "PROCEDURE",
            optional: 0,
            results: Vec::new(),
            result_type: unless_empty(result_type),
            code: unless_empty(code),
            roles: Vec::new(),
        }
    };
    Ok(found.into_iter().map(routine).collect())
}

/// The next id of one table, or of all.
pub async fn auto_increments(session: &mut dyn Client, table: Option<&TableName>) -> Result<Vec<(TableName, i128)>> {
    let mut views = Reader::new(session, Extent::default()).await?.views;
    views.only = table.map(|table| vec![table.clone()]);
    let all = views.read("tables", TABLE, ["auto_increment"], "").await?;
    Ok(all.into_iter().filter_map(|(name, [next])| Some((name, next.parse().ok()?))).collect())
}
