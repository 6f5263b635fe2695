//! Chooses the key by which a tracked row is found, and the column that takes its mark.

use anyhow::Result;

use super::marked_rows::MarkedRows;
use super::session::WriteSession;
use crate::engine::{Column, Relation, RelationKind, Schema, TypeClass};
use crate::model::Pattern;
use crate::support::error::bad_input;

const NO_KEY: &str = "it has no key to find a row by";

#[derive(Clone, Debug)]
pub struct Tracked {
    pub table: Pattern,
    /// The column that takes the marks.
    pub column: Option<String>,
}

impl MarkedRows {
    /// For a table that the gate file names.
    pub async fn configured(tracked: &Tracked, schema: &Schema, session: &mut WriteSession) -> Result<Self> {
        let refusal = |why: &str| bad_input!("`workload.track_writes` cannot track {}: {why}", tracked.table);
        let name_one = "with `{ table: ..., column: ... }`";
        let tables = schema
            .relations
            .values()
            .filter(|it| it.kind == RelationKind::Table && tracked.table.matches(&it.name.to_string()));
        let relation = match tables.collect::<Vec<_>>()[..] {
            [only] => only,
            [] => return Err(refusal("the snapshot has no such table")),
            _ => return Err(refusal("several tables have that name; give its schema too")),
        };
        let key = relation.addresses().next().ok_or_else(|| refusal(NO_KEY))?;
        let marked = match &tracked.column {
            Some(name) => {
                relation.position(name).filter(|at| can_take_marks(&relation.columns[*at]) && !key.contains(at))
            }
            None => free_columns(relation).first().copied(),
        };
        let no_column = format!("it needs a text or integer column outside the key for its marks; name one {name_one}");
        let marked = marked.ok_or_else(|| refusal(&no_column))?;
        let rejected = |why| refusal(&format!("{why}; name another column for the marks {name_one}"));
        Self::start(relation, key, Some(marked), session).await?.map_err(rejected)
    }

    /// Tries each column that `keeps_values` for the marks, and then none. The inner error says why nothing worked.
    pub async fn automatic(
        relation: &Relation,
        keeps_values: impl Fn(&str) -> bool,
        session: &mut WriteSession,
    ) -> Result<Result<Self, String>> {
        let counter = || relation.columns.iter().position(Column::is_counter).map(|at| vec![at]);
        let Some(key) = relation.addresses().next().or_else(counter) else { return Ok(Err(NO_KEY.into())) };
        for marked in free_columns(relation).into_iter().filter(|at| keeps_values(&relation.columns[*at].name)) {
            if let Ok(tracker) = Self::start(relation, key.clone(), Some(marked), session).await? {
                return Ok(Ok(tracker));
            }
        }
        Self::start(relation, key, None, session).await
    }
}

fn can_take_marks(column: &Column) -> bool {
    matches!(column.class, TypeClass::Text { length: 8.. } | TypeClass::Integer { .. })
        && column.is_settable()
        && !column.is_counter()
}

/// Those that can take marks. The ones whose values are least likely to mean something to a constraint come first.
fn free_columns(relation: &Relation) -> Vec<usize> {
    let is_free = |column: &Column| {
        can_take_marks(column)
            && !column.is_reference
            && relation.keys.iter().all(|key| !key.columns.contains(&column.name))
    };
    let mut free: Vec<_> = (0..relation.columns.len()).filter(|at| is_free(&relation.columns[*at])).collect();
    free.sort_by_key(|at| {
        (matches!(relation.columns[*at].class, TypeClass::Text { .. }), relation.columns[*at].is_nullable)
    });
    free.reverse();
    free
}
