//! `migration-gate demo`: runs the examples under `gates/examples`, which are built into the program.

use std::path::Path;

use anyhow::{Result, bail};

use super::exit::Exit;
use super::flags::ServerFlags;
use super::{fix, run};
use crate::gate::{self, Gate};
use crate::model::Flavour;
use crate::report::console::say;
use crate::support::signals::Signals;

macro_rules! examples {
    ($($path:literal),* $(,)?) => {
        &[$(($path, include_str!(concat!("../../gates/examples/", $path)))),*]
    };
}

const FILES: &[(&str, &str)] = examples![
    "postgres/snapshot.sql",
    "postgres/index/unsafe.yaml",
    "postgres/index/unsafe.sql",
    "mysql/snapshot.sql",
    "mysql/charset/unsafe.yaml",
    "mysql/charset/unsafe.sql",
    "mysql/fulltext/unsafe.yaml",
    "mysql/fulltext/unsafe.sql",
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
        let gate = introduce(story, &flags)?;
        match run::run_and_report(&gate, &Default::default(), &Default::default(), signals).await? {
            Exit::Failed => {}
            Exit::Passed => {
                say("\nThis server makes that change without blocking. That is why the gate measures.");
                continue;
            }
            other => return Ok(other),
        }
        say("\n\x1b[1m`migration-gate fix` rewrites it, and proves the rewrite on the same data.\x1b[0m");
        let exit = fix::fix_and_report(&gate, None, &fix::FixMode::Diff, &Default::default(), signals).await?;
        if exit == Exit::Passed {
            let flags = "--snapshot BACKUP --migrations FOLDER";
            say(&format!("\nNow try your own:\n\n    migration-gate run {flags}\n    migration-gate fix {flags}"));
        }
        return Ok(exit);
    }
    bail!("this machine is so fast that no unsafe example blocked for as long as its budget")
}

/// A gate file's opening comment tells the story.
fn introduce(story: &str, flags: &ServerFlags) -> Result<Gate> {
    let file = Path::new(story).join("unsafe.yaml");
    let source = std::fs::read_to_string(&file)?;
    let comment: Vec<_> = source.lines().map_while(|line| line.strip_prefix("# ")).collect();
    say(&format!("\n\x1b[1m{}\x1b[0m", comment.join("\n")));
    let mut gate = gate::read(Some(&file))?;
    flags.clone().override_in(&mut gate);
    gate.sandbox.cache = Some("cache".into());
    Ok(gate)
}
