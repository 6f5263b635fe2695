//! What a twin's figures prove of production's rows. Each is a bound, with room for the sample and for rounding.

use crate::snapshot::twin::{ColumnShape, Distinct, TableShape, TextForm, sample_rows};
use crate::sql::operation::Expression;

/// Longer values were told apart by their beginning and a 32-bit hash, which a few pairs in a sample may share.
const COMPARED_BYTES: u64 = 40;
const MOST_COLLISIONS: f64 = 10.0;
/// Only emoji and rare scripts take more in UTF-8.
const BYTES_OF_A_CHARACTER: u64 = 3;

/// The default proves nothing.
#[derive(Clone, Copy, Debug, Default)]
pub struct ColumnFigures {
    /// The share of the rows.
    pub nulls: Option<f64>,
    pub fewest_values: u64,
    pub most_values: Option<u64>,
    pub has_duplicates: bool,
    /// Some value has at least this many characters.
    pub length: u64,
}

impl ColumnFigures {
    pub fn measured(table: &TableShape, column: &ColumnShape) -> Self {
        let is_ascii = matches!(column.form, Some(TextForm::Integer | TextForm::Uuid));
        // The width of a few values, which have no order, was rounded up to a power of two.
        let rounding = if column.order.is_some() { 1 } else { 2 };
        let bytes = column.large.map(|large| large.width / 2).max(column.width.map(|it| it / rounding)).unwrap_or(0);
        let length = if is_ascii { bytes } else { bytes.div_ceil(BYTES_OF_A_CHARACTER) };
        let mut figures = Self { nulls: Some(column.nulls), length, ..Self::default() };

        let rows = table.rows as f64;
        let present = (rows * (1.0 - column.nulls)).round();
        let (values, rounding) = match column.distinct {
            Some(Distinct::Count(count)) => (count as f64, 1.0),
            Some(Distinct::Share(share)) => (share * present, 1.01),
            None => return figures,
        };
        let share_sampled = (sample_rows(rows, table.row_bytes.unwrap_or(1) as f64 * rows) / rows).min(1.0);
        let sampled = present * share_sampled;
        let (fewest, most) = match () {
            () if share_sampled == 1.0 => (values / rounding, Some(values * rounding)),
            () if values * 20.0 <= sampled => (values / 1.25, Some(values * 1.25)),
            // A sample misses most of a long tail of rare values.
            () => (values / 2.0, None),
        };
        (figures.fewest_values, figures.most_values) = (fewest.min(present).ceil() as u64, most.map(|it| it as u64));
        // The estimator, solved for the pairs of equal values that the sample had.
        let pairs = (present / values - 1.0) * sampled * share_sampled / 2.0;
        let is_hashed = column.width.is_some_and(|width| width > COMPARED_BYTES) || column.large.is_some();
        let may_be_collisions = is_hashed && pairs <= MOST_COLLISIONS && values * 2.0 > sampled;
        figures.has_duplicates = values < present && !may_be_collisions;
        figures
    }

    pub fn all_null() -> Self {
        Self { nulls: Some(1.0), most_values: Some(0), ..Self::default() }
    }

    pub fn constant(rows: u64) -> Self {
        Self { nulls: Some(0.0), fewest_values: 1, most_values: Some(1), has_duplicates: rows > 1, length: 0 }
    }

    /// Of a column in which each of so many rows gets this value.
    pub fn filled_with(value: &Expression, rows: u64) -> Self {
        match () {
            () if value.words == ["null"] => Self::all_null(),
            () if is_constant(value) => Self::constant(rows),
            () => Self::default(),
        }
    }

    /// A cast may shorten and merge values, but equal ones stay equal and NULL stays NULL.
    pub fn converted(self) -> Self {
        Self { fewest_values: self.fewest_values.min(1), length: 0, ..self }
    }

    /// One NULL in very many rows is still one.
    pub fn null_rows(&self, rows: u64) -> Option<u64> {
        self.nulls.map(|share| ((share * rows as f64).round() as u64).max(u64::from(share > 0.0 && rows > 0)))
    }
}

/// A literal, at most cast, or the time of the statement.
pub fn is_constant(value: &Expression) -> bool {
    const WORDS: &[&str] = &["true", "false", "now", "current_timestamp", "current_date", "null"];
    let is_cast_literal = value.text.starts_with('\'') && value.text.contains("'::") && value.words.len() == 1;
    is_cast_literal || value.words.iter().all(|word| WORDS.contains(&word.as_str()))
}
