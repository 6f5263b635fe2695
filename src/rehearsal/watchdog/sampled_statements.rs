//! Follows what the proxy cannot see of a command: the time between its statements, and, through the server's views,
//! the connections that go past the proxy or that it cannot read.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use super::{Watchdog, within_time};
use crate::migrations::Plan;
use crate::model::Event;
use crate::rehearsal::SampledBecause;
use crate::rehearsal::command::{Connections, SharedLog, sent_statements, summary_before_values};
use crate::sql::{Dialect, Statement};

/// How often the server is asked for other connections, while the command has one through the proxy.
const OTHERS_EVERY: Duration = Duration::from_millis(200);
/// After this long without a statement, a lock is held for the command's own code.
const IDLE_AFTER: Duration = Duration::from_millis(50);
const IDLE_TEXT: &str = "-- no statement: the command's own code runs";

pub struct SampledStatements {
    log: SharedLog,
    /// The server's count of connections before the command began.
    pub connections_before: Option<u64>,
    was_connected: bool,
    is_connected: bool,
    others_due: Instant,
    query: String,
    /// When the last statement ended, unless one is running.
    idle_since: Option<Instant>,
    /// The latest statement, until the progress view has been told of it.
    untold: Option<Arc<Statement>>,
}

impl SampledStatements {
    pub fn new(log: SharedLog) -> Self {
        Self {
            log,
            connections_before: None,
            was_connected: false,
            is_connected: false,
            others_due: Instant::now(),
            query: String::new(),
            idle_since: None,
            untold: None,
        }
    }

    pub fn statement_started(&mut self, statement: Option<&Arc<Statement>>) {
        (self.idle_since, self.untold) = (None, statement.cloned());
    }

    /// Whether each statement is told as it is sent, as a file's are.
    pub fn is_all_proxied(&self, plan: &Plan) -> bool {
        let log = self.log.lock();
        plan.command.is_none() || (log.open_connections > 0 && log.sampled.is_none())
    }

    pub fn statement_finished(&mut self, at: Instant) {
        self.idle_since = Some(at);
    }
}

impl Watchdog<'_> {
    /// Called between a sample and its reading, so that a new lock is blamed on the statement that was seen with it.
    pub(super) async fn follow_command(&mut self, is_asked_for_connections: bool) -> Result<()> {
        let is_all_proxied = self.sampled_statements.is_all_proxied(&self.rehearsal.plan);
        if !is_all_proxied || is_asked_for_connections || self.sampled_statements.others_due <= Instant::now() {
            self.sample_other_connections().await?;
        }
        let sampled = &mut self.sampled_statements;
        if let Some(statement) = sampled.untold.take() {
            let summary = summary_before_values(Dialect(self.rehearsal.flavour), &statement);
            self.rehearsal.events.send(Event::Statement { at: "command".into(), summary });
        }
        let holds_locks = is_all_proxied && self.held_locks.are_current() && self.held_locks.are_all_blamed();
        let is_idle = sampled.idle_since.take_if(|since| holds_locks && since.elapsed() > IDLE_AFTER).is_some();
        if let Some(nothing) = is_idle.then(|| sent_statements(self.rehearsal.flavour, "SELECT").pop()).flatten() {
            let stand_in = Statement { excerpt: IDLE_TEXT.into(), ..nothing };
            self.held_locks.current = sampled.log.lock().add(&Arc::new(stand_in));
        }
        Ok(())
    }

    async fn sample_other_connections(&mut self) -> Result<()> {
        let sessions =
            within_time(self.sampling.monitor.activity(&self.sampling.ours)).await.context("the monitor was lost")?;
        let (sampled, now) = (&mut self.sampled_statements, Instant::now());
        sampled.others_due = now + OTHERS_EVERY;
        sampled.is_connected = !sessions.is_empty();
        let mut log = sampled.log.lock();
        let others = sessions.iter().filter(|it| !it.query.is_empty() && !log.proxied.contains(&it.session));
        let Some(session) = others.max_by_key(|session| (session.is_running, session.query == sampled.query)) else {
            return Ok(());
        };
        sampled.was_connected = true;
        log.sampled = log.sampled.filter(|why| why.hides_transactions()).or(Some(SampledBecause::DirectConnection));
        if session.query == sampled.query {
            return Ok(());
        }
        sampled.query.clone_from(&session.query);
        let statements = sent_statements(self.rehearsal.flavour, &session.query).into_iter().map(Arc::new);
        let statements: Vec<_> = statements.map(|statement| (log.add(&statement), statement)).collect();
        if !session.is_running {
            log.unaccepted.extend(statements.iter().map(|(place, _)| place.statement));
        }
        drop(log);
        self.tables.catalog_cache.refresh();
        // All that is known of them is that they are the latest.
        self.held_locks.forget_recent();
        for (place, statement) in statements {
            self.runner.inbox.meter.sampled(place, &statement, now);
            self.statement_started(place, Some(statement), now);
        }
        // Nothing says when their transaction ends, or how many rows they inserted.
        self.uncommitted_keys.forget_open();
        Ok(())
    }

    /// A connection that goes past the proxy may come and go between two samples, so the server's count is asked too.
    pub(super) async fn connections(&mut self) -> Result<Connections> {
        let sampled = &self.sampled_statements;
        let (logins, open) = {
            let log = sampled.log.lock();
            (log.logins, log.open_connections)
        };
        let mut ever = logins > 0 || sampled.was_connected;
        if !ever && within_time(self.sampling.monitor.connections()).await? > sampled.connections_before {
            sampled.log.lock().sampled.get_or_insert(SampledBecause::DirectConnection);
            ever = true;
        }
        Ok(Connections { ever, now: sampled.is_connected || open > 0 })
    }
}
