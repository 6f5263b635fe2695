//! What live traffic would see at each commit: whether something that is there before and after is gone or changed
//! in between, such as a view, a trigger that is off, an index, or all rows of a table.

use std::collections::BTreeSet;

use anyhow::Result;

use super::commits::Repeats;
use super::indexes::Indexes;
use super::schema::{self, Definitions, Object};
use crate::engine::CheckSession;
use crate::fix::clones::FreshClone;
use crate::migrations::Plan;
use crate::model::TableName;
use crate::rehearsal::Observer;
use crate::sql::Statement;

pub struct HalfWay<'a> {
    original: &'a Plan,
    session: Box<dyn CheckSession>,
    /// Those that the original names.
    tables: Vec<TableName>,
    indexes: Indexes,
    /// None where every commit is looked at.
    repeats: Option<Repeats>,
    start: Definitions,
    gone: BTreeSet<Object>,
    changed: BTreeSet<Object>,
}

impl<'a> HalfWay<'a> {
    pub async fn start(clone: &FreshClone, original: &'a Plan) -> Result<Self> {
        let mut session = schema::session(clone).await?;
        let named: BTreeSet<_> =
            original.migrations.iter().flat_map(|it| &it.statements).flat_map(|it| &it.mentions).collect();
        let tables = session.schema().await?.relations.into_keys().filter(|name| named.contains(&name.table)).collect();
        let (start, gone, changed) = Default::default();
        let indexes = Indexes::read(session.as_mut()).await?;
        let mut half_way = Self { original, session, tables, indexes, repeats: None, start, gone, changed };
        half_way.start = half_way.read().await?;
        Ok(half_way)
    }

    /// Not for the original: what is overlooked there would be held against the rewrite.
    pub fn skipping_repeats(self) -> Self {
        Self { repeats: Some(Repeats::default()), ..self }
    }

    async fn read(&mut self) -> Result<Definitions> {
        let mut now = schema::read(self.session.as_mut(), self.original).await?;
        now.retain(|object, _| object.matters_half_way());
        let served = self.indexes.served_by(&Indexes::read(self.session.as_mut()).await?);
        now.extend(served.into_iter().map(|object| (object, String::new())));
        for table in &self.tables {
            let query = format!("SELECT 1 FROM {} LIMIT 1", self.session.dialect().table(table));
            if self.session.rows(&query).await?.is_ok_and(|rows| !rows.is_empty()) {
                now.insert(Object { kind: "the rows of".into(), name: table.to_string() }, String::new());
            }
        }
        Ok(now)
    }

    /// After the last statement.
    pub async fn disturbed(mut self) -> Result<BTreeSet<Object>> {
        let end = self.read().await?;
        let gone = self.gone.into_iter().filter(|object| end.contains_key(object));
        Ok(gone.chain(self.changed.into_iter().filter(|object| end.get(object) == self.start.get(object))).collect())
    }
}

impl Observer for HalfWay<'_> {
    async fn committed(&mut self, statements: &[Statement]) -> Result<()> {
        let only_sets = matches!(statements, [only] if only.starts_with("SET"));
        if only_sets || self.repeats.as_mut().is_some_and(|repeats| repeats.may_skip(statements)) {
            return Ok(());
        }
        let now = self.read().await?;
        for (object, definition) in &self.start {
            match now.get(object) {
                Some(same) if same == definition => {}
                _ if object.kind == "trigger" && has_a_stand_in(definition, &now) => {}
                None => drop(self.gone.insert(object.clone())),
                Some(_) => drop(self.changed.insert(object.clone())),
            }
        }
        Ok(())
    }
}

/// A MySQL trigger cannot move to another table, so a copy under another name may do its work meanwhile. Whether that
/// fires as often is for the writes to show.
fn has_a_stand_in(trigger: &str, now: &Definitions) -> bool {
    let parts = |definition: &str| {
        let (event, body) = definition.split_once(schema::TRIGGER_BODY)?;
        Some((event.to_owned(), body.split_whitespace().collect::<String>()))
    };
    let Some((event, body)) = parts(trigger) else { return false };
    let triggers = now.iter().filter(|(object, _)| object.kind == "trigger");
    triggers.filter_map(|(_, definition)| parts(definition)).any(|other| other.0 == event && other.1.contains(&body))
}
