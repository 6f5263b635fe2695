//! Exit codes, all in one place.

use std::process::ExitCode;

use crate::model::Verdict;
use crate::support::error::is_bad_input;
use crate::support::signals::StopSignal;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Exit {
    Passed = 0,
    Failed = 1,
    BadInput = 2,
    NoVerdict = 3,
    Interrupted = 130,
    Terminated = 143,
}

impl Exit {
    pub fn is_by_signal(self) -> bool {
        matches!(self, Self::Interrupted | Self::Terminated)
    }

    pub fn of_error(error: &anyhow::Error) -> Self {
        if is_bad_input(error) { Self::BadInput } else { Self::NoVerdict }
    }
}

impl From<StopSignal> for Exit {
    fn from(signal: StopSignal) -> Self {
        match signal {
            StopSignal::Interrupt => Self::Interrupted,
            StopSignal::Terminate => Self::Terminated,
        }
    }
}

impl From<Verdict> for Exit {
    fn from(verdict: Verdict) -> Self {
        match verdict {
            Verdict::Pass => Self::Passed,
            Verdict::Fail => Self::Failed,
            Verdict::Error => Self::NoVerdict,
        }
    }
}

impl From<Exit> for ExitCode {
    fn from(exit: Exit) -> Self {
        Self::from(exit as u8)
    }
}
