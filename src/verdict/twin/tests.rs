//! What the figures of one twin prove of each migration, and of its safe twins.

use super::demands::ConflictKind::{self, Duplicates, Nulls, Values};
use super::production_rows::ProductionRows;
use crate::snapshot::twin::Twin;
use crate::sql::operation::Name;
use crate::sql::{self, Reader};

const TABLES: &str = "
table app.queues rows=2
  column id nulls=0% distinct=100% order=1
table app.tickets rows=9000
  column id nulls=0% width=4 distinct=100% order=1
  column queue nulls=0% width=4 distinct=3 order=0
  column state nulls=0% width=4 distinct=4 order=0
  column batch nulls=0% width=4 distinct=33.3% order=0
  column note nulls=30% width=64 distinct=100% order=0
  column token nulls=0% width=36 distinct=100% order=0 form=uuid
  column closed nulls=90% width=8 distinct=100% order=0
table app.events rows=50000000
  column id nulls=0% width=8 distinct=100% order=1
  column kind nulls=0% width=4 distinct=12 order=0
  column user_id nulls=0% width=4 distinct=40000 order=0
  column email nulls=0% width=20 distinct=97% order=0
  column url nulls=0% width=90 distinct=96% order=0
table app.audited rows=100
  column note nulls=50% width=8 distinct=100% order=0
";

/// After the migration, with what they rule out of its last statement.
fn followed(server: &str, migration: &str) -> (ProductionRows, Option<ConflictKind>) {
    let call = if server == "postgres" { "EXECUTE FUNCTION audit()" } else { "SET NEW.note = 'a'" };
    let text = format!(
        "migration-gate twin 1\nserver {server}\ndatabase app\ntaken 2026-01-31T03:00:00Z\n== tables{TABLES}\
         == roles\n== database\n== schema\n== rows\n== indexes\n== after-rows\n\
         CREATE TRIGGER t BEFORE UPDATE ON app.audited FOR EACH ROW {call};\n== end\n"
    );
    let twin = Twin::read(&text).unwrap();
    let mut rows = ProductionRows::of(&twin);
    let statements = sql::split(twin.server.flavour, migration, Reader::Client).unwrap();
    let mut conflicts: Vec<_> = statements.iter().map(|statement| rows.run(statement)).collect();
    (rows, conflicts.pop().unwrap().map(|(_, conflict)| conflict.kind))
}

#[track_caller]
fn assert_each(servers: &[&str], cases: &[(&str, Option<ConflictKind>)]) {
    let runs = servers.iter().flat_map(|server| cases.iter().map(move |(sql, expected)| (server, sql, expected)));
    let wrong: Vec<_> = runs.filter(|(server, sql, expected)| followed(server, sql).1 != **expected).collect();
    assert!(wrong.is_empty(), "{wrong:#?}");
}

#[test]
fn a_unique_key_needs_as_many_values_as_rows() {
    let cases = [
        ("CREATE UNIQUE INDEX i ON tickets (queue)", Some(Duplicates)),
        ("CREATE INDEX i ON tickets (queue)", None),
        ("ALTER TABLE tickets ADD CONSTRAINT u UNIQUE (queue, state)", Some(Duplicates)),
        ("ALTER TABLE tickets ADD UNIQUE (queue, id)", None),
        // 2,997 batches may be 3,000 before rounding.
        ("ALTER TABLE tickets ADD UNIQUE (batch, queue)", None),
        ("ALTER TABLE tickets ADD UNIQUE (note)", None),
        ("ALTER TABLE tickets ADD UNIQUE (queue, (id + 1))", None),
        ("CREATE UNIQUE INDEX i ON events ((lower(email)))", Some(Duplicates)),
        ("CREATE UNIQUE INDEX i ON events ((nullif(email, '')))", None),
        // One pair of equal hashes in the sample gives that share.
        ("ALTER TABLE events ADD UNIQUE (url)", None),
        // The sample has missed most users.
        ("ALTER TABLE events ADD UNIQUE (user_id, kind)", None),
        (
            "ALTER TABLE tickets ADD code int NOT NULL DEFAULT 0; ALTER TABLE tickets ADD UNIQUE (code)",
            Some(Duplicates),
        ),
        ("ALTER TABLE tickets ADD code int; ALTER TABLE tickets ADD UNIQUE (code)", None),
        ("ALTER TABLE tickets ADD code serial; ALTER TABLE tickets ADD UNIQUE (code)", None),
    ];
    assert_each(&["postgres", "mysql", "mariadb"], &cases);
    let cases = [
        ("CREATE UNIQUE INDEX ON tickets (queue) WHERE closed IS NULL", Some(Duplicates)),
        ("CREATE UNIQUE INDEX ON tickets (batch) WHERE closed IS NOT NULL", None),
        ("CREATE UNIQUE INDEX ON tickets (batch) WHERE batch IS NOT NULL", Some(Duplicates)),
        ("CREATE UNIQUE INDEX ON tickets (queue) WHERE state = 1", None),
        ("ALTER TABLE tickets ADD UNIQUE NULLS NOT DISTINCT (note)", Some(Duplicates)),
        ("CREATE UNIQUE INDEX ON tickets (note) NULLS NOT DISTINCT WHERE note IS NOT NULL", None),
    ];
    assert_each(&["postgres"], &cases);
    let cases = [
        ("ALTER TABLE events ADD UNIQUE KEY u (email(10))", Some(Duplicates)),
        ("ALTER TABLE tickets MODIFY queue int UNIQUE", Some(Duplicates)),
        ("ALTER TABLE tickets ADD code int NOT NULL, ADD UNIQUE (code)", Some(Duplicates)),
        ("UPDATE tickets SET queue = (@n := @n + 1); ALTER TABLE tickets ADD UNIQUE (queue)", None),
        ("ALTER IGNORE TABLE tickets ADD UNIQUE (queue)", None),
    ];
    assert_each(&["mariadb"], &cases);
}

