//! Keeps with the cache's entry which derived queries work on the snapshot, for the objects whose queries do not depend
//! on the migrations' text. They have sample rows in them, as the entry has all rows.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{BufReader, BufWriter};
use std::path::PathBuf;
use std::time::SystemTime;

use anyhow::{Context as _, Result};
use serde::{Deserialize, Serialize};

use super::Scope;
use super::checked_routine::CheckedRoutine;
use super::checked_table::CheckedTable;
use super::counters::Counters;
use super::trial::{Gap, GapCause, Trial};
use crate::engine::ForeignKey;

/// Each by its object's full name, with the gaps that it left.
#[derive(Serialize, Deserialize)]
pub struct ByObject<T>(BTreeMap<String, (T, Vec<Gap>)>);

impl<T> Default for ByObject<T> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<T: Clone> ByObject<T> {
    /// For the object that the trial has turned to, which gets the gaps again.
    pub fn get(&self, trial: &mut Trial, is_valid: impl Fn(&T) -> bool) -> Option<T> {
        let (known, gaps) = self.0.get(trial.object()).filter(|(known, _)| is_valid(known))?;
        trial.gaps.extend_from_slice(gaps);
        Some(known.clone())
    }

    /// Unless another run might have other gaps.
    pub fn keep(&mut self, trial: &Trial, found: &T) {
        if trial.new_gaps().iter().all(|gap| gap.cause == GapCause::DoesNotApply) {
            self.0.entry(trial.object().into()).or_insert_with(|| (found.clone(), trial.new_gaps().into()));
        }
    }
}

#[derive(Default, Serialize, Deserialize)]
pub struct CachedQueries {
    /// Of all that they depend on beside the entry.
    key: String,
    pub tables: ByObject<CheckedTable>,
    pub foreign_keys: ByObject<Vec<ForeignKey>>,
    pub routines: ByObject<CheckedRoutine>,
    pub counters: ByObject<Counters>,
    #[serde(skip)]
    file: Option<PathBuf>,
    #[serde(skip)]
    count_when_read: usize,
}

impl CachedQueries {
    /// Empty where the file is missing or damaged, or is of another program or other settings.
    pub fn read(entry: Option<&PathBuf>, scope: &Scope) -> Self {
        let (kind, day) = match () {
            // Inserts with today's date are among these, and a partition for today may be missing.
            () if scope.focus.is_everywhere => ("command", crate::model::timestamp(SystemTime::now())[..10].to_owned()),
            () if scope.focus.may_change_rights() => ("rights", String::new()),
            () => ("files", String::new()),
        };
        let program = std::env::current_exe().and_then(fs::metadata).and_then(|it| Ok((it.len(), it.modified()?)));
        let Some((entry, program)) = entry.zip(program.ok()) else { return Self::default() };
        let names: Vec<_> = scope.schema.relations.keys().collect();
        let all = format!("{program:?} {day} {:?} {:?} {:?} {names:?}", scope.retired, scope.roles, scope.named_roles);
        let (key, file) = (blake3::hash(all.as_bytes()).to_string(), entry.join(format!("queries-{kind}.json")));
        let stored = File::open(&file).ok().and_then(|file| serde_json::from_reader(BufReader::new(file)).ok());
        let stored: Self = stored.filter(|it: &Self| it.key == key).unwrap_or_default();
        Self { key, file: Some(file), count_when_read: stored.count(), ..stored }
    }

    /// False for a run that has no cache, and so need not fill this.
    pub fn is_in_use(&self) -> bool {
        self.file.is_some()
    }

    fn count(&self) -> usize {
        self.tables.0.len() + self.foreign_keys.0.len() + self.routines.0.len() + self.counters.0.len()
    }

    /// The file appears whole or not at all.
    pub fn save(&self) -> Result<()> {
        let Some(file) = self.file.as_ref().filter(|_| self.count() > self.count_when_read) else { return Ok(()) };
        let mut draft = BufWriter::new(tempfile::NamedTempFile::new_in(file.parent().context("it has no folder")?)?);
        serde_json::to_writer(&mut draft, self)?;
        draft.into_inner().map_err(|error| error.into_error())?.persist(file)?;
        Ok(())
    }
}
