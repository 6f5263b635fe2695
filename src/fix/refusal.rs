//! The two ways in which `fix` ends early and nothing is wrong with the gate or its input.

use crate::support::signals::StopSignal;

/// Why there is no proven fix. It never quotes the rewrite or a row.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Refusal(pub String);

/// Makes an [`anyhow::Error`] that holds a [`Refusal`].
macro_rules! refusal {
    ($($message:tt)*) => {
        anyhow::Error::new($crate::fix::refusal::Refusal(format!($($message)*)))
    };
}
pub(super) use refusal;

#[derive(Debug, thiserror::Error)]
#[error("interrupted")]
pub struct Interrupted(pub StopSignal);
