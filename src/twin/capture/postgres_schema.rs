//! PostgreSQL's schema for a twin: what `pg_dump` writes, less all that may hold a value or lead to another server.

use std::collections::{BTreeSet, HashSet};

use anyhow::{Context, Result};

use super::Sections;
use super::secrets::without_secrets;
use crate::engine::{Client, TextRows};
use crate::model::Flavour;
use crate::snapshot::extensions;
use crate::snapshot::twin::Section;
use crate::sql::Dialect;
use crate::sql::cursor::Cursor;
use crate::sql::lines::Piece;
use crate::sql::postgres::splitter::Splitter;
use crate::sql::postgres::{quote, tokens};
use crate::twin::table::{Table, added_by};

const POSTGRES: Dialect = Dialect(Flavour::Postgres);

/// What `pg_dump` printed with the arguments of [`SchemaDump::arguments`].
pub struct SchemaDump {
    pub before_rows: String,
    pub after_rows: String,
    /// The snapshot's extensions that the clone lacked.
    pub missing_extensions: BTreeSet<String>,
}

impl SchemaDump {
    /// For `before_rows`, and for `after_rows`.
    pub fn arguments() -> [Vec<&'static str>; 2] {
        const BOTH: &[&str] =
            &["--encoding=UTF8", "--no-blobs", "--no-subscriptions", "--no-security-labels", "--no-tablespaces"];
        [[BOTH, &["--section=pre-data", "--create"]].concat(), [BOTH, &["--section=post-data"]].concat()]
    }
}

/// The gate's own roles, and the server's, exist in every clone. No query here reads a password.
const ROLES: &str = r"
    SELECT rolname, concat_ws(' ',
               CASE WHEN rolsuper THEN 'SUPERUSER' END, CASE WHEN NOT rolinherit THEN 'NOINHERIT' END,
               CASE WHEN rolcreaterole THEN 'CREATEROLE' END, CASE WHEN rolcreatedb THEN 'CREATEDB' END,
               CASE WHEN rolcanlogin THEN 'LOGIN' END, CASE WHEN rolreplication THEN 'REPLICATION' END,
               CASE WHEN rolbypassrls THEN 'BYPASSRLS' END)
    FROM pg_roles WHERE rolname !~ '^(pg_|migration_gate|postgres$)' ORDER BY 1";

const MEMBERSHIPS: &str = r"
    SELECT DISTINCT format('GRANT %I TO %I', r.rolname, m.rolname) || CASE WHEN admin_option THEN ' WITH ADMIN OPTION'
               WHEN to_jsonb(a) ->> 'inherit_option' = 'false' AND m.rolinherit THEN ' WITH INHERIT FALSE' ELSE '' END
    FROM pg_auth_members a JOIN pg_roles r ON r.oid = roleid JOIN pg_roles m ON m.oid = member
    WHERE m.rolname !~ '^(pg_|migration_gate|postgres$)' AND r.rolname !~ '^migration_gate' ORDER BY 1";

const ROLE_SETTINGS: &str = r"
    SELECT rolname, split_part(setting, '=', 1), substr(setting, strpos(setting, '=') + 1)
    FROM pg_db_role_setting JOIN pg_roles r ON r.oid = setrole, unnest(setconfig) AS setting
    WHERE setdatabase = 0 AND rolname !~ '^(pg_|migration_gate)' ORDER BY 1, 2";

pub async fn write(session: &mut dyn Client, dump: &SchemaDump, tables: &[Table], out: &mut Sections) -> Result<()> {
    for [name, attributes] in session.text_rows(ROLES).await? {
        out.add(Section::Roles, format!("CREATE ROLE {} {attributes}", quote(&name)).trim_end());
    }
    session.text_rows(MEMBERSHIPS).await?.iter().for_each(|[grant]| out.add(Section::Roles, grant));
    for [role, name, value] in session.text_rows(ROLE_SETTINGS).await? {
        // A list of names is stored as SQL.
        let value = if name == "search_path" && value != "\"\"" { value } else { POSTGRES.text(&value) };
        let sql = format!("ALTER ROLE {} SET {} TO {value}", quote(&role), quote(&name));
        cleaned(&sql).iter().for_each(|sql| out.add(Section::Roles, sql));
    }

    for name in &dump.missing_extensions {
        out.add(Section::Schema, &format!("CREATE EXTENSION IF NOT EXISTS {} CASCADE", quote(name)));
    }
    for sql in statements(&dump.before_rows)? {
        out.add(if sql.starts_with("CREATE DATABASE ") { Section::Database } else { Section::Schema }, &sql);
    }
    // A materialized view may itself come late, and its indexes must then follow it.
    let names: HashSet<_> = tables.iter().flat_map(Table::names).collect();
    for sql in statements(&dump.after_rows)? {
        let is_on_table = added_by(&POSTGRES.parse(&sql).operation).is_some_and(|(table, _)| names.contains(&table));
        let attaches = sql.starts_with("ALTER INDEX ") && sql.contains(" ATTACH PARTITION ");
        out.add(if is_on_table || attaches { Section::Indexes } else { Section::AfterRows }, &sql);
    }
    Ok(())
}

