//! The Action and the workflows.

use std::process::Command;

use serde_json::json;

use crate::recipes::*;
use crate::runner::{Contexts, action};
use crate::support::*;

#[test]
fn the_action_fails_an_unsafe_migration_and_leaves_every_report() {
    let project = Project::on(POSTGRES)
        .file("service/db/1.sql", UNSAFE)
        .file("service/gate.yaml", "{ version: 1, snapshot: ../snapshot, migrations: db }");
    let with = json!({
        "gate-file": "gate.yaml", "working-directory": "service", "budget": "1s",
        "flags": "--provider local\n\n  --engine=postgres\n",
    });
    let (run, outputs) = action(&project, &with);
    run.exits(1).says("::error file=service/db/1.sql,line=1");
    assert_eq!(outputs["verdict"], "fail");
    for kind in ["json", "xml", "md", "sarif", "html"] {
        assert!(
            read(&project, &format!("{}/gate.{kind}", outputs["reports"])).contains("blocked-over-budget"),
            "{kind}"
        );
    }
    assert!(read(&project, "summary").contains("blocked-over-budget"));
}

#[test]
fn the_action_takes_its_inputs_as_text_and_no_old_pass_stands_for_a_refused_run() {
    let odd = "a b; $(touch ran) `touch ran` \"'";
    let project = Project::on(POSTGRES).file(&format!("{odd}/1.sql"), SAFE);
    let mut with = json!({
        "binary": GATE, "snapshot": "snap*", "migrations": odd, "reports": format!("{odd} reports"),
        "flags": format!("--provider local\n--engine postgres\n--metrics-file {odd}.prom"),
    });
    let (run, outputs) = action(&project, &with);
    run.exits(0);
    assert_eq!(outputs["verdict"], "pass");
    assert_eq!(report(&project, &format!("{odd} reports/gate.json"))["migrations"][0]["status"], "applied");
    assert!(project.path(&format!("{odd}.prom")).exists() && !project.path("ran").exists());

    with["budget"] = "--help".into();
    let (run, outputs) = action(&project, &with);
    run.exits(2).says("--budget");
    assert_eq!([&outputs["verdict"], &outputs["reports"]], ["", ""]);
}

/// A project with a gate file that the gate finds by itself, from the top or from `service/`.
fn with_sandbox(sandbox: &str) -> Project {
    let gate = format!("snapshot: snapshot\nmigrations: migrations\nsandbox:\n  pull: never\n  {sandbox}");
    Project::on(POSTGRES)
        .snapshot("CREATE TABLE orders AS SELECT 1 AS id;")
        .migration("1.sql", SAFE)
        .file("migration-gate.yaml", gate)
        .file("service/.keep", "")
}

const EXTERNAL: &str = "create: echo the clone is ordered >&2; false\n  destroy: 'true'";

#[test]
fn the_action_asks_for_docker_unless_another_place_is_named() {
    let whole_run = "--snapshot ../snapshot\n--migrations ../migrations\n--pull never";
    for (sandbox, mut with, place) in [
        ("# provider: local", json!({}), "docker"),
        ("provider: local", json!({}), "local"),
        ("provider: local", json!({ "gate-file": "../migration-gate.yaml" }), "local"),
        // The gate reads no file when the flags give a whole run.
        ("provider: local", json!({ "flags": whole_run }), "docker"),
        (EXTERNAL, json!({ "snapshot": "../snapshot" }), "docker"),
        ("provider: docker", json!({ "provider": "local" }), "local"),
    ] {
        let project = with_sandbox(sandbox);
        with["working-directory"] = "service".into();
        let (run, outputs) = action(&project, &with);
        run.exits(0);
        let server = &report(&project, &format!("{}/gate.json", outputs["reports"]))["server"];
        assert_eq!(server["provider"], place, "{sandbox} with {with}");
    }
    action(&with_sandbox(EXTERNAL), &json!({})).0.exits(3).says("the clone is ordered");
}

#[test]
fn without_docker_the_action_has_no_verdict_though_a_server_is_installed() {
    let project = with_sandbox("");
    let socket = project.path("absent.sock");
    let project =
        project.file("gate", format!("#!/bin/sh\nDOCKER_HOST=unix://{} exec {GATE} \"$@\"", socket.display()));
    project.shell("chmod +x gate");
    action(&project, &json!({ "binary": "./gate" })).0.exits(3).says("Docker");
    action(&project, &json!({ "binary": "./gate", "provider": "auto" })).0.exits(0).says("installed in");
}

#[test]
fn the_actions_cached_build_is_named_by_its_source() {
    let project = Project::on(POSTGRES);
    succeed(Command::new("cp").arg("-R").arg(repository("scripts")).arg(project.path("")));
    let key_after = |change: &str| {
        let runner = "RUNNER_TEMP=/tmp RUNNER_OS=Linux RUNNER_ARCH=X64 GITHUB_OUTPUT=/dev/stdout";
        project.shell(&format!("{change}; {runner} bash scripts/action name-build | grep ^key="))
    };
    let first = key_after("echo a >main.rs");
    assert_eq!(first, key_after("mkdir target; touch target/built main.rs"));
    assert_ne!(first, key_after("echo b >main.rs"));
}

#[test]
#[ignore = "run by `make ship`"]
fn githubs_recipes_fail_a_pull_request_and_compare_one_night_with_the_last() {
    let pull_request = yaml("deploy/github/pull-request.yml");
    let gate = items(&pull_request["jobs"]["rehearse"]["steps"]).find(|step| step["id"] == "gate").unwrap();
    action(&team(UNSAFE), &gate["with"]).0.exits(1).says("::error file=db/migrations/1.sql").says("in Docker, from");

    let (project, nightly) = (team(SAFE), yaml("deploy/github/nightly.yml"));
    for night in ["1", "2"] {
        let mut contexts = Contexts::of(&[("github.run_id", night)]);
        contexts.run(&project, &nightly["jobs"]["rehearse"]["steps"]).exits(0);
    }
    assert_has_an_earlier_run(&report(&project, "migration-gate-reports/gate.json"));
    for step in items(&nightly["jobs"]["rehearse"]["steps"]).filter(|step| step["with"].get("key").is_some()) {
        assert_eq!(project.path(text(&step["with"]["path"])).read_dir().unwrap().count(), 2);
    }
}

#[test]
fn the_nightly_job_writes_a_twin_on_which_a_pull_request_fails_without_the_backup() {
    let steps = |recipe: &str| {
        let recipe = yaml(&format!("deploy/github/{recipe}.yml"));
        items(&recipe["jobs"]["rehearse"]["steps"]).filter(|step| step["id"] != "propose").cloned().collect()
    };
    let project = team(SAFE);
    Contexts::default().run(&project, &steps("twin-nightly")).exits(0);
    assert!(!read(&project, "db/production.twin").contains("secret1"));

    project.shell("rm -r backups snapshot");
    let project = project.file("db/migrations/1.sql", UNSAFE);
    let run = Contexts::default().run(&project, &steps("twin-pull-request"));
    run.exits(1).says("::error file=db/migrations/1.sql").says("::notice title=twin::");
}
