//! A large `UPDATE` or `DELETE`, in batches that each commit.

use super::advisory_lock::HAS_WAITED;
use super::batch_loop::{Batch, KeyRanges, page_range, page_ranges};
use super::facts::Facts;
use super::guard::Topic;
use super::preconditions::{block, lines, may_create_beside, stop_if, stop_unless_all};
use super::quoting::{DIALECT, literal};
use super::table::{Key, OnTable};
use crate::engine::{Column, Constraint, ConstraintKind};
use crate::fix::keys::why_not_over_a_natural_key;
use crate::fix::request::Request;
use crate::fix::rewrite::{Part, Placement, Rewrite, Step, derived_name, derived_sql};
use crate::fix::row_change::{RowChange, is_idempotent};
use crate::sql::Identifiers;
use crate::sql::operation::{Assignment, Operation};

pub fn rewrite(request: &Request, facts: &Facts) -> Result<Rewrite, String> {
    let (table, size) = (&facts.before, request.batch_size());
    if let Some(why) = facts.why_rows_are_hidden() {
        return Err(why);
    }
    let is_delete = matches!(request.statement.operation(), Operation::Delete(_));
    let named = Identifiers::of([request.statement]);
    let is_to_itself = |own: &OnTable<Constraint>| {
        own.table == table.sql()
            && table.foreign_keys.iter().any(|key| key.name == own.name && key.parent == table.name)
    };
    let is_in_the_way = |it: &&OnTable<Constraint>| match it.kind {
        ConstraintKind::ForeignKey if !is_to_itself(it) => false,
        ConstraintKind::ForeignKey if is_delete => !it.definition.contains("ON DELETE CASCADE"),
        _ => !is_delete && !it.timing.is_empty() && it.columns.iter().any(|column| named.contains(column)),
    };
    if let Some(constraint) = table.constraints.iter().find(is_in_the_way) {
        return Err(format!(
            "{} holds between rows of {}, and one statement may keep it where a batch does not",
            constraint.sql,
            table.sql()
        ));
    }
    let own = match table.key() {
        Some(key) => by_key(request, facts, key, size)?,
        None => by_pages(request, facts, size)?,
    };
    Ok(Rewrite {
        summary: format!("changes {} in batches of {size} rows", table.sql()),
        placement: Placement::InPlace,
        moves_rows_of: Some(table.name.clone()),
        notes: vec![format!(
            "while the batches run, queries on {} see some rows changed and others not yet, and so they stay if it is \
             abandoned",
            table.sql()
        )],
        ..own
    })
}

fn words(size: u64) -> String {
    format!("Commits after each {size} rows, which frees their locks.")
}

fn batch(statements: Vec<Part>) -> Batch {
    Batch { settings: Vec::new(), statements, locks_table: false }
}

/// The statement for only those rows that lack their new values.
fn sweep(facts: &Facts, change: &RowChange) -> Batch {
    batch(vec![Part::new("", change.sweep(|assignment| differs(facts, change, assignment)))])
}

fn differs(facts: &Facts, change: &RowChange, Assignment { column, value, .. }: &Assignment) -> Option<String> {
    let Column { details, type_name, .. } = facts.before.column(&column.name)?;
    Some(format!("{}.{}::text IS DISTINCT FROM ({})::{type_name}::text", change.alias, details.sql, value.text))
}

fn guard(request: &Request, facts: &Facts, topics: &[Topic], columns: Vec<&str>) -> String {
    let earlier = (!request.earlier_are_done.is_empty()).then(|| stop_unless_all(&request.earlier_are_done));
    lines(&Vec::from_iter(earlier.into_iter().chain([facts.guard(topics, columns).block(&[])])))
}

fn by_pages(request: &Request, facts: &Facts, size: u64) -> Result<Rewrite, String> {
    let mut batch_loop = page_ranges(request, &facts.before, size)?;
    let change = RowChange::of(request.statement, &[])?;
    if !is_idempotent(request.statement.operation()) {
        return Err(format!("{} has no key, and batches by pages might change a row twice", facts.before.sql()));
    }
    batch_loop.start = guard(request, facts, &[Topic::Triggers, Topic::RulesBetweenRows], Vec::new());
    let range = page_range(&format!("{}.", change.alias));
    let own = batch(vec![Part::new("", change.unchanged_within(&range, |it| differs(facts, &change, it)))]);
    let step = batch_loop.step(request, &words(size), size, &own, Some(&sweep(facts, &change)));
    Ok(Rewrite { prepare: vec![step], ..Rewrite::default() })
}

