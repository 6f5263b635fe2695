//! Sends the rewrite while several sessions write to its tables, and interrupts it.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::time::Instant;

use anyhow::Result;
use futures_util::future::try_join_all;
use tokio::sync::{Mutex, watch};

use super::claim::{Claim, Replacement};
use super::commits::{Repeats, defines};
use super::interruptions::{Schedule, UNDER_WRITES};
use super::reference::Reference;
use super::schema::{self, is_the_tools};
use crate::checks::tracked_writes::{Action, Kind, Logged, RealRows, TimeZone, Write, WriteSession, unique_column};
use crate::engine::{
    Aspect, AttachmentKind, Column, DefaultKind, Definition, Object, ObjectKind, Relation, RelationKind, Schema,
    TypeClass,
};
use crate::fix::clones::FreshClone;
use crate::fix::keys::is_surrogate;
use crate::fix::operations::is_set;
use crate::fix::refusal::refusal;
use crate::model::{Family, TableName};
use crate::rehearsal::Observer;
use crate::sql::operation::{self, Name, Update};
use crate::sql::{Operation, Statement};

/// A session's transactions, which it sends to each table in turn, again and again.
type Program = [&'static [Action]; 3];

/// A transaction changes one row that is there, and then inserts another. Two rows that are there would deadlock with
/// any batch that locks them in the other order, but only on some runs.
pub const SESSIONS: [(TimeZone, Program); 3] = [
    (TimeZone::Server, [&[Action::UpdateRow], &[Action::Delete, Action::Insert], &[Action::ChangeKey]]),
    (TimeZone::Server, [&[Action::Upsert], &[Action::UpdateColumn, Action::Insert], &[Action::Delete]]),
    (TimeZone::Other, [&[Action::UpdateColumn, Action::Insert], &[Action::UpdateColumn], &[Action::Delete]]),
];

/// How often a program is sent by each of a renamed object's names.
const RUNS_BY_EACH_NAME: usize = 8;

/// The writes around one replacement, in the order of their commits.
pub struct Log {
    pub beforehand: Vec<Logged>,
    pub meanwhile: Vec<Logged>,
    /// Whether a write to one of its tables also locks another of them.
    pub has_related_tables: bool,
    /// Why these writes are too few to prove it, unless the rewrite is what rejected the others.
    pub shortfall: Option<anyhow::Error>,
}

impl Log {
    pub fn committed(&self) -> impl Iterator<Item = &Write> {
        self.meanwhile.iter().map(|it| &it.write).filter(|write| write.rejection.is_none())
    }
}

/// The names of the tables that get writes: those that the replaced migrations name, and those whose keys move.
/// One that an `UPDATE` or `DELETE` only reads gets none: a batch may come between a write to it and one to the changed
/// row, as the original might, and that is like neither order.
pub fn named<'a>(reference: &'a Reference, replacement: &'a Replacement) -> BTreeSet<&'a str> {
    let written = |statement: &'a Statement| match statement.operation() {
        Operation::Update(Update { rows, .. }) | Operation::Delete(rows) if !rows.has_with => {
            changed_tables(statement).map(|table| &table.name).collect()
        }
        _ => Vec::from_iter(&statement.mentions),
    };
    let names = original_statements(reference, replacement).flat_map(written).map(String::as_str);
    let names = names.chain(replacement.moves.keys_of.iter().map(|it| it.table.as_str()));
    names.filter(|name| !is_the_tools(&reference.plan, name)).collect()
}

fn original_statements<'a>(
    reference: &'a Reference,
    replacement: &Replacement,
) -> impl Iterator<Item = &'a Statement> + use<'a> {
    let files = reference.plan.migrations.iter().take(replacement.original.end).skip(replacement.original.start);
    files.flat_map(|it| &it.statements)
}

/// Those whose rows it is seen to update or delete.
pub fn changed_tables(statement: &Statement) -> impl Iterator<Item = &Name> {
    statement.operations().filter_map(|operation| match operation {
        Operation::Update(_) | Operation::Delete(_) | Operation::Merge(_) => operation.table(),
        _ => None,
    })
}

