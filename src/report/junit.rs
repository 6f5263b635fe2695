//! JUnit XML: a test case for each migration, a command's included. A run that did not pass always has a case that did
//! not.

use std::time::Duration;

use anyhow::Result;
use quick_junit::{NonSuccessKind, TestCase, TestCaseStatus, TestSuite};

use super::wording::{self, line, lines};
use crate::model::{Cost, Finding, MigrationResult, Report, Severity, Status, Step, Verdict};

pub fn render(report: &Report) -> Result<String> {
    let labels: String = report.labels.iter().map(|(name, value)| format!(" {name}={value}")).collect();
    let name = line(&format!("migration-gate{labels}"));
    let mut unclaimed = wording::by_importance(report);
    let mut suite_of = |name: String, migrations: &[MigrationResult]| {
        let mut suite = TestSuite::new(name.as_str());
        for migration in migrations {
            for step in &migration.steps {
                let its: Vec<_> = unclaimed.extract_if(.., |finding| is_about_step(finding, step)).collect();
                let mut case = case(report, &step.name, step.status, &its);
                add_cost(&mut case, step.cost.as_ref());
                case.set_classname(name.as_str()).set_time(Duration::from_millis(step.duration_ms));
                let path = step.path.as_deref().and_then(|path| report.in_repository(path));
                case.extra.extend(path.map(|path| ("file".into(), line(path).into())));
                suite.add_test_case(case);
            }
            let its: Vec<_> = unclaimed.extract_if(.., |finding| is_about(finding, migration)).collect();
            // The command has a case of its own only for what none of its migrations accounts for.
            if its.is_empty() && migration.steps.last().is_some_and(|step| step.status == migration.status) {
                continue;
            }
            let in_steps = migration.steps.iter().map(|step| step.duration_ms).fold(0, u64::saturating_add);
            let mut case = case(report, &migration.name, migration.status, &its);
            add_cost(&mut case, migration.cost.as_ref());
            case.set_classname(name.as_str())
                .set_time(Duration::from_millis(migration.duration_ms.saturating_sub(in_steps)));
            case.extra.extend(report.in_repository(&migration.path).map(|path| ("file".into(), line(path).into())));
            suite.add_test_case(case);
        }
        suite
    };
    let mut suite = suite_of(name.clone(), &report.migrations);
    let rollback = report.rollback.as_ref().map(|it| suite_of(format!("{name} rollback"), &it.migrations));

    let (errors, warnings): (Vec<_>, Vec<_>) = unclaimed.into_iter().partition(|it| it.severity == Severity::Error);
    let mut others: Vec<_> = errors.iter().map(|it| case(report, &it.id, Status::Applied, &[it])).collect();
    if report.verdict != Verdict::Pass && report.findings.iter().all(|it| it.severity != Severity::Error) {
        others.push(case(report, "verdict", Status::Failed, &[]));
    } else if report.migrations.is_empty() && others.is_empty() {
        // Some readers fail a build whose report has no test.
        others.push(case(report, "nothing is pending", Status::Applied, &[]));
    }
    for mut case in others {
        case.set_classname(name.as_str()).set_time(Duration::ZERO);
        suite.add_test_case(case);
    }
    let twin: String = report.twin.iter().map(|twin| format!("{}\n", line(&twin.sentence()))).collect();
    suite.set_system_out(format!("{}\n{twin}{}", line(&wording::summary(report)), told(&warnings)));

    let mut all = quick_junit::Report::new(name.as_str());
    let mut total = Duration::ZERO;
    for mut suite in [suite].into_iter().chain(rollback) {
        let time = suite.test_cases.iter().filter_map(|case| case.time).fold(Duration::ZERO, Duration::saturating_add);
        total = total.saturating_add(time);
        suite.set_time(time);
        all.add_test_suite(suite);
    }
    Ok(all.set_time(total).to_string()?)
}

/// As output, since JUnit's own schema allows a case no properties.
fn add_cost(case: &mut TestCase, cost: Option<&Cost>) {
    if let Some(figures) = cost.and_then(super::cost::of_migration) {
        let warnings = case.system_out.as_ref().map(|text| format!("\n\n{}", text.as_str())).unwrap_or_default();
        case.set_system_out(format!("cost: {}{warnings}", line(&figures)));
    }
}

/// By its path, since a tool may give a migration and its rollback the same name.
fn is_about(finding: &Finding, migration: &MigrationResult) -> bool {
    match finding.locations.first() {
        Some(location) => location.path == migration.path,
        None => finding.objects.contains(&migration.name),
    }
}

fn is_about_step(finding: &Finding, step: &Step) -> bool {
    finding.locations.first().is_some_and(|location| location.migration.as_ref() == Some(&step.name))
}

fn case(report: &Report, name: &str, status: Status, findings: &[&Finding]) -> TestCase {
    let (errors, warnings): (Vec<&Finding>, Vec<_>) =
        findings.iter().copied().partition(|it| it.severity == Severity::Error);
    let has_stopped = matches!(status, Status::Killed | Status::Failed) && report.verdict != Verdict::Pass;
    let mut outcome = match () {
        () if errors.is_empty() && status == Status::NotRun => TestCaseStatus::skipped(),
        () if errors.is_empty() && !has_stopped => TestCaseStatus::success(),
        () if report.verdict == Verdict::Error => TestCaseStatus::non_success(NonSuccessKind::Error),
        () => TestCaseStatus::non_success(NonSuccessKind::Failure),
    };
    match errors.first() {
        Some(error) => {
            outcome.set_message(line(&error.message)).set_type(line(&error.id)).set_description(told(&errors))
        }
        None => outcome.set_message(wording::status(status)),
    };
    let mut case = TestCase::new(line(name), outcome);
    if !warnings.is_empty() {
        case.set_system_out(told(&warnings));
    }
    case
}

fn told(findings: &[&Finding]) -> String {
    let one = |it: &&Finding| format!("{}[{}]: {}\n{}", wording::severity(it), it.id, it.message, wording::details(it));
    lines(&findings.iter().map(one).collect::<Vec<_>>().join("\n\n"))
}
