//! Reads a twin file. People edit it, so whatever is not understood is an error, with its line.

use std::collections::{BTreeMap, HashSet};
use std::io::Read;
use std::time::SystemTime;

use clap::ValueEnum;

use super::write::is_bare;
use super::{
    ColumnShape, Distinct, FIRST_WORDS, FORMAT, KeptAs, LargeValues, PartitionShape, Scale, Script, Section,
    TableShape, TextForm, Twin,
};
use crate::model::{Flavour, Server, TableName, Version};
use crate::sql::{Dialect, ScriptError};
use crate::support::row_count::row_count;
use crate::support::text::{clipped, nearest};

/// The largest value that either engine takes.
const WIDEST: u64 = 1 << 30;
const LARGEST_FILE: u64 = 256 << 20;
const WRITE_AGAIN: &str = "write it again with `migration-gate twin`";

impl Twin {
    /// `source` has no byte-order mark, and is no longer UTF-16.
    pub fn read_from(source: impl Read) -> anyhow::Result<Self> {
        let mut bytes = Vec::new();
        source.take(LARGEST_FILE + 1).read_to_end(&mut bytes)?;
        anyhow::ensure!(
            bytes.len() as u64 <= LARGEST_FILE,
            "is larger than a twin's limit of {} MiB",
            LARGEST_FILE >> 20
        );
        let text = String::from_utf8(bytes).map_err(|error| {
            let before = &error.as_bytes()[..error.utf8_error().valid_up_to()];
            let line = before.iter().filter(|byte| **byte == b'\n').count() + 1;
            ScriptError::new(line, "this line is not valid UTF-8; save the file as UTF-8")
        })?;
        Ok(Self::read(&text)?)
    }

    pub fn read(text: &str) -> Result<Self, ScriptError> {
        let mut lines = text.lines().zip(1..).skip_while(|(line, _)| line.trim().is_empty());
        let (first, number) = lines.next().unwrap_or(("", 1));
        check_format(first).map_err(|problem| ScriptError::new(number, problem))?;
        let mut reader = Reader::default();
        let mut last = number;
        for (line, number) in lines {
            reader.line(line, number).map_err(|problem| ScriptError::new(number, problem))?;
            last = number;
        }
        match reader.twin {
            Some(twin) if reader.part == Part::End => Ok(twin),
            _ => Err(ScriptError::new(last, format!("the twin is cut short: `== end` is missing; {WRITE_AGAIN}"))),
        }
    }
}