/// Whether the original updates or deletes rows of the table.
pub fn changes_rows_of(reference: &Reference, replacement: &Replacement, table: &TableName) -> bool {
    original_statements(reference, replacement).flat_map(changed_tables).any(|name| name.matches(table))
}

/// A copy must follow any change of a key. Batches that change or fill the rows in place may count on a surrogate key
/// to stay.
fn may_change_keys(reference: &Reference, replacement: &Replacement, table: &Relation) -> bool {
    let first = table.addresses().next().and_then(|key| table.columns.get(*key.first()?));
    let later = reference.end.schema.relations.get(&table.name).map_or(&[][..], |it| &it.columns);
    let fills_a_column = reference.server.flavour.family() == Family::Postgres
        && later.iter().any(|it| it.fill != DefaultKind::Nothing && table.column(&it.name).is_none());
    let is_changed_in_place = fills_a_column || changes_rows_of(reference, replacement, &table.name);
    let is_filled = |column: &Column| column.fill != DefaultKind::Nothing && column.constant_default.is_none();
    first.is_some_and(|it| !is_changed_in_place || !is_surrogate(&it.name, is_filled(it)))
}

/// In another time zone, the same text would name another row.
fn has_a_time_in_its_key(reference: &Reference, table: &Relation) -> bool {
    let later = reference.end.schema.relations.get(&table.name).unwrap_or(table);
    let key = table.addresses().next().unwrap_or_default();
    key.iter().map(|at| &table.columns[*at]).any(|column| {
        let new = later.column(&column.name).unwrap_or(column);
        let has_a_zone = column.type_name.starts_with("timestamp") && !column.type_name.contains(" time zone");
        has_a_zone || (new.type_name != column.type_name && [column, new].iter().any(|it| it.class == TypeClass::Date))
    })
}

/// Whether transactions on different rows could still deadlock with no migration: through a trigger, a cascade, an
/// exclusion constraint, or InnoDB's gap locks.
fn must_take_turns(family: Family, writers: &[RealRows], schemas: [&Schema; 2]) -> bool {
    let names: BTreeSet<_> = writers.iter().map(|it| &it.table.relation.name).collect();
    let reaches_other_rows = |table: &Relation| {
        (table.has_triggers && names.contains(&table.name))
            || table.foreign_keys.iter().any(|it| names.contains(&it.parent))
    };
    let locks_gaps = |table: &Relation| {
        let keys: BTreeSet<_> = table.keys.iter().map(|key| (key.name.is_empty(), &key.columns)).collect();
        keys.len() > 1 || keys.iter().any(|(is_unindexed, _)| *is_unindexed)
    };
    let is_exclusion = |(object, definition): (&Object, &Definition)| {
        object.kind == ObjectKind::Attachment(AttachmentKind::Constraint)
            && definition.get(&Aspect::Definition).is_some_and(|it| it.starts_with("EXCLUDE "))
    };
    schemas.iter().flat_map(|it| it.relations.values()).any(reaches_other_rows)
        || match family {
            Family::Postgres => schemas.iter().flat_map(|it| &it.definitions).any(is_exclusion),
            Family::Mysql => writers.iter().any(|it| locks_gaps(&it.table.relation)),
        }
}

/// What the migration and the sessions know of each other.
struct Progress {
    /// How many transactions of its program each session has sent to all tables.
    rounds: watch::Sender<[usize; SESSIONS.len()]>,
    last_commit: Cell<Instant>,
    is_done: Cell<bool>,
    /// Held for each transaction, where the sessions must take turns.
    turn: Option<Mutex<()>>,
}

/// Holds the migration at each commit until each session has sent its whole program, so that even the shortest state
/// between two commits meets every kind of write.
struct AwaitWrites<'a> {
    progress: &'a Progress,
    repeats: Repeats,
}

