//! The other way to keep values from a rehearsal: a dump that an existing tool has masked, as docs/twin.md shows it.

use std::fs;
use std::process::Command;

use crate::support::*;

#[test]
fn a_dump_masked_by_pynonymizer_shows_what_real_values_decide() {
    let docs = fs::read_to_string(repository("docs/twin.md")).unwrap();
    let strategy = docs.split_once("```yaml\n").unwrap().1.split_once("```").unwrap().0;
    let snapshot = "CREATE TABLE customers (id int PRIMARY KEY, email text NOT NULL UNIQUE, plan text NOT NULL);
        INSERT INTO customers SELECT n, 'secret' || n || '@example.test', CASE n WHEN 200 THEN 'gold' ELSE 'free' END
        FROM generate_series(1, 200) n;";
    let project = Project::on(POSTGRES).snapshot(snapshot).migration("1.sql", "SELECT 1").file("mask.yml", strategy);
    let server = project.keep(&[]).1;
    let project = project.file("last-night.sql", server.dump(&[]));
    let mut masker = Command::new(python_tool("pynonymizer"));
    masker.args("-t postgres -i last-night.sql -s mask.yml -o masked.sql -d 127.0.0.1 -u migration_gate".split(' '));
    masker.env("PGDATABASE", server.database());
    succeed(masker.args(["-P", server.port(), "-p", server.password()]).current_dir(project.path("")));
    let masked = fs::read_to_string(project.path("masked.sql")).unwrap();
    assert!(masked.contains("gold") && !masked.contains("secret"));

    let project = project.migration("1.sql", "ALTER TABLE customers ADD CHECK (plan = 'free')");
    project.run(&["--snapshot", "masked.sql"]).exits(1).finds(&["migration-failed"]);
}
