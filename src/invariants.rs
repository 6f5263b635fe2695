//! What must hold of the splitters, the parsers and the dump filters for any bytes at all. The property tests and the
//! fuzzer in `fuzz/` both come here.

use std::collections::BTreeSet;
use std::io::BufReader;
use std::time::Duration;

use crate::engine::{Column, Relation, RelationKind, Schema, TypeClass};
use crate::fix::Charge;
use crate::fix::unrehearsed::PendingRelease;
use crate::migrations::{Migration, Plan, Tool};
use crate::model::{Flavour, Server, TableName};
pub use crate::rehearsal::proxy::invariants::of_wire;
use crate::snapshot::Header;
use crate::snapshot::dump_steps::{mysql, postgres};
use crate::sql::roles::Roles;
use crate::sql::{
    Cell, Dialect, Operation, Reader, ScriptError, Statement, StoredCode, Template, normalized_query, split, whole_rows,
};

/// Each statement is found on the line that it names, and in the script's order.
pub fn of_migration(bytes: &[u8]) {
    let script = String::from_utf8_lossy(bytes).replace('\r', "");
    for flavour in [Flavour::Postgres, Flavour::Mysql] {
        for reader in [Reader::Client, Reader::Server] {
            let lines: Vec<_> = script.split('\n').collect();
            let statements = match split(flavour, &script, reader) {
                Ok(statements) => statements,
                Err(error) => {
                    assert!((1..=lines.len()).contains(&error.line), "{error}");
                    continue;
                }
            };
            assert!(statements.is_sorted_by_key(|it| it.line));
            for statement in &statements {
                let first = statement.sql.split(['\n', ';']).next().unwrap_or_default();
                assert!(!statement.sql.is_empty() && lines[statement.line - 1].contains(first), "{statement:?}");
                assert!(statement.summary().chars().count() <= 110);
            }
            if reader == Reader::Client {
                of_draft(Dialect(flavour), &statements[..statements.len().min(2)]);
            }
        }
        of_operations(Dialect(flavour), &script);
        let named =
            |it: &crate::sql::Placeholder| it.column.iter().fold(format!(":{}", it.name), |name, it| name + "." + it);
        assert_eq!(
            Template::new(Dialect(flavour), &script).filled(Dialect(flavour), |it| Cell::Number(named(it))),
            script
        );
    }
}

/// Any text parses, as one statement or as code, and the heads that are kept of it are its own.
fn of_operations(dialect: Dialect, text: &str) {
    let mut stored = StoredCode::new(dialect, &|_| None);
    for parsed in [dialect.parse(text), dialect.parse_code(text)] {
        let own = &text[parsed.span.clone()];
        if let Operation::AlterTable(alter) = &parsed.operation {
            // A workload's parameters are parsed as NULL.
            assert!(text.contains(&alter.head) || own.contains(':'), "{parsed:?}");
        }
        stored.run(&parsed);
        Roles::default().needed_by(&parsed);
    }
    whole_rows::dependence(dialect, text, "t", whole_rows::Code::OwnTrigger);
    normalized_query::drafted(dialect, text);
}

/// Any statements get a whole script or none, on a schema that has the table of the last, with a column for each of
/// the names that end it.
fn of_draft(dialect: Dialect, statements: &[Statement]) {
    let Some(last) = statements.last() else { return };
    let own = last.operation().table().cloned().unwrap_or_default();
    let name = TableName { schema: own.schema.unwrap_or("public".into()), table: own.name };
    let tokens = dialect.tokens(&last.sql);
    let columns: BTreeSet<_> = tokens.iter().rev().filter_map(|token| token.name()).take(8).chain(["id"]).collect();
    let column = |name: &str| Column {
        name: name.into(),
        type_name: "integer".into(),
        class: TypeClass::Integer { largest: 1 << 30 },
        is_nullable: name != "id",
        ..Column::default()
    };
    let table = Relation {
        columns: columns.into_iter().map(column).collect(),
        is_on_search_path: true,
        ..Relation::new(name.clone(), RelationKind::Table)
    };
    let schema = &Schema { relations: [(name, table)].into(), ..Schema::default() };
    let migration = Migration { path: "1.sql".into(), statements: statements.to_vec(), ..Migration::default() };
    let plan = &Plan { tool: Tool::Plain, migrations: vec![migration], ..Plan::default() };
    let (server, budget) = (Server { flavour: dialect.0, version: None }, Duration::from_secs(1));
    let release = PendingRelease { plan, schema, server, budget, long_transaction: None };
    for script in [Charge::Slow, Charge::Queued].into_iter().filter_map(|charge| release.script(0, &[charge])) {
        assert!(script.ends_with('\n'), "{script}");
    }
}

/// The steps do not depend on how the bytes arrive, and a `COPY`'s rows go nowhere but to that `COPY`.
pub fn of_dump(bytes: &[u8]) {
    use crate::snapshot::dump_steps::postgres::Step;

    let _ = Header::read(bytes);
    for is_closed in [false, true] {
        let load = |size| steps(|emit| postgres::steps(BufReader::with_capacity(size, bytes), is_closed, emit));
        let (found, outcome) = load(1 << 16);
        let mut is_copying = false;
        for step in &found {
            assert_eq!(matches!(step, Step::Rows(_)), is_copying, "{found:?}");
            is_copying = matches!(step, Step::Copy { .. }) || matches!(step, Step::Rows(rows) if !rows.is_empty());
        }
        assert!(!is_copying || outcome.is_err());
        assert_eq!((found, outcome), load(1));

        let load = |size| steps(|emit| mysql::steps(BufReader::with_capacity(size, bytes), is_closed, emit));
        assert_eq!(load(1 << 16), load(1));
    }
}

