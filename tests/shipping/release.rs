//! The files of a release, and those who download them: the Action and `cargo binstall`.

use std::fs;
use std::process::Command;

use serde_json::{Value, json};

use crate::http::{Response, serve};
use crate::recipes::*;
use crate::runner::{Contexts, action_with_contexts};
use crate::support::*;

const VERSION: &str = env!("CARGO_PKG_VERSION");
/// The one that the Action takes on the runner of these tests.
const TARGET: &str = "x86_64-unknown-linux-musl";

fn release(project: &Project, arguments: &[&str]) -> Run {
    finish(project, Command::new(repository("scripts/release")).args(arguments).current_dir(project.path("")))
}

/// Packs the program under test into `dist/`, as the release workflow does.
fn packed() -> Project {
    let project = Project::on(POSTGRES);
    // A release is stripped too, and most of this file is for the debugger.
    project.shell(&format!("mkdir stripped; strip -o stripped/migration-gate '{GATE}'"));
    release(&project, &["archive", "stripped/migration-gate", TARGET, "dist"]).exits(0);
    release(&project, &["checksums", "dist"]).exits(0);
    project
}

#[test]
fn the_action_downloads_a_release_only_of_its_own_source_and_with_the_right_checksum() {
    let release = packed();
    let dist = release.path("dist");
    let server = serve(move |request| {
        let name = request.path.strip_prefix(&format!("/owner/gate/releases/download/v{VERSION}/"));
        name.and_then(|name| fs::read(dist.join(name)).ok()).map_or_else(Response::not_found, Response::ok)
    });
    // The program of a build, in these tests, is a link to the one under test.
    let run = |repository: &str| {
        let project = Project::on(POSTGRES).migration("1.sql", SAFE);
        let with = json!({ "snapshot": "snapshot", "migrations": "migrations", "provider": "local" });
        let contexts = Contexts::of(&[("github.server_url", &server), ("github.action_repository", repository)]);
        let run = action_with_contexts(&project, &with, contexts).0;
        let program = project.path("tmp/migration-gate/bin/migration-gate").symlink_metadata();
        (run, program.map_or("none", |file| if file.is_symlink() { "built" } else { "downloaded" }))
    };
    let passes_with = |repository: &str| {
        let (run, program) = run(repository);
        run.exits(0);
        program
    };
    assert_eq!(passes_with("owner/gate"), "downloaded");
    assert_eq!(passes_with("owner/unreleased"), "built");

    release.shell("for archive in dist/*.tar.gz; do truncate -s -1 $archive; done");
    let (damaged, program) = run("owner/gate");
    damaged.exits(2).says("does not match the release's SHA256SUMS");
    assert_eq!(program, "none");

    release.shell("echo of an earlier commit >dist/SOURCE_DIGEST");
    assert_eq!(passes_with("owner/gate"), "built");
}

#[test]
fn binstalls_templates_lead_to_the_program_in_the_archive() {
    let mut cargo = Command::new(env!("CARGO"));
    cargo.args(["metadata", "--offline", "--no-deps", "--format-version=1"]).current_dir(repository(""));
    let metadata: Value = serde_json::from_str(&succeed(&mut cargo)).unwrap();
    let filled = |key: &str| {
        let template = text(&metadata["packages"][0]["metadata"]["binstall"][key]).to_owned();
        [("name", "migration-gate"), ("bin", "migration-gate"), ("version", VERSION), ("target", TARGET)]
            .into_iter()
            .fold(template, |text, (name, value)| text.replace(&format!("{{ {name} }}"), value))
    };
    let project = packed();
    let downloads = format!("{{ repo }}/releases/download/{}/", release(&project, &["tag"]).output.trim());
    let archive = filled("pkg-url").replace(&downloads, "dist/");
    let script = format!("(cd dist && sha256sum --check --quiet SHA256SUMS); tar -xzf {archive}; ls LICENSE-* | xargs");
    assert_eq!(project.shell(&script), "LICENSE-APACHE LICENSE-MIT");
    assert_eq!(project.shell(&format!("./{} --version", filled("bin-dir"))), format!("migration-gate {VERSION}"));
}

#[test]
fn a_tag_is_released_only_with_its_version_and_its_repository_in_the_manifest() {
    let manifest =
        "[package]\nversion = \"1.2.3\"\nrepository = \"https://example.com/a\"\n\n[other]\nversion = \"9\"\n";
    let project = Project::on(POSTGRES).file("Cargo.toml", manifest);
    succeed(Command::new("cp").arg("-R").arg(repository("scripts")).arg(project.path("")));
    let check = |tag, url| finish(&project, Command::new(project.path("scripts/release")).args(["check", tag, url]));
    check("v1.2.3", "https://example.com/a").exits(0);
    check("v1.2.4", "https://example.com/a").exits(1).says("has the version 1.2.3");
    check("v1.2.3", "https://example.com/b").exits(1).says("repository = \"https://example.com/b\"");
}
