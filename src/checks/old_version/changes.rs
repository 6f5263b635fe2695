//! What the migration has changed, as far as it decides whether a gap in the checks could hide a break.

use super::failure_cause::Schemas;
use super::focus::{add_users, uses_any};
use super::gaps::Matters;
use crate::engine::{Relation, RelationKind};
use crate::model::TableName;
use crate::sql::{Statement, Words};

pub struct Changes<'a> {
    schemas: Schemas<'a>,
    /// The objects that were not merely added to, and the views and routines that use one, by their bare names.
    narrowed: Vec<String>,
    changes_rights: bool,
}

fn is_narrowed(old: &Relation, now: &Relation) -> bool {
    old.columns.iter().any(|column| now.column(&column.name) != Some(column))
        || now.columns.iter().any(|column| column.is_required() && old.position(&column.name).is_none())
        || now.constraints.iter().any(|name| !old.constraints.contains(name))
        || old.keys.iter().any(|key| !now.keys.contains(key))
        || (old.kind, &old.code, &old.depends_on) != (now.kind, &now.code, &now.depends_on)
}

impl<'a> Changes<'a> {
    pub fn of(schemas: Schemas<'a>, statements: &[&Statement]) -> Self {
        let Schemas { before, now } = schemas;
        let relations =
            before.relations.values().filter(|old| now.successor_of(old).is_none_or(|it| is_narrowed(old, it)));
        let routines = before.routines.iter().filter(|old| !now.routines.contains(old));
        let mut narrowed =
            relations.map(|it| &it.name).chain(routines.map(|it| &it.name)).map(|it| it.table.clone()).collect();
        let views = before.relations.values().filter(|it| it.kind == RelationKind::View);
        let routines = before.routines.iter().filter_map(|it| Some((&it.name.table, it.code.as_deref()?)));
        add_users(&mut narrowed, views.map(|it| (&it.name.table, it.code.as_str())).chain(routines));
        let words = Words::of(statements.iter().copied());
        Self { schemas, narrowed, changes_rights: words.have_any(&["revoke", "policy", "row level security", "owner"]) }
    }

    pub fn make_it_matter(&self, name: &TableName, matters: Matters) -> bool {
        let old = self.schemas.before.relations.get(name);
        match matters {
            Matters::Never => false,
            Matters::IfNarrowed => {
                self.narrowed.contains(&name.table) || old.is_some_and(|it| uses_any(&it.code, &self.narrowed))
            }
            Matters::IfRightsChange => self.changes_rights,
            Matters::Always => true,
        }
    }
}
