//! What is to be proven: that some migrations may stand in for the original.

use std::ops::Range;

use anyhow::{Context, Result};

use crate::engine::{Client, Rejection};
use crate::fix::draft::Draft;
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
    /// Inserts, updates and deletes must all be proven on these.
    pub moves_rows_of: Vec<TableName>,
    /// These get writes too, though the migrations do not name them.
    pub moves_keys_of: Vec<TableName>,
    pub expansions: Vec<Expansion>,
}

impl Claim {
    /// `names` has the new migrations for each of the original's.
    pub fn of_draft(migrations: Options, draft: &Draft, names: &[Vec<String>]) -> Self {
        let replacement = |&file: &usize| {
            let start = names[..file].iter().map(Vec::len).sum();
            Replacement {
                original: file..file + 1,
                rewritten: start..start + names[file].len(),
                moves_rows_of: draft.moves_rows_of.iter().filter(|it| it.0 == file).map(|it| it.1.clone()).collect(),
                moves_keys_of: draft.moves_keys_of.iter().filter(|it| it.0 == file).map(|it| it.1.clone()).collect(),
                expansions: draft.expansions.iter().filter(|it| it.0 == file).map(|it| it.1.clone()).collect(),
            }
        };
        Self { migrations, names: Some(names.concat()), replacements: draft.files.keys().map(replacement).collect() }
    }

    /// For migrations or a command that stand in for all of the original.
    pub fn of_whole(migrations: Options, moves_rows_of: Vec<TableName>) -> Self {
        let (original, rewritten) = (0..usize::MAX, 0..usize::MAX);
        let all = Replacement { original, rewritten, moves_rows_of, moves_keys_of: Vec::new(), expansions: Vec::new() };
        Self { migrations, names: None, replacements: vec![all] }
    }

    pub fn expansions(&self) -> impl Iterator<Item = &Expansion> {
        self.replacements.iter().flat_map(|it| &it.expansions)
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
