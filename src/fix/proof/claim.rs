//! What is to be proven: that some migrations may stand in for the original.

use std::ops::Range;

use anyhow::{Context, Result};

use crate::engine::{Client, Rejection};
use crate::fix::draft::{Draft, DraftedFile, Moves};
use crate::fix::refusal::refusal;
use crate::fix::rewrite::Expansion;
use crate::migrations::Options;
use crate::model::{Family, TableName};
use crate::rehearsal::Runner;
use crate::support::text::counted;

pub struct Claim {
    pub migrations: Options,
    /// What must be pending, in order; None for whatever is.
    pub names: Option<Vec<String>>,
    pub replacements: Vec<Replacement>,
}

/// Some of the original's migrations, and those that stand in for them.
pub struct Replacement {
    pub original: Range<usize>,
    pub rewritten: Range<usize>,
    pub moves: Moves,
}

impl Claim {
    /// `names` has the new migrations for each of the original's.
    pub fn of_draft(migrations: Options, draft: &Draft, names: &[Vec<String>]) -> Self {
        let replacement = |(&file, drafted): (&usize, &DraftedFile)| {
            let (start, moves) = (names[..file].iter().map(Vec::len).sum(), drafted.moves.clone());
            Replacement { original: file..file + 1, rewritten: start..start + names[file].len(), moves }
        };
        Self { migrations, names: Some(names.concat()), replacements: draft.files.iter().map(replacement).collect() }
    }

    /// For migrations or a command that stand in for all of the original.
    pub fn of_whole(migrations: Options, moves_rows_of: Vec<TableName>) -> Self {
        let moves = Moves { rows_of: moves_rows_of, ..Moves::default() };
        let all = Replacement { original: 0..usize::MAX, rewritten: 0..usize::MAX, moves };
        Self { migrations, names: None, replacements: vec![all] }
    }

    pub fn expansions(&self) -> impl Iterator<Item = &Expansion> {
        self.replacements.iter().flat_map(|it| &it.moves.expansions)
    }

    /// Ends each rename as its later release would, once both names are seen to hold the same values.
    pub async fn contract(&self, runner: &mut Runner) -> Result<()> {
        for Expansion { table, column, new_name, contract } in self.expansions() {
            let mut session = runner.open_session().await?;
            let failed = |error| refusal!("the contract of the rename to {new_name} fails: {error}");
            if let Some(old) = column {
                let differing = count_differing(session.as_mut(), table, old, new_name).await?.map_err(failed)?;
                if differing > 0 {
                    return Err(refusal!("{new_name} differs from {old} in {} of {table}", counted(differing, "row")));
                }
            }
            for sql in contract {
                session.run(sql).await?.map_err(failed)?;
            }
        }
        Ok(())
    }
}

/// The rows in which two columns differ in any byte, whatever their collation.
async fn count_differing(
    session: &mut dyn Client,
    table: &TableName,
    first: &str,
    second: &str,
) -> Result<Result<usize, Rejection>> {
    let dialect = session.dialect();
    let (first, second) = (dialect.name(first), dialect.name(second));
    let differ = match dialect.family() {
        Family::Postgres => format!(r#"{first}::text COLLATE "C" IS DISTINCT FROM {second}::text COLLATE "C""#),
        Family::Mysql => format!("NOT (CAST({first} AS BINARY) <=> CAST({second} AS BINARY))"),
    };
    match session.rows(&format!("SELECT COUNT(*) FROM {} WHERE {differ}", dialect.table(table))).await? {
        Ok(rows) => {
            Ok(Ok(rows.concat().first().and_then(|it| it.text()).context("the server gave no count")?.parse()?))
        }
        Err(rejection) => Ok(Err(rejection)),
    }
}
