//! Observations in, findings out. Nothing here touches a database.

mod acceptance;
pub mod advice;
mod blame;
mod clone;
mod compatibility;
mod cost;
mod data;
mod empty_table;
mod invalid_index;
mod measures;
mod migration_failed;
mod migration_tools;
pub mod nightly;
mod no_verdict;
mod not_checked;
mod open_transaction;

mod policy;
mod rollback;
pub mod twin;
mod waits;

use crate::checks::CheckResults;
use crate::migrations::{Plan, Tool, Wrapping};
use crate::model::{
    Availability, Block, Budgets, Compatibility, Finding, FindingId, Flavour, Kill, Location, MigrationResult,
    Quadrant, Report, SCHEMA_VERSION, ServerFacts, Severity, SnapshotFacts, Status, Verdict,
};
use crate::rehearsal::{self, Observations, Rules, StatementId};
use crate::sandbox::DatabaseClone;
use crate::snapshot::Snapshot;
use crate::sql::{Operation, Statement};
use crate::support::duration::{configured, measured, millis};
use crate::support::text::abridged;

pub use acceptance::Acceptance;
use compatibility::breaking;
pub use policy::{Level, Policy};

/// All that is known of a run.
pub struct Evidence<'a> {
    pub snapshot: Option<&'a Snapshot>,
    /// What the user or the snapshot asked for.
    pub flavour: Option<Flavour>,
    pub clone: Option<&'a DatabaseClone>,
    pub plan: &'a Plan,
    pub rules: &'a Rules,
    pub seen: &'a Observations,
    /// None unless a rollback began.
    pub seen_in_rollback: Option<&'a Observations>,
    pub results: &'a CheckResults,
    pub policy: &'a Policy,
    /// The role whose rights the migrations had. None for a superuser's.
    pub role: Option<&'a str>,
    /// The plan and the observations are the rollback's.
    pub in_rollback: bool,
    /// What ended the run before its time.
    pub lost: Option<String>,
    pub show_values: bool,
}

type Rule = fn(&Evidence) -> Vec<Finding>;

/// In the order in which their findings are shown: what casts doubt on the whole run first, and the cause of a failure
/// last, next to the verdict.
const RULES: &[&[Rule]] = &[
    clone::RULES,
    twin::RULES,
    migration_tools::RULES,
    &[acceptance::unmatched_names, empty_table::find, not_checked::find],
    waits::BLIND_SPOTS,
    &[open_transaction::find],
    compatibility::WARNINGS,
    waits::WITHIN_BUDGET,
    cost::WARNINGS,
    data::RULES,
    compatibility::FAILURES,
    &[invalid_index::find, migration_failed::find],
    cost::OVER_BUDGET,
    waits::OVER_BUDGET,
    &[rollback::find, no_verdict::find],
];

pub fn judge(evidence: &Evidence, amend: impl FnOnce(&mut Report)) -> Report {
    let mut report = report(evidence);
    waits::framework_advice::add_to_breaks(evidence, &mut report.findings);
    amend(&mut report);
    evidence.policy.apply(evidence.plan, &mut report.findings, evidence.results.is_complete);
    report.findings.extend(no_verdict::after_acceptances(evidence, &report.findings));
    evidence.policy.fail_warnings_if_strict(&mut report.findings);
    report.verdict = verdict_of(&report.findings);
    report
}

fn verdict_of(findings: &[Finding]) -> Verdict {
    match () {
        () if findings.iter().any(|finding| finding.is(FindingId::NoVerdict)) => Verdict::Error,
        () if findings.iter().any(|finding| finding.severity == Severity::Error) => Verdict::Fail,
        () => Verdict::Pass,
    }
}

