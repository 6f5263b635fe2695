//! PostgreSQL's extensions: which ones a snapshot creates, and what is known of each without having it.

use std::collections::BTreeSet;
use std::io::Read;

use memchr::memmem;

use super::dump_steps::postgres::connect_target;
use crate::sql::postgres::tokens;
use crate::sql::tokens::Tokens;

/// What the beginning of a snapshot creates. It only guides the choice and the start of the server; the restore asks
/// the server itself.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Extensions {
    pub names: BTreeSet<String>,
    /// The database that a script has connected to when it creates pg_cron, which lives in one database only.
    pub cron_database: Option<String>,
}

impl Extensions {
    /// An archive's table of contents holds its statements as plain text too. pg_dump writes a database's extensions
    /// before its tables.
    pub(super) fn scan(mut source: impl Read, is_by_pg_dump: bool) -> Self {
        const MOST_READ: usize = 4 << 20;
        let mut head = Vec::new();
        while head.len() < MOST_READ && source.by_ref().take(1 << 18).read_to_end(&mut head).is_ok_and(|read| read > 0)
        {
            let has = |words: &str| memmem::find(&head, words.as_bytes()).is_some();
            if is_by_pg_dump && has("CREATE TABLE ") && !has("database cluster dump") {
                break;
            }
        }
        let text_at = |at: usize| String::from_utf8_lossy(&head[at..head.len().min(at + 200)]).into_owned();
        let mut found = Self::default();
        for at in memmem::find_iter(&head.to_ascii_lowercase(), b"create extension ") {
            let Some(name) = created_by(&tokens(&text_at(at))) else { continue };
            if name == "pg_cron" {
                let connect = memmem::rfind(&head[..at], b"\n\\connect ").map(|at| text_at(at + 1));
                found.cron_database = connect.and_then(|text| connect_target(text.lines().next()?));
            }
            found.names.insert(name);
        }
        found
    }

    /// Those that do not come with every PostgreSQL.
    pub fn third_party(&self) -> Vec<&str> {
        self.names.iter().map(String::as_str).filter(|name| !CONTRIB.split_whitespace().any(|it| it == *name)).collect()
    }

    /// Those that tables are most likely made of.
    pub fn with_types(&self) -> Vec<&str> {
        self.third_party().into_iter().filter(|name| known(name).is_some_and(|it| it.has_types)).collect()
    }
}

/// The extension of a `CREATE EXTENSION`.
pub fn created_by(tokens: &Tokens) -> Option<String> {
    let rest = tokens.get(2..).filter(|_| tokens.starts_with(&["create", "extension"]))?;
    rest.get(if rest.first()?.is("if") { 3 } else { 0 })?.name().map(str::to_owned)
}

/// The extension that a server's error, or a line that quotes it, says is not installed. Version 15 changed the words.
pub fn not_installed(message: &str) -> Option<&str> {
    if let Some((_, rest)) = message.split_once("could not open extension control file \"") {
        return rest.split('"').next()?.rsplit('/').next()?.strip_suffix(".control");
    }
    message.split_once("\" is not available")?.0.rsplit_once("extension \"").map(|(_, name)| name)
}

/// Whether a server's error says that an extension's library was not loaded when it started.
pub fn is_not_preloaded(message: &str) -> bool {
    [
        "shared_preload_libraries",
        "must be preloaded",
        "unrecognized configuration parameter \"cron.",
        "can only create extension in database",
    ]
    .iter()
    .any(|words| message.contains(words))
}

const CONTRIB: &str = "adminpack amcheck autoinc bloom btree_gin btree_gist citext cube dblink dict_int dict_xsyn
    earthdistance file_fdw fuzzystrmatch hstore insert_username intagg intarray isn lo ltree moddatetime pageinspect
    pg_buffercache pg_freespacemap pg_prewarm pg_stat_statements pg_surgery pg_trgm pg_visibility pg_walinspect
    pgcrypto pgrowlocks pgstattuple plpgsql postgres_fdw refint seg sslinfo tablefunc tcn tsm_system_rows
    tsm_system_time unaccent uuid-ossp xml2";

