//! Which backup a nightly run takes, and how it gets it.

use crate::sample::*;
use crate::support::*;

const OPENING: &str = "--\n-- PostgreSQL database dump\n--\n";

fn dump(first_lines: &str) -> String {
    format!("{OPENING}{first_lines}\n{SNAPSHOT}\n--\n-- PostgreSQL database dump complete\n--\n")
}

#[test]
fn the_newest_finished_backup_is_taken() {
    let project = passing()
        .file("backups/z-older.sql", "not SQL")
        .file("backups/good.sql", dump(""))
        .file("backups/good.sql.sha256", "0")
        .file("backups/half.sql", format!("{OPENING}CREATE TABLE t (a int);"))
        .file("backups/open.sql", dump(""));
    project.shell(
        "cd backups; touch -d '2 days ago' z-older.sql; touch -d '1 day ago' good.sql; \
         gzip < good.sql | head -c 90 > cut.sql.gz",
    );
    let _writer = std::fs::OpenOptions::new().append(true).open(project.path("backups/open.sql")).unwrap();
    let run = project.run(&["--snapshot", "backups/*", "--snapshot-max-age", "36h"]);
    assert_eq!(run.exits(0).report["snapshot"]["path"], "backups/good.sql");
    assert_eq!(run.finding("skipped-snapshot")["severity"], "warning");
    run.says("half.sql has no end yet").says("cut.sql.gz has no end yet").says("open.sql is open for writing");
    project.run(&["--snapshot", "backups/h*"]).exits(2).says("no finished backup matches");
}

#[test]
fn real_dumps_are_told_from_their_halves_and_dated_by_their_own_clock() {
    let project = passing();
    let (_, clone) = project.keep(&[]);
    let url = clone.url();
    project.shell(&format!(
        "mkdir backups; cd backups; for format in c t p; do pg_dump -F$format '{url}' > $format.whole; \
         touch -d '1 minute ago' $format.whole
         head -c -1500 $format.whole > $format.half; done"
    ));
    let project = project.migration("1.sql", "SELECT 1;");
    for format in ["c", "t", "p"] {
        project.shell(&format!("touch -d '5 seconds ago' backups/{format}.half"));
        let run = project.gate(&["plan", "--migrations", "migrations", "--snapshot", &format!("backups/{format}.h*")]);
        run.exits(2).says("has no end yet");
        project.gate(&["plan", "--migrations", "migrations", "--snapshot", &format!("backups/{format}.*")]).exits(0);
    }
    // A file's time can be anything, so the archive's own date bounds it.
    project.shell("touch -d '30 days' backups/c.whole");
    let taken = project.run(&["--snapshot", "backups/c.whole"]).exits(0).report["snapshot_taken_at"].clone();
    let ahead = humantime::parse_rfc3339(taken.as_str().unwrap()).unwrap().duration_since(std::time::SystemTime::now());
    assert!(ahead.unwrap_or_default().as_secs() < 27 * 3600, "{taken}");
}

#[test]
fn a_stale_snapshot_fails_even_when_it_was_just_downloaded() {
    let project = passing().file("copied.sql", dump("-- Started on 2020-01-01 03:00:00 UTC"));
    project.shell("touch -d '3 days ago' snapshot");
    for snapshot in ["snapshot", "copied.sql"] {
        let run = project.run(&["--snapshot", snapshot, "--snapshot-max-age", "36h"]);
        assert_eq!(run.exits(1).says("max_age 1day 12h").finding("stale-snapshot")["severity"], "error");
        assert_eq!(run.report["verdict"], "fail");
    }
}

#[test]
fn fetch_brings_the_backup_and_leaves_no_copy() {
    let project = passing();
    let run = |fetch: &str| {
        let flags =
            ["run", "--migrations", "migrations", "--provider", "local", "--json", "report.json", "--fetch", fetch];
        let run = project.gate(&flags);
        assert_eq!(project.shell("ls -A tmp"), "", "{fetch}");
        run
    };
    run("gzip < snapshot # token=s3cret").exits(0).has_statuses(&["applied"]).never_says("s3cret");
    run("cp snapshot \"$MIGRATION_GATE_SNAPSHOT\"").exits(0).has_statuses(&["applied"]);
    run("cat snapshot; exit 7 # token=s3cret").exits(3).says("the fetch command ended with").never_says("s3cret");
    run("true").exits(3).says("left no snapshot");
}

#[test]
fn fetch_runs_beside_the_gate_file_and_may_fill_a_folder() {
    let gate = "snapshot:\n  path: backups/*.sql\n  fetch: mkdir backups && cp ../snapshot backups/$NIGHT.sql\n\
        migrations: ../migrations\nsandbox: { provider: local }\nreports: { json: ../report.json }";
    let project = passing().file("ci/gate.yaml", gate);
    let run = project.output_of(project.binary().args(["run", "ci/gate.yaml"]).env("NIGHT", "monday"));
    assert_eq!(run.exits(0).report["snapshot"]["path"], "ci/backups/monday.sql");
}

#[test]
fn an_interrupted_fetch_ends_its_command() {
    let project = passing();
    let fetch = "cat snapshot; echo fetcher $$ >&2; exec sleep 300";
    let mut gate = Background::start(project.binary().args(["run", "--migrations", "migrations", "--fetch", fetch]));
    let pid = gate.word_after("fetcher ");
    assert_eq!(gate.interrupt(), Some(130));
    let is_over = format!("ls -A tmp; ps -o stat= -p {pid} | grep -v Z || true");
    eventually("the command and its download are gone", || project.shell(&is_over).is_empty());
}
