//! The rewrites for MySQL and MariaDB. The server's own dump program judges them here.

use crate::support::*;
use crate::{files_in, fix};

const SNAPSHOT: &str = "
CREATE TABLE owners (id INT PRIMARY KEY, name VARCHAR(20) NOT NULL);
INSERT INTO owners SELECT seq, CONCAT('o', seq) FROM seq_1_to_12000;
CREATE TABLE entries (
    doc VARCHAR(20), place INT, owner INT NOT NULL, amount INT NOT NULL, twice INT AS (amount * 2) VIRTUAL,
    PRIMARY KEY (doc, place), CONSTRAINT entry_owner FOREIGN KEY (owner) REFERENCES owners (id) ON DELETE CASCADE
) DEFAULT CHARSET latin1;
INSERT INTO entries (doc, place, owner, amount)
SELECT CONCAT('d', seq DIV 7), seq MOD 7, 1 + seq MOD 50, seq MOD 90 FROM seq_1_to_12000;
CREATE TABLE visits (id INT AUTO_INCREMENT PRIMARY KEY, seconds INT NOT NULL, page VARCHAR(40) DEFAULT 'home' UNIQUE);
INSERT INTO visits SELECT seq, seq MOD 100, CONCAT('p', seq) FROM seq_1_to_12000;
UPDATE visits SET id = 0 WHERE id = 1;
ALTER TABLE visits AUTO_INCREMENT = 500000;";

const FAMILY: &str = include_str!("mysql_family.sql");

/// One of its triggers, as a client that strips comments creates it.
const WITHOUT_COMMENTS: &str = "DROP TRIGGER revise;
CREATE TRIGGER revise BEFORE UPDATE ON teams FOR EACH ROW SET NEW.revision = OLD.revision + 1";

fn project(sql: &str) -> Project {
    Project::on(MARIADB).shared_snapshot(SNAPSHOT).migration("1.sql", sql)
}

/// Sends the original and the fix to two copies of the snapshot, and compares their dumps. Each file that has one of
/// the `interruptions` is first run up to there, and then again from its top. Gives the dump.
fn same_dump(project: &Project, snapshot: &str, interruptions: &[&str]) -> String {
    let dump = |folder: &str| {
        let (_, server) = Project::on(MARIADB).snapshot(snapshot).migration("1.sql", "SELECT 1").keep(&[]);
        let send = |sql: &str| server.client("mariadb", &[&format!("--execute={sql}"), server.database()]);
        for text in files_in(&project.path(folder)).values() {
            interruptions.iter().filter_map(|words| text.split_once(words)).for_each(|(top, _)| drop(send(top)));
            send(text);
        }
        String::from_utf8(server.dump(&["--compact", "--routines"])).unwrap()
    };
    let (original, fixed) = (dump("migrations"), dump("out"));
    assert_eq!(original.lines().zip(fixed.lines()).find(|(a, b)| a != b), None);
    assert_eq!(original.len(), fixed.len());
    fixed
}

#[test]
fn shadow_tables_and_batches_leave_the_same_dump_even_after_an_interruption() {
    let project = project(
        "SET @step = 1, @checks = @@session.unique_checks;
         ALTER TABLE entries MODIFY amount BIGINT NOT NULL, CONVERT TO CHARACTER SET utf8mb4;
         ALTER TABLE visits MODIFY seconds BIGINT NOT NULL;
         UPDATE visits SET seconds = seconds * 2 + 1;
         ALTER TABLE owners ADD INDEX (name), ALGORITHM=COPY;",
    );
    fix(&project, &["--out", "out"]).exits(0).says("shadow of entries").says("shadow of visits").says("LOCK=NONE");
    let fixed = same_dump(&project, SNAPSHOT, &["CALL gate_swap", "-- The progress table goes last"]);
    // The run that keeps the server uses up a few ids.
    assert!(fixed.contains("AUTO_INCREMENT=5000"));
}

#[test]
#[ignore = "slow; run by `make matrix`"]
fn a_parent_with_triggers_keeps_its_children_and_each_write_fires_each_trigger_once() {
    let project = Project::on(MARIADB).snapshot(FAMILY).migration("1.sql", "ALTER TABLE teams MODIFY score BIGINT");
    fix(&project, &["--out", "out"]).exits(0).says("shadow of teams").says("members");
    same_dump(&project, FAMILY, &["CALL gate_swap", "-- Clears up.\n"]);
    let (files, (_, server)) = (files_in(&project.path("out")), project.migration("1.sql", "SELECT 1").keep(&[]));
    server.query(WITHOUT_COMMENTS);
    server.query(&files["1.sql"]);
}

#[test]
fn a_renamed_column_works_for_both_versions() {
    let project = project("ALTER TABLE visits RENAME COLUMN page TO path");
    fix(&project, &["--out", "out"]).exits(0).says("by the old name and by path");
    let (files, (_, server)) = (files_in(&project.path("out")), project.migration("1.sql", "SELECT 1").keep(&[]));
    for drift in ["DEFAULT 'start'", "CHARACTER SET ascii DEFAULT 'home'"] {
        server.query("RENAME TABLE visits TO proven; CREATE TABLE visits LIKE proven");
        server.query(&format!("ALTER TABLE visits MODIFY page VARCHAR(40) {drift}"));
        let execute = format!("--execute={}", files["1.sql"]);
        let output = server.client_command("mariadb").args([&execute, server.database()]).output().unwrap();
        assert!(String::from_utf8_lossy(&output.stderr).contains("(45000)"), "{drift}");
        server.query("DROP TABLE visits; RENAME TABLE proven TO visits");
    }
    server.query(&files["1.sql"]);
    let rows = server.query(
        "INSERT INTO visits (seconds, path) VALUES (-1, NULL), (1, 'p5') ON DUPLICATE KEY UPDATE seconds = -2;
         INSERT INTO visits (seconds) VALUES (-3);
         SELECT page, path FROM visits WHERE seconds < 0 ORDER BY seconds",
    );
    assert_eq!(rows, "home|home\np5|p5\nNULL|NULL");
}

#[test]
fn a_variable_that_a_second_run_would_compute_again_is_refused() {
    for assignment in ["SET @cut = (SELECT MAX(id) FROM visits)", "SELECT MAX(id) INTO @cut FROM visits"] {
        let project = project(&format!("{assignment}; ALTER TABLE visits MODIFY seconds BIGINT NOT NULL"));
        fix(&project, &["--out", "out"]).exits(1).says("may give a variable another value");
    }
}

/// There the triggers are created outside a procedure, and the copy is a second file.
#[test]
fn a_parent_with_triggers_is_proven_on_mysql_too() {
    let project = Project::on(MYSQL_9).snapshot(FAMILY).migration("1.sql", "ALTER TABLE teams MODIFY score BIGINT");
    fix(&project, &["--out", "out"]).exits(0).says("shadow of teams");
    let (files, (_, server)) = (files_in(&project.path("out")), project.migration("1.sql", "SELECT 1").keep(&[]));
    server.query(WITHOUT_COMMENTS);
    let (before_the_stand_ins_go, _) = files["1_step2.sql"].split_once("\nCALL gate_trigger").unwrap();
    server.query(&files["1.sql"]);
    server.query(before_the_stand_ins_go);
    assert_eq!(
        server.query("INSERT INTO teams (id, name) VALUES (0, ''); SELECT COUNT(*) FROM history WHERE team = 0"),
        "1"
    );
    server.query(&files["1_step2.sql"]);
}
