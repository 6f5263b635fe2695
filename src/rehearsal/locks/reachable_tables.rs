//! Which tables the running application can reach. A lock on any other, such as a table just created, harms nobody.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use crate::engine::{Lock, ObjectId, Part, Table, TableKind};
use crate::model::{Access, TableName};

#[derive(Default)]
pub struct ReachableTables {
    /// The tables that existed before the migration.
    original: HashMap<ObjectId, TableName>,
    tables: Vec<Arc<Table>>,
    by_id: HashMap<ObjectId, Arc<Table>>,
    parts: HashMap<ObjectId, (Arc<Table>, Part)>,
    /// For each table, the parents and views that are built on it.
    users: HashMap<ObjectId, Vec<Arc<Table>>>,
    /// For each table, those in which its foreign keys lock rows without a lock on the table.
    referenced: HashMap<ObjectId, Vec<Arc<Table>>>,
}

/// A locked object, as the application meets it.
pub struct LockTarget<'a> {
    pub table: &'a Arc<Table>,
    part: Option<&'a Part>,
}

impl LockTarget<'_> {
    pub fn name(&self) -> &str {
        self.part.map_or(&self.table.name.table, |part| &part.name)
    }

    pub fn is_whole_table(&self) -> bool {
        self.part.is_none()
    }

    pub fn is_used_by(&self, access: Access) -> bool {
        match access {
            Access::Read => self.part.is_none_or(|part| part.used_by_reads),
            Access::Write => self.table.writable,
        }
    }
}

impl ReachableTables {
    pub fn new(tables: Vec<Table>) -> Self {
        let original = tables.iter().map(|table| (table.id.clone(), table.name.clone())).collect();
        let mut reachable = Self { original, ..Self::default() };
        reachable.update(tables);
        reachable
    }

    /// The application reaches what has a name that it knows, all that this is built on or feeds, and a renamed table
    /// unless another has taken its place.
    pub fn update(&mut self, all: Vec<Table>) {
        let known_names: HashSet<_> = self.original.values().collect();
        let by_id: HashMap<_, _> = all.iter().map(|table| (&table.id, table)).collect();
        let names: HashSet<_> = all.iter().map(|table| &table.name).collect();
        let mut by_name: HashMap<_, Vec<&Table>> = HashMap::new();
        for table in &all {
            by_name.entry(&table.name.table).or_default().push(table);
        }
        let is_root = |table: &&Table| {
            known_names.contains(&table.name) || self.original.get(&table.id).is_some_and(|name| !names.contains(name))
        };
        let mut pending: Vec<_> = all.iter().filter(is_root).collect();
        let mut reached = HashSet::new();
        while let Some(table) = pending.pop() {
            if reached.insert(table.id.clone()) {
                pending.extend(table.feeds.iter().filter_map(|name| by_name.get(name)).flatten());
                pending.extend(table.sources.iter().filter_map(|source| by_id.get(source)));
            }
        }

        self.tables = all.into_iter().filter(|table| reached.contains(&table.id)).map(Arc::new).collect();
        self.by_id = self.tables.iter().map(|table| (table.id.clone(), table.clone())).collect();
        self.parts.clear();
        self.users.clear();
        self.referenced.clear();
        for table in &self.tables {
            for part in &table.parts {
                self.parts.entry(part.id.clone()).or_insert_with(|| (table.clone(), part.clone()));
            }
            for child in &table.locked_through {
                self.referenced.entry(child.clone()).or_default().push(table.clone());
            }
            for source in &table.sources {
                self.users.entry(source.clone()).or_default().push(table.clone());
            }
        }
    }

    pub fn tables(&self) -> &[Arc<Table>] {
        &self.tables
    }

    pub fn table(&self, id: &ObjectId) -> Option<&Arc<Table>> {
        self.by_id.get(id)
    }

    /// The tables in which the holder of this lock may hold rows.
    pub fn with_rows_under(&self, lock: &Lock) -> impl Iterator<Item = &Arc<Table>> {
        let referenced = self.referenced.get(&lock.object).filter(|_| lock.covers_writes).into_iter().flatten();
        self.table(&lock.object).into_iter().chain(referenced).filter(|table| table.kind == TableKind::Table)
    }

    pub fn target(&self, object: &ObjectId) -> Option<LockTarget<'_>> {
        let whole = self.by_id.get(object).map(|table| LockTarget { table, part: None });
        whole.or_else(|| self.parts.get(object).map(|(table, part)| LockTarget { table, part: Some(part) }))
    }

    /// The table, and those that it is a partition or a child of.
    pub fn with_parents(&self, table: &Arc<Table>) -> Vec<Arc<Table>> {
        self.with_users(table, |user| user.kind != TableKind::View)
    }

    /// All the partitions and parents that a change to the table may lock along with it.
    pub fn family(&self, table: &Arc<Table>) -> Vec<Arc<Table>> {
        let mut family = self.with_parents(table);
        let mut next = 0;
        while let Some(member) = family.get(next).cloned() {
            let children =
                member.sources.iter().filter(|_| member.kind != TableKind::View).filter_map(|id| self.table(id));
            family.extend(
                children.filter(|child| family.iter().all(|known| known.id != child.id)).cloned().collect::<Vec<_>>(),
            );
            next += 1;
        }
        family
    }

    /// The table, and the views that read it.
    pub fn with_views(&self, table: &Arc<Table>) -> Vec<Arc<Table>> {
        self.with_users(table, |user| user.kind == TableKind::View)
    }

    fn with_users(&self, table: &Arc<Table>, wanted: impl Fn(&Table) -> bool) -> Vec<Arc<Table>> {
        let mut found = vec![table.clone()];
        let mut next = 0;
        while let Some(users) = found.get(next).map(|table| self.users.get(&table.id)) {
            for user in users.into_iter().flatten().filter(|user| wanted(user)) {
                if found.iter().all(|table| table.id != user.id) {
                    found.push(user.clone());
                }
            }
            next += 1;
        }
        found
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn table(id: u32, name: &str, sources: &[u32]) -> Table {
        let name = TableName { schema: "public".into(), table: name.into() };
        let sources = sources.iter().map(ObjectId::new).collect();
        Table { sources, ..Table::new(ObjectId::new(id), name, TableKind::Table) }
    }

    fn reached_after(change: Vec<Table>) -> Vec<String> {
        let mut reachable = ReachableTables::new(vec![table(1, "orders", &[])]);
        reachable.update(change);
        reachable.tables().iter().map(|table| table.name.table.clone()).collect()
    }

    #[test]
    fn reach_follows_names_renames_and_sources() {
        assert_eq!(reached_after(vec![table(1, "orders", &[]), table(2, "new", &[])]), ["orders"]);
        assert_eq!(reached_after(vec![table(1, "renamed", &[])]), ["renamed"]);
        assert_eq!(reached_after(vec![table(1, "retired", &[]), table(2, "orders", &[])]), ["orders"]);
        assert_eq!(reached_after(vec![table(2, "orders", &[3]), table(3, "behind", &[])]), ["orders", "behind"]);
    }
}
