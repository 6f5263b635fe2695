//! The release's gate files, workloads and reports.

use std::collections::BTreeSet;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::process::Command;

use serde_json::Value;

use crate::support::*;
use crate::{assert_each_line, read, released};

const REPORTS: [&str; 5] = ["passing", "blocking", "breaking", "no-verdict", "growing"];

/// A copy of the released project, with its reports in `reports/`.
fn project() -> Project {
    let project = Project::on(POSTGRES);
    succeed(Command::new("cp").arg("-R").args([released("project/."), released("reports"), project.path("")]));
    project
}

fn released_report(name: &str) -> Value {
    serde_json::from_str(&read(released(&format!("reports/{name}.json")))).unwrap()
}

/// What a pipeline acts on. A later version may add warnings.
fn outcome(report: &Value) -> (Vec<&Value>, Vec<[&Value; 2]>, BTreeSet<&str>) {
    let list = |name: &str| report[name].as_array().unwrap().iter();
    let fields = ["schema_version", "verdict", "availability", "compatibility", "budget_ms", "tool", "labels"];
    let errors = list("findings").filter(|finding| finding["severity"] == "error");
    (
        fields.iter().map(|name| &report[name]).chain([&report["rollback"]["status"]]).collect(),
        list("migrations").map(|migration| [&migration["name"], &migration["status"]]).collect(),
        errors.map(|finding| finding["id"].as_str().unwrap()).collect(),
    )
}

#[track_caller]
fn runs_as_released(project: &Project, name: &str, code: i32) -> Run {
    let run = project.gate(&["run", &format!("{name}.yaml"), "--json", "report.json"]);
    assert_eq!(outcome(&run.exits(code).report), outcome(&released_report(name)), "{}", run.output);
    run
}

#[test]
fn a_gate_file_with_workloads_checks_and_a_rollback_passes_and_writes_its_reports() {
    let project = project();
    let run = runs_as_released(&project, "passing", 0);
    assert_eq!(run.finding("breaking")["accepted"], "only a report reads it");
    let queries = run.each("latency", "query");
    assert!(["profile", "buy", "call"].iter().all(|name| queries.contains(&name.to_string())), "{queries:?}");
    assert_eq!(project.shell("ls out | xargs"), "comment.md gate.prom history junit.xml report.html report.sarif");
}

#[test]
fn gate_files_that_failed_fail_for_the_same_reasons() {
    runs_as_released(&project(), "blocking", 1).block("orders", "write");
    runs_as_released(&project(), "breaking", 1).says("`shop: profile`");
    runs_as_released(&project(), "no-verdict", 3);
}

/// The places where `new` lacks a value of `old`, or has another. It may have more fields.
fn lost_values(place: &str, old: &Value, new: &Value) -> Vec<String> {
    match (old, new) {
        (Value::Object(old), Value::Object(new)) => old
            .iter()
            .flat_map(|(key, value)| match new.get(key) {
                Some(kept) => lost_values(&format!("{place}.{key}"), value, kept),
                None => vec![format!("{place}.{key}")],
            })
            .collect(),
        (Value::Array(old), Value::Array(new)) if old.len() == new.len() => {
            old.iter().zip(new).flat_map(|(old, new)| lost_values(&format!("{place}[]"), old, new)).collect()
        }
        _ if old == new => Vec::new(),
        _ => vec![place.to_owned()],
    }
}

#[test]
fn a_report_keeps_every_value_and_gives_every_format_and_the_same_metrics() {
    let project = project();
    for name in REPORTS {
        let formats = ["html", "junit", "markdown", "sarif"];
        let mut command = project.binary();
        command.args(["report", &format!("reports/{name}.json"), "--json=report.json", "--metrics-file=gate.prom"]);
        let run = project.finish(command.args(formats.map(|it| format!("--{it}={it}"))).spawn().unwrap());
        assert_eq!(lost_values(name, &released_report(name), &run.exits(0).report), [""; 0]);

        let errors = outcome(&run.report).2;
        for format in formats {
            let text = read(project.path(format));
            assert!(!text.is_empty() && errors.iter().all(|id| text.contains(id)), "{name} as {format}: {text}");
        }
        let metrics = read(project.path("gate.prom"));
        assert_each_line(&format!("reports/{name}.prom"), |line| {
            line.starts_with("# HELP") || metrics.lines().any(|written| written == line)
        });
    }
}

/// A program that was written against the released schema can read them.
#[test]
fn todays_reports_fit_the_released_schema() {
    let (project, gates) = (project(), ["passing", "blocking", "breaking", "no-verdict"]);
    for name in gates {
        project.gate(&["run", &format!("{name}.yaml"), "--json", &format!("{name}.json")]);
    }
    let mut checker = Command::new(python_tool("check-jsonschema"));
    checker.arg("--schemafile").arg(released("report-schema.json"));
    let said = succeed(checker.args(gates.map(|name| project.path(&format!("{name}.json")))));
    assert!(said.starts_with("ok"), "{said}");
}

#[test]
fn a_report_is_a_baseline() {
    let run = project().gate(&["run", "blocking.yaml", "--baseline", "reports/blocking.json", "--json", "report.json"]);
    assert_eq!(run.exits(1).report["baseline"]["reports"], 1, "{}", run.output);
}

#[test]
fn a_running_gate_serves_the_same_metrics() {
    let project = project();
    let flags = ["run", "blocking.yaml", "--budget", "1m", "--metrics-listen", "127.0.0.1:0"];
    let mut gate = project.binary().args(flags).spawn().unwrap();
    let mut lines = BufReader::new(gate.stderr.as_mut().unwrap()).lines().map(Result::unwrap);
    let address = lines.find_map(|line| Some(line.split_once("http://")?.1.split_once("/metrics")?.0.to_owned()));
    assert!(lines.any(|line| line.contains("rehearsing")));

    let (mut client, mut metrics) = (TcpStream::connect(address.unwrap()).unwrap(), String::new());
    client.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").unwrap();
    client.read_to_string(&mut metrics).unwrap();
    succeed(Command::new("kill").args(["-INT", &gate.id().to_string()]));
    project.finish(gate).exits(130);
    assert_each_line("live-metrics.txt", |name| metrics.contains(&format!("\n{name} ")));
}