/// Where an extension is to be had.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    Contrib,
    /// `postgresql-17-NAME`, in the repository that the official image installs from.
    Package(&'static str),
    Supabase,
    /// Only a clone that the database's own host makes will do.
    Host,
}

#[derive(Debug)]
pub struct Known {
    /// It also stands for the names that begin with it and `_`, such as `postgis_topology`.
    pub name: &'static str,
    pub source: Source,
    /// The schemas that hold nothing but its objects. Here and in `members`, a final `_` stands for any ending.
    schemas: &'static [&'static str],
    /// Its best known types, functions and tables.
    members: &'static [&'static str],
    pub has_types: bool,
    /// It belongs in `shared_preload_libraries`. pg_net does too, but is never put there, since its worker calls out.
    pub is_preloaded: bool,
}

const fn extension(
    name: &'static str,
    source: Source,
    schemas: &'static [&'static str],
    members: &'static [&'static str],
) -> Known {
    Known { name, source, schemas, members, has_types: false, is_preloaded: false }
}

const fn with_types(known: Known) -> Known {
    Known { has_types: true, ..known }
}

const fn preloaded(known: Known) -> Known {
    Known { is_preloaded: true, ..known }
}

const KNOWN: &[Known] = {
    use Source::{Contrib, Host, Package, Supabase};
    const POSTGIS: &[&str] = &["geometry", "geography", "st_", "addgeometrycolumn", "spatial_ref_sys"];
    &[
        with_types(extension("postgis", Package("postgis-3"), &["tiger", "tiger_data", "topology"], POSTGIS)),
        with_types(extension("vector", Package("pgvector"), &[], &["vector", "halfvec", "sparsevec", "vector_"])),
        extension("address_standardizer", Package("postgis-3"), &[], &["standardize_address"]),
        extension("pgrouting", Package("pgrouting"), &[], &["pgr_"]),
        extension("pg_partman", Package("partman"), &["partman"], &["create_parent", "run_maintenance", "part_config"]),
        extension("pg_repack", Package("repack"), &["repack"], &[]),
        extension("hypopg", Package("hypopg"), &[], &["hypopg_"]),
        preloaded(extension("pg_cron", Package("cron"), &["cron"], &[])),
        preloaded(extension("pgaudit", Package("pgaudit"), &[], &[])),
        preloaded(extension(
            "timescaledb",
            Host,
            &["_timescaledb_", "timescaledb_"],
            &["create_hypertable", "time_bucket"],
        )),
        extension("pg_graphql", Supabase, &["graphql", "graphql_public"], &[]),
        extension("supabase_vault", Supabase, &["vault"], &[]),
        extension("pgsodium", Supabase, &["pgsodium", "pgsodium_masks"], &[]),
        extension("pg_net", Supabase, &["net"], &[]),
        extension("pgjwt", Supabase, &[], &["sign", "verify", "url_encode", "url_decode", "algorithm_sign"]),
        extension("pg_jsonschema", Supabase, &[], &["json_matches_schema", "jsonb_matches_schema"]),
        extension("pgmq", Supabase, &["pgmq"], &[]),
        extension("aws", Host, &["aws_"], &[]),
        extension("rds", Host, &["rds_"], &[]),
        extension("apg", Host, &["apg_"], &[]),
        extension("google", Host, &["google_"], &[]),
        extension("azure", Host, &["azure_"], &[]),
        extension("neon", Host, &["neon"], &[]),
        preloaded(extension("pg_stat_statements", Contrib, &[], &["pg_stat_statements"])),
        extension("uuid-ossp", Contrib, &[], &["uuid_generate_", "uuid_nil"]),
        extension("pgcrypto", Contrib, &[], &["gen_random_", "gen_salt", "crypt", "digest", "hmac", "pgp_"]),
        extension("pg_trgm", Contrib, &[], &["gin_trgm_ops", "gist_trgm_ops", "similarity"]),
        extension("citext", Contrib, &[], &["citext"]),
        extension("hstore", Contrib, &[], &["hstore"]),
        extension("ltree", Contrib, &[], &["ltree"]),
        extension("cube", Contrib, &[], &["cube"]),
        extension("unaccent", Contrib, &[], &["unaccent"]),
        extension("moddatetime", Contrib, &[], &["moddatetime"]),
        extension("btree_gist", Contrib, &[], &[]),
        extension("btree_gin", Contrib, &[], &[]),
    ]
};