fn by_key(request: &Request, facts: &Facts, key: Key, size: u64) -> Result<Rewrite, String> {
    let (table, is_idempotent) = (&facts.before, is_idempotent(request.statement.operation()));
    let names: Vec<_> = key.columns.iter().map(|it| it.name.as_str()).collect();
    let change = RowChange::of(request.statement, &names)?;
    let ranges = KeyRanges { table, key: key.columns.clone(), size };
    if key.is_natural && !is_idempotent {
        return Err(why_not_over_a_natural_key(table.sql(), &ranges.list("")));
    } else if let Some(publication) = facts.publishes_new_tables.as_ref().filter(|_| !is_idempotent) {
        return Err(format!(
            "it is not idempotent, so its batches need a logged table for their progress; the publication \
             {publication} would carry that, and subscribers that lack it would stop"
        ));
    }
    let suffix = format!("progress_{}", request.tag);
    let progress = table.details.prefix.clone() + &derived_sql(DIALECT, &table.name.table, &suffix);
    let (name, list, text) = (table.sql(), ranges.list(""), literal(&progress));
    // No publication carries an unlogged table. A crash empties it, and the batches then begin again.
    let (kind, checks) = match is_idempotent {
        true => ("UNLOGGED TABLE", String::new()),
        false => (
            "TABLE",
            format!(
                "        IF EXISTS (SELECT FROM pg_publication_tables WHERE tablename = {}) THEN
            RAISE 'A publication would carry %; run migration-gate fix again, on a new snapshot', {text};
        ELSIF {HAS_WAITED} THEN
            RAISE 'Another run was at work, and may have changed every row; run this again only if it has not';
        END IF;\n",
                literal(&derived_name(&table.name.table, &suffix))
            ),
        ),
    };
    let mut batch_loop = ranges.batch_loop(Some(&progress));
    let start = format!(
        "{}    -- Notes how far the batches have come, so that a run after an interruption changes no row twice.
    IF to_regclass({text}) IS NULL THEN
        CREATE {kind} {progress} AS SELECT text '' AS _bound, {list} FROM {name} WITH NO DATA;
{checks}    END IF;
    IF NOT EXISTS (SELECT FROM {progress}) THEN
        INSERT INTO {progress} SELECT unnest(ARRAY['start', 'next']), *
        FROM (SELECT {list} FROM {name} ORDER BY {list} LIMIT 1) AS first;
    END IF;\n",
        guard(request, facts, &[Topic::Columns, Topic::LeadingIndex, Topic::Triggers, Topic::RulesBetweenRows], names)
    );
    batch_loop.start.insert_str(0, &start);
    let mut statements = vec![Part::new("", change.within(&ranges.range(&format!("{}.", change.alias))))];
    if change.rows.is_joined {
        // The server checks a row that was updated meanwhile against the partner that its old version had.
        let words =
            "Locks the rows first, since a join skips one whose joined column another session changes meanwhile.";
        let lock = format!("PERFORM FROM {name} WHERE {} FOR NO KEY UPDATE", ranges.range(""));
        statements.insert(0, Part::new(words, lock));
    }
    let sweep = key.is_natural.then(|| sweep(facts, &change));
    let is_unfinished = format!("EXISTS (SELECT FROM {progress} WHERE _bound = 'next')");
    let end = [stop_if(&is_unfinished, "The batches have not ended; run them again"), format!("DROP TABLE {progress}")];
    Ok(Rewrite {
        prepare: vec![
            batch_loop.step(request, &words(size), size, &batch(statements), sweep.as_ref()),
            Step::transaction(block("All batches are done.", &end)),
        ],
        runs_once: true,
        rights: vec![may_create_beside(table)],
        is_done: Some(format!("to_regclass({text}) IS NULL")),
        abandon: vec![format!("DROP TABLE IF EXISTS {progress}")],
        ..Rewrite::default()
    })
}
