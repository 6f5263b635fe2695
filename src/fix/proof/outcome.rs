//! Judges the run under writes. The original is one instant to them, so each written row must end as it does when the
//! same writes are sent just before the original, or just after it; and a write may fail only if it does there too.

use std::collections::BTreeSet;

use anyhow::Result;

use super::claim::Claim;
use super::ends::{End, Part};
use super::interruptions::Schedule;
use super::orders::{Order, WriteId, replay};
use super::reference::Reference;
use super::rows::{Rows, VolatileColumns, has_rows};
use super::schema;
use super::traffic::{self, Log, SESSIONS, changed_tables, changes_rows_of, named};
use crate::checks::tracked_writes::{Kind, Write};
use crate::engine::{Aspect, ChangeKind, QueryFault, Relation, RelationKind, TypeClass, diff};
use crate::fix::clones::{Clones, FreshClone};
use crate::fix::refusal::refusal;
use crate::model::{FindingId, Report};
use crate::report::console::note;
use crate::sql::{Dialect, Identifiers};
use crate::support::text::{abridged, counted, listed};

/// The original locks related tables one after the other too, which can deadlock with a transaction that reaches them
/// in the other order. More deadlocks than this are not that.
const DEADLOCKS_OF_RELATED_TABLES: usize = 2;

/// `before` is the gate's report on the original.
pub async fn prove(
    clones: &mut Clones<'_>,
    reference: &Reference,
    claim: &Claim,
    before: &Report,
    volatile: &VolatileColumns,
    schedule: &Schedule,
) -> Result<Vec<String>> {
    let work = async |clone: &FreshClone| {
        let logs = traffic::run(clone, reference, claim, schedule).await?;
        let schema = schema::read(schema::session(clone).await?.as_mut(), &reference.plan).await?;
        Ok((read_end(clone, reference, claim, &logs).await?, logs, schema))
    };
    let (mut found, mut logs, schema) = clones.with(&claim.migrations, work).await?;
    let killed = schedule.told();
    let when_killed = killed.as_ref().map(|it| format!(" (its client was killed {it}, and the file was run again)"));
    let when_killed = when_killed.unwrap_or_default();
    // Writes move the counters.
    let changes = diff(&reference.end.schema, &schema).into_iter();
    let differences: Vec<_> =
        changes.filter(|it| it.kind != ChangeKind::Altered(Aspect::Counter)).map(|it| it.to_string()).collect();
    if !differences.is_empty() {
        let differences = abridged(&differences);
        return Err(refusal!(
            "under traffic the rewrite leaves another schema than the original: {differences}{when_killed}"
        ));
    }
    let show_values = clones.gate.sandbox.show_values;
    let excused_deadlocks = judge_deadlocks(reference, claim, &logs, show_values)?;

    // A write that is rejected uses up numbers too, so no other clone has the same ones.
    let mut loose = volatile.clone();
    for table in reference.end.schema.relations.values() {
        let key = table.addresses().next().unwrap_or_default();
        let counters = table.columns.iter().enumerate().filter(|(at, it)| it.is_counter() && !key.contains(at));
        loose.entry(table.name.clone()).or_default().extend(counters.map(|(_, it)| it.name.clone()));
    }
    let (known_to_be_loose, mut uncompared) = (loose.clone(), Vec::new());
    let (mut allowed, mut wrong, mut failed) = (Vec::<End>::new(), Vec::new(), failures(&logs, before));
    let has_work = killed.is_some() || logs.iter().any(|log| !log.meanwhile.is_empty());
    for order in [Order::WritesFirst, Order::OriginalFirst, Order::WritesFirst].into_iter().filter(|_| has_work) {
        note(match order {
            Order::WritesFirst => "sending the same writes before the original",
            Order::OriginalFirst => "sending the same writes after the original",
        });
        let work = async |clone: &FreshClone| {
            let replayed = replay(clone, claim, &logs, order).await?;
            if !replayed.is_complete {
                return Ok((End::default(), replayed.explained));
            }
            let mut end = read_end(clone, reference, claim, &logs).await?;
            replayed.rejected.iter().for_each(|it| end.rule_out(&it.write));
            Ok((end, replayed.explained))
        };
        let (replayed, explained) = clones.with(&clones.gate.migrations.clone(), work).await?;
        failed.retain(|id| !explained.contains(id));
        if order == Order::OriginalFirst && !failed.is_empty() {
            let writes: Vec<_> = failed.iter().map(|(log, at)| &logs[*log].meanwhile[*at].write).collect();
            return Err(failed_writes(&writes, show_values));
        }
        if let [first, _] = &allowed[..] {
            first.add_volatile(&replayed, &mut loose).await?;
        }
        if let [first] = &allowed[..] {
            // Where the order of the writes matters to what triggers write, a mix of both orders is like neither.
            for Relation { name, .. } in written_by_triggers(reference, claim) {
                let Some((first, second)) = first.others.get(&name).zip(replayed.others.get(&name)) else { continue };
                if first.count() == second.count() {
                    first.add_volatile(second, loose.entry(name).or_default()).await?;
                } else {
                    found.others.remove(&name);
                    uncompared.push(name.to_string());
                }
            }
        }
        allowed.push(replayed);
        wrong = found.unlike_all(&allowed, &loose).await?;
        if wrong.is_empty() && failed.is_empty() {
            break;
        }
    }
    if let Some(shortfall) = logs.iter_mut().find_map(|log| log.shortfall.take()) {
        return Err(shortfall);
    } else if killed.is_some() && wrong.iter().any(|(_, row)| row.is_none()) {
        return Err(refusal!("under traffic and interruptions, {}{when_killed}", told(&wrong)));
    } else if !wrong.is_empty() {
        return Err(refusal!("under traffic the rewrite loses writes or leaves them stale: {}", told(&wrong)));
    }
    let mut proof = sentences(&logs, excused_deadlocks);
    for (table, columns) in &loose {
        let new = columns.iter().filter(|name| known_to_be_loose.get(table).is_none_or(|it| !it.contains(*name)));
        uncompared.extend(new.map(|name| format!("{table}.{name}")));
    }
    proof.extend((!uncompared.is_empty()).then(|| {
        format!(
            "under writes {} can end in several ways with the original too, so its values are not compared",
            abridged(&uncompared)
        )
    }));
    proof.extend(claim.expansions().map(|it| {
        format!("works for both versions: writes by the old name and by {} reach the same rows", it.new_name)
    }));
    proof.extend(killed.map(|it| {
        format!("can be run again: it ends the same when its client is killed {it}, and the file is run again at once")
    }));
    Ok(proof)
}

