//! The SQL for a column's value in the row with a given number. Rows count from 0.

use super::plan::{DEEPEST, Plan, Source};
use super::spelling::spelling;
use super::unique_keys::Role;
use super::values::{Pick, Values, cast};
use crate::engine::queries::overriding_identity;
use crate::twin::expression::is_column;

/// The row's number in a query over a spelling's `numbers`.
pub const ROW: &str = "g.n";

/// A column of one row.
#[derive(Clone, Copy)]
pub struct Cell<'a> {
    pub table: usize,
    pub column: usize,
    /// SQL for the row's number, which binds tighter than any operator.
    pub row: &'a str,
    /// The segment that the row is known to be in.
    pub segment: Option<usize>,
    depth: usize,
}

impl Cell<'_> {
    pub fn new(table: usize, column: usize, segment: Option<usize>) -> Self {
        Self { table, column, row: ROW, segment, depth: 0 }
    }
}

impl Plan {
    /// All of an `INSERT` but its `FROM`. None where expressions refer to each other in a circle.
    pub fn insert(&self, table: usize, segment: Option<usize>) -> Option<String> {
        let catalog = &self.catalog[table];
        let columns = catalog.columns.iter().enumerate().filter(|(_, column)| !column.is_generated);
        let (mut names, mut values) = (Vec::new(), Vec::new());
        for (at, column) in columns {
            names.push(self.dialect.name(&column.name));
            values.push(self.cell(Cell::new(table, at, segment))?);
        }
        let overriding = overriding_identity(self.dialect);
        let columns = if names.is_empty() { String::new() } else { format!(" ({}){overriding}", names.join(", ")) };
        Some(format!("INSERT INTO {}{columns} SELECT {}", self.dialect.table(&catalog.name), values.join(", ")))
    }

    pub fn cell(&self, cell: Cell) -> Option<String> {
        let (source, rows) = (self.source(cell.table, cell.column), self.tables[cell.table].rows);
        let column = &self.catalog[cell.table].columns[cell.column];
        let present = source.present_rows(rows);
        if column.is_nullable && (present.is_empty() || self.parent_rows(cell.table, source) == 0) {
            return Some(cast("NULL", &self.catalog[cell.table].types[cell.column]));
        }
        let mut sql = self.value(cell)?;
        if let Some(check) = source.null_unless.as_ref().filter(|_| column.is_nullable) {
            sql = format!("CASE WHEN ({}) IS NOT FALSE THEN {sql} END", self.substituted(check, cell, Some(&sql))?);
        }
        if column.is_nullable && present != (0..rows) {
            let place = place_for_nulls(cell.row, rows);
            sql = format!("CASE WHEN {place} BETWEEN {} AND {} THEN {sql} END", present.start, present.end - 1);
        }
        Some(sql)
    }

    /// What it is where it is not NULL.
    fn value(&self, cell: Cell) -> Option<String> {
        let (plan, source) = (&self.tables[cell.table], self.source(cell.table, cell.column));
        if cell.depth > DEEPEST {
            return None;
        } else if cell.segment.is_none() && !source.by_segment.is_empty() {
            let mut sql = "CASE".to_owned();
            for (segment, rows) in plan.segment_rows().into_iter().enumerate() {
                let value = self.value(Cell { segment: Some(segment), ..cell })?;
                sql += &format!(" WHEN {} < {} THEN {value}", cell.row, rows.end);
            }
            return Some(sql + " END");
        }
        let value_type = &self.catalog[cell.table].types[cell.column];
        let index = self.index(cell, source);
        match source.values_in(cell.segment) {
            Values::Expression(sql) => Some(cast(&self.substituted(sql, cell, None)?, value_type)),
            Values::Parent { from, to } => {
                let (table, column) = self.origin(cell.table, cell.column)?;
                let choices = self.parent_rows(cell.table, source).min(*to).saturating_sub(*from).max(1);
                let is_in_tree = table == cell.table && choices == plan.rows && !source.is_pinned;
                let row = match source.role {
                    // An earlier row, so that a recursive query ends.
                    Role::Free if is_in_tree => format!("({index} % GREATEST({}, 1))", cell.row),
                    Role::Unique if is_in_tree && source.present.1 < 1.0 => format!("GREATEST({} - 1, 0)", cell.row),
                    _ if *from == 0 && source.distinct <= choices => index,
                    _ => format!("({from} + {index} % {choices})"),
                };
                let key = self.value(Cell { table, column, row: &row, segment: None, depth: cell.depth + 1 })?;
                Some(cast(&key, value_type))
            }
            values => {
                let (distinct, is_ordered) = (source.distinct, source.shape.order.is_some_and(|it| it.abs() > 0.5));
                let pick =
                    Pick { dialect: self.dialect, index: &index, distinct, row: cell.row, rows: plan.rows, is_ordered };
                values.sql(value_type, pick)
            }
        }
    }

