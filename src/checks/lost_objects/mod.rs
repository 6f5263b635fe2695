//! Triggers, keys, indexes and properties that were dropped implicitly, with no statement that names them.

mod attachments;
mod collation_mismatch;
mod columns;
mod indexes;
mod statements;
#[cfg(test)]
mod tests;

use anyhow::Result;
use async_trait::async_trait;

use self::indexes::MissingIndex;
use self::statements::Statements;
use super::transition::{TablePair, Transition};
use super::{Check, CheckResults, Context, Migrated};
use crate::engine::{AttachmentKind, Item, diff_relations};
use crate::model::{TableName, any_matches};
use crate::rehearsal::StatementId;
use crate::sql::operation::{Alteration, Operation};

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

/// The losses that need no query to confirm them, and the indexes whose loss does.
fn lost_in_catalog<'a>(transition: Transition<'a>, pairs: &'a [TablePair<'a>]) -> (Vec<Lost>, Vec<MissingIndex<'a>>) {
    let (mut found, mut indexes) = (Vec::new(), Vec::new());
    for pair in pairs {
        let sql = Statements { transition, pair };
        for change in diff_relations(pair.before, pair.after) {
            match change.before {
                Some(Item::Attachment(old)) => found.extend(attachments::lost(sql, old)),
                Some(Item::ForeignKey(old)) => found.extend(attachments::lost_foreign_key(sql, old, pairs)),
                Some(Item::Index(old)) => indexes.extend(MissingIndex::of(sql, old)),
                Some(Item::Relation(_)) => found.extend(lost_crash_safety(sql)),
                // A column is followed through its renames, which the pair has.
                Some(Item::Column(_) | Item::Routine(_)) | None => {}
            }
        }
        found.extend(pair.columns.iter().filter(|_| pair.before.is_table()).flat_map(|it| columns::lost(sql, it)));
    }
    (found, indexes)
}

fn lost_crash_safety(sql: Statements) -> Option<Lost> {
    let storage = sql.pair.after.unsafe_storage.clone().filter(|_| sql.pair.before.unsafe_storage.is_none())?;
    let altered = sql.last_alteration(|it| match it {
        Alteration::SetOptions(options) => options.iter().any(|(name, _)| name == "engine"),
        _ => *it == Alteration::SetLogged(false),
    });
    let place = altered.or_else(|| sql.last_on_table(|it| matches!(it, Operation::CreateTable(_))));
    let table = sql.pair.before.name.clone();
    Some(Lost { table, name: String::new(), kind: LostKind::CrashSafety { storage }, place })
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
        let (mut found, indexes) = lost_in_catalog(transition, &pairs);
        let joins = collation_mismatch::find(context, &pairs);
        if !indexes.is_empty() || !joins.is_empty() {
            let mut session = context.engine().check_session().await?;
            for index in indexes {
                found.extend(index.judge(session.as_mut()).await?);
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
