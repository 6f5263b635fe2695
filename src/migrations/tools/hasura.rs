//! Hasura: `TIME_name/up.sql`, sent whole, in a transaction. Its server keeps the history; the gate only reads it.

use std::collections::BTreeMap;

use anyhow::Result;
use serde::Deserialize;

use crate::migrations::context::Context;
use crate::migrations::described::Described;
use crate::migrations::history::{Signature, field, is_true};
use crate::migrations::layout::{FilePattern, HistoryRule, Layout};
use crate::support::error::bad_input;

pub fn described() -> Described {
    Described {
        signature: Signature {
            names: &["hdb_version", "schema_migrations"],
            schema: Some("hdb_catalog"),
            has: &["version"],
            is_only_in_schema: true,
            ..Signature::NONE
        },
        is_for_postgres_only: true,
        applied,
        ..Described::new(Layout {
            files: vec![FilePattern::new("{version}_{name}/up.sql")],
            down_files: Some(FilePattern::new("{version}_{name}/down.sql")),
            history: Some(HistoryRule { column: "version".into(), ..HistoryRule::default() }),
            ..Layout::default()
        })
    }
}

#[derive(Default, Deserialize)]
struct CliState {
    /// For each database: each version, and whether it is dirty.
    migrations: Option<BTreeMap<String, BTreeMap<String, bool>>>,
}

/// Projects of config version 3 have their history in `hdb_version.cli_state`, and older ones in `schema_migrations`.
fn applied(_: &Described, context: &Context) -> Result<Vec<String>> {
    let history = &context.history;
    let state = history.values("cli_state").next().map_or(Ok(CliState::default()), serde_json::from_str);
    let state = state.map_err(|_| bad_input!("cannot read {}.cli_state; run Hasura with --command", history.table))?;
    let mut databases = state.migrations.unwrap_or_default();
    let versions: Vec<(String, bool)> = if databases.is_empty() {
        let rows = history.records.iter().chain(&history.older_records).filter(|row| row.contains_key("dirty"));
        rows.map(|row| (field(row, "version").to_owned(), is_true(row, "dirty"))).collect()
    } else {
        // The folder is named after its database. Versions are times in milliseconds, so another's do no harm.
        let folder = context.listing.folders_around().into_iter().next().unwrap_or_default();
        match databases.remove(folder.file_name().unwrap_or_default().to_string_lossy().as_ref()) {
            Some(own) => own.into_iter().collect(),
            None => databases.into_values().flatten().collect(),
        }
    };
    match versions.iter().find(|(_, is_dirty)| *is_dirty) {
        Some((version, _)) => Err(context.refusal(&format!(
            "the history is dirty at version {version}; fix it in production, and take a new snapshot"
        ))),
        None => Ok(versions.into_iter().map(|(version, _)| version).collect()),
    }
}