    /// The number of the row's value among the source's.
    fn index(&self, cell: Cell, source: &Source) -> String {
        let (plan, divided_by) = (&self.tables[cell.table], spelling(self.dialect).divided_by);
        let (rows, distinct, row) = (plan.rows.max(1), source.distinct, cell.row);
        let place = |at: usize, number: &str, among: u64| {
            shuffled(number, among, plan.sources[at].shape.order.unwrap_or(0.0), cell.table + at)
        };
        let own = plan.source_of[cell.column];
        match source.role {
            _ if plan.is_kept => row.into(),
            _ if distinct <= 1 => "0".into(),
            Role::Lead => format!("({} * {distinct} {divided_by} {rows})", place(own, row, rows)),
            Role::Digit { lead, below } => format!("({} {divided_by} {below} % {distinct})", place(lead, row, rows)),
            // A segment's rows are consecutive, so they differ within the segment's own values.
            Role::Unique if !source.by_segment.is_empty() => row.into(),
            Role::Unique | Role::Free => {
                let present = source.present_rows(rows);
                let keeps_order = source.role == Role::Free && source.shape.order.is_some_and(|it| it.abs() >= 0.5);
                let (place, among) = if present == (0..rows) || keeps_order {
                    (place(own, row, rows), rows)
                } else {
                    let among = source.present_count(rows).max(1);
                    // The sum stays above 0 in the rows that are NULL, too.
                    let number =
                        format!("(({} + {}) % {rows} % {among})", place_for_nulls(row, rows), rows - present.start);
                    (place(own, &number, among), among)
                };
                // The most common value is the first, and the others share the rest evenly.
                let commonest = ((source.shape.skew * among as f64) as u64).min(among.saturating_sub(distinct - 1));
                match source.role {
                    _ if distinct >= among => place,
                    Role::Free if commonest > among / distinct => {
                        let (others, rest) = (distinct - 1, among - commonest);
                        let ranked = format!("GREATEST({place} + 1 - {commonest}, 0)");
                        format!("(({ranked} * {others} + {}) {divided_by} {rest})", rest - 1)
                    }
                    _ => format!("({place} * {distinct} {divided_by} {among})"),
                }
            }
        }
    }

    /// An expression with values in place of the row's columns, and for a `fill` its number, from 1, in place of `n`.
    fn substituted(&self, sql: &str, cell: Cell, own_value: Option<&str>) -> Option<String> {
        let is_fill = own_value.is_none() && self.source(cell.table, cell.column).shape.fill.is_some();
        let (tokens, mut done, mut result) = (self.dialect.tokens(sql), 0, String::new());
        for (at, token) in tokens.iter().enumerate() {
            let span = token.span_in(sql);
            let column =
                token.name().filter(|_| is_column(&tokens, at)).and_then(|it| self.catalog[cell.table].position(it));
            result += if done < span.start { " " } else { "" };
            result += &match (column, own_value) {
                _ if is_fill && token.is("n") => format!("({} + 1)", cell.row),
                (Some(column), Some(value)) if column == cell.column => format!("({value})"),
                // Two at a time, so that a circle is found before its text has grown large.
                (Some(column), _) => format!("({})", self.cell(Cell { column, depth: cell.depth + 2, ..cell })?),
                (None, _) => token.text.to_owned(),
            };
            done = span.end;
        }
        Some(result)
    }
}

/// The first row comes last, so it is NULL wherever any is, as the root of a tree must be.
fn place_for_nulls(row: &str, rows: u64) -> String {
    format!("(({row} * {} + {}) % {})", stride(rows, 0.618_034), rows.saturating_sub(1), rows.max(1))
}

/// A permutation of the numbers below `among`, whose correlation with them is about `order`.
fn shuffled(number: &str, among: u64, order: f64, salt: usize) -> String {
    // The square roots' fractions are far from any simple ratio, so their multiples fall evenly.
    const PRIMES: [f64; 10] = [2.0, 3.0, 7.0, 11.0, 13.0, 19.0, 23.0, 29.0, 31.0, 43.0];
    // With the first part f in order and the rest shuffled, the correlation is 1 - (1 - f)^3.
    let in_order = if order.abs() >= 0.99 { among } else { ((1.0 - (1.0 - order.abs()).cbrt()) * among as f64) as u64 };
    let rest = among - in_order;
    let mixed = || format!("({number} * {}) % {rest}", stride(rest, PRIMES[salt % PRIMES.len()].sqrt().fract()));
    let place = match (in_order, rest) {
        (_, 0) => number.to_owned(),
        (0, _) => format!("({})", mixed()),
        _ => format!("(CASE WHEN {number} < {in_order} THEN {number} ELSE {in_order} + {} END)", mixed()),
    };
    if order < 0.0 { format!("({} - {place})", among - 1) } else { place }
}

/// The first number from this share of `among` on that has no factor in common with it.
fn stride(among: u64, share: f64) -> u64 {
    fn common_factor(a: u64, b: u64) -> u64 {
        if b == 0 { a } else { common_factor(b, a % b) }
    }
    ((among as f64 * share) as u64..among).find(|stride| common_factor(among, *stride) == 1).unwrap_or(1)
}
