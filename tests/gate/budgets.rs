//! The budgets beside the one for any query.

use crate::support::*;

fn hold(table: &str, seconds: f64) -> String {
    format!("LOCK TABLE {table}; SELECT pg_sleep({seconds});")
}

fn run(gate: &str, files: &[String]) -> Run {
    let project =
        Project::on(POSTGRES).file("gate.yaml", format!("snapshot: snapshot\nmigrations: migrations\n{gate}"));
    let project = files.iter().zip(1..).fold(project, |project, (sql, n)| project.migration(&format!("{n}.sql"), sql));
    project.gate(&["run", "gate.yaml", "--provider", "local", "--json", "report.json"])
}

#[test]
fn an_availability_is_a_share_of_the_day() {
    assert_eq!(run("budget: { sla: 99.9% }", &["SELECT 1".into()]).exits(0).report["budget_ms"], 86_400);
    run("budget: { sla: 99.9%, block: 1s }", &["SELECT 1".into()])
        .exits(2)
        .says("gate.yaml:3:")
        .says("keep one of them");
}

#[test]
fn a_table_may_have_less_or_more_than_the_rest() {
    let strict = run("budget: { tables: { clicks: 1s, ordrs: 1s } }", &[hold("ledger", 1.5), hold("clicks", 30.0)]);
    strict
        .exits(1)
        .has_statuses(&["applied", "killed"])
        .finds(&["unmatched-name", "blocked-over-budget"])
        .says("(budget 1s)")
        .says("did you mean `orders`?");
    run("budget: { block: 2s, tables: { 'public.cl*': 1m } }", &[hold("clicks", 3.0)]).exits(0).finds(&["long-lock"]);
}

#[test]
fn short_waits_add_up() {
    let run = run("budget: { total: 3s }", &vec![hold("clicks", 1.0); 12]);
    run.exits(1).finds(&["blocked-in-total"]);
    assert!(
        run.report["availability"] == "offline" && run.each("migrations", "status").contains(&"not-run".into()),
        "{}",
        run.output
    );
}

#[test]
fn a_file_that_is_begun_again_without_a_transaction_counts_once() {
    let procedure =
        "CREATE PROCEDURE work() LANGUAGE plpgsql AS $$ BEGIN LOCK clicks; PERFORM pg_sleep(4); COMMIT; END $$";
    run("budget: { total: 7s, runtime: 7s }", &[procedure.into(), "SELECT 1; CALL work()".into()])
        .exits(0)
        .says("so the file runs statement by statement");
}

#[test]
fn the_run_time_is_limited_though_nobody_waits() {
    run("budget: { runtime: 2s }", &["SELECT pg_sleep(60)".into()])
        .exits(1)
        .has_statuses(&["killed"])
        .finds(&["runtime-over-budget"]);
}

#[test]
fn an_accepted_wait_is_not_killed_and_spares_no_other_table() {
    let gate = "budget: 1.5s\naccept: { id: blocked-over-budget, object: ledger, reason: nobody reads it at night }";
    run(gate, &[hold("ledger", 2.5)]).exits(0).has_statuses(&["applied"]).finds(&["blocked-over-budget"]);
    run(gate, &[hold("ledger", 2.5), hold("clicks", 30.0)]).exits(1).has_statuses(&["applied", "killed"]);
}
