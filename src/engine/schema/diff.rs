//! The difference between two schemas. Objects are matched by name, and ids, files and statistics do not count, so the
//! two may be of different clones.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use super::{Aspect, Attachment, Column, Definition, ForeignKey, Index, Object, ObjectKind, Relation, Routine, Schema};

#[derive(Debug)]
pub struct Change<'a> {
    pub object: Object,
    pub kind: ChangeKind,
    /// None on the side that lacks the object, and for one that only `Schema::definitions` has.
    pub before: Option<Item<'a>>,
    pub after: Option<Item<'a>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ChangeKind {
    Dropped,
    Created,
    /// An object has one change for each aspect that differs.
    Altered(Aspect),
}

#[derive(Clone, Copy, Debug)]
pub enum Item<'a> {
    Relation(&'a Relation),
    Column(&'a Column),
    Index(&'a Index),
    ForeignKey(&'a ForeignKey),
    Attachment(&'a Attachment),
    Routine(&'a Routine),
}

/// One object in one schema.
#[derive(Clone, Copy, Default)]
struct Side<'a> {
    item: Option<Item<'a>>,
    definition: Option<&'a Definition>,
}

/// Each object before and after.
#[derive(Default)]
struct Sides<'a>(BTreeMap<Object, [Side<'a>; 2]>);

/// Table by table. What belongs to a table that is dropped or created has changes of its own, after the table's.
pub fn diff<'a>(before: &'a Schema, after: &'a Schema) -> Vec<Change<'a>> {
    let mut sides = Sides::default();
    for (side, (schema, other)) in [(before, after), (after, before)].into_iter().enumerate() {
        for relation in schema.relations.values().filter(|it| other.relations.get(&it.name) != Some(it)) {
            sides.add_relation(side, relation, relation);
        }
        for (object, definition) in &schema.definitions {
            sides.0.entry(object.clone()).or_default()[side].definition = Some(definition);
        }
        // The definitions have every routine, and tell apart those that differ only in what they give back.
        for routine in schema.routines.iter().filter(|_| schema.definitions.is_empty()) {
            let kind = if routine.is_procedure { ObjectKind::Procedure } else { ObjectKind::Function };
            sides.add(side, Object { table: None, kind, name: routine.signature() }, Item::Routine(routine));
        }
    }
    sides.changes()
}

/// Between a table and the one that has its place, whatever that is named. The objects are named after the first.
pub fn diff_relations<'a>(before: &'a Relation, after: &'a Relation) -> Vec<Change<'a>> {
    let mut sides = Sides::default();
    if before != after {
        sides.add_relation(0, before, before);
        sides.add_relation(1, after, before);
    }
    sides.changes()
}

impl<'a> Sides<'a> {
    fn add(&mut self, side: usize, object: Object, item: Item<'a>) {
        self.0.entry(object).or_default()[side].item = Some(item);
    }

    fn add_relation(&mut self, side: usize, relation: &'a Relation, named_after: &Relation) {
        let mut add = |kind, name: &str, item| self.add(side, Object::of(&named_after.name, kind, name), item);
        add(relation.object_kind(), "", Item::Relation(relation));
        relation.columns.iter().for_each(|it| add(ObjectKind::Column, &it.name, Item::Column(it)));
        let indexes = relation.indexes.iter().chain(&relation.unusable_indexes);
        indexes.for_each(|it| add(ObjectKind::Index, &it.name, Item::Index(it)));
        relation.foreign_keys.iter().for_each(|it| add(ObjectKind::ForeignKey, &it.name, Item::ForeignKey(it)));
        relation.attachments.iter().for_each(|it| add(ObjectKind::Attachment(it.kind), &it.name, Item::Attachment(it)));
    }

    fn changes(self) -> Vec<Change<'a>> {
        let mut changes = Vec::new();
        for (object, [before, after]) in self.0 {
            let kinds = match (before.exists(), after.exists()) {
                (true, false) => vec![ChangeKind::Dropped],
                (false, _) => vec![ChangeKind::Created],
                (true, true) => before.aspects_unlike(after).into_iter().map(ChangeKind::Altered).collect(),
            };
            let change = |kind| Change { object: object.clone(), kind, before: before.item, after: after.item };
            changes.extend(kinds.into_iter().map(change));
        }
        changes
    }
}

impl Side<'_> {
    fn exists(self) -> bool {
        self.item.is_some() || self.definition.is_some()
    }

    fn aspects_unlike(self, other: Self) -> BTreeSet<Aspect> {
        let mut aspects = BTreeSet::new();
        if let Some((own, other)) = self.definition.zip(other.definition) {
            aspects.extend(own.keys().chain(other.keys()).filter(|aspect| own.get(aspect) != other.get(aspect)));
        }
        if self.item.zip(other.item).is_some_and(|(own, other)| !own.is_defined_as(other)) {
            aspects.insert(Aspect::Definition);
        }
        aspects
    }
}

