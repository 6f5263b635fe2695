//! The rewrite of a release, before it is laid out as files and proven.

use std::collections::BTreeMap;

use super::rewrite::{Expansion, Piece, Rewrite, Step};
use super::source_file::SourceFile;
use super::suspects::Charge;
use crate::model::TableName;
use crate::sql::Statement;

#[derive(Default)]
pub struct Draft {
    /// By the migration's position in the plan.
    pub files: BTreeMap<usize, DraftedFile>,
    /// What became of each statement, with its place.
    pub summaries: Vec<String>,
    pub notes: Vec<String>,
    /// The statements that are within the budget today, grow, and have no rewrite, each with the reason.
    pub refusals: Vec<String>,
    /// Those that block for as long as their table is large, and met too few rows to be rewritten.
    pub left_in: Vec<String>,
}

pub struct DraftedFile {
    pub source: SourceFile,
    pub steps: Vec<Step>,
    pub summaries: Vec<String>,
    pub notes: Vec<String>,
    pub moves: Moves,
}

/// What some rewrites do that the proof must try under writes.
#[derive(Clone, Default)]
pub struct Moves {
    /// Inserts, updates and deletes must all be proven on these.
    pub rows_of: Vec<TableName>,
    /// These get writes too, though the migrations do not name them.
    pub keys_of: Vec<TableName>,
    pub expansions: Vec<Expansion>,
}

/// One of the author's statements, with what replaces it.
pub struct Item<'a> {
    pub statement: &'a Statement,
    /// The comment lines above it.
    pub comment: String,
    pub charges: Vec<Charge>,
    /// None where it is not rewritten.
    pub pieces: Option<Vec<Piece>>,
    /// Each completes "the statement ...".
    pub summaries: Vec<String>,
}

impl<'a> Item<'a> {
    pub fn kept(statement: &'a Statement) -> Self {
        Self { statement, comment: String::new(), charges: Vec::new(), pieces: None, summaries: Vec::new() }
    }

    pub fn is_changed(&self) -> bool {
        self.pieces.is_some() || self.charges.iter().any(|it| matches!(it, Charge::Queued | Charge::Slow))
    }

    pub fn rewrites(&self) -> impl Iterator<Item = &Rewrite> {
        self.pieces.iter().flatten().filter_map(Piece::rewrite)
    }
}
