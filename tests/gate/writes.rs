//! Writes and calls as an application makes them. Each harmful change is on a table of its own, so one run tries many,
//! and another run has their safe twins. The labels are model-labelled.

use crate::support::*;

const POSTGRES_DATA: &str = "
    CREATE TABLE teams (id serial PRIMARY KEY, name text NOT NULL);
    CREATE TABLE members (id serial PRIMARY KEY, team int NOT NULL REFERENCES teams ON DELETE CASCADE);
    INSERT INTO teams (name) SELECT 'secret' || n FROM generate_series(1, 30) n;
    INSERT INTO members (team) SELECT 1 + n % 20 FROM generate_series(1, 60) n;
    CREATE TABLE tiers (code text PRIMARY KEY);
    INSERT INTO tiers VALUES ('basic'), ('gold');
    CREATE TABLE clients (id serial PRIMARY KEY, tier text DEFAULT 'basic' REFERENCES tiers ON UPDATE CASCADE);
    INSERT INTO clients (tier) SELECT (array['basic', 'gold'])[1 + n % 2] FROM generate_series(1, 40) n;
    CREATE TABLE tasks (id serial PRIMARY KEY, state text CONSTRAINT states CHECK (state IN ('new', 'busy', 'done')));
    INSERT INTO tasks (state) SELECT (array['new', 'done'])[1 + n % 2] FROM generate_series(1, 40) n;
    CREATE TABLE readings (id serial, taken date NOT NULL) PARTITION BY RANGE (taken);
    CREATE TABLE readings_then PARTITION OF readings FOR VALUES FROM (MINVALUE) TO ('2021-01-01');
    CREATE TABLE readings_now PARTITION OF readings DEFAULT;
    INSERT INTO readings (taken) SELECT date '2020-01-01' + n FROM generate_series(1, 40) n;
    CREATE TABLE notes (id serial PRIMARY KEY, body text);
    CREATE TABLE hits (id serial PRIMARY KEY, body text);
    CREATE TABLE pages (id serial PRIMARY KEY, body text);
    CREATE TABLE drafts (id serial PRIMARY KEY, body text);
    CREATE TABLE prices (id serial PRIMARY KEY, cents int NOT NULL);
    INSERT INTO notes (body) SELECT 'secret' FROM generate_series(1, 40);
    INSERT INTO hits (body) SELECT 'secret' FROM generate_series(1, 40);
    INSERT INTO pages (body) SELECT 'secret' || n % 30 FROM generate_series(1, 40) n;
    INSERT INTO drafts (body) SELECT CASE WHEN n > 5 THEN 'secret' END FROM generate_series(1, 900) n;
    INSERT INTO prices (cents) SELECT n FROM generate_series(1, 40) n;
    CREATE FUNCTION cost(item int) RETURNS int LANGUAGE plpgsql
        AS $$ BEGIN RETURN (SELECT cents FROM prices WHERE id = item); END $$;
    CREATE FUNCTION twice(amount int) RETURNS int LANGUAGE sql AS 'SELECT 2 * amount';
    CREATE PROCEDURE add_note() LANGUAGE sql AS $$ INSERT INTO notes (body) VALUES ('x') $$;";

