//! JSON, JUnit, Markdown, SARIF and GitHub's output, each read by a parser that is not ours.

use std::process::Command;

use serde_json::{Value, json};

use crate::sample::*;
use crate::support::*;

const FORMATS: [&str; 6] = ["--json", "--junit", "--markdown", "--sarif", "--html", "--metrics-file"];

/// Each case's name, and the tag, message and text of what is in it.
fn junit(report: &Value) -> Vec<Value> {
    let cases = rendered(report, "--junit", "out").python(
        "import json, xml.etree.ElementTree as xml
inner = lambda case: {it.tag: [it.get('message'), it.text] for it in case if it.tag != 'system-out'}
print(json.dumps([{'name': it.get('name'), **inner(it)} for it in xml.parse('out').iter('testcase')]))",
    );
    cases.as_array().unwrap().clone()
}

/// The elements and the text that GitHub's own parser makes of it, with raw HTML let through.
fn markdown(project: &Project, file: &str) -> (Vec<String>, String) {
    let page = project.python(&format!(
        "import cmarkgfm, html.parser, json
page, tags, text = html.parser.HTMLParser(), set(), []
page.handle_starttag, page.handle_data = lambda tag, _: tags.add(tag), text.append
source = open('{file}', encoding='utf-8').read()
page.feed(cmarkgfm.markdown_to_html_with_extensions(source, cmarkgfm.cmark.Options.CMARK_OPT_UNSAFE, ['table', \
'autolink']))
print(json.dumps([sorted(tags), ''.join(text)]))"
    ));
    serde_json::from_value(page).unwrap()
}

#[test]
fn report_makes_each_file_of_a_run_again_byte_for_byte() {
    let project = failing();
    let flags =
        |folder: &str| FORMATS.iter().flat_map(|it| [it.to_string(), format!("{folder}/{it}")]).collect::<Vec<_>>();
    project.output_of(project.command(&[]).args(flags("first"))).exits(1);
    project.shell("rm -r migrations snapshot");
    project.output_of(project.binary().args(["report", "first/--json"]).args(flags("again"))).exits(0);
    for format in FORMATS {
        assert_eq!(project.read(&format!("first/{format}")), project.read(&format!("again/{format}")), "{format}");
    }
    project.gate(&["report", "first/--json"]).exits(0).says("error[blocked-over-budget]").says("FAIL");
}

