//! A schema change, and whether the server makes it without blocking. It is asked on an empty copy of the table.

use anyhow::Result;

use super::procedure::DIALECT;
use super::table::Table;
use crate::engine::Client;
use crate::fix::parsed::{Parsed, Verb, outer};
use crate::support::text::listed;

/// The best first.
const OPTIONS: [&str; 2] = ["ALGORITHM=INSTANT", "LOCK=NONE"];
/// From 11.2 MariaDB also copies a table without a lock, but not one that a cascade changes. Its empty copy has no
/// foreign key, and so would not tell.
const OPTIONS_UNDER_A_CASCADE: [&str; 2] = ["ALGORITHM=INSTANT", "ALGORITHM=INPLACE, LOCK=NONE"];

pub struct Change {
    /// As an `ALTER TABLE` has them, without `ALGORITHM` and `LOCK`.
    pub actions: String,
    /// The author asked for a copy or a lock.
    pub asks_to_block: bool,
    /// With this option the server makes the change, and lets writes through.
    pub online: Option<&'static str>,
}

impl Change {
    pub async fn try_out(session: &mut dyn Client, statement: &Parsed<'_>, table: &Table) -> Result<Option<Self>> {
        let Some(mut change) = Self::read(statement) else { return Ok(None) };
        let copy = format!("{}_gate_trial_{:08x}", table.prefix, crc32fast::hash(table.name.table.as_bytes()));
        let mut is_refused = false;
        if session.run(&format!("CREATE TABLE {copy} LIKE {}", table.sql())).await?.is_err() {
            return Ok(None);
        }
        let has_cascade = table.foreign_keys.iter().any(|key| key.cascades());
        for option in if has_cascade { OPTIONS_UNDER_A_CASCADE } else { OPTIONS } {
            // No comma comes before `PARTITION BY`.
            let comma = if DIALECT.tokens(&change.actions).starts_with(&["partition"]) { "" } else { "," };
            match session.run(&format!("ALTER TABLE {copy} {option}{comma} {}", change.actions)).await? {
                Ok(_) => change.online = Some(option),
                Err(rejection) => is_refused = rejection.sqlstate == "0A000",
            }
            if change.online.is_some() {
                break;
            }
        }
        session.run(&format!("DROP TABLE {copy}")).await??;
        // Any other error is about what the copy lacks, such as a foreign key to drop.
        Ok((change.online.is_some() || is_refused).then_some(change))
    }

    fn read(statement: &Parsed) -> Option<Self> {
        let rest = statement.rest();
        let asks_to_block = rest.windows(3).any(|it| {
            it[0].is_any(&["algorithm", "lock"]) && it[1..].iter().any(|it| it.is_any(&["copy", "shared", "exclusive"]))
        });
        let actions = match statement.verb {
            // On the copy, these would rename it or reach into another table.
            Verb::AlterTable if statement.has(&["rename", "tablespace"]) => return None,
            Verb::AlterTable if statement.has(&["partition"]) && !statement.tokens.contains(&["partition", "by"]) => {
                return None;
            }
            Verb::AlterTable => {
                let own = statement.actions().into_iter().filter(|action| !action[0].is_any(&["algorithm", "lock"]));
                listed(own.map(|action| statement.text(action)))
            }
            Verb::CreateIndex => {
                let index = statement.text(&statement.tokens[1..outer(&statement.tokens, &["on"])?]);
                let end = outer(rest, &["algorithm", "lock"]).unwrap_or(rest.len());
                format!("ADD {index} {}", statement.text(&rest[..end]))
            }
            _ => return None,
        };
        (!actions.is_empty()).then_some(Self { actions, asks_to_block, online: None })
    }
}