impl Observer for AwaitWrites<'_> {
    async fn committed(&mut self, statements: &[Statement]) -> Result<()> {
        let is_unseen = |it: &Statement| is_set(it.operation()) || defines(it, operation::ObjectKind::Procedure);
        if (!statements.is_empty() && statements.iter().all(is_unseen)) || self.repeats.may_skip(statements) {
            return Ok(());
        }
        self.progress.last_commit.set(Instant::now());
        let mut rounds = self.progress.rounds.subscribe();
        // One round may have begun before the commit.
        let until = rounds.borrow().map(|done| done + SESSIONS[0].1.len() + 1);
        rounds.wait_for(|rounds| rounds.iter().zip(until).all(|(done, until)| *done >= until)).await?;
        self.progress.last_commit.set(Instant::now());
        Ok(())
    }
}

/// One session, with its share of each table's rows.
struct Application {
    number: usize,
    session: WriteSession,
    writers: Vec<RealRows>,
}

async fn transaction(session: &mut WriteSession, writer: &mut RealRows, actions: &[Action]) -> Result<()> {
    for action in actions {
        session.think().await;
        writer.write(session, *action).await?;
    }
    session.commit().await
}

impl Application {
    async fn write_until_done(&mut self, progress: &Progress) -> Result<()> {
        for actions in SESSIONS[self.number].1.iter().cycle().take_while(|_| !progress.is_done.get()) {
            for writer in &mut self.writers {
                let _turn = match &progress.turn {
                    Some(turn) => Some(turn.lock().await),
                    None => None,
                };
                transaction(&mut self.session, writer, actions).await?;
            }
            progress.rounds.send_modify(|rounds| rounds[self.number] += 1);
            // It slows down as a statement goes on, so that an hour takes few more writes than a minute.
            tokio::time::sleep(progress.last_commit.get().elapsed() / 100).await;
        }
        Ok(())
    }

    /// After a rename is expanded: that the next version can make each kind of write that the running one can, and the
    /// reverse. Gives the first table of which that is not so.
    async fn write_by_both_names(&mut self, replacement: &Replacement) -> Result<Option<TableName>> {
        let mut lopsided = None;
        for writer in &mut self.writers {
            let (table, start) = (writer.table.relation.name.clone(), self.session.log.len());
            let expansions: Vec<_> = replacement.moves.expansions.iter().filter(|it| it.table == table).collect();
            if expansions.is_empty() {
                continue;
            }
            expansions.iter().for_each(|it| writer.table.add_new_name(it.column.as_deref(), &it.new_name));
            for run in 0..RUNS_BY_EACH_NAME * 2 {
                writer.table.uses_new_name = run % 2 == 0;
                for action in [Action::Insert, Action::UpdateRow, Action::UpdateColumn, Action::Delete] {
                    transaction(&mut self.session, writer, &[action]).await?;
                }
            }
            let is_taken = |write: &&Write| write.rejection.is_none() && write.kind != Kind::Idle;
            let taken = || self.session.log[start..].iter().map(|it| &it.write).filter(is_taken);
            let has_a_twin =
                |own: &Write| taken().any(|it| it.kind == own.kind && it.is_by_new_name != own.is_by_new_name);
            if taken().next().is_none() || !taken().all(has_a_twin) {
                lopsided.get_or_insert(table);
            }
        }
        Ok(lopsided)
    }
}

