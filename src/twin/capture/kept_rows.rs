//! The only real rows in a twin: the migration history's, and those that the user asks for.

use std::collections::BTreeMap;

use anyhow::{Context, Result};

use super::{Options, Sections, table_named};
use crate::engine::Client;
use crate::engine::queries::overriding_identity;
use crate::migrations::{is_history_table, may_be_history};
use crate::model::{Events, Family, TableName};
use crate::snapshot::twin::{KeptAs, Section};
use crate::sql::{Cell, Dialect};
use crate::support::error::bad_input;
use crate::twin::table::Table;

const MOST_ROWS: u64 = 100_000;

/// Names that applications use too. A tool's table has no columns but one of these sets.
const TOLD_BY_COLUMNS: &[(&str, &str)] = &[
    // Laravel, TypeORM and MikroORM, sql-migrate, db-migrate.
    ("migrations", "id migration batch"),
    ("migrations", "id timestamp name"),
    ("migrations", "id applied_at"),
    ("migrations", "id name run_on"),
    ("mikro_orm_migrations", "id name executed_at"),
    ("kysely_migration", "name timestamp"),
    // Flyway before version 5, and tern.
    (
        "schema_version",
        "version_rank installed_rank version description type script checksum installed_by installed_on \
         execution_time success",
    ),
    ("schema_version", "version"),
];

/// In a history, these may quote a row in an error, or hold a secret. Each comes with what is written in its place.
const BLANKED: &[(&str, &str)] = &[
    ("logs", ""),
    ("error", ""),
    ("error_stmt", ""),
    ("statements", "{}"),
    ("console_state", "{}"),
    ("ee_client_id", ""),
    ("ee_client_secret", ""),
    ("created_by", ""),
];

/// A guess would put an application's rows in the file, so only what is certain counts as a history.
fn is_history(table: &Table, options: &Options) -> bool {
    let name = table.name.table.to_lowercase();
    let mut column_sets = TOLD_BY_COLUMNS.iter().filter(|(own, _)| *own == name).peekable();
    let fits = |columns: &str| table.columns.iter().all(|it| columns.split(' ').any(|own| own == it.name));
    let is_named = |given: &String| *given == table.name.table || *given == table.name.to_string();
    match column_sets.peek() {
        _ if options.history_table.as_ref().is_some_and(is_named) => true,
        Some(_) => column_sets.any(|(_, columns)| fits(columns)),
        None => is_history_table(&name),
    }
}

pub fn choose(tables: &[Table], options: &Options, events: &Events) -> Result<BTreeMap<TableName, KeptAs>> {
    let histories = tables.iter().filter(|table| is_history(table, options));
    let mut kept: BTreeMap<_, _> = histories.map(|table| (table.name.clone(), KeptAs::History)).collect();
    for name in &options.keep_rows {
        kept.entry(table_named(tables, name, "--keep-rows")?).or_insert(KeptAs::Lookup);
    }
    for table in tables.iter().filter(|table| !kept.contains_key(&table.name)) {
        let (name, columns) = (&table.name, &table.columns);
        if may_be_history(name, &columns.iter().map(|it| it.name.clone()).collect::<Vec<_>>()) {
            events.note(format!("if {name} is a migration tool's history, pass --keep-rows {name}"));
        }
    }
    Ok(kept)
}

pub async fn write(
    session: &mut dyn Client,
    table: &Table,
    rows: u64,
    reason: KeptAs,
    out: &mut Sections,
) -> Result<()> {
    let (name, dialect) = (&table.name, session.dialect());
    if rows > MOST_ROWS {
        return Err(bad_input!("{name} has {rows} rows, and a twin keeps at most {MOST_ROWS} of a table"));
    }
    let columns: Vec<_> = table.columns.iter().filter(|column| !column.is_generated).collect();
    let list = columns.iter().map(|column| dialect.name(&column.name)).collect::<Vec<_>>().join(", ");
    let found = session.rows(&format!("SELECT {list} FROM {}", table.own_rows())).await?;
    for row in found.with_context(|| format!("cannot read {name}"))? {
        let values = columns.iter().zip(&row).map(|(column, cell)| {
            let blank = BLANKED.iter().find(|(own, _)| reason == KeptAs::History && *own == column.name);
            match blank.filter(|_| *cell != Cell::Null) {
                Some((_, blank)) => dialect.text(blank),
                None => on_one_line(dialect, cell),
            }
        });
        let (values, overriding) = (values.collect::<Vec<_>>(), overriding_identity(dialect));
        let insert = format!("INSERT INTO {} ({list}){overriding} VALUES ({})", dialect.table(name), values.join(", "));
        out.add(Section::Rows, &insert);
    }
    Ok(())
}

fn on_one_line(dialect: Dialect, cell: &Cell) -> String {
    let Cell::Text(text) = cell else { return dialect.value(cell) };
    let escaped = text.replace('\\', "\\\\").replace('\'', "''").replace('\n', "\\n").replace('\r', "\\r");
    let needs_prefix = dialect.family() == Family::Postgres && escaped.contains('\\');
    format!("{}'{}'", if needs_prefix { "E" } else { "" }, escaped.replace('\0', "\\0"))
}
