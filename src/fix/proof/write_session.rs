//! One session of the proof's application. It keeps each write that was committed, and each that was rejected.

use std::time::{Duration, Instant};

use anyhow::{Result, bail};

use crate::engine::{Client, ErrorKind, QueryFault, Rejection};
use crate::fix::clones::FreshClone;
use crate::model::TableName;
use crate::sql::Row;

/// Between two writes of a transaction, so that the migration meets the locks of the first.
const THINKING_TIME: Duration = Duration::from_millis(3);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Insert,
    Update,
    Upsert,
    KeyChange,
    Delete,
    /// It changed no row, and so proves nothing, but may have fired a trigger.
    Idle,
}

impl Kind {
    /// Those that change a row.
    pub const ALL: [Self; 5] = [Self::Insert, Self::Update, Self::Upsert, Self::KeyChange, Self::Delete];

    pub fn word(self) -> &'static str {
        ["insert", "update", "upsert", "key change", "delete", "idle write"][self as usize]
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum TimeZone {
    Server,
    /// One that no server has. It is east of UTC, so that its clock is among the times that count as "now".
    Other,
}

/// It holds production's values.
pub struct Write {
    pub table: TableName,
    pub kind: Kind,
    /// Does the same on another clone.
    pub sql: String,
    /// A condition for each key that its row has had; none in a table with no key.
    pub rows: Vec<String>,
    pub is_by_new_name: bool,
    pub rejection: Option<Rejection>,
}

/// A write whose transaction has ended.
pub struct Logged {
    pub write: Write,
    pub time_zone: TimeZone,
    pub at: Instant,
}

pub struct WriteSession {
    pub client: Box<dyn Client>,
    pub time_zone: TimeZone,
    /// The writes of the open transaction.
    open: Option<Vec<Write>>,
    pub log: Vec<Logged>,
}

/// What the server made of a write.
pub struct Answer {
    pub changed: u64,
    pub rows: Vec<Row>,
}

impl WriteSession {
    pub async fn open(clone: &FreshClone, time_zone: TimeZone) -> Result<Self> {
        let mut client = clone.engine.client().await?;
        let dialect = client.dialect();
        if dialect.either(true, false) {
            client.run("SET synchronous_commit = off").await??;
        }
        if time_zone == TimeZone::Other {
            client.run(dialect.either("SET TIME ZONE 11.75", "SET time_zone = '+11:45'")).await??;
        }
        Ok(Self { client, time_zone, open: None, log: Vec::new() })
    }

    /// Begins a transaction if none is open. A rejected write leaves that open, unless the server has ended it.
    pub async fn send(&mut self, sql: &str) -> Result<Result<Answer, Rejection>> {
        let dialect = self.client.dialect();
        if self.open.is_none() {
            self.open = Some(Vec::new());
            let begin = dialect.either("BEGIN; SET CONSTRAINTS ALL IMMEDIATE; SAVEPOINT w", "SET autocommit = 0");
            self.client.run(begin).await??;
        } else if dialect.either(true, false) {
            self.client.run("RELEASE w; SAVEPOINT w").await??;
        }
        let mut rows = Vec::new();
        let rejection = match self.client.each_row(sql, &mut |_, row| rows.push(row)).await? {
            Ok(changed) => return Ok(Ok(Answer { changed, rows })),
            Err(rejection) => rejection,
        };
        if rejection.cause == ErrorKind::Resources {
            bail!("the clone gave out: {rejection}");
        } else if rejection.fault == QueryFault::Transient {
            self.roll_back().await?;
        } else if dialect.either(true, false) {
            self.client.run("ROLLBACK TO w").await??;
        }
        Ok(Err(rejection))
    }

    pub async fn think(&self) {
        if self.open.is_some() {
            tokio::time::sleep(THINKING_TIME).await;
        }
    }

    /// Notes what became of the write that was sent last.
    pub fn note(&mut self, write: Write) {
        match &mut self.open {
            Some(open) => open.push(write),
            None => self.log.push(Logged { write, time_zone: self.time_zone, at: Instant::now() }),
        }
    }

    /// On MySQL this sends no `COMMIT`: the server's count of those tells when the migration has committed a batch.
    pub async fn commit(&mut self) -> Result<()> {
        let Some(writes) = self.open.take() else { return Ok(()) };
        let failure = self.client.run(self.client.dialect().either("COMMIT", "SET autocommit = 1")).await?.err();
        for write in writes {
            self.note(Write { rejection: write.rejection.or_else(|| failure.clone()), ..write });
        }
        Ok(())
    }

    pub async fn roll_back(&mut self) -> Result<()> {
        if self.open.take().is_some() {
            self.client.run(self.client.dialect().either("ROLLBACK", "ROLLBACK; SET autocommit = 1")).await??;
        }
        Ok(())
    }
}