pub fn known(name: &str) -> Option<&'static Known> {
    KNOWN.iter().find(|it| name.strip_prefix(it.name).is_some_and(|rest| rest.is_empty() || rest.starts_with('_')))
}

fn is_among(name: &str, patterns: &[&str]) -> bool {
    patterns.iter().any(|pattern| if pattern.ends_with('_') { name.starts_with(pattern) } else { name == *pattern })
}

impl Known {
    pub fn owns_schema(&self, schema: &str) -> bool {
        is_among(schema, self.schemas)
    }

    pub fn provides(&self, object: &Undefined) -> bool {
        object.schema.is_some_and(|schema| self.owns_schema(schema))
            || object
                .name
                .is_some_and(|name| is_among(name, self.members) || (object.kind == "extension" && name == self.name))
    }
}

/// The object that a server's error says does not exist.
#[derive(Debug, PartialEq, Eq)]
pub struct Undefined<'a> {
    /// The error's first word, such as `relation`, `function` or `type`.
    pub kind: &'a str,
    pub schema: Option<&'a str>,
    /// None for a schema.
    pub name: Option<&'a str>,
}

impl<'a> Undefined<'a> {
    /// Reads `relation "auth.users" does not exist` and `function auth.uid() does not exist`.
    pub fn in_error(message: &'a str) -> Option<Self> {
        let (kind, rest) = message.split_once(" does not exist")?.0.split_once(' ')?;
        let whole = match kind {
            "function" | "procedure" => rest.split('(').next()?,
            _ => rest.split('"').nth(1).unwrap_or(rest),
        };
        Some(match whole.trim_end_matches("[]").split_once('.') {
            _ if kind == "schema" => Self { kind, schema: Some(whole), name: None },
            Some((schema, name)) => Self { kind, schema: Some(schema), name: Some(name) },
            None => Self { kind, schema: None, name: Some(whole.trim_end_matches("[]")) },
        })
    }

    /// The extension that has a type, a function or an operator class of this name.
    pub fn extension(&self) -> Option<&'static Known> {
        KNOWN.iter().find(|known| self.kind != "column" && self.name.is_some_and(|name| is_among(name, known.members)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn extensions_are_found_with_pg_crons_database() {
        let dump = "\\connect a\ncreate extension \"uuid-ossp\";\n\\connect b\nCREATE EXTENSION IF NOT EXISTS pg_cron;";
        let found = Extensions::scan(dump.as_bytes(), false);
        assert_eq!((found.names.len(), found.third_party()), (2, vec!["pg_cron"]));
        assert_eq!(found.cron_database.as_deref(), Some("b"));
    }

    #[test]
    fn errors_are_read_in_each_versions_words() {
        assert_eq!(not_installed("ERROR: extension \"vector\" is not available"), Some("vector"));
        assert_eq!(not_installed("could not open extension control file \"/a/vector.control\": No"), Some("vector"));
        let owner = |message| Undefined::in_error(message).unwrap().extension().map(|it| it.name);
        assert_eq!(owner("type \"public.geometry[]\" does not exist"), Some("postgis"));
        assert_eq!(owner("function extensions.uuid_generate_v4() does not exist"), Some("uuid-ossp"));
        assert_eq!(owner("relation \"vectors\" does not exist"), None);
    }
}