/// Gives a log for each replacement. The renames are contracted at the end.
pub async fn run(clone: &FreshClone, reference: &Reference, claim: &Claim, schedule: &Schedule) -> Result<Vec<Log>> {
    clone.events.phase("sending the rewrite under writes");
    let (mut runner, mut logs, mut sent) = (clone.runner().await?, Vec::new(), 0);
    let refused = |failed| clone.refusal(UNDER_WRITES, &failed);
    for replacement in &claim.replacements {
        runner.send(sent..replacement.rewritten.start, &mut ()).await?.map_err(refused)?;
        sent = replacement.rewritten.end;
        let (now, mut session) = (
            schema::read(schema::session(clone).await?.as_mut(), &reference.plan).await?,
            WriteSession::open(clone.engine.as_ref(), TimeZone::Server).await?.with_transactions(),
        );
        let writers = writers(&mut session, &now, reference, claim, replacement).await?;
        let takes_turns = must_take_turns(clone.server.flavour.family(), &writers, [&now, &reference.end.schema]);
        let mut applications = Vec::new();
        for (number, (time_zone, _)) in SESSIONS.into_iter().enumerate() {
            let is_open =
                |it: &&RealRows| time_zone == TimeZone::Server || !has_a_time_in_its_key(reference, &it.table.relation);
            let writers = writers.iter().filter(is_open).map(|it| it.share(number, SESSIONS.len())).collect();
            applications.push(Application {
                number,
                session: WriteSession::open(clone.engine.as_ref(), time_zone).await?.with_transactions(),
                writers,
            });
        }

        let progress = Progress {
            rounds: watch::Sender::default(),
            last_commit: Cell::new(Instant::now()),
            is_done: Cell::new(false),
            turn: takes_turns.then(Mutex::default),
        };
        let migrating = async {
            let mut observer = AwaitWrites { progress: &progress, repeats: Repeats::default() };
            let outcome = schedule.send(clone, &mut runner, replacement.rewritten.clone(), &mut observer).await;
            progress.is_done.set(true);
            outcome
        };
        tokio::try_join!(migrating, try_join_all(applications.iter_mut().map(|it| it.write_until_done(&progress))))?;

        let logs_so_far: Vec<_> = applications.iter().flat_map(|it| &it.session.log).map(|it| &it.write).collect();
        let mut moved = writers.iter().filter(|it| replacement.moves.rows_of.contains(&it.table.relation.name));
        let mut shortfall = moved.find_map(|writer| missing_kind(writer, &logs_so_far));
        if let Some(table) = applications[0].write_by_both_names(replacement).await? {
            shortfall.get_or_insert(refusal!("{table} does not take the same writes by its old and its new name"));
        }
        let mut meanwhile: Vec<_> = applications.into_iter().flat_map(|it| it.session.log).collect();
        meanwhile.sort_by_key(|it| it.at);
        session.log.retain(|it| it.write.rejection.is_none());
        let has_related_tables = takes_turns && writers.len() > 1;
        logs.push(Log { beforehand: session.log, meanwhile, has_related_tables, shortfall });
    }
    runner.send(sent..usize::MAX, &mut ()).await?.map_err(refused)?;
    claim.contract(&mut runner).await?;
    Ok(logs)
}

async fn writers(
    session: &mut WriteSession,
    now: &Schema,
    reference: &Reference,
    claim: &Claim,
    replacement: &Replacement,
) -> Result<Vec<RealRows>> {
    let (names, mut writers) = (named(reference, replacement), Vec::new());
    for table in now.relations.values().filter(|it| it.kind == RelationKind::Table && names.contains(&*it.name.table)) {
        let mut table = table.clone();
        // Also for a later replacement's sake: with no key, inserts are copies, and leave no column unique.
        let is_moved = claim.replacements.iter().any(|it| it.moves.rows_of.contains(&table.name));
        if is_moved && table.addresses().next().is_none() {
            table.keys.extend(unique_column(session.client.as_mut(), &table, &reference.end.schema).await?);
        }
        let meets_row_changes = changes_rows_of(reference, replacement, &table.name);
        let mut writer = RealRows::new(session, &table, [now, &reference.end.schema], meets_row_changes).await?;
        writer.changes_keys = may_change_keys(reference, replacement, &table);
        writers.push(writer);
    }
    Ok(writers)
}

fn missing_kind(writer: &RealRows, writes: &[&Write]) -> Option<anyhow::Error> {
    let table = &writer.table.relation.name;
    let was_taken = |kind| writes.iter().any(|it| it.kind == kind && it.table == *table && it.rejection.is_none());
    let mut wanted =
        [Kind::Insert, Kind::Update, Kind::Delete].into_iter().filter(|it| *it != Kind::Update || writer.can_update());
    let word = wanted.find(|kind| !was_taken(*kind))?.word();
    Some(refusal!("the rewrite cannot be proven under traffic: {table} took no {word} of the proof's"))
}
