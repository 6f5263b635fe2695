//! Makes each kind of the checks' own queries fail in turn, beside a migration that does harm which only they can see.
//! The run must then have no verdict, or say for each table what it found there or that it could not look.
//!
//! A scenario is a file with the sections `snapshot`, `migration`, `down` and `gate file`. It harms each table in one way.

mod proxy;

use std::collections::BTreeSet;
use std::fs;

use self::proxy::{NEXT_STAGE, Proxy, QueryKind};
use crate::support::*;

/// How many kinds of each scenario `make test` tries, evenly spaced. `make matrix` tries all.
const SAMPLE: usize = 3;
const ADMISSIONS: [&str; 2] = ["not-checked", "data-not-compared"];

const EMPTY_POSTGRES: &str = "
    SET client_min_messages = warning;
    DROP SCHEMA public CASCADE; CREATE SCHEMA public; GRANT USAGE ON SCHEMA public TO public;
    DROP ROLE IF EXISTS app, batch; CREATE ROLE app; CREATE ROLE batch LOGIN;";
const EMPTY_MARIADB: &str = "
    DROP DATABASE rehearsal; CREATE DATABASE rehearsal; USE rehearsal;
    CREATE OR REPLACE USER app, batch;";

struct Scenario {
    project: Project,
    clone: Kept,
    proxy: Proxy,
    snapshot: String,
}

impl Scenario {
    fn open(server: Server, name: &str) -> Self {
        let file = repository(&format!("tests/gate/failing_queries/{}_{name}.sql", server.family()));
        let text = fs::read_to_string(file).unwrap();
        let section =
            |title: &str| Some(text.split_once(&format!("-- {title}:\n"))?.1.split("\n\n\n").next()?.to_owned());
        let clone = Project::on(server).snapshot("CREATE TABLE t (a int);").migration("1.sql", "SELECT 1").keep(&[]).1;
        let up = format!(
            "-- migration-gate: no-transaction\n{NEXT_STAGE};\n{}\n{NEXT_STAGE};",
            section("migration").unwrap()
        );
        let gate = section("gate file").map_or("{}".into(), |yaml| yaml.replace("-- ", ""));
        let mut project = Project::on(server).snapshot("").migration("1.sql", up).file("gate.yaml", gate);
        if let Some(down) = section("down") {
            project = project.migration("1.down.sql", format!("{NEXT_STAGE};\n{down}"));
        }
        let empty = if server == POSTGRES { EMPTY_POSTGRES } else { EMPTY_MARIADB };
        let snapshot = format!("{empty}\n{}", section("snapshot").unwrap());
        Self { project, proxy: Proxy::start(server, &clone), clone, snapshot }
    }

    /// Gives the kinds of query that the checks sent too.
    fn run(&self, failing: Option<QueryKind>) -> (Run, Vec<QueryKind>) {
        self.clone.query(&self.snapshot);
        self.proxy.begin_run(failing);
        let run = self.project.run_bare(&["gate.yaml", "--budget", "5m", "--url", &self.proxy.url, "--disposable"]);
        (run, self.proxy.begin_run(None).kinds)
    }
}

/// Each finding as its id and its table, view, routine or role, without the schema. An admission has its message too,
/// so that one which every run has explains nothing.
fn findings(run: &Run) -> BTreeSet<(String, String, String)> {
    let mut found = BTreeSet::new();
    for finding in run.report["findings"].as_array().unwrap() {
        let id = finding["id"].as_str().unwrap();
        let message = if ADMISSIONS.contains(&id) { finding["message"].as_str().unwrap() } else { "" };
        for object in finding["objects"].as_array().unwrap().iter().map(|it| it.as_str().unwrap()) {
            found.insert((id.into(), object.split(['.', '(']).nth(1).unwrap_or(object).into(), message.into()));
        }
    }
    found.retain(|(id, ..): &(String, _, _)| !["no-lock-timeout", "long-lock", "deadlock"].contains(&id.as_str()));
    found
}

/// What is wrong with a run in which a query failed: a finding that is missing in silence, or a false alarm.
fn fault(run: &Run, whole: &Run) -> Option<String> {
    match run.code {
        Some(3) => return None,
        Some(0 | 1) => {}
        code => return Some(format!("exit {code:?}: {}", run.output.lines().last().unwrap_or_default())),
    }
    let (found, due) = (findings(run), findings(whole));
    let admitted: Vec<_> = found.difference(&due).filter(|it| ADMISSIONS.contains(&&*it.0)).map(|it| &it.1).collect();
    let wrong = found.symmetric_difference(&due).filter(|(_, table, _)| !admitted.contains(&table));
    let told = wrong.map(|it| format!("{} {} on {}", if due.contains(it) { "no" } else { "a new" }, it.0, it.1));
    Some(told.collect::<Vec<_>>().join(", ")).filter(|told| !told.is_empty())
}