const MYSQL_DATA: &str = "
    CREATE TABLE numbers (n INT PRIMARY KEY);
    INSERT INTO numbers WITH RECURSIVE s AS (SELECT 1 AS n UNION ALL SELECT n + 1 FROM s WHERE n < 40) SELECT n FROM s;
    CREATE TABLE teams (id INT AUTO_INCREMENT PRIMARY KEY, name VARCHAR(20) NOT NULL);
    CREATE TABLE members (id INT AUTO_INCREMENT PRIMARY KEY, team INT NOT NULL,
        CONSTRAINT of_team FOREIGN KEY (team) REFERENCES teams (id) ON DELETE CASCADE);
    INSERT INTO teams SELECT n, 'secret' FROM numbers;
    INSERT INTO members SELECT n, 1 + n % 20 FROM numbers;
    CREATE TABLE tasks (id INT AUTO_INCREMENT PRIMARY KEY, state VARCHAR(9),
        CONSTRAINT states CHECK (state IN ('new', 'busy', 'done')));
    INSERT INTO tasks SELECT n, 'new' FROM numbers;
    CREATE TABLE posts (id INT AUTO_INCREMENT PRIMARY KEY, body TEXT, FULLTEXT KEY search (body));
    INSERT INTO posts SELECT n, 'secret' FROM numbers;
    CREATE TABLE hits (id INT AUTO_INCREMENT PRIMARY KEY);
    INSERT INTO hits VALUES (1), (127);
    SET sql_mode = '';
    CREATE TABLE logins (id INT AUTO_INCREMENT PRIMARY KEY, seen DATETIME NOT NULL);
    INSERT INTO logins SELECT n, '0000-00-00' FROM numbers;
    CREATE TABLE notes (id INT AUTO_INCREMENT PRIMARY KEY, body VARCHAR(20), tag VARCHAR(20));
    INSERT INTO notes VALUES (1, 'secret', NULL);
    DELIMITER //
    CREATE PROCEDURE add_note() INSERT INTO notes (body, tag) VALUES ('x', 'y') //
    CREATE PROCEDURE clear_notes() BEGIN DELETE FROM notes; COMMIT; END //";

fn run(server: Server, sql: &str, gate: &str) -> Run {
    let project =
        Project::on(server).shared_snapshot(if server.engine == "postgres" { POSTGRES_DATA } else { MYSQL_DATA });
    project.migration("1.sql", sql).file("gate.yaml", gate).run(&["gate.yaml", "--budget", "30s"])
}

#[test]
fn on_postgres_each_harmful_change_is_breaking() {
    let sql = "
        ALTER TABLE members DROP CONSTRAINT members_team_fkey, ADD FOREIGN KEY (team) REFERENCES teams;
        UPDATE tiers SET code = 'starter' WHERE code = 'basic';
        ALTER TABLE readings DETACH PARTITION readings_now;
        ALTER SEQUENCE hits_id_seq RESTART;
        DELETE FROM pages WHERE id <= 10;
        ALTER TABLE pages ADD UNIQUE (body);
        CREATE TABLE note_history (LIKE notes INCLUDING ALL);
        CREATE FUNCTION keep() RETURNS trigger LANGUAGE plpgsql
            AS $$ BEGIN INSERT INTO note_history SELECT OLD.*; RETURN NEW; END $$;
        CREATE TRIGGER keep AFTER UPDATE ON notes FOR EACH ROW EXECUTE FUNCTION keep();
        ALTER TABLE prices RENAME cents TO amount;";
    let run = run(POSTGRES, sql, "compatibility: { retired: prices.cents }");
    let broken = ["clients", "hits.id", "notes", "pages.pages_body_key", "readings", "teams", "cost(integer)"];
    run.exits(1).names("breaking", &broken).never_says("secret");
}

#[test]
fn on_postgres_their_safe_twins_are_quiet() {
    let sql = "
        ALTER TABLE members DROP CONSTRAINT members_team_fkey, ADD FOREIGN KEY (team) REFERENCES teams ON DELETE \
        CASCADE;
        ALTER TABLE prices ADD FOREIGN KEY (cents) REFERENCES notes NOT VALID;
        ALTER TABLE tasks DROP CONSTRAINT states, ADD CONSTRAINT states CHECK (state IN ('new', 'busy', 'done', \
        'lost'));
        ALTER TABLE hits ALTER id TYPE bigint;
        ALTER SEQUENCE hits_id_seq AS bigint;
        ALTER TABLE teams ADD UNIQUE (name);
        INSERT INTO notes (body) VALUES ('seed');
        INSERT INTO prices (cents) SELECT 1 / (id = 41)::int FROM notes WHERE body = 'seed';
        CREATE OR REPLACE FUNCTION twice(amount int) RETURNS int LANGUAGE sql AS 'SELECT amount + amount';";
    run(POSTGRES, sql, "").exits(0).finds(&["stale-prepared-statement", "changed-type"]);
}

