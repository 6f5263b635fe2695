//! Holds the modules to one direction: each may use only those that are listed after it.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

const TOP_TO_BOTTOM: &[&str] = &[
    "invariants",
    "cli",
    "fix",
    "run",
    "gate",
    "report",
    "verdict",
    "checks",
    "workload",
    "rehearsal",
    "sandbox",
    "twin",
    "migrations",
    "engine",
    "snapshot",
    "sql",
    "model",
    "containment",
    "support",
];

/// These may use no more than this, though other modules are below them.
const ONLY: &[(&str, &[&str])] = &[("report", &["model", "support"])];

fn sources(path: &Path) -> Vec<PathBuf> {
    match path.read_dir() {
        Ok(entries) => entries.flat_map(|entry| sources(&entry.unwrap().path())).collect(),
        Err(_) => Vec::from_iter(path.extension().is_some_and(|it| it == "rs").then(|| path.to_owned())),
    }
}

/// Each file under `src`, with its top module and its text.
fn files() -> Vec<(String, PathBuf, String)> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let read = |path: PathBuf| {
        let relative = path.strip_prefix(&root).unwrap().to_owned();
        let module = relative.iter().next().unwrap().to_str().unwrap().trim_end_matches(".rs").to_owned();
        (module, relative, fs::read_to_string(path).unwrap())
    };
    sources(&root).into_iter().map(read).filter(|(module, ..)| !["lib", "main"].contains(&module.as_str())).collect()
}

/// The top modules that the text names after `crate::`, also within braces.
fn used_modules(text: &str) -> Vec<&str> {
    fn first_word(text: &str) -> &str {
        text.trim().split(|c: char| !c.is_alphanumeric() && c != '_').next().unwrap()
    }
    let named = text.split("crate::").skip(1).flat_map(|rest| match rest.strip_prefix('{') {
        Some(list) => list.split(';').next().unwrap().split(',').map(first_word).collect(),
        None => vec![first_word(rest)],
    });
    named.filter(|name| TOP_TO_BOTTOM.contains(name)).collect()
}

#[test]
fn modules_point_one_way() {
    let rank = |module: &str| {
        TOP_TO_BOTTOM.iter().position(|it| *it == module).unwrap_or_else(|| panic!("{module} is not listed"))
    };
    let mut wrong = Vec::new();
    for (module, path, text) in files() {
        let only = ONLY.iter().find(|(name, _)| *name == module).map(|(_, allowed)| allowed);
        for used in used_modules(&text).into_iter().filter(|used| *used != module) {
            if rank(used) < rank(&module) || only.is_some_and(|allowed| !allowed.contains(&used)) {
                wrong.push(format!("{} uses {used}", path.display()));
            }
        }
    }
    assert_eq!(wrong, [""; 0]);
    assert_eq!(used_modules("use crate::{cli, run::A}; crate::sql::split()"), ["cli", "run", "sql"]);
}

/// The paths that the text names from `crate`, `super` or `self`, with one for each name in braces. `own` is its module's.
fn used_paths(own: &[String], text: &str) -> Vec<Vec<String>> {
    let text = text.split("#[cfg(test)]\nmod ").next().unwrap();
    let is_in_a_path = |c: char| c.is_alphanumeric() || "_:".contains(c);
    let mut paths = Vec::new();
    for (start, base) in [("crate::", &[][..]), ("super::", &own[..own.len() - 1]), ("self::", own)] {
        for rest in text.split(start).skip(1) {
            let (stem, rest) = rest.split_at(rest.find(|c| !is_in_a_path(c)).unwrap_or(rest.len()));
            let names = rest.strip_prefix('{').map_or("", |list| list.split('}').next().unwrap());
            for name in names.split(',') {
                let path = format!("{stem}{}", name.trim());
                paths.push(base.iter().cloned().chain(path.split("::").map(str::to_owned)).collect());
            }
        }
    }
    paths
}

/// The modules that are in a cycle, or between two. A module uses all those that it declares.
fn in_a_cycle(texts: &BTreeMap<Vec<String>, String>) -> Vec<String> {
    let module_of = |path: &[String]| texts.keys().filter(|it| path.starts_with(it)).max_by_key(|it| it.len());
    let mut uses = BTreeSet::new();
    for (own, text) in texts {
        uses.extend(used_paths(own, text).iter().filter_map(|path| module_of(path)).map(|used| (own, used)));
        uses.extend(module_of(&own[..own.len() - 1]).map(|parent| (parent, own)));
    }
    uses.retain(|(user, used)| user != used);
    loop {
        let (users, used): (BTreeSet<_>, BTreeSet<_>) = uses.iter().copied().unzip();
        if users == used {
            return users.into_iter().map(|it| it.join("::")).collect();
        }
        uses.retain(|(from, to)| used.contains(from) && users.contains(to));
    }
}

#[test]
fn the_files_of_fix_use_each_other_in_no_cycle() {
    let module = |path: &str| path.split('/').filter(|it| *it != "mod").map(str::to_owned).collect::<Vec<_>>();
    let own = files().into_iter().filter(|(top, ..)| top == "fix");
    let texts = own.map(|(_, path, text)| (module(path.with_extension("").to_str().unwrap()), text)).collect();
    assert_eq!(in_a_cycle(&texts), [""; 0]);

    let tangled = [("fix/mod", ""), ("fix/a", "use super::{b, c};"), ("fix/b", "crate::fix::a::f()"), ("fix/c", "")];
    assert_eq!(in_a_cycle(&tangled.map(|(path, text)| (module(path), text.into())).into()), ["fix::a", "fix::b"]);
}

#[test]
fn only_the_seccomp_calls_are_unsafe() {
    let exempt = files().into_iter().filter(|(.., text)| text.contains("unsafe_code")).map(|(_, path, _)| path);
    assert_eq!(exempt.collect::<Vec<_>>(), [Path::new("containment/linux/seccomp.rs")]);
}

#[test]
fn only_the_engine_uses_a_driver() {
    let has_driver = |text: &str| text.contains("tokio_postgres::") || text.contains("mysql_async::");
    let users: Vec<_> = files().into_iter().filter(|(.., text)| has_driver(text)).collect();
    assert!(!users.is_empty());
    assert_eq!(users.iter().find(|(module, ..)| module != "engine").map(|(_, path, _)| path), None);
}

/// nextest passes over a name that no test has.
#[test]
fn every_test_that_make_check_names_exists() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let config = fs::read_to_string(root.join(".config/nextest.toml")).unwrap();
    let exists = |name: &str| match name.rsplit_once("::").unwrap() {
        ("postgres-local", case) => root.join(format!("tests/cases/postgres/{case}.sql")).exists(),
        (module, function) => sources(&root.join("tests")).iter().any(|file| {
            file.ends_with(format!("{}.rs", module.replace("::", "/")))
                && fs::read_to_string(file).unwrap().contains(&format!("#[test]\nfn {function}()"))
        }),
    };
    let names: Vec<_> = config.split("test(=").skip(1).map(|rest| rest.split_once(')').unwrap().0).collect();
    assert!(!names.is_empty() && !exists("postgres-local::absent") && !exists("cost::absent"));
    assert_eq!(names.into_iter().find(|name| !exists(name)), None);
}