fn never_passes_quietly(server: Server, name: &str, harm: &[(&str, &[&str])]) {
    let scenario = Scenario::open(server, name);
    let (whole, kinds) = scenario.run(None);
    let found = findings(&whole);
    for (id, table) in harm.iter().flat_map(|(id, tables)| tables.iter().map(move |table| (id, table))) {
        assert!(found.iter().any(|it| it.0 == *id && it.1 == *table), "no {id} on {table} in:\n{}", whole.output);
    }
    let step = if is_matrix() { 1 } else { kinds.len().div_ceil(SAMPLE) };
    let (mut faults, mut tried, mut stopped) = (Vec::new(), 0, 0);
    for kind in kinds.iter().skip(step / 2).step_by(step) {
        let (run, sent) = scenario.run(Some(kind.clone()));
        tried += usize::from(sent.contains(kind));
        stopped += usize::from(run.code == Some(3));
        let fault = fault(&run, &whole);
        println!("exit {:?}, {}: {kind:?}", run.code, fault.as_deref().unwrap_or("as it should"));
        faults.extend(fault.map(|fault| format!("{fault}, when this fails: {kind:?}")));
    }
    println!("of {} kinds of query {tried} failed, and {stopped} of those left no verdict", kinds.len());
    assert!(tried > 1, "the checks' sessions are no longer recognised, or their queries differ in each run");
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

#[test]
fn on_postgres_no_break_goes_unseen() {
    let broken = [
        "narrowed",
        "ruled",
        "keyed",
        "granted",
        "hidden",
        "filtered",
        "writable",
        "counted",
        "parent",
        "cascading",
        "skipping",
        "swapped",
        "recalled",
        "revoked",
        "failing",
        "app",
    ];
    let harm: &[(_, &[_])] = &[
        ("breaking", &broken),
        ("transient-break", &["reloaded"]),
        ("view-emptied", &["emptied"]),
        ("ignored-update", &["frozen"]),
        ("removed-value", &["listed"]),
        ("stale-prepared-statement", &["retyped"]),
        ("login-changed", &["batch"]),
    ];
    never_passes_quietly(POSTGRES, "breaks", harm);
}

#[test]
fn on_mariadb_no_break_goes_unseen() {
    let broken =
        ["narrowed", "ruled", "keyed", "searched", "granted", "writable", "parent", "swapped", "recalled", "failing"];
    let harm: &[(_, &[_])] = &[
        ("breaking", &broken),
        ("transient-break", &["reloaded"]),
        ("view-emptied", &["emptied"]),
        ("ignored-update", &["frozen"]),
        ("removed-value", &["listed"]),
        ("changed-collation", &["stock"]),
        ("login-changed", &["batch@%"]),
    ];
    never_passes_quietly(MARIADB, "breaks", harm);
}

const LOSSES: &[(&str, &[&str])] = &[
    ("data-loss", &["copied", "rounded"]),
    ("lost-trigger", &["copied"]),
    ("orphaned-rows", &["child"]),
    ("lost-index", &["indexed"]),
    ("lost-writes", &["tracked"]),
    ("check-failed", &["revenue"]),
    ("rollback-data", &["rounded"]),
    ("rollback-incomplete", &["indexed"]),
];

#[test]
fn on_postgres_no_loss_goes_unseen() {
    never_passes_quietly(POSTGRES, "losses", LOSSES);
}

#[test]
fn on_mariadb_no_loss_goes_unseen() {
    never_passes_quietly(MARIADB, "losses", &[LOSSES, &[("skipped-rows", &["folded"])]].concat());
}

/// No proxy can stand before a second clone, so here the query meets a function that only that one still has.
#[test]
fn duplicates_that_cannot_be_counted_are_not_taken_for_none() {
    let snapshot = "CREATE TABLE tags (id int PRIMARY KEY, name text); INSERT INTO tags VALUES (1, 'a'), (2, 'A');
        CREATE FUNCTION folded(name text) RETURNS text IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RAISE query_canceled; END';";
    let sql = "CREATE OR REPLACE FUNCTION folded(name text) RETURNS text IMMUTABLE RETURN lower(name);
        DELETE FROM tags WHERE id = 2; CREATE UNIQUE INDEX one_each ON tags (folded(name))";
    let run = Project::on(POSTGRES).snapshot(snapshot).migration("1.sql", sql).run(&["--strict"]);
    run.exits(1).says("it is not known whether one_each had duplicates before").finding("not-checked");
}
