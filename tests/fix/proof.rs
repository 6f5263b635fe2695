//! Each part of the proof is given a wrong rewrite, which only that part can tell from a right one.

use crate::support::*;
use crate::{fix, refuses, with_items};

const NEW_COLUMN: &str = "ALTER TABLE items ADD cents bigint GENERATED ALWAYS AS (price * 100) STORED";

fn with_rewrite(project: Project, original: &str, rewrite: &str) -> Project {
    project.migration("1.sql", original).file("own/1.sql", format!("-- migration-gate: no-transaction\n{rewrite}"))
}

#[track_caller]
fn refused(original: &str, rewrite: &str, flags: &[&str], reason: &str) {
    refuses(&with_rewrite(with_items(), original, rewrite), &[&["--prove", "own"], flags].concat(), reason);
}

#[track_caller]
fn refused_on(project: Project, original: &str, rewrite: &str, reason: &str) {
    refuses(&with_rewrite(project, original, rewrite), &["--prove", "own"], reason);
}

#[track_caller]
fn proven_on(project: Project, original: &str, rewrite: &str) -> Run {
    let run = fix(&with_rewrite(project, original, rewrite), &["--prove", "own"]);
    run.exits(0).says("PROVEN");
    run
}

#[test]
fn another_schema_is_refused() {
    refused(
        &format!("{NEW_COLUMN}; CREATE INDEX by_label ON items (label); COMMENT ON VIEW prices IS 'Net'"),
        &format!("{NEW_COLUMN}; CREATE INDEX by_name ON items (label); SELECT nextval('items_id_seq')"),
        &[],
        "sequence public.items.items_id_seq differs in its next id, index public.items.by_label is missing, \
         index public.items.by_name is left over, view public.prices differs in its comment",
    );
}

#[test]
fn the_same_values_in_other_rows_are_refused() {
    let (original, rewrite) = ("UPDATE items SET price = id + 1", "UPDATE items SET price = 10002 - id");
    refused(original, rewrite, &[], "public.items.price has other values");
}

#[test]
fn one_value_for_a_volatile_default_is_refused() {
    let add = "ALTER TABLE items ADD lot float DEFAULT";
    let rewrite = format!("{add} 0.5; ALTER TABLE items ALTER lot SET DEFAULT random()");
    refused(&format!("{add} random()"), &rewrite, &[], "public.items.lot has other values");
}

#[test]
#[ignore = "slow; run by `make matrix`"]
fn a_volatile_key_hides_no_other_values() {
    let copied = |price: &str| {
        format!(
            "CREATE TABLE offers (id uuid PRIMARY KEY DEFAULT gen_random_uuid(), item int, price int);
             INSERT INTO offers (item, price) SELECT n, {price} FROM generate_series(1, 100) n"
        )
    };
    refused(&copied("n"), &copied("101 - n"), &[], "public.offers.(whole rows) has other values");
}

#[test]
#[ignore = "slow; run by `make matrix`"]
fn the_rows_of_a_copy_from_stdin_are_compared() {
    let copied = |row: &str| format!("CREATE TABLE units (name text);\nCOPY units FROM stdin;\n{row}\n\\.\n");
    refused(&copied("kg"), &copied("kg "), &[], "public.units.name has other values");
}

/// The schema leaves out TimescaleDB's chunks, which are children by inheritance.
#[test]
#[ignore = "slow; run by `make matrix`"]
fn the_rows_of_a_hidden_child_are_compared() {
    let project = Project::on(POSTGRES).snapshot(
        "CREATE TABLE readings (degrees int);
         CREATE SCHEMA _timescaledb_internal;
         CREATE TABLE _timescaledb_internal.chunk () INHERITS (readings);
         INSERT INTO _timescaledb_internal.chunk VALUES (1);",
    );
    let set = "UPDATE readings SET degrees =";
    refused_on(project, &format!("{set} 2"), &format!("{set} 3"), "public.readings.degrees has other values");
}

#[test]
fn a_view_that_is_missing_half_way_is_refused() {
    let sql = "DROP VIEW prices; CREATE VIEW prices AS SELECT id, price, label FROM items";
    refused(sql, sql, &[], "live traffic would find gone or changed: column public.prices.id");
}

#[test]
fn a_rewrite_that_blocks_is_refused() {
    let rewrite = "BEGIN; LOCK items; SELECT pg_sleep(1.5); COMMIT";
    refused(
        "SELECT 1",
        rewrite,
        &["--budget", "500ms"],
        "does not pass the gate in 3 runs: error[blocked-over-budget]",
    );
}

