//! The comparison of two tables' rows, by key. Each side is one scan, whose values are kept on disk as hashes.

mod compare;
mod records;
mod scan;
mod value_hash;

pub use self::compare::{ColumnDifferences, ComparedColumn, Comparison, Differences, ValueCounts};
pub use self::records::RecordFile;
pub use self::scan::{HashedRow, HashedRows, Scan, ScannedColumn, count_distinct_rows, rows_by_condition, sources};
pub use self::value_hash::Precision;
