//! Runs the rewrite under committed writes. The original is one instant to them, so each written row must end as it
//! does when the same writes are sent just before the original, or just after it. Those two are run on clones of their
//! own.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use anyhow::Result;
use tokio::sync::watch;

use super::rows::{self, Columns, Digest};
use super::writer::{Kind, Write, Writer, unique_column};
use super::{Claim, Reference, Replacement, is_the_tools, schema};
use crate::engine::{Relation, RelationKind, TypeClass};
use crate::fix::Refusal;
use crate::fix::clones::{Clones, FreshClone};
use crate::fix::refusal::refusal;
use crate::fix::send::{Observer, Sender};
use crate::model::TableName;
use crate::report::console::note;
use crate::sql::{Statement, Words};
use crate::support::text::{abridged, counted};

/// After each commit the migration stands still for this many writes to each table, which is each kind twice.
const WRITES_AT_A_COMMIT: u64 = 8;

/// The acknowledged writes to one table, around one replacement.
struct Log {
    replacement: usize,
    table: TableName,
    beforehand: Vec<Write>,
    meanwhile: Vec<Write>,
}

/// A written row, by its table and its condition, or else all other rows of a table.
type Part = (TableName, Option<String>);
type Outcome = BTreeMap<Part, Digest>;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Order {
    WritesFirst,
    OriginalFirst,
}

pub async fn prove(
    clones: &mut Clones<'_>,
    reference: &Reference,
    claim: &Claim,
    volatile: &Columns,
) -> Result<Vec<String>> {
    let work = async |clone: &FreshClone| {
        let logs = run_under_writes(clone, reference, claim).await?;
        claim.contract(clone).await?;
        Ok((outcome(clone, reference, claim, &logs).await?, logs))
    };
    let (mut found, logs) = clones.with(&claim.migrations, work).await?;
    let count = |kind| logs.iter().flat_map(|log| &log.meanwhile).filter(|write| write.kind == kind).count();
    let tables: BTreeSet<_> =
        logs.iter().filter(|log| !log.meanwhile.is_empty()).map(|log| log.table.to_string()).collect();
    if tables.is_empty() {
        return Ok(vec!["was not tried under writes: none could be made to a table that it names".into()]);
    }

    // A write that is rejected uses up numbers too, so no other clone has the same ones.
    let mut loose = volatile.clone();
    for table in reference.end.tables.relations.values() {
        let key = table.addresses().next().unwrap_or_default();
        let counters = table.columns.iter().enumerate().filter(|(at, it)| it.is_counter() && !key.contains(at));
        loose.extend(counters.map(|(_, it)| (table.name.clone(), it.name.clone())));
    }
    let (mut allowed, mut wrong) = (Vec::<Outcome>::new(), Vec::new());
    for order in [Order::WritesFirst, Order::OriginalFirst, Order::WritesFirst] {
        note(match order {
            Order::WritesFirst => "sending the same writes before the original",
            Order::OriginalFirst => "sending the same writes after the original",
        });
        let replayed = async |clone: &FreshClone| replay(clone, reference, claim, &logs, order).await;
        let replayed = match clones.with(&clones.gate.migrations.clone(), replayed).await {
            // The original does not take these writes in this order.
            Err(error) if error.is::<Refusal>() => Outcome::new(),
            replayed => replayed?,
        };
        if let [first, _] = &allowed[..] {
            loose.extend(differing_columns(first, &replayed));
        }
        if let [first] = &allowed[..] {
            // Where the order of the writes matters to what triggers write, a mix of both orders is like neither.
            for table in written_by_triggers(reference, claim) {
                let part = (table.name, None);
                match first.get(&part).zip(replayed.get(&part)).filter(|(a, b)| a.rows == b.rows) {
                    Some((a, b)) => loose.extend(columns_that_differ(&part.0, a, b)),
                    None => drop(found.remove(&part)),
                }
            }
        }
        allowed.push(replayed);
        let is_wrong = |(part, own): &(&Part, &Digest)| !is_allowed(part, own, &allowed, &loose);
        wrong = found.iter().filter(is_wrong).map(|(part, _)| part.clone()).collect();
        if wrong.is_empty() {
            break;
        }
    }
    if !wrong.is_empty() {
        return Err(refusal!("under traffic the rewrite loses writes or leaves them stale: {}", told(&wrong)));
    }
    let mut proof = vec![format!(
        "loses no write: {}, {} and {} to {}, committed while it ran, end as they would with the original",
        counted(count(Kind::Insert), "insert"),
        counted(count(Kind::Update), "update"),
        counted(count(Kind::Delete), "delete"),
        abridged(&Vec::from_iter(tables))
    )];
    proof.extend(claim.expansions().map(|it| {
        format!("works for both versions: writes by the old name and by {} reach the same rows", it.new_name)
    }));
    Ok(proof)
}

