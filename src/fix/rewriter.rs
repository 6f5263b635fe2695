//! Reads the catalog around each statement while the original runs, and then drafts the rewrite of each file.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;

use super::draft::{Draft, DraftedFile, Item, Moves};
use super::operations::{renames, target};
use super::refusal::refusal;
use super::request::{Request, WorkloadQuery};
use super::rewrite::{Piece, comment, commented_out};
use super::sequence;
use super::settings::Settings;
use super::source_file::SourceFile;
use super::suspects::{Charge, Suspects};
use super::tools::is_sent_whole;
use super::transactions::transactions;
use super::{atomicity, mysql, postgres, small_tables};
use crate::engine::{Client, Relation, Schema};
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
    observed: BTreeMap<StatementId, Observed>,
    /// Those of the file that is being sent.
    transactions: Vec<Range<usize>>,
    at_begin: postgres::AtBegin,
    dropped_indexes: postgres::DroppedIndexes,
    /// The tables that the running version can know, with the estimate of their rows in the snapshot.
    existing: BTreeMap<TableName, u64>,
}

/// A statement that may have a rewrite, as it ran on the clone.
struct Observed {
    facts: Facts,
    rows: u64,
    work: Work,
    is_in_use: bool,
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
        let facts = match session.dialect().family() {
            Family::Postgres => {
                postgres::Facts::before(session, table, &self.at_begin).await?.map(Box::new).map(Facts::Postgres)
            }
            Family::Mysql => mysql::Facts::before(session, table, statement).await?.map(Box::new).map(Facts::Mysql),
        };
        let Some(facts) = facts else { return Ok(()) };
        let table: &Relation = match &facts {
            Facts::Postgres(it) => &it.before,
            Facts::Mysql(it) => &it.before,
        };
        // An earlier statement that rewrote the table may have reset the server's estimate: PostgreSQL's is then 0,
        // unless the table has an index.
        let in_snapshot = table.heaps.iter().filter_map(|it| self.existing.get(&it.name)).sum();
        let rows = table.heaps.iter().map(|it| it.rows).sum::<u64>().max(table.details.rows).max(in_snapshot);
        let is_in_use = self.existing.contains_key(&table.name);
        self.observed.insert(place, Observed { facts, rows, work: Work::default(), is_in_use });
        Ok(())
    }

    async fn after(&mut self, session: &mut dyn Client, place: StatementId, work: Work) -> Result<()> {
        let Some(observed) = self.observed.get_mut(&place) else { return Ok(()) };
        observed.work = work;
        match &mut observed.facts {
            Facts::Postgres(facts) => facts.after(session).await.map(|()| self.dropped_indexes.compare(place, facts)),
            Facts::Mysql(facts) => facts.after(session).await,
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
            observed: BTreeMap::new(),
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
        match &self.observed.values().next().filter(|_| is_one_statement)?.facts {
            Facts::Mysql(facts) => mysql::OnlineSchemaChange::of(self.settings(plan, server), facts),
            Facts::Postgres(_) => None,
        }
    }

    pub fn draft(&self, plan: &Plan, server: Server) -> Result<Draft> {
        let settings = self.settings(plan, server);
        let mut draft = Draft::default();
        for (file, migration) in plan.migrations.iter().enumerate() {
            let transactions = transactions(migration, server.flavour);
            let mut items = Vec::new();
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
            let (mut summaries, mut notes, mut moves) = (Vec::new(), Vec::new(), Moves::default());
            for Item { statement, summaries: own, .. } in &items {
                draft.summaries.extend(own.iter().map(|it| format!("{}:{}: {it}", migration.name, statement.line)));
                summaries.extend_from_slice(own);
            }
            for rewrite in items.iter().flat_map(Item::rewrites) {
                notes.extend_from_slice(&rewrite.notes);
                moves.rows_of.extend(rewrite.moves_rows_of.clone());
                moves.keys_of.extend_from_slice(&rewrite.moves_keys_of);
                moves.expansions.extend(rewrite.expansion.clone());
            }
            let steps = (self.dropped_indexes.keep_until_replaced(file, &mut items))
                .and_then(|()| sequence::steps(settings, migration, &transactions, items))
                .map_err(|why| refusal!("{}:{why}", migration.name))?;
            draft.notes.extend_from_slice(&notes);
            draft.files.insert(file, DraftedFile { source, steps, summaries, notes, moves });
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
        let (at, observed) = (format!("{}:{}", migration.name, statement.line), self.observed.get(&place));
        let charges = self.suspects.charges(migration, statement);
        let mut request = Request {
            rows: observed.map_or(0, |it| it.rows),
            work: observed.map(|it| it.work).unwrap_or_default(),
            earlier: &migration.statements[first..place.statement],
            earlier_are_done: since_a_rename
                .iter()
                .flat_map(Item::rewrites)
                .filter_map(|it| it.is_done.clone())
                .collect(),
            dropped_indexes: self.dropped_indexes.before(place),
            is_in_use: observed.is_some_and(|it| it.is_in_use),
            tag: format!("{:08x}", crc32fast::hash(format!("{at} {}", statement.sql).as_bytes())),
            workload: &self.workload,
            ..Request::alone(settings, statement, &charges)
        };
        if request.is(Charge::Accepted) {
            return Ok(Item::kept(statement));
        }
        let mut item = Item { charges, ..Item::kept(statement) };
        let rewrite = |request: &Request| match observed.map(|it| &it.facts) {
            Some(Facts::Postgres(facts)) => postgres::rewrite(request, facts),
            Some(Facts::Mysql(facts)) => mysql::rewrite(request, facts),
            None => Ok(None),
        };
        let rewritten = rewrite(&request).and_then(|pieces| {
            let why_not = pieces.as_ref().and_then(|_| atomicity::why_needed(&self.plan, place));
            why_not.map_or(Ok(pieces), Err)
        });
        let follows_a_kept_lock =
            request.earlier.iter().any(|it| self.suspects.charges(migration, it).contains(&Charge::KeptLock));
        let why_not = match rewritten {
            Ok(Some(pieces)) => {
                item.summaries.extend(pieces.iter().filter_map(Piece::rewrite).map(|it| it.summary.clone()));
                item.comment = comment("In place of:") + &commented_out(&statement.sql) + "\n";
                item.pieces = Some(pieces);
                return Ok(item);
            }
            Ok(None) | Err(_) if request.is(Charge::Slow) && follows_a_kept_lock => {
                item.summaries.push("runs after a commit, which frees the earlier statements' locks".into());
                return Ok(item);
            }
            Ok(None) if request.is(Charge::Slow) => "no rewrite is known for this kind of statement".to_owned(),
            Ok(None) => {
                item.summaries
                    .extend(request.is(Charge::Queued).then(|| "waits for its lock in short attempts".into()));
                request.assumes_many_rows = true;
                let is_slow_with_more_rows = || !matches!(rewrite(&request), Ok(None));
                if let Some(why) = small_tables::why(&request, self.is_on_a_twin, is_slow_with_more_rows) {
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
