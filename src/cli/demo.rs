//! `migration-gate demo`: runs the examples under `gates/examples`, which are built into the program.

use std::path::Path;

use anyhow::{Result, bail};

use super::exit::Exit;
use super::flags::ServerFlags;
use super::signals::Signals;
use super::{run, say};
use crate::gate;
use crate::server::Flavour;

macro_rules! examples {
    ($($path:literal),* $(,)?) => {
        &[$(($path, include_str!(concat!("../../gates/examples/", $path)))),*]
    };
}

const FILES: &[(&str, &str)] = examples![
    "postgres/snapshot.sql",
    "postgres/index/unsafe.yaml",
    "postgres/index/unsafe.sql",
    "postgres/index/safe.yaml",
    "postgres/index/safe.sql",
    "mysql/snapshot.sql",
    "mysql/charset/unsafe.yaml",
    "mysql/charset/unsafe.sql",
    "mysql/charset/safe.yaml",
    "mysql/charset/safe.sql",
    "mysql/fulltext/unsafe.yaml",
    "mysql/fulltext/unsafe.sql",
    "mysql/fulltext/safe.yaml",
    "mysql/fulltext/safe.sql",
];

/// Each is tried in turn, until one blocks on the server at hand.
fn stories(flavour: Flavour) -> &'static [&'static str] {
    match flavour {
        Flavour::Postgres => &["postgres/index"],
        Flavour::Mysql | Flavour::Mariadb => &["mysql/charset", "mysql/fulltext"],
    }
}

pub async fn command(flags: ServerFlags, signals: &mut Signals) -> Result<Exit> {
    let scratch = tempfile::Builder::new().prefix("migration-gate-demo-").tempdir()?;
    for (path, content) in FILES {
        let path = scratch.path().join(path);
        std::fs::create_dir_all(path.parent().unwrap_or(scratch.path()))?;
        std::fs::write(path, content)?;
    }
    // So that the output has short paths.
    std::env::set_current_dir(scratch.path())?;

    for story in stories(flags.engine.unwrap_or(Flavour::Postgres)) {
        match act(story, "unsafe", &flags, signals).await? {
            Exit::Failed => {}
            Exit::Passed => {
                say(
                    "\nThis server makes that change without blocking. That is why the gate measures, and does not guess.",
                );
                continue;
            }
            other => return Ok(other),
        }
        let exit = act(story, "safe", &flags, signals).await?;
        if exit == Exit::Passed {
            say("\nNow try your own:\n\n    migration-gate run --snapshot BACKUP --migrations FOLDER");
        }
        return Ok(exit);
    }
    bail!("this machine is so fast that no unsafe example blocked for as long as its budget")
}

/// A gate file's opening comment tells its part of the story.
async fn act(story: &str, name: &str, flags: &ServerFlags, signals: &mut Signals) -> Result<Exit> {
    let file = Path::new(story).join(name).with_extension("yaml");
    let source = std::fs::read_to_string(&file)?;
    let comment: Vec<_> = source.lines().map_while(|line| line.strip_prefix("# ")).collect();
    say(&format!("\n\x1b[1m{}\x1b[0m", comment.join("\n")));
    let mut gate = gate::read(Some(&file))?;
    flags.clone().override_in(&mut gate);
    gate.sandbox.cache = Some("cache".into());
    run::run(&gate, &run::Surroundings::default(), signals).await
}
