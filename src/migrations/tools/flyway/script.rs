//! One Flyway script: its settings, placeholders, checksum and transaction.

use std::collections::HashMap;
use std::time::SystemTime;

use anyhow::Result;
use serde::Deserialize;
use serde_yaml::Value;

use crate::migrations::context::Context;
use crate::migrations::listing::{Listing, MigrationFile, base_name, is_sql};
use crate::migrations::options::Options;
use crate::migrations::plan::{Migration, Wrapping};
use crate::migrations::settings::plain_name;
use crate::model::Family;
use crate::sql::operation::{Create, DropObjects, ObjectKind};
use crate::sql::{Operation, Reader, Statement};
use crate::support::text;

const CONFIGURATION: &[&str] =
    &["flyway.toml", "flyway.conf", "conf/flyway.toml", "conf/flyway.conf", "application.properties"];

/// Adds the settings of the project's Flyway or Spring Boot configuration, and Flyway's variables for placeholders.
pub fn configured(listing: &Listing, mut options: Options) -> Options {
    let variables = std::env::vars_os().filter_map(|(name, value)| {
        Some((
            format!("placeholders.{}", name.to_str()?.strip_prefix("FLYWAY_PLACEHOLDERS_")?.to_lowercase()),
            value.into_string().ok()?,
        ))
    });
    let mut in_files = Vec::new();
    for file in listing.nearby(CONFIGURATION).chain(listing.nearby(&["application.yml", "application.yaml"])) {
        let Ok(text) = text::read(&file, 1 << 20) else { continue };
        match file.extension().and_then(|extension| extension.to_str()) {
            Some("toml") => flatten("", &toml::from_str(&text).unwrap_or_default(), &mut in_files),
            Some("yml" | "yaml") => {
                // Later documents are for particular profiles.
                let first = serde_yaml::Deserializer::from_str(&text).next().and_then(|it| Value::deserialize(it).ok());
                flatten("", &first.unwrap_or_default(), &mut in_files);
            }
            _ => in_files.extend(text::properties(&text)),
        }
    }
    let in_files = in_files.into_iter().filter_map(|(key, value)| {
        Some((key.trim_start_matches("spring.").strip_prefix("flyway.")?.to_owned(), value))
    });
    for (key, value) in variables.chain(in_files).filter(|(_, value)| !value.contains("${")) {
        match key.replace('-', "").to_lowercase().as_str() {
            "table" => drop(options.table.get_or_insert(value)),
            "defaultschema" => drop(options.schema.get_or_insert(value)),
            // `lock` looks for this one itself, in more places.
            "postgresql.transactional.lock" | "postgresql.transactionallock" => {}
            // The first place to give a setting wins, however it spells the name.
            _ if options.settings.keys().any(|known| plain_name(known) == plain_name(&key)) => {}
            _ => drop(options.settings.insert(key, value)),
        }
    }
    options
}

fn flatten(path: &str, value: &Value, properties: &mut Vec<(String, String)>) {
    let text = match value {
        Value::Mapping(map) => {
            return map
                .iter()
                .filter_map(|(key, value)| Some((key.as_str()?, value)))
                .for_each(|(key, value)| flatten(&format!("{path}{key}."), value, properties));
        }
        Value::String(text) => text.clone(),
        Value::Bool(switch) => switch.to_string(),
        Value::Number(number) => number.to_string(),
        _ => return,
    };
    properties.push((path.trim_end_matches('.').to_owned(), text));
}

pub fn is_callback(name: &str, event: &str) -> bool {
    is_sql(name) && name.strip_prefix(event).is_some_and(|rest| rest.starts_with("__") || rest.len() == 4)
}

/// The script's own `.conf`.
fn own_settings(context: &Context, file: &str) -> Result<HashMap<String, String>> {
    let conf = format!("{file}.conf");
    Ok(if context.listing.path(&conf).is_file() {
        text::properties(&context.listing.text(&conf)?).collect()
    } else {
        HashMap::new()
    })
}

pub fn should_execute(context: &Context, entry: &MigrationFile) -> Result<bool> {
    match own_settings(context, &entry.file)?.get("shouldExecute").map(String::as_str) {
        None | Some("true") => Ok(true),
        Some("false") => Ok(false),
        Some(_) => Err(context.mistake(
            &format!("{}.conf", entry.file),
            1,
            "the gate does not work out a shouldExecute expression; run Flyway itself with --command",
        )),
    }
}

/// CRC32 of the lines without their ends.
pub fn checksum(context: &Context, entry: &MigrationFile, with_placeholders_replaced: bool) -> Result<i32> {
    let source =
        if with_placeholders_replaced { source(context, &entry.file)? } else { context.listing.text(&entry.file)? };
    Ok(crc32fast::hash(source.replace(['\r', '\n'], "").as_bytes()).cast_signed())
}

