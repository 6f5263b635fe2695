//! Gives each foreign key's columns one source: a choice of the parent's row.

use std::collections::HashMap;

use super::plan::{DEEPEST, Plan, Reference};
use super::values::Values;
use crate::snapshot::twin::{ColumnShape, Distinct};
use crate::twin::table::Table;

impl Plan {
    pub(super) fn link_foreign_keys(&mut self) {
        let numbers: HashMap<_, _> =
            self.catalog.iter().enumerate().flat_map(|(at, table)| table.names().map(move |name| (name, at))).collect();
        for (table, plan) in self.catalog.iter().zip(&mut self.tables) {
            let positions = |table: &Table, names: &[String]| names.iter().map(|it| table.position(it)).collect();
            let references = table.foreign_keys.iter().filter_map(|key| {
                let parent = *numbers.get(&key.parent)?;
                let columns: Option<Vec<_>> = positions(table, &key.columns);
                let parent_columns: Option<Vec<_>> = positions(&self.catalog[parent], &key.parent_columns);
                let (name, columns, parent_columns) = (key.name.clone(), columns?, parent_columns?);
                Some(Reference { name, columns, parent, parent_columns, holds_by_construction: false })
            });
            // Each partition may have the same one.
            for reference in references {
                let is_same =
                    |other: &Reference| (&other.columns, other.parent) == (&reference.columns, reference.parent);
                if !plan.references.iter().any(is_same) {
                    plan.references.push(reference);
                }
            }
            // The widest first, since a narrower one on its columns mostly follows from it.
            plan.references.sort_by_key(|reference| std::cmp::Reverse(reference.columns.len()));
        }

        let all: Vec<_> = (0..self.tables.len())
            .flat_map(|table| (0..self.tables[table].references.len()).map(move |reference| (table, reference)))
            .collect();
        for (table, reference) in &all {
            self.take_over_columns(*table, *reference);
        }
        for (table, reference) in all {
            let Reference { columns, parent, parent_columns, .. } = self.tables[table].references[reference].clone();
            for (column, parent_column) in columns.iter().zip(parent_columns) {
                // A child cannot tell which of the parent's rows have no key.
                self.source_mut(parent, parent_column).present = (0.0, 1.0);
                let source = self.source(table, *column);
                let is_shared = source.reference != Some(reference) && source.shape.fill.is_none();
                if is_shared && columns.len() > 1 && !self.tables[table].is_kept {
                    self.pin(table, *column);
                    self.pin(parent, parent_column);
                }
            }
        }
    }

    /// Takes those that are free, and that the parent does not in turn take from them.
    fn take_over_columns(&mut self, table: usize, reference: usize) {
        let Reference { columns, parent, parent_columns, .. } = self.tables[table].references[reference].clone();
        let is_free = |(column, parent_column): &(usize, usize)| {
            let source = self.source(table, *column);
            let mut origins = std::iter::successors(Some((parent, *parent_column)), |(t, c)| self.origin(*t, *c));
            source.reference.is_none()
                && !matches!(source.values, Values::Expression(_))
                && !origins.by_ref().take(DEEPEST).any(|origin| origin == (table, *column))
        };
        let free: Vec<_> = columns.iter().copied().zip(parent_columns).filter(is_free).map(|it| it.0).collect();
        let (Some(first), false) = (free.first().copied(), self.tables[table].is_kept) else { return };

        let (plan, catalog) = (&mut self.tables[table], &self.catalog[table]);
        let sources = || free.iter().map(|column| &plan.sources[*column]);
        let count = |shape: &ColumnShape| match shape.distinct {
            Some(Distinct::Count(count)) => count as f64,
            Some(Distinct::Share(share)) => share * plan.wanted as f64,
            None => f64::MAX,
        };
        // The column with the most values tells how many parents are in use, and how evenly.
        let finest = sources().max_by(|a, b| count(&a.shape).total_cmp(&count(&b.shape)));
        let shape = finest.map(|source| source.shape.clone()).unwrap_or_default();
        let mut present = sources().map(|source| source.present.1).fold(1.0, f64::min);
        if parent == table && free.iter().any(|column| catalog.columns[*column].is_nullable) {
            // The first row is a root.
            present = present.min(1.0 - f64::EPSILON);
        }
        for column in &free {
            plan.source_of[*column] = first;
            plan.sources[*column].columns.clear();
        }
        plan.references[reference].holds_by_construction = free.len() == columns.len();
        let source = &mut plan.sources[first];
        (source.columns, source.shape, source.present) = (free, shape, (0.0, present));
        (source.reference, source.values) = (Some(reference), Values::Parent { from: 0, to: u64::MAX });
    }

    /// Makes a column the same in all rows, as a tenant's id that two composite keys share must be.
    fn pin(&mut self, mut table: usize, mut column: usize) {
        for _ in 0..DEEPEST {
            let source = self.source(table, column);
            let is_composite = source.reference.is_some_and(|at| self.tables[table].references[at].columns.len() > 1);
            match self.origin(table, column).filter(|_| is_composite) {
                Some(origin) => (table, column) = origin,
                None => break,
            }
        }
        let source = self.source_mut(table, column);
        source.is_pinned = true;
        // Two that have no common parent must come out the same.
        source.shape.order = None;
        if let Values::Filler(filler) = &mut source.values {
            *filler = filler.within(1, 1);
        }
    }
}