fn sentences(logs: &[Log], excused_deadlocks: usize) -> Vec<String> {
    let writes = || logs.iter().flat_map(Log::committed);
    let tables: BTreeSet<_> = writes().map(|write| write.table.to_string()).collect();
    if tables.is_empty() {
        return vec!["was not tried under writes: none could be made to a table that it names".into()];
    }
    let counts = Kind::ALL.map(|kind| (writes().filter(|write| write.kind == kind).count(), kind.word()));
    let but = match excused_deadlocks {
        0 => String::new(),
        count => format!(", but for {} of a kind that the original can have too", counted(count, "deadlock")),
    };
    vec![
        format!(
            "loses no write: {} to {}, committed while it ran, end as they would with the original",
            listed(counts.iter().filter(|(count, _)| *count > 0).map(|(count, word)| counted(*count, word))),
            abridged(&Vec::from_iter(tables))
        ),
        format!(
            "fails no write that the original takes{but}: they came from {} sessions, in transactions of one or two \
             rows and in two time zones",
            SESSIONS.len()
        ),
    ]
}

fn is_deadlock(write: &Write) -> bool {
    write.rejection.as_ref().is_some_and(|it| it.fault == QueryFault::Transient)
}

/// No replay can tell whether the original would deadlock, so its statements do: one that changes rows locks them as
/// the batches do. Gives the number that it can have too.
fn judge_deadlocks(reference: &Reference, claim: &Claim, logs: &[Log], show_values: bool) -> Result<usize> {
    let mut excused = 0;
    for (replacement, log) in claim.replacements.iter().zip(logs) {
        let mut deadlocks: Vec<_> = log.meanwhile.iter().map(|it| &it.write).filter(|it| is_deadlock(it)).collect();
        excused += deadlocks.len();
        deadlocks.retain(|write| !changes_rows_of(reference, replacement, &write.table));
        if deadlocks.len() > if log.has_related_tables { DEADLOCKS_OF_RELATED_TABLES } else { 0 } {
            return Err(failed_writes(&deadlocks, show_values));
        }
    }
    Ok(excused)
}