fn statements(dump: &str) -> Result<Vec<String>> {
    let (mut splitter, mut found) = (Splitter::new(dump.as_bytes()), Vec::new());
    while let Some(piece) = splitter.next_piece().context("cannot read what pg_dump wrote")? {
        if let Piece::Sql(raw) = piece {
            found.extend(cleaned(&String::from_utf8_lossy(&raw.bytes)));
        }
    }
    Ok(found)
}

/// None for a statement that has no place in a twin. Only kinds that are known to hold no rows are let through, so that
/// a later `pg_dump` cannot add one that does, as version 18 did with the planner's statistics.
fn cleaned(sql: &str) -> Option<String> {
    const SESSION: &[&str] =
        &["check_function_bodies", "standard_conforming_strings", "xmloption", "default_table_access_method"];
    let tokens = tokens(sql);
    let is_at = |at: usize, words: &[&str]| tokens.get(at).is_some_and(|token| token.is_any(words));
    if is_at(0, &["set"]) || is_at(0, &["select"]) {
        return (is_at(1, SESSION) || sql.starts_with("SELECT pg_catalog.set_config('search_path'"))
            .then(|| sql.into());
    }
    let is_of_rows = tokens.contains(&["large", "object"]) || is_at(1, &["subscription"]);
    if !is_at(0, &["create", "alter", "grant", "revoke", "comment"]) || is_of_rows {
        return None;
    }
    let mut sql_now = sql.to_owned();
    let span = |from: usize, to: usize| tokens[from - 1].span_in(sql).end..tokens[to].span_in(sql).end;
    if is_at(1, &["server", "foreign", "user"]) {
        let is_options = |at: &usize| is_at(*at, &["options"]) && is_at(at + 1, &["("]);
        for at in (1..tokens.len()).rev().filter(is_options) {
            let inner = Cursor::new(sql, &tokens[at + 1..]).brackets().filter(|_| is_at(0, &["create"]))?.rest;
            // file_fdw insists on one of these.
            let reads_file = inner.iter().any(|token| matches!(token.name(), Some("filename" | "program")));
            let stand_in = if reads_file { "\nOPTIONS (filename '/dev/null')" } else { "" };
            sql_now.replace_range(span(at, at + inner.len() + 2), stand_in);
        }
    } else if is_at(0, &["alter"]) && is_at(1, &["role", "database"]) {
        if let Some(at) = (3..tokens.len().saturating_sub(3)).find(|at| is_at(*at, &["set"])) {
            sql_now.replace_range(
                span(at + 3, tokens.len() - 1),
                &setting(tokens[at + 1].name()?, &sql[span(at + 3, tokens.len() - 1)])?,
            );
        }
    } else if is_at(1, &["sequence"]) || is_at(2, &["sequence"]) || tokens.contains(&["as", "identity", "("]) {
        // A sequence that replaced another often starts at what was then the greatest key.
        if let Some(at) = (1..tokens.len()).find(|at| is_at(*at, &["start"]) && is_at(at + 1, &["with"])) {
            let last = at + if is_at(at + 2, &["-"]) { 3 } else { 2 };
            sql_now.replace_range(span(at, last.min(tokens.len() - 1)), "");
        }
    }
    Some(without_secrets(POSTGRES, &sql_now))
}

/// The value to write for a role's or a database's setting. An application's own may be a key or a tenant's id, and
/// its code needs only that it exists. An extension's may be checked, by a library that the next server lacks.
fn setting(name: &str, value: &str) -> Option<String> {
    match name.split_once('.') {
        Some((library, _)) if extensions::known(library).is_some() => None,
        Some(("auto_explain" | "plpgsql" | "hnsw" | "ivfflat" | "cron", _)) => None,
        Some(_) => Some(" '0'".into()),
        None if name.ends_with("_libraries") || name.contains("tablespace") => None,
        None => Some(value.into()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_may_hold_a_value_or_lead_elsewhere_is_taken_out() {
        for (sql, clean) in [
            (
                "CREATE SERVER s FOREIGN DATA WRAPPER w OPTIONS (\n host 'db')",
                Some("CREATE SERVER s FOREIGN DATA WRAPPER w"),
            ),
            ("CREATE USER MAPPING FOR a SERVER s OPTIONS (key 'k)')", Some("CREATE USER MAPPING FOR a SERVER s")),
            ("ALTER FOREIGN TABLE f ALTER COLUMN a OPTIONS (column_name 'b')", None),
            ("CREATE SEQUENCE s\n START WITH 4711\n CACHE 1", Some("CREATE SEQUENCE s\n CACHE 1")),
            ("ALTER DATABASE d SET \"app.key\" TO 'k'", Some("ALTER DATABASE d SET \"app.key\" TO '0'")),
            ("ALTER ROLE r SET lock_timeout TO '1s'", Some("ALTER ROLE r SET lock_timeout TO '1s'")),
            ("SELECT pg_catalog.setval('s', 4711)", None),
            ("SELECT * FROM pg_catalog.pg_restore_attribute_stats('most_common_vals', '{a}')", None),
        ] {
            assert_eq!(cleaned(sql).as_deref(), clean);
        }
    }
}
