//! The gate file's keys.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Result;
use bytesize::ByteSize;
use serde::Deserialize;

use super::budget::Budget;
use super::compatibility::{Accept, Check, Compatibility, KnownId, Rollback, Track};
use super::list::List;
use super::value::{
    Key, Map, Section, Shell, Value, Version, Word, given, main_values, path_in, required, texts, word,
};
use super::{Gate, migrations, reports, snapshot, yaml};
use crate::model::{Access, Flavour, Provider, Release};
use crate::sandbox::{CacheLimits, External, Pull};
use crate::verdict::{Level, Policy};

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "keys such as `snapshot:` and `migrations:`")]
struct File {
    version: Key<Version>,
    snapshot: Section<snapshot::Keys>,
    sandbox: Option<Sandbox>,
    migrations: Section<migrations::Keys>,
    budget: Section<Budget>,
    workload: Option<Workload>,
    compatibility: Option<Compatibility>,
    accept: List<Accept>,
    findings: Option<BTreeMap<Value<KnownId>, Value<Word<Level>>>>,
    strict: Key<bool>,
    checks: List<Check>,
    rollback: Section<Rollback>,
    reports: Option<reports::Keys>,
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
    cache_max_size: Key<ByteSize>,
    cache_max_age: Key<Duration>,
    keep: Key<bool>,
    url: Key<String>,
    disposable: Key<bool>,
    create: Shell,
    destroy: Shell,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "keys such as `long_transaction:`")]
struct Workload {
    long_transaction: Section<LongTransaction>,
    current: List<Value<PathBuf>>,
    next: List<Value<PathBuf>>,
    track_writes: List<Section<Track>>,
    roles: Option<List<Value<String>>>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct LongTransaction {
    #[serde(deserialize_with = "required")]
    duration: Key<Duration>,
    access: Key<Word<Access>>,
}

main_values!( LongTransaction => duration: Duration);

/// With no file, the defaults.
pub fn read(path: Option<&Path>) -> Result<Gate> {
    let Some(path) = path else { return Ok(Gate::default()) };
    Ok(yaml::read::<File>(path)?.into_gate(path.parent().unwrap_or(Path::new(""))))
}

impl File {
    fn into_gate(self, folder: &Path) -> Gate {
        let path = |key| path_in(folder, key);
        let (sandbox, mut reports, mut snapshot) =
            (self.sandbox.unwrap_or_default(), self.reports.unwrap_or_default(), self.snapshot.0);
        let (workload, budget, rollback) = (self.workload.unwrap_or_default(), self.budget.0, self.rollback.0);
        let long_transaction = workload.long_transaction.0;
        let files =
            |release, paths: List<_>| paths.0.into_iter().filter_map(move |file| Some((release, path(Some(file))?)));
        let default = Gate::default();

        Gate {
            migrations: self.migrations.0.options(folder, rollback),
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
                    folder: Some(folder.join(".")),
                },
                reachable: Vec::new(),
                database: given(snapshot.database.take()),
                cache: path(sandbox.cache_dir)
                    .or(default.sandbox.cache)
                    .filter(|_| given(sandbox.cache) != Some(false)),
                show_values: given(reports.show_values.take()).unwrap_or(false),
            },
            keep: given(sandbox.keep).unwrap_or(default.keep),
            budget: budget.block.unwrap_or(default.budget),
            limits: budget.limits,
            kills: budget.kills.unwrap_or(default.kills),
            workloads: files(Release::Current, workload.current).chain(files(Release::Next, workload.next)).collect(),
            checks: crate::checks::Settings {
                retired: self.compatibility.unwrap_or_default().retired.map(|name| name.0),
                tracked: workload.track_writes.0.into_iter().filter_map(|track| track.0.tracked()).collect(),
                checks: self.checks.map(|check| check.0),
                roles: workload.roles.map(|roles| roles.map(|role| role.0)),
            },
            policy: Policy {
                accepted: self.accept.map(Into::into),
                levels: self.findings.into_iter().flatten().map(|(id, level)| (id.0.0, level.0.0)).collect(),
                is_strict: given(self.strict).unwrap_or(false),
                distrusts_twin: false,
            },
            long_transaction: given(long_transaction.duration),
            long_transaction_access: word(long_transaction.access).unwrap_or(default.long_transaction_access),
            snapshot: snapshot.settings(folder),
            reports: reports.settings(folder),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn gate(source: &str) -> Gate {
        yaml::parse::<File>(source).unwrap().into_gate(Path::new("ci"))
    }

    fn problem(source: &str) -> String {
        yaml::parse::<File>(source).err().unwrap()
    }

    #[test]
    fn short_and_long_forms_agree() {
        let long = gate(
            "version: 1\nsnapshot: { path: a.dump }\nbudget: { block: 1m 30s }\nworkload: \
             { long_transaction: { duration: 2s } }",
        );
        let short = gate("snapshot: a.dump\nbudget: 90\nworkload:\n  long_transaction: 2s\nreports:\n");
        assert_eq!(format!("{long:?}"), format!("{short:?}"));
        assert_eq!(
            (short.snapshot.path, short.long_transaction),
            (Some("ci/a.dump".into()), Some(Duration::from_secs(2)))
        );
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
