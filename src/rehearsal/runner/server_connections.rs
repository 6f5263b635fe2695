//! The connections that code in a local server tried to open: the migration's leave no verdict, and others get a note.

use std::collections::HashSet;

use anyhow::{Result, bail};

use crate::containment::Attempt;
use crate::engine::SessionId;
use crate::model::Flavour;
use crate::rehearsal::Rehearsal;
use crate::rehearsal::command::SharedLog;
use crate::support::text::listed;

pub struct ServerConnections<'a> {
    rehearsal: &'a Rehearsal,
    /// Those in which the runner has sent a file.
    pub sessions: HashSet<SessionId>,
    has_noted: bool,
}

impl<'a> ServerConnections<'a> {
    pub fn new(rehearsal: &'a Rehearsal) -> Self {
        let mut connections = Self { rehearsal, sessions: HashSet::new(), has_noted: false };
        connections.note(&connections.take_blocked());
        connections
    }

    /// A probe may fire a trigger of the snapshot's that calls out, and the migration is not to blame for that.
    /// PostgreSQL's sessions are processes, so an attempt tells whose it is, wherever the migration's are all known.
    pub fn ensure_nothing_blocked(&mut self, migration: &str, log: &SharedLog) -> Result<()> {
        let log = log.lock();
        let is_unproxied = self.rehearsal.plan.command.is_some() && (log.logins == 0 || log.sampled.is_some());
        let can_tell = self.rehearsal.flavour == Flavour::Postgres && !is_unproxied;
        let is_migrations = |session: SessionId| self.sessions.contains(&session) || log.proxied.contains(&session);
        let (own, others): (Vec<_>, Vec<_>) = self
            .take_blocked()
            .into_iter()
            .partition(|it| !can_tell || it.backend.is_some_and(|backend| is_migrations(SessionId(backend.into()))));
        self.note(&others);
        if !own.is_empty() {
            bail!(
                "{migration}: the clone's server tried to connect to {}, and was blocked; the clone is cut off from \
                 other servers, since they may be production; if this one is safe to reach, list it under \
                 `migrations.network`",
                named(&own)
            );
        }
        Ok(())
    }

    fn take_blocked(&self) -> Vec<Attempt> {
        self.rehearsal.server_containment.iter().flat_map(|it| it.take_blocked()).collect()
    }

    fn note(&mut self, attempts: &[Attempt]) {
        if !attempts.is_empty() && !std::mem::replace(&mut self.has_noted, true) {
            self.rehearsal.events.note(format!(
                "code in the snapshot tried to connect to {}, which `migrations.network` does not list, and was blocked",
                named(attempts)
            ));
        }
    }
}

fn named(attempts: &[Attempt]) -> String {
    listed(attempts.iter().map(ToString::to_string).collect::<std::collections::BTreeSet<_>>())
}
