//! The cache of restored snapshots.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;

use crate::support::*;
use crate::watch::*;

const OWN_CACHE: &[&str] = &["--cache-dir", "cache"];

fn project(server: Server) -> Project {
    Project::on(server)
        .snapshot("CREATE TABLE t AS SELECT 1 AS id;")
        .migration("1.sql", "ALTER TABLE t ADD COLUMN once int")
}

fn entries(project: &Project) -> Vec<PathBuf> {
    project.path("cache").read_dir().unwrap().map(|entry| entry.unwrap().path()).filter(|path| path.is_dir()).collect()
}

fn was_cached(project: &Project, flags: &[&str]) -> bool {
    project.run(flags).exits(0).report["server"]["from_cache"].as_bool().unwrap()
}

#[test]
fn each_run_starts_from_an_untouched_copy_of_the_same_content() {
    for server in servers(&[POSTGRES_17, MARIADB]) {
        let project = project(server);
        assert!(!was_cached(&project, OWN_CACHE));
        fs::copy(project.path("snapshot"), project.path("renamed")).unwrap();
        assert!(was_cached(&project, &["--cache-dir", "cache", "--snapshot", "renamed"]));
        assert!(was_cached(&project, OWN_CACHE));
        for folder in entries(&project).into_iter().chain([project.path("cache")]) {
            assert_eq!(folder.metadata().unwrap().permissions().mode() & 0o777, 0o700);
        }
        assert!(!was_cached(&project.snapshot("CREATE TABLE t AS SELECT 2 AS id;"), OWN_CACHE));
    }
}

#[test]
fn the_password_in_a_cache_entry_logs_in_to_no_clone() {
    let project = project(POSTGRES);
    for _cold_and_cached in 0..2 {
        let (_, clone) = project.keep(OWN_CACHE);
        let manifest = fs::read_to_string(entries(&project)[0].join("manifest.json")).unwrap();
        let manifest: serde_json::Value = serde_json::from_str(&manifest).unwrap();
        let mut psql = clone.client_command("psql");
        let refusal = psql.env("PGPASSWORD", manifest["password"].as_str().unwrap()).arg("-l").output().unwrap().stderr;
        assert!(String::from_utf8_lossy(&refusal).contains("password authentication failed"));
        assert_eq!(clone.query("SELECT 1"), "1");
    }
}

#[test]
fn no_cache_neither_reads_nor_writes_it() {
    let project = project(POSTGRES);
    assert!(!was_cached(&project, &["--cache-dir", "cache", "--no-cache"]));
    assert!(!project.path("cache").exists());
}

#[test]
fn a_damaged_entry_is_rebuilt() {
    let project = project(POSTGRES);
    was_cached(&project, OWN_CACHE);
    let table = "$(ls -d cache/*/data/base/* | sort -t/ -k5 -n | tail -n 1)/16386";
    let damages = [
        ": >$(echo cache/*/data/global/pg_control)".to_owned(),
        // The server would start, and the size is the same.
        format!("printf x | dd of={table} conv=notrunc bs=1 seek=8190"),
        "echo '{' >$(echo cache/*/manifest.json)".to_owned(),
    ];
    for damage in damages {
        project.shell(&damage);
        assert!(!was_cached(&project, OWN_CACHE));
        assert!(was_cached(&project, OWN_CACHE));
    }
}

#[test]
fn three_runs_may_fill_a_cold_cache_at_once() {
    for server in servers(&[POSTGRES]) {
        let project = project(server);
        for _cold_and_then_warm in 0..2 {
            for gate in [(); 3].map(|()| project.command(&["--cache-dir", "cache", "--budget", "20s"]).spawn().unwrap())
            {
                project.finish(gate).exits(0);
            }
            assert_eq!(entries(&project).len(), 1);
        }
    }
}

