//! Looks for rows that break a foreign key, after a migration that switched its checks off. The server never does.

use anyhow::{Context, Result};

use crate::checks::transition::{TablePair, Transition};
use crate::engine::{Client, ForeignKey, Relation};
use crate::model::TableName;
use crate::rehearsal::StatementId;

#[derive(Debug)]
pub struct Orphans {
    pub table: TableName,
    pub key: String,
    pub columns: Vec<String>,
    pub parent: TableName,
    pub rows: u64,
    /// How many broke the same key before the migration. None where that is not known.
    pub rows_before: Option<u64>,
    /// The statement that switched the checks off.
    pub place: Option<StatementId>,
}

/// A foreign key that may have been broken.
pub struct Suspect<'a> {
    pub after: (&'a Relation, &'a ForeignKey),
    /// The same key before the migration.
    pub before: Option<(&'a Relation, &'a ForeignKey)>,
}

/// The new keys, and those of which either table changed.
pub fn suspects<'a>(transition: Transition<'a>, pairs: &[TablePair<'a>], changed: &[&TableName]) -> Vec<Suspect<'a>> {
    let mut suspects = Vec::new();
    for table in transition.after.relations.values() {
        let pair = pairs.iter().find(|pair| pair.after.name == table.name);
        for key in &table.foreign_keys {
            let before = pair.and_then(|pair| {
                let is_it = |old: &&ForeignKey| pair.new_names(&old.columns).as_ref() == Some(&key.columns);
                Some((pair.before, pair.before.foreign_keys.iter().find(is_it)?))
            });
            let has_changed = changed.contains(&&table.name) || changed.contains(&&key.parent);
            // A new key that is `NOT VALID` asks for old rows to be let be.
            let is_due = if before.is_some() { has_changed } else { key.is_validated };
            // MySQL lets a parent be dropped while the checks are off, and the child's inserts then fail.
            let has_parent = table.id.is_some() || transition.after.relations.contains_key(&key.parent);
            if is_due && has_parent {
                suspects.push(Suspect { after: (table, key), before });
            }
        }
    }
    suspects
}

pub async fn count(session: &mut dyn Client, (table, key): (&Relation, &ForeignKey)) -> Result<u64> {
    let dialect = session.dialect();
    let is_set = key.columns.iter().map(|column| format!("child.{} IS NOT NULL", dialect.name(column)));
    let is_equal =
        |(own, parent): (&String, &String)| format!("parent.{} = child.{}", dialect.name(parent), dialect.name(own));
    let query = format!(
        r"/* migration-gate */
        SELECT count(*) FROM {} AS child
        WHERE {} AND NOT EXISTS (SELECT 1 FROM {} AS parent WHERE {})",
        dialect.table(&table.name),
        is_set.collect::<Vec<_>>().join(" AND "),
        dialect.table(&key.parent),
        key.columns.iter().zip(&key.parent_columns).map(is_equal).collect::<Vec<_>>().join(" AND "),
    );
    session.number(&query).await.with_context(|| format!("cannot look for rows that break {}", key.name))
}
