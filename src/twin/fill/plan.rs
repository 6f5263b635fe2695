//! How each column gets its values. Every value is a function of its row's number alone. So a child works out its
//! parent's key without reading it, and tables fill side by side and in any order, cycles too.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;
use std::time::UNIX_EPOCH;

use super::unique_keys::Role;
use super::values::Values;
use crate::engine::Column;
use crate::model::Family;
use crate::snapshot::twin::{ColumnShape, Distinct, MOST_ROWS, TableShape, Twin};
use crate::sql::{Dialect, ScriptError};
use crate::twin::table::{Check, Key, Table, expression_of};
use crate::twin::value_type::Kind;

/// No real chain of keys, or of generated columns, is longer. One that is goes in a circle.
pub const DEEPEST: usize = 12;

pub struct Plan {
    pub dialect: Dialect,
    /// In the order of `tables`.
    pub catalog: Vec<Table>,
    pub tables: Vec<TablePlan>,
}

#[derive(Clone)]
pub struct TablePlan {
    pub wanted: u64,
    /// As many of them as its constraints allow.
    pub rows: u64,
    /// Why that is fewer.
    pub limit: Option<String>,
    /// Why it gets no rows at all.
    pub problem: Option<String>,
    pub is_guessed: bool,
    /// Its real rows are there. Its sources only list their keys, for its children.
    pub is_kept: bool,
    pub sources: Vec<Source>,
    /// For each column.
    pub source_of: Vec<usize>,
    pub keys: Vec<Key>,
    pub references: Vec<Reference>,
    /// Consecutive rows that go to one partition.
    pub segments: Vec<Segment>,
    /// The predicates of the partial unique indexes that have too few values for all rows.
    pub unmet_predicates: Vec<Check>,
}

/// What gives one column its values, or all the columns of a foreign key.
#[derive(Clone)]
pub struct Source {
    pub columns: Vec<usize>,
    pub shape: ColumnShape,
    pub values: Values,
    /// What takes their place in a segment.
    pub by_segment: BTreeMap<usize, Values>,
    /// The foreign key whose parent has the values.
    pub reference: Option<usize>,
    /// The rows that are not NULL, as a part of 0 to 1. All columns draw on one shuffle of the rows, so two with the
    /// same share are NULL together, and two with parts that do not overlap never both have a value.
    pub present: (f64, f64),
    /// It is NULL where its value would break this check.
    pub null_unless: Option<String>,
    /// Foreign keys overlap in it, and agree only if it has one value.
    pub is_pinned: bool,
    pub distinct: u64,
    pub role: Role,
}

#[derive(Clone)]
pub struct Reference {
    pub name: String,
    pub columns: Vec<usize>,
    pub parent: usize,
    pub parent_columns: Vec<usize>,
    /// All its columns come from the parent's.
    pub holds_by_construction: bool,
}

#[derive(Clone)]
pub struct Segment {
    pub weight: u64,
    pub conditions: Vec<Check>,
}

impl Plan {
    pub fn new(twin: &Twin, dialect: Dialect, catalog: Vec<Table>) -> Result<Self, ScriptError> {
        let mut shapes: HashMap<_, _> = twin.tables.iter().map(|shape| (&shape.name, shape)).collect();
        let today = twin.taken.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs().cast_signed();
        let (mut tables, mut unlisted) = (Vec::new(), None);
        for table in &catalog {
            match shapes.remove(&table.name) {
                Some(shape) => tables.push(TablePlan::new(twin, dialect, table, shape, today)?),
                None => unlisted = Some(&table.name),
            }
        }
        if let Some(shape) = shapes.values().min_by_key(|shape| shape.line) {
            return Err(ScriptError::new(shape.line, format!("the schema below has no table {}", shape.name)));
        } else if let Some(name) = unlisted {
            let line = twin.sections.values().next().map_or(1, |script| script.line - 1);
            return Err(ScriptError::new(line, format!("the table {name} has no `table` line above this one")));
        }
        let mut plan = Self { dialect, catalog, tables };
        plan.link_foreign_keys();
        Ok(plan)
    }

    pub fn source(&self, table: usize, column: usize) -> &Source {
        &self.tables[table].sources[self.tables[table].source_of[column]]
    }

    pub fn source_mut(&mut self, table: usize, column: usize) -> &mut Source {
        let table = &mut self.tables[table];
        &mut table.sources[table.source_of[column]]
    }

    /// The parent's column that this one takes its values from.
    pub fn origin(&self, table: usize, column: usize) -> Option<(usize, usize)> {
        let reference = &self.tables[table].references[self.source(table, column).reference?];
        let at = reference.columns.iter().position(|own| *own == column)?;
        Some((reference.parent, reference.parent_columns[at]))
    }

    /// Parents before their children, as far as there is no cycle.
    pub fn parents_first(&self) -> Vec<usize> {
        let (mut order, mut is_seen) = (Vec::new(), vec![false; self.tables.len()]);
        let mut stack: Vec<_> = (0..self.tables.len()).rev().map(|table| (table, false)).collect();
        while let Some((table, is_ready)) = stack.pop() {
            if is_ready {
                order.push(table);
            } else if !std::mem::replace(&mut is_seen[table], true) {
                stack.push((table, true));
                stack.extend(self.tables[table].references.iter().map(|reference| (reference.parent, false)));
            }
        }
        order
    }
}

