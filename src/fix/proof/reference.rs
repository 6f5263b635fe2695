//! What the original does with no traffic, which each rewrite is held to.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use anyhow::Result;

use super::commits::Commits;
use super::disturbances::Disturbance;
use super::half_way::HalfWay;
use super::rows::{Clock, Columns, Rows, TableRows, VolatileColumns, has_rows};
use super::schema;
use crate::checks::rows::RecordFile;
use crate::engine::Schema;
use crate::fix::clones::{Clones, FreshClone};
use crate::fix::refusal::Refusal;
use crate::fix::rewriter::Rewriter;
use crate::migrations::Plan;
use crate::model::{Server, TableName};
use crate::report::console::note;

pub struct Reference {
    pub plan: Arc<Plan>,
    pub server: Server,
    pub clock: Clock,
    pub end: State,
    /// What live traffic would miss at some commit of the original, too.
    pub disturbed: BTreeSet<Disturbance>,
    pub commits: Commits,
    /// Whose rights sent it, as a sentence of the proof.
    pub rights: Option<String>,
}

pub struct State {
    pub schema: Schema,
    pub rows: BTreeMap<TableName, TableRows>,
}

impl State {
    pub async fn read(clone: &FreshClone, original: &Plan, clock: Clock) -> Result<Self> {
        clone.events.phase("reading the schema and every row");
        let mut session = schema::session(clone).await?;
        let schema = schema::read(session.as_mut(), original).await?;
        let (file, mut rows) = (RecordFile::new()?, BTreeMap::new());
        for table in schema.relations.values().filter(|it| has_rows(it)) {
            rows.insert(table.name.clone(), TableRows::scan(session.as_mut(), table, clock, &file).await?);
        }
        Ok(Self { schema, rows })
    }

    /// A table that only one has is a difference of the schemas.
    fn tables_with<'a>(
        &'a self,
        other: &'a Self,
    ) -> impl Iterator<Item = (&'a TableName, &'a TableRows, &'a TableRows)> {
        self.rows.iter().filter_map(|(table, own)| Some((table, own, other.rows.get(table)?)))
    }

    pub async fn row_differences(&self, rewritten: &Self, volatile: &VolatileColumns) -> Result<Vec<String>> {
        let mut found = Vec::new();
        for (table, own, other) in self.tables_with(rewritten) {
            found.extend(own.differences(table, other, volatile.get(table).unwrap_or(&Columns::new())).await?);
        }
        Ok(found)
    }

    /// `again` is the end of another run of the same migrations.
    pub async fn volatile_columns(&self, again: &Self) -> Result<VolatileColumns> {
        let mut volatile = VolatileColumns::new();
        for (table, own, again) in self.tables_with(again) {
            own.add_volatile(again, volatile.entry(table.clone()).or_default()).await?;
        }
        Ok(volatile)
    }
}

impl Reference {
    /// The rewriter reads the catalog as the original runs. That is as the tables' owner, unless the original needs
    /// more rights; all later clones do the same.
    pub async fn take(clones: &mut Clones<'_>, rewriter: &mut Rewriter) -> Result<Self> {
        note("running the original with no traffic");
        let mut owner = None;
        let taken = Self::send_original(clones, rewriter, &mut owner).await;
        let (reference, rights) = match (taken, owner) {
            (taken, None) => return taken,
            (Err(error), Some(owner)) if error.is::<Refusal>() => {
                note(&format!("that fails with the rights of {owner}, so a superuser sends it"));
                clones.owner_is_superuser = true;
                let rights = format!("was sent by a superuser, since as {owner}, who owns the tables, {error}");
                (Self::send_original(clones, rewriter, &mut None).await?, rights)
            }
            (taken, Some(owner)) => (taken?, format!("needs only the rights of {owner}, who owns the tables")),
        };
        Ok(Self { rights: Some(rights), ..reference })
    }

    /// `owner` takes the ordinary role that sent it, even if it fails.
    async fn send_original(
        clones: &mut Clones<'_>,
        rewriter: &mut Rewriter,
        owner: &mut Option<String>,
    ) -> Result<Self> {
        let migrations = clones.gate.migrations.clone();
        let work = async |clone: &FreshClone| {
            owner.clone_from(&clone.ordinary_owner);
            let mut session = schema::session(clone).await?;
            rewriter.start_from(session.schema().await?, clone.plan.clone());
            let clock = Clock::start(session.as_mut()).await?;
            let mut half_way = HalfWay::start(clone, &clone.plan).await?;
            clone.events.phase("sending the original");
            let mut commits = Commits::default();
            let mut observers = (rewriter, &mut (&mut half_way, &mut commits));
            clone.send_all("the original", &mut observers).await?;
            let (end, disturbed) = (State::read(clone, &clone.plan, clock).await?, half_way.disturbed().await?);
            Ok(Self { plan: clone.plan.clone(), server: clone.server, clock, end, disturbed, commits, rights: None })
        };
        clones.with(&migrations, work).await
    }
}