fn check_format(line: &str) -> Result<(), String> {
    match line.trim().strip_prefix(FIRST_WORDS).and_then(|rest| rest.trim().parse::<u32>().ok()) {
        Some(FORMAT) => Ok(()),
        Some(newer) if newer > FORMAT => {
            Err(format!("this twin has format {newer}, and this version reads {FORMAT}; upgrade migration-gate"))
        }
        _ if line.trim().contains('\r') => {
            Err("this line ends in CR alone; save the file with LF or CRLF line ends".into())
        }
        _ => Err(format!("a twin begins with the line `{FIRST_WORDS} {FORMAT}`; {WRITE_AGAIN}")),
    }
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Part {
    #[default]
    Head,
    Tables,
    Sql(Section),
    End,
}

impl Part {
    fn next(self) -> (Self, &'static str) {
        let following = match self {
            Self::Head => return (Self::Tables, "tables"),
            Self::Tables => Section::ALL.first(),
            Self::Sql(section) => Section::ALL.get(section as usize + 1),
            Self::End => None,
        };
        following.map_or((Self::End, "end"), |section| (Self::Sql(*section), section.name()))
    }
}

#[derive(Default)]
struct Reader {
    part: Part,
    head: Head,
    /// From the end of the head on.
    twin: Option<Twin>,
    table_names: HashSet<TableName>,
}

#[derive(Default)]
struct Head {
    server: Option<Server>,
    database: Option<String>,
    taken: Option<SystemTime>,
    scale: Option<f64>,
    kept: BTreeMap<TableName, KeptAs>,
    stub_schemas: Vec<String>,
    stubs: Vec<String>,
}

impl Reader {
    fn line(&mut self, line: &str, number: usize) -> Result<(), String> {
        let is_blank = line.trim().is_empty() || line.trim_start().starts_with('#');
        match (self.part, &mut self.twin) {
            (Part::End, _) if !is_blank => Err("nothing may follow `== end`".into()),
            _ if line.starts_with('=') => self.heading(line, number),
            (Part::Sql(section), Some(twin)) => sql_line(twin, section, line),
            _ if is_blank => Ok(()),
            (_, Some(twin)) => table_line(&mut twin.tables, &mut self.table_names, Words(line), number),
            (_, None) => self.head.line(Words(line)),
        }
    }

    fn heading(&mut self, line: &str, number: usize) -> Result<(), String> {
        let (next, name) = self.part.next();
        if line.strip_prefix("==").map(str::trim) != Some(name) {
            return Err(format!("`== {name}` should come next, not `{}`", clipped(line, 40)));
        }
        self.part = next;
        match (next, &mut self.twin) {
            (Part::Tables, twin) => *twin = Some(std::mem::take(&mut self.head).into_twin()?),
            (Part::Sql(section), Some(twin)) => {
                if let Some(table) = twin.kept.keys().find(|table| !self.table_names.contains(table)) {
                    return Err(format!("a `keeps` line names {table}, which has no `table` line above"));
                }
                twin.sections.insert(section, Script { text: String::new(), line: number + 1 });
            }
            _ => {}
        }
        Ok(())
    }
}

impl Head {
    fn line(&mut self, mut words: Words) -> Result<(), String> {
        let key = words.one_of(&["server", "database", "taken", "scale", "keeps", "stub-schema", "stub"])?;
        let is_repeated = match key {
            "server" => {
                let flavour = Flavour::from_str(words.one_of(&["postgres", "mysql", "mariadb"])?, false)?;
                let version = words.word().map(|it| Version::parse(it).ok_or(format!("`{it}` is not a version")));
                self.server.replace(Server { flavour, version: version.transpose()? }).is_some()
            }
            "database" => self.database.replace(words.name()?).is_some(),
            "taken" => {
                let taken = humantime::parse_rfc3339(words.word().unwrap_or_default());
                self.taken.replace(taken.map_err(|_| "write the date like 2026-01-31T03:00:00Z")?).is_some()
            }
            "scale" => self.scale.replace(words.word().unwrap_or_default().parse::<Scale>()?.0).is_some(),
            "keeps" => {
                let table = words.qualified()?;
                let is_history = words.one_of(&["history", "lookup"])? == "history";
                self.kept.insert(table, if is_history { KeptAs::History } else { KeptAs::Lookup }).is_some()
            }
            _ => {
                if key == "stub" { &mut self.stubs } else { &mut self.stub_schemas }.push(words.name()?);
                false
            }
        };
        match words.word() {
            _ if is_repeated => Err(format!("this `{key}` line repeats an earlier one")),
            Some(more) => Err(format!("`{}` is one word too many", clipped(more, 40))),
            None => Ok(()),
        }
    }

    fn into_twin(self) -> Result<Twin, String> {
        let missing = |key: &str| format!("a `{key}` line is missing above this one");
        Ok(Twin {
            server: self.server.ok_or_else(|| missing("server"))?,
            database: self.database.ok_or_else(|| missing("database"))?,
            taken: self.taken.ok_or_else(|| missing("taken"))?,
            scale: self.scale.unwrap_or(1.0),
            kept: self.kept,
            stub_schemas: self.stub_schemas.into_iter().collect(),
            stubs: self.stubs.into_iter().collect(),
            tables: Vec::new(),
            sections: BTreeMap::new(),
        })
    }
}

fn sql_line(twin: &mut Twin, section: Section, line: &str) -> Result<(), String> {
    if section == Section::Rows && !line.trim().is_empty() {
        let dialect = Dialect(twin.server.flavour);
        let is_into = |table| line.starts_with(&format!("INSERT INTO {} ", dialect.table(table)));
        if !twin.kept.keys().any(is_into) {
            return Err("each line here must be an INSERT into a table that a `keeps` line names".into());
        }
    }
    let script = twin.sections.entry(section).or_default();
    script.text.extend([line.strip_prefix('\\').unwrap_or(line), "\n"]);
    Ok(())
}

fn table_line(
    tables: &mut Vec<TableShape>,
    names: &mut HashSet<TableName>,
    mut words: Words,
    line: usize,
) -> Result<(), String> {
    let key = words.one_of(&["table", "partition", "column", "fill"])?;
    if key == "table" {
        let name = words.qualified()?;
        let facts = words.facts(&["rows", "row-bytes", "size"])?;
        if !names.insert(name.clone()) {
            return Err(format!("the table {name} is listed twice"));
        }
        let is_guessed = facts.get("size", "guessed", |it| (it == "guessed").then_some(()))?.is_some();
        let (rows, row_bytes) = (facts.rows()?, facts.count("row-bytes", u64::MAX)?);
        tables.push(TableShape { name, line, rows, is_guessed, row_bytes, partitions: vec![], columns: vec![] });
        return Ok(());
    }
    let table = tables.last_mut().ok_or(format!("a `{key}` line belongs below a `table` line"))?;
    match key {
        "partition" => {
            let name = words.qualified()?;
            if table.partitions.iter().any(|other| other.name == name) {
                return Err(format!("the partition {name} is listed twice"));
            }
            table.partitions.push(PartitionShape { name, line, rows: words.facts(&["rows"])?.rows()? });
        }
        "column" => {
            let column = column(words, line)?;
            if table.columns.iter().any(|other| other.name == column.name) {
                return Err(format!("the column {} is listed twice", column.name));
            }
            table.columns.push(column);
        }
        _ => {
            let column = table.columns.last_mut().ok_or("a `fill` line belongs below a `column` line")?;
            let text = Some(words.0.trim()).filter(|it| !it.is_empty()).ok_or("`fill` needs an SQL expression")?;
            if column.fill.replace(Script { text: text.to_owned(), line }).is_some() {
                return Err(format!("the column {} has a `fill` line already", column.name));
            }
        }
    }
    Ok(())
}

fn column(mut words: Words, line: usize) -> Result<ColumnShape, String> {
    const KEYS: &[&str] = &[
        "nulls",
        "width",
        "distinct",
        "skew",
        "order",
        "spaces",
        "items",
        "form",
        "large",
        "large-width",
        "large-compressed",
    ];
    let (name, facts) = (words.name()?, words.facts(KEYS)?);
    let distinct = |text: &str| match text.ends_with('%') {
        true => share(text).map(Distinct::Share),
        false => row_count(text).map(Distinct::Count),
    };
    let large = match (facts.share("large")?, facts.count("large-width", WIDEST)?, facts.share("large-compressed")?) {
        (Some(share), Some(width), compressed) => {
            Some(LargeValues { share, width, compressed: compressed.unwrap_or(1.0) })
        }
        (None, None, None) => None,
        _ => return Err("large values need both `large` and `large-width`".into()),
    };
    Ok(ColumnShape {
        name,
        line,
        nulls: facts.share("nulls")?.unwrap_or(0.0),
        width: facts.count("width", WIDEST)?,
        distinct: facts.get("distinct", "a count, or a share such as 40%", distinct)?,
        skew: facts.share("skew")?.unwrap_or(0.0),
        order: facts.get("order", "from -1 to 1", |it| it.parse().ok().filter(|it: &f64| it.abs() <= 1.0))?,
        spaces: facts.share("spaces")?.unwrap_or(0.0),
        items: facts.count("items", WIDEST)?,
        form: facts
            .get("form", "integer, uuid or json", |text| TextForm::ALL.into_iter().find(|it| it.name() == text))?,
        large,
        fill: None,
    })
}

/// `0.25` or `25%`.
pub(super) fn share(text: &str) -> Option<f64> {
    let (number, whole) = text.strip_suffix('%').map_or((text, 1.0), |number| (number, 100.0));
    number.parse::<f64>().ok().map(|number| number / whole).filter(|share| (0.0..=1.0).contains(share))
}

/// What is left of a line.
struct Words<'a>(&'a str);

