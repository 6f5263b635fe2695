//! What live traffic would see at each commit: whether something that is there before and after is gone or changed
//! in between, such as a view, a trigger that is off, an index, or all rows of a table.

use std::collections::BTreeSet;

use anyhow::{Context, Result};

use super::commits::Repeats;
use super::disturbances::{Disturbance, Schemas};
use super::schema;
use crate::engine::queries::Queries;
use crate::engine::{CheckSession, Client, RelationKind, Schema};
use crate::fix::clones::FreshClone;
use crate::fix::operations::is_set;
use crate::migrations::Plan;
use crate::model::TableName;
use crate::rehearsal::Observer;
use crate::sql::Statement;

pub struct HalfWay<'a> {
    original: &'a Plan,
    session: Box<dyn CheckSession>,
    start: Schema,
    /// Those that the original names, and that have rows at the start.
    filled: Vec<TableName>,
    /// None where every commit is looked at.
    repeats: Option<Repeats>,
    seen: BTreeSet<Disturbance>,
}

/// A view that the server rejects shows no rows. A table that it rejects is an error.
async fn shows_rows(session: &mut dyn Client, schema: &Schema, name: &TableName) -> Result<bool> {
    let Some(relation) = schema.relations.get(name).filter(|it| it.kind != RelationKind::Remote) else {
        return Ok(false);
    };
    match session.rows(&Queries::new(session.dialect(), relation).any_row()).await? {
        Err(_) if !relation.is_table() => Ok(false),
        rows => Ok(!rows.with_context(|| format!("cannot read {name}"))?.is_empty()),
    }
}

impl<'a> HalfWay<'a> {
    pub async fn start(clone: &FreshClone, original: &'a Plan) -> Result<Self> {
        let mut session = schema::session(clone).await?;
        let named: BTreeSet<_> =
            original.migrations.iter().flat_map(|it| &it.statements).flat_map(|it| &it.mentions).collect();
        let (start, mut filled) = (schema::read(session.as_mut(), original).await?, Vec::new());
        for name in start.relations.keys().filter(|name| named.contains(&name.table)) {
            filled.extend(shows_rows(session.as_mut(), &start, name).await?.then(|| name.clone()));
        }
        Ok(Self { original, session, start, filled, repeats: None, seen: BTreeSet::new() })
    }

    /// Not for the original: what is overlooked there would be held against the rewrite.
    pub fn skipping_repeats(self) -> Self {
        Self { repeats: Some(Repeats::default()), ..self }
    }

    async fn look(&mut self, is_end: bool) -> Result<BTreeSet<Disturbance>> {
        let (now, family) =
            (schema::read(self.session.as_mut(), self.original).await?, self.session.dialect().family());
        let mut found = Schemas { family, start: &self.start, now: &now, is_end }.disturbances();
        for name in &self.filled {
            if !shows_rows(self.session.as_mut(), &now, name).await? {
                found.insert(Disturbance::Emptied(name.clone()));
            }
        }
        Ok(found)
    }

    /// After the last statement: what was only for a while.
    pub async fn disturbed(mut self) -> Result<BTreeSet<Disturbance>> {
        let for_good = self.look(true).await?;
        Ok(self.seen.into_iter().filter(|it| !it.is_among(&for_good)).collect())
    }
}

impl Observer for HalfWay<'_> {
    async fn committed(&mut self, statements: &[Statement]) -> Result<()> {
        let only_sets = matches!(statements, [only] if is_set(only.operation()));
        if !only_sets && !self.repeats.as_mut().is_some_and(|repeats| repeats.may_skip(statements)) {
            let found = self.look(false).await?;
            self.seen.extend(found);
        }
        Ok(())
    }
}
