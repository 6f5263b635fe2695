//! A folder with one PostgreSQL database in several scripts: its roles, its schema and its rows, as Supabase dumps it.

use anyhow::{Result, bail, ensure};

use super::{Format, Header, Shape, Snapshot};
use crate::model::Flavour;

/// In the order in which they load.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Holds {
    Roles,
    Schema,
    Rows,
}

/// Each script comes with its beginning, in capitals. Supabase takes pg_dump's comments out of its schema.
pub fn is_postgres(script: &Snapshot, head: &str) -> bool {
    let by_its_words =
        || ["PG_CATALOG.SET_CONFIG(", "\nRESET ALL;", "\nSET CLIENT_ENCODING"].iter().any(|it| head.contains(it));
    script.header.origin.map_or_else(by_its_words, |origin| origin.flavour == Flavour::Postgres)
}

fn holds(head: &str) -> Holds {
    let starts = |line: &str, words: &[&str]| words.iter().any(|it| line.starts_with(it));
    let telling = head.lines().find_map(|line| match () {
        () if starts(line, &["COPY ", "INSERT INTO ", "SET SESSION_REPLICATION_ROLE"]) => Some(Holds::Rows),
        () if starts(line, &["CREATE ROLE ", "CREATE USER ", "CREATE TABLESPACE "]) => None,
        () => starts(line, &["CREATE ", "DROP TABLE ", "ALTER TABLE "]).then_some(Holds::Schema),
    });
    telling.unwrap_or(Holds::Roles)
}

pub fn identify(scripts: Vec<(Snapshot, String)>, use_a_glob: &str) -> Result<(Header, Shape)> {
    let mut found = Vec::new();
    for (mut script, head) in scripts {
        ensure!(script.header.format == Format::Sql, "is a folder of PostgreSQL dumps; {use_a_glob}");
        let holds = holds(&head);
        script.holds_only_rows = holds == Holds::Rows;
        // Supabase dumps the history of its migrations apart, in a further two.
        let is_history = script.path.file_name().is_some_and(|name| name.to_string_lossy().starts_with("history"));
        found.push(((holds, is_history), script));
    }
    found.sort_by_key(|(kind, _)| *kind);
    if found.windows(2).any(|pair| pair[0].0 == pair[1].0) || found.len() < 2 {
        bail!("is a folder of PostgreSQL dumps, not one database's roles, schema and rows; {use_a_glob}");
    }
    ensure!(found.iter().any(|(kind, _)| *kind == (Holds::Schema, false)), "has no script that creates the tables");
    let scripts: Vec<_> = found.into_iter().map(|(_, script)| script).collect();
    let header = Header {
        format: Format::Sql,
        origin: scripts.iter().find_map(|script| script.header.origin),
        dialect: Flavour::Postgres,
        database: None,
        has_closing_comment: false,
        any_bytes: scripts.iter().any(|script| script.header.any_bytes),
    };
    Ok((header, Shape::Scripts(scripts)))
}
