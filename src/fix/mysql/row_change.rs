//! A large `UPDATE` or `DELETE`, in batches.

use super::batches::{Access, Batches};
use super::facts::Facts;
use super::procedure::{attempts, block, noted, when};
use super::script::{STAGE, Script, assigns_a_variable};
use super::table::Table;
use crate::fix::keys::{is_surrogate, why_not_over_a_natural_key};
use crate::fix::parsed::{Assignment, Parsed, RowChange, outer, split_at_commas};
use crate::fix::request::Request;
use crate::fix::rewrite::{Part, Placement, Rewrite};
use crate::support::text::listed;

pub fn rewrite(request: &Request, facts: &Facts) -> Result<Rewrite, String> {
    let (script, statement, table) = (Script::new(request, facts)?, &request.statement, &facts.before);
    let mut key = table.key_shared_with(table)?;
    let change = statement.row_change(&key.columns.iter().map(|it| it.name.as_str()).collect::<Vec<_>>())?;
    let is_natural = !key.columns.first().is_some_and(|first| is_surrogate(&first.name, first.is_counter));
    if assigns_a_variable(statement.whole()) {
        return Err("it carries a value from row to row, which would be lost after an interruption".into());
    } else if sets_another_table(statement, table, change.alias) {
        return Err("it sets a column of another table, whose rows several batches could meet".into());
    } else if is_natural && !statement.is_idempotent() {
        return Err(why_not_over_a_natural_key(&table.name.table, &listed(key.columns.iter().map(|it| &it.name))));
    } else if !is_natural {
        key.columns.truncate(1);
    }
    let batches = Batches { script: &script, key, size: request.settings.batch_size(facts.work) };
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

fn sets_another_table(statement: &Parsed, table: &Table, alias: &str) -> bool {
    let rest = statement.rest();
    let list = outer(rest, &["set"]).and_then(|set| rest.get(set + 1..outer(rest, &["where"]).unwrap_or(rest.len())));
    split_at_commas(list.unwrap_or_default()).into_iter().any(|assignment| {
        match assignment.split(|token| token.is("=")).next().unwrap_or_default() {
            [.., owner, _, _] => owner.text.trim_matches('`') != alias.trim_matches('`'),
            [column] => column.name().is_none_or(|name| table.column(name).is_none()),
            _ => true,
        }
    })
}

/// Under `READ COMMITTED` the server keeps no lock on a row that does not match. A value is worked out only for a row
/// that meets the statement's own condition, since for another that may fail.
fn sweep(script: &Script, change: &RowChange) -> String {
    let differs = |Assignment { column, value }: &Assignment| {
        let column = script.table.column(column)?;
        let differs =
            format!("NOT ({})", column.holds(&format!("{}.{}", change.alias, column.sql), &format!("({value})")));
        Some(change.condition.map_or(differs.clone(), |condition| format!("IF({condition}, {differs}, FALSE)")))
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
