//! Past each limit of `docs/limits.md`, the refusal is clear and takes little memory.

use std::process::{Command, Stdio};

use crate::support::*;

/// Runs the binary with at most this many MiB of data. A server would inherit the cap, so none is local.
fn capped(project: &Project, mib: u32, arguments: &[&str]) -> Run {
    let mut shell = Command::new("sh");
    shell.args(["-c", &format!("ulimit -d {}; exec timeout 300 \"$@\"", mib * 1024), "sh"]);
    shell.arg(env!("CARGO_BIN_EXE_migration-gate")).args(arguments).current_dir(project.path(""));
    project
        .finish(shell.env("TMPDIR", project.path("tmp")).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap())
}

#[test]
fn a_gate_file_that_is_too_large_or_too_deep() {
    let laughs: String = (1..30).map(|n| format!("a{n}: &a{n} [{}]\n", format!("*a{}, ", n - 1).repeat(9))).collect();
    let copies: String = (0..30_000).map(|n| format!("    k{n}: *a\n")).collect();
    let cases = [
        ("#".repeat(2 << 20), "larger than the limit of 1 MiB"),
        (format!("budget: {}", "[".repeat(1_000_000)), "gate.yaml:1: this is nested more than 64 deep"),
        (format!("budget: {}", "[\"]\", ".repeat(150_000)), "nested more than 64 deep"),
        (format!("budget:\n{}", " {a:\n".repeat(150_000)), "gate.yaml:66: this is nested more than 64 deep"),
        (format!("budget:\n  {}1", "- ".repeat(1000)), "gate.yaml:2: this is nested more than 64 deep"),
        (format!("a0: &a0 !tag [x]\n{laughs}"), "with its aliases written out"),
        (format!("sandbox:\n  settings:\n    a: &a {}\n{copies}", "x".repeat(400_000)), "with its aliases written out"),
    ];
    for (gate, refusal) in cases {
        capped(&Project::on(POSTGRES).file("gate.yaml", gate), 200, &["run", "gate.yaml"]).exits(2).says(refusal);
    }
    capped(&Project::on(POSTGRES), 200, &["run", "/dev/zero"]).exits(2).says("larger than the limit of 1 MiB");
}

#[test]
#[ignore = "slow; run by `make matrix`"]
fn a_migration_that_is_too_large_or_has_too_many_statements() {
    let project = Project::on(POSTGRES).file("many.sql", "A;\n".repeat(3_000_000));
    project.shell("truncate -s 100G migrations/1.sql");
    capped(&project, 100, &["plan", "--migrations", "migrations"])
        .exits(2)
        .says("1.sql is larger than the limit of 256 MiB");
    let run = capped(&project, 700, &["plan", "--migrations", "many.sql"]);
    run.exits(2).says("many.sql:1000001").says("more than the limit of 1000000 statements");
}

#[test]
fn a_dump_whose_line_or_statement_never_ends() {
    for (server, filler, refusal) in [
        (POSTGRES_17, "tr '\\0' x < /dev/zero", "snapshot:2: this line is longer than the limit of 256 MiB"),
        (MARIADB_11, "yes $(printf %09999d 0)", "snapshot:2: this statement is longer than the limit of 256 MiB"),
    ] {
        let project = Project::on(server).migration("1.sql", "SELECT 1;");
        // Frames may follow each other, so this is 30 GB.
        project.shell(&format!(
            "{filler} | head -c 30M | zstd > part; printf \"SELECT 1;\\nSELECT '\" | zstd > snapshot
             cat $(yes part | head -1000) >> snapshot"
        ));
        let flags = server.flags();
        let mut arguments = vec!["run", "--snapshot", "snapshot", "--migrations", "migrations", "--no-cache"];
        arguments.extend(flags.iter().map(String::as_str));
        capped(&project, 700, &arguments).exits(3).says(refusal);
    }
}

#[test]
fn a_decompressor_that_asks_for_too_large_a_window() {
    // The headers alone: of zstd with a window of 4 GiB, and of xz with a dictionary of 3 GiB.
    let block = [2, 0, 0x21, 1, 39, 0, 0, 0];
    let xz = [
        b"\xfd7zXZ\0\0\x01",
        &crc32fast::hash(&[0, 1]).to_le_bytes()[..],
        &block,
        &crc32fast::hash(&block).to_le_bytes(),
    ];
    for header in [vec![0x28, 0xb5, 0x2f, 0xfd, 0, 22 << 3], xz.concat()] {
        let project = Project::on(POSTGRES).migration("1.sql", "SELECT 1;").snapshot([header, vec![0; 64]].concat());
        let run = capped(&project, 100, &["run", "--snapshot", "snapshot", "--migrations", "migrations"]);
        run.exits(2).says("needs a larger window than the limit of 2 GiB");
    }
    let project = Project::on(POSTGRES).migration("1.sql", "SELECT 1;");
    project.shell("zstd --long=31 < snapshot > long.zst");
    project
        .gate(&["plan", "--snapshot", "long.zst", "--migrations", "migrations"])
        .exits(0)
        .says("1 migration pending");
}
