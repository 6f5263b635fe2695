//! What a constraint or a type asks of a table's rows, held against the table's figures.

use std::collections::HashMap;

use super::figures::ColumnFigures;
use crate::snapshot::twin::TableShape;
use crate::sql::Dialect;
use crate::sql::operation::{Constraint, ConstraintKind, Expression, Name};
use crate::support::text::{counted, listed, rows};
use crate::twin::expression::{Predicate, key_column, operands, predicate};

/// Why production's rows do not allow a statement.
#[derive(Clone, Debug, PartialEq)]
pub struct Conflict {
    pub kind: ConflictKind,
    /// Completes "the table has ...".
    pub reason: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ConflictKind {
    Nulls,
    Duplicates,
    /// Too many, or too long.
    Values,
}

/// They stay true of these rows when more are inserted.
#[derive(Clone, Debug, Default)]
pub struct TableFigures {
    pub rows: u64,
    /// By their names in lower case.
    columns: HashMap<String, ColumnFigures>,
}

impl TableFigures {
    pub fn measured(table: &TableShape) -> Self {
        let columns = table.columns.iter().map(|it| (it.name.to_lowercase(), ColumnFigures::measured(table, it)));
        Self { rows: table.rows, columns: columns.collect() }
    }

    pub fn has(&self, column: &str) -> bool {
        self.columns.contains_key(&column.to_lowercase())
    }

    pub fn column(&self, name: &str) -> ColumnFigures {
        self.columns.get(&name.to_lowercase()).copied().filter(|_| self.rows > 0).unwrap_or_default()
    }

    pub fn set(&mut self, column: &str, figures: ColumnFigures) {
        self.columns.insert(column.to_lowercase(), figures);
    }

    pub fn remove(&mut self, column: &str) -> ColumnFigures {
        self.columns.remove(&column.to_lowercase()).unwrap_or_default()
    }

    pub fn forget_values(&mut self) {
        self.columns.values_mut().for_each(|column| *column = ColumnFigures::default());
    }

    pub fn not_null(&self, column: &str) -> Option<Conflict> {
        let nulls = self.column(column).null_rows(self.rows).filter(|nulls| *nulls > 0)?;
        Some(Conflict { kind: ConflictKind::Nulls, reason: format!("NULL in {column} in about {}", rows(nulls)) })
    }

    /// Gives the column this type.
    pub fn retype(&mut self, dialect: Dialect, column: &str, type_text: &str) -> Option<Conflict> {
        let (old, tokens) = (self.column(column), dialect.tokens(type_text));
        let literals: Vec<_> = tokens.iter().filter(|token| token.is_literal()).collect();
        let conflict = match tokens.first().and_then(|first| first.name()).map(str::to_lowercase).as_deref() {
            _ if type_text.contains('[') => None,
            Some("tinyint") => self.at_most_values(column, 1 << 8),
            Some("smallint" | "int2") => self.at_most_values(column, 1 << 16),
            Some("mediumint") => self.at_most_values(column, 1 << 24),
            Some("enum") => self.at_most_values(column, literals.len() as u64),
            Some("char" | "character" | "varchar" | "binary" | "varbinary") => {
                let most =
                    literals.first().and_then(|it| it.text.parse::<u64>().ok()).filter(|most| old.length > *most);
                let reason = most.map(|most| format!("values in {column} that are longer than {most}"));
                reason.map(|reason| Conflict { kind: ConflictKind::Values, reason })
            }
            _ => None,
        };
        self.set(column, old.converted());
        conflict
    }

