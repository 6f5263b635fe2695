//! Drafts a workload file from an export of `pg_stat_statements`, or of MySQL's statement digests.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::path::Path;

use anyhow::Result;

use crate::model::Flavour;
use crate::sql::Dialect;
use crate::sql::normalized_query::{Drafted, drafted};
use crate::support::error::bad_input;
use crate::support::text::{self, as_yaml};

const LARGEST_EXPORT: u64 = 256 << 20;
const MOST_QUERIES: usize = 50;

pub fn draft(export: &Path) -> Result<String> {
    let mut queries = read(export)?;
    if queries.is_empty() {
        return Err(bad_input!(
            "{} has no SELECT, INSERT, UPDATE or DELETE on an application's table; \
             export it from the application's database",
            export.display()
        ));
    }
    queries.sort_by_key(|(calls, _)| std::cmp::Reverse(*calls));
    queries.truncate(MOST_QUERIES);

    let mut file = String::from(
        "# The most frequent queries. Each value is drawn from the column that it meets, \
         and writes are rolled back.\n# An insert needs `:unique` in its unique columns.\nversion: 1\nrate: \
         20/s\nparameters:\n",
    );
    let parameters: BTreeMap<_, _> = queries.iter().flat_map(|(_, query)| &query.parameters).collect();
    for (name, sql) in parameters {
        writeln!(file, "  {}: {}", as_yaml(name), as_yaml(sql))?;
    }
    file += "queries:\n";
    for (number, (calls, query)) in (1..).zip(&queries) {
        if query.guesses > 0 {
            writeln!(
                file,
                "  # To fix: {} could not be tied to a column; NULL stands in.",
                text::counted(query.guesses, "value")
            )?;
        }
        writeln!(
            file,
            "  - name: {}\n    weight: {calls}\n    sql: {}",
            as_yaml(&format!("{number} {}", query.name)),
            as_yaml(&query.sql)
        )?;
    }
    Ok(file)
}

/// Commas as `COPY` writes them, tabs as `mysql --batch` does, or a spreadsheet's semicolons.
fn read(export: &Path) -> Result<Vec<(u64, Drafted)>> {
    let source = text::read(export, LARGEST_EXPORT)?;
    let source = source.trim_start();
    let source = source.strip_prefix("sep=").and_then(|rest| rest.split_once('\n')).map_or(source, |(_, rest)| rest);
    let header = source.lines().next().unwrap_or_default();
    let delimiter = [b'\t', b',', b';'].into_iter().find(|mark| header.contains(char::from(*mark))).unwrap_or(b',');
    let mut reader = csv::ReaderBuilder::new().delimiter(delimiter).flexible(true).from_reader(source.as_bytes());
    let mistake = |error: csv::Error| bad_input!("{}: {error}", export.display());
    let columns: Vec<_> = reader.headers().map_err(mistake)?.iter().map(|name| name.trim().to_lowercase()).collect();
    let column = |name: &str| columns.iter().position(|own| own == name);
    let (flavour, text, calls) = match (column("query"), column("digest_text")) {
        (_, Some(text)) => (Flavour::Mysql, text, column("count_star")),
        (Some(text), _) => (Flavour::Postgres, text, column("calls")),
        _ => {
            return Err(bad_input!(
                "{} has no column `query` or `DIGEST_TEXT`; \
                 export pg_stat_statements or events_statements_summary_by_digest as CSV, with a header line",
                export.display()
            ));
        }
    };
    let mut queries = Vec::new();
    for record in reader.records() {
        let record = record.map_err(mistake)?;
        let Some(query) = record.get(text).and_then(|text| drafted(Dialect(flavour), &text.replace('\u{a0}', " ")))
        else {
            continue;
        };
        let written = calls.and_then(|at| record.get(at)).unwrap_or("1");
        let line = record.position().map_or(0, csv::Position::line);
        let calls = count(written).ok_or_else(|| {
            bad_input!("{}:{line}: `{written}` is not a number of calls; export it again", export.display())
        })?;
        queries.push((calls, query));
    }
    Ok(queries)
}

/// A whole number, as a spreadsheet may have written it: `1200`, `1,200`, `1.200`, `1200.0` or `1.2E+03`.
fn count(text: &str) -> Option<u64> {
    let groups: Vec<_> = text.trim().split([',', '.', '\'', ' ', '\u{a0}', '\u{202f}']).collect();
    let is_grouped =
        groups[0].len() <= 3 && groups[1..].iter().all(|group| group.len() == 3 && !group.contains(['e', 'E']));
    let number: f64 = if is_grouped { groups.concat() } else { text.trim().replace(',', ".") }.parse().ok()?;
    (number.is_finite() && number >= 0.0).then(|| (number as u64).clamp(1, 1 << 48))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_count_is_the_same_however_a_spreadsheet_wrote_it() {
        assert_eq!(
            ["1200", " 1,200", "1.200", "1 200", "1200.0", "1200,00", "1.2E+03", "1.200E+03"].map(count),
            [Some(1200); 8]
        );
        assert_eq!(["", "NaN", "inf", "#N/A", "-4"].map(count), [None; 5]);
    }
}
