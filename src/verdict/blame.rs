//! Picks the statement to show for something that broke. The text only points: what broke was found by running queries.

use std::ops::RangeInclusive;

use super::Evidence;
use crate::rehearsal::StatementId;
use crate::sql::Identifiers;

impl Evidence<'_> {
    /// The last of the files' statements that names most of a table and of the `parts` in it.
    pub(super) fn statement_to_blame(
        &self,
        files: RangeInclusive<usize>,
        tables: &[&str],
        parts: &[&str],
        verbs: &[&str],
    ) -> Option<StatementId> {
        let (first, last) = (
            StatementId { file: *files.start(), statement: 0 },
            StatementId { file: *files.end(), statement: usize::MAX },
        );
        self.statement_among(&(first..=last), tables, parts, verbs)
    }

    /// The same among some statements. Where none of those fits, an earlier one that does is taken, since some failures
    /// are looked for only at the end.
    pub(super) fn statement_among(
        &self,
        range: &RangeInclusive<StatementId>,
        tables: &[&str],
        parts: &[&str],
        verbs: &[&str],
    ) -> Option<StatementId> {
        let in_file = |file: usize| {
            let count = self
                .plan
                .migrations
                .get(file)
                .map_or(0, |it| it.statements.len().max(self.seen.command_statements.len()));
            (0..count).map(move |statement| StatementId { file, statement })
        };
        let places = (0..=range.end().file).flat_map(in_file).filter(|place| place <= range.end());
        let scored = places.filter_map(|place| {
            let statement = self.statement(place)?;
            let (named, changes_schema) = (Identifiers::of([statement]), statement.effect.may_change_schema());
            let has_any = |names: &[&str]| names.iter().any(|name| named.contains(name));
            let (table, part, is_in_range) = (has_any(tables), has_any(parts), range.contains(&place));
            let is_likely = changes_schema && (table || part);
            let fit = (is_likely, table && part, is_likely && has_any(verbs), is_in_range);
            let score = (fit, table, statement.runs_code(), changes_schema, has_any(verbs));
            // Of a command's statements, one that does not fit may be any of the tool's own.
            (is_likely || (is_in_range && self.plan.command.is_none())).then_some((score, place))
        });
        scored.max().map(|(_, place)| place)
    }

    pub(super) fn all_files(&self) -> RangeInclusive<usize> {
        0..=self.plan.migrations.len().saturating_sub(1)
    }

    pub(super) fn file_name(&self, file: usize) -> &str {
        self.plan.migrations.get(file).map_or("", |migration| &migration.name)
    }
}
