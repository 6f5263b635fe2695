//! Indexes, built `CONCURRENTLY`.

use super::facts::Facts;
use super::fingerprint::index_fingerprint;
use super::new_index::NewIndex;
use super::preconditions::{block, stop_if, stop_unless_all};
use super::quoting::{DIALECT, do_block, literal};
use super::retry::lock_timeout;
use super::table::TableIndex;
use super::upserts;
use crate::engine::ConstraintKind;
use crate::fix::request::Request;
use crate::fix::rewrite::{Part, Placement, Rewrite, Step, derived_sql};
use crate::fix::settings::Settings;
use crate::sql::operation::{CreateIndex, Maintenance, MaintenanceCommand, ObjectKind};
use crate::sql::postgres::index_definition::definition_with;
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
    pub fn of(index: &'a TableIndex, definition: String) -> Self {
        let name = (index.details.bare_sql.clone(), index.details.sql.clone());
        Self {
            name,
            table: &index.table,
            is_unique: index.is_unique,
            definition,
            fingerprint: index.fingerprint.as_deref(),
            may_be_there: false,
        }
    }

    /// From the catalog's definition, with other names for some columns.
    pub fn of_definition(index: &'a TableIndex, renamed: &[(&str, &str)]) -> Self {
        Self::of(index, definition_with(&index.details.definition, renamed))
    }

    /// For an index whose own name is still taken.
    pub fn under_another_name(self, index: &TableIndex, suffix: &str) -> Self {
        let name = derived_sql(DIALECT, &index.name, suffix);
        let schema = index.details.sql.strip_suffix(&index.details.bare_sql).unwrap_or_default();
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
    let has_no_clean_up = settings.is_sent_whole || settings.is_brief;
    let create = |Build { name: (bare, qualified), table, is_unique, definition, may_be_there, .. }: &Build| {
        let create = format!("CREATE {}INDEX CONCURRENTLY", if *is_unique { "UNIQUE " } else { "" });
        let words = "Builds the index while reads and writes go on.";
        if has_no_clean_up {
            let (name, drop) = match bare.as_str() {
                "" => (String::new(), "drop the invalid index".to_owned()),
                _ if *may_be_there => {
                    (format!(" IF NOT EXISTS {bare}"), format!("run DROP INDEX CONCURRENTLY {qualified}"))
                }
                _ => (format!(" {bare}"), format!("run DROP INDEX CONCURRENTLY {qualified}")),
            };
            let words = format!("{words} If this is interrupted, {drop} and migrate again.");
            return Step::alone(&words, format!("{create}{name} ON {table} {definition}"));
        }
        Step::alone(words, format!("{create} IF NOT EXISTS {bare} ON {table} {definition}"))
    };
    let Some(first) = builds.first().filter(|_| !has_no_clean_up) else {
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
    let clean_up = Step::transaction(Part::new("Drops what an interrupted build has left.", do_block(&clean_up)));
    [clean_up].into_iter().chain(builds.iter().map(create)).collect()
}

/// PL/pgSQL for before something old is dropped, since a client may have gone on after a build that failed.
pub fn are_valid(builds: &[Build]) -> Option<String> {
    let valid = format!("SELECT count(*) FROM pg_index\n    WHERE indisvalid AND indexrelid IN ({})", names(builds));
    let message = "An index is not built yet; run this again from its first step";
    (!builds.is_empty()).then(|| stop_if(&format!("({valid}) < {}", builds.len()), message))
}

pub fn is_valid(index: &str) -> String {
    format!("(SELECT indisvalid FROM pg_index WHERE indexrelid = to_regclass({}))", literal(index))
}

pub fn analyze(table: &str) -> Step {
    Step::transaction(Part::new("The planner needs statistics from the first query on.", format!("ANALYZE {table}")))
}

/// None where the statement made no index.
pub fn create(request: &Request, facts: &Facts, create: &CreateIndex) -> Option<Rewrite> {
    let table = &facts.after;
    let new: Vec<_> = table.indexes_not_in(&facts.before).collect();
    let (own, definition) = (*new.iter().find(|index| index.table == table.sql())?, &create.definition);
    let mut rewrite = Rewrite {
        summary: format!("builds {} concurrently", own.details.sql),
        placement: Placement::AheadOrAfter(own.details.columns.clone()),
        locks: Some(table.sql().to_owned()),
        ..Rewrite::default()
    };
    let (is_name_taken, mut builds) = (request.has_freed(&own.name), Vec::new());
    for index in new.iter().filter(|index| index.has_storage) {
        let mut build = Build::of(index, definition.to_owned());
        if is_name_taken {
            build = build.under_another_name(index, REPLACEMENT);
            let rename = format!("ALTER INDEX {} RENAME TO {}", build.name.1, index.details.bare_sql);
            rewrite.swap.push(Part::new("The index that was built beforehand takes the name.", rename));
            rewrite.runs_once = true;
        } else if create.if_not_exists {
            (build.fingerprint, build.may_be_there) = (None, true);
        }
        builds.push(build);
    }
    rewrite.prepare = steps(request.settings, &builds);
    let checks_validity = request.settings.is_sent_whole && !request.settings.is_brief;
    if checks_validity && !table.details.is_partitioned && builds.iter().any(|build| build.may_be_there) {
        let words = "IF NOT EXISTS also takes an invalid index for a finished one.";
        rewrite.prepare.push(Step::transaction(block(words, &[stop_unless_all(&[is_valid(&own.details.sql)])])));
    }
    rewrite.is_done = Some(is_valid(&own.details.sql));
    rewrite.new_index = Some(NewIndex { index: own.clone(), is_valid: are_valid(&builds) });
    if !table.details.is_partitioned {
        rewrite.abandon = builds.iter().map(Build::abandon).collect();
        return Some(rewrite);
    } else if rewrite.prepare.is_empty() {
        return None;
    }
    rewrite.summary = format!("builds {} concurrently on each partition, and then attaches them", own.details.sql);
    let is_new_and_large = format!(
        "EXISTS (SELECT FROM pg_partition_tree({}) WHERE pg_relation_size(relid) > 1e6 AND relid NOT IN (
    SELECT indrelid FROM pg_index WHERE indisvalid AND {} = '{}'))",
        literal(table.sql()),
        index_fingerprint(),
        own.fingerprint.as_ref()?
    );
    let message = "A partition with rows lacks the index; run migration-gate fix again, on a new snapshot";
    let words = "A partition that is newer than this script would be indexed under the lock.";
    rewrite.swap.push(Part::new(words, stop_if(&is_new_and_large, message)));
    let unique = if own.is_unique { "UNIQUE " } else { "" };
    let attach = format!("CREATE {unique}INDEX IF NOT EXISTS {} ON {} {definition}", own.details.bare_sql, table.sql());
    rewrite.swap.push(Part::new("Each partition has its index by now, so this only attaches them.", attach));
    Some(rewrite)
}