    /// `own` is the column in whose definition it stands, and `rows_of` gives another table's rows.
    pub fn constrain(
        &self,
        dialect: Dialect,
        constraint: &Constraint,
        own: Option<&Name>,
        rows_of: impl Fn(&Name) -> Option<u64>,
    ) -> Option<Conflict> {
        let mut named = own.into_iter().chain(&constraint.columns).map(|column| column.name.as_str());
        match &constraint.kind {
            ConstraintKind::NotNull => named.find_map(|column| self.not_null(column)),
            ConstraintKind::PrimaryKey => {
                named.find_map(|column| self.not_null(column)).or_else(|| self.unique(dialect, constraint, own))
            }
            ConstraintKind::Unique => self.unique(dialect, constraint, own),
            ConstraintKind::ForeignKey { parent } => match (named.next(), named.next()) {
                (Some(column), None) => self.at_most_values(column, rows_of(parent)?),
                _ => None,
            },
            ConstraintKind::Check(check) => {
                operands(dialect, &check.text, "and").iter().find_map(|part| match predicate(dialect, part)? {
                    (column, Predicate::NotNull) => self.not_null(&column),
                    (column, Predicate::Null) => self.at_most_values(&column, 0),
                    (column, Predicate::OneOf(count)) => self.at_most_values(&column, count as u64),
                })
            }
            _ => None,
        }
    }

    fn at_most_values(&self, column: &str, most: u64) -> Option<Conflict> {
        let fewest = Some(self.column(column).fewest_values).filter(|fewest| *fewest > most)?;
        let reason = format!("at least {} in {column}, where {most} are allowed", counted(fewest as usize, "value"));
        Some(Conflict { kind: ConflictKind::Values, reason })
    }

    /// More rows than their values can tell apart.
    fn unique(&self, dialect: Dialect, key: &Constraint, own: Option<&Name>) -> Option<Conflict> {
        let parts = key.parts.iter().map(|part| key_column(dialect, part).or_else(|| folded_column(part)));
        let columns: Vec<_> =
            own.map(|it| Some(it.name.to_lowercase())).into_iter().chain(parts).collect::<Option<_>>()?;
        let nulls = |column: &str| self.column(column).null_rows(self.rows);
        let (mut left_out, mut has_all_nulls) = (0u64, key.nulls_are_equal);
        for part in key.condition.iter().flat_map(|condition| operands(dialect, &condition.text, "and")) {
            match predicate(dialect, &part)? {
                (column, Predicate::NotNull) if columns.contains(&column) => has_all_nulls = false,
                (column, Predicate::NotNull) => left_out = left_out.saturating_add(nulls(&column)?),
                (column, Predicate::Null) => {
                    left_out = left_out.saturating_add(self.rows.saturating_sub(nulls(&column)?))
                }
                (_, Predicate::OneOf(_)) => return None,
            }
        }
        let conflict = |reason| Some(Conflict { kind: ConflictKind::Duplicates, reason });
        if let ([only], 0) = (&columns[..], left_out)
            && (self.column(only).has_duplicates || (has_all_nulls && nulls(only) > Some(1)))
        {
            return conflict(format!("duplicates in {only} among its {}", rows(self.rows)));
        }
        let mut combinations = 1u64;
        for column in &columns {
            let (values, nulls) = (self.column(column).most_values?, nulls(column)?);
            combinations = combinations.saturating_mul(values.saturating_add(u64::from(has_all_nulls && nulls > 0)));
            left_out = left_out.saturating_add(if has_all_nulls { 0 } else { nulls });
        }
        // The shares of NULLs are rounded.
        let in_key = self.rows.saturating_sub(left_out.saturating_add(left_out / 100));
        (in_key > combinations && !columns.is_empty()).then_some(())?;
        let values = counted(combinations as usize, "value");
        conflict(format!("at most {values} of ({}) for {}", listed(&columns), rows(in_key)))
    }
}

/// The column of `lower(email)`. These functions keep equal values equal, and make no NULL.
fn folded_column(part: &Expression) -> Option<String> {
    const FOLDING: &[&str] = &["lower", "upper", "trim", "btrim", "md5", "left", "text"];
    let mut others = part.words.iter().filter(|word| !FOLDING.contains(&word.as_str()));
    others.next().filter(|_| others.next().is_none() && !part.calls.is_empty()).cloned()
}