fn told(wrong: &[Part]) -> String {
    let of_table = |parts: &[Part]| match parts.iter().filter(|(_, row)| row.is_some()).count() {
        0 => format!("{} ends with other rows than with the original", parts[0].0),
        count => format!("{} of {} would end otherwise with the original", counted(count, "written row"), parts[0].0),
    };
    abridged(&wrong.chunk_by(|a, b| a.0 == b.0).map(of_table).collect::<Vec<_>>())
}

/// Column by column, since a row may be written between two statements of the original.
fn is_allowed(part: &Part, own: &Digest, allowed: &[Outcome], loose: &Columns) -> bool {
    let others: Vec<_> = allowed.iter().filter_map(|it| it.get(part)).filter(|it| it.rows == own.rows).collect();
    !others.is_empty()
        && own.columns.iter().all(|(name, own)| {
            let is_loose = loose.contains(&(part.0.clone(), name.clone()));
            let mut columns = others.iter().filter_map(|other| other.columns.get(name));
            columns.any(|other| other.values == own.values && (is_loose || other.sum == own.sum))
        })
}

fn differing_columns(first: &Outcome, second: &Outcome) -> Columns {
    let pairs = first.iter().filter_map(|(part, own)| Some((&part.0, own, second.get(part)?)));
    pairs.flat_map(|(table, own, other)| columns_that_differ(table, own, other)).collect()
}

fn columns_that_differ(table: &TableName, first: &Digest, second: &Digest) -> Columns {
    let single = |digest: &Digest| rows::Digests::from([(table.clone(), digest.clone())]);
    rows::volatile(&single(first), &single(second))
}

/// The other tables that the written ones' triggers name, such as an audit log or running totals, with only their
/// numbers: a rejected write uses up ids, and a logged row may hold a shadow column. Migrations that change rows fire
/// the triggers themselves, for other rows in each order of the writes.
fn written_by_triggers(reference: &Reference, claim: &Claim) -> Vec<Relation> {
    let mut statements = reference.plan.migrations.iter().flat_map(|it| &it.statements);
    if statements.any(|it| ["UPDATE", "DELETE", "WITH", "MERGE"].iter().any(|verb| it.starts_with(verb))) {
        return Vec::new();
    }
    let names: BTreeSet<_> = claim.replacements.iter().flat_map(|it| named(reference, it)).collect();
    let tables = reference.end.tables.relations.values().filter(|it| it.kind == RelationKind::Table);
    let (written, others): (Vec<_>, Vec<_>) = tables.partition(|it| names.contains(&*it.name.table));
    let code: Vec<_> = written.iter().map(|it| Words::in_text(&it.code)).collect();
    let numbers_of = |table: &Relation| {
        let mut columns = table.columns.clone();
        columns.retain(|it| matches!(it.class, TypeClass::Integer { .. } | TypeClass::Number) && !it.is_counter());
        Relation { columns, ..Relation::new(table.name.clone(), table.kind) }
    };
    others.into_iter().filter(|it| code.iter().any(|words| words.have(&it.name.table))).map(numbers_of).collect()
}