/// Its owner is an ordinary role, and the dump does not say who may create objects beside it.
fn with_invoices(more: &str) -> Project {
    let snapshot = format!(
        "CREATE ROLE deploy;
         CREATE TABLE invoices (id serial PRIMARY KEY, cents int NOT NULL, due date);
         INSERT INTO invoices (cents, due) SELECT n, date '2025-03-01' + n % 99 FROM generate_series(1, 3000) n;
         ALTER TABLE invoices OWNER TO deploy;
         {more}"
    );
    let project = Project::on(POSTGRES);
    if more.is_empty() { project.shared_snapshot(snapshot) } else { project.snapshot(snapshot) }
}

const NEW_TYPE: &str = "ALTER TABLE invoices ALTER due TYPE timestamptz";
const SHADOW_COLUMN: &str = "
    BEGIN;
    ALTER TABLE invoices ADD IF NOT EXISTS shadow timestamptz;
    CREATE OR REPLACE FUNCTION sync() RETURNS trigger LANGUAGE plpgsql SET timezone FROM CURRENT
        AS $$ BEGIN NEW.shadow := NEW.due; RETURN NEW; END $$;
    CREATE OR REPLACE TRIGGER sync BEFORE INSERT OR UPDATE ON invoices FOR EACH ROW EXECUTE FUNCTION sync();
    COMMIT;
    UPDATE invoices SET shadow = due;
    BEGIN;
    DROP FUNCTION sync CASCADE;
    ALTER TABLE invoices DROP due;
    ALTER TABLE invoices RENAME shadow TO due;
    COMMIT;";
const STALE: &str = "under traffic the rewrite loses writes or leaves them stale";

#[track_caller]
fn shadow_column_refused(right: &str, wrong: &str, reason: &str) {
    assert!(SHADOW_COLUMN.contains(right));
    refused_on(with_invoices(""), NEW_TYPE, &SHADOW_COLUMN.replace(right, wrong), reason);
}

#[test]
fn a_right_shadow_column_is_proven_under_every_kind_of_write() {
    let run = proven_on(with_invoices(""), NEW_TYPE, SHADOW_COLUMN);
    run.says("loses no write").says(" upsert").says(" key change").says("fails no write");
    run.says("its client is killed after 2 commits").says("needs only the rights of deploy");
}

#[test]
fn a_copy_that_misses_updates_is_refused() {
    shadow_column_refused("INSERT OR UPDATE", "INSERT", STALE);
}

#[test]
#[ignore = "slow; run by `make matrix`"]
fn a_conversion_in_the_writers_time_zone_is_refused() {
    shadow_column_refused("SET timezone FROM CURRENT", "", STALE);
}

#[test]
#[ignore = "slow; run by `make matrix`"]
fn a_trigger_that_undoes_a_key_change_is_refused() {
    let undo = "IF TG_OP = 'UPDATE' THEN NEW.id := OLD.id; END IF; RETURN NEW";
    shadow_column_refused("RETURN NEW", undo, STALE);
}

#[test]
#[ignore = "slow; run by `make matrix`"]
fn a_trigger_that_takes_an_upsert_for_an_insert_is_refused() {
    let replace = "IF TG_OP = 'INSERT' THEN DELETE FROM invoices WHERE id = NEW.id; END IF; RETURN NEW";
    shadow_column_refused("RETURN NEW", replace, STALE);
}

#[test]
fn a_trigger_that_fails_the_second_write_of_a_transaction_is_refused() {
    let once = "IF TG_OP = 'INSERT' AND current_setting('sync.last', true) = 'UPDATE' THEN RAISE 'busy'; END IF;
                PERFORM set_config('sync.last', TG_OP, true); RETURN NEW";
    shadow_column_refused("RETURN NEW", once, "that the original would take, such as one insert on public.invoices");
}

#[test]
#[ignore = "slow; run by `make matrix`"]
fn a_step_that_cannot_be_repeated_is_refused_unless_a_comment_says_where_to_go_on() {
    shadow_column_refused("IF NOT EXISTS", "", "killed after 1.sql:8 and the file is run again");
    let comment = "-- If the file is interrupted below this line, go on from here, and not from its top.\nUPDATE inv";
    proven_on(with_invoices(""), NEW_TYPE, &SHADOW_COLUMN.replace("IF NOT EXISTS", "").replace("UPDATE inv", comment));
}