impl Item<'_> {
    fn is_defined_as(self, other: Self) -> bool {
        match (self, other) {
            (Self::Relation(a), Self::Relation(b)) => {
                (a.kind, &a.parents, &a.unsafe_storage) == (b.kind, &b.parents, &b.unsafe_storage)
                    && (!a.is_view() || a.code == b.code)
            }
            (Self::Column(a), Self::Column(b)) => {
                (&a.type_name, &a.collation, &a.default) == (&b.type_name, &b.collation, &b.default)
                    && (a.is_nullable, a.fill, a.is_set_on_update, a.is_hidden)
                        == (b.is_nullable, b.fill, b.is_set_on_update, b.is_hidden)
            }
            (Self::Index(a), Self::Index(b)) => {
                (&a.method, &a.keys, &a.predicate) == (&b.method, &b.keys, &b.predicate)
                    && (a.is_unique, a.is_deferrable, a.is_usable) == (b.is_unique, b.is_deferrable, b.is_usable)
            }
            (Self::ForeignKey(a), Self::ForeignKey(b)) => a.does_the_same_as(b),
            (Self::Attachment(a), Self::Attachment(b)) => {
                (&a.definition, a.is_enabled, &a.events) == (&b.definition, b.is_enabled, &b.events)
            }
            (Self::Routine(a), Self::Routine(b)) => a == b,
            _ => false,
        }
    }
}

/// For two schemas that should be the same.
impl fmt::Display for Change<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let how = match self.kind {
            ChangeKind::Dropped => "is missing",
            ChangeKind::Created => "is left over",
            ChangeKind::Altered(Aspect::Definition) => "differs",
            ChangeKind::Altered(Aspect::Validity) => "differs in whether it is validated",
            ChangeKind::Altered(Aspect::Counter) => "differs in its next id",
            ChangeKind::Altered(Aspect::Comment) => "differs in its comment",
            ChangeKind::Altered(Aspect::Owner) => "differs in its owner",
            ChangeKind::Altered(Aspect::Grants) => "differs in its grants",
            ChangeKind::Altered(Aspect::Settings) => "differs in its settings",
            ChangeKind::Altered(Aspect::KeyOrder) => "differs in the order of its keys",
        };
        write!(f, "{} {how}", self.object)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::TableName;

    fn schema(id: &str, columns: &[(&str, &str)], aspects: &[(Aspect, &str)]) -> Schema {
        let name = TableName { schema: "app".into(), table: "t".into() };
        let column = |(name, type_name): &(&str, &str)| Column {
            name: (*name).into(),
            id: Some(id.into()),
            type_name: (*type_name).into(),
            ..Column::default()
        };
        let columns = columns.iter().map(column).collect();
        let table = Relation { id: Some(id.into()), name: name.clone(), columns, ..Relation::default() };
        let definition = aspects.iter().map(|(aspect, text)| (*aspect, (*text).to_owned())).collect();
        let definitions = [(Object::of(&name, ObjectKind::Column, "a"), definition)].into();
        Schema { relations: [(name, table)].into(), definitions, ..Schema::default() }
    }

    #[test]
    fn each_aspect_differs_once_and_ids_and_the_order_of_columns_do_not() {
        let before = schema("1", &[("a", "int"), ("b", "int")], &[(Aspect::Definition, "int")]);
        let changes = |after: &Schema| diff(&before, after).iter().map(Change::to_string).collect::<Vec<_>>();
        assert_eq!(changes(&schema("2", &[("b", "int"), ("a", "int")], &[(Aspect::Definition, "int")])), [""; 0]);
        let after = schema("1", &[("a", "text"), ("c", "int")], &[(Aspect::Definition, "text"), (Aspect::Grants, "x")]);
        let expected = ["a differs", "a differs in its grants", "b is missing", "c is left over"];
        assert_eq!(changes(&after), expected.map(|how| format!("column app.t.{how}")));
    }
}
