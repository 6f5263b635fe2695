//! A schema change, and whether the server makes it without blocking. It is asked on an empty copy of the table.

use anyhow::Result;

use super::table::Table;
use crate::engine::Client;
use crate::fix::operations::is_rename;
use crate::sql::operation::{Alteration, Clause, ColumnOption, ConstraintKind, CreateIndex, Operation};

/// The best first.
const OPTIONS: [&str; 2] = ["ALGORITHM=INSTANT", "LOCK=NONE"];
/// From 11.2 MariaDB also copies a table without a lock, but not one that a cascade changes. Its empty copy has no
/// foreign key, and so would not tell.
const OPTIONS_UNDER_A_CASCADE: [&str; 2] = ["ALGORITHM=INSTANT", "ALGORITHM=INPLACE, LOCK=NONE"];

pub struct Change {
    /// As an `ALTER TABLE` has them, without `ALGORITHM` and `LOCK`.
    pub actions: String,
    /// What stands between an option and those.
    separator: &'static str,
    /// The author asked for a copy or a lock.
    pub asks_to_block: bool,
    /// With this option the server makes the change, and lets writes through.
    pub online: Option<&'static str>,
}

impl Change {
    pub async fn try_out(session: &mut dyn Client, operation: &Operation, table: &Table) -> Result<Option<Self>> {
        let Some(mut change) = Self::of(operation) else { return Ok(None) };
        let copy = format!("{}_gate_trial_{:08x}", table.prefix, crc32fast::hash(table.name.table.as_bytes()));
        let mut is_refused = false;
        if session.run(&format!("CREATE TABLE {copy} LIKE {}", table.sql())).await?.is_err() {
            return Ok(None);
        }
        let has_cascade = table.foreign_keys.iter().any(|key| key.cascades());
        for option in if has_cascade { OPTIONS_UNDER_A_CASCADE } else { OPTIONS } {
            match session.run(&format!("ALTER TABLE {copy} {option}{}{}", change.separator, change.actions)).await? {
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

    /// The server refuses that rather than blocks.
    pub fn without_a_lock(self) -> Self {
        Self { online: Some(OPTIONS[1]), ..self }
    }

    pub fn of(operation: &Operation) -> Option<Self> {
        let (clauses, index) = match operation {
            Operation::AlterTable(alter) => (&alter.actions, None),
            Operation::CreateIndex(create) => (&create.options, Some(add_index(create)?)),
            _ => return None,
        };
        if clauses.iter().any(|it| reaches_beyond_the_copy(&it.kind)) {
            return None;
        }
        let blocks = |it: &Clause<Alteration>| match &it.kind {
            Alteration::Algorithm(value) | Alteration::Lock(value) => {
                Some(["copy", "shared", "exclusive"].contains(&&**value))
            }
            _ => None,
        };
        // No comma comes before `PARTITION BY`.
        let separator = |it: &Clause<Alteration>| if it.kind == Alteration::PartitionBy { " " } else { ", " };
        let own = clauses.iter().filter(|it| blocks(it).is_none()).map(|it| (separator(it), &it.text));
        let mut own = index.iter().map(|text| (", ", text)).chain(own);
        let (separator, first) = own.next()?;
        let actions = own.fold(first.clone(), |all, (separator, text)| all + separator + text);
        Some(Self {
            actions,
            separator,
            asks_to_block: clauses.iter().any(|it| blocks(it) == Some(true)),
            online: None,
        })
    }
}

/// Whether InnoDB makes this kind of change with `LOCK=NONE`, as a rule.
pub fn needs_no_lock(operation: &Operation) -> bool {
    let is_plain = |kind: &ConstraintKind| matches!(kind, ConstraintKind::Index | ConstraintKind::Unique);
    let fills_rows = |it: &Clause<ColumnOption>| {
        matches!(
            it.kind,
            ColumnOption::Identity | ColumnOption::Generated { is_stored: true } | ColumnOption::Constraint(_)
        )
    };
    let is_online = |change: &Alteration| match change {
        Alteration::AddConstraint(constraint) => is_plain(&constraint.kind),
        Alteration::AddColumn { column, .. } => !column.options.iter().any(fills_rows),
        Alteration::DropConstraint { name, .. } => !name.is("PRIMARY"),
        other => matches!(other, Alteration::DropColumn { .. } | Alteration::Algorithm(_) | Alteration::Lock(_)),
    };
    match operation {
        Operation::CreateIndex(create) => is_plain(&create.kind),
        _ => operation.table_changes().all(is_online),
    }
}

fn add_index(create: &CreateIndex) -> Option<String> {
    let kind = match create.kind {
        ConstraintKind::Unique => "UNIQUE ",
        ConstraintKind::Fulltext => "FULLTEXT ",
        ConstraintKind::Spatial => "SPATIAL ",
        _ => "",
    };
    let unless_there = if create.if_not_exists { "IF NOT EXISTS " } else { "" };
    Some(format!("ADD {kind}INDEX {unless_there}{} {}", create.name.as_ref()?.text, create.definition))
}

/// On a copy it would rename that, or reach into another table.
fn reaches_beyond_the_copy(change: &Alteration) -> bool {
    use Alteration::{ChangePartitions, EmptyPartitions, ExchangePartition, SetOptions, SetTablespace};
    is_rename(change)
        || matches!(change, SetTablespace | EmptyPartitions(_) | ExchangePartition(_) | ChangePartitions)
        || matches!(change, SetOptions(options) if options.iter().any(|(name, _)| name == "tablespace"))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fix::mysql::procedure::DIALECT;

    #[test]
    fn a_change_has_all_of_its_statement_but_the_algorithm_and_the_lock() {
        for (sql, expected) in [
            ("ALTER TABLE t ADD INDEX (a), ALGORITHM=COPY, DROP b", Some(("ADD INDEX (a), DROP b", true))),
            ("ALTER TABLE t DROP b PARTITION BY HASH (id)", Some(("DROP b PARTITION BY HASH (id)", false))),
            (
                "CREATE UNIQUE INDEX i USING HASH ON t (a) LOCK=SHARED",
                Some(("ADD UNIQUE INDEX i USING HASH (a)", true)),
            ),
            ("ALTER TABLE t ADD b INT, RENAME TO u", None),
            ("ALTER TABLE t EXCHANGE PARTITION p WITH TABLE u", None),
            ("ALTER TABLE t ALGORITHM=COPY", None),
        ] {
            let change = Change::of(&DIALECT.parse(sql).operation);
            assert_eq!(change.as_ref().map(|it| (&*it.actions, it.asks_to_block)), expected, "{sql}");
        }
    }
}
