//! Every object's exact definition. Those of a table's parts are the lines of `SHOW CREATE TABLE`.

use anyhow::Result;

use super::views::{Naming, PARAMETER, ROUTINE, TABLE, TRIGGERED, Views};
use crate::engine::{Aspect, AttachmentKind, Definitions, Object, ObjectKind, Relation, RelationKind};
use crate::model::TableName;
use crate::sql::mysql::{show_create, tokens};

/// A view of `information_schema` with a condition, the object's kind and own name, and the parts of each aspect.
struct Source(&'static str, Naming, &'static str, ObjectKind, &'static str, &'static [(Aspect, &'static str)]);

const OF_A_ROUTINE: &[(Aspect, &str)] = &[
    (Aspect::Definition, "dtd_identifier, routine_definition, is_deterministic, sql_data_access, security_type"),
    (Aspect::Comment, "routine_comment"),
    (Aspect::Owner, "definer"),
    (Aspect::Settings, "sql_mode"),
];
const OF_A_PARAMETER: &[(Aspect, &str)] =
    &[(Aspect::Definition, "ordinal_position, parameter_mode, parameter_name, dtd_identifier")];
const OF_A_VIEW: &[(Aspect, &str)] =
    &[(Aspect::Definition, "view_definition, check_option, security_type"), (Aspect::Owner, "definer")];
const OF_A_TRIGGER: &[(Aspect, &str)] = &[
    (Aspect::Definition, "action_timing, event_manipulation, action_statement"),
    (Aspect::Owner, "definer"),
    (Aspect::Settings, "action_order, sql_mode, character_set_client, collation_connection"),
];
const OF_AN_EVENT: &[(Aspect, &str)] =
    &[(Aspect::Definition, "event_definition, interval_value, interval_field"), (Aspect::Settings, "status")];
const OF_A_GRANT: &[(Aspect, &str)] = &[(Aspect::Grants, "grantee, privilege_type, is_grantable")];
const NOT_OURS: &str = "AND grantee NOT LIKE '_migration_gate%'";

const OF_TABLES: &[Source] = &[
    Source("views", TABLE, "", ObjectKind::View, "''", OF_A_VIEW),
    Source("triggers", TRIGGERED, "", ObjectKind::Attachment(AttachmentKind::Trigger), "trigger_name", OF_A_TRIGGER),
    Source("table_privileges", TABLE, NOT_OURS, ObjectKind::Table, "''", OF_A_GRANT),
    Source("column_privileges", TABLE, NOT_OURS, ObjectKind::Column, "column_name", OF_A_GRANT),
];
const OTHERS: &[Source] = &[
    Source("routines", ROUTINE, "AND routine_type = 'FUNCTION'", ObjectKind::Function, "''", OF_A_ROUTINE),
    Source("routines", ROUTINE, "AND routine_type <> 'FUNCTION'", ObjectKind::Procedure, "''", OF_A_ROUTINE),
    Source("parameters", PARAMETER, "AND routine_type = 'FUNCTION'", ObjectKind::Function, "''", OF_A_PARAMETER),
    Source("parameters", PARAMETER, "AND routine_type <> 'FUNCTION'", ObjectKind::Procedure, "''", OF_A_PARAMETER),
    Source("events", ["event_schema", "event_name"], "", ObjectKind::Event, "''", OF_AN_EVENT),
    Source(
        "schemata",
        ["schema_name", "''"],
        "",
        ObjectKind::Schema,
        "''",
        &[(Aspect::Definition, "default_collation_name")],
    ),
];

/// Each table has its `details.definition`.
pub async fn read(views: &mut Views<'_>, relations: &super::Relations) -> Result<Definitions> {
    let mut definitions = Definitions::new();
    relations.values().filter(|it| !it.is_view()).for_each(|table| add_table(&mut definitions, table));
    for source in OF_TABLES {
        for (table, name, aspect, text) in source.read(views).await? {
            let kind = relations.get(&table).filter(|_| name.is_empty()).map_or(source.3, Relation::object_kind);
            add(&mut definitions, Object::of(&table, kind, &name), aspect, &text);
        }
    }
    let all = &mut Views { session: views.session, only: None };
    for source in OTHERS {
        for (name, _, aspect, text) in source.read(all).await? {
            let name = if name.table.is_empty() { name.schema } else { name.to_string() };
            add(&mut definitions, Object { table: None, kind: source.3, name }, aspect, &text);
        }
    }
    Ok(definitions)
}

impl Source {
    async fn read(&self, views: &mut Views<'_>) -> Result<Vec<(TableName, String, Aspect, String)>> {
        let (Self(view, naming, condition, _, name, aspects), mut found) = (self, Vec::new());
        // The views' columns differ in their collations.
        let text = |at: usize| aspects.get(at).map_or("''".into(), |(_, it)| format!("CONCAT_WS(_binary ' ', {it})"));
        let texts: [_; 4] = std::array::from_fn(text);
        let columns = [name, texts[0].as_str(), &texts[1], &texts[2], &texts[3]];
        for (table, [name, texts @ ..]) in views.read(view, *naming, columns, condition).await? {
            found.extend(
                aspects.iter().zip(texts).map(|((aspect, _), text)| (table.clone(), name.clone(), *aspect, text)),
            );
        }
        found.sort();
        Ok(found)
    }
}

fn add(definitions: &mut Definitions, object: Object, aspect: Aspect, text: &str) {
    definitions.entry(object).or_default().entry(aspect).or_default().extend([text, "\n"]);
}

fn add_table(definitions: &mut Definitions, table: &Relation) {
    let whole = Object::of(&table.name, table.object_kind(), "");
    let mut lines = show_create::lines(&table.details.definition).skip(1);
    let mut options = "";
    for line in lines.by_ref() {
        if line.starts_with(')') {
            options = line;
            break;
        }
        let line = line.trim().trim_end_matches(',');
        let words = tokens(line);
        let kind = match &words[..] {
            [first, ..] if first.text.starts_with('`') => ObjectKind::Column,
            [first, _, kind, ..] if first.is("constraint") && kind.is("foreign") => ObjectKind::ForeignKey,
            [first, ..] if first.is("constraint") => ObjectKind::Attachment(AttachmentKind::Constraint),
            _ => ObjectKind::Index,
        };
        let name = words.iter().find(|token| token.text.starts_with('`') || token.is("primary"));
        let object = Object::of(&table.name, kind, name.and_then(|token| token.name()).unwrap_or(line));
        if kind == ObjectKind::Index {
            add(definitions, whole.clone(), Aspect::KeyOrder, &object.name);
        }
        aspects_of(line).into_iter().for_each(|(aspect, text)| add(definitions, object.clone(), aspect, &text));
    }
    for option in options.split(' ') {
        let aspect = match option.split('=').next() {
            Some("AUTO_INCREMENT") => Aspect::Counter,
            Some("ENGINE" | "CHARSET" | "COLLATE" | "VERSIONING") if table.kind != RelationKind::Sequence => {
                Aspect::Definition
            }
            _ => Aspect::Settings,
        };
        add(definitions, whole.clone(), aspect, option);
    }
    lines.for_each(|partition| add(definitions, whole.clone(), Aspect::Definition, partition));
}

/// MySQL shows a collation or `USING BTREE` where a statement once spelled it out, though it is the default. Whether
/// the collation is another is for the column to tell.
fn aspects_of(line: &str) -> Vec<(Aspect, String)> {
    let (words, mut aspects, mut definition, mut done) = (tokens(line), Vec::new(), String::new(), 0);
    let mut depth = 0;
    for (at, word) in words.iter().enumerate() {
        depth += i32::from(word.is("(")) - i32::from(word.is(")"));
        let (aspect, last) = match &words[at..] {
            _ if depth > 0 || word.span_in(line).start < done => continue,
            [_, text, ..] if word.is("comment") => (Aspect::Comment, text),
            [_, value, ..] if word.is("collate") || (word.is("using") && value.is("btree")) => {
                (Aspect::Settings, value)
            }
            [_, set, value, ..] if word.is("character") && set.is("set") => (Aspect::Settings, value),
            _ => continue,
        };
        let (start, end) = (word.span_in(line).start, last.span_in(line).end);
        definition += line[done..start].trim_end();
        aspects.push((aspect, line[start..end].to_owned()));
        done = end;
    }
    aspects.push((Aspect::Definition, definition + &line[done..]));
    aspects
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_comment_and_a_spelled_out_collation_are_apart_from_the_definition() {
        let line = "`a` text CHARACTER SET utf8mb4 COLLATE utf8mb4_bin DEFAULT (x collate y) COMMENT 'it''s, collate'";
        let expected = [
            (Aspect::Settings, "CHARACTER SET utf8mb4"),
            (Aspect::Settings, "COLLATE utf8mb4_bin"),
            (Aspect::Comment, "COMMENT 'it''s, collate'"),
            (Aspect::Definition, "`a` text DEFAULT (x collate y)"),
        ];
        assert_eq!(aspects_of(line), expected.map(|(aspect, text)| (aspect, text.to_owned())));
    }
}