impl TablePlan {
    fn new(twin: &Twin, dialect: Dialect, table: &Table, shape: &TableShape, today: i64) -> Result<Self, ScriptError> {
        let unknown = |line, kind: &str, name: &str| {
            ScriptError::new(line, format!("in the schema below, {} has no {kind} {name}", table.name))
        };
        for column in &shape.columns {
            let is_it = |own: &&Column| own.name == column.name && !own.is_generated;
            table.columns.iter().find(is_it).ok_or_else(|| unknown(column.line, "column", &column.name))?;
        }
        if let Some(it) = shape.partitions.iter().find(|it| table.leaves.iter().all(|own| own.name != it.name)) {
            return Err(unknown(it.line, "partition", &it.name.table));
        }
        let wanted = twin.scaled(shape.rows);
        if wanted > MOST_ROWS {
            let problem = format!("at most {MOST_ROWS} rows can be generated for a table; pass --scale");
            return Err(ScriptError::new(shape.line, problem));
        }

        let keys = table.unique_keys.clone();
        let source = |(at, column): (usize, &Column)| {
            let mut shape = shape.columns.iter().find(|it| it.name == column.name).cloned().unwrap_or_default();
            let kind = &table.types[at].kind;
            if shape.order.is_none() && keys.first().is_some_and(|key| key.columns.first() == Some(&at)) {
                // InnoDB keeps the rows in the order of their key, whatever order they came in.
                let is_random = *kind == Kind::Uuid && dialect.family() == Family::Postgres;
                shape.order = Some(if is_random { 0.0 } else { 1.0 });
            }
            if shape.distinct.is_none() && matches!(kind, Kind::Number { most: 127, .. }) {
                shape.distinct = Some(Distinct::Count(2));
            }
            let expression =
                expression_of(column).map(String::from).or(shape.fill.as_ref().map(|fill| fill.text.clone()));
            let nulls_collide = keys.iter().any(|key| key.nulls_are_equal && key.columns.contains(&at));
            let may_be_null = column.is_nullable && !nulls_collide && expression.is_none();
            Source {
                columns: vec![at],
                values: expression.map_or_else(|| Values::usual(dialect, kind, &shape, today), Values::Expression),
                present: (0.0, if may_be_null { 1.0 - shape.nulls } else { 1.0 }),
                shape,
                by_segment: BTreeMap::new(),
                reference: None,
                null_unless: None,
                is_pinned: false,
                distinct: 1,
                role: Role::Free,
            }
        };
        let is_kept = twin.kept.contains_key(&table.name);
        let has_no_partition = table.details.is_partitioned && table.leaves.is_empty();
        Ok(Self {
            wanted,
            rows: wanted,
            limit: None,
            problem: has_no_partition.then(|| "it has no partition".into()),
            is_guessed: shape.is_guessed,
            is_kept,
            sources: table.columns.iter().enumerate().map(source).collect(),
            source_of: (0..table.columns.len()).collect(),
            keys,
            references: Vec::new(),
            segments: if is_kept { Vec::new() } else { segments(table, shape) },
            unmet_predicates: Vec::new(),
        })
    }

    /// The rows of each segment. A table without partitions has none.
    pub fn segment_rows(&self) -> Vec<Range<u64>> {
        let total = self.segments.iter().map(|segment| u128::from(segment.weight)).sum::<u128>().max(1);
        let (mut start, mut weight) = (0, 0);
        let next = |segment: &Segment| {
            weight += u128::from(segment.weight);
            let end = (weight * u128::from(self.rows) / total) as u64;
            std::mem::replace(&mut start, end)..end
        };
        self.segments.iter().map(next).collect()
    }
}

/// Partitions that differ only in a hash are one segment.
fn segments(table: &Table, shape: &TableShape) -> Vec<Segment> {
    let is_even = shape.partitions.iter().all(|partition| partition.rows == 0);
    let mut segments: Vec<Segment> = Vec::new();
    for partition in &table.leaves {
        let given = shape.partitions.iter().find(|it| it.name == partition.name).map_or(0, |it| it.rows);
        let weight = if is_even { 1 } else { given };
        let is_same = |other: &&mut Segment| {
            other.conditions.iter().map(|it| &it.sql).eq(partition.conditions.iter().map(|it| &it.sql))
        };
        match segments.iter_mut().find(is_same) {
            Some(same) => same.weight += weight,
            None if weight > 0 => segments.push(Segment { weight, conditions: partition.conditions.clone() }),
            None => {}
        }
    }
    segments
}

impl Source {
    /// Within the table's shuffle. A share that is neither none nor all keeps a row of each kind.
    pub fn present_rows(&self, rows: u64) -> Range<u64> {
        let edge = |share: f64| match share {
            ..=0.0 => 0,
            1.0.. => rows,
            _ => ((share * rows as f64).round() as u64).max(1).min(rows.saturating_sub(1)),
        };
        edge(self.present.0)..edge(self.present.1)
    }

    pub fn present_count(&self, rows: u64) -> u64 {
        let present = self.present_rows(rows);
        present.end.saturating_sub(present.start)
    }

    pub fn values_in(&self, segment: Option<usize>) -> &Values {
        segment.and_then(|segment| self.by_segment.get(&segment)).unwrap_or(&self.values)
    }
}
