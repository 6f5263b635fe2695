//! Reads the catalog around each statement while the original runs, and then drafts the rewrite of each file.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;

use super::draft::{Draft, DraftedFile, Item};
use super::operations::{renames, target};
use super::refusal::refusal;
use super::request::{Request, WorkloadQuery};
use super::rewrite::{Piece, Rewritten, comment, commented_out};
use super::sequence;
use super::settings::Settings;
use super::source_file::SourceFile;
use super::suspects::{Charge, Suspects};
use super::tools::is_sent_whole;
use super::transactions::transactions;
use super::{atomicity, mysql, postgres, small_tables};
use crate::engine::{Client, Heap, Schema};
use crate::gate::{self, Gate};
use crate::migrations::{Migration, Plan};
use crate::model::{Family, Flavour, Report, Server, TableName};
use crate::rehearsal::{Observer, StatementId, Work};
use crate::sql::{Dialect, Statement};

pub struct Rewriter {
    budget: Duration,
    long_transaction: Option<Duration>,
    suspects: Suspects,
    plan: Arc<Plan>,
    is_on_a_twin: bool,
    workload: Vec<WorkloadQuery>,
    facts: BTreeMap<StatementId, Facts>,
    /// Those of the file that is being sent.
    transactions: Vec<Range<usize>>,
    at_begin: postgres::AtBegin,
    dropped_indexes: postgres::DroppedIndexes,
    /// The tables that the running version can know, with the estimate of their rows in the snapshot.
    existing: BTreeMap<TableName, u64>,
}

enum Facts {
    Postgres(Box<postgres::Facts>),
    Mysql(Box<mysql::Facts>),
}

impl Observer for Rewriter {
    async fn before(&mut self, session: &mut dyn Client, place: StatementId, statement: &Statement) -> Result<()> {
        if session.dialect().family() == Family::Postgres {
            self.read_at_begin(session, place).await?;
            self.dropped_indexes.read(session, place, statement).await?;
        }
        let Some(table) = target(statement) else { return Ok(()) };
        let mut facts = match session.dialect().family() {
            Family::Postgres => {
                postgres::Facts::before(session, table, &self.at_begin).await?.map(Box::new).map(Facts::Postgres)
            }
            Family::Mysql => mysql::Facts::before(session, table, statement).await?.map(Box::new).map(Facts::Mysql),
        };
        // An earlier statement that rewrote the table may have reset the server's estimate: PostgreSQL's is then 0,
        // unless the table has an index.
        let in_snapshot = |heaps: &[Heap]| heaps.iter().filter_map(|it| self.existing.get(&it.name)).sum::<u64>();
        match &mut facts {
            Some(Facts::Postgres(it)) => it.before.rows = it.before.rows.max(in_snapshot(&it.before.heaps)),
            Some(Facts::Mysql(it)) => it.before.rows = it.before.rows.max(in_snapshot(&it.before.heaps)),
            None => {}
        }
        self.facts.extend(facts.map(|facts| (place, facts)));
        Ok(())
    }

    async fn after(&mut self, session: &mut dyn Client, place: StatementId, work: Work) -> Result<()> {
        match self.facts.get_mut(&place) {
            Some(Facts::Postgres(facts)) => {
                facts.after(session, work).await?;
                self.dropped_indexes.compare(place, facts);
                Ok(())
            }
            Some(Facts::Mysql(facts)) => facts.after(session, work).await,
            None => Ok(()),
        }
    }
}

impl Rewriter {
    /// `report` is the gate's on the original.
    pub fn new(gate: &Gate, report: &Report) -> Result<Self> {
        let mut workload = Vec::new();
        for query in gate::workload::read_all(&gate.workloads)?.into_iter().flat_map(|it| it.queries) {
            workload.extend(query.statements.into_iter().map(|sql| WorkloadQuery { name: query.name.clone(), sql }));
        }
        Ok(Self {
            budget: gate.rules(&Plan::default()).least_budget(),
            long_transaction: gate.long_transaction,
            suspects: Suspects::in_report(report),
            plan: Arc::default(),
            is_on_a_twin: report.twin.is_some(),
            workload,
            facts: BTreeMap::new(),
            transactions: Vec::new(),
            at_begin: postgres::AtBegin::default(),
            dropped_indexes: postgres::DroppedIndexes::default(),
            existing: BTreeMap::new(),
        })
    }

