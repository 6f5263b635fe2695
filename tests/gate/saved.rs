//! Migrations and workloads as people save them.

use crate::support::*;

/// The same text in each form, with the end of the file's name.
fn forms(clean: &str) -> Vec<(&'static str, Vec<u8>)> {
    let windows = clean.replace('\n', "\r\n");
    let marked = format!("\u{feff}{windows}");
    vec![
        ("clean.sql", clean.into()),
        ("crlf.SQL", windows.into()),
        ("größe 表.sql", marked.clone().into()),
        ("utf-16le.sql", marked.encode_utf16().flat_map(u16::to_le_bytes).collect()),
        ("utf-16be.sql", marked.encode_utf16().flat_map(u16::to_be_bytes).collect()),
        ("no newline.sql", clean.trim_end().into()),
        ("no semicolon.sql", clean.trim_end_matches([';', '\n']).into()),
    ]
}

#[test]
fn every_form_sends_the_same_bytes_to_the_server() {
    for server in [POSTGRES, MARIADB] {
        let mut project = Project::on(server).snapshot(
            "CREATE TABLE words (word varchar(9)); INSERT INTO words VALUES ('a');
             CREATE TABLE checked (n int CHECK (n = 7));",
        );
        for (n, (name, content)) in forms("-- größe\nINSERT INTO words\nVALUES ('é;\n表');\n").into_iter().enumerate()
        {
            project = project.migration(&format!("{n} {name}"), content);
        }
        let project = project
            .migration("comments.sql", "-- nothing\r\n/* but; comments */")
            .migration("empty.sql", "\u{feff}")
            .migration("last.sql", "INSERT INTO checked SELECT count(*) FROM words WHERE word = 'é;\n表';");
        project.run(&[]).exits(0).has_statuses(&["applied"; 10]);
    }
}

#[test]
fn every_form_of_a_workload_has_the_same_query() {
    let clean = "rate: 50/s\nqueries:\n  - name: größe\n    sql: |\n      SELECT 1 / (E'é\\n' = 'é\n      ')::int;\n";
    let (mut project, mut flags) = (Project::on(POSTGRES).migration("1.sql", "SELECT 1;"), Vec::new());
    for (name, content) in forms(clean) {
        let name = name.to_lowercase().replace(".sql", ".yaml");
        project = project.file(&name, content);
        flags.push(format!("--workload={name}"));
    }
    let run = project.run(&flags.iter().map(String::as_str).collect::<Vec<_>>());
    let rows = run.exits(0).report["latency"].as_array().unwrap();
    assert_eq!(rows.iter().filter(|it| it["query"] == "größe" && it["before"]["errors"] == 0).count(), 7, "{rows:#?}");
}

#[test]
fn what_cannot_be_read_is_refused_by_name_before_the_restore() {
    let project = Project::on(POSTGRES).migration("1.sql", b"SELECT 1;\nSELECT 'caf\xe9';");
    project.run(&[]).exits(2).says("1.sql:2").says("Latin-1").never_says("preparing");
    project.shell("printf -- '-- a comment\\rDROP TABLE orders;\\r' > migrations/1.sql");
    project.run(&[]).exits(2).says("1.sql:1: this line ends in CR alone");
    project.shell("rm migrations/1.sql; echo 'SELECT 1;' > migrations/$(printf 'caf\\351.sql')");
    project.run(&[]).exits(2).says("is not UTF-8; rename the file");
    project.shell("rm migrations/*; mkfifo migrations/1.sql");
    project.run(&[]).exits(2).says("1.sql is a pipe or a device");
    project.shell("rm migrations/*; ln -s nowhere migrations/1.sql");
    project.run(&[]).exits(2).says("cannot read migrations/1.sql");
    project.shell("rm migrations/*");
    project.run(&[]).exits(2).says("migrations has no .sql file");
}

#[test]
fn a_file_that_would_be_skipped_is_reported() {
    let skipped = ["2.sql.txt", "3.psql", "4_add_users", "later/5.sql"];
    let project = Project::on(POSTGRES).migration("1.sql", "SELECT 1;").migration("README.md", "");
    let run = skipped.iter().fold(project, |project, name| project.migration(name, "SELECT 1;")).run(&[]);
    run.exits(0).has_statuses(&["applied"]).finds(&["skipped-file"]).says(&skipped.join(", ")).never_says("README");
}