fn source(context: &Context, file: &str) -> Result<String> {
    let source = context.listing.text(file)?;
    if own_settings(context, file)?
        .get("placeholderReplacement")
        .map(String::as_str)
        .or(context.setting("placeholderReplacement"))
        == Some("false")
    {
        return Ok(source);
    }
    let mark = |name, usual| context.setting(name).filter(|mark| !mark.is_empty()).unwrap_or(usual);
    let (prefix, suffix) = (mark("placeholderPrefix", "${"), mark("placeholderSuffix", "}"));
    let (mut replaced, mut rest) = (String::new(), source.as_str());
    while let Some((before, (name, after))) =
        rest.split_once(prefix).and_then(|(before, rest)| Some((before, rest.split_once(suffix)?)))
    {
        let value = match name.to_lowercase().as_str() {
            "flyway:defaultschema" => Some(context.history.table.schema.clone()),
            "flyway:table" => Some(context.history.table.table.clone()),
            "flyway:database" => Some(context.history.database.clone()),
            "flyway:user" => Some(context.history.user.clone()),
            "flyway:filename" => Some(base_name(file).to_owned()),
            "flyway:environment" => Some("default".to_owned()),
            "flyway:timestamp" => Some(
                humantime::format_rfc3339_seconds(SystemTime::now()).to_string().replace('T', " ").replace('Z', ""),
            ),
            _ => context.setting(&format!("placeholders.{name}")).map(str::to_owned),
        };
        let Some(value) = value else {
            let line = source[..source.len() - rest.len() + before.len()].matches('\n').count() + 1;
            let fix = format!(
                "give it in the gate file, as `migrations: {{ placeholders: {{ {name}: VALUE }} }}`, or as \
                 FLYWAY_PLACEHOLDERS_{}",
                name.to_uppercase()
            );
            return Err(context.mistake(file, line, &format!("the placeholder ${{{name}}} has no value; {fix}")));
        };
        replaced += &format!("{before}{value}");
        rest = after;
    }
    Ok(replaced + rest)
}

fn statements(context: &Context, file: &str) -> Result<Vec<Statement>> {
    context.split(file, &source(context, file)?, 1, Reader::Client)
}

pub fn migration(context: &Context, entry: &MigrationFile) -> Result<Migration> {
    let mut migration = context.migration(entry, statements(context, &entry.file)?);
    let alone: Vec<_> = migration
        .statements
        .iter()
        .filter(|statement| context.dialect.family() == Family::Postgres && needs_no_transaction(statement))
        .collect();
    let is_wrapped = match (own_settings(context, &entry.file)?.get("executeInTransaction"), alone.first()) {
        (Some(chosen), _) => chosen != "false",
        (None, _) if context.setting("executeInTransaction") == Some("false") => false,
        (None, Some(first)) if alone.len() < migration.statements.len() && !context.is_on("mixed") => {
            let fix = format!("move it to a file of its own, or put executeInTransaction=false in {}.conf", entry.name);
            return Err(context.mistake(
                &entry.file,
                first.line,
                &format!("Flyway refuses to mix this non-transactional statement with transactional ones; {fix}"),
            ));
        }
        (None, first) => first.is_none(),
    };
    migration.wrapping = if is_wrapped { Wrapping::Transaction } else { Wrapping::None };
    for file in &context.listing.files {
        if is_callback(base_name(file), "beforeEachMigrate") {
            migration.bookkeeping.first.extend(statements(context, file)?);
        } else if is_callback(base_name(file), "afterEachMigrate") {
            migration.bookkeeping.last.extend(statements(context, file)?);
        }
    }
    Ok(migration)
}

/// Flyway's own list, which lacks `REINDEX ... CONCURRENTLY` and `DETACH PARTITION ... CONCURRENTLY`.
fn needs_no_transaction(statement: &Statement) -> bool {
    match statement.operation() {
        Operation::CreateIndex(_) | Operation::Drop(_) if statement.operation().is_concurrent() => true,
        Operation::Create(Create { kind, .. }) | Operation::Drop(DropObjects { kind, .. }) => {
            matches!(kind, ObjectKind::Database | ObjectKind::Tablespace | ObjectKind::Subscription)
        }
        Operation::Alter(alter) => alter.kind == ObjectKind::System,
        Operation::Maintain(it) => it.is_vacuum() || matches!(it.kind, ObjectKind::Schema | ObjectKind::Database),
        _ => statement.opening().starts_with(&["discard", "all"]),
    }
}
