//! The files that `fix` writes for each tool. The proof sends them as that tool would.

use serde_json::Value;

use crate::support::*;
use crate::{files_in, fix, refuses, with_items};

const UNIQUE: &str = "-- One each.\nALTER TABLE items ADD CONSTRAINT one_label UNIQUE (label);";

fn names(project: &Project) -> Vec<String> {
    files_in(&project.path("migrations")).into_keys().collect()
}

#[test]
fn sqlx_gets_a_file_for_each_step_and_later_versions_move() {
    let project = with_items()
        .migration("1_unique.up.sql", UNIQUE)
        .migration("1_unique.down.sql", "ALTER TABLE items DROP CONSTRAINT one_label;")
        .migration("2_notes.up.sql", "CREATE TABLE notes (id int);")
        .migration("2_notes.down.sql", "DROP TABLE notes;");
    let reports = ["--sarif", "fix.sarif", "--markdown", "fix.md"];
    let run = fix(&project, &[&["--write", "--tool", "sqlx", "--rollback"], &reports[..]].concat());
    run.exits(0).says("2_notes.up.sql becomes 3_notes.up.sql");
    let expected =
        ["1_unique", "2_unique_step2", "3_notes"].map(|name| ["down", "up"].map(|way| format!("{name}.{way}.sql")));
    assert_eq!(names(&project), expected.concat());
    let files = files_in(&project.path("migrations"));
    assert!(files["1_unique.up.sql"].starts_with("-- no-transaction\n-- One each.\n"));

    assert_eq!(run.finding("long-lock")["fix_proven"], true);
    let read = |name: &str| std::fs::read_to_string(project.path(name)).unwrap();
    assert!(read("fix.md").contains("a proven fix") && read("fix.md").contains(files["1_unique.up.sql"].trim_end()));
    let sarif: Value = serde_json::from_str(&read("fix.sarif")).unwrap();
    let results = sarif["runs"][0]["results"].as_array().unwrap();
    let changes = &results.iter().find(|it| it["ruleId"] == "long-lock").unwrap()["fixes"][0]["artifactChanges"];
    assert_eq!(changes[0]["artifactLocation"]["uri"], "migrations/1_unique.up.sql");
    assert_eq!(changes[0]["replacements"][0]["insertedContent"]["text"], files["1_unique.up.sql"]);
}

#[test]
fn the_real_dbmate_applies_the_fix_and_rolls_it_back() {
    let down = "-- migrate:down\r\nALTER TABLE items DROP CONSTRAINT one_label;\r\n";
    let text = format!("-- migrate:up\r\n{}\r\n{down}", UNIQUE.replace('\n', "\r\n"));
    let project = with_items().migration("20260101000001_unique.sql", text);
    fix(&project, &["--write"]).exits(0);
    assert_eq!(names(&project), ["20260101000001_unique.sql", "20260101000002_unique_step2.sql"]);
    assert!(files_in(&project.path("migrations"))["20260101000001_unique.sql"].ends_with(down));

    let (_, server) = with_items().migration("1.sql", "SELECT 1").keep(&[]);
    let dbmate = format!("{} --url '{}' --no-dump-schema -d migrations", python_tool("dbmate"), server.plain_url());
    let constraints = || server.query("SELECT count(*) FROM pg_constraint WHERE conname = 'one_label'");
    project.shell(&format!("{dbmate} migrate"));
    assert_eq!(constraints(), "1");
    project.shell(&format!("{dbmate} rollback; {dbmate} rollback"));
    assert_eq!(constraints(), "0");
}

#[test]
#[ignore = "slow; run by `make matrix`"]
fn the_real_sql_migrate_applies_the_fix_and_rolls_it_back() {
    let sql = "UPDATE items SET price = price * 2;";
    let down = "-- +migrate Down\nALTER TABLE items DROP CONSTRAINT one_label;\nUPDATE items SET price = price / 2;\n";
    let project = with_items().migration("1_unique.sql", format!("-- +migrate Up\n{sql}\n{UNIQUE}\n{down}"));
    fix(&project, &["--write"]).exits(0);
    let first = &files_in(&project.path("migrations"))["1_unique.sql"];
    let own_down = down.split_once('\n').unwrap().1;
    assert!(first.starts_with("-- +migrate Up notransaction\n") && first.ends_with(own_down), "{first}");

    let (_, server) = with_items().migration("1.sql", "SELECT 1").keep(&[]);
    let config = format!("development: {{ dialect: postgres, datasource: '{}' }}", server.plain_url());
    let project = project.file("dbconfig.yml", config);
    let keys = "SELECT count(*) FROM pg_constraint WHERE conname = 'one_label'";
    let state = || server.query(&format!("SELECT max(price), ({keys}) FROM items"));
    // After the first step alone, the author's down must not run.
    let refused = project.shell("sql-migrate up -limit 1; sql-migrate down 2>&1 || true");
    assert!(refused.contains("all_steps_were_applied"), "{refused}");
    project.shell("sql-migrate up");
    assert_eq!(state(), "20000|1");
    project.shell("sql-migrate down -limit 0");
    assert_eq!(state(), "10000|0");
}

#[test]
fn goose_keeps_one_file_and_a_diff_changes_nothing() {
    let project = with_items().laid_out_for("goose", &[UNIQUE]);
    let before = files_in(&project.path("migrations"));
    let run = fix(&project, &[]);
    run.exits(0).says("+-- +goose NO TRANSACTION").says("+-- +goose StatementBegin").says("this change to 1 file");
    assert_eq!(files_in(&project.path("migrations")), before);
}

#[test]
#[ignore = "slow; run by `make matrix`"]
fn flyway_is_fixed_only_where_its_own_lock_would_not_hang_it() {
    let project = with_items().laid_out_for("flyway", &[UNIQUE]);
    refuses(&project, &["--write"], "postgresql.transactional.lock=false");
    let project = project.file("flyway.conf", "flyway.postgresql.transactional.lock=false\n");
    fix(&project, &["--write"]).exits(0);
    assert_eq!(files_in(&project.path("migrations"))["V1_1__a_step.sql.conf"], "executeInTransaction=false\n");
}

#[test]
fn drizzle_cannot_commit_as_it_goes() {
    refuses(
        &with_items().laid_out_for("drizzle", &[UNIQUE]),
        &["--write"],
        "all pending migrations in one transaction",
    );
}

#[test]
fn what_needs_no_fix_is_copied_as_it_is() {
    let project = with_items().migration("1.sql", "ALTER TABLE items ADD note text;");
    fix(&project, &["--out", "out"]).exits(0).says("NOTHING TO FIX");
    assert_eq!(files_in(&project.path("out")), files_in(&project.path("migrations")));
    fix(&project, &["--out", "out"]).exits(2).says("out exists");
    fix(&project, &["--command", "true"]).exits(2).says("fix rewrites SQL files");
}