/// `REINDEX` and `REFRESH MATERIALIZED VIEW`.
pub fn rebuild(request: &Request, facts: &Facts, maintenance: &Maintenance) -> Result<Option<Rewrite>, String> {
    let (head, is_refresh) = (&maintenance.head, maintenance.command == MaintenanceCommand::Refresh);
    let Some((name, tail)) = maintenance.names.first().zip(request.statement.text().strip_prefix(head)) else {
        return Ok(None);
    };
    if is_refresh && !facts.before.indexes.iter().any(|index| index.is_unique && index.is_plain()) {
        return Err(format!(
            "REFRESH ... CONCURRENTLY needs a unique index on {}, with no expression and no WHERE",
            facts.before.sql()
        ));
    }
    let is_rebuilt = |index: &str| {
        maintenance.kind == ObjectKind::Table
            || facts.before.indexes.iter().any(|it| it.details.id == index && it.name == name.name)
    };
    let mut exclusions = facts.before.constraints.iter().filter(|it| it.kind == ConstraintKind::Exclusion);
    if let Some(exclusion) = exclusions.find(|it| is_rebuilt(&it.index)) {
        return Err(format!("REINDEX CONCURRENTLY leaves out the exclusion constraint {}", exclusion.sql));
    }
    let unique = facts.before.indexes.iter().filter(|it| !is_refresh && it.is_unique && is_rebuilt(&it.details.id));
    let notes = unique.map(|index| upserts::beside(request, &facts.before, index)).collect::<Result<_, _>>()?;
    let mut sql = format!("{head} CONCURRENTLY {}", tail.trim_start());
    if is_refresh {
        let code = format!(
            "BEGIN
    IF (SELECT relispopulated FROM pg_class WHERE oid = {}::regclass) THEN
        {sql};
    ELSE
        {};
    END IF;
END",
            literal(&name.text),
            request.statement.text()
        );
        sql = do_block(&code);
    }
    let words = match is_refresh {
        true => "Reads go on meanwhile. A view that was never filled has no readers, and takes no CONCURRENTLY.",
        false => {
            "Reads and writes go on meanwhile. If this is interrupted, drop the invalid index that ends in _ccnew."
        }
    };
    Ok(Some(Rewrite {
        summary: format!("rebuilds {} concurrently", name.text),
        prepare: vec![Step::alone(words, sql)],
        notes,
        placement: Placement::InPlace,
        ..Rewrite::default()
    }))
}
