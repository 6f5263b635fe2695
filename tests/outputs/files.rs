//! Where reports go: checked first, written whole, and never left standing for a later run.

use std::fs;

use crate::sample::*;
use crate::support::eventually;

const FLAGS: [&str; 6] = ["--json", "--junit", "--markdown", "--sarif", "--html", "--metrics-file"];
const GATE: &str = "snapshot: snapshot\nmigrations: migrations\nsandbox: { provider: local }\nreports:\n  json: \
    out/1\n  \
    junit: out/2\n  markdown: out/3\n  sarif: out/4\n  html: out/5\n  metrics_file: out/6\n";

#[test]
fn a_path_that_cannot_be_written_is_found_before_the_restore() {
    let project = passing();
    for flag in FLAGS.into_iter().chain(["--history"]) {
        let run = project.run(&[flag, "snapshot/out"]);
        run.exits(2).says("cannot write the report snapshot/out").never_says("preparing");
    }
    project.run(&["--html", "migrations"]).exits(2).never_says("preparing");
    project.run(&["--html", "./report.json"]).exits(2).says("two reports would be written");
    project.run(&["--html", "migrations/1.sql"]).exits(2).says("would overwrite");
    let project = project.file("app.yaml", "queries: [{ name: a, sql: SELECT 1 }]");
    project.run(&["--workload", "app.yaml", "--html", "app.yaml"]).exits(2).says("would overwrite");
    assert!(project.read("migrations/1.sql").starts_with("CREATE TABLE"));
}

#[test]
fn an_older_pass_survives_no_kind_of_failure() {
    let project = passing().file("gate.yaml", GATE);
    project.gate(&["run", "gate.yaml"]).exits(0);
    assert_eq!(project.shell("cp -r out passed; ls -A out | xargs"), "1 2 3 4 5 6");
    let project = project
        .file("key.yaml", format!("{GATE}budget: {{ blok: 1s }}"))
        .file("syntax.yaml", format!("budget: [1s\n{GATE}"))
        .file("inner.yaml", format!("{GATE}  htlm: out/7"))
        .file("slow.sql", blocking(300.0));
    let refused: [&[&str]; 13] = [
        &["key.yaml"],
        &["syntax.yaml"],
        &["inner.yaml"],
        &["gate.yaml", "--budget", "soon"],
        &["gate.yaml", "--no-such-flag"],
        &["--no-such-flag", "5", "-x", "--strict=yes", "gate.yaml"],
        &["--budget", "--snapshot", "a", "--url", "b", "--log-format", "xml", "gate.yaml"],
        &[
            "--js",
            "--json=out/1",
            "--junit=out/2",
            "--markdown=out/3",
            "--sarif=out/4",
            "--html=out/5",
            "--metrics-file=out/6",
        ],
        &["--workload", "app.yaml", "gate.yaml", "--no-such-flag"],
        &["--next-workload=app.yaml", "gate.yaml", "--no-such-flag"],
        &["gate.yaml", "--snapshot", "absent"],
        &["gate.yaml", "--baseline", "absent"],
        &["gate.yaml", "--history", "snapshot/history"],
    ];
    for flags in refused {
        project.shell("cp passed/* out");
        project.gate(&[&["run"], flags].concat()).exits(2);
        assert_eq!(project.shell("ls -A out"), "", "{flags:?}");
    }
    project.shell("cp passed/* out");
    let mut gate = Background::start(project.binary().args(["run", "gate.yaml", "--migrations", "slow.sql"]));
    gate.until("rehearsing");
    // So not even SIGKILL leaves them.
    assert_eq!(project.shell("ls -A out"), "");
    assert_eq!(gate.interrupt(), Some(130));
    assert_eq!(project.shell("ls -A out"), "");
}

#[test]
fn a_refused_command_line_removes_nothing_but_reports() {
    let project = passing();
    project.gate(&["run", "--json", "snapshot", "--markdown", "migrations/1.sql", "--no-such-flag"]).exits(2);
    assert!(project.path("snapshot").exists() && project.path("migrations/1.sql").exists());
}

#[test]
fn a_reader_sees_a_whole_report_or_none() {
    let project = rendered(&crowded(), "--html", "out.html");
    let whole = project.read("out.html");
    let mut writer = project.binary().args(["report", "run.json", "--html", "out.html"]).spawn().unwrap();
    while writer.try_wait().unwrap().is_none() {
        assert!(fs::read_to_string(project.path("out.html")).ok().is_none_or(|seen| seen == whole));
        std::thread::sleep(std::time::Duration::from_micros(100));
    }
    // A file that the system cuts short is a full disk, as far as the gate can tell.
    let gate = env!("CARGO_BIN_EXE_migration-gate");
    let said = project.shell(&format!("trap '' XFSZ; ulimit -f 8; ! '{gate}' report run.json --html out.html 2>&1"));
    assert!(said.contains("cannot write the report out.html"), "{said}");
    assert_eq!(project.shell("ls -A | xargs"), "migrations run.json snapshot tmp");
}

#[test]
fn a_link_stays_a_link_and_standard_output_takes_a_report() {
    let project = project().file("run.json", failed().to_string()).file("site/gate.md", "old");
    project.shell("ln -s site/gate.md link.md");
    project
        .gate(&["report", "run.json", "--markdown", "link.md", "--junit", "/dev/stdout"])
        .exits(0)
        .says("<testsuites");
    assert!(project.path("link.md").is_symlink() && project.read("site/gate.md").contains("FAIL"));
}

#[test]
fn a_pipe_that_never_delivers_does_not_outlast_a_signal() {
    let project = passing();
    project.shell("mkfifo pipe");
    for flags in [&["pipe"][..], &["--workload", "pipe"], &["--baseline", "pipe"]] {
        fs::write(project.path("report.json"), r#"{"verdict": "pass"}"#).unwrap();
        let mut gate = project.command(flags).spawn().unwrap();
        // This returns once the gate has opened the other end.
        let _writer = fs::File::create(project.path("pipe")).unwrap();
        project.shell(&format!("kill -INT {}", gate.id()));
        eventually("the gate has ended", || gate.try_wait().unwrap().is_some());
        assert!(project.finish(gate).exits(130).report.is_null(), "{flags:?}");
    }
}

#[test]
fn a_mistake_in_a_gate_file_that_is_a_pipe_is_named() {
    let project = passing();
    project.shell("mkfifo pipe");
    let mut gate = project.command(&["pipe"]).spawn().unwrap();
    fs::write(project.path("pipe"), "budgte: 1s").unwrap();
    eventually("the gate has ended", || gate.try_wait().unwrap().is_some());
    project.finish(gate).exits(2).says("did you mean `budget`?");
}
