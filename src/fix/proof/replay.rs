//! Sends the writes that the rewrite met to a clone with the original: just before it, or just after it.

use std::collections::BTreeSet;

use anyhow::Result;

use super::Claim;
use super::traffic::Log;
use super::write_session::{Logged, TimeZone, WriteSession};
use crate::engine::{QueryFault, Rejection};
use crate::fix::clones::FreshClone;
use crate::fix::send::Sender;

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

pub async fn replay<'a>(clone: &FreshClone, claim: &Claim, logs: &'a [Log], order: Order) -> Result<Replayed<'a>> {
    let (mut sender, mut sent, mut replayed) = (Sender::start(clone, "the original").await?, 0, Replayed::default());
    let mut sessions =
        [WriteSession::open(clone, TimeZone::Server).await?, WriteSession::open(clone, TimeZone::Other).await?];
    for (index, (replacement, log)) in claim.replacements.iter().zip(logs).enumerate() {
        sender.send(sent..replacement.original.start, &mut ()).await?;
        sent = replacement.original.end;
        for logged in &log.beforehand {
            replayed.rejected.extend(sessions[0].client.run(&logged.write.sql).await?.is_err().then_some(logged));
        }
        if order == Order::OriginalFirst {
            sender.send(replacement.original.clone(), &mut ()).await?;
        }
        for (at, logged) in log.meanwhile.iter().enumerate() {
            let (session, sql) = (&mut sessions[usize::from(logged.time_zone == TimeZone::Other)], &logged.write.sql);
            let Some(failure) = &logged.write.rejection else {
                replayed.rejected.extend(session.client.run(sql).await?.is_err().then_some(logged));
                continue;
            };
            let answer = session.send(sql).await?.map(|answer| answer.changed);
            session.roll_back().await?;
            replayed.unexplained.extend((!explains(order, &answer, failure)).then_some((index, at)));
        }
        if order == Order::WritesFirst {
            sender.send(replacement.original.clone(), &mut ()).await?;
        }
    }
    sender.send(sent..usize::MAX, &mut ()).await?;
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
