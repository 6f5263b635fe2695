//! One table of the schema, together with its partitions and the foreign keys that point at it.

use std::collections::HashMap;
use std::ops::Deref;

use anyhow::Result;

use super::fingerprint::index_fingerprint;
use super::quoting::literal;
use crate::engine::{
    Attachment, AttachmentKind, Client, Column, Constraint, ConstraintKind, Extent, Index, Relation, Schema,
};
use crate::fix::keys;
use crate::model::TableName;
use crate::support::text::listed;

#[derive(Clone, Default)]
pub struct Table {
    /// With the heaps of all its descendants, and of any child that an extension keeps out of the schema.
    pub relation: Relation,
    /// Its partitions of every level, or its children by inheritance.
    pub descendants: Vec<Relation>,
    /// With those of its partitions. The primary key comes first.
    pub indexes: Vec<TableIndex>,
    /// With its partitions' keys, and the foreign keys that point at it, whose `columns` are those of this table.
    pub constraints: Vec<OnTable<Constraint>>,
    /// What else was read with it: its columns' types, and all routines.
    pub schema: Schema,
}

/// An object, with its table as SQL.
#[derive(Clone)]
pub struct OnTable<T> {
    pub table: String,
    pub object: T,
}

#[derive(Clone, Default)]
pub struct TableIndex {
    pub index: Index,
    /// As SQL.
    pub table: String,
    /// False for the index of a partitioned table.
    pub has_storage: bool,
    /// Of its definition, without its name and its table. None for one that the server has not made yet.
    pub fingerprint: Option<String>,
}

impl Deref for Table {
    type Target = Relation;

    fn deref(&self) -> &Relation {
        &self.relation
    }
}

impl<T> Deref for OnTable<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.object
    }
}

impl Deref for TableIndex {
    type Target = Index;

    fn deref(&self) -> &Index {
        &self.index
    }
}

/// The columns by which batches are cut.
pub struct Key<'a> {
    pub columns: Vec<&'a Column>,
    /// The application may change it.
    pub is_natural: bool,
}

pub fn is_surrogate(column: &Column) -> bool {
    let is_generated = |default: &str| default.starts_with("nextval(") || column.type_name == "uuid";
    let is_filled = column.details.identity.is_some() || column.details.expression.as_deref().is_some_and(is_generated);
    keys::is_surrogate(&column.name, is_filled)
}

fn in_order_of_creation(id: &str) -> u64 {
    id.parse().unwrap_or_default()
}

impl Table {
    /// The table that the session finds by this name or id, or the one that has such an index.
    pub async fn read(session: &mut dyn Client, regclass: &str) -> Result<Option<Self>> {
        let query = format!(
            "SELECT nspname, relname FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
             WHERE c.oid = coalesce((SELECT indrelid FROM pg_index WHERE indexrelid = {regclass}), {regclass})"
        );
        let Ok([schema, table]) = <[String; 2]>::try_from(session.texts(&query).await?.concat()) else {
            return Ok(None);
        };
        let names = [TableName { schema, table }];
        let schema = Schema::read(session, Extent { only: Some(&names), details: true, ..Extent::default() }).await?;
        let Some(mut table) = Self::in_schema(schema, &names[0]) else { return Ok(None) };
        let query = format!(
            "SELECT indexrelid, {} FROM pg_index WHERE indexrelid = ANY (ARRAY[{}]::oid[])",
            index_fingerprint(),
            listed(table.indexes.iter().map(|index| &index.details.id))
        );
        let rows = session.texts(&query).await?.into_iter().filter_map(|row| <[String; 2]>::try_from(row).ok());
        let mut fingerprints: HashMap<_, _> = rows.map(Into::into).collect();
        table.indexes.iter_mut().for_each(|index| index.fingerprint = fingerprints.remove(&index.details.id));
        Ok(Some(table))
    }

    pub async fn named(session: &mut dyn Client, sql: &str) -> Result<Option<Self>> {
        Self::read(session, &format!("to_regclass({})", literal(sql))).await
    }

    fn in_schema(mut schema: Schema, name: &TableName) -> Option<Self> {
        let mut others = std::mem::take(&mut schema.relations);
        others.append(&mut schema.partitions);
        let mut table = Self { relation: others.remove(name)?, ..Self::default() };
        while let Some(child) = others.values().find(|it| table.tree().any(|own| it.parents.contains(&own.name))) {
            table.descendants.extend(others.remove(&child.name.clone()));
        }
        table.descendants.sort_by_key(|it| it.id.as_deref().map(in_order_of_creation));
        table.relation.heaps = schema.storage.values().filter(|it| !others.contains_key(&it.name)).cloned().collect();

        let mut indexes = Vec::new();
        for relation in table.tree() {
            let (sql, has_storage) = (&relation.details.sql, !relation.details.is_partitioned);
            let own = relation.indexes.iter().chain(&relation.unusable_indexes).cloned();
            indexes.extend(own.map(|index| TableIndex { index, table: sql.clone(), has_storage, fingerprint: None }));
        }
        indexes.sort_by_key(|index| (!index.is_primary, in_order_of_creation(&index.details.id)));
        let mut constraints = Vec::new();
        for relation in table.tree().chain(others.values()) {
            constraints.extend(relation.details.constraints.iter().filter_map(|it| table.concerning(relation, it)));
        }
        constraints.sort_by_key(|it| in_order_of_creation(&it.id));
        Some(Self { indexes, constraints, schema, ..table })
    }

