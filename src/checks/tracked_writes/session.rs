//! A session that writes as an application does. It logs each write that was committed, and each that was rejected.

use std::time::{Duration, Instant};

use anyhow::{Result, bail};

use crate::engine::queries::Values;
use crate::engine::{Client, Engine, ErrorKind, QueryFault, Rejection};
use crate::model::{Family, TableName};
use crate::rehearsal::StatementId;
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
    /// What it sets, by the columns' positions before the migration.
    pub values: Values,
    pub is_by_new_name: bool,
    pub rejection: Option<Rejection>,
}

/// Where the migration stood.
#[derive(Clone, Copy, Default)]
pub struct Moment {
    /// The statement that was running, or had just ended.
    pub place: StatementId,
    pub is_between_statements: bool,
}

/// A write whose transaction has ended.
pub struct Logged {
    pub write: Write,
    pub time_zone: TimeZone,
    pub moment: Moment,
    pub at: Instant,
}

pub struct WriteSession {
    pub client: Box<dyn Client>,
    time_zone: TimeZone,
    /// Otherwise a write begins a transaction, which lasts until `commit`.
    is_autocommit: bool,
    /// The writes of the open transaction.
    open: Option<Vec<Write>>,
    pub moment: Moment,
    pub log: Vec<Logged>,
}

/// What the server made of a write.
pub struct Answer {
    pub changed: u64,
    pub rows: Vec<Row>,
}

/// The statements around a transaction's writes. On PostgreSQL only a savepoint lets it outlive a rejected one. MySQL is
/// sent no `COMMIT`: the server's count of those tells when the migration has committed a batch.
struct TransactionSql {
    begin: &'static str,
    before_next_write: Option<&'static str>,
    after_rejection: Option<&'static str>,
    commit: &'static str,
    roll_back: &'static str,
}

impl TransactionSql {
    fn of(client: &dyn Client) -> Self {
        match client.dialect().family() {
            Family::Postgres => Self {
                begin: "BEGIN; SET CONSTRAINTS ALL IMMEDIATE; SAVEPOINT w",
                before_next_write: Some("RELEASE w; SAVEPOINT w"),
                after_rejection: Some("ROLLBACK TO w"),
                commit: "COMMIT",
                roll_back: "ROLLBACK",
            },
            Family::Mysql => Self {
                begin: "SET autocommit = 0",
                before_next_write: None,
                after_rejection: None,
                commit: "SET autocommit = 1",
                roll_back: "ROLLBACK; SET autocommit = 1",
            },
        }
    }
}

impl WriteSession {
    /// One in which each write commits by itself, with the settings that the client has.
    pub fn new(client: Box<dyn Client>) -> Self {
        let (open, moment, log) = Default::default();
        Self { client, time_zone: TimeZone::Server, is_autocommit: true, open, moment, log }
    }

    /// One whose latency is of no interest.
    pub async fn open(engine: &dyn Engine, time_zone: TimeZone) -> Result<Self> {
        let mut client = engine.client().await?;
        let settings = match (client.dialect().family(), time_zone) {
            (Family::Postgres, TimeZone::Server) => Some("SET synchronous_commit = off"),
            (Family::Postgres, TimeZone::Other) => Some("SET synchronous_commit = off; SET TIME ZONE 11.75"),
            (Family::Mysql, TimeZone::Server) => None,
            (Family::Mysql, TimeZone::Other) => Some("SET time_zone = '+11:45'"),
        };
        if let Some(settings) = settings {
            client.run(settings).await??;
        }
        Ok(Self { time_zone, ..Self::new(client) })
    }

    pub fn with_transactions(self) -> Self {
        Self { is_autocommit: false, ..self }
    }

    /// A rejected write leaves its transaction open, unless the server has ended that.
    pub(super) async fn send(&mut self, sql: &str) -> Result<Result<Answer, Rejection>> {
        let transaction = TransactionSql::of(self.client.as_ref());
        if self.open.is_none() && !self.is_autocommit {
            self.open = Some(Vec::new());
            self.client.run(transaction.begin).await??;
        } else if let Some(savepoint) = transaction.before_next_write.filter(|_| self.open.is_some()) {
            self.client.run(savepoint).await??;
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
        } else if let Some(undo) = transaction.after_rejection.filter(|_| self.open.is_some()) {
            self.client.run(undo).await??;
        }
        Ok(Err(rejection))
    }

    pub async fn think(&self) {
        if self.open.is_some() {
            tokio::time::sleep(THINKING_TIME).await;
        }
    }

    /// Notes what became of the write that was sent last.
    pub(super) fn note(&mut self, write: Write) {
        match &mut self.open {
            Some(open) => open.push(write),
            None => self.log.push(Logged { write, time_zone: self.time_zone, moment: self.moment, at: Instant::now() }),
        }
    }

    pub async fn commit(&mut self) -> Result<()> {
        let Some(writes) = self.open.take() else { return Ok(()) };
        let failure = self.client.run(TransactionSql::of(self.client.as_ref()).commit).await?.err();
        for write in writes {
            self.note(Write { rejection: write.rejection.or_else(|| failure.clone()), ..write });
        }
        Ok(())
    }

    pub(super) async fn roll_back(&mut self) -> Result<()> {
        if self.open.take().is_some() {
            self.client.run(TransactionSql::of(self.client.as_ref()).roll_back).await??;
        }
        Ok(())
    }
}
