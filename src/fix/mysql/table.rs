//! One table of the schema, together with the text of its foreign keys and of those that point at it.

use std::ops::Deref;

use anyhow::{Context, Result};

use super::procedure::DIALECT;
use crate::engine::{
    Attachment, AttachmentKind, Client, Column, Extent, ForeignKey, Index, ReferentialAction, Relation, Schema,
};
use crate::model::TableName;
use crate::sql::mysql::{literal, quote, show_create};
use crate::sql::operation::{ConstraintKind, CreateTable, Expression, Name, Operation};

#[derive(Clone, Default)]
pub struct Table {
    pub relation: Relation,
    /// What puts a name in the table's database.
    pub prefix: String,
    /// Its `SHOW CREATE TABLE`, parsed.
    pub created: CreateTable,
    pub foreign_keys: Vec<DefinedKey>,
    /// The other tables with a foreign key that points at it, each with those keys.
    pub children: Vec<(TableName, Vec<DefinedKey>)>,
    /// In the order in which they fire. Each has its body as it was written.
    pub triggers: Vec<Attachment>,
}

/// A foreign key, with what it takes to add it again.
#[derive(Clone)]
pub struct DefinedKey {
    key: ForeignKey,
    /// From `FOREIGN KEY` on.
    pub definition: String,
    /// As `definition` has it: with its database only where that is not the one of the key's own table.
    written_parent: Name,
    /// The plain index on just its columns, as SQL, which the server may have made for it.
    pub index: Option<String>,
}

/// A unique key without NULLs.
pub struct Key<'a> {
    pub index: &'a str,
    pub columns: Vec<&'a Column>,
}

impl Deref for Table {
    type Target = Relation;

    fn deref(&self) -> &Relation {
        &self.relation
    }
}

impl Deref for DefinedKey {
    type Target = ForeignKey;

    fn deref(&self) -> &ForeignKey {
        &self.key
    }
}

impl DefinedKey {
    /// In the order of the table's definition.
    fn all_of(table: &Relation) -> Result<Vec<Self>> {
        let defined = created(table)?.constraints.into_iter().filter_map(|it| {
            let ConstraintKind::ForeignKey { parent } = it.kind else { return None };
            let key = table.foreign_keys.iter().find(|key| it.name.as_ref().is_some_and(|own| own.name == key.name))?;
            let is_its_index =
                |it: &&Index| !it.is_unique && it.method == "btree" && is_whole(it) && it.columns == key.columns;
            let index = table.indexes.iter().find(is_its_index).map(|it| quote(&it.name));
            Some(Self { key: key.clone(), definition: it.definition, written_parent: parent, index })
        });
        let defined = Some(defined.collect::<Vec<_>>()).filter(|all| all.len() == table.foreign_keys.len());
        defined.with_context(|| format!("cannot read the foreign keys of {}", table.name))
    }

    /// As SQL, for a key of `table`.
    pub fn parent_sql(&self, table: &Table) -> String {
        let prefix = self.written_parent.schema.as_ref().map_or(table.prefix.clone(), |schema| quote(schema) + ".");
        prefix + &quote(&self.parent.table)
    }

    pub fn cascades(&self) -> bool {
        [self.on_delete, self.on_update] != [ReferentialAction::Refuse; 2]
    }

    /// It changes the child's columns when the parent changes, which fires no trigger.
    pub fn sets_its_columns(&self) -> bool {
        self.on_update != ReferentialAction::Refuse || self.on_delete == ReferentialAction::Reset
    }

    /// Its definition with another parent, which is in the same database.
    pub fn pointed_at(&self, parent: &str) -> String {
        let Name { schema, text, .. } = &self.written_parent;
        let prefix = schema.as_ref().map(|schema| quote(schema) + ".").unwrap_or_default();
        self.definition.replacen(&format!(") REFERENCES {text} "), &format!(") REFERENCES {prefix}{parent} "), 1)
    }
}