    /// Takes the schema as it is before the first statement.
    pub fn start_from(&mut self, schema: Schema, plan: Arc<Plan>) {
        self.plan = plan;
        self.existing = schema.relations.into_keys().map(|name| (name, 0)).collect();
        self.existing.extend(schema.storage.into_iter().map(|(name, storage)| (name, storage.rows)));
    }

    /// Does nothing unless the statement begins a transaction.
    async fn read_at_begin(&mut self, session: &mut dyn Client, place: StatementId) -> Result<()> {
        let Some(migration) = self.plan.migrations.get(place.file) else { return Ok(()) };
        if place.statement == 0 {
            self.transactions = transactions(migration, Flavour::Postgres);
        }
        let Ok(own) = self.transactions.binary_search_by_key(&place.statement, |range| range.start) else {
            return Ok(());
        };
        let later = migration.statements[self.transactions[own].clone()].iter().skip(1);
        let tables = later.filter_map(target).map(|table| table.text.as_str()).collect();
        self.at_begin = postgres::AtBegin::read(session, tables).await?;
        Ok(())
    }

    fn settings(&self, plan: &Plan, server: Server) -> Settings {
        let (budget, long_transaction) = (self.budget, self.long_transaction);
        Settings { server, budget, long_transaction, is_sent_whole: is_sent_whole(plan.tool), is_brief: false }
    }

    /// None unless the release is one statement, which the command can stand in for.
    pub fn online_schema_change(&self, plan: &Plan, server: Server) -> Option<mysql::OnlineSchemaChange> {
        let is_one_statement = matches!(&plan.migrations[..], [only] if only.statements.len() == 1);
        match self.facts.values().next().filter(|_| is_one_statement)? {
            Facts::Mysql(facts) => mysql::OnlineSchemaChange::of(self.settings(plan, server), facts),
            Facts::Postgres(_) => None,
        }
    }

    pub fn draft(&self, plan: &Plan, server: Server) -> Result<Draft> {
        let settings = self.settings(plan, server);
        let mut draft = Draft::default();
        for (file, migration) in plan.migrations.iter().enumerate() {
            let transactions = transactions(migration, server.flavour);
            let (mut items, told) = (Vec::new(), [draft.summaries.len(), draft.notes.len()]);
            for index in 0..migration.statements.len() {
                let first = transactions.iter().find(|range| range.contains(&index)).map_or(index, |range| range.start);
                let place = StatementId { file, statement: index };
                let item = self.item(settings, migration, place, &items[first..], &mut draft)?;
                items.push(item);
            }
            if !items.iter().any(Item::is_changed) {
                continue;
            }
            let source = SourceFile::read(plan.tool, Dialect(server.flavour), migration)?;
            for (item, lead) in items.iter_mut().zip(&source.comments).skip(1) {
                item.comment.insert_str(0, lead);
            }
            let steps = (self.dropped_indexes.keep_until_replaced(file, &mut items))
                .and_then(|()| sequence::steps(settings, migration, &transactions, items))
                .map_err(|why| refusal!("{}:{why}", migration.name))?;
            let without_place = |summary: &String| {
                let own = summary.strip_prefix(&migration.name).and_then(|rest| rest.split_once(": "));
                own.map_or(summary.clone(), |(_, words)| words.to_owned())
            };
            let summaries = draft.summaries[told[0]..].iter().map(without_place).collect();
            let notes = draft.notes[told[1]..].to_vec();
            draft.files.insert(file, DraftedFile { source, steps, summaries, notes });
        }
        if let Some(first) = draft.files.values_mut().next() {
            first.notes.extend(draft.refusals.iter().chain(&draft.left_in).map(|it| format!("still blocks: {it}")));
        }
        Ok(draft)
    }

