//! The tables that some statements write to: by themselves, and through views, foreign keys and triggers.

use std::collections::{BTreeSet, HashMap, HashSet};

use super::{Action, Requests};
use crate::engine::{ForeignKey, ReferentialAction, Relation, Schema};
use crate::model::TableName;
use crate::rehearsal::StatementId;
use crate::sql::Dialect;

#[derive(Clone, Debug)]
pub struct Write {
    pub kind: WriteKind,
    pub origin: Origin,
    /// The statement that makes it, or the first that leads to it.
    pub place: StatementId,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum WriteKind {
    Insert,
    /// Of this column, in lower case, or else of any.
    Update(Option<String>),
    Delete,
    Truncate {
        cascades: bool,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Origin {
    Statement,
    /// A foreign key to this parent.
    ForeignKey(TableName),
    /// A trigger or a rule on this table.
    Trigger(TableName),
}

pub struct Writes<'a> {
    dialect: Dialect,
    /// The first has the routines.
    catalogs: Vec<&'a Schema>,
    by_table: HashMap<TableName, Vec<Write>>,
    /// Each kind of write to a table, with the statements that make it.
    known: HashMap<(TableName, WriteKind, Origin), HashSet<StatementId>>,
    /// The views, and the tables from which others inherit.
    passing_on: HashSet<&'a TableName>,
    unfollowed: Vec<(TableName, Write)>,
}

impl<'a> Writes<'a> {
    pub fn of(requests: &Requests, dialect: Dialect, catalogs: &[&'a Schema]) -> Self {
        let relations = catalogs.iter().flat_map(|catalog| catalog.relations.values());
        let mut writes = Self {
            passing_on: relations.flat_map(|it| it.parents.iter().chain(it.is_view().then_some(&it.name))).collect(),
            dialect,
            catalogs: catalogs.to_vec(),
            by_table: HashMap::new(),
            known: HashMap::new(),
            unfollowed: Vec::new(),
        };
        writes.add_requests(requests, &Origin::Statement, None);
        writes.follow();
        writes
    }

    /// Adds what writes to a table bring about, without those writes themselves.
    pub fn add_effects_of_writing(&mut self, table: &TableName) {
        let write = |kind| (table.clone(), Write { kind, origin: Origin::Statement, place: StatementId::default() });
        self.unfollowed
            .extend([WriteKind::Insert, WriteKind::Update(Some(String::new())), WriteKind::Delete].map(write));
        self.follow();
    }

    pub fn to(&self, table: &TableName) -> &[Write] {
        self.by_table.get(table).map_or(&[], Vec::as_slice)
    }

    fn tables(&self) -> Vec<&'a Relation> {
        self.catalogs.iter().flat_map(|catalog| catalog.relations.values()).collect()
    }

    fn add(&mut self, table: &TableName, write: Write) {
        let places = self.known.entry((table.clone(), write.kind.clone(), write.origin.clone())).or_default();
        let is_first = places.is_empty();
        if (is_first || write.origin == Origin::Statement) && places.insert(write.place) {
            self.by_table.entry(table.clone()).or_default().push(write.clone());
            self.unfollowed.extend((is_first || self.passing_on.contains(table)).then(|| (table.clone(), write)));
        }
    }

    fn add_requests(&mut self, requests: &Requests, origin: &Origin, place: Option<StatementId>) {
        if requests.all.is_empty() {
            return;
        }
        for table in self.tables() {
            let heaps = table.heaps.iter().map(|heap| &heap.name).filter(|name| **name != table.name);
            let partitions = heaps.chain(&table.partitions).collect::<BTreeSet<_>>().into_iter();
            for request in partitions.chain([&table.name]).flat_map(|name| requests.history(name).requests) {
                let kind = match &request.action {
                    Action::Insert | Action::Copy(_) => WriteKind::Insert,
                    Action::Update { column, .. } => WriteKind::Update(Some(column.clone())),
                    Action::Delete(_) | Action::ReplaceByCopy => WriteKind::Delete,
                    Action::Truncate { cascades } => WriteKind::Truncate { cascades: *cascades },
                    _ => continue,
                };
                self.add(&table.name, Write { kind, origin: origin.clone(), place: place.unwrap_or(request.place) });
            }
        }
    }

    fn follow(&mut self) {
        let tables = self.tables();
        while let Some((name, write)) = self.unfollowed.pop() {
            for table in &tables {
                for key in table.foreign_keys.iter().filter(|key| key.parent == name) {
                    for kind in cascaded(key, &write.kind) {
                        self.add(&table.name, Write { kind, origin: Origin::ForeignKey(name.clone()), ..write });
                    }
                }
                if table.parents.contains(&name) && write.kind != WriteKind::Insert {
                    self.add(&table.name, write.clone());
                }
                if table.name == name {
                    self.follow_triggers(table, &write);
                    self.follow_view(table, &write, &tables);
                }
            }
        }
    }

    fn follow_triggers(&mut self, table: &Relation, write: &Write) {
        let event = match write.kind {
            WriteKind::Insert => "insert",
            WriteKind::Update(_) => "update",
            WriteKind::Delete => "delete",
            WriteKind::Truncate { .. } => "truncate",
        };
        let fired = table.triggers().filter(|trigger| trigger.is_enabled && trigger.events.contains(event));
        let code: Vec<_> = fired.map(|trigger| self.dialect.parse_code(statements_of(&trigger.code))).collect();
        let requests = Requests::read(self.dialect, code.iter().map(|code| (write.place, code)), self.catalogs[0]);
        self.add_requests(&requests, &Origin::Trigger(table.name.clone()), Some(write.place));
    }

    fn follow_view(&mut self, view: &Relation, write: &Write, tables: &[&Relation]) {
        if view.sources.is_empty() {
            return;
        }
        // A view may give a column another name.
        let kind = if let WriteKind::Update(_) = write.kind { WriteKind::Update(None) } else { write.kind.clone() };
        for table in tables.iter().filter(|table| view.sources.contains(&table.name)) {
            self.add(&table.name, Write { kind: kind.clone(), ..write.clone() });
        }
    }
}

/// A rule's code has `DO [INSTEAD] [(]` before them.
fn statements_of(code: &str) -> &str {
    let of_rule = code.trim_start().strip_prefix("DO ");
    of_rule.map_or(code, |rest| rest.trim_start().trim_start_matches("INSTEAD").trim_start().trim_start_matches('('))
}

/// What a foreign key does to its own table when its parent is written to.
fn cascaded(key: &ForeignKey, on_parent: &WriteKind) -> Vec<WriteKind> {
    let updates = || key.columns.iter().map(|column| WriteKind::Update(Some(column.to_lowercase()))).collect();
    let is_referenced = |column: &String| key.parent_columns.iter().any(|own| own.to_lowercase() == *column);
    match on_parent {
        WriteKind::Truncate { cascades: true } => vec![on_parent.clone()],
        WriteKind::Delete if key.on_delete == ReferentialAction::Cascade => vec![WriteKind::Delete],
        WriteKind::Delete if key.on_delete == ReferentialAction::Reset => updates(),
        WriteKind::Update(column) if key.on_update != ReferentialAction::Refuse => {
            if column.as_ref().is_none_or(is_referenced) { updates() } else { Vec::new() }
        }
        _ => Vec::new(),
    }
}

impl Write {
    pub fn deletes(&self) -> bool {
        matches!(self.kind, WriteKind::Delete | WriteKind::Truncate { .. })
    }

    /// `names` are one column's, in lower case.
    pub fn updates(&self, names: &[String]) -> bool {
        matches!(&self.kind, WriteKind::Update(column) if column.as_ref().is_none_or(|column| names.contains(column)))
    }
}
