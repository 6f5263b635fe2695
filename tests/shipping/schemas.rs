//! The recipes against the schemas that their platforms publish.

use std::fs;
use std::process::Command;

use crate::recipes::*;
use crate::support::*;

#[test]
fn the_recipes_fit_their_schemas_and_a_misspelt_key_does_not() {
    let workflow = ["check-jsonschema", "--builtin-schema=vendor.github-workflows"].as_slice();
    let cron_job = ["kubernetes-validate", "--strict", "--kubernetes-version=1.29"].as_slice();
    let cases = [
        (["check-jsonschema", "--builtin-schema=vendor.github-actions"].as_slice(), "action.yml", "description:"),
        (workflow, "deploy/github/*", "timeout-minutes:"),
        (workflow, ".github/workflows/*", "timeout-minutes:"),
        (&["check-jsonschema", "--builtin-schema=vendor.gitlab-ci"], "deploy/gitlab/*", "artifacts:"),
        (cron_job, "deploy/kubernetes/*.yaml", "restartPolicy:"),
    ];
    let project = Project::on(POSTGRES);
    for (checker, pattern, key) in cases {
        let files = glob::glob(repository(pattern).to_str().unwrap()).unwrap();
        // GitLab's schema looks into a job only when it is not hidden.
        let shown = |text: String| text.replace("\n.migration-gate:", "\nshown:");
        let recipes: Vec<_> = files.map(|file| shown(fs::read_to_string(file.unwrap()).unwrap())).collect();
        let check = |recipe: &str| {
            let copy = project.path("recipe.yaml");
            fs::write(&copy, recipe).unwrap();
            finish(&project, Command::new(python_tool(checker[0])).args(&checker[1..]).arg(copy))
        };
        for recipe in &recipes {
            check(recipe).exits(0).never_says("WARN");
        }
        check(&recipes[0].replace(key, "misspelt:")).exits(1).says("recipe.yaml");
    }
}
