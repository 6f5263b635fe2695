//! The gate file's keys.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Result;
use serde::Deserialize;

use super::Gate;
use super::value::{HasMainValue, Scalar, Section, Size, Value, Word, unknown};
use crate::engine::Access;
use crate::error::bad_input;
use crate::migrations::Tool;
use crate::sandbox::{CacheLimits, External, Provider, Pull};
use crate::server::Flavour;
use crate::text;

const LARGEST_FILE: u64 = 1 << 20;
/// The parser's time grows with the square of the nesting.
const DEEPEST_NESTING: usize = 64;

type Key<T> = Option<Value<T>>;
type Map = BTreeMap<String, Value<String>>;
/// Its variables are left to the shell. Replaced here, `${DATABASE_URL}` would be the gate's own, which may be production's.
type Shell = Option<String>;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "keys such as `snapshot:` and `migrations:`")]
struct File {
    version: Key<Version>,
    snapshot: Section<Snapshot>,
    sandbox: Option<Sandbox>,
    migrations: Section<Migrations>,
    budget: Section<Budget>,
    workload: Option<Workload>,
    reports: Option<Reports>,
}

struct Version;

impl Scalar for Version {
    fn read(text: &str) -> Result<Self, String> {
        if text == "1" {
            Ok(Self)
        } else {
            Err(format!("this release reads version 1, not `{text}`; write `version: 1`, or upgrade migration-gate"))
        }
    }
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Snapshot {
    path: Key<PathBuf>,
    database: Key<String>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "keys such as `provider:`")]