fn report(evidence: &Evidence) -> Report {
    let Evidence { snapshot, seen, .. } = evidence;
    let mut findings: Vec<_> = RULES.iter().copied().flatten().flat_map(|rule| rule(evidence)).collect();
    twin::generated_values::soften(evidence, &mut findings);
    let (verdict, rollback) = (verdict_of(&findings), evidence.of_rollback());
    let availability = match verdict {
        _ if evidence.is_offline() || rollback.as_ref().is_some_and(Evidence::is_offline) => Availability::Offline,
        _ if breaking::has_downtime(evidence) => Availability::Offline,
        Verdict::Error => Availability::Unknown,
        _ if seen.files.iter().all(|run| run.status == Status::Applied) => Availability::Online,
        _ => Availability::Unknown,
    };
    let (doubtful, breaks): (Vec<_>, Vec<_>) = findings
        .iter()
        .filter(|finding| finding.is_any(&[FindingId::Breaking, FindingId::NextVersionFails, FindingId::LostWrites]))
        .partition(|finding| twin::generated_values::is_softened(finding));
    let compatibility = match verdict {
        _ if evidence.was_killed() => Compatibility::Unknown,
        _ if !breaks.is_empty() => Compatibility::Breaking,
        _ if !doubtful.is_empty() => Compatibility::Unknown,
        Verdict::Error => Compatibility::Unknown,
        _ if evidence.results.is_complete || evidence.plan.migrations.is_empty() => Compatibility::Compatible,
        _ => Compatibility::Unknown,
    };
    let mut blocks: Vec<_> = [Some(evidence), rollback.as_ref()]
        .into_iter()
        .flatten()
        .flat_map(|it| it.seen.blocks.iter().map(|block| it.block(block)))
        .collect();
    blocks.sort_by_key(|block| std::cmp::Reverse(block.duration_ms));
    let limits = &evidence.rules.limits;
    let origin = snapshot.and_then(|snapshot| snapshot.header.origin);
    Report {
        schema_version: SCHEMA_VERSION,
        gate_version: env!("CARGO_PKG_VERSION").into(),
        verdict,
        availability,
        compatibility,
        budget_ms: millis(evidence.rules.budget),
        longest_block_ms: blocks.first().map_or(0, |block| block.duration_ms),
        tool: match (&evidence.plan.command, evidence.plan.tool) {
            (Some(_), _) => Some("command".into()),
            (None, tool) => (tool != Tool::Auto).then(|| tool.to_string()),
        },
        snapshot: snapshot.map(|snapshot| SnapshotFacts {
            path: snapshot.path.display().to_string(),
            bytes: snapshot.size,
            engine: origin.map(|origin| origin.flavour),
            version: origin.and_then(|origin| origin.version).map(|version| version.to_string()),
        }),
        server: evidence.clone.map(|clone| ServerFacts {
            engine: clone.server.flavour,
            version: clone.server.version.map(|version| version.to_string()),
            provider: clone.provider,
            image: clone.image.clone(),
            database: clone.endpoint.database.clone(),
            from_cache: clone.from_cache,
        }),
        migrations: (0..evidence.plan.migrations.len()).map(|file| evidence.result_of(file)).collect(),
        blocks,
        kill: seen.kill.or(rollback.and_then(|it| it.seen.kill)).map(|kill| Kill {
            locks_released_ms: kill.locks_gone_after.map(millis),
            watched_ms: millis(kill.watched_for),
        }),
        probes: measures::probes(evidence),
        findings,
        quadrant: Quadrant::of(availability, compatibility).filter(|_| !evidence.plan.migrations.is_empty()),
        total_block_ms: millis(seen.total_blocked),
        budgets: Budgets {
            tables_ms: limits.tables.iter().map(|(table, budget)| (table.to_string(), millis(*budget))).collect(),
            total_ms: limits.total.map(millis),
            runtime_ms: limits.runtime.map(millis),
            disk_bytes: limits.disk,
            log_bytes: limits.log,
            replica_lag_ms: limits.replica_lag.map(millis),
        },
        checked: compatibility::checked(evidence),
        changes: data::changes(evidence),
        role: evidence.role.map(str::to_owned),
        latency: measures::latency(evidence),
        rollback: rollback::summary(evidence),
        timeline: measures::timeline(evidence),
        twin: twin::facts(evidence),
        ..Report::default()
    }
}

fn finding(id: FindingId, severity: Severity, message: String, fix: impl Into<String>) -> Finding {
    Finding {
        id: id.to_string(),
        severity,
        message,
        fix: fix.into(),
        sqlstate: None,
        locations: Vec::new(),
        notes: Vec::new(),
        objects: Vec::new(),
        accepted: None,
        fix_sql: None,
        fix_proven: false,
    }
}

/// In order, and each once.
fn distinct(objects: impl IntoIterator<Item = impl ToString>) -> Vec<String> {
    objects
        .into_iter()
        .map(|object| object.to_string())
        .collect::<std::collections::BTreeSet<_>>()
        .into_iter()
        .collect()
}

/// A time beside its budget, and whether it ended the run.
fn against(spent: std::time::Duration, qualifier: &str, budget: std::time::Duration, killed: bool) -> String {
    let ending = if killed { "; the migration was killed" } else { "" };
    format!("{}{qualifier} (budget {}){ending}", measured(millis(spent)), configured(millis(budget)))
}

fn listed(items: impl IntoIterator<Item = impl ToString>) -> String {
    abridged(&items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>())
}

/// False for a statement whose effect ends with its session, or that has none.
fn leaves_something(statement: &Statement) -> bool {
    match statement.operation() {
        Operation::Set(_) | Operation::Begin | Operation::Commit | Operation::Prepare { .. } => false,
        Operation::LockTables(_) | Operation::UnlockTables => false,
        Operation::Select => !statement.parsed.inner.is_empty() && !statement.only_sleeps(),
        _ => !statement.starts_with("DEALLOCATE"),
    }
}