/// The names of the tables that get writes: those that the replaced migrations name, and those whose keys move.
/// One that an `UPDATE` or `DELETE` only reads gets none: a batch may come between a write to it and one to the changed
/// row, as the original might, and that is like neither order.
fn named<'a>(reference: &'a Reference, replacement: &'a Replacement) -> BTreeSet<&'a str> {
    let files = reference.plan.migrations.iter().take(replacement.original.end).skip(replacement.original.start);
    let written = |statement: &'a Statement| match statement.starts_with("UPDATE") || statement.starts_with("DELETE") {
        true => statement.mentions.iter().take(1),
        false => statement.mentions.iter().take(usize::MAX),
    };
    let names = files.flat_map(|it| &it.statements).flat_map(written).map(String::as_str);
    let names = names.chain(replacement.moves_keys_of.iter().map(|it| it.table.as_str()));
    names.filter(|name| !is_the_tools(&reference.plan, name)).collect()
}

/// Holds the migration at each commit, so that even the shortest state between two meets writes.
struct AwaitWrites(watch::Receiver<u64>);

impl Observer for AwaitWrites {
    async fn committed(&mut self) -> Result<()> {
        let until = *self.0.borrow() + WRITES_AT_A_COMMIT;
        self.0.wait_for(|rounds| *rounds >= until).await?;
        Ok(())
    }
}

async fn run_under_writes(clone: &FreshClone, reference: &Reference, claim: &Claim) -> Result<Vec<Log>> {
    clone.events.phase("sending the rewrite under writes");
    let mut sender = Sender::start(clone, "under writes, the rewrite").await?;
    let (mut session, mut logs, mut sent) = (clone.engine.client().await?, Vec::new(), 0);
    for (index, replacement) in claim.replacements.iter().enumerate() {
        sender.send(sent..replacement.rewritten.start, &mut ()).await?;
        sent = replacement.rewritten.end;
        let (now, names, mut writers) =
            (schema::session(clone).await?.schema().await?, named(reference, replacement), Vec::new());
        for table in
            now.relations.values().filter(|it| it.kind == RelationKind::Table && names.contains(&*it.name.table))
        {
            let mut table = table.clone();
            // Also for a later replacement's sake: with no key, inserts are copies, and leave no column unique.
            let is_moved = claim.replacements.iter().any(|it| it.moves_rows_of.contains(&table.name));
            if is_moved && table.addresses().next().is_none() {
                table.keys.extend(unique_column(session.as_mut(), &table, &reference.end.tables).await?);
            }
            writers.push(Writer::new(session.as_mut(), &table, &now, &reference.end.tables).await?);
        }
        let beforehand: Vec<_> = writers.iter_mut().map(|writer| std::mem::take(&mut writer.log)).collect();

        let ((rounds, counted_rounds), is_done, began) = (watch::channel(0), Cell::new(false), Instant::now());
        let migrating = async {
            let outcome = sender.send(replacement.rewritten.clone(), &mut AwaitWrites(counted_rounds)).await;
            is_done.set(true);
            outcome
        };
        let writing = async {
            while !is_done.get() {
                for writer in &mut writers {
                    writer.write(session.as_mut()).await?;
                }
                rounds.send_modify(|rounds| *rounds += 1);
                // It slows down as the run goes on, so that an hour takes few more writes than a minute.
                tokio::time::sleep((began.elapsed() / 300).max(Duration::from_millis(2))).await;
            }
            anyhow::Ok(())
        };
        tokio::try_join!(migrating, writing)?;

        for (mut writer, beforehand) in writers.into_iter().zip(beforehand) {
            let table = writer.relation.name.clone();
            if replacement.moves_rows_of.contains(&table) {
                has_every_kind(&writer)?;
            }
            let expansions: Vec<_> = replacement.expansions.iter().filter(|it| it.table == table).collect();
            expansions.iter().for_each(|expansion| writer.learn(expansion));
            if !expansions.is_empty() {
                let earlier = std::mem::take(&mut writer.log);
                for _ in 0..WRITES_AT_A_COMMIT * 10 {
                    writer.write(session.as_mut()).await?;
                }
                writer.check_both_names()?;
                writer.log.splice(..0, earlier);
            }
            logs.push(Log { replacement: index, table, beforehand, meanwhile: writer.log });
        }
    }
    sender.send(sent..usize::MAX, &mut ()).await?;
    Ok(logs)
}

