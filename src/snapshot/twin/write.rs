//! Writes a twin file, one fact to a line, so that the nightly change of one reads well as a diff.

use std::fmt::{self, Display, Formatter};

use super::{ColumnShape, Distinct, FIRST_WORDS, FORMAT, KeptAs, Section, TableShape, Twin};
use crate::model::TableName;

const INTRODUCTION: &str = "\
# A database's schema and the shape of its rows. `migration-gate run --snapshot FILE` generates rows from it.
# It holds no value from any row, but for the tables that a `keeps` line names.";

const ABOUT_TABLES: &str = "\
# To give a column's values yourself, put a line `fill EXPRESSION` below it, in which n is the row's number.";

impl Display for Twin {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        writeln!(f, "{FIRST_WORDS} {FORMAT}\n{INTRODUCTION}\n")?;
        let version = self.server.version.map(|version| format!(" {version}")).unwrap_or_default();
        writeln!(f, "server {}{version}", self.server.flavour.id())?;
        writeln!(f, "database {}", name(&self.database))?;
        writeln!(f, "taken {}", humantime::format_rfc3339_seconds(self.taken))?;
        if self.scale < 1.0 {
            writeln!(f, "scale {}", self.scale)?;
        }
        for (table, reason) in &self.kept {
            writeln!(
                f,
                "keeps {} {}",
                qualified(table),
                if *reason == KeptAs::History { "history" } else { "lookup" }
            )?;
        }
        self.stub_schemas.iter().try_for_each(|schema| writeln!(f, "stub-schema {}", name(schema)))?;
        self.stubs.iter().try_for_each(|stub| writeln!(f, "stub {}", name(stub)))?;

        writeln!(f, "\n== tables\n{ABOUT_TABLES}")?;
        self.tables.iter().try_for_each(|table| write!(f, "\n{table}"))?;
        writeln!(f)?;
        for section in Section::ALL {
            writeln!(f, "== {}", section.name())?;
            for line in self.sections.get(&section).iter().flat_map(|script| script.text.lines()) {
                // A routine's body may have a line that looks like a heading.
                writeln!(f, "{}{line}", if line.starts_with(['=', '\\']) { "\\" } else { "" })?;
            }
        }
        writeln!(f, "== end")
    }
}

impl Display for TableShape {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "table {} rows={}", qualified(&self.name), self.rows)?;
        self.row_bytes.iter().try_for_each(|bytes| write!(f, " row-bytes={bytes}"))?;
        writeln!(f, "{}", if self.is_guessed { " size=guessed" } else { "" })?;
        for partition in &self.partitions {
            writeln!(f, "  partition {} rows={}", qualified(&partition.name), partition.rows)?;
        }
        self.columns.iter().try_for_each(|column| write!(f, "{column}"))
    }
}

impl Display for ColumnShape {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let distinct = |distinct| match distinct {
            Distinct::Count(count) => count.to_string(),
            Distinct::Share(share) => percent(share),
        };
        let is_measured = self.distinct.is_some();
        let facts = [
            ("nulls", (is_measured || self.nulls > 0.0).then(|| percent(self.nulls))),
            ("width", self.width.map(|bytes| bytes.to_string())),
            ("distinct", self.distinct.map(distinct)),
            ("skew", (self.order.is_some() || self.skew > 0.0).then(|| percent(self.skew))),
            // Adding 0 takes the sign off a negative zero.
            ("order", self.order.map(|order| ((order * 100.0).round() / 100.0 + 0.0).to_string())),
            ("spaces", (self.spaces > 0.0).then(|| percent(self.spaces))),
            ("items", self.items.map(|items| items.to_string())),
            ("form", self.form.map(|form| form.name().to_owned())),
            ("large", self.large.map(|large| percent(large.share))),
            ("large-width", self.large.map(|large| large.width.to_string())),
            ("large-compressed", self.large.map(|large| percent(large.compressed))),
        ];
        write!(f, "  column {}", name(&self.name))?;
        for (key, value) in facts {
            value.iter().try_for_each(|value| write!(f, " {key}={value}"))?;
        }
        writeln!(f)?;
        self.fill.iter().try_for_each(|fill| writeln!(f, "    fill {}", fill.text))
    }
}

/// To three digits of its distance from none or all, so that one NULL in a million rows is not lost.
fn percent(share: f64) -> String {
    let nearest_end = share.min(1.0 - share) * 100.0;
    let decimals = if nearest_end > 0.0 { (2.0 - nearest_end.log10().floor()).clamp(1.0, 12.0) as usize } else { 1 };
    format!("{}%", format!("{:.decimals$}", share * 100.0).trim_end_matches('0').trim_end_matches('.'))
}

pub(super) fn is_bare(c: char) -> bool {
    c.is_alphanumeric() || c == '_' || c == '$'
}

/// Bare, or as a JSON string.
fn name(text: &str) -> String {
    if !text.is_empty() && text.chars().all(is_bare) { text.into() } else { serde_json::Value::from(text).to_string() }
}

fn qualified(table: &TableName) -> String {
    format!("{}.{}", name(&table.schema), name(&table.table))
}
