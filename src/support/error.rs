//! Tells the user's mistakes (exit 2) from every other error (exit 3).

/// Bad flags, gate file or input. The message names the cause, the place and the way out.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct BadInput(pub String);

/// Makes an [`anyhow::Error`] that holds a [`BadInput`].
macro_rules! bad_input {
    ($($message:tt)*) => {
        anyhow::Error::new($crate::support::error::BadInput(format!($($message)*)))
    };
}
pub(crate) use bad_input;

pub fn is_bad_input(error: &anyhow::Error) -> bool {
    error.chain().any(|cause| cause.is::<BadInput>())
}
