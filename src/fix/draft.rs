//! The rewrite of a release, before it is laid out as files and proven.

use std::collections::BTreeMap;

use super::rewrite::{Expansion, Piece, Step};
use super::source_file::SourceFile;
use super::suspects::Charge;
use crate::model::TableName;
use crate::sql::Statement;

#[derive(Default)]
pub struct Draft {
    /// By the migration's position in the plan.
    pub files: BTreeMap<usize, DraftedFile>,
    pub summaries: Vec<String>,
    pub notes: Vec<String>,
    /// The statements that are within the budget today, grow, and have no rewrite, each with the reason.
    pub refusals: Vec<String>,
    /// Those that block for as long as their table is large, and met too few rows to be rewritten.
    pub left_in: Vec<String>,
    /// Each with its migration's position.
    pub moves_rows_of: Vec<(usize, TableName)>,
    pub moves_keys_of: Vec<(usize, TableName)>,
    pub expansions: Vec<(usize, Expansion)>,
}

pub struct DraftedFile {
    pub source: SourceFile,
    pub steps: Vec<Step>,
    pub summaries: Vec<String>,
    pub notes: Vec<String>,
}

/// One of the author's statements, with what replaces it.
pub struct Item<'a> {
    pub statement: &'a Statement,
    /// The comment lines above it.
    pub comment: String,
    pub charges: Vec<Charge>,
    /// None where it is not rewritten.
    pub pieces: Option<Vec<Piece>>,
}

impl Item<'_> {
    pub fn is_changed(&self) -> bool {
        self.pieces.is_some() || self.charges.iter().any(|it| matches!(it, Charge::Queued | Charge::Slow))
    }
}