fn created(table: &Relation) -> Result<CreateTable> {
    match DIALECT.parse(&table.details.definition).operation {
        Operation::CreateTable(created) => Ok(created),
        _ => anyhow::bail!("cannot read the definition of {}", table.name),
    }
}

/// Each of its parts is a whole column.
fn is_whole(index: &Index) -> bool {
    index.is_plain() && index.details.prefixed_columns.is_empty()
}

impl Table {
    /// None where there is no such table.
    pub async fn read(session: &mut dyn Client, name: TableName, prefix: String) -> Result<Option<Self>> {
        let names = [name];
        let schema = Schema::read(session, Extent { only: Some(&names), details: true, ..Extent::default() }).await?;
        // Under `lower_case_table_names` a statement may spell it otherwise.
        let namesake =
            || schema.relations.values().find(|it| it.name.to_string().eq_ignore_ascii_case(&names[0].to_string()));
        let Some(own) = schema.relations.get(&names[0]).or_else(namesake).filter(|it| !it.is_view()) else {
            return Ok(None);
        };
        let mut children = Vec::new();
        for child in schema.relations.values().filter(|it| it.name != own.name) {
            let mut keys = DefinedKey::all_of(child)?;
            keys.retain(|key| key.parent == own.name);
            children.extend((!keys.is_empty()).then(|| (child.name.clone(), keys)));
        }
        let mut triggers: Vec<_> =
            own.attachments.iter().filter(|it| it.kind == AttachmentKind::Trigger).cloned().collect();
        triggers.sort_by_key(|it| (event_of(it), it.details.order));
        for trigger in &mut triggers {
            let body = show_create::trigger_body(&trigger.details.statement);
            trigger.code = body.with_context(|| format!("cannot read the trigger {}", trigger.name))?;
        }
        Ok(Some(Self {
            relation: own.clone(),
            prefix,
            created: created(own)?,
            foreign_keys: DefinedKey::all_of(own)?,
            children,
            triggers,
        }))
    }

    pub fn sql(&self) -> String {
        format!("{}{}", self.prefix, quote(&self.name.table))
    }

    /// Its database as a value, which in production may have another name than in the snapshot.
    pub fn schema_sql(&self) -> String {
        if self.prefix.is_empty() { "DATABASE()".into() } else { literal(&self.name.schema) }
    }

    pub fn is_innodb(&self) -> bool {
        self.details.engine.eq_ignore_ascii_case("innodb")
    }

    /// As SQL, which the information schema does not give on every server. None for `NULL`.
    pub fn default_of(&self, column: &Column) -> Option<&Expression> {
        let defined = self.created.columns.iter().find(|it| it.name.name == column.name)?;
        defined.default_value().filter(|it| !it.text.eq_ignore_ascii_case("null"))
    }

    fn unique_keys(&self) -> impl Iterator<Item = &Index> {
        self.indexes.iter().chain(&self.unusable_indexes).filter(|index| index.is_unique && is_whole(index))
    }

    /// The columns by which batches are cut: a key that `also` has too. An `ENUM` sorts otherwise than it compares.
    pub fn key_shared_with(&self, also: &Self) -> Result<Key<'_>, String> {
        let shared = self.unique_keys().filter(|key| also.unique_keys().any(|other| other.columns == key.columns));
        let mut keys = shared.filter_map(|index| {
            let columns = index.columns.iter().map(|name| self.column(name)).collect::<Option<_>>()?;
            Some(Key { index: &index.name, columns })
        });
        let fits = |it: &&Column| !it.is_nullable && !["enum", "set"].contains(&it.details.type_id.as_str());
        keys.find(|key| key.columns.iter().all(fits)).ok_or_else(|| {
            format!("{} has no lasting primary key, nor a unique key without NULLs, to cut batches by", self.name)
        })
    }
}

/// Such as `BEFORE INSERT`.
pub fn event_of(trigger: &Attachment) -> String {
    format!("{} {}", trigger.details.timing, trigger.events.to_uppercase())
}
