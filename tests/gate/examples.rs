//! The examples under `gates/examples`, some of them through the demo.

use crate::support::*;

fn demo(server: Server) -> Run {
    let project = Project::on(server);
    let run = project.finish(project.binary().arg("demo").args(server.flags()).spawn().unwrap());
    run.exits(0).says("unsafe.sql: killed").says("error[blocked-over-budget]").says("PROVEN");
    assert_eq!(project.path("tmp").read_dir().unwrap().count(), 0);
    run
}

#[test]
fn on_postgres_a_plain_index_is_killed_and_a_concurrent_one_passes() {
    demo(POSTGRES).says("holds ShareLock on tickets").says("+CREATE INDEX CONCURRENTLY");
}

#[test]
#[ignore = "slow; run by `make matrix`"]
fn on_mysql_the_conversion_is_killed_and_the_shadow_table_passes() {
    demo(MYSQL_9).says("--> mysql/charset/unsafe.sql:1:1");
}

#[test]
#[ignore = "slow; run by `make matrix`"]
fn mariadb_converts_in_place_so_the_demo_takes_a_change_that_blocks() {
    demo(MARIADB_11).says("without blocking").says("--> mysql/fulltext/unsafe.sql:1:1");
}

/// Runs a gate file as it stands, with only the server supplied.
fn example(server: Server, gate: &str) -> Run {
    let project = Project::on(server);
    let gate = repository(&format!("gates/examples/{}/{gate}.yaml", server.family()));
    project.finish(
        project.binary().arg("run").arg(gate).args(["--json", "report.json"]).args(server.flags()).spawn().unwrap(),
    )
}

#[test]
#[ignore = "slow; run by `make matrix`"]
fn the_demos_changes_pass_as_they_would_be_written_by_hand() {
    example(POSTGRES, "index/safe").exits(0).has_statuses(&["applied"]);
    example(MYSQL_9, "charset/safe").exits(0).has_statuses(&["applied"]);
}

/// The naive version fails with the finding that its file names, and with no other error. Gives both runs.
fn pair(server: Server, name: &str) -> (Run, Run) {
    let header =
        std::fs::read_to_string(repository(&format!("gates/examples/{}/{name}/unsafe.yaml", server.family()))).unwrap();
    let (naive, safe) = (example(server, &format!("{name}/unsafe")), example(server, &format!("{name}/safe")));
    let findings = naive.exits(1).each("findings", "id").into_iter().zip(naive.each("findings", "severity"));
    let mut errors: Vec<_> = findings.filter(|(_, severity)| severity == "error").map(|(id, _)| id).collect();
    errors.dedup();
    assert_eq!(errors, [header.split('`').nth(1).unwrap()], "{}", naive.output);
    assert_eq!(safe.exits(0).report["quadrant"], "online-compatible");
    (naive, safe)
}

#[test]
#[ignore = "slow; run by `make matrix`"]
fn two_names_are_merged_by_expanding_backfilling_and_contracting() {
    pair(POSTGRES, "merge-names").0.says("retired: [public.customers.first_name, public.customers.last_name]");
    example(POSTGRES, "merge-names/safe-contract").exits(0).has_statuses(&["applied"; 4]);
}

#[test]
fn columns_move_to_a_child_table_that_a_trigger_keeps_in_step() {
    pair(POSTGRES, "child-table").0.says("query `current: addresses` fails");
}

#[test]
fn a_column_is_renamed_while_both_versions_write() {
    pair(POSTGRES, "rename-column").0.says("query `v10: log in` fails");
}

#[test]
fn a_procedure_that_two_applications_call_gains_a_parameter() {
    pair(POSTGRES, "procedure").0.says("`shop: pay` fails").says("`billing: repeat a payment` fails");
}

#[test]
#[ignore = "slow; run by `make matrix`"]
fn a_constraint_is_validated_in_a_second_step() {
    pair(POSTGRES, "constraint").0.says("VALIDATE CONSTRAINT valid_iban");
}

#[test]
fn a_release_is_rolled_back_and_its_data_fix_stays() {
    let (naive, safe) = pair(POSTGRES, "rollback");
    naive.says("column public.payments.iban differs");
    assert_eq!(safe.report["rollback"]["status"], "restored");
    assert_eq!(safe.report["rollback"]["standalone"][0], "2_fix_countries.sql");
}

#[test]
#[ignore = "slow; run by `make matrix`"]
fn a_shadow_table_needs_all_three_triggers() {
    for server in [MYSQL_9, MARIADB_11] {
        pair(server, "shadow-table").0.says("updates and");
    }
}