/// Without deadlocks, and without the errors that the original has between its own commits.
fn failures(logs: &[Log], before: &Report) -> Vec<WriteId> {
    let half_way = before.findings.iter().filter(|it| it.is_any(&[FindingId::TransientBreak, FindingId::Downtime]));
    let half_way: Vec<_> = half_way.filter_map(|it| it.sqlstate.as_ref()).collect();
    let counts = |write: &Write| {
        !is_deadlock(write) && write.rejection.as_ref().is_some_and(|it| !half_way.contains(&&it.sqlstate))
    };
    let ids = logs.iter().enumerate().flat_map(|(log, it)| (0..it.meanwhile.len()).map(move |at| (log, at)));
    ids.filter(|(log, at)| counts(&logs[*log].meanwhile[*at].write)).collect()
}

fn failed_writes(writes: &[&Write], show_values: bool) -> anyhow::Error {
    let first =
        writes.first().and_then(|it| Some((it.kind.word(), &it.table, it.rejection.as_ref()?.text(show_values))));
    let first =
        first.map(|(kind, table, error)| format!(", such as one {kind} on {table}: {error}")).unwrap_or_default();
    refusal!("under traffic the rewrite fails {} that the original would take{first}", counted(writes.len(), "write"))
}

fn told(wrong: &[Part]) -> String {
    let of_table = |parts: &[Part]| match parts.iter().filter(|(_, row)| row.is_some()).count() {
        0 => format!("{} ends with other rows than with the original", parts[0].0),
        count if count < parts.len() => {
            format!("{} ends with other rows than with the original, also where no session wrote", parts[0].0)
        }
        count => format!("{} of {} would end otherwise with the original", counted(count, "written row"), parts[0].0),
    };
    abridged(&wrong.chunk_by(|a, b| a.0 == b.0).map(of_table).collect::<Vec<_>>())
}

/// The other tables that the written ones' triggers name, such as an audit log or running totals, with only their
/// numbers: a rejected write uses up ids, and a logged row may hold a shadow column. Migrations that change rows fire
/// the triggers themselves, for other rows in each order of the writes.
fn written_by_triggers(reference: &Reference, claim: &Claim) -> Vec<Relation> {
    let mut statements = reference.plan.migrations.iter().flat_map(|it| &it.statements);
    if statements.any(|it| !it.runs_code() && changed_tables(it).next().is_some()) {
        return Vec::new();
    }
    let names: BTreeSet<_> = claim.replacements.iter().flat_map(|it| named(reference, it)).collect();
    let tables = reference.end.schema.relations.values().filter(|it| it.kind == RelationKind::Table);
    let (written, others): (Vec<_>, Vec<_>) = tables.partition(|it| names.contains(&*it.name.table));
    let code: Vec<_> =
        written.iter().map(|it| Identifiers::in_code(Dialect(reference.server.flavour), &it.code)).collect();
    let numbers_of = |table: &Relation| {
        let mut columns = table.columns.clone();
        columns.retain(|it| matches!(it.class, TypeClass::Integer { .. } | TypeClass::Number) && !it.is_counter());
        Relation { columns, keys: Vec::new(), ..table.clone() }
    };
    others.into_iter().filter(|it| code.iter().any(|names| names.contains(&it.name.table))).map(numbers_of).collect()
}

/// Of each table that the replaced migrations name, or that their triggers do.
async fn read_end(clone: &FreshClone, reference: &Reference, claim: &Claim, logs: &[Log]) -> Result<End> {
    clone.events.phase("reading the written rows");
    let mut session = schema::session(clone).await?;
    let mut names: BTreeSet<_> = claim.replacements.iter().flat_map(|it| named(reference, it)).collect();
    names.extend(claim.expansions().map(|it| it.new_name.as_str()));
    let (mut tables, mut end) = (session.schema().await?.relations, End::default());
    tables.retain(|name, table| has_rows(table) && names.contains(&*name.table));
    tables.extend(written_by_triggers(reference, claim).into_iter().map(|table| (table.name.clone(), table)));
    for table in tables.values() {
        let writes = logs.iter().flat_map(Log::committed).filter(|write| write.table == table.name);
        let written = writes.flat_map(|write| &write.rows).map(String::as_str).collect();
        end.add(session.as_mut(), table, reference.clock, written).await?;
    }
    Ok(end)
}