#[test]
fn a_backfill_that_row_security_blinds_is_refused() {
    let project = with_invoices("ALTER TABLE invoices ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;");
    refused_on(project, NEW_TYPE, SHADOW_COLUMN, "public.invoices.due has other values");
}

#[test]
#[ignore = "slow; run by `make matrix`"]
fn a_superuser_sends_the_rewrite_only_where_the_original_needs_one() {
    let as_replica = |sql: &str| format!("SET session_replication_role = replica; {sql}");
    let rewrite = as_replica(NEW_TYPE);
    refused_on(with_invoices(""), NEW_TYPE, &rewrite, "as deploy, who owns the tables, the rewrite fails at 1.sql:2");
    proven_on(with_invoices(""), &rewrite, &rewrite).says("was sent by a superuser, since as deploy");
}

#[test]
fn a_break_that_the_original_lacks_is_refused_however_short() {
    let add = "ALTER TABLE invoices ADD paid int NOT NULL DEFAULT 0";
    let default = "ALTER TABLE invoices ALTER paid";
    let rewrite = format!("{add}; {default} DROP DEFAULT; {default} SET DEFAULT 0");
    refused_on(with_invoices(""), add, &rewrite, "breaks what the original does not: warning[transient-break]");
}

#[test]
fn an_index_that_goes_before_its_replacement_is_there_is_refused() {
    let project =
        || with_invoices("CREATE INDEX by_due ON invoices (due); CREATE UNIQUE INDEX once ON invoices (cents);");
    let drop = "DROP INDEX IF EXISTS by_due, once;";
    let create = "CREATE INDEX IF NOT EXISTS by_due_2 ON invoices (due, id);
                  CREATE UNIQUE INDEX IF NOT EXISTS once_2 ON invoices (cents) INCLUDE (due);";
    let original = format!("{drop} {create}");
    let gone =
        "the index public.invoices.by_due or its replacement, the unique key public.invoices.once or its replacement";
    refused_on(project(), &original, &original, gone);
    proven_on(project(), &original, &format!("{create} {drop}"));
}

const DOUBLED: &str = "UPDATE invoices SET cents = cents * 2";
const CHANGED_TWICE: &str = "under traffic and interruptions, public.invoices ends with other rows";

/// Only a second run beside the first makes it change a row twice.
#[test]
fn batches_that_run_twice_at_once_are_refused_on_postgres() {
    let batches = "
        CREATE TABLE IF NOT EXISTS progress AS SELECT 0 AS done, max(id) AS last FROM invoices;
        DO $$ DECLARE _at progress := (SELECT progress FROM progress); BEGIN
            WHILE _at.done < _at.last LOOP
                UPDATE invoices SET cents = cents * 2 WHERE id > _at.done AND id <= least(_at.done + 500, _at.last);
                UPDATE progress SET done = _at.done + 500 RETURNING done INTO _at.done;
                COMMIT;
                PERFORM pg_sleep(0.2);
            END LOOP;
        END $$;
        DROP TABLE progress;";
    refused_on(with_invoices(""), DOUBLED, batches, CHANGED_TWICE);
    let locked = format!("SELECT pg_advisory_lock(1); {batches}");
    proven_on(with_invoices(""), DOUBLED, &locked).says("killed in the batches at 1.sql:4");
}

/// No second run changes a row twice here. Only a row that changes its key meets two batches.
#[test]
#[ignore = "slow; run by `make matrix`"]
fn batches_over_a_natural_key_that_moves_are_refused() {
    let stock = "CREATE TABLE stock (sku int PRIMARY KEY, cents int NOT NULL);
                 INSERT INTO stock SELECT n, n FROM generate_series(1, 3000) n;";
    let batches = "
        CREATE TABLE IF NOT EXISTS progress AS SELECT 0 AS done;
        DO $$ DECLARE _done int; BEGIN LOOP
            UPDATE progress SET done = done + 500 RETURNING done INTO _done;
            EXIT WHEN _done > 3000;
            UPDATE stock SET cents = cents * 2 WHERE sku > _done - 500 AND sku <= _done;
            COMMIT;
            PERFORM pg_sleep(0.3);
        END LOOP; END $$;
        DROP TABLE progress;";
    let locked = format!("SELECT pg_advisory_lock(1); {batches}");
    refused_on(Project::on(POSTGRES).snapshot(stock), "UPDATE stock SET cents = cents * 2", &locked, STALE);
}