    /// `earlier` are the statements before it in its transaction.
    fn item<'a>(
        &self,
        settings: Settings,
        migration: &'a Migration,
        place: StatementId,
        earlier: &[Item],
        draft: &mut Draft,
    ) -> Result<Item<'a>> {
        let (statement, first) = (&migration.statements[place.statement], place.statement - earlier.len());
        // A condition has the names of its time.
        let since_a_rename = earlier.rsplit(|item| item.statement.operations().any(renames)).next().unwrap_or_default();
        let earlier_are_done =
            since_a_rename.iter().flat_map(|item| item.pieces.iter().flatten()).filter_map(|piece| match piece {
                Piece::Rewritten(rewrite) => rewrite.is_done.clone(),
                Piece::Kept { .. } => None,
            });
        let (at, facts) = (format!("{}:{}", migration.name, statement.line), self.facts.get(&place));
        let table = facts.map(|facts| match facts {
            Facts::Postgres(facts) => facts.before.name.clone(),
            Facts::Mysql(facts) => facts.before.name.clone(),
        });
        let mut request = Request {
            settings,
            statement,
            charges: self.suspects.charges(migration, statement),
            earlier: &migration.statements[first..place.statement],
            earlier_are_done: earlier_are_done.collect(),
            dropped_indexes: self.dropped_indexes.before(place),
            is_in_use: table.is_some_and(|table| self.existing.contains_key(&table)),
            tag: format!("{:08x}", crc32fast::hash(format!("{at} {}", statement.sql).as_bytes())),
            workload: &self.workload,
            assumes_many_rows: false,
        };
        let mut item = Item { statement, comment: String::new(), charges: request.charges.clone(), pieces: None };
        if request.is(Charge::Accepted) {
            item.charges.clear();
            return Ok(item);
        }
        let rewritten = facts.map_or(Ok(None), |facts| facts.rewrite(&request)).and_then(|pieces| {
            let why_not = pieces.as_ref().and_then(|_| atomicity::why_needed(&self.plan, place));
            why_not.map_or(Ok(pieces), Err)
        });
        let follows_a_kept_lock = migration.statements[first..place.statement]
            .iter()
            .any(|earlier| self.suspects.charges(migration, earlier).contains(&Charge::KeptLock));
        let why_not = match rewritten {
            Ok(Some(pieces)) => {
                take_notes(&pieces, &at, place.file, draft);
                item.comment = comment("In place of:") + &commented_out(&statement.sql) + "\n";
                item.pieces = Some(pieces);
                return Ok(item);
            }
            Ok(None) | Err(_) if request.is(Charge::Slow) && follows_a_kept_lock => {
                draft.summaries.push(format!("{at}: runs after a commit, which frees the earlier statements' locks"));
                return Ok(item);
            }
            Ok(None) if request.is(Charge::Slow) => "no rewrite is known for this kind of statement".to_owned(),
            Ok(None) => {
                let retried = format!("{at}: waits for its lock in short attempts");
                draft.summaries.extend(request.is(Charge::Queued).then_some(retried));
                request.assumes_many_rows = true;
                let is_slow_with_more_rows = || facts.is_some_and(|it| !matches!(it.rewrite(&request), Ok(None)));
                let met = facts.map(|facts| facts.met(self.is_on_a_twin));
                if let Some(why) = small_tables::why(statement.operation(), met, is_slow_with_more_rows) {
                    item.comment = comment(&format!("Not rewritten: this {why}."));
                    draft.left_in.push(format!("{at} (`{}`) {why}", statement.summary()));
                }
                return Ok(item);
            }
            Err(why) => why,
        };
        let why_not = format!("{at} (`{}`) cannot be rewritten: {why_not}", statement.summary());
        if self.suspects.fails_the_gate(migration, statement) {
            return Err(refusal!("{why_not}"));
        }
        item.comment = comment("Not rewritten: this blocks queries for as long as it runs.");
        draft.refusals.push(why_not);
        item.charges.clear();
        Ok(item)
    }
}

impl Facts {
    fn met(&self, is_on_a_twin: bool) -> small_tables::RowsMet {
        let (in_table, changed) = match self {
            Self::Postgres(facts) => (facts.before.rows, facts.work.rows),
            Self::Mysql(facts) => (facts.before.rows, facts.work.rows),
        };
        small_tables::RowsMet { in_table, changed, is_on_a_twin }
    }

    fn rewrite(&self, request: &Request) -> Rewritten {
        match self {
            Self::Postgres(facts) => postgres::rewrite(request, facts),
            Self::Mysql(facts) => mysql::rewrite(request, facts),
        }
    }
}

fn take_notes(pieces: &[Piece], at: &str, file: usize, draft: &mut Draft) {
    for piece in pieces {
        let Piece::Rewritten(rewrite) = piece else { continue };
        draft.summaries.push(format!("{at}: {}", rewrite.summary));
        draft.notes.extend(rewrite.notes.iter().cloned());
        draft.moves_rows_of.extend(rewrite.moves_rows_of.clone().map(|table| (file, table)));
        draft.moves_keys_of.extend(rewrite.moves_keys_of.iter().map(|table| (file, table.clone())));
        draft.expansions.extend(rewrite.expansion.clone().map(|expansion| (file, expansion)));
    }
}
