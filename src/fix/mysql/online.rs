//! Changes that the server makes without blocking.

use super::change::Change;
use super::procedure::{DIALECT, Procedure, attempts};
use super::session::Session;
use crate::fix::request::Request;
use crate::fix::rewrite::{Part, Rewrite, Step, derived_sql};
use crate::fix::settings::Settings;
use crate::fix::suspects::Charge;

/// None where the server would choose that way by itself.
pub fn rewrite(request: &Request, change: &Change) -> Option<Rewrite> {
    let blocks = change.asks_to_block && request.is_slow();
    let option = change.online.filter(|_| blocks || request.is(Charge::Queued) || request.is(Charge::Slow))?;
    let sql = format!("ALTER TABLE {} {}, {option}", request.statement.operation().table()?.text, change.actions);
    let summary = format!("runs with {option}, and waits for its lock in short attempts");
    Some(Rewrite { summary, ..retried(request.settings, &sql) })
}

pub fn retried(settings: Settings, sql: &str) -> Rewrite {
    let name = derived_sql(DIALECT, "_gate_retry", &format!("{:08x}", crc32fast::hash(sql.as_bytes())));
    let words =
        "A statement that waits for a lock holds up every query behind it, so it gives up early and tries again.";
    let procedure =
        Procedure { words: words.into(), name, parameters: "", body: attempts(settings, &[sql.to_owned()]) };
    let session = Session::with_timeouts(settings);
    let run = [Part::new("", procedure.call()), Part::new("", procedure.dropped()), session.left()];
    let step = Step::of([&session.entered()[..], &procedure.created(), &run].concat());
    Rewrite { prepare: vec![step], runs_once: true, ..Rewrite::default() }
}
