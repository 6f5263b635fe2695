//! `migration-gate cache`.

use std::time::Duration;

use anyhow::Result;
use indicatif::{DecimalBytes, HumanDuration};

use super::exit::Exit;
use super::flags::{CacheAction, CacheCommand};
use super::project;
use crate::gate;
use crate::report::console::say;
use crate::sandbox::{Cache, CacheLimits};
use crate::support::error::bad_input;
use crate::support::text::{counted, printable};

pub fn command(flags: CacheCommand) -> Result<Exit> {
    let file = project::gate_file(true).filter(|_| !flags.cache.has_folder());
    let mut gate = gate::read(file.as_deref())?;
    flags.cache.override_in(&mut gate);
    let folder = gate
        .sandbox
        .cache
        .ok_or_else(|| bad_input!("HOME is not set, so there is no usual cache; pass --cache-dir"))?;
    let limits = if flags.all { CacheLimits { bytes: 0, age: Duration::ZERO } } else { gate.sandbox.cache_limits };
    let cache = folder.exists().then(|| Cache::open(&folder)).transpose()?;
    let (verb, entries) = match flags.action {
        CacheAction::List => ("holds", cache.map(|cache| cache.list())),
        CacheAction::Prune => ("was rid of", cache.map(|cache| cache.prune(limits))),
    };
    let entries = entries.unwrap_or_default();
    for entry in &entries {
        say(&format!(
            "{}  {:>10}  {:>10} old  {}",
            entry.key,
            DecimalBytes(entry.bytes).to_string(),
            HumanDuration(entry.age).to_string(),
            printable(&entry.snapshot)
        ));
    }
    let total = DecimalBytes(entries.iter().map(|entry| entry.bytes).sum());
    say(&format!("{} {verb} {}, {total}", folder.display(), counted(entries.len(), "restored snapshot")));
    if flags.action == CacheAction::List {
        say(&format!("limits: {}, and {} from each restore", DecimalBytes(limits.bytes), HumanDuration(limits.age)));
    }
    Ok(Exit::Passed)
}
