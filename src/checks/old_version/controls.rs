//! A derived write may fail only because it is a copy: it has a made-up value, it meets its own model, or its dates are
//! in the past. So it is sent again in its model's place with real values, and then with today's dates.

use anyhow::Result;

use super::dates::Shift;
use super::derived_query::{DerivedQuery, TableState};
use super::trial::Trial;
use crate::engine::{QueryFault, Rejection};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Control {
    PassesWithRealValues,
    PassesWithTodaysDates,
    FailsAlike,
    /// There is none, or it fails for another reason.
    Inconclusive,
}

pub async fn run(
    trial: &mut Trial,
    state: &TableState<'_>,
    query: &DerivedQuery,
    rejection: &Rejection,
) -> Result<Control> {
    if !matches!(rejection.fault, QueryFault::Required | QueryFault::Rule | QueryFault::Type) {
        return Ok(Control::Inconclusive);
    }
    let is_today = *query == DerivedQuery::InsertToday;
    let shifts = match rejection.fault {
        // That another day has a partition is no help.
        QueryFault::Rule if rejection.unredacted.contains("no partition") => &[Shift::Today],
        QueryFault::Rule => Shift::ALL,
        _ if is_today => &[Shift::Today],
        _ => &[],
    };
    let mut control = Control::Inconclusive;
    for (turn, shift) in (!is_today).then_some(None).into_iter().chain(shifts.iter().copied().map(Some)).enumerate() {
        let Some(sql) = state.with_real_values(query, shift, trial) else { continue };
        match trial.attempt(&sql).await? {
            Ok(_) if turn == 0 => return Ok(Control::PassesWithRealValues),
            Ok(_) => return Ok(Control::PassesWithTodaysDates),
            Err(own) if own.fault == QueryFault::Transient => break,
            Err(own) if turn == 0 && own.message == rejection.message => control = Control::FailsAlike,
            Err(_) => {}
        }
    }
    Ok(control)
}
