//! Sends heartbeats through the clone's log, and times how long each takes to be replayed on the replica.

use std::collections::{HashMap, VecDeque};
use std::time::{Duration, Instant};

use anyhow::Result;
use tokio::sync::oneshot;

use super::SharedLedger;
use super::ledger::Reader;
use crate::engine::{LogPosition, UsageReader};
use crate::rehearsal::StatementId;

const BEAT_EVERY: Duration = Duration::from_millis(25);

struct Heartbeat {
    position: LogPosition,
    at: Instant,
    /// The statement that wrote the log since the heartbeat before.
    place: StatementId,
}

pub struct ReplicaLag {
    primary: Box<dyn UsageReader>,
    replica: Box<dyn UsageReader>,
    ledger: SharedLedger,
    /// Not yet replayed, the oldest first.
    on_the_way: VecDeque<Heartbeat>,
    /// How long the replica has worked on each statement since it last had caught up. The lag is put down to the
    /// longest, and not to a quick one that only stood behind it.
    replay_times: HashMap<StatementId, Duration>,
    looked_at: Instant,
}

impl ReplicaLag {
    pub fn new(primary: Box<dyn UsageReader>, replica: Box<dyn UsageReader>, ledger: SharedLedger) -> Self {
        ledger.with(|ledger| ledger.costs.has_replica = true);
        let (on_the_way, replay_times) = Default::default();
        Self { primary, replica, ledger, on_the_way, replay_times, looked_at: Instant::now() }
    }

    /// `ended` comes when the migrations have, with the lag past which the replica is no longer waited for.
    pub async fn follow(mut self, mut ended: oneshot::Receiver<Duration>) -> Result<()> {
        let patience = loop {
            self.beat().await?;
            self.look().await?;
            if let Ok(patience) = tokio::time::timeout(BEAT_EVERY, &mut ended).await {
                break patience.unwrap_or_default();
            }
        };
        self.beat().await?;
        while let Some(lag) = self.look().await? {
            if lag >= patience {
                self.ledger.with(|ledger| ledger.costs.is_lag_cut_short = true);
                break;
            }
            tokio::time::sleep(BEAT_EVERY).await;
        }
        Ok(())
    }

    async fn beat(&mut self) -> Result<()> {
        let (position, at) = (self.primary.heartbeat().await?, Instant::now());
        let place = self.ledger.with(|ledger| ledger.close_interval(Reader::Heartbeat, at));
        // The log from before the first statement is none of the migrations'.
        if let Some(place) = place.filter(|_| self.on_the_way.back().is_none_or(|last| last.position < position)) {
            self.on_the_way.push_back(Heartbeat { position, at, place });
        }
        Ok(())
    }

    /// Gives the lag, unless the replica has caught up.
    async fn look(&mut self) -> Result<Option<Duration>> {
        let now = Instant::now();
        let (replayed, since) = (self.replica.replayed().await?, std::mem::replace(&mut self.looked_at, now));
        self.on_the_way.drain(..self.on_the_way.partition_point(|heartbeat| heartbeat.position <= replayed));
        let Some(oldest) = self.on_the_way.front() else {
            self.replay_times.clear();
            return Ok(None);
        };
        let lag = now.saturating_duration_since(oldest.at);
        *self.replay_times.entry(oldest.place).or_default() += lag.min(now - since);
        if let Some((place, _)) = self.replay_times.iter().max_by_key(|(place, time)| (**time, **place)) {
            self.ledger.with(|ledger| {
                let usage = ledger.costs.statements.entry(*place).or_default();
                usage.replica_lag = usage.replica_lag.max(lag);
            });
        }
        Ok(Some(lag))
    }
}