#[test]
fn report_refuses_what_is_no_report() {
    let project = project().file("cut.json", &failed().to_string()[..200]).file("new.json", r#"{"schema_version": 2}"#);
    project.gate(&["report", "cut.json"]).exits(2).says("cut.json is not a report");
    project.gate(&["report", "new.json"]).exits(2).says("upgrade migration-gate");
    project.gate(&["report", "absent.json"]).exits(2).says("cannot read absent.json");
}

#[test]
fn the_largest_numbers_break_no_format() {
    fn swell(value: &mut Value, to: u64) {
        match value {
            Value::Array(items) => {
                items.truncate(3);
                items.iter_mut().for_each(|item| swell(item, to));
            }
            Value::Object(fields) => fields.iter_mut().for_each(|(name, field)| match field.is_u64() {
                true if name.ends_with("change_bytes") => *field = if to == 0 { i64::MIN } else { i64::MAX }.into(),
                true if !["schema_version", "line"].contains(&name.as_str()) => *field = to.into(),
                _ => swell(field, to),
            }),
            _ => {}
        }
    }
    for to in [0, u64::MAX] {
        let mut report = crowded();
        swell(&mut report, to);
        let project = project().file("run.json", report.to_string()).file("old/1.json", failed().to_string());
        let flags = FORMATS.iter().flat_map(|it| [it.to_string(), format!("out{it}")]);
        project.output_of(project.binary().args(["report", "run.json", "--github"]).args(flags)).exits(0);
        project.gate(&["report", "run.json", "--baseline", "old"]).exits(0).says("FAIL");
    }
}

#[test]
fn reports_fit_the_published_schema() {
    let project = rendered(&crowded(), "--json", "crowded.json").file("failed.json", failed().to_string());
    let project = project
        .migration("1.sql", "SELECT 1;")
        .file("wrong.json", failed().to_string().replace("\"killed\"", "\"dead\""));
    project.run(&["--provider", "docker", "--image", "migration-gate/absent:1"]).exits(3);
    let check = |files: &[&str]| {
        let mut check = Command::new(python_tool("check-jsonschema"));
        check.arg("--schemafile").arg(repository("schemas/report.json")).args(files).current_dir(project.path(""));
        check
    };
    succeed(&mut check(&["crowded.json", "failed.json", "report.json"]));
    assert!(!check(&["wrong.json"]).output().unwrap().status.success());
}

#[test]
fn junit_has_a_case_for_each_migration() {
    let cases = junit(&failed());
    assert_eq!(cases.iter().map(|it| it["name"].as_str().unwrap()).collect::<Vec<_>>(), ["1.sql", FILE, "3.sql"]);
    assert_eq!(cases[0], json!({ "name": "1.sql" }));
    assert!(cases[1]["failure"][0].as_str().unwrap().contains(TABLE), "{cases:?}");
    assert!(cases[1]["failure"][1].as_str().unwrap().contains(SCRIPT), "{cases:?}");
    assert!(cases[2]["skipped"].is_array());
    assert_eq!(junit(&crowded()).len(), 201);
}

#[test]
fn junit_is_not_green_when_there_is_no_verdict() {
    let run = passing().run(&["--provider", "docker", "--image", "migration-gate/absent:1"]);
    let cases = junit(&run.exits(3).report);
    assert!(cases.iter().any(|it| it["error"][0].as_str().is_some_and(|it| it.contains("absent:1"))), "{cases:?}");
}

#[test]
fn markdown_keeps_text_as_text_and_fits_in_a_comment() {
    const OURS: &str = "code details h2 h3 li p pre strong sub summary table tbody td th thead tr ul";
    for report in [failed(), crowded()] {
        let project = rendered(&report, "--markdown", "out");
        let (tags, text) = markdown(&project, "out");
        assert!(tags.iter().all(|tag| OURS.split(' ').any(|ours| ours == tag)), "{tags:?}");
        assert!([TABLE, SCRIPT, "FAIL", "killed"].iter().all(|words| text.contains(words)), "{text}");
        assert!(project.read("out").len() < 65_536);
    }
}

#[test]
fn sarif_points_at_the_statement() {
    let sarif = rendered(&failed(), "--sarif", "out").json("out");
    let result = &sarif["runs"][0]["results"][0];
    let place = &result["locations"][0]["physicalLocation"];
    assert_eq!([&sarif["version"], &result["ruleId"], &result["level"]], ["2.1.0", "blocked-over-budget", "error"]);
    assert_eq!(place["artifactLocation"]["uri"], "migrations/2%20%3Cb%3E%26%2C%25.sql");
    assert_eq!(place["region"]["startLine"], 2);
    let text = result["message"]["text"].as_str().unwrap();
    assert!(text.contains(TABLE) && text.contains(r"\[a\](b)"), "{text}");
}

#[test]
fn on_github_a_run_annotates_from_the_top_of_the_repository_and_adds_to_the_summary() {
    let project = project()
        .file(".git/HEAD", "")
        .file("summary.md", "an earlier step\n")
        .file("shop/db/1,a.sql", "SELECT 1;\nSELECT \"<b>\n::stop-commands::x ##[error]\";");
    let mut command = project.command(&["--snapshot", "../snapshot", "--migrations", "db"]);
    command.current_dir(project.path("shop")).env("GITHUB_ACTIONS", "true");
    let run = project.output_of(command.env("GITHUB_STEP_SUMMARY", project.path("summary.md")));
    let commands: Vec<_> = run.exits(1).output.lines().filter(|line| line.trim_start().starts_with("::")).collect();
    assert_eq!(commands.len(), 1, "{}", run.output);
    assert!(
        commands[0].starts_with("::error file=shop/db/1%2Ca.sql,line=2,col=1,title=migration-failed::"),
        "{commands:?}"
    );
    assert!(run.output.lines().all(|line| line == commands[0] || !line.contains("##[")), "{}", run.output);
    let (_, summary) = markdown(&project, "summary.md");
    assert!(summary.starts_with("an earlier step") && summary.contains("FAIL") && summary.contains("<b>"), "{summary}");
}
