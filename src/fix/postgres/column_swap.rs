//! The swap of shadow columns: the old ones are dropped, and all that hung on them is put on the new.

use super::constraint::{refuse_deferrable, using_index};
use super::conversion::Conversion;
use super::facts::Facts;
use super::index::Build;
use super::quoting::{DIALECT, literal};
use super::table::{OnTable, Table, TableIndex, is_surrogate};
use super::{grants, upserts};
use crate::engine::{Constraint, ConstraintKind};
use crate::fix::request::Request;
use crate::fix::rewrite::derived_sql;
use crate::sql::postgres::index_definition::definition_with;

/// What goes when the old columns are dropped, as it was defined before: the server too adds it again from that text.
pub struct Dependents<'a> {
    pub indexes: Vec<&'a TableIndex>,
    /// Checks, and foreign keys in both directions.
    pub rules: Vec<&'a OnTable<Constraint>>,
    pub statistics: Vec<&'a str>,
    pub notes: Vec<String>,
}

impl<'a> Dependents<'a> {
    pub fn of(
        request: &Request,
        Facts { before, after, .. }: &'a Facts,
        retyped: &[Conversion],
    ) -> Result<Self, String> {
        let uses = |columns: &[String]| retyped.iter().any(|it| columns.contains(&it.new.name));
        let stays = |old: &&OnTable<Constraint>| {
            after.constraints.iter().any(|it| (&it.table, &it.name) == (&old.table, &old.name))
        };
        let constraints = before.constraints.iter().filter(|it| uses(&it.columns)).filter(stays);
        let is_foreign_key = |it: &&OnTable<Constraint>| it.kind == ConstraintKind::ForeignKey;
        if before.has_relatives() && !before.details.is_partitioned {
            return Err(format!(
                "{} has children or a parent by inheritance, which would each need a shadow",
                before.sql()
            ));
        } else if let Some(key) = constraints.clone().find(is_foreign_key).filter(|_| before.details.is_partitioned) {
            return Err(format!("the foreign key {} of a partitioned table cannot be added again NOT VALID", key.sql));
        } else if let Some(exclusion) = constraints.clone().find(|it| it.kind == ConstraintKind::Exclusion) {
            return Err(format!("the exclusion constraint {} cannot be built online", exclusion.sql));
        } else if let Some(generated) = retyped.iter().find(|it| it.new.is_generated) {
            return Err(format!("{} is a generated column, which no shadow can become", generated.new.details.sql));
        }
        let stays = |old: &&TableIndex| after.indexes.iter().any(|it| it.name == old.name);
        let mut indexes: Vec<_> = before.indexes.iter().filter(|it| uses(&it.details.columns)).filter(stays).collect();
        if before.details.is_partitioned {
            // The server names the partitions' indexes anew.
            indexes = after.indexes.iter().filter(|it| uses(&it.details.columns)).collect();
        }
        let mut notes = Vec::new();
        for index in indexes.iter().filter(|it| it.is_unique) {
            before.constraint_of(index).map(|key| refuse_deferrable(key)).transpose()?;
            notes.extend(Some(upserts::beside(request, before, index)?).filter(|_| index.table == before.sql()));
            // Upserts go by natural keys, as a rule.
            let has_a_surrogate = index.details.columns.iter().filter_map(|name| before.column(name)).any(is_surrogate);
            if !has_a_surrogate && request.workload.is_empty() {
                return Err(upserts::why(index) + "; if the application sends none, show that with --workload");
            }
        }
        for conversion in retyped.iter().filter(|it| !it.keeps_values_apart()) {
            let (Conversion { old, new, .. }, has_it) =
                (conversion, |it: &&&TableIndex| it.details.columns.contains(&conversion.old.name));
            if let Some(index) = indexes.iter().filter(has_it).find(|it| it.is_unique) {
                return Err(format!(
                    "two values of {} may become one as {}, so the shadow of the unique index {} would fail writes that \
                     the table takes today",
                    old.details.sql, new.details.type_sql, index.details.sql
                ));
            }
        }
        let rules = constraints.filter(|it| matches!(it.kind, ConstraintKind::Check | ConstraintKind::ForeignKey));
        let statistics = before.details.statistics.iter().filter(|it| uses(&it.columns)).map(|it| &*it.definition);
        Ok(Self { indexes, notes, rules: rules.collect(), statistics: statistics.collect() })
    }
}

