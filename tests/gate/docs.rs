//! The docs and the published schemas, held to what the binary does.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::{Value, json};

use crate::support::*;

fn files_in(folder: &Path, extension: &str) -> Vec<PathBuf> {
    let paths = folder.read_dir().unwrap().map(|entry| entry.unwrap().path());
    let files = paths.flat_map(|path| if path.is_dir() { files_in(&path, extension) } else { vec![path] });
    files.filter(|path| path.extension().is_some_and(|own| own == extension)).collect()
}

fn blocks(page: &str, language: &str) -> Vec<String> {
    let text = fs::read_to_string(repository(page)).unwrap();
    text.split(&format!("```{language}\n")).skip(1).map(|rest| rest.split_once("```").unwrap().0.to_owned()).collect()
}

fn validates(schema: &str, files: &[PathBuf]) -> bool {
    let mut checker = Command::new(python_tool("check-jsonschema"));
    checker
        .arg("--schemafile")
        .arg(repository(&format!("schemas/{schema}.json")))
        .args(files)
        .status()
        .unwrap()
        .success()
}

#[test]
fn the_schemas_take_every_file_that_we_ship_and_refuse_a_mistake() {
    let project = Project::on(POSTGRES).file("bad.yaml", "budget: { blok: 1s }\nqueries: [{ name: a }]");
    let mut files = files_in(&repository("gates"), "yaml");
    for (at, block) in ["gate-file", "compatibility", "data"]
        .iter()
        .flat_map(|it| blocks(&format!("docs/{it}.md"), "yaml"))
        .enumerate()
    {
        files.push(project.path(&format!("{at}.yaml")));
        fs::write(files.last().unwrap(), block).unwrap();
    }
    let (workloads, gates): (Vec<_>, Vec<_>) =
        files.into_iter().partition(|file| fs::read_to_string(file).unwrap().contains("\nqueries:"));
    for (schema, files) in [("gate", gates), ("workload", workloads)] {
        assert!(
            files.len() > 5 && validates(schema, &files) && !validates(schema, &[project.path("bad.yaml")]),
            "{schema}"
        );
    }
}

/// For each place where the schema lists keys: a file with an unknown key there, and those keys.
fn sections(schema: &Value) -> Vec<(Value, Vec<String>)> {
    let choices = schema["anyOf"].as_array().into_iter().flatten().filter(|choice| choice.get("items").is_none());
    let mut found: Vec<_> = choices.flat_map(sections).collect();
    found.extend(schema.get("items").into_iter().flat_map(sections).map(|(file, keys)| (json!([file]), keys)));
    if let Some(properties) = schema["properties"].as_object() {
        found.push((json!({ "unknown": 1 }), properties.keys().cloned().collect()));
        found.extend(properties.iter().flat_map(|(key, inner)| {
            sections(inner).into_iter().map(move |(file, keys)| (json!({ key: file }), keys))
        }));
    }
    found
}

#[test]
fn the_schemas_have_exactly_the_keys_that_the_gate_reads() {
    for (name, flags) in [("gate", &["keys.yaml"][..]), ("workload", &["--workload", "keys.yaml"])] {
        let schema = serde_json::from_slice(&fs::read(repository(&format!("schemas/{name}.json"))).unwrap()).unwrap();
        let sections = sections(&schema);
        assert!(sections.len() > 1);
        for (file, mut keys) in sections {
            let run =
                Project::on(POSTGRES).migration("1.sql", "SELECT 1").file("keys.yaml", file.to_string()).run(flags);
            let valid =
                run.exits(2).output.split_once("(valid here: ").unwrap_or_else(|| panic!("{file}: {}", run.output)).1;
            let mut valid: Vec<_> = valid.split_once(')').unwrap().0.split(", ").collect();
            valid.sort();
            keys.sort();
            assert_eq!(valid, keys, "{file}");
        }
    }
}

