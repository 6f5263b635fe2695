//! Sends the writes that the rewrite met to a clone with the original: just before it, or just after it.

use std::collections::BTreeSet;

use anyhow::Result;

use super::claim::Claim;
use super::traffic::Log;
use crate::checks::tracked_writes::{Logged, Replay};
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
    /// The writes that failed under the rewrite, and that this order does not take either.
    pub explained: BTreeSet<WriteId>,
    /// Otherwise the original fails after the writes that come before it.
    pub is_complete: bool,
}

pub async fn replay<'a>(clone: &FreshClone, claim: &Claim, logs: &'a [Log], order: Order) -> Result<Replayed<'a>> {
    let (mut runner, mut sent, mut replayed) = (clone.runner().await?, 0, Replayed::default());
    let mut is_taken = async |files| runner.send(files, &mut ()).await.map(|sent| sent.is_ok());
    let mut replay = Replay::open(clone.engine.as_ref()).await?;
    for (index, (replacement, log)) in claim.replacements.iter().zip(logs).enumerate() {
        if !is_taken(sent..replacement.original.start).await? {
            return Ok(replayed);
        }
        sent = replacement.original.start;
        for logged in &log.beforehand {
            replayed.rejected.extend(replay.commit(logged).await?.err().map(|_| logged));
        }
        if order == Order::OriginalFirst {
            // A PL/pgSQL trigger fails after a change of type in each session that ran it before, with the original too.
            for logged in log.meanwhile.iter().filter(|it| it.write.rejection.is_some()) {
                replay.try_rolled_back(logged).await?.ok();
            }
            if !is_taken(replacement.original.clone()).await? {
                return Ok(replayed);
            }
            sent = replacement.original.end;
        }
        for (at, logged) in log.meanwhile.iter().enumerate() {
            match &logged.write.rejection {
                None => replayed.rejected.extend(replay.commit(logged).await?.err().map(|_| logged)),
                Some(failure) => {
                    let is_explained = explains(order, &replay.try_rolled_back(logged).await?, failure);
                    replayed.explained.extend(is_explained.then_some((index, at)));
                }
            }
        }
    }
    Ok(Replayed { is_complete: is_taken(sent..usize::MAX).await?, ..replayed })
}

/// After a rename the original rejects every write by the old name, which explains no other error.
fn explains(order: Order, answer: &Result<u64, Rejection>, failure: &Rejection) -> bool {
    match (order, answer) {
        (Order::WritesFirst, answer) => !matches!(answer, Ok(1..)),
        (Order::OriginalFirst, Ok(_)) => false,
        (Order::OriginalFirst, Err(own)) => own.fault != QueryFault::Shape || own.sqlstate == failure.sqlstate,
    }
}