impl<'a> Words<'a> {
    fn word(&mut self) -> Option<&'a str> {
        let rest = self.0.trim_start();
        let (word, rest) = rest.split_at(rest.find(char::is_whitespace).unwrap_or(rest.len()));
        self.0 = rest;
        Some(word).filter(|word| !word.is_empty())
    }

    fn one_of(&mut self, choices: &[&'static str]) -> Result<&'static str, String> {
        choose(self.word().unwrap_or_default(), choices)
    }

    fn name(&mut self) -> Result<String, String> {
        let rest = self.0.trim_start();
        let (name, length) = if rest.starts_with('"') {
            let mut strings = serde_json::Deserializer::from_str(rest).into_iter::<String>();
            (strings.next().and_then(Result::ok), strings.byte_offset())
        } else {
            let length = rest.find(|c| !is_bare(c)).unwrap_or(rest.len());
            (Some(rest[..length].to_owned()), length)
        };
        self.0 = rest.get(length..).unwrap_or_default();
        let name = name.filter(|name| !name.is_empty() && !name.contains('\0'));
        name.ok_or("a name is missing; one that has other than letters and digits goes in double quotes".into())
    }

    fn qualified(&mut self) -> Result<TableName, String> {
        let schema = self.name()?;
        self.0 = self.0.strip_prefix('.').ok_or("write the table with its schema, like public.orders")?;
        Ok(TableName { schema, table: self.name()? })
    }

    fn facts(mut self, keys: &[&'static str]) -> Result<Facts<'a>, String> {
        let mut facts = BTreeMap::new();
        while let Some(word) = self.word() {
            let (key, value) = word.split_once('=').ok_or(format!("`{}` is not KEY=VALUE", clipped(word, 40)))?;
            if facts.insert(choose(key, keys)?, value).is_some() {
                return Err(format!("`{key}` is given twice"));
            }
        }
        Ok(Facts(facts))
    }
}

fn choose(word: &str, choices: &[&'static str]) -> Result<&'static str, String> {
    choices.iter().copied().find(|choice| *choice == word).ok_or_else(|| {
        let guess = nearest(word, choices.iter().copied()).map(|it| format!("; did you mean `{it}`?"));
        format!(
            "`{}` is not known (valid here: {}){}",
            clipped(word, 40),
            choices.join(", "),
            guess.unwrap_or_default()
        )
    })
}

struct Facts<'a>(BTreeMap<&'static str, &'a str>);

impl Facts<'_> {
    fn get<T>(&self, key: &str, expected: &str, read: impl Fn(&str) -> Option<T>) -> Result<Option<T>, String> {
        let read = |text: &&str| read(text).ok_or(format!("`{key}` must be {expected}, not `{}`", clipped(text, 40)));
        self.0.get(key).map(read).transpose()
    }

    fn share(&self, key: &str) -> Result<Option<f64>, String> {
        self.get(key, "a share from 0% to 100%", share)
    }

    fn count(&self, key: &str, most: u64) -> Result<Option<u64>, String> {
        let expected = if most == u64::MAX { "a count".into() } else { format!("a count of at most {most}") };
        self.get(key, &expected, |text| row_count(text).filter(|count| *count <= most))
    }

    fn rows(&self) -> Result<u64, String> {
        self.count("rows", 1_000_000_000_000_000)?.ok_or("`rows` is missing".into())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::support::seeded::seeded;

    const FILE: &str = include_str!("../../../tests/twin/format-1.twin");

    #[test]
    fn the_first_format_reads_and_writes_back_the_same() {
        let twin = Twin::read(FILE).unwrap();
        assert_eq!(twin.to_string(), FILE);
        let script = twin.script(&[Section::Schema, Section::AfterRows]);
        let line_of = |text: &str, start: &str| text.lines().position(|line| line.starts_with(start)).unwrap();
        assert_eq!(line_of(&script, "GRANT"), line_of(FILE, "GRANT"));
        assert_eq!(line_of(&script, "== end"), line_of(FILE, "\\== end"));
    }

    #[test]
    fn a_mistake_is_told_with_its_line() {
        for (old, new, words) in [
            ("twin 1", "twin 2", "upgrade"),
            ("server postgres", "server oracle", "valid here"),
            ("taken 2026", "taken 26", "date"),
            ("rows=5000", "rows=-1", "`rows` must be"),
            ("nulls=30%", "nuls=30%", "did you mean `nulls`"),
            ("nulls=30%", "nulls=130%", "share"),
            ("order=-1", "order=NaN", "from -1 to 1"),
            ("column note", "column id", "twice"),
            ("== schema", "=======", "`== schema` should come next"),
            ("INSERT INTO \"public\".\"countries\"", "INSERT INTO \"public\".\"orders\"", "`keeps`"),
        ] {
            let error = Twin::read(&FILE.replacen(old, new, 1)).unwrap_err();
            assert_eq!(error.line, FILE.lines().position(|line| line.contains(old)).unwrap() + 1, "{new}");
            assert!(error.problem.contains(words), "{new}: {error}");
        }
    }

    #[test]
    fn a_file_cut_anywhere_is_refused() {
        (0..FILE.trim_end().len()).for_each(|length| assert!(Twin::read(&FILE[..length]).is_err(), "{length}"));
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn any_edit_is_read_or_refused(at in 0..FILE.len(), cut in 0..9usize, put in "[ =.\"\\\\%é0-9a-z\n-]{0,4}") {
            let edited = format!("{}{put}{}", &FILE[..at], FILE.get(at + cut..).unwrap_or_default());
            match Twin::read(&edited) {
                Ok(twin) => prop_assert!(Twin::read(&twin.to_string()).is_ok()),
                Err(error) => prop_assert!((1..=edited.lines().count()).contains(&error.line)),
            }
        }
    }
}
