//! `migration-gate twin`, and rehearsals on what it writes.

mod file;
mod masked;
mod privacy;
mod rows;
#[path = "../support/mod.rs"]
mod support;
mod verdicts;

use std::fs;

use support::*;

/// With a snapshot that has one of each kind of rule.
fn shop(server: Server) -> Project {
    let snapshot = fs::read(repository(&format!("tests/twin/snapshots/{}.sql", server.family()))).unwrap();
    Project::on(server).shared_snapshot(snapshot)
}

/// Writes `shop.twin`.
fn write_twin(project: &Project, flags: &[&str]) -> Run {
    let mut command = project.binary();
    command.args(["twin", "--snapshot", "snapshot", "--out", "shop.twin"]).args(project.server.flags()).args(flags);
    project.finish(command.spawn().unwrap())
}

fn twin_of(project: &Project, flags: &[&str]) -> String {
    write_twin(project, flags).exits(0);
    fs::read_to_string(project.path("shop.twin")).unwrap()
}

const ON_TWIN: [&str; 2] = ["--snapshot", "shop.twin"];

fn run_on_twin(project: &Project, flags: &[&str]) -> Run {
    project.run(&[&ON_TWIN, flags].concat())
}

/// With the file of the first format as `shop.twin`.
fn first_format() -> (Project, &'static str) {
    let text = include_str!("format-1.twin");
    (Project::on(POSTGRES).file("shop.twin", text), text)
}
