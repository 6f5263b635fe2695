//! The projects and the reports that these tests start from.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command};
use std::sync::OnceLock;
use std::sync::mpsc::{Receiver, channel};
use std::time::Duration;

use serde_json::{Value, json};

use crate::support::*;

pub const TABLE: &str = r#"<img src=x> | "a" & b"#;
pub const SCRIPT: &str = "</script><script>document.title = 1</script> ]]> ``` [a](b)";
pub const FILE: &str = "2 <b>&,%.sql";
pub const SNAPSHOT: &str = r#"
    CREATE TABLE orders AS SELECT generate_series(1, 1000) AS id;
    CREATE TABLE "<img src=x> | ""a"" & b" AS SELECT generate_series(1, 1000) AS id;"#;

pub fn project() -> Project {
    Project::on(POSTGRES).shared_snapshot(SNAPSHOT)
}

pub fn passing() -> Project {
    project().migration("1.sql", "CREATE TABLE notes (id integer);")
}

/// Stops the writes to `orders` for this long.
pub fn blocking(seconds: f64) -> String {
    format!("LOCK TABLE orders IN SHARE MODE;\n{}", POSTGRES.sleep(seconds))
}

/// Its second migration is killed for a lock on `TABLE`, which line 2 takes.
pub fn failing() -> Project {
    let lock = format!("LOCK TABLE \"{}\" /* {SCRIPT} */ IN SHARE MODE", TABLE.replace('"', "\"\""));
    passing().migration(FILE, format!("-- first\n{lock};\nSELECT pg_sleep(60);")).migration("3.sql", "SELECT 1;")
}

/// The report of a real run of `failing`.
pub fn failed() -> Value {
    static REPORT: OnceLock<Value> = OnceLock::new();
    REPORT.get_or_init(|| failing().run(&[]).exits(1).report.clone()).clone()
}

/// That report with 200 migrations, and with markup in every part that a run can fill.
pub fn crowded() -> Value {
    let (mut report, odd) = (failed(), format!("{TABLE} {SCRIPT} \u{1b}[2J\u{ffff}\n::error::{}", "w".repeat(90)));
    let many = |one: &dyn Fn(u64) -> Value| (0..200).map(one).collect::<Value>();
    let changed = |list: &str, index: usize, changes: Value| {
        let mut item = failed()[list][index].clone();
        item.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
        item
    };
    let name = |n: u64| format!("{n} {odd}");
    let migrations =
        many(&|n| changed("migrations", usize::from(n == 150), json!({ "name": name(n), "path": name(n) })));
    let timings = json!({ "count": 5, "errors": 1, "p50_ms": 0.4, "p99_ms": 1900.0 });
    let points = [1, 2, 3].map(|n| json!({ "at": format!("2026-01-0{n}T00:00:00Z"), "ms": n * 400 }));
    let parts = json!({
        "compatibility": "breaking",
        "quadrant": "offline-breaking",
        "labels": { "database": odd },
        "migrations": migrations,
        "blocks": many(&|n| changed("blocks", 0, json!({ "table": name(n), "file": name(n), "query": odd }))),
        "findings": many(&|n| json!({
            "id": "blocked-over-budget", "severity": if n < 3 { "error" } else { "warning" }, "message": odd,
            "fix": odd, "fix_sql": odd, "notes": [odd], "accepted": (n == 3).then_some(&odd),
            "locations": [{ "file": name(n), "path": name(n), "line": 1, "column": 1, "sql": odd, "label": odd }],
        })),
        "timeline": {
            "statements": many(&|n| json!({
                "file": name(n), "line": 1, "statement": odd, "start_ms": n * 50, "duration_ms": n,
            })),
            "locks": many(&|n| json!({
                "object": name(n), "lock": odd, "file": odd, "line": 1, "start_ms": n * 50, "duration_ms": n,
            })),
            "waits": many(&|n| json!({
                "schema": odd, "table": name(n), "access": "read", "start_ms": n * 50, "duration_ms": n * 11,
            })),
        },
        "latency": many(&|n| json!({
            "workload": odd, "release": "next", "query": name(n),
            "before": timings, "during": timings, "after": timings,
        })),
        "checked": { "queries": 3, "unchecked": [{ "object": odd, "reason": odd }] },
        "rollback": {
            "status": "incomplete", "standalone": [odd],
            "migrations": [changed("migrations", 0, json!({ "name": odd }))],
        },
        "baseline": { "path": odd, "reports": 2, "migrations": 1, "trends": [{
            "migration": odd, "budget_ms": 2000, "points": points, "growth_ms_per_day": 400.0,
            "crosses_budget_at": "2026-01-05T00:00:00Z",
        }] },
        "projection": { "skipped": [{ "object": odd, "reason": odd }], "estimates": [{
            "schema": odd, "table": odd, "access": "write", "file": odd, "line": 1, "sample_rows": 10,
            "production_rows": 100, "measured_ms": 100, "estimated_ms": 1000, "budget_ms": 2000,
        }] },
    });
    report.as_object_mut().unwrap().extend(parts.as_object().unwrap().clone());
    report
}

/// A folder in which `report` has written `out` with this flag.
pub fn rendered(report: &Value, flag: &str, out: &str) -> Project {
    let project = project().file("run.json", report.to_string());
    project.gate(&["report", "run.json", flag, out]).exits(0);
    project
}

impl Project {
    pub fn read(&self, file: &str) -> String {
        std::fs::read_to_string(self.path(file)).unwrap_or_else(|error| panic!("cannot read {file}: {error}"))
    }

    pub fn json(&self, file: &str) -> Value {
        serde_json::from_str(&self.read(file)).unwrap()
    }

    pub fn output_of(&self, command: &mut Command) -> Run {
        self.finish(command.spawn().unwrap())
    }

    /// What a Python program prints, as JSON.
    pub fn python(&self, program: &str) -> Value {
        let mut python = Command::new(python_tool("python"));
        serde_json::from_str(&succeed(python.args(["-c", program]).current_dir(self.path("")))).unwrap()
    }
}

/// A program that goes on while the test acts, and that ends with the test.
pub struct Background {
    child: Child,
    lines: Receiver<String>,
}

impl Background {
    pub fn start(command: &mut Command) -> Self {
        let spawned = command.stdout(std::process::Stdio::null()).stderr(std::process::Stdio::piped()).spawn();
        let mut child = spawned.unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
        let (stderr, (sender, lines)) = (BufReader::new(child.stderr.take().unwrap()), channel());
        std::thread::spawn(move || stderr.lines().map_while(Result::ok).try_for_each(|line| sender.send(line)));
        Self { child, lines }
    }

    /// What it writes to standard error, up to the end of the next line with these words.
    #[track_caller]
    pub fn until(&self, words: &str) -> String {
        let mut said = String::new();
        while !said.contains(words) {
            let line = self.lines.recv_timeout(Duration::from_secs(90));
            said += &format!("\n{}", line.unwrap_or_else(|_| panic!("`{words}` is not in:{said}")));
        }
        said
    }

    /// The first word after these.
    #[track_caller]
    pub fn word_after(&self, words: &str) -> String {
        self.until(words).split_once(words).unwrap().1.split_whitespace().next().unwrap().to_owned()
    }

    pub fn interrupt(&mut self) -> Option<i32> {
        succeed(Command::new("kill").args(["-INT", &self.child.id().to_string()]));
        self.child.wait().unwrap().code()
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }
}
