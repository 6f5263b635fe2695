//! Sends logged writes to another clone, each in the time zone that it had.

use anyhow::Result;

use super::session::{Logged, TimeZone, WriteSession};
use crate::engine::{Engine, Rejection};

/// Each method gives the number of rows that the write changed.
pub struct Replay {
    committing: [WriteSession; 2],
    trying: [WriteSession; 2],
}

fn in_zone_of<'a>([server, other]: &'a mut [WriteSession; 2], logged: &Logged) -> &'a mut WriteSession {
    match logged.time_zone {
        TimeZone::Server => server,
        TimeZone::Other => other,
    }
}

impl Replay {
    pub async fn open(engine: &dyn Engine) -> Result<Self> {
        let open = |time_zone| WriteSession::open(engine, time_zone);
        let committing = [open(TimeZone::Server).await?, open(TimeZone::Other).await?];
        let trying = [open(TimeZone::Server).await?, open(TimeZone::Other).await?];
        Ok(Self { committing, trying: trying.map(WriteSession::with_transactions) })
    }

    pub async fn commit(&mut self, logged: &Logged) -> Result<Result<u64, Rejection>> {
        let answer = in_zone_of(&mut self.committing, logged).send(&logged.write.sql).await?;
        Ok(answer.map(|answer| answer.changed))
    }

    pub async fn try_rolled_back(&mut self, logged: &Logged) -> Result<Result<u64, Rejection>> {
        let session = in_zone_of(&mut self.trying, logged);
        let answer = session.send(&logged.write.sql).await?;
        session.roll_back().await?;
        Ok(answer.map(|answer| answer.changed))
    }
}
