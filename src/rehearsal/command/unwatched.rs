//! Runs a command straight against the clone, with no proxy and no watchdog.

use std::time::{Duration, Instant};

use anyhow::Result;
use tokio::io::AsyncRead;

use super::{network, processes};
use crate::engine::Endpoint;
use crate::migrations::Command;
use crate::model::Flavour;
use crate::rehearsal::observations::FailureReason;
use crate::rehearsal::runner::Observer;

/// How often the observer looks in.
const INTERVAL: Duration = Duration::from_millis(200);

pub async fn run_unwatched(
    command: &Command,
    name: &str,
    flavour: Flavour,
    clone: &Endpoint,
    observer: &mut impl Observer,
) -> Result<Option<FailureReason>> {
    let containment = network::contain(&command.network, [clone, clone])?;
    let (mut child, processes) = processes::start(command, flavour, clone, containment.as_ref())?;
    discard(child.stdout.take());
    discard(child.stderr.take());
    let ensure_nothing_blocked = || containment.iter().try_for_each(|it| network::ensure_nothing_blocked(it, name));
    let mut ended = None;
    loop {
        tokio::select! {
            status = child.wait(), if ended.is_none() => ended = Some((status?, Instant::now())),
            () = tokio::time::sleep(INTERVAL) => observer.committed(&[]).await?,
        }
        ensure_nothing_blocked()?;
        // A shell may return while a child that it put in the background is still migrating.
        if let Some((status, at)) = ended
            && !(status.success() && processes.may_still_connect(at.elapsed()))
        {
            return Ok((!status.success()).then(|| FailureReason::Exited(status.to_string())));
        }
    }
}

/// What a command prints may hold rows' values.
fn discard(pipe: Option<impl AsyncRead + Unpin + Send + 'static>) {
    if let Some(mut pipe) = pipe {
        tokio::spawn(async move { tokio::io::copy(&mut pipe, &mut tokio::io::sink()).await });
    }
}
