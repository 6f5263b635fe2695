//! A large `UPDATE` or `DELETE`, in batches.

use super::batches::{Access, Batches};
use super::conversion::holds;
use super::facts::Facts;
use super::procedure::{attempts, block, noted, when};
use super::script::{STAGE, Script};
use super::table::Table;
use crate::fix::keys::{is_surrogate, why_not_over_a_natural_key};
use crate::fix::request::Request;
use crate::fix::rewrite::{Part, Placement, Rewrite};
use crate::fix::row_change::{RowChange, is_idempotent};
use crate::sql::Statement;
use crate::sql::mysql::user_variables::carries_a_value;
use crate::sql::operation::{Assignment, Operation};
use crate::support::text::listed;

pub fn rewrite(request: &Request, facts: &Facts) -> Result<Rewrite, String> {
    let (script, statement, table) = (Script::new(request, facts)?, request.statement, &facts.before);
    let mut key = table.key_shared_with(table)?;
    let change = RowChange::of(statement, &key.columns.iter().map(|it| it.name.as_str()).collect::<Vec<_>>())?;
    let is_natural = !key.columns.first().is_some_and(|first| is_surrogate(&first.name, first.is_counter()));
    if carries_a_value(statement.text()) {
        return Err("it carries a value from row to row, which would be lost after an interruption".into());
    } else if changes_another_table(statement, table) {
        return Err("it changes another table too, whose rows several batches could meet".into());
    } else if is_natural && !is_idempotent(statement.operation()) {
        return Err(why_not_over_a_natural_key(&table.name.table, &listed(key.columns.iter().map(|it| &it.name))));
    } else if !is_natural {
        key.columns.truncate(1);
    }
    let batches = Batches { script: &script, key, size: request.batch_size() };
    let progress = script.helper("progress");
    let mut body = vec![
        STAGE.to_owned(),
        script.guard(),
        batches.create_progress(&[]),
        format!("INSERT INTO {progress} (id, stage) VALUES (1, 'prepared') ON DUPLICATE KEY UPDATE id = 1"),
        script.read_stage(),
        batches.run(
            Access::Write,
            vec![noted("The change.", change.within(&batches.range(&format!("{}.", change.alias))))],
        ),
    ];
    if is_natural {
        body.insert(2, script.check_binlog_format());
        body.extend([script.read_stage(), when("_stage = 'batched'", &[sweep(&script, &change)])]);
    }
    body.extend(["COMMIT".to_owned(), "SET @gate_is_done = TRUE".to_owned()]);
    let words = format!("Commits after each {} rows, which frees their locks. No row is changed twice.", batches.size);
    let procedures = [script.procedure("batches", &words, body), script.guard_procedure()?];
    let step = script.step(Some(batches.pause()), &procedures, vec![Part::new("The work.", procedures[0].call())]);
    Ok(Rewrite {
        summary: format!("changes {} in batches of {} rows", table.name.table, batches.size),
        prepare: vec![script.finished(step)],
        runs_once: true,
        placement: Placement::InPlace,
        moves_rows_of: Some(table.name.clone()),
        notes: vec![format!(
            "while the batches run, queries on {} see some rows changed and others not yet; rows stay changed if it \
             is abandoned",
            table.name.table
        )],
        abandon: script.abandoned(&procedures),
        ..Rewrite::default()
    })
}

/// The parser gives a column with no qualifier to each of the joined tables.
fn changes_another_table(statement: &Statement, table: &Table) -> bool {
    let is_foreign = |it: &Assignment| table.column(&it.column.name).is_none();
    let is_qualified = |it: &Assignment| it.column.schema.is_some();
    let changes_rows = |other: &Operation| match other {
        Operation::Update(update) => update.assignments.iter().any(|it| is_qualified(it) || is_foreign(it)),
        other => other.writes_rows(),
    };
    statement.parsed.inner.iter().any(changes_rows)
}

/// Under `READ COMMITTED` the server keeps no lock on a row that does not match. A value is worked out only for a row
/// that meets the statement's own condition, since for another that may fail.
fn sweep(script: &Script, change: &RowChange) -> String {
    let differs = |Assignment { column, value, .. }: &Assignment| {
        let column = script.table.column(&column.name)?;
        let own = format!("{}.{}", change.alias, column.details.sql);
        let differs = format!("NOT ({})", holds(column, &own, &format!("({})", value.text)));
        Some(change.rows.condition.as_ref().map_or(differs.clone(), |it| format!("IF({}, {differs}, FALSE)", it.text)))
    };
    let statements = [
        "COMMIT; SET TRANSACTION ISOLATION LEVEL READ COMMITTED".to_owned(),
        "START TRANSACTION".to_owned(),
        change.sweep(differs),
        script.set_stage("swept"),
    ];
    noted(
        "For the rows whose key has moved behind the batches meanwhile.",
        block(&attempts(script.settings, &statements)),
    )
}
