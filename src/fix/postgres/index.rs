//! Indexes, built `CONCURRENTLY`.

use super::facts::Facts;
use super::fingerprint::index_fingerprint;
use super::new_index::NewIndex;
use super::preconditions::unless_done;
use super::quoting::{DIALECT, literal, quoted_block};
use super::retry::lock_timeout;
use super::table::{ConstraintKind, Index};
use super::upserts;
use crate::fix::parsed::{Parsed, Verb, outer};
use crate::fix::request::Request;
use crate::fix::rewrite::{Part, Placement, Rewrite, Step, derived_sql};
use crate::fix::settings::Settings;
use crate::support::text::listed;

pub const REPLACEMENT: &str = "replacement";

/// An index to build.
pub struct Build<'a> {
    /// As SQL, without its schema and with it.
    pub name: (String, String),
    pub table: &'a str,
    pub is_unique: bool,
    /// What follows the table's name.
    pub definition: String,
    /// What an index of that name must be, if it is there already. None where any will do.
    fingerprint: Option<&'a str>,
    /// The author wrote `IF NOT EXISTS`.
    may_be_there: bool,
}

impl<'a> Build<'a> {
    pub fn of(index: &'a Index, definition: String) -> Self {
        let name = (index.bare_sql.clone(), index.sql.clone());
        Self {
            name,
            table: &index.table,
            is_unique: index.is_unique,
            definition,
            fingerprint: Some(&index.fingerprint),
            may_be_there: false,
        }
    }

    /// For an index whose own name is still taken.
    pub fn under_another_name(self, index: &Index, suffix: &str) -> Self {
        let name = derived_sql(DIALECT, &index.name, suffix);
        let schema = index.sql.strip_suffix(&index.bare_sql).unwrap_or_default();
        let fingerprint = self.fingerprint.filter(|_| suffix == REPLACEMENT);
        Self { name: (name.clone(), format!("{schema}{name}")), fingerprint, ..self }
    }

    pub fn abandon(&self) -> String {
        format!("DROP INDEX CONCURRENTLY IF EXISTS {}", self.name.1)
    }
}

fn names(builds: &[Build]) -> String {
    let names: Vec<_> = builds.iter().map(|build| format!("to_regclass({})", literal(&build.name.1))).collect();
    names.chunks(2).map(listed).collect::<Vec<_>>().join(",\n        ")
}

/// `IF NOT EXISTS` alone would take any index of that name for a finished build: an invalid one that an interrupted
/// build has left, or one that someone made by hand.
pub fn steps(settings: Settings, builds: &[Build]) -> Vec<Step> {
    let create = |Build { name: (bare, qualified), table, is_unique, definition, may_be_there, .. }: &Build| {
        let create = format!("CREATE {}INDEX CONCURRENTLY", if *is_unique { "UNIQUE " } else { "" });
        let words = "Builds the index while reads and writes go on.";
        if settings.is_sent_whole {
            let words =
                format!("{words} If this is interrupted, run DROP INDEX CONCURRENTLY {qualified} and migrate again.");
            let unless_there = if *may_be_there { " IF NOT EXISTS" } else { "" };
            return Step::alone(&words, format!("{create}{unless_there} {bare} ON {table} {definition}"));
        }
        Step::alone(words, format!("{create} IF NOT EXISTS {bare} ON {table} {definition}"))
    };
    let Some(first) = builds.first().filter(|_| !settings.is_sent_whole) else {
        return builds.iter().map(create).collect();
    };
    let is_another = first.fingerprint.map(|proven| {
        format!(
            "        ELSIF {} <> '{proven}' THEN
            RAISE '% is there with another definition; run migration-gate fix again, on a new snapshot', _index;\n",
            index_fingerprint()
                .replace("indisunique", "_row.indisunique")
                .replace("indexrelid", "_index")
                .replace('\n', "\n        ")
        )
    });
    let clean_up = format!(
        "DECLARE
    _row pg_index; _index regclass;
BEGIN
    {};
    FOR _row IN SELECT * FROM pg_index WHERE indexrelid IN ({}) LOOP
        _index := _row.indexrelid;
        IF NOT _row.indisvalid THEN
            EXECUTE format('DROP INDEX %s', _index);
{}        END IF;
    END LOOP;
END",
        lock_timeout(settings),
        names(builds),
        is_another.unwrap_or_default()
    );
    let clean_up =
        Step::transaction("Drops what an interrupted build has left.", format!("DO {}", quoted_block(&clean_up)));
    [clean_up].into_iter().chain(builds.iter().map(create)).collect()
}