#[test]
fn what_no_recent_row_shows_is_a_warning() {
    let sql = "
        ALTER TABLE tasks DROP CONSTRAINT states, ADD CONSTRAINT states CHECK (state IN ('new', 'done'));
        UPDATE drafts SET body = '' WHERE body IS NULL;
        ALTER TABLE drafts ALTER body SET NOT NULL;
        ALTER TABLE hits ALTER id TYPE bigint;
        DROP FUNCTION twice;
        CREATE FUNCTION twice(n int) RETURNS int LANGUAGE sql AS 'SELECT 2 * n';";
    let run = run(POSTGRES, sql, "");
    run.exits(0).names("removed-value", &["tasks.state"]).says("no longer allows 'busy'");
    run.names("old-rows-break-rule", &["drafts.body"]).names("renamed-parameter", &["twice(integer)"]);
    run.names("sequence-range", &["hits.id"]).says("public.hits_id_seq");
}

#[test]
fn on_mysql_each_harmful_change_is_breaking() {
    let sql = "
        CREATE TABLE fresh LIKE teams;
        INSERT INTO fresh SELECT * FROM teams;
        RENAME TABLE teams TO archive, fresh TO teams;
        ALTER TABLE posts DROP INDEX search;
        ALTER TABLE hits MODIFY id TINYINT AUTO_INCREMENT;
        ALTER TABLE logins ADD tenant INT NOT NULL;
        ALTER TABLE notes DROP tag;
        ALTER TABLE tasks DROP CONSTRAINT states;
        ALTER TABLE tasks ADD CONSTRAINT states CHECK (state IN ('new', 'done'));";
    for server in [MARIADB, MYSQL_9] {
        let run = run(server, &format!("SET sql_mode = '';{sql}"), "compatibility: { retired: notes.tag }");
        let broken = ["hits", "hits.id", "logins.tenant", "members.of_team", "posts.search", "add_note()"];
        run.exits(1).names("breaking", &broken).names("removed-value", &["tasks.state"]).never_says("secret");
    }
}

#[test]
fn calling_routines_leaves_the_rows_and_the_next_id_as_they_were() {
    let sql = "INSERT INTO notes (body) VALUES ('seed'); INSERT INTO hits VALUES (IF((SELECT SUM(id) FROM notes) = 3, \
        2, 1));";
    for server in and_in_matrix([MARIADB], MYSQL_9) {
        run(server, sql, "").exits(0).finds(&[]);
    }
}

#[test]
fn a_half_way_state_is_downtime_once_it_outlasts_the_budget() {
    for server in and_in_matrix([POSTGRES], MARIADB) {
        let away = |pause: f64, budget: &str| {
            let sql = format!(
                "-- migration-gate: no-transaction\nALTER TABLE ledger RENAME TO away;\n{}\nALTER TABLE away RENAME \
                 TO ledger;",
                server.sleep(pause)
            );
            Project::on(server).migration("1.sql", sql).run(&["--budget", budget])
        };
        let long = away(2.5, "2s");
        let at = &long.exits(1).finds(&["downtime"]).finding("downtime")["locations"];
        assert_eq!((&at[0]["line"], &at[1]["line"]), (&2.into(), &4.into()));
        assert_eq!(long.report["availability"], "offline");
        away(0.1, "30s").exits(0).finds(&["transient-break"]);
    }
}