#[test]
fn one_runs_changes_never_reach_the_next_even_after_a_crash() {
    for server in servers(&[POSTGRES, MARIADB]) {
        let snapshot = "CREATE TABLE a (n int); CREATE TABLE b (n int); CREATE TABLE c (n int);
            INSERT INTO a VALUES (1); INSERT INTO b VALUES (2); INSERT INTO c VALUES (3);";
        let to_disk =
            if server.engine == "postgres" { "CHECKPOINT;" } else { "FLUSH TABLES c FOR EXPORT; UNLOCK TABLES;" };
        let changes = format!(
            "CREATE TABLE proof (n int NOT NULL CHECK (n = 123));
            INSERT INTO proof VALUES ((SELECT 100 * a.n + 10 * b.n + c.n FROM a, b, c));
            ALTER TABLE a RENAME TO swap; ALTER TABLE b RENAME TO a;
            -- migration-gate: accept data-loss: the two tables are meant to trade their rows
            ALTER TABLE swap RENAME TO b;
            UPDATE c SET n = 4; COMMIT; {to_disk}\n"
        );
        let project = Project::on(server)
            .snapshot(snapshot)
            .migration("1.sql", &changes)
            .file("stuck/1.sql", &changes)
            .file("stuck/2.sql", server.sleep(600.0));
        assert!(!was_cached(&project, OWN_CACHE));
        assert_eq!(has_spare(&project), may_keep_spare(&project));
        assert!(was_cached(&project, OWN_CACHE));
        for is_the_gate in [true, false] {
            let gate = project.start_until(&["--cache-dir", "cache", "--migrations", "stuck"], "2.sql");
            if is_the_gate {
                signal("-KILL", gate.id())
            } else {
                strike_server(&project, &gate, false)
            }
            finish_in_time(&project, gate);
            assert!(was_cached(&project, OWN_CACHE));
        }
    }
}

#[test]
fn a_snapshot_that_changes_and_keeps_its_size_and_date_is_read_again() {
    let project = project(POSTGRES);
    let notes = || project.shell("find cache -maxdepth 1 -name '*.digest'");
    eventually("its digest is remembered", || was_cached(&project, OWN_CACHE) && !notes().is_empty());
    project.shell(
        "touch -r snapshot date; sed s/1/2/ snapshot >other; cat other >snapshot; touch -r date snapshot; sleep 4",
    );
    assert!(!was_cached(&project, OWN_CACHE));
    project.gate(&["cache", "prune", "--all", "--cache-dir", "cache"]).exits(0);
    assert_eq!(project.shell("ls -A cache"), "");
}

#[test]
fn a_draft_that_a_power_cut_left_is_removed() {
    let draft = format!("cache/{}.draft-0a1b2c3d4e5f", "0".repeat(32));
    let project =
        project(POSTGRES).file(&format!("{draft}/data/rows"), "production's").file("cache/my.draft-1/data", "mine");
    project.gate(&["cache", "prune", "--cache-dir", "cache"]).exits(0);
    assert_eq!(entries(&project), [project.path("cache/my.draft-1")]);
}

#[test]
fn the_cache_is_listed_and_kept_within_its_limits() {
    let project = project(POSTGRES).file("cache/notes/mine.txt", "not the gate's");
    let cache = |arguments: &[&str]| project.gate(&[&["cache", "--cache-dir", "cache"], arguments].concat());
    was_cached(&project, OWN_CACHE);
    cache(&["prune"]).exits(0).says("rid of 0");
    cache(&["list"]).exits(0).says("holds 1 restored snapshot").says("/snapshot");
    assert!(!was_cached(&project, &["--cache-dir", "cache", "--cache-max-age", "1ms"]));
    assert!(!was_cached(&project, &["--cache-dir", "cache", "--cache-max-size", "1MB"]));
    cache(&[]).says("holds 0");
    was_cached(&project, OWN_CACHE);
    cache(&["prune", "--all"]).exits(0).says("rid of 1");
    assert_eq!(entries(&project), [project.path("cache/notes")]);
}

/// Without this, the suite would still pass, and take twice as long.
#[test]
fn the_suites_own_shared_snapshots_come_from_the_cache() {
    for server in and_in_matrix([POSTGRES, MARIADB], MYSQL_9) {
        assert!(was_cached(&Project::on(server).migration("1.sql", "SELECT 1"), &[]));
    }
}
