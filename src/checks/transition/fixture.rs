//! Small schemas for the unit tests, written as text: `t#1: id, note text default; purge(): DELETE FROM t`.
//!
//! The number is PostgreSQL's oid or InnoDB's id. A table's parts are separated by commas:
//!
//! - `NAME[#NUMBER] [TYPE] [required] [default] [on-update] [collate=NAME] [next=ID]`; `id` is the primary key
//! - `key NAME COLUMN PARENT refuse|cascade|reset`, for a foreign key and what a delete or an update does
//! - `trigger NAME EVENT CODE` or `disabled NAME EVENT CODE`, `check NAME CONDITION`, `policy NAME`
//! - `publication NAME`, `view SOURCE`, `invoker`, `unlogged`, and `written` where the server's statistics show a write

use super::Transition;
use crate::checks::requests::Requests;
use crate::engine::{
    Attachment, AttachmentKind, Column, DefaultKind, ForeignKey, Heap, Index, IndexKey, ReferentialAction, Relation,
    RelationKind, Schema, TypeFamily, WriteStatistics,
};
pub use crate::model::Flavour::{Mysql, Postgres};
use crate::model::{Flavour, TableName};
use crate::rehearsal::StatementId;
use crate::sql::{Dialect, Reader, Statement, split};

pub const BOTH: [Flavour; 2] = [Postgres, Mysql];

/// A migration, and the schema on both sides of it.
pub struct Change {
    pub dialect: Dialect,
    pub before: Schema,
    pub after: Schema,
    pub statements: Vec<Statement>,
    pub requests: Requests,
}

impl Change {
    pub fn new(flavour: Flavour, before: &str, sql: &str, after: &str) -> Self {
        let (dialect, before, after) = (Dialect(flavour), schema(flavour, before), schema(flavour, after));
        let statements = split(flavour, sql, Reader::Server).unwrap();
        let placed = statements.iter().enumerate().map(|(statement, it)| (StatementId { file: 0, statement }, it));
        let requests = Requests::read(dialect, placed.map(|(place, it)| (place, &*it.parsed)), &before);

        Self { requests, dialect, before, after, statements }
    }

    pub fn transition(&self) -> Transition<'_> {
        Transition { before: &self.before, after: &self.after, requests: &self.requests, dialect: self.dialect }
    }
}

pub fn name(table: &str) -> TableName {
    TableName { schema: "app".into(), table: table.into() }
}

pub fn listed(items: impl IntoIterator<Item = impl Into<String>>) -> String {
    items.into_iter().map(Into::into).collect::<Vec<String>>().join("; ")
}

/// ` @1` for the first statement.
pub fn at(place: Option<StatementId>) -> String {
    place.map(|place| format!(" @{}", place.statement + 1)).unwrap_or_default()
}

/// Takes each case with its answer and the expected one, and shows all that differ.
#[track_caller]
pub fn agree(cases: &[(&str, String, &str)]) {
    let wrong = cases.iter().filter(|(_, found, expected)| found != expected);
    let wrong: String =
        wrong.map(|(case, found, due)| format!("\n{case}\n  gives `{found}`\n    not `{due}`")).collect();
    assert!(wrong.is_empty(), "{wrong}");
}

fn schema(flavour: Flavour, text: &str) -> Schema {
    let mut schema = Schema::default();
    for (head, parts) in text.split_terminator(';').map(|object| object.trim().split_once(": ").unwrap()) {
        if let Some(routine) = head.strip_suffix("()") {
            schema.routine_bodies.insert(routine.into(), parts.into());
            continue;
        }
        let (own, number) = head.split_once('#').unwrap();
        let mut table = Relation::new(name(own), RelationKind::Table);
        table.id = (flavour == Postgres).then(|| number.into());
        parts.split(", ").for_each(|part| add_part(&mut table, part));
        let count = String::from(if parts.ends_with("written") { "2" } else { "0" });
        let writes = match flavour {
            Postgres => WriteStatistics::Postgres { modified: count, resets: String::new() },
            _ => WriteStatistics::Mysql { updated_at: count, read_at: "1".into() },
        };
        let heap = Heap { name: name(own), id: table.id.clone(), file: Some(number.into()), rows: 0, bytes: 0, writes };
        table.constraints = table.attachments.iter().map(|it| it.name.clone()).collect();
        table.complete(flavour.family());
        table.heaps.extend((table.kind == RelationKind::Table).then_some(heap));
        schema.relations.insert(name(own), table);
    }
    schema
}

fn add_part(table: &mut Relation, part: &str) {
    let attachment = |kind, name: &str, events: &str, code: &[&str]| Attachment {
        kind,
        name: name.into(),
        definition: code.join(" "),
        is_enabled: !part.starts_with("disabled"),
        events: events.into(),
        code: code.join(" "),
        ..Attachment::default()
    };
    match part.split_whitespace().collect::<Vec<_>>()[..] {
        ["written"] => {}
        ["unlogged"] => table.unsafe_storage = Some("UNLOGGED".into()),
        ["view", source] => {
            (table.kind, table.sources, table.code) = (RelationKind::View, vec![name(source)], source.into())
        }
        ["invoker"] => table.attachments.push(attachment(AttachmentKind::InvokerRights, "invoker", "", &[])),
        ["publication", own] => table.attachments.push(attachment(AttachmentKind::Publication, own, "", &[])),
        ["policy", own] => table.attachments.push(attachment(AttachmentKind::Policy, own, "", &[])),
        ["check", own, ref code @ ..] => table.attachments.push(attachment(AttachmentKind::Constraint, own, "", code)),
        ["trigger" | "disabled", own, event, ref code @ ..] => {
            table.attachments.push(attachment(AttachmentKind::Trigger, own, event, code));
        }
        ["key", own, column, parent, action] => {
            let action = match action {
                "cascade" => ReferentialAction::Cascade,
                "reset" => ReferentialAction::Reset,
                _ => ReferentialAction::Refuse,
            };
            table.foreign_keys.push(ForeignKey {
                name: own.into(),
                columns: vec![column.into()],
                parent: name(parent),
                parent_columns: vec!["id".into()],
                on_delete: action,
                on_update: action,
                is_validated: true,
            });
        }
        ref words => add_column(table, words),
    }
}

fn add_column(table: &mut Relation, words: &[&str]) {
    let position = (table.columns.len() + 1).to_string();
    let (name, number) = words[0].split_once('#').unwrap_or((words[0], &position));
    let (type_name, value) = (*words.get(1).unwrap_or(&"int"), |key| words.iter().find_map(|it| it.strip_prefix(key)));
    table.columns.push(Column {
        name: name.into(),
        id: table.id.as_ref().map(|_| number.into()),
        type_name: type_name.into(),
        family: match type_name {
            "text" | "varchar" => TypeFamily::Text,
            "timestamp" => TypeFamily::Time,
            _ => TypeFamily::ExactNumber,
        },
        is_nullable: name != "id" && !words.contains(&"required"),
        fill: if words.contains(&"default") { DefaultKind::Default } else { DefaultKind::Nothing },
        default: words.contains(&"default").then(|| "0".into()),
        is_set_on_update: words.contains(&"on-update"),
        collation: value("collate=").map(str::to_owned),
        next_id: value("next=").map(|next| next.parse().unwrap()),
        ..Column::default()
    });
    if name == "id" {
        table.indexes.push(Index {
            name: "pk".into(),
            method: "btree".into(),
            keys: vec![IndexKey::Column(name.into())],
            columns: vec![name.into()],
            is_unique: true,
            is_primary: true,
            is_usable: true,
            ..Index::default()
        });
    }
}