#[test]
fn a_table_that_is_empty_until_its_reload_is_downtime_unless_both_commit_together() {
    for server in and_in_matrix([POSTGRES], MARIADB) {
        let run = |statements: &[&str], budget: &str| {
            let sql = ["-- migration-gate: no-transaction", "CREATE TABLE kept AS SELECT * FROM rates;"];
            let snapshot = "CREATE TABLE rates (id int PRIMARY KEY); INSERT INTO rates VALUES (1), (2);";
            let project = Project::on(server).snapshot(snapshot);
            project.migration("1.sql", [&sql, statements].concat().join("\n")).run(&["--budget", budget])
        };
        let reload = "INSERT INTO rates SELECT * FROM kept;";
        let long = run(&["TRUNCATE rates;", &server.sleep(2.5), reload], "2s");
        let at = &long.exits(1).finds(&["downtime"]).says("find the table empty").finding("downtime")["locations"];
        assert_eq!((&at[0]["line"], &at[1]["line"]), (&3.into(), &5.into()));
        run(&["DELETE FROM rates;", reload], "30s").exits(0).finds(&["transient-break"]);
        run(&["BEGIN;", "DELETE FROM rates;", reload, "COMMIT;"], "30s").exits(0).finds(&[]);
        run(&["TRUNCATE rates;", &server.sleep(2.5)], "2s").exits(0).finds(&["table-emptied"]);
        run(&["DELETE FROM rates WHERE id > 0;", &server.sleep(2.5), reload], "2s").exits(1).finds(&["downtime"]);
        let one = ["DELETE FROM rates WHERE id = 1;", "INSERT INTO rates VALUES (1);"];
        run(&one, "30s").exits(0).finds(&[]);
    }
}

#[test]
fn a_reload_after_more_batches_than_are_watched_is_listed_as_not_checked() {
    let snapshot = "CREATE TABLE rates (id int PRIMARY KEY); INSERT INTO rates SELECT generate_series(1, 102);";
    let batches: String = (1..=102).map(|id| format!("DELETE FROM rates WHERE id = {id};\n")).collect();
    let is_listed = |then: &str| {
        let sql = format!("-- migration-gate: no-transaction\n{batches}{then}");
        let run = Project::on(POSTGRES).snapshot(snapshot).migration("1.sql", sql).run(&[]);
        run.exits(0).findings(&[]).contains(&"not-checked".into()) && run.output.contains("first 100 batches")
    };
    assert!(is_listed("INSERT INTO rates VALUES (1);"));
    assert!(is_listed("INSERT INTO rates VALUES (1); ANALYZE rates;"));
    assert!(!is_listed("ANALYZE rates;"));
}

#[test]
fn a_workload_that_writes_to_a_purged_table_is_no_reload() {
    // Its insert takes effect only once the purge has been seen.
    let workload = "queries: [{ name: log_in, commit: true, sql: 'INSERT INTO sessions (age) SELECT 0 FROM later' }]";
    let snapshot = "CREATE TABLE sessions (id serial PRIMARY KEY, age int); CREATE TABLE later (a int);
        INSERT INTO sessions (age) VALUES (40), (50);";
    let run = |then: &str| {
        let sql = format!(
            "-- migration-gate: no-transaction
             DELETE FROM sessions WHERE age > 30; INSERT INTO later VALUES (1); SELECT pg_sleep(2.5); {then}"
        );
        let project = Project::on(POSTGRES).snapshot(snapshot).file("app.yaml", workload);
        project.migration("1.sql", sql).run(&["--workload", "app.yaml"])
    };
    run("ANALYZE sessions;").exits(0).never_says("find the table empty");
    run("INSERT INTO sessions (age) VALUES (40), (50);").exits(1).says("find the table empty");
}

#[test]
fn a_myisam_table_that_is_empty_until_its_reload_is_told() {
    let run = |rows: &str| {
        let snapshot = format!("CREATE TABLE rates (id int PRIMARY KEY) ENGINE = MyISAM; {rows}");
        let sql = "TRUNCATE rates; INSERT INTO rates VALUES (1), (2);";
        Project::on(MARIADB).snapshot(snapshot).migration("1.sql", sql).run(&["--budget", "30s"])
    };
    run("INSERT INTO rates VALUES (1), (2);").exits(0).says("find the table empty");
    run("").exits(0).never_says("find the table empty");
}

