//! No row's value reaches the terminal, a log or a report through a server's message.

use std::fs;

use crate::secrets::{REPORTS, keeps};
use crate::support::*;
use crate::watch::servers;

/// `active` and `storage` are words of the servers' own messages too.
const MARKS: &[&str] = &["qzx", "Qzx", "7654321", "active storage"];

const PEOPLE: &str = "
    CREATE TABLE people (id int PRIMARY KEY, name varchar(80), word varchar(40), mood varchar(40), debt int);
    INSERT INTO people VALUES (1, 'Qzx O''Qzx \"qzx\"\nqzx', 'qzx.qzx', 'active storage', 7654321),
        (2, 'Qzx O''Qzx \"qzx\"\nqzx', 'qzx.qzx', 'active storage', 7654321);";

const POSTGRES_TRIGGER: &str = "
    CREATE FUNCTION guard() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
        RAISE NOTICE 'checking %', OLD.mood;
        RAISE 'person % owes % in %', OLD.name, OLD.debt, OLD.mood USING ERRCODE = '42501', HINT = OLD.word;
    END $$;
    CREATE TRIGGER guard BEFORE DELETE ON people FOR EACH ROW EXECUTE FUNCTION guard();";

const MYSQL_TRIGGER: &str = "
DELIMITER //
CREATE TRIGGER guard BEFORE DELETE ON people FOR EACH ROW BEGIN
    DECLARE why text DEFAULT CONCAT('person ', OLD.name, ' owes ', OLD.debt, ' in ', OLD.mood);
    SIGNAL SQLSTATE '42000' SET MESSAGE_TEXT = why;
END//
";

const RAISED: &str = "person … owes … in …";

