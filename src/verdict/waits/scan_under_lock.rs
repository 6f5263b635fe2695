//! A large table is read in full, or indexed, under a lock that stops queries. However short that was today, it grows
//! with the table. A scan of 10,000 rows can be over before the next sample, so where the server always scans for a
//! statement that it has accepted, the text is enough; for any other, a query must have waited.

use std::time::Duration;

use super::growing_lock::size;
use crate::model::{Finding, FindingId, Flavour, LARGE_TABLE, Severity, TableName};
use crate::rehearsal::{BlockedQuery, StatementId};
use crate::sql::tokens::{Token, Tokens, starts_with};
use crate::sql::{Dialect, Statement};
use crate::support::duration::{measured, millis};
use crate::verdict::advice::Harm;
use crate::verdict::{Evidence, distinct, finding};

/// A wait this long is more than a change to the catalog takes.
const NOTICEABLE_WAIT: Duration = Duration::from_millis(20);
const MOST_LOCATIONS: usize = 5;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Work {
    IndexBuild,
    Scan,
}

struct Scan<'a> {
    place: StatementId,
    table: &'a TableName,
    work: Work,
    /// The statement that took the lock.
    locked_by: StatementId,
    wait: Option<&'a BlockedQuery>,
}

/// `told` are the tables that another finding names already.
pub fn find(evidence: &Evidence, told: &[String]) -> Option<Finding> {
    let mut scans = scans(evidence, evidence.clone?.server.flavour);
    scans.retain(|scan| !told.contains(&scan.table.to_string()));
    scans.sort_by_key(|scan| std::cmp::Reverse(evidence.results.before.storage.get(scan.table).map(|it| it.rows)));
    let first = scans.first()?;
    let work = |scan: &Scan| if scan.work == Work::IndexBuild { "builds an index on" } else { "scans" };
    let waited = first.wait.map(|block| format!("; they waited {}", measured(millis(block.waited))));
    let message = format!(
        "the migration {} {}{} under a lock that stops queries, which takes longer as the table grows{}",
        work(first),
        first.table,
        size(evidence, first.table),
        waited.unwrap_or_default()
    );
    let harm = if first.locked_by == first.place { Harm::SlowStatement } else { Harm::KeptLock };
    let mut found = evidence.advised_in_own_words(
        finding(FindingId::LongLock, Severity::Warning, message, ""),
        first.locked_by,
        harm,
    );
    for scan in scans.iter().take(MOST_LOCATIONS) {
        if scan.locked_by != scan.place {
            found.locations.extend(evidence.location(scan.locked_by, format!("locks {}", scan.table.table)));
        }
        found.locations.extend(evidence.location(scan.place, format!("{} {}", work(scan), scan.table.table)));
    }
    Some(Finding { objects: distinct(scans.iter().map(|scan| scan.table)), ..found })
}

fn scans<'a>(evidence: &'a Evidence, flavour: Flavour) -> Vec<Scan<'a>> {
    let Evidence { seen, results, .. } = *evidence;
    let large: Vec<_> =
        results.before.storage.iter().filter(|(_, it)| it.rows >= LARGE_TABLE).map(|(table, _)| table).collect();
    let rewritten = &results.schema_changes.rewritten;
    let mut scans = Vec::new();
    for (place, statement) in evidence.statements_sent().filter(|_| !large.is_empty()) {
        let wait_on = |table: &TableName| {
            let is_its = |block: &&BlockedQuery| block.during == place && block.blame.is_held_table_lock();
            seen.blocks.iter().filter(is_its).find(|block| block.table == *table)
        };
        // `REINDEX INDEX` names no table.
        let is_about = |table: &TableName| {
            statement.mentions.first() == Some(&table.table)
                || statement.starts_with("REINDEX") && wait_on(table).is_some()
                || seen.ran_under_lock.get(&place).is_some_and(|(locked, _)| locked == table)
        };
        for table in large.iter().copied().filter(|table| is_about(table)) {
            let tokens = Dialect(flavour).tokens(&statement.sql);
            let is_own = statement.mentions.first() == Some(&table.table) && !names_another_schema(&tokens, table);
            let kept_lock = seen.ran_under_lock.get(&place).filter(|(locked, _)| locked == table);
            let wait = wait_on(table);
            let certain = match flavour {
                _ if !is_own => None,
                Flavour::Postgres => work_on_postgres(&tokens, kept_lock.is_some(), rewritten.contains(table)),
                Flavour::Mysql | Flavour::Mariadb => work_on_mysql(&tokens),
            };
            let unproven = is_own && sets_not_null_without_proof(evidence, &tokens, table, flavour);
            let noticed = wait.filter(|block| block.waited >= NOTICEABLE_WAIT);
            let work = certain.or(unproven.then_some(Work::Scan)).or_else(|| work_that_waited(statement, noticed?));
            let Some(work) = work else { continue };
            let takes_own_lock = statement.effect.may_change_schema() && !tokens.contains(&["validate", "constraint"]);
            let earlier = kept_lock.map(|(_, blame)| blame.place).or(wait.map(|block| block.blame.place));
            let locked_by = earlier.filter(|_| !takes_own_lock).unwrap_or(place);
            scans.push(Scan { place, table, work, locked_by, wait });
        }
    }
    scans
}

