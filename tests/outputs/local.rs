//! On a laptop: no arguments, `--watch`, completions, the man page and colour.

use std::fs;
use std::process::Command;

use crate::sample::*;
use crate::support::*;

const GATE: &str =
    "snapshot: snapshot\nmigrations: migrations\nsandbox: { provider: local }\nreports: { json: report.json }\n";
const BINARY: &str = env!("CARGO_BIN_EXE_migration-gate");

#[test]
fn run_finds_the_gate_file_from_anywhere_in_the_repository() {
    let project = passing().file("migration-gate.yaml", GATE).file("src/app/main.c", "").file("vendor/.git", "");
    let run_in = |folder| project.output_of(project.binary().arg("run").current_dir(project.path(folder)));
    run_in("src/app").exits(0).says("the gate file is ../../migration-gate.yaml").has_statuses(&["applied"]);
    run_in("vendor").exits(2).says("no snapshot is given");
}

#[test]
fn run_finds_the_ready_made_gate_file() {
    let project = project()
        .file("gates/local.yaml", fs::read(repository("gates/local.yaml")).unwrap())
        .file("backups/shop.sql", SNAPSHOT)
        .file("db/migrations/1.sql", "SELECT 1;");
    project.gate(&["run", "--pull", "never"]).exits(0).says("the gate file is gates/local.yaml");
    assert!(project.read("gate-reports/local.html").contains("PASS"));
}

#[test]
fn watch_rehearses_from_the_cache_at_each_save_and_outlives_mistakes() {
    let project = passing().file("migration-gate.yaml", GATE).file("app.yaml", "queries: [{ name: a, sql: SELECT 1 }]");
    let flags = ["run", "--watch", "--cache-dir", "cache", "--workload", "app.yaml"];
    let mut gate = Background::start(project.binary().args(flags));
    let save = |file: &str, content: &str| {
        fs::write(project.path(file), content).unwrap();
        gate.until("a file was saved");
        gate.until("Ctrl-C ends it")
    };
    gate.until("Ctrl-C ends it");
    assert_eq!(project.json("report.json")["server"]["from_cache"], false);

    // The first migration creates a table, so it fails on a clone that has run it before.
    save("migrations/2.sql", "SELECT absent;");
    let report = project.json("report.json");
    assert_eq!([&report["migrations"][0]["status"], &report["migrations"][1]["status"]], ["applied", "failed"]);
    assert_eq!(report["server"]["from_cache"], true);

    save("migrations/2.sql", "SELECT 1;");
    assert_eq!(project.json("report.json")["verdict"], "pass");
    assert!(save("migration-gate.yaml", &format!("{GATE}bugdet: 7s")).contains("did you mean `budget`?"));
    assert!(!project.path("report.json").exists());
    save("migration-gate.yaml", &format!("{GATE}budget: 7s"));
    assert_eq!(project.json("report.json")["budget_ms"], 7000);
    assert!(save("app.yaml", "queries: []").contains("has no queries"));

    assert_eq!(gate.interrupt(), Some(130));
    assert_eq!(project.shell("ls -A tmp"), "");
    project.gate(&["run", "--watch", "--keep"]).exits(2).says("leave out --keep");
}

#[test]
fn bash_completes_commands_flags_and_values() {
    let complete = |words: &str| {
        let script = format!(
            "source <('{BINARY}' completions bash); COMP_WORDS=(migration-gate {words}); \
             COMP_CWORD=$((${{#COMP_WORDS[@]}} - 1))
             $(complete -p migration-gate | grep -o '_migration[a-z_-]*') migration-gate ${{COMP_WORDS[-1]}} \
             ${{COMP_WORDS[-2]}}; echo ${{COMPREPLY[@]}}"
        );
        succeed(Command::new("bash").args(["-c", &script]))
    };
    assert_eq!([complete("rep"), complete("run --wat"), complete("run --engine ma")], ["report", "--watch", "mariadb"]);
    for shell in ["zsh", "fish"] {
        project().gate(&["completions", shell]).exits(0).says("metrics-file");
    }
}

#[test]
fn the_man_page_has_every_flag_of_run() {
    let project = project();
    let page =
        project.gate(&["man"]).exits(0).says(".TH migration-gate 1").says("EXIT STATUS").output.replace("\\-", "-");
    let help = project.gate(&["run", "-h"]).output;
    let flags: Vec<_> =
        help.lines().filter_map(|line| line.split_whitespace().next().filter(|it| it.starts_with("--"))).collect();
    assert!(flags.len() > 20 && flags.iter().all(|flag| page.contains(flag)), "{flags:?}\n{page}");
}

#[test]
fn a_terminal_has_colour_unless_no_color_is_set() {
    let project = passing().file("migration-gate.yaml", GATE).migration("2.sql", "SELECT absent;");
    let has_colour = |setting: &str| {
        let shown = project.shell(&format!(
            "env -u CI -u NO_COLOR -u CLICOLOR -u CLICOLOR_FORCE TERM=xterm {setting} \
             script -qc \"'{BINARY}' run --cache-dir cache; '{BINARY}' run absent.yaml; \
             '{BINARY}' --bad\" /dev/null </dev/null"
        ));
        assert!(shown.contains("FAIL") && shown.contains("absent.yaml"), "{shown}");
        shown
            .split("\x1b[")
            .skip(1)
            .any(|code| code.trim_start_matches(|c: char| c.is_ascii_digit() || c == ';').starts_with('m'))
    };
    assert_eq!([has_colour(""), has_colour("NO_COLOR=1")], [true, false]);
}
