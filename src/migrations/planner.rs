//! Makes the plan for one tool, once its history is read.

use std::collections::HashSet;

use anyhow::Result;

use super::context::Context;
use super::history::History;
use super::listing::{Listing, MigrationFile, base_name, is_sql};
use super::options::{Options, Tool};
use super::plan::{Plan, Rollback};
use super::rules::ToolRules;
use super::selection::{self, Changes};
use super::{misread, settings, tools};
use crate::model::Family;
use crate::sql::Dialect;
use crate::support::error::bad_input;

/// The options as this tool takes them. One that it would ignore is an error.
pub fn options_for(tool: Tool, listing: &Listing, options: &Options) -> Result<Options> {
    let rules = tools::of(tool, options);
    if tool == Tool::Plain && options.table.is_some() {
        return Err(bad_input!(
            "`migrations.table` has no effect on plain files, which have no history; name the tool with --tool, or \
             describe it in `migrations.layout`"
        ));
    }
    let settings = settings::checked(tool, rules.settings(), &options.settings)?;
    Ok(rules.with_project_settings(listing, Options { settings, ..options.clone() }))
}

pub fn plan(
    dialect: Dialect,
    listing: &Listing,
    options: &Options,
    changes: Option<&Changes>,
    mut history: History,
) -> Result<Plan> {
    let tool = history.tool;
    let (rules, options) = (tools::of(tool, options), &options_for(tool, listing, options)?);
    if rules.is_for_postgres_only() && dialect.family() != Family::Postgres {
        return Err(bad_input!("{tool} is only for PostgreSQL; name the files' tool with --tool"));
    }
    if let Some(schema) = rules.signature().schema.filter(|_| !history.exists() && options.schema.is_none()) {
        history.table.schema = match dialect.family() {
            Family::Postgres => schema.to_owned(),
            Family::Mysql => history.table.schema,
        };
    }
    let context = Context { dialect, listing, options, table: dialect.table(&history.table), history };
    let history = &context.history;

    let mut entries = tools::list(tool, options, listing)?;
    let mut plan = Plan { tool, skipped: skipped(listing, rules.as_ref(), &entries), ..Plan::default() };
    if tool == Tool::Plain {
        misread::set_down_files_aside(listing, options, &mut entries, &mut plan)?;
    }
    selection::apply(listing, options, changes, &mut entries, &mut plan)?;
    if !history.table.table.is_empty() {
        let (table, all) = (&history.table, if options.has_start() { "the selected" } else { "all" });
        plan.history_table = Some(table.table.clone());
        plan.notes.push(match history.exists() {
            true => format!("tool: {tool}, with its history in {table}"),
            false => format!("tool: {tool}; there is no {} table, so {all} migrations are pending", table.table),
        });
    }
    if let Some(schema) = history.own_schema.as_ref().filter(|_| rules.works_in_schema_of_history()) {
        context.create_history(&mut plan, &format!("CREATE SCHEMA IF NOT EXISTS {}", dialect.name(schema)))?;
        plan.session = context.sql(&dialect.use_schema(schema))?;
    }
    rules.plan(&context, &entries, &mut plan)?;
    if tool == Tool::Plain {
        misread::refuse_down_sections(options, &mut plan)?;
    }
    plan.read_acceptances()?;
    if options.rolls_back {
        plan.rollback = Some(Box::new(Rollback::of(&context, rules.as_ref(), &entries, &plan)?));
    }
    Ok(plan)
}

/// Every file that looks like a migration and that the tool would pass over.
fn skipped(listing: &Listing, rules: &dyn ToolRules, entries: &[MigrationFile]) -> Vec<String> {
    let listed: HashSet<_> = entries.iter().filter_map(|it| std::path::absolute(listing.path(&it.file)).ok()).collect();
    let looks_like_one = |file: &str| {
        let name = base_name(file).to_lowercase();
        is_sql(&name)
            || name.contains(".sql")
            || name.ends_with("sql")
            || (name.starts_with(|c: char| c.is_ascii_digit()) && !file.contains('/'))
    };
    let mut skipped = Vec::new();
    for part in listing.each_part() {
        let is_listed = |file: &str| std::path::absolute(part.path(file)).is_ok_and(|path| listed.contains(&path));
        let is_skipped = |file: &&String| looks_like_one(file) && !is_listed(file) && !rules.is_companion(file);
        skipped.extend(part.files.iter().filter(is_skipped).cloned());
    }
    skipped
}