#[test]
fn each_column_is_blamed_on_the_line_that_took_it_away() {
    let sql = "ALTER TABLE customers DROP note;\nALTER TABLE customers RENAME name TO title;";
    let run = Project::on(POSTGRES).migration("1.sql", sql).run(&[]);
    let labels: Vec<_> =
        run.finding("breaking")["locations"].as_array().unwrap().iter().map(|at| &at["label"]).collect();
    assert_eq!(labels, ["takes note away", "takes name away"]);
}

#[test]
fn a_trigger_against_deletes_is_not_said_to_fail_inserts_nor_a_setting_to_be_half_a_migration() {
    let trigger = "CREATE TRIGGER keep BEFORE DELETE ON notes FOR EACH ROW SIGNAL SQLSTATE '45000'";
    run(MARIADB, trigger, "").exits(1).says("deletes from rehearsal.notes fail").never_says("inserts into");
    let failing = run(MARIADB, "SET SESSION lock_wait_timeout = 2;\nALTER TABLE absent ADD a INT;", "");
    failing.exits(1).finds(&["migration-failed"]).never_says("half migrated");
}

#[test]
fn a_column_that_a_later_file_takes_away_is_blamed_on_that_file() {
    let function =
        "CREATE OR REPLACE FUNCTION f() RETURNS text LANGUAGE plpgsql AS 'BEGIN /* table customers, name */ END';";
    let run = Project::on(POSTGRES)
        .migration("1.sql", "ALTER TABLE customers DROP note;")
        .migration("2.sql", format!("ALTER TABLE customers RENAME name TO title;\n{function}"))
        .run(&[]);
    run.says("after 2.sql, the running version's reads of public.customers fail: column \"name\"");
    let places = run.finding("breaking")["locations"].as_array().unwrap().iter();
    let places: Vec<_> = places.map(|at| format!("{} {} {}", at["file"], at["line"], at["label"])).collect();
    assert_eq!(places, [r#""1.sql" 1 "takes note away""#, r#""2.sql" 1 "takes name away""#]);
}

#[test]
fn a_required_column_is_a_warning_where_only_the_parents_trigger_inserts() {
    for server in and_in_matrix([POSTGRES], MARIADB) {
        let trigger = |columns: &str, values: &str| {
            let insert = format!("INSERT INTO totals ({columns}) VALUES ({values})");
            match server.engine {
                "postgres" => format!(
                    "CREATE OR REPLACE FUNCTION total() RETURNS trigger LANGUAGE plpgsql AS $$
                     BEGIN {insert}; RETURN NULL; END $$;
                     CREATE OR REPLACE TRIGGER total AFTER INSERT ON posts FOR EACH ROW EXECUTE FUNCTION total();"
                ),
                _ => format!("CREATE OR REPLACE TRIGGER total AFTER INSERT ON posts FOR EACH ROW {insert};"),
            }
        };
        let run = |key: &str, new_trigger: &str| {
            let snapshot = format!(
                "CREATE TABLE posts (id int PRIMARY KEY);
                 CREATE TABLE totals (
                     post int NOT NULL, FOREIGN KEY (post) REFERENCES posts (id) ON DELETE CASCADE{key});
                 {} INSERT INTO posts VALUES (1), (2);",
                trigger("post", "NEW.id")
            );
            let sql = format!(
                "ALTER TABLE totals ADD score int NOT NULL DEFAULT 0; {new_trigger}
                 ALTER TABLE totals ALTER score DROP DEFAULT;"
            );
            Project::on(server).snapshot(snapshot).migration("1.sql", sql).run(&[])
        };
        let with_score = trigger("post, score", "NEW.id, 0");
        run(", PRIMARY KEY (post)", &with_score).exits(0).finds(&["direct-insert-fails"]);
        run(", PRIMARY KEY (post)", "").exits(1).says("inserts into").finding("breaking");
        run("", &with_score).exits(1).names("breaking", &["totals.score"]);
    }
}
