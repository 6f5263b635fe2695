//! Columns, or the labels of an enum, that have exchanged their names. Every query works, and means something else.

use anyhow::Result;

use super::breaks::{Break, BreakKind};
use super::derived_query::TableState;
use super::trial::{Matters, Trial};
use crate::sql::{Cell, Row};

const NOT_KNOWN: &str = "it is not known whether its columns or labels have exchanged their names";

/// The sample rows decide: a column that was only moved keeps its values, and so does one that is swapped for its copy.
pub async fn of(trial: &mut Trial, state: &TableState<'_>) -> Result<Option<Break>> {
    let TableState { old, now, .. } = state;
    let in_new_order: Vec<_> = now.columns.iter().filter_map(|column| old.position(&column.name)).collect();
    let mut in_old_order = in_new_order.clone();
    in_old_order.sort_unstable();
    let (mut names, mut error) = (Vec::new(), None);
    for (own, other) in in_new_order.into_iter().zip(in_old_order).filter(|(own, _)| !state.is_retired[*own]) {
        let (name, old_labels) = (old.columns[own].name.as_str(), &old.columns[own].labels);
        let new_labels = now.column(name).map_or(old_labels, |column| &column.labels);
        let label_in_its_place = |row: &Row| {
            let place = old_labels.iter().position(|label| row[own].text() == Some(label))?;
            let label = new_labels.get(place).filter(|_| new_labels.contains(&old_labels[place]))?;
            old_labels.contains(label).then(|| Cell::Text(label.clone()))
        };
        // Of columns that were only moved, a table with no key would leave each in doubt.
        let may_have_swapped = state.address(0).is_some()
            || now.column(name).is_some_and(|it| it.type_name == old.columns[other].type_name);
        if may_have_swapped && gives_instead(trial, state, own, &|row| Some(row[other].clone())).await? {
            error.get_or_insert(format!("{name} gives what was in {}", old.columns[other].name));
        } else if gives_instead(trial, state, own, &label_in_its_place).await? {
            error.get_or_insert(format!("the labels of {name} have exchanged their meanings"));
        } else {
            continue;
        }
        names.push(name);
    }
    Ok(error.map(|error| Break::new(BreakKind::SwappedNames, "reads of", &old.name, &names, error + ", with no error")))
}

/// Whether each sample row for which `other` is not its own value now has that one, and there is such a row.
async fn gives_instead(
    trial: &mut Trial,
    state: &TableState<'_>,
    column: usize,
    other: &(dyn Fn(&Row) -> Option<Cell> + Sync),
) -> Result<bool> {
    let mut has_shown = false;
    for (at, row) in state.samples.rows.iter().enumerate() {
        let Some(other) = other(row).filter(|other| *other != row[column]) else { continue };
        let Some(address) = state.address(at) else {
            trial.not_tried(Matters::Always, format!("{NOT_KNOWN}: it has no key"));
            break;
        };
        let find = state.queries().find(&[column], &address);
        let found = trial.read(Matters::Always, NOT_KNOWN, &find).await?.unwrap_or_default();
        match found.first().and_then(|found| found.first()) {
            Some(value) if *value != other => return Ok(false),
            value => has_shown |= value.is_some(),
        }
    }
    Ok(has_shown)
}
