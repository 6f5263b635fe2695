//! What the report shows beside the findings: latencies and the timeline.

use std::time::Instant;

use super::Evidence;
use crate::model::{Latency, LockSpan, Probes, Release, StatementSpan, Tally, Timeline, Timings, WaitSpan};
use crate::rehearsal::{Latencies, Phase, Span};
use crate::sql::Statement;
use crate::support::duration::millis;

const PHASES: [Phase; 3] = [Phase::Before, Phase::During, Phase::After];

pub fn probes(evidence: &Evidence) -> Probes {
    let tally = |latencies: &Latencies| {
        let [before, during, after] = PHASES.map(|phase| latencies.count(phase));
        Tally { before, during, after }
    };
    Probes { reads: tally(&evidence.seen.reads), writes: tally(&evidence.seen.writes) }
}

pub fn latency(evidence: &Evidence) -> Vec<Latency> {
    let row = |workload: &str, release: Option<Release>, query: &str, latencies: &Latencies| {
        let [before, during, after] = PHASES.map(|phase| Timings {
            count: latencies.count(phase),
            errors: latencies.errors(phase),
            p50_ms: latencies.milliseconds_at(phase, 0.5),
            p99_ms: latencies.milliseconds_at(phase, 0.99),
        });
        Latency { workload: workload.into(), release, query: query.into(), before, during, after }
    };
    let given = evidence.results.workload.timings.iter();
    let tracked = evidence.results.tracked_writes.timings.iter();
    let own = given.chain(tracked).map(|it| row(&it.workload, it.release, &it.query, &it.latencies));
    let probes = [("reads", &evidence.seen.reads), ("writes", &evidence.seen.writes)]
        .into_iter()
        .filter(|_| !evidence.seen.files.is_empty());
    own.chain(probes.map(|(query, latencies)| row("probes", None, query, latencies))).collect()
}

pub fn timeline(evidence: &Evidence) -> Timeline {
    let mut timeline = Timeline::default();
    if let Some(began) = evidence.seen.timeline.began {
        add(&mut timeline, evidence, began);
        evidence.of_rollback().inspect(|rollback| add(&mut timeline, rollback, began));
    }
    timeline
}

fn times<T>(span: &Span<T>, began: Instant) -> (u64, u64) {
    (millis(span.start.saturating_duration_since(began)), millis(span.length))
}

fn add(timeline: &mut Timeline, evidence: &Evidence, began: Instant) {
    let seen = &evidence.seen.timeline;
    for span in seen.statements.in_order() {
        let ((file, line), (start_ms, duration_ms)) = (evidence.file_and_line(span.what), times(span, began));
        let statement = evidence.statement(span.what).map(Statement::summary).unwrap_or_default();
        let migration = evidence.migration_name(span.what);
        timeline.statements.push(StatementSpan { file, migration, line, statement, start_ms, duration_ms });
    }
    for span in seen.locks.in_order() {
        let ((file, line), (start_ms, duration_ms)) = (evidence.file_and_line(span.what.place), times(span, began));
        timeline.locks.push(LockSpan {
            object: span.what.object.clone(),
            lock: span.what.lock.clone(),
            file,
            migration: evidence.migration_name(span.what.place),
            line,
            start_ms,
            duration_ms,
        });
    }
    for span in seen.waits.in_order() {
        let ((table, access), (start_ms, duration_ms)) = (&span.what, times(span, began));
        timeline.waits.push(WaitSpan {
            schema: table.schema.clone(),
            table: table.table.clone(),
            access: *access,
            start_ms,
            duration_ms,
        });
    }
}
