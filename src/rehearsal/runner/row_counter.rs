//! Asks the server, on the migration's own session, what each statement did to rows.

use anyhow::{Context, Result};

use crate::engine::{MigrationSession, RowCount, StatementCounts};
use crate::model::Family;
use crate::sql::Statement;

/// Counters are read while locks may be held, so only for so many tables in all. That is the same on every run, as a
/// limit on time would not be.
const MOST_TABLES_READ: usize = 100_000;
const LEAST_COST_OF_A_READING: usize = 500;
/// With these, a MySQL statement asks about the one before it, so no query of the gate's may come between them.
const LOOKS_BACK: &[&str] = &["row_count", "found_rows", "warning", "diagnostics"];

#[derive(Default)]
pub struct RowCounter {
    tables_read: usize,
}

pub enum Counting {
    ByAnswer { may_list_warnings: bool },
    ByCounters,
}

fn looks_back(statement: &Statement) -> bool {
    let head = statement.sql[..statement.sql.floor_char_boundary(1 << 12)].to_ascii_lowercase();
    LOOKS_BACK.iter().any(|word| head.contains(word))
}

impl RowCounter {
    pub async fn start(
        &mut self,
        migrator: &mut dyn MigrationSession,
        statement: &Statement,
        next: Option<&Statement>,
    ) -> Result<Counting> {
        let is_counted = statement.may_hide_writes()
            && self.tables_read < MOST_TABLES_READ
            && match migrator.dialect().family() {
                Family::Postgres => true,
                Family::Mysql => !looks_back(statement) && !next.is_some_and(looks_back),
            };
        if !is_counted {
            let writes = ["INSERT", "UPDATE", "REPLACE", "LOAD"].iter().any(|verb| statement.starts_with(verb));
            return Ok(Counting::ByAnswer { may_list_warnings: writes && !next.is_some_and(looks_back) });
        }
        let tables = migrator.start_counting().await.context("cannot read the server's counts of rows")?;
        self.tables_read += tables.max(LEAST_COST_OF_A_READING);
        Ok(Counting::ByCounters)
    }
}

impl Counting {
    /// `rows` is the number in the server's answer.
    pub async fn finish(self, migrator: &mut dyn MigrationSession, rows: u64) -> Result<StatementCounts> {
        match self {
            Self::ByCounters => Ok(migrator.counted().await.context("cannot read the server's counts of rows")?.into()),
            Self::ByAnswer { may_list_warnings } => {
                let warnings =
                    migrator.warnings(may_list_warnings).await.context("cannot read the server's warnings")?;
                Ok(StatementCounts { rows: RowCount::Affected(rows), warnings })
            }
        }
    }
}
