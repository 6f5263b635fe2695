//! Only the queries on affected objects are tried again, and that loses no break that comes from afar.

use crate::support::*;

const SNAPSHOT: &str = r"
    CREATE TABLE apart (id int PRIMARY KEY, note text); INSERT INTO apart VALUES (1, 'a');
    CREATE TABLE rates (id int PRIMARY KEY, rate int); INSERT INTO rates VALUES (1, 5);
    CREATE FUNCTION rate() RETURNS int LANGUAGE plpgsql AS $$ BEGIN RETURN (SELECT max(rate) FROM public.rates); END $$;
    CREATE DOMAIN capped AS int CHECK (VALUE <= rate());
    CREATE TABLE by_default (id int PRIMARY KEY, amount int DEFAULT rate()); INSERT INTO by_default VALUES (1);
    CREATE TABLE by_domain (id int PRIMARY KEY, amount capped); INSERT INTO by_domain VALUES (1, 1);
    CREATE TABLE audit (id int);
    CREATE FUNCTION log() RETURNS trigger LANGUAGE plpgsql AS
        $$ BEGIN EXECUTE format('INSERT INTO %I VALUES (1)', 'aud' || 'it'); RETURN NEW; END $$;
    CREATE TABLE by_dynamic_sql (id int PRIMARY KEY); INSERT INTO by_dynamic_sql VALUES (1);
    CREATE TRIGGER logged BEFORE INSERT ON by_dynamic_sql FOR EACH ROW EXECUTE FUNCTION log();
    CREATE TABLE base (id int PRIMARY KEY, note text); INSERT INTO base VALUES (1, 'a');
    CREATE TABLE heir (PRIMARY KEY (id)) INHERITS (base); INSERT INTO heir VALUES (2, 'b');";

fn broken(run: &Run) -> String {
    let findings = run.report["findings"].as_array().unwrap().iter().filter(|it| it["id"] == "breaking");
    findings.map(|it| it["objects"].to_string()).collect()
}

#[test]
fn a_break_is_found_in_a_table_that_the_migration_does_not_name() {
    for (sql, objects) in [
        ("DROP TABLE rates", ["by_default", "by_domain"]),
        ("DROP TABLE audit", ["audit", "by_dynamic_sql"]),
        ("ALTER TABLE base DROP note", ["base.note", "heir.note"]),
    ] {
        let project = Project::on(POSTGRES).snapshot(SNAPSHOT).migration("1.sql", sql);
        let command = format!("psql -c '{sql}'");
        for flags in [&[][..], &["--command", &command]] {
            let run = project.run(flags);
            assert!(objects.iter().all(|object| broken(run.exits(1)).contains(object)), "{sql}: {}", run.output);
            assert!(run.report["checked"]["unaffected"].as_u64() > Some(0), "{}", run.output);
        }
    }
}

#[test]
fn the_cached_queries_give_the_verdict_of_fresh_ones_and_a_damaged_file_is_made_again() {
    let project = Project::on(POSTGRES).snapshot(SNAPSHOT).migration("1.sql", "DROP TABLE audit");
    let run = || {
        let run = project.run(&["--cache-dir", "cache"]);
        (broken(run.exits(1)), run.report["checked"].clone())
    };
    let fresh = run();
    assert!(project.shell("cat cache/*/queries-files.json").contains("by_dynamic_sql"));
    assert_eq!(run(), fresh);
    project.shell("truncate --size 100 cache/*/queries-files.json");
    assert_eq!(run(), fresh);
    assert!(project.shell("cat cache/*/queries-files.json").contains("by_dynamic_sql"));
}