fn steps<T>(
    load: impl FnOnce(&mut dyn FnMut(T) -> bool) -> Result<(), ScriptError>,
) -> (Vec<T>, Result<(), ScriptError>) {
    let mut found = Vec::new();
    let outcome = load(&mut |step| {
        found.push(step);
        true
    });
    (found, outcome)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::sample::select;

    use super::*;
    use crate::support::seeded::seeded;

    /// The fuzzer's dictionary, and a byte that is not UTF-8.
    fn soup() -> impl Strategy<Value = Vec<u8>> {
        let words = include_str!("sql/words.dict").lines().filter_map(|line| line.strip_prefix('"')?.strip_suffix('"'));
        let words = words.map(|it| it.replace("\\x0a", "\n").replace("\\\"", "\"").replace("\\\\", "\\").into_bytes());
        let words: Vec<_> = words.chain([b"\xff".to_vec(), b"\r\n".to_vec(), "é".into()]).collect();
        prop::collection::vec(select(words), 0..40).prop_map(|words| words.concat())
    }

    /// Statements, each with whether it is to be sent, as a dump that is spelled in one of several ways.
    fn dump_of(all: &'static [(&str, bool)]) -> impl Strategy<Value = (String, Vec<String>)> {
        let gaps = select(&[" ", "\n", "\t ", " /* ; */ ", " -- ;\n"][..]);
        prop::collection::vec((select(all), gaps, any::<bool>()), 0..12).prop_map(|parts| {
            let spelled = parts.into_iter().map(|((sql, is_sent), gap, is_upper)| {
                (if is_upper { sql.to_uppercase() } else { sql.to_lowercase() }.replace(' ', gap), is_sent)
            });
            let spelled: Vec<_> = spelled.collect();
            let dump = spelled.iter().map(|(sql, _)| format!("{sql};\n")).collect();
            (dump, spelled.into_iter().filter(|(_, is_sent)| *is_sent).map(|(sql, _)| sql).collect())
        })
    }

    const STARTS: &[&str] =
        &["", "", "ALTER TABLE t ", "ALTER TABLE t ADD ", "UPDATE t SET ", "CREATE INDEX ", "INSERT INTO t "];
    const POSTGRES: &[(&str, bool)] = &[
        ("create subscription s connection 'host=db' publication p", false),
        ("alter subscription s enable", false),
        ("alter system set archive_command = 'x'", false),
        ("create tablespace t location '/a'", false),
        ("create table subscription (system text)", true),
        ("insert into t values (';alter system')", true),
        ("select $$;create subscription$$", true),
    ];
    const MYSQL: &[(&str, bool)] = &[
        ("change master to master_host = 'db'", false),
        ("start replica", false),
        ("set global event_scheduler = 1", false),
        ("install plugin p soname 'p.so'", false),
        ("create table server (install text)", true),
        ("insert into t values ('\\';start replica')", true),
        ("set names utf8mb4", true),
    ];

    proptest! {
        #![proptest_config(ProptestConfig { cases: 2000, ..seeded() })]

        #[test]
        fn they_hold_for_any_run_of_words(start in select(STARTS), rest in soup()) {
            let bytes = [start.as_bytes(), &rest].concat();
            of_migration(&bytes);
            of_dump(&bytes);
        }
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn a_postgres_dump_loses_its_ties_to_production_and_nothing_else((dump, wanted) in dump_of(POSTGRES)) {
            use crate::snapshot::dump_steps::postgres::{Step, steps as load};
            let sent = steps(|emit| load(dump.as_bytes(), false, emit)).0.into_iter().flat_map(|step| match step {
                Step::Sql { sql, .. } | Step::Attempt { sql, .. } => vec![sql],
                Step::Inserts(all) => all.into_iter().map(|(sql, _)| sql).collect(),
                _ => Vec::new(),
            });
            prop_assert_eq!(sent.collect::<Vec<_>>(), wanted);
        }

        #[test]
        fn a_mysql_dump_loses_its_ties_to_production_and_nothing_else((dump, wanted) in dump_of(MYSQL)) {
            use crate::snapshot::dump_steps::mysql::{Step, steps as load};
            let sent = steps(|emit| load(dump.as_bytes(), false, emit)).0.into_iter().filter_map(|step| match step {
                Step::Sql(raw) => String::from_utf8(raw.bytes).ok(),
                _ => None,
            });
            prop_assert_eq!(sent.collect::<Vec<_>>(), wanted);
        }

        /// Long rows are read in parts, and a part may end anywhere.
        #[test]
        fn rows_of_any_length_arrive_whole(
            rows in prop::collection::vec(
                (select(&[1, 65_533, 65_534, 65_535, 65_536, 300_000][..]), select(&["", "\\.", ";"][..])),
                0..4,
            ),
            line_end in select(&["\n", "\r\n"][..]),
        ) {
            use crate::snapshot::dump_steps::postgres::{Step, steps as load};
            let rows: String = rows.iter().map(|(length, end)| format!("{}{end}\n", "x".repeat(*length))).collect();
            let dump = format!("COPY t FROM stdin;\n{rows}\\.\nSELECT 1;\n").replace('\n', line_end);
            let (found, _) = steps(|emit| load(dump.as_bytes(), false, emit));
            let sent: Vec<&[u8]> =
                found.iter().filter_map(|it| if let Step::Rows(rows) = it { Some(&**rows) } else { None }).collect();
            prop_assert!(sent.concat() == rows.as_bytes());
            prop_assert_eq!(found.last(), Some(&Step::Sql { sql: "SELECT 1".into(), line: rows.lines().count() + 3 }));
        }
    }
}