fn with_invoices_on_mariadb() -> Project {
    Project::on(MARIADB).shared_snapshot(
        "CREATE TABLE invoices (id INT AUTO_INCREMENT PRIMARY KEY, cents INT NOT NULL);
         INSERT INTO invoices SELECT seq, seq FROM seq_1_to_3000;",
    )
}

#[test]
#[ignore = "slow; run by `make matrix`"]
fn batches_that_run_twice_at_once_are_refused_on_mariadb() {
    let batches = "
CREATE TABLE IF NOT EXISTS progress AS SELECT 0 AS done, MAX(id) AS top FROM invoices;
DELIMITER //
CREATE PROCEDURE IF NOT EXISTS batches() BEGIN
    DECLARE _done, _top INT;
    SELECT done, top INTO _done, _top FROM progress;
    WHILE _done < _top DO
        START TRANSACTION;
        UPDATE invoices SET cents = cents * 2 WHERE id > _done AND id <= LEAST(_done + 500, _top);
        SET _done = _done + 500;
        UPDATE progress SET done = _done;
        COMMIT;
        DO SLEEP(0.2);
    END WHILE;
END //
DELIMITER ;
CALL batches();
DROP PROCEDURE batches;
DROP TABLE progress;";
    refused_on(with_invoices_on_mariadb(), DOUBLED, batches, "invoices ends with other rows");
    let locked = format!("DO GET_LOCK('batches', 600); {batches}");
    proven_on(with_invoices_on_mariadb(), DOUBLED, &locked).says("killed in the batches at 1.sql:18");
}

/// The foreign key comes back under another name, as it does in the original.
#[test]
#[ignore = "slow; run by `make matrix`"]
fn a_foreign_key_a_trigger_and_rows_that_are_missing_half_way_are_refused_on_mariadb() {
    let project = Project::on(MARIADB).snapshot(
        "CREATE TABLE units (id INT PRIMARY KEY);
         INSERT INTO units VALUES (1);
         CREATE TABLE stock (id INT PRIMARY KEY, unit INT, KEY (unit),
                             CONSTRAINT old FOREIGN KEY (unit) REFERENCES units (id));
         INSERT INTO stock VALUES (1, 1);
         CREATE TRIGGER usual BEFORE INSERT ON stock FOR EACH ROW SET NEW.unit = 1;",
    );
    let add = "ADD CONSTRAINT newer FOREIGN KEY (unit) REFERENCES units (id)";
    let rewrite = format!(
        "ALTER TABLE stock DROP FOREIGN KEY old; DROP TRIGGER usual; DELETE FROM stock;
         ALTER TABLE stock {add}; INSERT INTO stock VALUES (1, 1);
         CREATE TRIGGER usual BEFORE INSERT ON stock FOR EACH ROW SET NEW.unit = 1;"
    );
    let project = with_rewrite(project, &format!("ALTER TABLE stock DROP FOREIGN KEY old, {add}"), &rewrite);
    let run = refuses(&project, &["--prove", "own"], "live traffic would find gone or changed: foreign key");
    run.says(".stock.old, the rows of ").says(".stock, trigger ");
}

/// The copy holds the shadow's AUTO-INC lock and waits for the gap that an update has locked, whose transaction then
/// inserts. It is slow enough to meet one on every run.
#[test]
#[ignore = "slow; run by `make matrix`"]
fn a_copy_that_deadlocks_with_an_ordinary_transaction_is_refused() {
    let rewrite = "
CREATE TABLE IF NOT EXISTS shadow (id INT AUTO_INCREMENT PRIMARY KEY, cents BIGINT NOT NULL);
CREATE TRIGGER IF NOT EXISTS d AFTER DELETE ON invoices FOR EACH ROW DELETE FROM shadow WHERE id = OLD.id;
CREATE TRIGGER IF NOT EXISTS u AFTER UPDATE ON invoices FOR EACH ROW
    UPDATE shadow SET id = NEW.id, cents = NEW.cents WHERE id = OLD.id;
CREATE TRIGGER IF NOT EXISTS i AFTER INSERT ON invoices FOR EACH ROW INSERT INTO shadow VALUES (NEW.id, NEW.cents);
INSERT IGNORE INTO shadow SELECT id, cents + SLEEP(0.0002) FROM invoices LOCK IN SHARE MODE;
RENAME TABLE invoices TO retired, shadow TO invoices;
-- If the file is interrupted below this line, go on from here.
DROP TABLE retired;";
    let original = "ALTER TABLE invoices MODIFY cents BIGINT NOT NULL";
    refused_on(with_invoices_on_mariadb(), original, rewrite, "error 1213");
}