/// PL/pgSQL for before something old is dropped, since a client may have gone on after a build that failed.
pub fn are_valid(builds: &[Build]) -> Option<String> {
    (!builds.is_empty()).then(|| {
        format!(
            "IF (SELECT count(*) FROM pg_index
    WHERE indisvalid AND indexrelid IN ({})) < {} THEN
    RAISE 'An index is not built yet; run this again from its first step';
END IF",
            names(builds),
            builds.len()
        )
    })
}

pub fn is_valid(index: &str) -> String {
    format!("(SELECT indisvalid FROM pg_index WHERE indexrelid = to_regclass({}))", literal(index))
}

pub fn analyze(table: &str) -> Step {
    Step::transaction("The planner needs statistics from the first query on.", format!("ANALYZE {table}"))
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
    let (is_name_taken, mut builds) = (request.has_freed(&own.name), Vec::new());
    for index in new.iter().filter(|index| index.has_storage) {
        let mut build = Build::of(index, definition.to_owned());
        if is_name_taken {
            build = build.under_another_name(index, REPLACEMENT);
            let rename = format!("ALTER INDEX {} RENAME TO {}", build.name.1, index.bare_sql);
            rewrite.swap.push(Part::new("The index that was built beforehand takes the name.", rename));
            rewrite.runs_once = true;
        } else if statement.tokens.contains(&["if", "not", "exists"]) {
            (build.fingerprint, build.may_be_there) = (None, true);
        }
        builds.push(build);
    }
    rewrite.prepare = steps(request.settings, &builds);
    if request.settings.is_sent_whole && !table.is_partitioned && builds.iter().any(|build| build.may_be_there) {
        let check = unless_done(&[is_valid(&own.sql)]).sql;
        rewrite.prepare.push(Step::transaction("IF NOT EXISTS also takes an invalid index for a finished one.", check));
    }
    rewrite.is_done = Some(is_valid(&own.sql));
    rewrite.new_index = Some(NewIndex { index: own.clone(), is_valid: are_valid(&builds) });
    if !table.is_partitioned {
        rewrite.abandon = builds.iter().map(Build::abandon).collect();
    }
    if table.is_partitioned {
        if rewrite.prepare.is_empty() {
            return None;
        }
        rewrite.summary = format!("builds {} concurrently on each partition, and then attaches them", own.sql);
        let unique = if own.is_unique { "UNIQUE " } else { "" };
        let is_new_and_large = format!(
            "IF EXISTS (SELECT FROM pg_partition_tree({}) WHERE pg_relation_size(relid) > 1e6 AND relid NOT IN (
    SELECT indrelid FROM pg_index WHERE indisvalid AND {} = '{}')) THEN
    RAISE 'A partition with rows lacks the index; run migration-gate fix again, on a new snapshot';
END IF",
            literal(&table.sql),
            index_fingerprint(),
            own.fingerprint
        );
        rewrite.swap.push(Part::new(
            "A partition that is newer than this script would be indexed under the lock.",
            is_new_and_large,
        ));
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
    let is_rebuilt = |index: u32| {
        let name = statement.table_tokens().last().and_then(|it| it.name());
        statement.has(&["table"]) || facts.before.indexes.iter().any(|it| it.oid == index && Some(&*it.name) == name)
    };
    let mut exclusions = facts.before.constraints.iter().filter(|it| it.kind == ConstraintKind::Exclusion);
    if let Some(exclusion) = exclusions.find(|it| is_rebuilt(it.index)) {
        return Err(format!("REINDEX CONCURRENTLY leaves out the exclusion constraint {}", exclusion.sql));
    }
    let unique =
        facts.before.indexes.iter().filter(|it| statement.verb == Verb::Reindex && it.is_unique && is_rebuilt(it.oid));
    let notes = unique.map(|index| upserts::beside(request, &facts.before, index)).collect::<Result<_, _>>()?;
    let (head, tail) = statement.tokens.split_at(at + 1);
    let mut sql = format!("{} CONCURRENTLY {}", statement.text(head), statement.text(tail));
    if statement.verb == Verb::Refresh {
        let code = format!(
            "BEGIN
    IF (SELECT relispopulated FROM pg_class WHERE oid = {}::regclass) THEN
        {sql};
    ELSE
        {};
    END IF;
END",
            literal(statement.table()),
            statement.whole()
        );
        sql = format!("DO {}", quoted_block(&code));
    }
    let words = match statement.verb {
        Verb::Refresh => {
            "Reads go on meanwhile. A view that was never filled has no readers, and takes no CONCURRENTLY."
        }
        _ => "Reads and writes go on meanwhile. If this is interrupted, drop the invalid index that ends in _ccnew.",
    };
    Ok(Some(Rewrite {
        summary: format!("rebuilds {} concurrently", statement.table()),
        prepare: vec![Step::alone(words, sql)],
        notes,
        placement: Placement::InPlace,
        ..Rewrite::default()
    }))
}
