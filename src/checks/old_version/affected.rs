//! The objects on which some statements could have had an effect. No other's queries are tried again, so that a run's
//! time follows the change and not the size of the schema.

use std::collections::HashSet;

use super::focus::{Focus, add_users};
use crate::checks::requests::Writes;
use crate::checks::transition::Transition;
use crate::engine::{Relation, Schema};
use crate::sql::{Dialect, Effect, Statement, Words};

/// Set to anything, it has every object tried, which is how the tests show that no verdict is lost.
const TRY_ALL_VARIABLE: &str = "MIGRATION_GATE_TRY_ALL";

/// The beginnings of the statements that change the objects which they name, and nothing else.
const ON_TABLES: &[&str] = &[
    "ALTER TABLE",
    "ALTER INDEX",
    "CREATE TABLE",
    "CREATE INDEX",
    "CREATE UNIQUE INDEX",
    "CREATE FULLTEXT INDEX",
    "DROP INDEX",
    "DROP TABLE",
    "RENAME TABLE",
    "COMMENT",
    "TRUNCATE",
    "ANALYZE",
    "VACUUM",
    "LOCK",
    "UNLOCK",
    "SELECT",
    "DO SLEEP",
];
/// With one of these, a statement of any kind may reach beyond the tables that it names.
const BEYOND_TABLES: &[&str] = &["global", "persist", "setval", "cascade drop", "update pg_catalog", "update mysql"];

pub enum Affected {
    All,
    /// By their names without the schema, in lower case.
    Only(HashSet<String>),
}

/// Whether all that the statements can do shows in the catalog's rows on tables, or in the tables' own rows. Grants,
/// settings, types and code do not.
pub fn stay_on_tables(statements: &[&Statement], schema: &Schema) -> bool {
    let stays = |statement: &&Statement| {
        let is_on_rows = !matches!(statement.effect, Effect::StandsAlone | Effect::Other);
        let words = Words::of([*statement]);
        let writes_catalog = !statement.filters.is_empty() && statement.mentions.iter().any(|it| it.starts_with("pg_"));
        (is_on_rows || ON_TABLES.iter().any(|start| statement.keywords.starts_with(start)))
            && !words.have_any(BEYOND_TABLES)
            && !writes_catalog
    };
    let words = Words::of(statements.iter().copied());
    std::env::var_os(TRY_ALL_VARIABLE).is_none()
        && statements.iter().all(stays)
        && !schema.routines.iter().any(|routine| words.have(&routine.name.table))
}

impl Affected {
    pub fn includes(&self, name: &str) -> bool {
        match self {
            Self::All => true,
            Self::Only(names) => names.contains(&name.to_lowercase()),
        }
    }

    /// By the text alone, for the states in between, of which no catalog is read.
    pub fn by_text(statements: &[&Statement], schema: &Schema) -> Self {
        let focus = Focus::on(statements, schema);
        Self::around(schema.relations.values().filter(|it| focus.is_on(it)).collect(), Vec::new(), schema)
    }

    /// By the text, by the catalog's differences, and by the tables that were written.
    pub fn at_the_end(statements: &[&Statement], transition: Transition, dialect: Dialect) -> Self {
        let Transition { before, after: now, requests, .. } = transition;
        // An event trigger may take rights away at any change of the schema.
        let may_revoke = before.routine_bodies.values().any(|body| Words::in_text(body).have("revoke"));
        if !stay_on_tables(statements, before) || may_revoke || before.routine_bodies != now.routine_bodies {
            return Self::All;
        }
        let focus = Focus::on(statements, before);
        let writes = Writes::of(requests, dialect, &[before, now]);
        let has_changed = |relation: &&Relation| {
            focus.is_on(relation)
                || now.relations.get(&relation.name).is_none_or(|later| !later.is_same_as(relation))
                || !writes.to(&relation.name).is_empty()
        };
        // Code may use a name that is new, such as a table that now comes first on the search path.
        let new = now.relations.keys().filter(|name| !before.relations.contains_key(name));
        let new = new.map(|name| name.table.clone()).collect();
        Self::around(before.relations.values().filter(has_changed).collect(), new, before)
    }

    /// Those that `changed`, their children, and all whose code or whose deletes lead to one of those.
    fn around(changed: Vec<&Relation>, mut names: Vec<String>, schema: &Schema) -> Self {
        let parents: HashSet<_> = changed.iter().map(|it| &it.name).collect();
        let children =
            schema.relations.values().filter(|it| it.foreign_keys.iter().any(|key| parents.contains(&key.parent)));
        names.extend(changed.iter().copied().chain(children).map(|it| it.name.table.clone()));

        let of_relations = schema
            .relations
            .values()
            .map(|it| (&it.name.table, format!("{} {} {}", it.code, it.depends_on, it.expressions())));
        let of_routines = schema.routine_bodies.iter().map(|(name, body)| (name, body.clone()));
        let code: Vec<_> = of_relations.chain(of_routines).filter(|(_, code)| !code.trim().is_empty()).collect();
        // What these use cannot be read.
        let is_dynamic = |code: &str| Words::in_text(code).have_any(&["execute", "prepare"]);
        names.extend(code.iter().filter(|(_, code)| is_dynamic(code)).map(|(name, _)| (*name).clone()));
        names.extend(schema.routines.iter().filter(|it| it.code.is_none()).map(|it| it.name.table.clone()));

        let keys = schema.relations.values().flat_map(|child| child.foreign_keys.iter().map(move |key| (child, key)));
        let deletes = keys.map(|(child, key)| (&key.parent.table, child.name.table.as_str()));
        add_users(&mut names, code.iter().map(|(name, code)| (*name, code.as_str())).chain(deletes));
        Self::Only(names.iter().map(|name| name.to_lowercase()).collect())
    }
}
