//! Sends the writes that the rewrite met to a clone with the original: just before it, or just after it.

use std::collections::BTreeSet;

use anyhow::Result;

use super::Claim;
use super::traffic::Log;
use super::write_session::{Logged, TimeZone, WriteSession};
use crate::engine::{QueryFault, Rejection};
use crate::fix::clones::FreshClone;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Order {
    WritesFirst,
    OriginalFirst,
}

/// A write, by its log and its position among those sent meanwhile.
pub type WriteId = (usize, usize);

#[derive(Default)]
pub struct Replayed<'a> {
    /// The writes that were committed under the rewrite, and that this order rejects.
    pub rejected: Vec<&'a Logged>,
    /// The writes that failed under the rewrite, and of which this order does not explain that.
    pub unexplained: BTreeSet<WriteId>,
}

/// One in each time zone. Each method gives the number of rows that the write changed.
struct Sessions([WriteSession; 2]);

impl Sessions {
    async fn open(clone: &FreshClone) -> Result<Self> {
        Ok(Self([
            WriteSession::open(clone, TimeZone::Server).await?,
            WriteSession::open(clone, TimeZone::Other).await?,
        ]))
    }

    fn of(&mut self, logged: &Logged) -> &mut WriteSession {
        &mut self.0[usize::from(logged.time_zone == TimeZone::Other)]
    }

    async fn commit(&mut self, logged: &Logged) -> Result<Result<u64, Rejection>> {
        self.of(logged).client.run(&logged.write.sql).await
    }

    async fn roll_back(&mut self, logged: &Logged) -> Result<Result<u64, Rejection>> {
        let answer = self.of(logged).send(&logged.write.sql).await?;
        self.of(logged).roll_back().await?;
        Ok(answer.map(|answer| answer.changed))
    }
}

pub async fn replay<'a>(clone: &FreshClone, claim: &Claim, logs: &'a [Log], order: Order) -> Result<Replayed<'a>> {
    let (mut runner, mut sent, mut replayed) = (clone.runner().await?, 0, Replayed::default());
    let mut send =
        async |files| runner.send(files, &mut ()).await?.map_err(|failed| clone.refusal("the original", &failed));
    let (mut committing, mut trying) = (Sessions::open(clone).await?, Sessions::open(clone).await?);
    for (index, (replacement, log)) in claim.replacements.iter().zip(logs).enumerate() {
        send(sent..replacement.original.start).await?;
        sent = replacement.original.end;
        for logged in &log.beforehand {
            replayed.rejected.extend(committing.commit(logged).await?.err().map(|_| logged));
        }
        if order == Order::OriginalFirst {
            // A PL/pgSQL trigger fails after a change of type in each session that ran it before, with the original too.
            for logged in log.meanwhile.iter().filter(|it| it.write.rejection.is_some()) {
                trying.roll_back(logged).await?.ok();
            }
            send(replacement.original.clone()).await?;
        }
        for (at, logged) in log.meanwhile.iter().enumerate() {
            match &logged.write.rejection {
                None => replayed.rejected.extend(committing.commit(logged).await?.err().map(|_| logged)),
                Some(failure) => {
                    let is_explained = explains(order, &trying.roll_back(logged).await?, failure);
                    replayed.unexplained.extend((!is_explained).then_some((index, at)));
                }
            }
        }
        if order == Order::WritesFirst {
            send(replacement.original.clone()).await?;
        }
    }
    send(sent..usize::MAX).await?;
    Ok(replayed)
}

/// After a rename the original rejects every write by the old name, which explains no other error.
fn explains(order: Order, answer: &Result<u64, Rejection>, failure: &Rejection) -> bool {
    match (order, answer) {
        (Order::WritesFirst, answer) => !matches!(answer, Ok(1..)),
        (Order::OriginalFirst, Ok(_)) => false,
        (Order::OriginalFirst, Err(own)) => own.fault != QueryFault::Shape || own.sqlstate == failure.sqlstate,
    }
}
