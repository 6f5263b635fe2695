//! A database's schema: what can be queried and called, what belongs to each table, and where its rows are. Reading
//! it reads no row, but locks tables, so it is only for while no migration runs.

mod column;
mod definitions;
mod details;
mod diff;
mod heap;
mod relation;
mod routine;

use std::collections::{BTreeMap, HashMap, HashSet};

use anyhow::{Context, Result};

pub use self::column::*;
pub use self::definitions::*;
pub use self::details::*;
pub use self::diff::*;
pub use self::heap::*;
pub use self::relation::*;
pub use self::routine::*;
use super::{Client, mysql, postgres};
use crate::model::{Family, TableName};

#[derive(Clone, Debug, Default)]
pub struct Schema {
    /// Without partitions, which an application reaches through their parent, and without extensions' own.
    pub relations: BTreeMap<TableName, Relation>,
    /// Those that an application can call.
    pub routines: Vec<Routine>,
    /// The bodies of all routines that are written in SQL, trigger functions too, by their names in lower case.
    pub routine_bodies: HashMap<String, String>,
    /// With `Extent::details`: the same of PostgreSQL's routines in other languages, whose strings may be SQL.
    pub other_routine_bodies: HashMap<String, String>,
    pub invalid_indexes: Vec<TableName>,
    /// Of each table that has rows of its own, PostgreSQL's partitions too.
    pub storage: BTreeMap<TableName, Heap>,
    /// The tables on which a rollback would not undo all that a write does.
    pub non_transactional: HashSet<TableName>,
    /// The session may not read MySQL's grant tables, so no object has `roles`.
    pub hides_grants: bool,
    /// Statements that make a session spell values as one did when this was read.
    pub output_settings: String,
    /// The server's clock when this was read.
    pub read_at: String,
    /// With `Extent::details`: PostgreSQL's partitions, of every level.
    pub partitions: BTreeMap<TableName, Relation>,
    /// With `Extent::details`: the types that PostgreSQL's columns have or are built from, by their ids.
    pub types: HashMap<String, DataType>,
    /// With `Extent::definitions`.
    pub definitions: Definitions,
}

/// How much to read. The default is all tables, with what the checks need of them.
#[derive(Clone, Copy, Default)]
pub struct Extent<'a> {
    /// Only these tables, their partitions and children, and the tables whose foreign keys point at one of those.
    pub only: Option<&'a [TableName]>,
    /// What it takes to make a table again, or to make up its rows. Without this, each `details` is empty.
    pub details: bool,
    /// The exact definitions, with which `diff` sees all that a dump shows but the order of columns.
    pub definitions: bool,
}

impl Schema {
    /// Names in SQL are written for the session's search path.
    pub async fn read(session: &mut dyn Client, extent: Extent<'_>) -> Result<Self> {
        let schema = match session.dialect().family() {
            Family::Postgres => postgres::schema::read(session, extent).await,
            Family::Mysql => mysql::schema::read(session, extent).await,
        };
        schema.context("cannot read the schema")
    }

    /// Waits until the server's statistics show every write that was committed since this was read. False if they may
    /// never show some.
    pub async fn await_statistics(&self, session: &mut dyn Client) -> Result<bool> {
        match session.dialect().family() {
            Family::Postgres => postgres::schema::await_statistics(session, &self.read_at).await,
            Family::Mysql => Ok(true),
        }
    }

    pub fn distrust_statistics(&mut self) {
        let heaps = self.relations.values_mut().flat_map(|relation| &mut relation.heaps);
        heaps.chain(self.storage.values_mut()).for_each(|heap| heap.writes = WriteStatistics::Unavailable);
    }

    /// What a query for `old` finds in this schema: by its name alone where that found it, and else by its full name.
    pub fn successor_of(&self, old: &Relation) -> Option<&Relation> {
        let same = self.relations.get(&old.name);
        if !old.is_on_search_path || same.is_some_and(|it| it.is_on_search_path) {
            return same;
        }
        self.relations.values().find(|it| it.is_on_search_path && it.name.table == old.name.table)
    }
}

pub(super) fn unless_empty(text: String) -> Option<String> {
    Some(text).filter(|text| !text.is_empty())
}
