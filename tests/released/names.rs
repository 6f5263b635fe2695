//! The release's flags, keys, finding ids, Action inputs and make targets.

use std::process::Command;

use serde_json::Value;

use crate::support::*;
use crate::{assert_each_line, read};

/// Spellings that the release took, and that neither its docs nor its help showed.
const UNDOCUMENTED: [&str; 3] = ["postgresql", "--max-size", "--max-age"];

/// Enough command lines to have each of a line's alternatives with each of its commands.
fn command_lines(line: &str) -> Vec<Vec<&str>> {
    let words: Vec<Vec<_>> =
        line.split(' ').map(|word| word.split('|').filter(|it| !UNDOCUMENTED.contains(it)).collect()).collect();
    let (commands, flags) = words.split_first().unwrap();
    let nth = |command, n: usize| [command].into_iter().chain(flags.iter().map(|it| it[n % it.len()])).collect();
    let most = flags.iter().map(Vec::len).max().unwrap_or(1);
    commands.iter().flat_map(|command| (0..most).map(move |n| nth(*command, n))).collect()
}

#[test]
fn every_command_takes_its_flags() {
    let project = Project::on(POSTGRES);
    // All that comes before --help is parsed, and nothing is run.
    let is_taken = |line: &str| {
        command_lines(line).iter().all(|words| project.gate(&[words, &["--help"][..]].concat()).code == Some(0))
    };
    assert_each_line("flags.txt", is_taken);
    assert!(!is_taken("run --absent") && !is_taken("run --pull never|absent") && !is_taken("run|absent"));
}

fn has_key(schema: &Value, path: &[&str]) -> bool {
    let Some((key, inner)) = path.split_first() else { return true };
    let mut forms = schema["anyOf"].as_array().into_iter().flatten().chain(schema.get("items"));
    schema["properties"].get(key).is_some_and(|it| has_key(it, inner)) || forms.any(|form| has_key(form, path))
}

/// `tests/gate/docs.rs` holds these schemas to the keys that the gate reads.
#[test]
fn every_key_is_in_todays_schemas() {
    for name in ["gate", "workload"] {
        let schema = serde_json::from_str(&read(repository(&format!("schemas/{name}.json")))).unwrap();
        assert_each_line(&format!("{name}-keys.txt"), |key| has_key(&schema, &key.split('.').collect::<Vec<_>>()));
        assert!(!has_key(&schema, &["version", "absent"]));
    }
}

#[test]
fn every_finding_keeps_its_id_in_the_code_and_in_the_docs() {
    let all_of = |pattern: &str| -> String {
        glob::glob(repository(pattern).to_str().unwrap()).unwrap().map(|file| read(file.unwrap())).collect()
    };
    let (code, docs) = (all_of("src/**/*.rs"), all_of("docs/**/*.md"));
    assert_each_line("findings.txt", |id| code.contains(&format!("\"{id}\"")) && docs.contains(&format!("# `{id}`")));
}

#[test]
fn the_action_has_its_inputs_and_outputs() {
    let action: Value = serde_yaml::from_str(&read(repository("action.yml"))).unwrap();
    assert_each_line("action.txt", |name| action.pointer(&format!("/{}", name.replace('.', "/"))).is_some());
}

#[test]
fn make_has_its_targets() {
    assert_each_line("make-targets.txt", |target| {
        let output = Command::new("make").args(["--dry-run", target]).current_dir(repository("")).output().unwrap();
        output.status.success() && String::from_utf8_lossy(&output.stdout).contains("scripts/setup")
    });
}
