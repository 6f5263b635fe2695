//! A run's settings, from its gate file and its flags, and the baseline that they name.

use std::path::PathBuf;

use anyhow::Result;

use super::flags::RunFlags;
use super::refused;
use crate::gate::reports::Settings;
use crate::gate::{self, Gate};
use crate::model::Baseline;
use crate::report::console::note;

/// The settings, as far as they could be read.
pub struct Request {
    pub file: Option<PathBuf>,
    pub gate: Gate,
    pub readable: Result<()>,
}

impl Request {
    pub fn of(flags: RunFlags) -> Self {
        let file = flags.gate_file();
        let (mut gate, readable) = match gate::read(file.as_deref()) {
            Ok(gate) => (gate, Ok(())),
            Err(error) => {
                refused::withdraw_reports(file.as_deref());
                (Gate::default(), Err(error))
            }
        };
        let readable = readable.and(flags.override_in(&mut gate));
        Self { file, gate, readable }
    }
}

pub fn read_baseline(settings: &Settings) -> Result<Option<Baseline>> {
    let baseline = match (&settings.baseline, &settings.history) {
        (Some(path), _) => Baseline::read(path, &settings.labels)?,
        (None, Some(folder)) if folder.is_dir() => Baseline::read(folder, &settings.labels)?,
        _ => return Ok(None),
    };
    baseline.unreadable.iter().take(5).for_each(|problem| note(&format!("left out of the baseline: {problem}")));
    Ok(Some(baseline))
}
