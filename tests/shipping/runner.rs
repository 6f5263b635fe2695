//! Runs the steps of a workflow or of the Action as GitHub's runner does. Steps that use other actions are left out.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::symlink;
use std::process::Command;

use serde_json::Value;

use crate::recipes::*;
use crate::support::*;

/// GitHub's contexts by their dotted names, and as much of its expressions as the Action and the recipes use.
#[derive(Default)]
pub struct Contexts(pub BTreeMap<String, String>);

impl Contexts {
    pub fn of(values: &[(&str, &str)]) -> Self {
        Self(values.iter().map(|(name, value)| ((*name).to_owned(), (*value).to_owned())).collect())
    }

    fn get(&self, name: &str) -> String {
        self.0.get(name).cloned().unwrap_or_default()
    }

    fn fill(&self, template: &Value) -> String {
        let mut parts = text(template).split("${{ ");
        let first = parts.next().unwrap().to_owned();
        parts.map(|part| part.split_once(" }}").unwrap()).fold(first, |all, (name, rest)| all + &self.get(name) + rest)
    }

    fn allow(&self, step: &Value, has_failed: bool) -> bool {
        let condition = step["if"].as_str().unwrap_or("success()");
        let terms: Vec<_> = condition.trim_start_matches("${{ ").trim_end_matches(" }}").split(" && ").collect();
        let holds = |term: &&str| match term.split(' ').collect::<Vec<_>>()[..] {
            ["success()" | "always()" | "!cancelled()"] => true,
            [name] => !self.get(name).is_empty(),
            [name, operator, value] => (self.get(name) == value.trim_matches('\'')) == (operator == "=="),
            _ => panic!("cannot evaluate {term}"),
        };
        (!has_failed || matches!(terms[0], "always()" | "!cancelled()")) && terms.iter().all(holds)
    }

    /// Runs the steps as the runner does, and gives the first that failed or else the gate's.
    pub fn run(&mut self, project: &Project, steps: &Value) -> Run {
        let mut outcome: Option<Run> = None;
        for step in items(steps) {
            let id = format!("steps.{}", step["id"].as_str().unwrap_or_default());
            let has_failed = outcome.as_ref().is_some_and(|run| run.code != Some(0));
            if !self.allow(step, has_failed) {
                self.0.insert(format!("{id}.outcome"), "skipped".into());
                continue;
            }
            let (run, outputs) = match step["uses"].as_str().map(|name| name.split_once('@').unwrap().0) {
                None => self.shell(project, step),
                Some("OWNER/migration-gate") => action(project, &step["with"]),
                // The Action's cache has the program under test.
                Some("actions/cache/restore") if id == "steps.cache" => {
                    let folder = project.path(&self.fill(&step["with"]["path"])).join("bin");
                    if !folder.exists() {
                        fs::create_dir_all(&folder)
                            .and_then(|()| symlink(GATE, folder.join("migration-gate")))
                            .unwrap();
                    }
                    self.0.insert(format!("{id}.outputs.cache-hit"), "true".into());
                    continue;
                }
                Some(_) => continue,
            };
            self.0.extend(outputs.into_iter().map(|(name, value)| (format!("{id}.outputs.{name}"), value)));
            if !has_failed && (run.code != Some(0) || ["steps.run", "steps.gate"].contains(&id.as_str())) {
                outcome = Some(run);
            }
        }
        outcome.expect("the gate never ran")
    }

    pub fn shell(&self, project: &Project, step: &Value) -> (Run, BTreeMap<String, String>) {
        let script = text(&step["run"]);
        assert!(!script.contains("${{"), "an expression in `{script}` would be read as code");
        fs::write(project.path("outputs"), "").unwrap();
        let mut bash = Command::new("bash");
        bash.args(["--noprofile", "--norc", "-eo", "pipefail", "-c", script])
            .current_dir(project.path(&step.get("working-directory").map(|it| self.fill(it)).unwrap_or_default()))
            .envs([("GITHUB_ACTIONS", "true"), ("RUNNER_OS", "Linux"), ("RUNNER_ARCH", "X64")])
            .envs(
                ["run_id", "server_url", "api_url", "repository"]
                    .map(|name| (format!("GITHUB_{}", name.to_uppercase()), self.get(&format!("github.{name}")))),
            )
            .envs([("GITHUB_RUN_ATTEMPT", "1"), ("CI", "true"), ("NO_PROXY", "127.0.0.1"), ("no_proxy", "127.0.0.1")])
            .envs([("GITHUB_OUTPUT", "outputs"), ("GITHUB_STEP_SUMMARY", "summary")].map(|(k, v)| (k, project.path(v))))
            .envs(
                [("GITHUB_WORKSPACE", ""), ("RUNNER_TEMP", "tmp"), ("TMPDIR", "tmp")]
                    .map(|(k, v)| (k, project.path(v))),
            )
            .env("GITHUB_ACTION_PATH", repository(""))
            .env("XDG_CACHE_HOME", project.cache_home())
            .envs(entries(&step["env"]).map(|(name, value)| (name, self.fill(value))));
        let run = finish(project, &mut bash);
        let outputs = read(project, "outputs");
        (run, outputs.lines().map(|line| line.split_once('=').unwrap()).map(|(k, v)| (k.into(), v.into())).collect())
    }
}

/// Runs action.yml with these inputs, and gives its outputs.
pub fn action(project: &Project, with: &Value) -> (Run, BTreeMap<String, String>) {
    action_with_contexts(project, with, Contexts::default())
}

pub fn action_with_contexts(
    project: &Project,
    with: &Value,
    mut contexts: Contexts,
) -> (Run, BTreeMap<String, String>) {
    let action = yaml("action.yml");
    entries(with).for_each(|(name, _)| assert!(action["inputs"].get(name).is_some(), "the Action has no input {name}"));
    let given = |(name, input): (&String, &Value)| {
        Some((format!("inputs.{name}"), text(with.get(name).or(input.get("default"))?).to_owned()))
    };
    contexts.0.extend(entries(&action["inputs"]).filter_map(given));
    let run = contexts.run(project, &action["runs"]["steps"]);
    (run, entries(&action["outputs"]).map(|(name, output)| (name.clone(), contexts.fill(&output["value"]))).collect())
}