pub fn swap_column(facts: &Facts, retyped: &Conversion) -> Vec<String> {
    let (table, column, shadow) = (facts.before.sql(), retyped.new, retyped.shadow());
    let (name, mut swap) = (&column.details.sql, Vec::new());
    match (&column.details.sequence, &column.details.identity) {
        // An identity's sequence cannot move to another column, so a new one takes its name and goes on from it.
        (Some(sequence), Some(when)) => {
            let (sql, options, retired) =
                (&sequence.sql, &sequence.options, derived_sql(DIALECT, &sequence.name, "retired"));
            swap.push(format!("ALTER SEQUENCE {sql} RENAME TO {retired}"));
            swap.push(format!(
                "ALTER TABLE {table} ALTER COLUMN {shadow} ADD GENERATED {when} AS IDENTITY
    (SEQUENCE NAME {sql} {options})"
            ));
            let retired = format!("{}{retired}", facts.before.details.prefix);
            swap.push(format!("PERFORM setval({}, last_value, is_called) FROM {retired}", literal(sql)));
            swap.push(grants::copy_of_relation(&retired, &format!("SEQUENCE {sql}")));
        }
        (Some(sequence), None) => swap.push(format!("ALTER SEQUENCE {} OWNED BY {table}.{shadow}", sequence.sql)),
        (None, _) => {}
    }
    swap.push(grants::copy_of_columns(table, table, Some((&column.name, &shadow))));
    swap.push(format!("ALTER TABLE {table} DROP COLUMN {name}"));
    swap.push(format!("ALTER TABLE {table} RENAME COLUMN {shadow} TO {name}"));
    let alter = format!("ALTER TABLE {table} ALTER COLUMN {name}");
    swap.extend(column.details.expression.iter().map(|default| format!("{alter} SET DEFAULT {default}")));
    swap.extend(column.details.statistics.iter().map(|target| format!("{alter} SET STATISTICS {target}")));
    swap.extend(column.details.options.iter().map(|options| format!("{alter} SET ({options})")));
    swap.extend(comment(&format!("COLUMN {table}.{name}"), &column.details.comment));
    // From PostgreSQL 18 on, NOT NULL has a name.
    let is_its_not_null =
        |it: &&OnTable<Constraint>| it.kind == ConstraintKind::NotNull && it.columns == [column.name.clone()];
    if let Some(constraint) =
        facts.before.constraints.iter().find(is_its_not_null).filter(|_| column.details.is_required)
    {
        swap.push(format!(
            "EXECUTE (SELECT coalesce(max(
        format('ALTER TABLE %s RENAME CONSTRAINT %I TO %I', attrelid::regclass, conname, {})), '')
    FROM pg_constraint JOIN pg_attribute ON attrelid = conrelid AND ARRAY[attnum] = conkey
    WHERE conrelid = {}::regclass AND contype = 'n' AND attname = {})",
            literal(&constraint.name),
            literal(table),
            literal(&column.name)
        ));
    }
    swap
}

pub fn swap_index(table: &Table, index: &TableIndex, build: &Build) -> Vec<String> {
    let (name, bare) = (&index.table, &index.details.bare_sql);
    let mut swap = match table.constraint_of(index) {
        Some(constraint) => {
            [using_index(constraint, &build.name.0)].into_iter().chain(comment_on(constraint)).collect()
        }
        None => vec![format!("ALTER INDEX {} RENAME TO {bare}", build.name.1)],
    };
    swap.extend(comment(&format!("INDEX {}", index.details.sql), &index.details.comment));
    swap.extend(index.details.is_clustered.then(|| format!("ALTER TABLE {name} CLUSTER ON {bare}")));
    swap.extend(
        index.details.is_replica_identity.then(|| format!("ALTER TABLE {name} REPLICA IDENTITY USING INDEX {bare}")),
    );
    swap
}

/// The index of a partitioned table, whose partitions have theirs, so that nothing is built.
pub fn attach_indexes(table: &Table, index: &TableIndex) -> Vec<String> {
    let mut swap = match table.constraint_of(index) {
        Some(key) => {
            let add = format!("ALTER TABLE {} ADD CONSTRAINT {} {}", key.table, key.sql, key.definition);
            [add].into_iter().chain(comment_on(key)).collect()
        }
        None => {
            let (unique, definition) =
                (if index.is_unique { "UNIQUE " } else { "" }, definition_with(&index.details.definition, &[]));
            vec![format!("CREATE {unique}INDEX {} ON {} {definition}", index.details.bare_sql, index.table)]
        }
    };
    swap.extend(comment(&format!("INDEX {}", index.details.sql), &index.details.comment));
    swap
}

pub fn add_again(rule: &OnTable<Constraint>) -> impl Iterator<Item = String> {
    let unchecked = if rule.is_valid { " NOT VALID" } else { "" };
    let add = format!("ALTER TABLE {} ADD CONSTRAINT {}\n    {}{unchecked}", rule.table, rule.sql, rule.definition);
    [add].into_iter().chain(comment_on(rule))
}

fn comment_on(constraint: &OnTable<Constraint>) -> Option<String> {
    comment(&format!("CONSTRAINT {} ON {}", constraint.sql, constraint.table), &constraint.comment)
}

fn comment(object: &str, text: &Option<String>) -> Option<String> {
    text.as_ref().map(|text| format!("COMMENT ON {object} IS {}", literal(text)))
}
