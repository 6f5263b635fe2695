//! The twin file: a database's schema and the shape of its rows, with none of their values. docs/twin.md has the
//! format. A released format opens for ever, so a change of meaning needs a new `FORMAT`.

mod read;
mod write;

use std::collections::{BTreeMap, BTreeSet};
use std::time::SystemTime;

use crate::model::{Server, TableName};

const FIRST_WORDS: &str = "migration-gate twin";
const FORMAT: u32 = 1;
/// The product of two row numbers must fit in the servers' 64-bit integers.
pub const MOST_ROWS: u64 = 3_000_000_000;
/// PostgreSQL compresses a value from about this many bytes, and moves it out of its row.
pub const LARGE_VALUE: u64 = 2000;
/// Scaling leaves a table at least this many of its rows, since small tables are mostly lists that others refer to.
const UNSCALED_ROWS: u64 = 1000;

/// How many rows of a table of this size are read for all figures but its rows and its NULLs.
pub fn sample_rows(rows: f64, bytes: f64) -> f64 {
    (100e6 * rows / bytes.max(1.0)).clamp(500.0, 50_000.0)
}

#[derive(Clone, Debug, PartialEq)]
pub struct Twin {
    pub server: Server,
    pub database: String,
    /// When its source was taken.
    pub taken: SystemTime,
    /// The share of the rows that is generated.
    pub scale: f64,
    /// The only tables whose real rows it holds.
    pub kept: BTreeMap<TableName, KeptAs>,
    /// The schemas that its source referred to and lacked, and what stood in for their objects.
    pub stub_schemas: BTreeSet<String>,
    pub stubs: BTreeSet<String>,
    pub tables: Vec<TableShape>,
    pub sections: BTreeMap<Section, Script>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KeptAs {
    History,
    Lookup,
}

/// The file's SQL, in its order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Section {
    Roles,
    Database,
    /// What must exist before the rows do.
    Schema,
    /// One `INSERT` on each line.
    Rows,
    /// The tables' indexes, keys and foreign keys.
    Indexes,
    /// Triggers, policies, grants and all else that follows the rows.
    AfterRows,
}

impl Section {
    const ALL: [Self; 6] = [Self::Roles, Self::Database, Self::Schema, Self::Rows, Self::Indexes, Self::AfterRows];

    fn name(self) -> &'static str {
        ["roles", "database", "schema", "rows", "indexes", "after-rows"][self as usize]
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Script {
    pub text: String,
    /// Of its first line in the file. Every `line` here is 0 in a twin that was not read from one.
    pub line: usize,
}

#[derive(Clone, Debug, PartialEq)]
pub struct TableShape {
    pub name: TableName,
    pub line: usize,
    pub rows: u64,
    /// Neither the source nor the user gave the number of rows.
    pub is_guessed: bool,
    /// What a row takes on the disk, without indexes.
    pub row_bytes: Option<u64>,
    pub partitions: Vec<PartitionShape>,
    pub columns: Vec<ColumnShape>,
}

/// The table's rows are shared out in the proportion of these.
#[derive(Clone, Debug, PartialEq)]
pub struct PartitionShape {
    pub name: TableName,
    pub line: usize,
    pub rows: u64,
}

/// All but `nulls` are of the values that are not NULL.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct ColumnShape {
    pub name: String,
    pub line: usize,
    pub nulls: f64,
    /// The mean bytes of the values that are not large.
    pub width: Option<u64>,
    pub distinct: Option<Distinct>,
    /// The share of the most common value, where that stands out.
    pub skew: f64,
    /// 1 where the values rise with the rows' places in the table, -1 where they fall, and 0 where they do neither.
    pub order: Option<f64>,
    /// The share of a text's bytes that are spaces, which tells a full-text index's work.
    pub spaces: f64,
    /// An array's mean number of elements.
    pub items: Option<u64>,
    pub form: Option<TextForm>,
    pub large: Option<LargeValues>,
    pub fill: Option<Script>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Distinct {
    Count(u64),
    /// For a column whose values grow in number with the rows.
    Share(f64),
}

/// What every sampled value of a text column could be cast to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TextForm {
    Integer,
    Uuid,
    Json,
}

impl TextForm {
    pub const ALL: [Self; 3] = [Self::Integer, Self::Uuid, Self::Json];

    fn name(self) -> &'static str {
        ["integer", "uuid", "json"][self as usize]
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct LargeValues {
    pub share: f64,
    pub width: u64,
    /// Their compressed size, as a share of their width.
    pub compressed: f64,
}

impl Twin {
    /// Also where its first line is damaged, so that the error is about that.
    pub fn begins(head: &[u8]) -> bool {
        let text = String::from_utf8_lossy(head);
        let has_line = |start: &str| text.lines().take(60).any(|line| line.starts_with(start));
        text.trim_start().starts_with(FIRST_WORDS) || ["server ", "database ", "taken "].into_iter().all(has_line)
    }

    /// These sections, with every line at the number that it has in the file.
    pub fn script(&self, sections: &[Section]) -> String {
        let (mut text, mut line) = (String::new(), 1);
        for script in sections.iter().filter_map(|section| self.sections.get(section)) {
            text += &"\n".repeat(script.line.saturating_sub(line));
            text += &script.text;
            line = script.line.max(line) + script.text.matches('\n').count();
        }
        text
    }

    /// How many of a table's rows are generated.
    pub fn scaled(&self, rows: u64) -> u64 {
        ((rows as f64 * self.scale).round() as u64).max(rows.min(UNSCALED_ROWS))
    }

    /// The tables that have made-up rows.
    pub fn generated_tables(&self) -> impl Iterator<Item = &TableShape> {
        self.tables.iter().filter(|table| table.rows > 0 && !self.kept.contains_key(&table.name))
    }
}

/// A share of the rows: `0.1` or `10%`.
#[derive(Clone, Copy, Debug)]
pub struct Scale(pub f64);

impl std::str::FromStr for Scale {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let share = read::share(text.trim()).filter(|share| *share > 0.0);
        share.map(Self).ok_or_else(|| format!("`{text}` is not a share above 0 and at most 1; write it like 0.1"))
    }
}
