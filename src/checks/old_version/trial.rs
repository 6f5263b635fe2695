//! Sends the check's queries, and notes for each object what could not be tried. Whether such a gap matters is known
//! only once the migration has run.

use anyhow::Result;
use serde::{Deserialize, Serialize};

use crate::engine::{CheckSession, ErrorKind, QueryFault, Rejection, Routine};
use crate::model::TableName;
use crate::sql::{Dialect, Row};

/// No caller has to think of a time-out: it is a gap before the caller sees it.
pub struct Trial {
    /// A rejection that comes from here directly must end the run, or go to `answer` or `note_time_out`.
    pub session: Box<dyn CheckSession>,
    pub dialect: Dialect,
    pub stage: Stage,
    pub show_values: bool,
    pub gaps: Vec<Gap>,
    /// The table, view or routine that the queries are about, its name for people, and where its gaps begin.
    subject: (TableName, String, usize),
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Stage {
    Before,
    HalfWay,
    Last,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Gap {
    pub name: TableName,
    /// Of a routine, with its parameters.
    pub object: String,
    pub stage: Stage,
    pub matters: Matters,
    pub cause: GapCause,
    pub reason: String,
}

/// When a gap could hide a break.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Matters {
    /// The running version cannot do it either, or another finding says it.
    Never,
    /// The migration does more than add to the object, or to one that it uses.
    IfNarrowed,
    IfRightsChange,
    /// In either of those ways.
    IfChanged,
    Always,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum GapCause {
    /// The object, or the gate's rights on it, do not allow it.
    DoesNotApply,
    TimedOut,
    /// One of the check's own queries failed, which leaves no verdict where the gap matters.
    Failed,
}

impl Trial {
    pub fn new(session: Box<dyn CheckSession>, stage: Stage, show_values: bool) -> Self {
        Self { dialect: session.dialect(), session, stage, show_values, gaps: Vec::new(), subject: Default::default() }
    }

    pub fn turn_to(&mut self, table: &TableName) {
        self.subject = (table.clone(), table.to_string(), self.gaps.len());
    }

    pub fn turn_to_routine(&mut self, routine: &Routine) {
        self.subject = (routine.name.clone(), routine.signature(), self.gaps.len());
    }

    pub fn object(&self) -> &str {
        &self.subject.1
    }

    /// Those since it last turned to an object.
    pub fn new_gaps(&self) -> &[Gap] {
        self.gaps.get(self.subject.2..).unwrap_or_default()
    }

    pub fn add(&mut self, matters: Matters, cause: GapCause, reason: String) {
        let (name, object, _) = self.subject.clone();
        self.gaps.push(Gap { name, object, stage: self.stage, matters, cause, reason });
    }

    pub fn not_tried(&mut self, matters: Matters, reason: impl Into<String>) {
        self.add(matters, GapCause::DoesNotApply, reason.into());
    }

    /// Sends something that an application might, and that the server may therefore refuse.
    pub async fn attempt(&mut self, sql: &str) -> Result<Result<Vec<Row>, Rejection>> {
        let outcome = self.session.try_rolled_back(sql).await?;
        Ok(self.note_time_out(outcome))
    }

    pub async fn attempt_as(&mut self, role: &str, sql: &str) -> Result<Result<Vec<Row>, Rejection>> {
        let outcome = self.session.try_as(role, sql).await?;
        Ok(self.note_time_out(outcome))
    }

    /// What is slow before the migration, such as a delete that scans a large child, is so in production too.
    pub fn note_time_out<T>(&mut self, outcome: Result<T, Rejection>) -> Result<T, Rejection> {
        if let Some(rejection) = outcome.as_ref().err().filter(|it| it.fault == QueryFault::Transient) {
            let (matters, when) = match self.stage {
                Stage::Before => (Matters::IfChanged, "before"),
                Stage::HalfWay => (Matters::Always, "during"),
                Stage::Last => (Matters::Always, "after"),
            };
            self.add(matters, GapCause::TimedOut, format!("a query did not finish {when} the migration: {rejection}"));
        }
        outcome
    }

    /// For an attempt that the server refused.
    pub fn refused(&mut self, matters: Matters, what: &str, rejection: &Rejection) {
        if rejection.fault != QueryFault::Transient {
            self.not_tried(matters, format!("{what}: {rejection}"));
        }
    }

    /// If its values are rejected, there is no such write to ask about.
    pub fn unless_for_values(&mut self, matters: Matters, what: &str, rejection: &Rejection) {
        if rejection.fault == QueryFault::Shape {
            self.refused(matters, what, rejection);
        }
    }

    /// Attempts a write that is sent for a further question. `what` is left open if it fails.
    pub async fn write(&mut self, matters: Matters, what: &str, sql: &str) -> Result<Option<Vec<Row>>> {
        Ok(self.attempt(sql).await?.inspect_err(|it| self.unless_for_values(matters, what, it)).ok())
    }

    /// Sends one of the check's own reads.
    pub async fn read(&mut self, matters: Matters, what: &str, sql: &str) -> Result<Option<Vec<Row>>> {
        let outcome = self.session.try_rolled_back(sql).await?;
        Ok(self.answer(matters, what, outcome))
    }

    /// Other queries rest on such a read, so its time-out may hide any break.
    pub fn answer<T>(&mut self, matters: Matters, what: &str, outcome: Result<T, Rejection>) -> Option<T> {
        let note = |rejection: Rejection| {
            let (matters, cause) = match rejection.fault {
                QueryFault::Transient => (Matters::Always, GapCause::TimedOut),
                QueryFault::Shape if rejection.cause != ErrorKind::Denied => (matters, GapCause::Failed),
                _ => (matters, GapCause::DoesNotApply),
            };
            self.add(matters, cause, format!("{what}: {rejection}"));
        };
        outcome.map_err(note).ok()
    }
}
