//! Makes a twin of a clone. The server computes every figure, so no value leaves it but the rows that are kept.

mod kept_rows;
mod mysql_schema;
mod postgres_schema;
mod secrets;
mod sizes;
mod statistics;

use std::collections::BTreeMap;

use anyhow::{Context, Result};

use super::table::{self, Table};
use crate::engine::Engine;
use crate::model::{Events, TableName};
use crate::snapshot::twin::{Script, Section, Twin};
use crate::support::error::bad_input;
use crate::support::text::{abridged, nearest};
use crate::twin::session;

pub use postgres_schema::SchemaDump;

#[derive(Default)]
pub struct Options {
    /// A table's name, with or without its schema, or `*` for the rest, and its number of rows.
    pub rows: Vec<(String, u64)>,
    pub keep_rows: Vec<String>,
    /// A history table under a name of the team's own.
    pub history_table: Option<String>,
}

/// The SQL of each section.
#[derive(Default)]
struct Sections(BTreeMap<Section, Script>);

impl Sections {
    fn add_line(&mut self, section: Section, line: &str) {
        self.0.entry(section).or_default().text.extend([line, "\n"]);
    }

    /// A statement of several lines is followed by an empty one.
    fn add(&mut self, section: Section, statement: &str) {
        self.add_line(section, &format!("{statement};{}", if statement.contains('\n') { "\n" } else { "" }));
    }
}

/// Gives `twin`, which has only its head, its tables and its SQL. `dump` is for PostgreSQL.
pub async fn capture(
    mut twin: Twin,
    engine: &dyn Engine,
    dump: Option<SchemaDump>,
    options: &Options,
    events: &Events,
) -> Result<Twin> {
    let mut session = session::open(engine).await?;
    let mut sections = Sections::default();
    let schema = table::read_schema(session.as_mut()).await?;
    let tables = match dump {
        Some(dump) => {
            let tables = table::all_of(schema, session.dialect());
            postgres_schema::write(session.as_mut(), &dump, &tables, &mut sections).await?;
            tables
        }
        None => {
            let databases =
                mysql_schema::write(session.as_mut(), &schema, &twin.database, &mut sections, events).await?;
            let all = table::all_of(schema, session.dialect());
            all.into_iter().filter(|table| databases.contains(&table.name.schema)).collect()
        }
    };
    let sizes = sizes::Wanted::of(&tables, &options.rows)?;
    twin.kept = kept_rows::choose(&tables, options, events)?;

    events.phase("measuring the tables");
    let (total, mut done) = (tables.iter().map(|table| table.bytes() + 1).sum(), 0);
    for table in &tables {
        let is_kept = twin.kept.get(&table.name);
        let shape = statistics::measure(session.as_mut(), table, is_kept.is_none()).await;
        let shape = shape.with_context(|| format!("cannot measure {}", table.name))?;
        if let Some(reason) = is_kept {
            kept_rows::write(session.as_mut(), table, shape.rows, *reason, &mut sections).await?;
        }
        twin.tables.push(shape);
        done += table.bytes() + 1;
        events.progress(done, total);
    }
    sizes.apply(&mut twin, &tables, events)?;
    Ok(Twin { sections: sections.0, ..twin })
}

/// Keeps the expressions that people wrote into the twin that this one replaces. Names those whose column is gone.
pub fn carry_fills_over(earlier: &Twin, twin: &mut Twin) -> Vec<String> {
    let mut dropped = Vec::new();
    for table in &earlier.tables {
        for column in table.columns.iter().filter(|column| column.fill.is_some()) {
            let now = twin.tables.iter_mut().find(|it| it.name == table.name);
            match now.and_then(|now| now.columns.iter_mut().find(|it| it.name == column.name)) {
                Some(now) => now.fill = column.fill.clone(),
                None => dropped.push(format!("{}.{}", table.name, column.name)),
            }
        }
    }
    dropped
}

/// The table that a flag names, with or without its schema.
fn table_named(tables: &[Table], name: &str, flag: &str) -> Result<TableName> {
    let named = |is_it: &dyn Fn(&TableName) -> bool| -> Vec<_> {
        tables.iter().map(|table| table.name.clone()).filter(|table| is_it(table)).collect()
    };
    let qualified = named(&|table| table.to_string() == name);
    match &if qualified.is_empty() { named(&|table| table.table == name) } else { qualified }[..] {
        [only] => Ok(only.clone()),
        [] => {
            let is_partition = |table: &&Table| table.names().any(|it| it.table == name || it.to_string() == name);
            let guess = tables.iter().find(is_partition).map(|table| table.name.table.as_str());
            let guess = guess.or(nearest(name, tables.iter().map(|table| table.name.table.as_str())));
            let guess = guess.map(|it| format!("; did you mean {it}?")).unwrap_or_default();
            Err(bad_input!("{flag} names {name}, which is not one of the snapshot's tables{guess}"))
        }
        several => {
            let names: Vec<_> = several.iter().map(ToString::to_string).collect();
            Err(bad_input!("{flag} {name} could mean {}; write it with its schema", abridged(&names)))
        }
    }
}