#[test]
fn every_finding_has_its_section() {
    let docs = fs::read_to_string(repository("docs/findings.md")).unwrap();
    let listed = fs::read_to_string(repository("src/model/finding_id.rs")).unwrap();
    let mut documented: Vec<_> = docs.split("\n### `").skip(1).map(|rest| rest.split_once('`').unwrap().0).collect();
    documented.sort();
    assert_eq!(listed.split('"').skip(1).step_by(2).collect::<Vec<_>>(), documented);
}

#[test]
fn every_link_leads_to_a_file_and_a_heading() {
    let anchor = |heading: &str| {
        heading.trim_start_matches('#').trim().to_lowercase().replace(' ', "-").replace(['`', ',', '\''], "")
    };
    for page in files_in(&repository("docs"), "md").into_iter().chain([repository("README.md")]) {
        let text = fs::read_to_string(&page).unwrap();
        let links = text.split("](").skip(1).map(|rest| rest.split_once(')').unwrap().0);
        for link in links.filter(|link| !link.contains("://")) {
            let (file, heading) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { page.parent().unwrap().join(file) };
            let has_heading = || {
                fs::read_to_string(&target)
                    .unwrap()
                    .lines()
                    .any(|line| line.starts_with('#') && anchor(line) == heading)
            };
            assert!(target.exists() && (heading.is_empty() || has_heading()), "{link} in {}", page.display());
        }
    }
}

#[test]
fn the_commands_of_getting_started_reach_a_verdict() {
    let project = Project::on(POSTGRES).migration("1.sql", "ALTER TABLE customers ADD phone text");
    fs::rename(project.path("snapshot"), project.path("last-night.dump")).unwrap();
    let runs = blocks("docs/getting-started.md", "sh")[1]
        .lines()
        .map(|line| {
            let mut words: Vec<_> = line.split(' ').skip(1).collect();
            words.extend(["--provider", "local"].into_iter().filter(|_| !line.contains("init")));
            project.gate(&words).exits(0).output.clone()
        })
        .collect::<Vec<_>>();
    assert!(runs[2].contains("online-compatible"), "{runs:?}");
}

#[test]
fn the_gate_files_and_the_workload_of_the_docs_run() {
    let examples = [blocks("docs/compatibility.md", "yaml"), blocks("docs/data.md", "yaml")].concat();
    let [retiring, workload, checks] = &examples[..] else { panic!("the pages have other examples") };
    let project = Project::on(POSTGRES).file("gate.yaml", retiring).file("shop.yaml", workload);
    let project = project.migration("1.sql", "ALTER TABLE customers DROP CONSTRAINT customers_email_key");
    project.run(&["gate.yaml", "--workload", "shop.yaml"]).exits(0).finds(&["unused-acceptance"]);

    let snapshot = "CREATE TABLE customers AS SELECT 1 AS id, 'a'::text AS first_name, 'b'::text AS last_name;
        CREATE TABLE orders (id serial PRIMARY KEY, total int, note text); INSERT INTO orders (total) VALUES (3);
        CREATE TABLE contacts (id serial PRIMARY KEY, name text);";
    let sql = "ALTER TABLE customers ADD full_name text DEFAULT 'a b'; ALTER TABLE orders ADD cents int DEFAULT 300;";
    project.snapshot(snapshot).file("gate.yaml", checks).migration("1.sql", sql).run(&["gate.yaml"]).exits(0);

    let project = Project::on(POSTGRES_17)
        .file("gate.yaml", &blocks("docs/gate-file.md", "yaml")[0])
        .file("db/migrations/1.sql", "SELECT 1");
    let project = project.file("backups/night.dump", "CREATE TABLE t AS SELECT 1 AS a;");
    let flags = POSTGRES_17.flags();
    project
        .gate(&["run", "gate.yaml"].into_iter().chain(flags.iter().map(String::as_str)).collect::<Vec<_>>())
        .exits(0);
    assert!(project.path("out/gate.json").exists());
}
