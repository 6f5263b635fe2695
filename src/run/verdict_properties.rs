//! What must hold of the verdict, whatever was observed.

use std::time::Duration;

use proptest::prelude::*;
use proptest::sample::{select, subsequence};

use crate::checks::CheckResults;
use crate::migrations::{Migration, Plan};
use crate::model::{Access, Availability, Flavour, Pattern, Report, Severity, Status, TableName, Verdict, Witness};
use crate::rehearsal::{Blame, BlockedQuery, FailureReason, FileRun, Limits, Observations, Rules, StatementId};
use crate::report::Format;
use crate::sql::{self, Reader};
use crate::support::seeded::seeded;
use crate::verdict::{Acceptance, Evidence, Policy, judge};

const BUDGET_MS: u64 = 1000;
/// Each table with the budget that `rules` gives it.
const TABLES: [(&str, u64); 4] = [("users", BUDGET_MS), ("orders", 500), ("log_2020", 3000), ("log_now", 4000)];
const FAILURES: &[&str] = &["blocked-over-budget", "blocked-in-total", "migration-failed", "no-verdict"];

#[derive(Clone, Debug)]
struct Run {
    /// Each with its table, length, statement and whether it was in a queue.
    waits: Vec<((&'static str, u64), u64, usize, bool)>,
    total_ms: Option<u64>,
    has_failed: bool,
    is_lost: bool,
    blind_ms: u64,
}

fn run() -> impl Strategy<Value = Run> {
    let length =
        || prop_oneof![3 => 1..400u64, 1 => select(&[499, 500, 999, 1000, 2999, 3000, 3999, 4000, 90_000][..])];
    let waits = prop::collection::vec((select(&TABLES[..]), length(), 0..3usize, any::<bool>()), 0..5);
    let (total, seldom) = (prop::option::weighted(0.3, 600..5000u64), || prop::bool::weighted(0.2));
    (waits, total, seldom(), seldom(), length()).prop_map(|(waits, total_ms, has_failed, is_lost, blind_ms)| Run {
        waits,
        total_ms,
        has_failed,
        is_lost,
        blind_ms,
    })
}

impl Run {
    fn blocked_ms(&self) -> u64 {
        self.waits.iter().map(|(_, ms, ..)| ms).sum()
    }

    fn stalls(&self) -> bool {
        self.waits.iter().any(|((_, budget), ms, ..)| ms >= budget)
            || self.total_ms.is_some_and(|total| self.blocked_ms() >= total)
    }

    fn is_in_doubt(&self) -> bool {
        self.is_lost || self.blind_ms >= 500
    }

    fn rules(&self) -> Rules {
        let tables = [("Orders", 500), ("log_*", 3000), ("public.log_now", 4000)];
        let tables = tables.map(|(name, ms)| (Pattern(name.into()), Duration::from_millis(ms))).to_vec();
        Rules {
            budget: Duration::from_millis(BUDGET_MS),
            limits: Limits { tables, total: self.total_ms.map(Duration::from_millis), ..Limits::default() },
            long_transaction: None,
            exempt: Vec::new(),
            kills_for_total: true,
            kills_for_runtime: true,
            kills_for_disk: true,
            kills_for_log: true,
        }
    }

    fn seen(&self) -> Observations {
        let blocks = self.waits.iter().map(|&((table, _), ms, statement, queued)| {
            let place = StatementId { file: 0, statement };
            BlockedQuery {
                table: TableName { schema: "public".into(), table: table.into() },
                rows: 1000,
                access: Access::Write,
                waited: Duration::from_millis(ms),
                blame: Blame { place, lock: "ShareLock".into(), object: table.into(), on_rows: false, queued },
                during: place,
                witness: Witness::Probe,
                query: None,
            }
        });
        let mut blocks: Vec<_> = blocks.collect();
        blocks.sort_by_key(|block| std::cmp::Reverse(block.waited));
        let status = if self.has_failed { Status::Failed } else { Status::Applied };
        let stop = self.has_failed.then(|| FailureReason::Exited("exit status: 1".into()));
        Observations {
            files: vec![FileRun { status, stop, ..FileRun::default() }],
            blocks,
            blind: Duration::from_millis(self.blind_ms),
            total_blocked: Duration::from_millis(self.blocked_ms()),
            ..Observations::default()
        }
    }

    fn judged(&self, accepted: &[&str]) -> Report {
        let sql = "CREATE INDEX ON orders (a);\nALTER TABLE users ALTER a SET NOT NULL;\nUPDATE log_now SET a = 1;";
        let statements = sql::split(Flavour::Postgres, sql, Reader::Client).unwrap();
        let migration = Migration { name: "1.sql".into(), statements, ..Migration::default() };
        let accept = |id: &&str| Acceptance { id: (*id).into(), object: None, reason: "known".into(), file: None };
        let evidence = Evidence {
            snapshot: None,
            flavour: Some(Flavour::Postgres),
            clone: None,
            plan: &Plan { migrations: vec![migration], ..Plan::default() },
            rules: &self.rules(),
            seen: &self.seen(),
            results: &CheckResults { is_complete: !self.has_failed && !self.is_lost, ..CheckResults::default() },
            seen_in_rollback: None,
            policy: &Policy { accepted: accepted.iter().map(accept).collect(), ..Policy::default() },
            role: None,
            in_rollback: false,
            lost: self.is_lost.then(|| "the server is gone".into()),
            show_values: false,
        };
        judge(&evidence, |_| ())
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn there_is_no_false_pass_and_no_false_alarm(run in run()) {
        let report = run.judged(&[]);
        let wanted = match () {
            () if run.stalls() || run.has_failed => Verdict::Fail,
            () if run.is_in_doubt() => Verdict::Error,
            () => Verdict::Pass,
        };
        prop_assert_eq!(report.verdict, wanted);
        prop_assert_eq!(report.availability == Availability::Offline, run.stalls());
        prop_assert_eq!(report.findings.iter().all(|it| it.severity == Severity::Warning), wanted == Verdict::Pass);
    }

    #[test]
    fn no_acceptance_passes_what_was_not_seen_to_its_end(run in run(), accepted in subsequence(FAILURES, 0..=4)) {
        let report = run.judged(&accepted);
        prop_assert!(report.verdict != Verdict::Pass || !(run.is_in_doubt() || run.has_failed));
        prop_assert_eq!(report.availability == Availability::Offline, run.stalls());
    }

    #[test]
    fn a_report_has_the_rules_budgets_and_reads_back_the_same(run in run()) {
        let report = run.judged(&[]);
        prop_assert_eq!(TABLES.map(|(table, _)| (table, report.budget_for("public", table))), TABLES);
        prop_assert_eq!(report.longest_block_ms, run.waits.iter().map(|(_, ms, ..)| *ms).max().unwrap_or(0));
        let again: Report = serde_json::from_str(&Format::Json.render(&report).unwrap()).unwrap();
        for format in Format::ALL {
            prop_assert_eq!(format.render(&again).unwrap(), format.render(&report).unwrap());
        }
    }
}