#[test]
fn nulls_and_too_many_values_break_a_constraint() {
    let cases = [
        ("ALTER TABLE tickets ADD PRIMARY KEY (id, note)", Some(Nulls)),
        ("ALTER TABLE tickets ADD CHECK (id > 0 AND (note IS NOT NULL))", Some(Nulls)),
        ("ALTER TABLE tickets ADD CHECK (id > 0 OR note IS NOT NULL)", None),
        ("ALTER TABLE tickets ADD CHECK (queue IN (1, 2))", Some(Values)),
        ("ALTER TABLE tickets ADD CHECK (queue IN (1, 2, 3))", None),
        ("ALTER TABLE tickets ADD CHECK (queue % 2 IN (0, 1))", None),
        ("ALTER TABLE tickets ADD FOREIGN KEY (queue) REFERENCES queues (id)", Some(Values)),
        ("INSERT INTO queues VALUES (3); ALTER TABLE tickets ADD FOREIGN KEY (queue) REFERENCES queues (id)", None),
        ("CREATE TABLE s (id int); ALTER TABLE tickets ADD FOREIGN KEY (state) REFERENCES s (id)", Some(Values)),
    ];
    assert_each(&["postgres", "mysql", "mariadb"], &cases);
    let not_valid = "ALTER TABLE tickets ADD CONSTRAINT c CHECK (note IS NOT NULL) NOT VALID;";
    let cases = [
        ("ALTER TABLE tickets ALTER note SET NOT NULL", Some(Nulls)),
        ("ALTER TABLE tickets ALTER queue SET NOT NULL", None),
        ("ALTER TABLE tickets ALTER note SET NOT NULL, ALTER note TYPE text USING coalesce(note, '')", None),
        (not_valid, None),
        (&format!("{not_valid} ALTER TABLE tickets VALIDATE CONSTRAINT c"), Some(Nulls)),
        ("ALTER TABLE tickets ALTER note TYPE varchar(10)", Some(Values)),
        // 64 bytes may be 22 characters.
        ("ALTER TABLE tickets ALTER note TYPE varchar(30)", None),
        ("ALTER TABLE tickets ALTER note TYPE varchar(10) USING note::varchar(10)", None),
        ("ALTER TABLE tickets ALTER token TYPE char(32)", Some(Values)),
        ("ALTER TABLE events ALTER id TYPE smallint", Some(Values)),
        ("ALTER TABLE events ALTER kind TYPE smallint", None),
    ];
    assert_each(&["postgres"], &cases);
    let cases = [
        ("ALTER TABLE tickets CHANGE note remark text NOT NULL", Some(Nulls)),
        ("ALTER TABLE tickets MODIFY closed bigint NOT NULL AUTO_INCREMENT", None),
        ("ALTER TABLE tickets MODIFY batch tinyint unsigned", Some(Values)),
        ("ALTER TABLE tickets MODIFY state enum('a', 'b', 'c')", Some(Values)),
        ("ALTER TABLE tickets MODIFY queue enum('a', 'b', 'c')", None),
    ];
    assert_each(&["mysql", "mariadb"], &cases);
}

#[test]
fn a_figure_follows_its_column_until_a_statement_may_have_changed_it() {
    for (before, table, expected) in [
        ("UPDATE tickets SET state = 1", "tickets", Some(Nulls)),
        ("INSERT INTO tickets (id) VALUES (1)", "tickets", Some(Nulls)),
        ("ALTER TABLE tickets RENAME TO issues", "issues", Some(Nulls)),
        ("ALTER TABLE events RENAME COLUMN url TO note", "events", None),
        ("ALTER TABLE events ADD note text", "events", Some(Nulls)),
        ("ALTER TABLE events ADD note text; UPDATE events SET note = url", "events", None),
        ("UPDATE tickets SET note = closed", "tickets", Some(Nulls)),
        ("UPDATE tickets SET note = 'a' WHERE note IS NULL", "tickets", None),
        ("DELETE FROM queues WHERE id = 1", "tickets", None),
        ("UPDATE open_tickets SET remark = 'a'", "tickets", None),
        ("CALL tidy_up()", "tickets", None),
        ("UPDATE audited SET id = id", "audited", None),
        ("SELECT 1", "audited", Some(Nulls)),
    ] {
        let sql = format!("{before}; ALTER TABLE {table} ADD CHECK (note IS NOT NULL)");
        assert_each(&["postgres", "mysql"], &[(&sql, expected)]);
    }
}

#[test]
fn a_new_table_has_real_rows_until_a_write_may_bring_it_generated_ones() {
    for (write, is_real) in [
        ("INSERT INTO tags VALUES (1)", true),
        ("UPDATE tickets SET state = 1", true),
        ("INSERT INTO tags SELECT queue FROM tickets", false),
        ("INSERT INTO app.tags SELECT queue FROM tickets", false),
        // Its trigger may fill any table.
        ("UPDATE audited SET note = note", false),
    ] {
        let (rows, _) = followed("postgres", &format!("CREATE TABLE tags (id int); {write}"));
        assert_eq!(rows.are_real(&[Name { name: "tags".into(), ..Name::default() }]), is_real, "{write}");
    }
}
