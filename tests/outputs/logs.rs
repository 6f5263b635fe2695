//! The logs on standard error.

use serde_json::Value;

use crate::sample::*;
use crate::support::*;

#[test]
fn as_json_every_line_is_an_event() {
    let project = failing();
    let events = |flags: &[&str]| {
        let stderr = project.command(&["--log-format", "json", "-v"]).args(flags).output().unwrap().stderr;
        let read = |line: &str| serde_json::from_str(line).unwrap_or_else(|_| panic!("not JSON: {line}"));
        String::from_utf8(stderr).unwrap().lines().map(read).collect::<Vec<Value>>()
    };
    let all = events(&[]);
    let has = |event: &str, field: &str, value: &str| all.iter().any(|it| it["event"] == event && it[field] == value);
    assert!(has("migration", "file", FILE) && has("statement", "level", "DEBUG"), "{all:#?}");
    assert!(has("finding", "id", "blocked-over-budget") && has("verdict", "verdict", "fail"), "{all:#?}");
    assert_eq!(events(&["--snapshot", "absent"]).last().unwrap()["level"], "ERROR");
}

#[test]
fn rust_log_chooses_the_level_and_no_level_shows_a_row() {
    for server in and_in_matrix([POSTGRES], MARIADB) {
        let project = Project::on(server)
            .snapshot("CREATE TABLE people (name varchar(20));\nINSERT INTO people VALUES ('Secret'), ('Secret');")
            .migration("1.sql", "CREATE UNIQUE INDEX one ON people (name);");
        let run = project.output_of(project.command(&["--no-cache"]).env("RUST_LOG", "trace"));
        run.exits(1).says("DEBUG").says("event=\"verdict\"").never_says("Secret");
    }
    passing().run(&[]).exits(0).never_says("DEBUG").never_says("INFO");
}
