//! Kills the client half way through a file, and runs the file again as its operator would.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::time::Duration;

use anyhow::Result;

use super::commits::{Commits, defines};
use super::reference::Reference;
use crate::engine::session_activity::wait_for_end;
use crate::fix::clones::FreshClone;
use crate::fix::operations::is_set;
use crate::migrations::Migration;
use crate::rehearsal::{Attempt, Ended, Interruption, Observer, Runner, StatementId};
use crate::sql::operation::{MaintenanceCommand, ObjectKind};
use crate::sql::{Operation, Statement};
use crate::support::text::{abridged, counted};

/// A comment with these words divides a file into sections, each of which is run again from its own top.
const GO_ON_FROM_HERE: &str = "If the file is interrupted below this line, go on from here";
/// In each section. Each makes all of it up to there run once more.
const MOST_RESTARTS: usize = 4;
const MOST_KILLS: usize = 2;
/// What a refusal calls the migrations.
pub const UNDER_WRITES: &str = "under writes, the rewrite";

/// Where each file is interrupted, by its position. It does not depend on the clock, so it is the same on every run.
pub struct Schedule(BTreeMap<usize, FileSchedule>);

#[derive(Default)]
struct FileSchedule {
    name: String,
    /// By the statement's position.
    points: BTreeMap<usize, Point>,
    /// The commits that the original has too. Once done, they are no more to be sent again than there.
    authors_commits: Vec<Range<usize>>,
}

#[derive(Clone, Copy)]
struct Point {
    how: Interruption,
    line: usize,
    /// The first statement of its section.
    top: usize,
}

/// It only sets up or tidies the session, or a routine that the script calls.
fn is_housekeeping(statement: &Statement) -> bool {
    use Operation::{Begin, Commit, LockRows, Maintain, Prepare, Rollback, Select, Set, UnlockTables};
    match statement.operation() {
        Set(_) | Prepare { .. } | UnlockTables | Begin | Commit | Rollback => true,
        Select | LockRows(_) => !statement.operations().any(Operation::writes_rows),
        Maintain(maintenance) => maintenance.command == MaintenanceCommand::Analyze,
        _ => {
            statement.starts_with("DEALLOCATE")
                || defines(statement, ObjectKind::Procedure)
                || defines(statement, ObjectKind::Function)
        }
    }
}

/// The words of a commit's statements, without the housekeeping.
fn work<'a>(migration: &'a Migration, commit: &Range<usize>) -> Vec<&'a str> {
    let statements = migration.statements.get(commit.clone()).unwrap_or_default().iter();
    statements.filter(|it| !is_housekeeping(it)).flat_map(|it| it.sql.split_whitespace()).collect()
}

fn sections(migration: &Migration) -> Vec<Range<usize>> {
    let text = std::fs::read(&migration.path).unwrap_or_default();
    let mut tops = vec![0];
    for (above, _) in String::from_utf8_lossy(&text).lines().enumerate().filter(|it| it.1.contains(GO_ON_FROM_HERE)) {
        tops.push(migration.statements.partition_point(|it| it.line <= above));
    }
    tops.push(migration.statements.len());
    tops.windows(2).map(|pair| pair[0]..pair[1]).collect()
}

/// The first, the last, and others evenly between.
fn spread<T: Copy>(all: &[T], most: usize) -> Vec<T> {
    match all.len() <= most {
        true => all.to_vec(),
        false => (0..most).map(|at| all[at * (all.len() - 1) / (most - 1)]).collect(),
    }
}

