//! What live traffic would find gone or changed, between the schema before the migrations and a later one.

use std::collections::BTreeSet;
use std::fmt;

use crate::engine::{
    Aspect, Attachment, AttachmentKind, Change, ChangeKind, Index, Item, Object, ObjectKind, Relation, Schema, diff,
};
use crate::model::{Family, TableName};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Disturbance {
    Gone(Object),
    Changed(Object, Aspect),
    /// One of MySQL's grants on it.
    Revoked(Object, String),
    /// Neither the index nor any other does its work.
    Unserved {
        index: Object,
        is_unique: bool,
    },
    Emptied(TableName),
}

impl Disturbance {
    /// Whether it is among `others`, or its whole object is gone there.
    pub fn is_among(&self, others: &BTreeSet<Self>) -> bool {
        others.contains(self)
            || matches!(self, Self::Changed(object, _) if others.contains(&Self::Gone(object.clone())))
    }
}

impl fmt::Display for Disturbance {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Changed(object, Aspect::Grants) | Self::Revoked(object, _) => write!(f, "the grants on {object}"),
            Self::Gone(object) | Self::Changed(object, _) => write!(f, "{object}"),
            Self::Unserved { index, is_unique } => {
                let kind = if *is_unique { "unique key" } else { "index" };
                write!(f, "the {kind} {} or its replacement", index.full_name())
            }
            Self::Emptied(table) => write!(f, "the rows of {table}"),
        }
    }
}

pub struct Schemas<'a> {
    pub family: Family,
    pub start: &'a Schema,
    pub now: &'a Schema,
    /// The migrations have ended, so no trigger is a mere stand-in.
    pub is_end: bool,
}

impl Schemas<'_> {
    pub fn disturbances(&self) -> BTreeSet<Disturbance> {
        let mut found = BTreeSet::new();
        for change in diff(self.start, self.now).iter().filter(|it| !self.has_a_stand_in(it)) {
            found.extend(self.of_change(change));
            found.extend(self.revoked(&change.object));
        }
        for table in self.start.relations.values() {
            let unserved = self.indexes(table).filter(|index| !self.is_served(index, table));
            found.extend(unserved.map(|Index { name, is_unique, .. }| Disturbance::Unserved {
                index: Object::of(&table.name, ObjectKind::Index, name),
                is_unique: *is_unique,
            }));
        }
        found
    }

    /// None for what no query of an application can tell.
    fn of_change(&self, Change { object, kind, .. }: &Change) -> Option<Disturbance> {
        let is_trigger = object.kind == ObjectKind::Attachment(AttachmentKind::Trigger);
        match kind {
            ChangeKind::Created | ChangeKind::Altered(Aspect::Validity | Aspect::Counter | Aspect::KeyOrder) => None,
            ChangeKind::Altered(Aspect::Settings | Aspect::Owner) if is_trigger => None,
            ChangeKind::Altered(aspect) => Some(Disturbance::Changed(object.clone(), *aspect)),
            ChangeKind::Dropped if self.has_moved(object) => {
                Some(Disturbance::Changed(object.clone(), Aspect::Definition))
            }
            ChangeKind::Dropped => Some(Disturbance::Gone(object.clone())),
        }
    }

    /// It is named within its schema, and so is the same one on a table of another name.
    fn has_moved(&self, object: &Object) -> bool {
        let is_named_within_schema = match self.family {
            Family::Postgres => matches!(object.kind, ObjectKind::Index | ObjectKind::Sequence),
            Family::Mysql => object.kind == ObjectKind::Attachment(AttachmentKind::Trigger),
        };
        fn full_name(object: &Object) -> Option<(&String, &String)> {
            let table = object.table.as_ref()?;
            Some((&table.schema, if object.name.is_empty() { &table.table } else { &object.name }))
        }
        is_named_within_schema
            && self.now.definitions.keys().any(|it| it.kind == object.kind && full_name(it) == full_name(object))
    }

    /// One grant may be missing for a while, though another is given for good.
    fn revoked(&self, object: &Object) -> Vec<Disturbance> {
        let [start, now] = [self.start, self.now].map(|schema| {
            let grants = schema.definitions.get(object).and_then(|it| it.get(&Aspect::Grants));
            grants.map_or("", String::as_str).lines().collect::<BTreeSet<_>>()
        });
        match self.family {
            Family::Postgres => Vec::new(),
            Family::Mysql => {
                start.difference(&now).map(|it| Disturbance::Revoked(object.clone(), (*it).into())).collect()
            }
        }
    }

    /// MySQL's triggers and foreign keys cannot move to another table, so a copy under another name may do the work of
    /// one. Whether a trigger's fires as often is for the writes to show.
    fn has_a_stand_in(&self, change: &Change) -> bool {
        let Some(table) = change.object.table.as_ref().and_then(|name| self.now.relations.get(name)) else {
            return false;
        };
        let body = |trigger: &Attachment| trigger.code.split_whitespace().collect::<String>();
        match (self.family, change.before) {
            (Family::Mysql, Some(Item::ForeignKey(old))) => {
                table.foreign_keys.iter().any(|it| it.does_the_same_as(old))
            }
            (Family::Mysql, Some(Item::Attachment(old))) if old.kind == AttachmentKind::Trigger && !self.is_end => {
                let mut alike = table
                    .triggers()
                    .filter(|it| (&it.details.timing, &it.events) == (&old.details.timing, &old.events));
                alike.any(|it| body(it).contains(&body(old)))
            }
            (Family::Postgres | Family::Mysql, _) => false,
        }
    }

    /// Those that queries can use, or that reject duplicates.
    fn indexes<'a>(&self, table: &'a Relation) -> impl Iterator<Item = &'a Index> + use<'a> {
        let ignored = match self.family {
            Family::Postgres => &[][..],
            Family::Mysql => &table.unusable_indexes,
        };
        table.indexes.iter().chain(ignored.iter().filter(|it| it.is_unique)).filter(|it| !it.columns.is_empty())
    }

    /// By itself, or by one that replaces it under another name. A new index replaces one whose first column it has.
    fn is_served(&self, old: &Index, table: &Relation) -> bool {
        let is_new = |index: &Index| {
            self.indexes(table)
                .all(|it| (&it.name, it.is_unique, &it.columns) != (&index.name, index.is_unique, &index.columns))
        };
        let covers =
            |it: &Index| if old.is_unique { it.columns == old.columns } else { it.columns[0] == old.columns[0] };
        let now = self.now.relations.get(&table.name).into_iter().flat_map(|now| self.indexes(now));
        now.filter(|it| it.is_unique || !old.is_unique)
            .any(|it| covers(it) || (is_new(it) && it.columns.contains(&old.columns[0])))
    }
}