/// Each with what is left of its error.
const POSTGRES_FAILURES: &[(&str, &str)] = &[
    ("DELETE FROM people", RAISED),
    ("CREATE UNIQUE INDEX ON people (name)", r#"could not create unique index "people_name_idx""#),
    ("SELECT name::int FROM people", r#"invalid input syntax for type integer: "…""#),
    ("SELECT name::tsquery FROM people", r#"syntax error in tsquery: "…""#),
    ("SELECT word::regclass FROM people", r#"schema "…" does not exist"#),
    ("SELECT make_date(debt, 13, 1) FROM people", "date field value out of range: …"),
    ("DO $$ BEGIN EXECUTE 'SELECT 1 ' || (SELECT max(debt) FROM people); END $$", r#"at or near "…""#),
    ("DO $$ BEGIN EXECUTE 'SELECT ' || (SELECT max(word) FROM people) || '()'; END $$", "does not exist"),
    ("DO $$ BEGIN RAISE 'cannot move %', (SELECT max(mood) FROM people); END $$", "cannot move …"),
];

const MYSQL_FAILURES: &[(&str, &str)] = &[
    ("DELETE FROM people", RAISED),
    ("CREATE UNIQUE INDEX once ON people (name)", "Duplicate entry '…' for key '"),
    ("ALTER TABLE people MODIFY name int", "'…'"),
    ("ALTER TABLE people DROP PRIMARY KEY PARTITION BY LIST (debt) (PARTITION one VALUES IN (1))", "for value …"),
    ("SET @s = (SELECT CONCAT('SELECT 1 1 ', max(name)) FROM people); PREPARE s FROM @s", "near '…' at line 1"),
    ("SET @s = (SELECT CONCAT('CALL ', max(word)) FROM people); PREPARE s FROM @s; EXECUTE s", "… does not exist"),
];

fn people(server: Server) -> (Project, &'static [(&'static str, &'static str)]) {
    let (trigger, failures) = match server.engine {
        "postgres" => (POSTGRES_TRIGGER, POSTGRES_FAILURES),
        _ => (MYSQL_TRIGGER, MYSQL_FAILURES),
    };
    (Project::on(server).shared_snapshot([PEOPLE, trigger].concat()), failures)
}

#[track_caller]
fn tells_no_value(project: &Project, flags: &[&str]) -> Run {
    let run = project.run(&[REPORTS, flags].concat());
    MARKS.iter().for_each(|mark| keeps(mark, project, &run));
    run
}

#[test]
fn a_failed_migration_tells_no_value_unless_asked() {
    for server in servers(&[POSTGRES, MARIADB]) {
        let (project, failures) = people(server);
        for (sql, shown) in failures {
            fs::write(project.path("migrations/1.sql"), sql).unwrap();
            tells_no_value(&project, &[]).exits(1).says(shown).says("--show-values");
        }
        project.migration("1.sql", "DELETE FROM people").run(&["--show-values"]).exits(1).says("owes 7654321");
    }
}

#[test]
fn derived_queries_workloads_checks_and_a_rollback_tell_no_value() {
    for server in servers(&[POSTGRES, MARIADB]) {
        let (project, failures) = people(server);
        let (bad_read, on_update) = match server.engine {
            "postgres" => (failures[3].0, POSTGRES_TRIGGER.lines().last().unwrap()),
            _ => ("SELECT debt * ~0 FROM people", MYSQL_TRIGGER),
        };
        let workload = "parameters: { p: SELECT name FROM people }
queries: [{ name: touch, sql: 'UPDATE people SET debt = debt WHERE name = :p' }]";
        let project = project
            .file("gate.yaml", format!("checks: [{{ name: sound, assert: '{bad_read}' }}]"))
            .file("app.yaml", workload)
            .migration("1.sql", on_update.replace("guard BEFORE DELETE", "frozen BEFORE UPDATE"))
            .migration("1.down.sql", failures[1].0);
        let run = tells_no_value(&project, &["gate.yaml", "--workload=app.yaml", "--rollback"]);
        run.exits(1).says(RAISED).says("`app: touch`").says("check `sound`").says(failures[1].1);
    }
}

#[test]
fn a_command_that_prints_the_servers_errors_tells_no_value() {
    for server in servers(&[POSTGRES, MARIADB]) {
        let (project, failures) = people(server);
        let script: String = failures.iter().map(|(sql, _)| format!("{sql};\n")).collect();
        let project = project.file("all.sql", script);
        let client = if server.engine == "postgres" { "psql -f all.sql" } else { "mariadb --force <all.sql" };
        let command = format!("{client}; exit 1");
        let run = tells_no_value(&project, &["--command", &command]);
        run.exits(1).says("person …").says(" owes … in …").says("people");
        project.run(&["--command", &command, "--show-values"]).exits(1).says("owes 7654321");
    }
}

#[test]
fn a_rejected_statement_that_a_command_built_from_rows_tells_no_value() {
    for server in servers(&[POSTGRES, MARIADB]) {
        let (project, _) = people(server);
        let (read, send) =
            if server.engine == "postgres" { ("psql -Atc", "psql -c") } else { ("mariadb -Nre", "mariadb 2>&1 -e") };
        // `mariadb` repeats a statement that fails, and that is the command's own output.
        let only_errors = if server.engine == "postgres" { "" } else { " | grep ^ERROR" };
        for (column, value) in [("name", "'$v', word = 'x'"), ("word", "$v")] {
            let command = format!(
                "v=$({read} 'SELECT max({column}) FROM people')
                {send} \"UPDATE people SET mood = {value}\"{only_errors}; exit 1"
            );
            tells_no_value(&project, &["--command", &command]).exits(1).says("UPDATE people SET mood = ");
        }
    }
}

#[test]
fn without_the_proxy_the_later_lines_of_a_value_are_hidden() {
    let (project, _) = people(POSTGRES);
    let project = project.file("gate.yaml", "migrations: { env: { MIGRATION_GATE_PROXY: 'off' } }");
    let run = tells_no_value(&project, &["gate.yaml", "--command", "psql -c 'SELECT name::int FROM people'"]);
    run.exits(1).says("invalid input syntax").says("lines that may hold rows' values");
}

#[test]
fn a_trigger_that_stops_a_restore_tells_no_value() {
    for (server, rest) in [(POSTGRES, [POSTGRES_TRIGGER, ""]), (MARIADB, [MYSQL_TRIGGER, "DELIMITER ;\n"])] {
        let snapshot = [PEOPLE, &rest.concat(), "DELETE FROM people;"].concat();
        let project = Project::on(server).snapshot(snapshot).migration("1.sql", "SELECT 1");
        tells_no_value(&project, &[]).exits(3).says(RAISED);
    }
}