fn has_every_kind(writer: &Writer) -> Result<()> {
    let kinds = [(Kind::Insert, "insert"), (Kind::Update, "update"), (Kind::Delete, "delete")];
    let mut wanted = kinds.into_iter().filter(|(kind, _)| *kind != Kind::Update || writer.can_update());
    match wanted.find(|(kind, _)| writer.log.iter().all(|write| write.kind != *kind)) {
        Some((_, word)) => Err(refusal!(
            "the rewrite cannot be proven under traffic: {} took no {word} of the proof's",
            writer.relation.name
        )),
        None => Ok(()),
    }
}

/// Leaves out the rows for which this order is no possible history, since it rejects a write to them.
async fn replay(
    clone: &FreshClone,
    reference: &Reference,
    claim: &Claim,
    logs: &[Log],
    order: Order,
) -> Result<Outcome> {
    let (mut sender, mut session) = (Sender::start(clone, "the original").await?, clone.engine.client().await?);
    let (mut sent, mut rejected) = (0, Vec::new());
    for (index, replacement) in claim.replacements.iter().enumerate() {
        sender.send(sent..replacement.original.start, &mut ()).await?;
        sent = replacement.original.end;
        let own = logs.iter().filter(|log| log.replacement == index);
        let beforehand = own.clone().flat_map(|log| log.beforehand.iter().map(move |write| (&log.table, write)));
        let mut meanwhile: Vec<_> =
            own.flat_map(|log| log.meanwhile.iter().map(move |write| (&log.table, write))).collect();
        meanwhile.sort_by_key(|(_, write)| write.sent_at);
        let (first, last) = meanwhile.split_at(if order == Order::WritesFirst { meanwhile.len() } else { 0 });
        for (table, write) in beforehand.chain(first.iter().copied()) {
            rejected.extend(session.run(&write.sql).await?.is_err().then(|| (table.clone(), write.row.clone())));
        }
        sender.send(replacement.original.clone(), &mut ()).await?;
        for (table, write) in last {
            rejected.extend(session.run(&write.sql).await?.is_err().then(|| ((*table).clone(), write.row.clone())));
        }
    }
    sender.send(sent..usize::MAX, &mut ()).await?;
    let mut outcome = outcome(clone, reference, claim, logs).await?;
    outcome.retain(|part, _| !rejected.contains(part));
    Ok(outcome)
}

/// Of each table that the replaced migrations name. Where a written row cannot be found by its key any more, as after a
/// rename, it counts among the others.
async fn outcome(clone: &FreshClone, reference: &Reference, claim: &Claim, logs: &[Log]) -> Result<Outcome> {
    clone.events.phase("reading the written rows");
    let mut session = schema::session(clone).await?;
    let mut names: BTreeSet<_> = claim.replacements.iter().flat_map(|it| named(reference, it)).collect();
    names.extend(claim.expansions().map(|it| it.new_name.as_str()));
    let (tables, mut outcome) = (session.schema().await?, Outcome::new());
    for (name, mut others) in
        rows::digests(session.as_mut(), &tables, reference.clock, |it| names.contains(&*it.table)).await?
    {
        let writes = logs.iter().filter(|log| log.table == name).flat_map(|log| &log.meanwhile);
        for row in writes.filter_map(|write| write.row.as_ref()).collect::<BTreeSet<_>>() {
            if let Ok(digest) = rows::digest(session.as_mut(), &tables.relations[&name], reference.clock, row).await? {
                others.subtract(&digest);
                outcome.insert((name.clone(), Some(row.clone())), digest);
            }
        }
        outcome.insert((name, None), others);
    }
    for table in written_by_triggers(reference, claim) {
        let digest = rows::digest(session.as_mut(), &table, reference.clock, "TRUE").await?;
        outcome.extend(digest.ok().map(|digest| ((table.name, None), digest)));
    }
    Ok(outcome)
}
