//! The cache of restored snapshots.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;

use crate::support::*;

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
    for server in [POSTGRES, POSTGRES_18, MARIADB] {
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
fn no_cache_neither_reads_nor_writes_it() {
    let project = project(POSTGRES);
    assert!(!was_cached(&project, &["--cache-dir", "cache", "--no-cache"]));
    assert!(!project.path("cache").exists());
}

#[test]
fn a_damaged_entry_is_rebuilt() {
    let project = project(POSTGRES);
    was_cached(&project, OWN_CACHE);
    let control = entries(&project)[0].join("data/global/pg_control");
    for damage in [vec![], vec![7; 8192]] {
        fs::write(&control, damage).unwrap();
        assert!(!was_cached(&project, OWN_CACHE));
        assert!(was_cached(&project, OWN_CACHE));
    }
}

#[test]
fn three_runs_may_fill_a_cold_cache_at_once() {
    let project = project(POSTGRES);
    for gate in [(); 3].map(|()| project.command(&["--cache-dir", "cache", "--budget", "20s"]).spawn().unwrap()) {
        project.finish(gate).exits(0);
    }
    assert_eq!(entries(&project).len(), 1);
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