impl Schedule {
    /// `commits` are those of the rewrite, which is pending on the clone.
    pub fn plan(clone: &FreshClone, commits: &Commits, reference: &Reference) -> Self {
        let mut original = BTreeSet::new();
        for (&file, commits) in &reference.commits.of_file {
            original.extend(commits.iter().map(|commit| work(&reference.plan.migrations[file], commit)));
        }
        let mut files = BTreeMap::new();
        for (&file, all) in &commits.of_file {
            let migration = &clone.plan.migrations[file];
            let steps: Vec<_> = all.iter().filter(|it| !work(migration, it).is_empty()).cloned().collect();
            let is_authors = |step: &Range<usize>| original.contains(&work(migration, step));
            let authors_commits = steps.iter().filter(|it| is_authors(it)).cloned().collect();
            let mut schedule = FileSchedule { name: migration.name.clone(), authors_commits, ..Default::default() };
            for section in sections(migration) {
                let mut steps: Vec<_> = steps.iter().filter(|it| section.contains(&(it.end - 1))).collect();
                let own = steps.iter().filter(|step| !is_authors(step)).map(|step| step.end - 1);
                let batches_of = |statement| Some((statement, *commits.batches.get(&StatementId { file, statement })?));
                let mut batches: Vec<_> = own.filter_map(batches_of).collect();
                batches.sort_by_key(|(_, batches)| std::cmp::Reverse(batches.count));
                // A last step that has completed is not run again.
                steps.pop();
                let first_own = steps.iter().position(|it| !is_authors(it)).unwrap_or(steps.len());
                let mut add = |at: usize, how| {
                    schedule.points.insert(at, Point { how, line: migration.statements[at].line, top: section.start })
                };
                for step in spread(&steps[first_own..], MOST_RESTARTS) {
                    add(step.end - 1, Interruption::After);
                }
                for (at, batches) in batches.into_iter().take(MOST_KILLS) {
                    add(at, Interruption::During { at_the_latest: batches.took / 2 + Duration::from_millis(10) });
                }
            }
            files.extend((!schedule.points.is_empty()).then_some((file, schedule)));
        }
        Self(files)
    }

    /// Completes "its client was killed ...". None where there is no point at which to do that.
    pub fn told(&self) -> Option<String> {
        let points = self.0.values().flat_map(|file| file.points.values().map(|point| (&file.name, point)));
        let (restarts, kills): (Vec<_>, Vec<_>) = points.partition(|(_, point)| point.how == Interruption::After);
        let kills: Vec<_> = kills.iter().map(|(name, point)| format!("{name}:{}", point.line)).collect();
        let during = (!kills.is_empty()).then(|| format!("in the batches at {}", abridged(&kills)));
        let after = (!restarts.is_empty()).then(|| format!("after {}", counted(restarts.len(), "commit")));
        during.into_iter().chain(after).reduce(|first, second| format!("{first} and {second}"))
    }

    pub async fn send(
        &self,
        clone: &FreshClone,
        runner: &mut Runner,
        files: Range<usize>,
        observer: &mut impl Observer,
    ) -> Result<()> {
        for file in files.start..files.end.min(clone.plan.migrations.len()) {
            match self.0.get(&file) {
                Some(schedule) => schedule.send(clone, runner, file, observer).await?,
                None => runner.send(file..file + 1, observer).await?.map_err(|it| clone.refusal(UNDER_WRITES, &it))?,
            }
        }
        Ok(())
    }
}

impl FileSchedule {
    /// A run may fail while a killed session is still at work in the server. The one after that must not.
    async fn send(
        &self,
        clone: &FreshClone,
        runner: &mut Runner,
        file: usize,
        observer: &mut impl Observer,
    ) -> Result<()> {
        let (mut monitor, mut attempt) = (clone.engine.client().await?, Attempt::default());
        let (mut points, mut killed, mut since) = (self.points.iter().peekable(), Vec::new(), String::new());
        loop {
            attempt.interruption = points.peek().map(|(at, point)| (**at, point.how));
            let ended = runner.attempt(file, &attempt, observer).await?;
            attempt.is_repeated = true;
            match &ended {
                Ended::Failed(failed) if killed.is_empty() => {
                    return Err(clone.refusal(&format!("{since}{UNDER_WRITES}"), failed));
                }
                Ended::Interrupted(session) => {
                    killed.push(*session);
                    let Some((&at, &Point { how, line, top })) = points.next() else { continue };
                    let done = self.authors_commits.iter().filter(|commit| commit.end <= at + 1).cloned().flatten();
                    let statements = &clone.plan.migrations[file].statements;
                    let done = done.filter(|at| !is_set(statements[*at].operation()));
                    attempt.skipped = (0..top).chain(done).collect();
                    let when = if how == Interruption::After { "after" } else { "during" };
                    since = format!("when its client is killed {when} {}:{line} and the file is run again ", self.name);
                    if how != Interruption::After {
                        continue;
                    }
                }
                _ => {}
            }
            for session in killed.drain(..) {
                wait_for_end(monitor.as_mut(), session).await?;
            }
            if matches!(ended, Ended::Completed) {
                return Ok(());
            }
        }
    }
}
