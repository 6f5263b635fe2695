//! A tool's layout as data: its files, sections, history and transactions. Gate files use the same terms.

use anyhow::Result;

use crate::support::error::bad_input;

#[derive(Clone, Debug, Default)]
pub struct Layout {
    pub files: Vec<FilePattern>,
    /// Where the down migrations are files of their own. They are never run as migrations.
    pub down_files: Option<FilePattern>,
    pub order: Order,
    /// The lines that begin a file's sections.
    pub up: Option<Marker>,
    pub down: Option<Marker>,
    pub transaction: Transaction,
    /// The line that takes a file, or its section, out of the transaction.
    pub no_transaction: Option<Marker>,
    pub send: Sending,
    pub history: Option<HistoryRule>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Order {
    /// By the number, and then by the name.
    #[default]
    Version,
    /// By the name's bytes, so `10_` comes before `2_`.
    Name,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Transaction {
    /// One for each file.
    #[default]
    File,
    /// One for all pending files.
    Run,
    None,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Sending {
    /// A section is one query.
    #[default]
    Whole,
    Statements,
}

/// How the history table says what is applied.
#[derive(Clone, Debug, Default)]
pub struct HistoryRule {
    pub column: String,
    pub holds: HistoryValue,
    /// Only the rows with these values count.
    pub conditions: Vec<(String, String)>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum HistoryValue {
    /// A row for each applied version.
    #[default]
    Version,
    /// A row for each applied file, with its path below the folder.
    File,
    /// The same, without the extension.
    Stem,
    /// All versions up to the highest are applied.
    LatestVersion,
}

#[derive(Clone, Debug)]
pub enum Marker {
    /// The whole line, in any case and with any spaces.
    Line(String),
    /// A comment that begins with these words, after any number of dashes.
    Comment(&'static str),
}

impl Marker {
    pub fn line(text: &str) -> Option<Self> {
        Some(Self::Line(text.to_owned()))
    }

    pub fn is(&self, line: &str) -> bool {
        fn squeezed(text: &str) -> impl Iterator<Item = char> {
            text.chars().filter(|c| !c.is_whitespace()).map(|c| c.to_ascii_lowercase())
        }
        match self {
            Self::Line(text) => squeezed(text).eq(squeezed(line)),
            Self::Comment(words) => line.trim_start().strip_prefix("--").is_some_and(|comment| {
                let comment: Vec<_> = comment.trim_start_matches(['-', ' ', '\t']).split_whitespace().take(2).collect();
                comment.join(" ").to_lowercase().starts_with(words)
            }),
        }
    }

    pub fn text(&self) -> &str {
        match self {
            Self::Line(text) => text,
            Self::Comment(words) => words,
        }
    }
}

/// A path below the folder, in which `{version}` stands for digits and `{name}` for any text but `/`. With `**/` in
/// front it fits in any subfolder.
#[derive(Clone, Debug)]
pub struct FilePattern(String);

const VERSION: &str = "{version}";
const NAME: &str = "{name}";

impl FilePattern {
    pub fn new(pattern: &str) -> Self {
        Self(pattern.to_owned())
    }

    pub fn parse(pattern: &str) -> Result<Self, String> {
        let fixed = pattern.trim_start_matches("**/").replacen(VERSION, "", 1).replacen(NAME, "", 1);
        if fixed.contains(['{', '}', '*', '?']) || fixed.len() == pattern.trim_start_matches("**/").len() {
            return Err(format!(
                "`{pattern}` is not a pattern for files; write it like \"{VERSION}_{NAME}.sql\", with each at most once"
            ));
        }
        Ok(Self::new(pattern))
    }

    fn has_version(&self) -> bool {
        self.0.contains(VERSION)
    }

    /// The version and the name in a path that fits. What the pattern lacks is empty.
    pub fn read<'a>(&self, file: &'a str) -> Option<(&'a str, &'a str)> {
        let Some(pattern) = self.0.strip_prefix("**/") else { return captures(&self.0, file) };
        let mut starts = std::iter::once(0).chain(file.match_indices('/').map(|(slash, _)| slash + 1));
        starts.find_map(|start| captures(pattern, &file[start..]))
    }
}

fn captures<'a>(pattern: &str, text: &'a str) -> Option<(&'a str, &'a str)> {
    if let Some(pattern) = pattern.strip_prefix(VERSION) {
        let (version, rest) = text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
        captures(pattern, rest).filter(|_| !version.is_empty()).map(|(_, name)| (version, name))
    } else if let Some(pattern) = pattern.strip_prefix(NAME) {
        let ends = (0..=text.find('/').unwrap_or(text.len())).filter(|end| text.is_char_boundary(*end));
        ends.into_iter().find_map(|end| Some((captures(pattern, &text[end..])?.0, &text[..end])))
    } else {
        match pattern.chars().next() {
            Some(first) => captures(&pattern[first.len_utf8()..], text.strip_prefix(first)?),
            None => text.is_empty().then_some(("", "")),
        }
    }
}

impl Layout {
    /// Refuses a gate file's layout if a part of it would be ignored.
    pub(super) fn check(&self, has_table: bool) -> Result<()> {
        let holds_version =
            |rule: &HistoryRule| matches!(rule.holds, HistoryValue::Version | HistoryValue::LatestVersion);
        let problem = if self.files.is_empty() {
            "needs `files`, such as \"{version}_{name}.sql\""
        } else if self.history.is_some() && !has_table {
            "has `history`, so name its table with `migrations.table`"
        } else if self.history.is_none() && has_table {
            "needs `history: { column: NAME }` to read `migrations.table`"
        } else if self.history.as_ref().is_some_and(holds_version) && !self.files.iter().all(FilePattern::has_version) {
            "has a history of versions, so `files` needs {version}; or set `history: { holds: file }`"
        } else if self.down.is_some() && self.down_files.is_some() {
            "has both `down` and `down_files`; take one out"
        } else if self.no_transaction.is_some() && self.transaction != Transaction::File {
            "has `no_transaction`, which is only for `transaction: file`; take one out"
        } else {
            return Ok(());
        };
        Err(bad_input!("`migrations.layout` {problem}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pattern_gives_the_version_and_the_name() {
        let read = |pattern, file| FilePattern::parse(pattern).unwrap().read(file);
        assert_eq!(read("{version}.do.{name}.sql", "007.do.für.sql.sql"), Some(("007", "für.sql")));
        assert_eq!(read("{name}-{version}.sql", "a-1-20.sql"), Some(("20", "a-1")));
        assert_eq!(read("**/V{version}__{name}.sql", "old/V2__a.sql"), Some(("2", "a")));
        assert_eq!(read("{version}_{name}.sql", "1_a/up.sql"), None);
        assert_eq!(read("{version}_{name}.sql", "_a.sql"), None);
        for wrong in ["*.sql", "a.sql", "{nmae}.sql", "{name}{name}"] {
            assert!(FilePattern::parse(wrong).is_err(), "{wrong}");
        }
    }
}
