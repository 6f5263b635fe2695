//! The comment that opens a rewritten file: what it does, and how long that took.

use std::time::Duration;

use crate::fix::draft::DraftedFile;
use crate::fix::rewrite::comment;
use crate::support::duration::{measured, millis};

/// `took` is None until the rewrite has run on a clone. `files` is how many migrations the rewrite takes.
pub fn header(drafted: &DraftedFile, took: Option<Duration>, files: usize) -> String {
    let took = took.map(|took| format!(" It took {} on the clone, with no traffic.", measured(millis(took))));
    let files = if files > 1 { format!(", as {files} migrations") } else { String::new() };
    let item = |words: &String| comment(words).replace("-- ", "--   ").replacen("--   ", "-- * ", 1);
    let mut header = comment(&format!("Rewritten by migration-gate fix{files}.{}", took.unwrap_or_default()));
    header.extend(drafted.summaries.iter().map(item));
    header += &comment("Apply it with a client that stops at the first error.");
    header.extend(drafted.notes.iter().map(|note| comment(&format!("Note: {note}."))));
    header
}
