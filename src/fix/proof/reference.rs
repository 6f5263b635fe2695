//! What the original does with no traffic, which each rewrite is held to.

use std::collections::BTreeSet;
use std::sync::Arc;

use anyhow::Result;

use super::commits::Commits;
use super::half_way::HalfWay;
use super::rows::{self, Clock, Digests};
use super::schema::{self, Definitions, Object, is_the_tools};
use crate::engine::Schema;
use crate::fix::clones::{Clones, FreshClone};
use crate::fix::refusal::Refusal;
use crate::fix::rewriter::Rewriter;
use crate::migrations::Plan;
use crate::model::Server;
use crate::report::console::note;

pub struct Reference {
    pub plan: Arc<Plan>,
    pub server: Server,
    pub clock: Clock,
    pub end: State,
    /// What live traffic would miss at some commit of the original, too.
    pub disturbed: BTreeSet<Object>,
    pub commits: Commits,
    /// Whose rights sent it, as a sentence of the proof.
    pub rights: Option<String>,
}

pub struct State {
    pub definitions: Definitions,
    pub tables: Schema,
    pub digests: Digests,
}

impl State {
    pub async fn read(clone: &FreshClone, original: &Plan, clock: Clock) -> Result<Self> {
        clone.events.phase("reading the schema and every row");
        let mut session = schema::session(clone).await?;
        let (definitions, tables) = (schema::read(session.as_mut(), original).await?, session.schema().await?);
        let digests =
            rows::digests(session.as_mut(), &tables, clock, |table| !is_the_tools(original, &table.table)).await?;
        Ok(Self { definitions, tables, digests })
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
