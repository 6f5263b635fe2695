//! Whether Flyway holds its advisory lock in an open transaction, as it does on PostgreSQL by default from 9.1.2.

use std::path::{Path, PathBuf};

use crate::migrations::context::Context;
use crate::migrations::listing::Listing;
use crate::migrations::plan::{Plan, Wrapping};
use crate::migrations::settings::letters;
use crate::model::{Family, Version};
use crate::support::text;

pub const SETTING: &str = "postgresql.transactional.lock";
const VARIABLES: [&str; 3] = [
    "FLYWAY_POSTGRESQL_TRANSACTIONAL_LOCK",
    "SPRING_FLYWAY_POSTGRESQL_TRANSACTIONAL_LOCK",
    "SPRING_FLYWAY_POSTGRESQL_TRANSACTIONALLOCK",
];

pub fn add_to(context: &Context, plan: &mut Plan) {
    // Only a file outside a transaction can wait for that one, so the project is not searched for any other.
    let matters =
        context.dialect.family() == Family::Postgres && plan.migrations.iter().any(|it| it.wrapping == Wrapping::None);
    let version = context.setting("version").and_then(Version::parse);
    if !matters || version.is_some_and(|version| version < Version { major: 9, minor: Some(1) }) {
        return;
    }
    let in_gate_file = context.setting(SETTING).map(|value| (value == "true", "the gate file".to_owned()));
    let in_environment = || {
        let read = |name: &&str| Some((!std::env::var(name).ok()?.eq_ignore_ascii_case("false"), (*name).to_owned()));
        VARIABLES.iter().find_map(read)
    };
    let in_project = || {
        let read = |file: PathBuf| Some((value_in(&text::read(&file, 1 << 20).ok()?)?, file.display().to_string()));
        project_files(context.listing).into_iter().find_map(read)
    };
    match in_gate_file.or_else(in_environment).or_else(in_project) {
        Some((false, place)) => plan.notes.push(format!("Flyway's transactional lock is switched off in {place}")),
        _ => plan.has_transactional_lock = true,
    }
}

/// Configuration and build files around the migrations, the nearest first, and the code of their own module. What is
/// only for tests or development does not count, since the deploy does not read it.
fn project_files(listing: &Listing) -> Vec<PathBuf> {
    let folders = listing.folders_around();
    let inside = |folder: PathBuf| folder.read_dir().into_iter().flatten().flatten().map(|entry| entry.path());
    let mut files = Vec::new();
    for folder in &folders {
        let mut own: Vec<_> = ["", "conf", "config"].iter().flat_map(|name| inside(folder.join(name))).collect();
        own.sort();
        files.extend(own.into_iter().filter(|file| is_configuration(file)));
    }
    let sources = folders.iter().filter(|folder| folder.ends_with("main")).take(1);
    for code in sources.flat_map(|main| ["java", "kotlin", "scala"].map(|language| main.join(language))) {
        files.extend(Listing::read(&code).iter().flat_map(|listing| &listing.files).map(|file| code.join(file)));
    }
    files
}

fn is_configuration(file: &Path) -> bool {
    const EXTENSIONS: &[&str] =
        &["conf", "toml", "properties", "yml", "yaml", "xml", "gradle", "kts", "sbt", "env", "sh"];
    let name = file.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
    let words: Vec<_> = name.split(['.', '-', '_']).collect();
    let is_for_another_use = words.iter().any(|word| ["test", "tests", "dev", "local", "example"].contains(word));
    let is_of_kind = words.last().is_some_and(|last| EXTENSIONS.contains(last))
        || words.iter().any(|word| ["dockerfile", "makefile"].contains(word));
    // A gate file's own setting has been read, and another gate file's is not this run's.
    is_of_kind && !is_for_another_use && !name.contains("gate.y") && file.is_file()
}

/// Reads every spelling alike: `transactional.lock=false`, `transactional-lock: false`, `setTransactionalLock(false)`,
/// `<postgresqlTransactionalLock>false`, and `name: ..._TRANSACTIONAL_LOCK` with `value: "false"` on the next line.
fn value_in(text: &str) -> Option<bool> {
    let mut code = String::new();
    for line in without(&without(text, "<!--", "-->"), "/* ", "*/").lines().map(str::trim) {
        if !["#", "//", "*", "!"].iter().any(|start| line.starts_with(start)) {
            code += &letters(line.split(" #").next().and_then(|line| line.split(" //").next()).unwrap_or_default());
        }
    }
    code.split("transactionallock").skip(1).find_map(|rest| {
        let rest = ["value", "to", "boolean"].iter().fold(rest, |rest, word| rest.strip_prefix(word).unwrap_or(rest));
        ["false", "true"].iter().position(|word| rest.starts_with(word)).map(|at| at == 1)
    })
}

fn without(text: &str, opening: &str, closing: &str) -> String {
    let mut pieces = text.split(opening);
    let first = pieces.next().unwrap_or_default().to_owned();
    first + &pieces.map(|piece| piece.split_once(closing).map_or(piece, |(_, rest)| rest)).collect::<String>()
}