    /// None unless a constraint of `owner` belongs in `constraints`.
    fn concerning(&self, owner: &Relation, constraint: &Constraint) -> Option<OnTable<Constraint>> {
        let (is_own, mut object) = (owner.name == self.name, constraint.clone());
        let pointing = owner.foreign_keys.iter().find(|key| key.name == constraint.name && key.parent == self.name);
        let belongs = match constraint.kind {
            ConstraintKind::Check | ConstraintKind::NotNull => is_own,
            _ if is_own => !constraint.is_inherited,
            ConstraintKind::PrimaryKey | ConstraintKind::Unique => self.tree().any(|it| it.name == owner.name),
            _ => pointing.is_some(),
        };
        if let Some(key) = pointing {
            object.columns.retain(|_| is_own);
            object.columns.extend(key.parent_columns.iter().cloned());
        }
        belongs.then(|| OnTable { table: owner.details.sql.clone(), object })
    }

    /// Itself, and then its descendants.
    pub fn tree(&self) -> impl Iterator<Item = &Relation> {
        [&self.relation].into_iter().chain(&self.descendants)
    }

    pub fn oid(&self) -> &str {
        self.id.as_deref().unwrap_or("0")
    }

    /// For the session's search path.
    pub fn sql(&self) -> &str {
        &self.details.sql
    }

    /// It has a parent or children.
    pub fn has_relatives(&self) -> bool {
        !self.parents.is_empty() || !self.descendants.is_empty() || self.heaps.iter().any(|heap| heap.name != self.name)
    }

    /// Those that hold rows, as SQL.
    pub fn leaf_partitions(&self) -> impl Iterator<Item = &str> {
        let leaves = self.descendants.iter().filter(|it| self.details.is_partitioned && !it.details.is_partitioned);
        leaves.map(|it| it.details.sql.as_str())
    }

    pub fn was_rewritten_since(&self, before: &Self) -> bool {
        !self.heaps.iter().map(|heap| &heap.file).eq(before.heaps.iter().map(|heap| &heap.file))
    }

    pub fn attached(&self, kind: AttachmentKind) -> impl Iterator<Item = &Attachment> {
        self.attachments.iter().filter(move |it| it.kind == kind)
    }

    /// With its partitions' own, in the order in which they fire.
    pub fn triggers(&self) -> Vec<OnTable<&Attachment>> {
        let mut triggers = Vec::new();
        for relation in self.tree() {
            let all = relation.attachments.iter().filter(|it| it.kind == AttachmentKind::Trigger);
            let own = all.filter(|it| relation.name == self.name || !it.details.is_inherited);
            triggers.extend(own.map(|object| OnTable { table: relation.details.sql.clone(), object }));
        }
        triggers.sort_by(|a, b| a.name.cmp(&b.name));
        triggers
    }

    /// Those that `other` lacks.
    pub fn indexes_not_in<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = &'a TableIndex> {
        self.indexes.iter().filter(|own| other.indexes.iter().all(|it| it.details.id != own.details.id))
    }

    /// By exactly this name.
    pub fn column(&self, name: &str) -> Option<&Column> {
        self.columns.iter().find(|column| column.name == name)
    }

    pub fn has_a_domain_in(&self, column: &Column) -> bool {
        self.schema.types.get(&column.details.type_id).is_some_and(|it| it.class == 'd')
    }

    /// A unique key without NULLs. Of one that begins with a surrogate, that column is enough.
    pub fn key(&self) -> Option<Key<'_>> {
        let own =
            self.indexes.iter().filter(|it| it.table == self.sql() && it.is_unique && it.is_usable && it.is_plain());
        let keys = own.map(|index| index.columns.iter().filter_map(|name| self.column(name)).collect::<Vec<_>>());
        let keys: Vec<_> = keys.filter(|key| key.iter().all(|column| column.details.is_required)).collect();
        match keys.iter().filter_map(|key| key.first()).find(|first| is_surrogate(first)) {
            Some(surrogate) => Some(Key { columns: vec![surrogate], is_natural: false }),
            None => keys.into_iter().next().map(|columns| Key { columns, is_natural: true }),
        }
    }

    /// A valid check says so, and spares `SET NOT NULL` its scan.
    pub fn is_known_not_null(&self, column: &Column) -> bool {
        let definition = format!("CHECK (({} IS NOT NULL))", column.details.sql);
        self.constraints.iter().any(|it| it.is_valid && it.definition == definition)
    }

    /// The primary key or unique constraint that an index is for.
    pub fn constraint_of(&self, index: &Index) -> Option<&OnTable<Constraint>> {
        self.constraints.iter().find(|it| it.index == index.details.id && it.kind != ConstraintKind::ForeignKey)
    }
}
