//! Compares the catalog before and after the migration for what went on the side, with no statement that names it.

mod attachments;
mod collation_mismatch;
mod columns;
mod indexes;
#[cfg(test)]
mod tests;

use anyhow::Result;
use async_trait::async_trait;

use super::requests::Requests;
use super::transition::{TablePair, Transition};
use super::{Check, CheckResults, Context, Migrated};
use crate::engine::AttachmentKind;
use crate::model::{TableName, any_matches};
use crate::rehearsal::StatementId;

#[derive(Default)]
pub struct LostObjects {
    found: Vec<Lost>,
}

#[derive(Debug)]
pub struct Lost {
    pub table: TableName,
    /// Of the trigger, key, index or column. Empty for a property of the table.
    pub name: String,
    pub kind: LostKind,
    pub place: Option<StatementId>,
}

#[derive(Debug)]
pub enum LostKind {
    Attachment(AttachmentKind, Gone),
    ForeignKey {
        columns: Vec<String>,
        parent: TableName,
        how: Gone,
    },
    /// Lookups on its first key now scan the table.
    Index {
        key: String,
    },
    /// No other of its method begins with its first key.
    SpecialIndex {
        method: String,
        key: String,
    },
    /// A materialized view has no unique index left.
    RefreshKey,
    Default,
    OnUpdate,
    NotNull,
    Collation {
        from: String,
        to: String,
    },
    /// The server no longer compares the column with this one.
    CollationMix {
        from: String,
        to: String,
        other: String,
    },
    Counter {
        from: i128,
        to: i128,
    },
    /// The table is now `UNLOGGED`, or has an engine such as `MEMORY`.
    CrashSafety {
        storage: String,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Gone {
    /// The table that took this one's name does not have it.
    WithTable,
    /// Its function was dropped with `CASCADE` and created again.
    WithRecreatedFunction,
    /// With something else that was dropped.
    WithOther,
    Disabled,
}

impl Lost {
    pub fn object(&self) -> String {
        match self.kind {
            LostKind::Attachment(AttachmentKind::InvokerRights | AttachmentKind::ViewOption, _) => {
                self.table.to_string()
            }
            _ if self.name.is_empty() => self.table.to_string(),
            _ => format!("{}.{}", self.table, self.name),
        }
    }
}

/// The losses that need no query to confirm them.
fn lost_in_catalog(transition: Transition, pairs: &[TablePair]) -> Vec<Lost> {
    let mut found = Vec::new();
    for pair in pairs {
        found.extend(attachments::lost(transition, pair));
        found.extend(attachments::lost_foreign_keys(transition, pair, pairs));
        found.extend(columns::lost(transition, pair));
        found.extend(lost_crash_safety(transition.requests, pair));
    }
    found
}

fn lost_crash_safety(requests: &Requests, pair: &TablePair) -> Option<Lost> {
    let storage = pair.after.unsafe_storage.clone().filter(|_| pair.before.unsafe_storage.is_none())?;
    let place = requests.saying(&[&storage, &pair.before.name.table]).or_else(|| requests.saying(&[&storage]));
    Some(Lost { table: pair.before.name.clone(), name: String::new(), kind: LostKind::CrashSafety { storage }, place })
}

#[async_trait]
impl Check for LostObjects {
    async fn after(&mut self, context: &Context, migrated: &Migrated<'_>) -> Result<()> {
        let transition = migrated.transition(context);
        let is_retired = |object: &str| any_matches(&context.settings.retired, object);
        let mut pairs = transition.pairs();
        pairs.retain(|pair| !is_retired(&pair.before.name.to_string()));
        // A table that became a view of another kept what it had, or is `breaking`.
        pairs.retain(|pair| {
            (pair.before.is_table(), pair.before.is_view()) == (pair.after.is_table(), pair.after.is_view())
        });
        for pair in &mut pairs {
            let table = &pair.before.name;
            pair.columns.retain(|column| !is_retired(&format!("{table}.{}", column.before.name)));
        }
        let mut found = lost_in_catalog(transition, &pairs);
        let indexes: Vec<_> = pairs.iter().flat_map(indexes::missing).collect();
        let joins = collation_mismatch::find(context, &pairs);
        if !indexes.is_empty() || !joins.is_empty() {
            let mut session = context.engine().check_session().await?;
            for index in indexes {
                found.extend(index.judge(session.as_mut(), transition.requests).await?);
            }
            for join in joins {
                found.extend(join.judge(session.as_mut()).await?);
            }
        }
        found.retain(|lost| !is_retired(&lost.object()));
        self.found = found;
        Ok(())
    }

    fn conclude(self: Box<Self>, _: &Context, results: &mut CheckResults) {
        results.lost_objects = self.found;
    }
}
