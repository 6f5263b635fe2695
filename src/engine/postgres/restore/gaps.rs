//! What a restore left out, stood in for or assumed. It is kept in the cache, so that every run says the same.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::snapshot::extensions::{Undefined, known};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Gaps {
    /// The snapshot's extensions that the server lacks.
    pub extensions: BTreeSet<String>,
    /// The tables that the snapshot has rows for and the clone has no place for.
    pub unloaded_tables: BTreeSet<String>,
    /// The schemas that the snapshot refers to and does not create.
    pub stub_schemas: BTreeSet<String>,
    /// What was made in place of their objects, such as `table auth.users`.
    pub stubs: BTreeSet<String>,
    /// The `search_path` that the database was given, for want of its own.
    pub search_path: Option<String>,
    /// For a dump that cannot tell its `search_path`: the tables outside the clone's, each with its schema.
    pub tables_off_path: BTreeMap<String, String>,
    /// The dump ends after a trigger, a foreign key or a grant, without saying that it is whole.
    pub lacks_closing_line: bool,
    /// For a twin: each table that could not be generated as it says, with how and why.
    pub shortfalls: BTreeMap<String, String>,
}

/// Supabase's dumps leave these out, as its own.
pub(super) const SUPABASE_SCHEMAS: &[&str] =
    &["auth", "extensions", "realtime", "storage", "supabase_functions", "supabase_migrations"];

impl Gaps {
    /// The missing extensions that this object is, or may be, a part of.
    pub fn extensions_providing(&self, object: &Undefined) -> Vec<&str> {
        let all = || self.extensions.iter().map(String::as_str);
        let provides = |name: &&str| object.name == Some(*name) || known(name).is_some_and(|it| it.provides(object));
        let certain: Vec<_> = all().filter(provides).collect();
        let may_be_of_any = ["function", "type", "schema", "operator", "language", "access"].contains(&object.kind);
        match certain.is_empty() && may_be_of_any {
            true => all().filter(|name| known(name).is_none()).collect(),
            false => certain,
        }
    }

    /// Whether production's schema of this name holds more than the clone's.
    pub fn lacks_schema(&self, schema: &str) -> bool {
        let is_supabase = ["auth", "extensions"].iter().any(|it| self.stub_schemas.contains(*it))
            || self.extensions.contains("supabase_vault");
        self.stub_schemas.contains(schema)
            || (is_supabase && !self.stub_schemas.is_empty() && SUPABASE_SCHEMAS.contains(&schema))
    }
}
