//! Which migrations are pending, and in which transactions they are sent.

mod plain;

use std::path::{Path, PathBuf};

use anyhow::Result;

pub use plain::read;

use crate::engine::{self, Statement};
use crate::error::bad_input;
use crate::server::Flavour;
use crate::text;

const LARGEST_FILE: u64 = 256 << 20;

#[derive(Clone, Debug)]
pub struct Migration {
    pub name: String,
    pub path: PathBuf,
    pub statements: Vec<Statement>,
    pub wrapping: Wrapping,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wrapping {
    /// Statement by statement, with only the file's own transactions.
    None,
    /// One transaction; if the server refuses a statement in it, the file is run again with none.
    TransactionUnlessRefused,
}

#[derive(Debug, Default)]
pub struct Folder {
    pub migrations: Vec<Migration>,
    /// Files that look like migrations and are not run, each with the reason.
    pub skipped: Vec<String>,
}

fn read_script(path: &Path, flavour: Flavour) -> Result<(String, Vec<Statement>)> {
    let source = text::read(path, LARGEST_FILE)?;
    let statements = engine::split(flavour, &source)
        .map_err(|error| bad_input!("{}:{}: {}", path.display(), error.line, error.problem))?;
    Ok((source, statements))
}