impl Evidence<'_> {
    /// The longest first.
    fn over_budget(&self) -> impl Iterator<Item = &rehearsal::BlockedQuery> {
        self.seen.blocks.iter().filter(|block| block.waited >= self.rules.budget_for(&block.table))
    }

    fn over_total(&self) -> Option<std::time::Duration> {
        self.rules.limits.total.filter(|budget| self.seen.total_blocked >= *budget)
    }

    fn was_killed(&self) -> bool {
        self.seen.files.iter().any(|run| run.status == Status::Killed)
    }

    fn is_offline(&self) -> bool {
        self.over_budget().next().is_some() || self.over_total().is_some()
    }

    fn file_and_line(&self, place: StatementId) -> (String, usize) {
        self.location(place, "")
            .map_or_else(|| (self.file_name(place.file).into(), 1), |location| (location.file, location.line))
    }

    fn statement(&self, place: StatementId) -> Option<&Statement> {
        place.statement(&self.plan.migrations).or(self.seen.command_statements.get(place.statement))
    }

    fn location(&self, place: StatementId, label: impl Into<String>) -> Option<Location> {
        let (migration, statement) = (self.plan.migrations.get(place.file)?, self.statement(place)?);
        Some(Location {
            file: migration.name.clone(),
            path: self.source_path(place).unwrap_or_else(|| migration.path.display().to_string()),
            line: statement.line,
            column: statement.indent + 1,
            sql: statement.excerpt.clone(),
            label: self.label_in_migration(place, label.into()),
            migration: self.migration_name(place),
        })
    }

    fn result_of(&self, file: usize) -> MigrationResult {
        let (migration, run) = (&self.plan.migrations[file], self.seen.files.get(file));
        let committed = run.filter(|run| run.status != Status::Applied).map_or(0, |run| run.committed);
        MigrationResult {
            name: migration.name.clone(),
            path: migration.path.display().to_string(),
            status: run.map_or(Status::NotRun, |run| run.status),
            duration_ms: run.map_or(0, |run| millis(run.took)),
            statements: migration.statements.len() + self.seen.command_statements.len(),
            steps: self.steps(),
            cost: run.map(|_| self.cost_of(file, 0..usize::MAX)),
            committed_lines: (0..committed)
                .filter(|index| run.is_some_and(|run| !run.rolled_back.iter().any(|range| range.contains(index))))
                .filter_map(|index| Some(migration.statements.get(index)?.line))
                .collect(),
        }
    }

    /// Says what production would be left with, if part of the file that stopped is committed.
    fn half_applied(&self) -> Option<String> {
        let file = self.seen.files.len().checked_sub(1)?;
        let MigrationResult { name, committed_lines: mut lines, .. } = self.result_of(file);
        let statements = &self.plan.migrations[file].statements;
        lines.retain(|line| statements.iter().any(|it| it.line == *line && leaves_something(it)));
        lines.dedup();
        let stopped = self.statement(StatementId { file, statement: self.seen.files[file].committed });
        let in_steps = stopped.filter(|it| {
            it.runs_code()
                && self.plan.migrations[file].wrapping == Wrapping::None
                && !it.joined
                && self.plan.command.is_none()
        });
        let partly = in_steps
            .map(|statement| format!("the code that line {} runs may have committed part of its work", statement.line));
        let which = match lines[..] {
            [] => return partly.map(|partly| format!("in {name}, {partly}")),
            [only] => format!("the statement on line {only} was"),
            [first, .., last] if lines.len() > 5 => {
                format!("the {} statements on lines {first} to {last} were", lines.len())
            }
            _ => format!("the statements on lines {} were", listed(lines)),
        };
        Some(format!(
            "production would be left half migrated: in {name}, {which} already committed{}",
            partly.map(|partly| format!(", and {partly}")).unwrap_or_default()
        ))
    }

    fn block(&self, block: &rehearsal::BlockedQuery) -> Block {
        let ((file, line), (running_file, running_line)) =
            (self.file_and_line(block.blame.place), self.file_and_line(block.during));
        Block {
            schema: block.table.schema.clone(),
            table: block.table.table.clone(),
            access: block.access,
            duration_ms: millis(block.waited),
            lock: block.blame.lock.clone(),
            locked_object: block.blame.object.clone(),
            queued: block.blame.queued,
            file,
            line,
            statement: self.statement(block.blame.place).map(Statement::summary).unwrap_or_default(),
            running_file,
            running_line,
            witness: block.witness,
            table_rows: block.rows,
            query: block.query.clone(),
            in_rollback: self.in_rollback,
            migration: self.migration_name(block.blame.place),
        }
    }
}
