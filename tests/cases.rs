//! Runs each file under `tests/cases` as a migration on the shop in `tests/snapshots`. A new case is a new file, with
//! these lines at its top:
//!
//! - `-- expect: pass`, `failed SQLSTATE LINE`, `offline TABLE read|write LINE` or `breaking OBJECT LINE`, with the
//!   line to blame
//! - `-- expect on ENGINE: ...` where a flavour differs
//! - `-- warnings: ID ...`, exactly those that the run gives; `ID?` is one that depends on timing
//! - `-- long-transaction: 3s`, or `3s write`
//!
//! The labels are model-labelled. Lines are counted from the first below these.

mod support;

use std::collections::BTreeSet;
use std::fs;

use libtest_mimic::{Arguments, Trial};
use support::*;

/// `make test` runs every case on the installed servers. MySQL shares most code with MariaDB, but not its lock views, so
/// it gets each kind of lock and one case of each other verdict. `make matrix` runs every case on every server.
const ALSO_IN_MAKE_TEST: &[(Server, &str)] = &[
    (POSTGRES_17, "one_row_among_many"),
    (MARIADB_11, "gap_in_an_index"),
    (
        MYSQL_9,
        "gap_that_only_innodb_shows global_read_lock lock_tables_for_writing one_row_that_only_a_search_finds
         queue_behind_a_long_transaction queue_avoided_by_retries seed_gets_the_next_ids column_dropped
         rows_break_a_unique_index",
    ),
];

fn main() -> std::process::ExitCode {
    let mut trials = Vec::new();
    for server in [POSTGRES, POSTGRES_17, POSTGRES_18, MYSQL_9, MARIADB, MARIADB_11] {
        let chosen = ALSO_IN_MAKE_TEST.iter().filter(|(it, _)| *it == server);
        let mut chosen: BTreeSet<_> = chosen.flat_map(|(_, names)| names.split_whitespace()).collect();
        for entry in fs::read_dir(repository("tests/cases").join(server.family())).unwrap() {
            let path = entry.unwrap().path();
            let name = path.file_stem().unwrap().display().to_string();
            let is_in_make_test = server.version.is_none() || chosen.remove(name.as_str());
            let trial = Trial::test(format!("{}::{name}", server.name()), move || {
                check(server, &fs::read_to_string(path)?);
                Ok(())
            });
            trials.push(trial.with_ignored_flag(!is_in_make_test));
        }
        assert!(chosen.is_empty(), "there is no such case: {chosen:?}");
    }
    trials.sort_by(|a, b| a.name().cmp(b.name()));
    libtest_mimic::run(&Arguments::from_args(), trials).exit_code()
}

fn label<'a>(case: &'a str, name: &str) -> Option<&'a str> {
    case.lines().find_map(|line| line.strip_prefix(&format!("-- {name}: ")))
}

fn expectation(server: Server, case: &str) -> &str {
    label(case, &format!("expect on {}", server.engine)).or(label(case, "expect")).unwrap()
}

fn project(server: Server, case: &str) -> Project {
    let labels = ["-- expect", "-- warnings:", "-- long-transaction:", "-- why:"];
    let sql: Vec<_> = case.lines().filter(|line| !labels.iter().any(|label| line.starts_with(label))).collect();
    let long_transaction = label(case, "long-transaction").map_or_else(String::new, |rule| {
        let (duration, access) = rule.split_once(' ').unwrap_or((rule, "read"));
        format!("workload: {{ long_transaction: {{ duration: {duration}, access: {access} }} }}")
    });
    Project::on(server).migration("change.sql", sql.join("\n")).file("gate.yaml", long_transaction)
}

/// Leaving out the queries on unaffected objects must cost no finding.
fn compare_with_trying_all(project: &Project, case: &str, chosen: &Run) {
    let mut command = project.command(&["gate.yaml"]);
    let all = project.finish(command.env("MIGRATION_GATE_TRY_ALL", "1").spawn().unwrap());
    let warnings = label(case, "warnings").unwrap_or_default();
    let findings = |run: &Run| {
        let ids = run.findings(&["select-star"]).into_iter().filter(|id| !warnings.contains(&format!("{id}?")));
        ids.map(|id| format!("{id} {} {}", run.finding(&id)["objects"], run.finding(&id)["locations"][0]["line"]))
            .collect::<Vec<_>>()
    };
    assert_eq!(all.report["checked"]["unaffected"], 0, "{}", all.output);
    assert_eq!((chosen.code, findings(chosen)), (all.code, findings(&all)), "{}\n{}", chosen.output, all.output);
}

fn check(server: Server, case: &str) {
    let project = project(server, case);
    let (run, expected) = (project.run(&["gate.yaml"]), expectation(server, case));
    let error = match expected.split(' ').collect::<Vec<_>>()[..] {
        ["pass"] => {
            assert_eq!(run.exits(0).has_statuses(&["applied"]).report["quadrant"], "online-compatible");
            None
        }
        ["breaking", ref object @ .., line] => {
            assert_eq!(run.exits(1).has_statuses(&["applied"]).report["quadrant"], "online-breaking");
            let finding = run.finding("breaking");
            assert!(finding["objects"][0].as_str().unwrap().ends_with(&object.join(" ")), "{finding}");
            assert_eq!(finding["locations"][0]["line"].to_string(), line, "{}", run.output);
            run.never_says("ecret");
            Some("breaking")
        }
        ["failed", sqlstate, line] => {
            run.exits(1)
                .has_statuses(&["failed"])
                .says(&format!("change.sql:{line}:"))
                .says(&format!("SQLSTATE {sqlstate}"));
            Some("migration-failed")
        }
        ["offline", ref table @ .., access, line] => {
            assert_eq!(run.exits(1).has_statuses(&["killed"]).report["availability"], "offline");
            let block = run.block(&table.join(" "), access);
            assert!(
                block["duration_ms"].as_u64() >= Some(1000) && block["line"] == line.parse::<u64>().unwrap(),
                "{block}\n{}",
                run.output
            );
            Some("blocked-over-budget")
        }
        _ => panic!("unknown label `{expected}`"),
    };
    let warnings: Vec<_> = label(case, "warnings").unwrap_or_default().split_whitespace().collect();
    let mut found = run.findings(&warnings);
    found.dedup();
    found.retain(|id| !warnings.contains(&format!("{id}?").as_str()));
    assert_eq!(
        found,
        warnings.into_iter().filter(|id| !id.ends_with('?')).chain(error).collect::<Vec<_>>(),
        "{}",
        run.output
    );
    // None is left out where the migration is killed or fails, since it never gets to the last pass.
    // A case that sleeps is about locks.
    let is_about_queries = !case.to_lowercase().contains("sleep(");
    if (is_about_queries || is_matrix())
        && server.version.is_none()
        && run.report["checked"]["unaffected"].as_u64() > Some(0)
    {
        compare_with_trying_all(&project, case, &run);
    }
}
