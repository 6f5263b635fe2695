//! The gate file's `snapshot` section.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::Deserialize;

use super::value::{Key, Scalar, Shell, Value, given, main_values, path_in};
use crate::snapshot::Fetch;
use crate::snapshot::twin::Scale;
use crate::support::row_count::row_count;

#[derive(Clone, Debug, Default)]
pub struct Settings {
    pub path: Option<PathBuf>,
    pub fetch: Option<Fetch>,
    pub max_age: Option<Duration>,
    /// By the table's name, for a snapshot that is a sample.
    pub production_rows: BTreeMap<String, u64>,
    /// The share of a twin's rows to generate.
    pub scale: Option<f64>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Keys {
    path: Key<PathBuf>,
    pub database: Key<String>,
    fetch: Shell,
    max_age: Key<Duration>,
    production_rows: Option<BTreeMap<String, Value<Rows>>>,
    scale: Key<Scale>,
}
main_values!(Keys => path: PathBuf);

impl Keys {
    pub fn settings(self, folder: &Path) -> Settings {
        let rows = self.production_rows.unwrap_or_default();
        Settings {
            path: path_in(folder, self.path),
            fetch: self.fetch.map(|shell| Fetch { shell, folder: Some(folder.join(".")) }),
            max_age: given(self.max_age),
            production_rows: rows.into_iter().map(|(table, rows)| (table, rows.0.0)).collect(),
            scale: given(self.scale).map(|scale| scale.0),
        }
    }
}

/// A number of rows: `1200000`, `1,200,000`, `1.2M`.
#[derive(Clone, Copy, Debug)]
pub struct Rows(pub u64);

impl std::str::FromStr for Rows {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        row_count(text)
            .filter(|rows| (1..=1_000_000_000_000_000).contains(rows))
            .map(Self)
            .ok_or_else(|| format!("`{text}` is not a number of rows; write it like 1200000 or 1.2M"))
    }
}

impl Scalar for Rows {
    fn read(text: &str) -> Result<Self, String> {
        text.parse()
    }
}

impl Scalar for Scale {
    fn read(text: &str) -> Result<Self, String> {
        text.parse()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn row_counts_as_people_write_them() {
        for text in ["1200000", "1,200,000", "1_200_000", "1.2M", "1200 k", "1.2e6"] {
            assert_eq!(text.parse::<Rows>().unwrap().0, 1_200_000, "{text}");
        }
        for text in ["", "0", "-5", "many", "1,5M", "1.200", "NaN", "inf", "1e300"] {
            assert!(text.parse::<Rows>().is_err(), "{text}");
        }
    }
}
