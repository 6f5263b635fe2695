//! Indexes, built `CONCURRENTLY`.

use super::catalog::{Facts, Index};
use super::retry::lock_timeout;
use super::{DIALECT, literal, quoted_block};
use crate::fix::parsed::{Parsed, Verb, outer};
use crate::fix::rewrite::{Part, Placement, Rewrite, Settings, Step, derived_sql};
use crate::fix::rewriter::Request;

/// An index to build.
pub struct Build<'a> {
    /// As SQL, without its schema and with it.
    pub name: (String, String),
    pub table: &'a str,
    pub is_unique: bool,
    /// What follows the table's name.
    pub definition: String,
}

impl<'a> Build<'a> {
    pub fn of(index: &'a Index, definition: String) -> Self {
        let name = (index.bare_sql.clone(), index.sql.clone());
        Self { name, table: &index.table, is_unique: index.is_unique, definition }
    }

    /// For an index whose own name is still taken.
    pub fn under_another_name(self, index: &Index, suffix: &str) -> Self {
        let name = derived_sql(DIALECT, &index.name, suffix);
        let schema = index.sql.strip_suffix(&index.bare_sql).unwrap_or_default();
        Self { name: (name.clone(), format!("{schema}{name}")), ..self }
    }

    /// An interrupted build leaves an invalid index, which `IF NOT EXISTS` alone would take for a finished one.
    pub fn steps(&self, settings: Settings) -> Vec<Step> {
        let Self { name: (bare, qualified), table, definition, .. } = self;
        let create = format!("CREATE {}INDEX CONCURRENTLY", if self.is_unique { "UNIQUE " } else { "" });
        let words = "Builds the index while reads and writes go on.";
        if settings.is_sent_whole {
            let words =
                format!("{words} If this is interrupted, run DROP INDEX CONCURRENTLY {qualified} and migrate again.");
            return vec![Step::alone(&words, format!("{create} {bare} ON {table} {definition}"))];
        }
        let clean_up = format!(
            "BEGIN
    IF EXISTS (SELECT FROM pg_index WHERE indexrelid = to_regclass({}) AND NOT indisvalid) THEN
        {};
        DROP INDEX {qualified};
    END IF;
END",
            literal(qualified),
            lock_timeout(settings)
        );
        vec![
            Step::transaction("Drops what an interrupted build has left.", format!("DO {}", quoted_block(&clean_up))),
            Step::alone(words, format!("{create} IF NOT EXISTS {bare} ON {table} {definition}")),
        ]
    }
}

/// The catalog's definition from its `USING` on, with other names for some columns.
pub fn definition_with(index: &Index, renamed: &[(&str, &str)]) -> String {
    let parsed = Parsed::new(DIALECT, &index.definition);
    let tokens = &parsed.tokens[outer(&parsed.tokens, &["using"]).unwrap_or(0)..];
    let mut definition = String::new();
    for (at, token) in tokens.iter().enumerate() {
        let is_no_column = at < 2
            || tokens[at - 1].is_any(&[":", ".", "collate"])
            || tokens.get(at + 1).is_some_and(|next| next.is_any(&["(", "."]) && !next.follows_space);
        let new = renamed.iter().find(|(old, _)| !is_no_column && token.name() == Some(old));
        definition += if token.follows_space && at > 0 { " " } else { "" };
        definition += new.map_or(token.text, |(_, new)| new);
    }
    definition
}

/// None where the statement made no index.
pub fn create(request: &Request, facts: &Facts) -> Option<Rewrite> {
    let (statement, table) = (&request.statement, &facts.after);
    let is_new = |index: &&Index| facts.before.indexes.iter().all(|old| old.oid != index.oid);
    let new: Vec<_> = table.indexes.iter().filter(is_new).collect();
    let (own, definition) = (*new.iter().find(|index| index.table == table.sql)?, statement.text(statement.rest()));
    let mut rewrite = Rewrite {
        summary: format!("builds {} concurrently", own.sql),
        placement: Placement::AheadOrAfter(own.columns.clone()),
        locks: Some(table.sql.clone()),
        ..Rewrite::default()
    };
    let is_name_taken = request.earlier.have(&own.name);
    for index in new.iter().filter(|index| index.has_storage) {
        let mut build = Build::of(index, definition.to_owned());
        if is_name_taken {
            build = build.under_another_name(index, "replacement");
            let rename = format!("ALTER INDEX {} RENAME TO {}", build.name.1, index.bare_sql);
            rewrite.swap.push(Part::new("The index that was built beforehand takes the name.", rename));
            rewrite.runs_once = true;
        }
        rewrite.prepare.extend(build.steps(request.settings));
    }
    if table.is_partitioned {
        if rewrite.prepare.is_empty() {
            return None;
        }
        rewrite.summary = format!("builds {} concurrently on each partition, and then attaches them", own.sql);
        let unique = if own.is_unique { "UNIQUE " } else { "" };
        rewrite.swap.push(Part::new(
            "Each partition has its index by now, so this only attaches them.",
            format!("CREATE {unique}INDEX IF NOT EXISTS {} ON {} {definition}", own.bare_sql, table.sql),
        ));
    }
    Some(rewrite)
}

/// `REINDEX` and `REFRESH MATERIALIZED VIEW`.
pub fn rebuild(request: &Request, facts: &Facts) -> Result<Option<Rewrite>, String> {
    let statement = &request.statement;
    let Some(at) = outer(&statement.tokens, &["index", "table", "view"]) else { return Ok(None) };
    if statement.verb == Verb::Refresh && !facts.before.indexes.iter().any(|index| index.is_unique) {
        return Err(format!("REFRESH ... CONCURRENTLY needs a unique index on {}", facts.before.sql));
    }
    let (head, tail) = statement.tokens.split_at(at + 1);
    let sql = format!("{} CONCURRENTLY {}", statement.text(head), statement.text(tail));
    let words = match statement.verb {
        Verb::Refresh => "Reads go on meanwhile.",
        _ => "Reads and writes go on meanwhile. If this is interrupted, drop the invalid index that ends in _ccnew.",
    };
    Ok(Some(Rewrite {
        summary: format!("rebuilds {} concurrently", statement.table()),
        prepare: vec![Step::alone(words, sql)],
        placement: Placement::InPlace,
        ..Rewrite::default()
    }))
}