struct Sandbox {
    provider: Key<Word<Provider>>,
    engine: Key<Word<Flavour>>,
    image: Key<String>,
    pull: Key<Word<Pull>>,
    settings: Map,
    cache: Key<bool>,
    cache_dir: Key<PathBuf>,
    cache_max_size: Key<Size>,
    cache_max_age: Key<Duration>,
    keep: Key<bool>,
    url: Key<String>,
    disposable: Key<bool>,
    create: Shell,
    destroy: Shell,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Migrations {
    path: Key<PathBuf>,
    tool: Key<Word<Tool>>,
    to: Key<String>,
    table: Key<String>,
    schema: Key<String>,
    settings: Map,
    placeholders: Map,
    command: Shell,
    env: Map,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Budget {
    block: Key<Duration>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "keys such as `long_transaction:`")]
struct Workload {
    long_transaction: Section<LongTransaction>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct LongTransaction {
    #[serde(deserialize_with = "required")]
    duration: Key<Duration>,
    access: Key<Word<Access>>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "keys such as `json:`")]
struct Reports {
    json: Key<PathBuf>,
    show_values: Key<bool>,
}

fn required<'de, D: serde::Deserializer<'de>, T: Scalar>(deserializer: D) -> Result<Key<T>, D::Error> {
    Value::deserialize(deserializer).map(Some)
}

macro_rules! main_values {
    ($($section:ty => $key:ident: $main:ty),*) => {$(
        impl HasMainValue for $section {
            type Main = $main;

            fn with_main(main: Value<$main>) -> Self {
                let mut section = Self::default();
                section.$key.replace(main);
                section
            }
        }
    )*};
}
main_values!(Snapshot => path: PathBuf, Migrations => path: PathBuf, Budget => block: Duration, LongTransaction => duration: Duration);

pub fn read(path: &Path) -> Result<Gate> {
    let source = text::read(path, LARGEST_FILE)?;
    let file = parse(&source).map_err(|problem| bad_input!("{}{problem}", path.display()))?;
    Ok(file.into_gate(path.parent().unwrap_or(Path::new(""))))
}

/// The error begins with `:LINE:COLUMN: `, where those are known.
fn parse(source: &str) -> Result<File, String> {
    let mut depth = 0usize;
    for (index, line) in source.lines().enumerate() {
        let code = line.split('#').next().unwrap_or_default();
        if code.starts_with('\t') && !code.trim().is_empty() {
            return Err(format!(":{}: this line is indented with a tab; YAML takes only spaces", index + 1));
        } else if code.contains(":\u{a0}") || code.starts_with('\u{a0}') {
            return Err(format!(
                ":{}: this line has a no-break space, as text from a web page does; type a plain space",
                index + 1
            ));
        } else if code.starts_with("```") {
            return Err(format!(":{}: this line is Markdown's code fence; take it out", index + 1));
        }
        depth += line.matches(['[', '{']).count();
        if depth > DEEPEST_NESTING {
            return Err(format!(
                ":{}: brackets are nested more than {DEEPEST_NESTING} deep, which no gate file needs",
                index + 1
            ));
        }
        depth = depth.saturating_sub(line.matches([']', '}']).count());
    }
    serde_yaml::from_str::<Option<File>>(source).map(Option::unwrap_or_default).map_err(|error| {
        let at = error.location().map(|at| (at.line(), at.column()));
        let message = error.to_string();
        let message = at.map_or(message.clone(), |(line, column)| {
            message.replacen(&format!(" at line {line} column {column}"), "", 1)
        });
        format!(
            "{}: {}",
            at.map(|(line, column)| format!(":{line}:{column}")).unwrap_or_default(),
            with_nearest_key(&message)
        )
    })
}

/// Rewords serde's "unknown field `x`, expected one of `a`, `b`".
fn with_nearest_key(message: &str) -> String {
    let Some((path, rest)) = message.split_once("unknown field `") else { return message.to_owned() };
    let Some((key, valid)) = rest.rsplit_once("`, expected ") else { return message.to_owned() };
    format!("{path}{}", unknown("key", key, &valid.split('`').skip(1).step_by(2).collect::<Vec<_>>()))
}

/// Steps out of `folder` for each leading `..`, where that leads to the same place, so that messages have short paths.
fn joined(folder: &Path, path: &Path) -> PathBuf {
    match (path.strip_prefix(".."), folder.parent()) {
        (Ok(rest), Some(parent)) if folder.file_name().is_some() && !folder.is_symlink() && rest != Path::new("") => {
            joined(parent, rest)
        }
        _ => folder.join(path),
    }
}

impl File {
    fn into_gate(self, folder: &Path) -> Gate {
        fn given<T>(key: Key<T>) -> Option<T> {
            key.map(|value| value.0)
        }
        fn word<T>(key: Key<Word<T>>) -> Option<T> {
            given(key).map(|word| word.0)
        }
        let path = |key: Key<PathBuf>| {
            let path = given(key)?;
            let at_home = path.strip_prefix("~").ok().zip(std::env::home_dir()).map(|(rest, home)| home.join(rest));
            Some(at_home.unwrap_or_else(|| joined(folder, &path)))
        };
        let (sandbox, reports) = (self.sandbox.unwrap_or_default(), self.reports.unwrap_or_default());
        let long_transaction = self.workload.unwrap_or_default().long_transaction.0;
        let default = Gate::default();
        let texts = |map: Map, prefix: &'static str| {
            map.into_iter().map(move |(name, value)| (format!("{prefix}{name}"), value.0))
        };
        let (migrations, own_folder) = (self.migrations.0, Some(folder.join(".")));
        Gate {
            snapshot: path(self.snapshot.0.path),
            migrations: crate::migrations::Options {
                path: path(migrations.path),
                tool: word(migrations.tool).unwrap_or_default(),
                to: given(migrations.to),
                table: given(migrations.table),
                schema: given(migrations.schema),
                settings: texts(migrations.settings, "")
                    .chain(texts(migrations.placeholders, "placeholders."))
                    .collect(),
                command: migrations.command,
                command_folder: own_folder.clone(),
                command_environment: texts(migrations.env, "").collect(),
            },
            engine: word(sandbox.engine),
            sandbox: crate::sandbox::Options {
                provider: word(sandbox.provider).unwrap_or_default(),
                image: given(sandbox.image),
                pull: word(sandbox.pull).unwrap_or_default(),
                settings: texts(sandbox.settings, "").collect(),
                cache_limits: CacheLimits {
                    bytes: given(sandbox.cache_max_size).map_or(default.sandbox.cache_limits.bytes, |size| size.0),
                    age: given(sandbox.cache_max_age).unwrap_or(default.sandbox.cache_limits.age),
                },
                external: External {
                    url: given(sandbox.url),
                    is_disposable: given(sandbox.disposable).unwrap_or(false),
                    create: sandbox.create,
                    destroy: sandbox.destroy,
                    folder: own_folder,
                },
                database: given(self.snapshot.0.database),
                cache: path(sandbox.cache_dir)
                    .or(default.sandbox.cache)
                    .filter(|_| given(sandbox.cache) != Some(false)),
                show_values: given(reports.show_values).unwrap_or(false),
            },
            keep: given(sandbox.keep).unwrap_or(default.keep),
            budget: given(self.budget.0.block).unwrap_or(default.budget),
            long_transaction: given(long_transaction.duration),
            long_transaction_access: word(long_transaction.access).unwrap_or(default.long_transaction_access),
            json: path(reports.json),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn gate(source: &str) -> Gate {
        parse(source).unwrap().into_gate(Path::new("ci"))
    }

    fn problem(source: &str) -> String {
        parse(source).err().unwrap()
    }

    #[test]
    fn short_and_long_forms_agree() {
        let long = gate(
            "version: 1\nsnapshot: { path: a.dump }\nbudget: { block: 1m 30s }\nworkload: { long_transaction: { duration: 2s } }",
        );
        let short = gate("snapshot: a.dump\nbudget: 90\nworkload:\n  long_transaction: 2s\nreports:\n");
        assert_eq!(format!("{long:?}"), format!("{short:?}"));
        assert_eq!((short.snapshot, short.long_transaction), (Some("ci/a.dump".into()), Some(Duration::from_secs(2))));
    }

    #[test]
    fn a_mistake_has_its_line_and_the_nearest_spelling() {
        assert!(problem("version: 1\nbudgte: 1s").starts_with(":2:1: unknown key `budgte`; did you mean `budget`?"));
        assert!(
            problem("budget:\n\n  blok: 1s").starts_with(":3:3: budget: unknown key `blok`; did you mean `block`?")
        );
        assert!(
            problem("sandbox:\n  pull: never\n  provider: dokcer")
                .starts_with(":3:13: sandbox.provider: unknown value `dokcer`; did you mean `docker`?")
        );
        assert!(
            problem("version: 1\nbudget:\n  block: soon")
                .starts_with(":3:10: budget.block: `soon` is not a length of time")
        );
        assert!(problem("budget:\n\tblock: 1s").starts_with(":2: this line is indented with a tab"));
        assert!(problem("version:\u{a0}1").contains("no-break space"));
        assert!(problem("version: 2").contains("upgrade"));
        assert!(problem("workload: { long_transaction: { access: write } }").contains("duration"));
        assert!(problem(&"[".repeat(100_000)).contains("nested"));
    }
}
