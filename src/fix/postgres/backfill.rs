//! Fills a column of our own, or a new one, in the old rows. The original would fire no trigger, so this fires none.

use super::batch_loop::{Batch, KeyRanges, page_range, page_ranges};
use super::facts::Facts;
use super::preconditions::{lines, stop_if_not_ready};
use super::table::OnTable;
use crate::engine::{Attachment, AttachmentKind};
use crate::fix::request::Request;
use crate::fix::rewrite::{Part, Step};
use crate::support::text::listed;

const REPLICA_ROLE: &str = "SET LOCAL session_replication_role = replica";

/// What becomes of a row that an update has moved to where the batches have been.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum MovedRows {
    /// That update has filled it.
    MeetATrigger,
    /// One statement over the whole table comes last, and finds few rows.
    AreSwept,
}

pub struct Backfill {
    pub step: Step,
    /// For the script's guard: fails where the role lacks a right that the batches need.
    pub checks: Vec<String>,
}

/// `missing` is the condition for a row that is not filled yet, and `is_not_ready` the one that the step before has
/// failed, so that the column may be someone else's.
pub fn backfill(
    request: &Request,
    facts: &Facts,
    assignments: &str,
    missing: &str,
    moved_rows: MovedRows,
    is_not_ready: &str,
) -> Result<Backfill, String> {
    let (table, size) = (&facts.before, request.batch_size());
    if let Some(rule) = table.attached(AttachmentKind::Rule).find(|it| it.events == "update") {
        return Err(format!("the rule {} would rewrite the updates that fill {}", rule.name, table.sql()));
    } else if let Some(why) = facts.why_rows_are_hidden() {
        return Err(why);
    }
    let (mut around, mut settings, mut checks) = ([Vec::new(), Vec::new()], Vec::new(), Vec::new());
    let mut words = format!("Fills the old rows, and commits after each {size}.");
    let mode = |trigger: &Attachment| trigger.details.mode.as_ref().map(|mode| format!("{mode} ")).unwrap_or_default();
    let mut triggers = table.triggers();
    triggers.retain(|it| it.events.contains("update") && it.details.columns.is_empty() && mode(it) != "DISABLED ");
    let firing: Vec<_> = triggers.iter().filter(|it| mode(it) != "REPLICA ").collect();
    if !firing.is_empty() && facts.is_superuser && triggers.iter().all(|it| it.details.mode.is_none()) {
        settings.push(REPLICA_ROLE);
        words += &format!(" The replica role keeps {} from firing.", listed(firing.iter().map(|it| &it.details.sql)));
        checks.push(format!(
            "BEGIN
    IF EXISTS (SELECT FROM {}) THEN
        PERFORM set_config('session_replication_role', current_setting('session_replication_role'), true);
    END IF;
EXCEPTION WHEN insufficient_privilege THEN
    RAISE '% may not set session_replication_role; run migration-gate fix again, with --role', current_user;
END",
            table.sql()
        ));
    } else if !firing.is_empty() {
        let switch = |verb: &dyn Fn(&Attachment) -> String| {
            let alter = |same: &[&OnTable<&Attachment>]| {
                let each = same.iter().map(|trigger| format!("{}TRIGGER {}", verb(trigger), trigger.details.sql));
                Part::new("", format!("ALTER TABLE {} {}", same[0].table, listed(each)))
            };
            firing.chunk_by(|a, b| a.table == b.table).map(alter).collect()
        };
        around = [switch(&|_| "DISABLE ".into()), switch(&|trigger| format!("ENABLE {}", mode(trigger)))];
        words +=
            " Each batch turns the triggers off and on again before it commits, so no other session finds them off.";
    }
    let batch = |range: &str| {
        let update = Part::new("", format!("UPDATE {} SET {assignments}\nWHERE {range} AND {missing}", table.sql()));
        Batch {
            settings: settings.clone(),
            statements: [&around[0][..], &[update], &around[1]].concat(),
            locks_table: !around[0].is_empty(),
        }
    };
    let (mut batch_loop, range, do_rows_move) = match table.key() {
        Some(key) => {
            let ranges = KeyRanges { table, key: key.columns, size };
            (ranges.batch_loop(None), ranges.range(""), key.is_natural)
        }
        None => (page_ranges(request, table, size)?, page_range(""), true),
    };
    batch_loop.start.insert_str(0, &lines(&[stop_if_not_ready(is_not_ready)]));
    let sweep = (do_rows_move && moved_rows == MovedRows::AreSwept).then(|| batch("TRUE"));
    Ok(Backfill { step: batch_loop.step(request, &words, size, &batch(&range), sweep.as_ref()), checks })
}