fn names_another_schema(tokens: &Tokens, table: &TableName) -> bool {
    let qualified = tokens.windows(3).find(|three| three[1].is(".") && three[2].name() == Some(&table.table));
    qualified.is_some_and(|three| three[0].name() != Some(&table.schema))
}

/// The clauses of an `ALTER TABLE`, without what is in brackets.
fn clauses<'a>(tokens: &Tokens<'a>) -> Vec<Tokens<'a>> {
    let outer: Vec<Token> = Tokens::at_depth(tokens).into_iter().map(|(_, token)| token.clone()).collect();
    let clauses = outer.split(|token| token.is(",")).map(|clause| Tokens(clause.to_vec()));
    clauses.filter(|_| tokens.starts_with(&["alter", "table"])).collect()
}

fn work_on_postgres(tokens: &Tokens, is_under_lock: bool, is_rewritten: bool) -> Option<Work> {
    let has = |word: &str| tokens.contains(&[word]);
    if tokens.starts_with(&["create", "index"]) || tokens.starts_with(&["create", "unique", "index"]) {
        return (!has("concurrently") && !has("only")).then_some(Work::IndexBuild);
    }
    if tokens.starts_with(&["reindex"]) {
        return (!has("concurrently")).then_some(Work::IndexBuild);
    }
    if tokens.starts_with(&["update"]) || tokens.starts_with(&["delete"]) {
        return (is_under_lock && !has("where")).then_some(Work::Scan);
    }
    let clauses = clauses(tokens);
    clauses.iter().find_map(|clause| {
        let has = |word: &str| clause.contains(&[word]);
        let adds = |word: &str| has("add") && has(word);
        let is_validated = !clause.contains(&["not", "valid"]) && !clause.contains(&["not", "enforced"]);
        // A new column's own `REFERENCES` is checked only if the column has a default.
        let checks_rows = adds("check") || adds("foreign") || (adds("references") && has("default"));
        if (adds("unique") || adds("primary") || adds("exclude")) && !uses_an_index(clause) {
            Some(Work::IndexBuild)
        } else {
            let validates = clause.contains(&["validate", "constraint"]) && (is_under_lock || clauses.len() > 1);
            ((checks_rows && is_validated) || validates || (is_rewritten && has("type"))).then_some(Work::Scan)
        }
    })
}

fn uses_an_index(clause: &Tokens) -> bool {
    clause.contains(&["using", "index"]) && !clause.contains(&["index", "tablespace"])
}

/// PostgreSQL skips the scan of `SET NOT NULL` where a valid check says as much. The checks of the snapshot are known
/// here by name only, so any that is named after the column, or that the migrations add, is taken for such a one.
fn sets_not_null_without_proof(evidence: &Evidence, tokens: &Tokens, table: &TableName, flavour: Flavour) -> bool {
    let relation = evidence.results.before.relations.get(table);
    let is_proven = |column: &str| {
        let is_stated = |statement: &Statement| {
            let tokens = Dialect(flavour).tokens(&statement.sql);
            let says_it = |at: usize| starts_with(&tokens[at + 1..], &["is", "not", "null"]);
            (0..tokens.len()).any(|at| tokens[at].name() == Some(column) && says_it(at))
        };
        let in_snapshot = relation.is_some_and(|relation| {
            relation.column(column).is_some_and(|it| !it.is_nullable)
                || relation.constraints.iter().any(|name| name.contains(column) && !name.ends_with("key"))
        });
        in_snapshot || evidence.statements_sent().any(|(_, it)| it.starts_with("ALTER") && is_stated(it))
    };
    let columns = tokens.windows(4).filter(|four| starts_with(&four[1..], &["set", "not", "null"]));
    flavour == Flavour::Postgres && columns.filter_map(|four| four[0].name()).any(|column| !is_proven(column))
}

/// InnoDB builds these kinds of index only while writes wait.
fn work_on_mysql(tokens: &Tokens) -> Option<Work> {
    let builds = |kind: &&str| tokens.contains(&["add", kind]) || tokens.starts_with(&["create", kind]);
    ["fulltext", "spatial"].iter().any(builds).then_some(Work::IndexBuild)
}

fn work_that_waited(statement: &Statement, wait: &BlockedQuery) -> Option<Work> {
    let begins = |verbs: &[&str]| verbs.iter().any(|verb| statement.starts_with(verb));
    // MySQL takes this lock to copy a table, or to build an index with `LOCK = SHARED`.
    let copies = wait.blame.lock == "SHARED_NO_WRITE";
    let is_about_an_index = statement.keywords.split(' ').any(|word| ["INDEX", "KEY", "REINDEX"].contains(&word));
    if begins(&["REINDEX"]) || (copies && is_about_an_index && !statement.keywords.contains("FOREIGN")) {
        Some(Work::IndexBuild)
    } else {
        let reads_rows = begins(&["UPDATE", "DELETE", "INSERT", "SELECT", "WITH", "MERGE", "COPY"]);
        (copies || reads_rows || statement.keywords.contains("ATTACH PARTITION")).then_some(Work::Scan)
    }
}
