//! Each part of the proof is given a wrong rewrite, which only that part can tell from a right one.

use crate::{fix, refuses, with_items};

const NEW_COLUMN: &str = "ALTER TABLE items ADD cents bigint GENERATED ALWAYS AS (price * 100) STORED";

fn refused(original: &str, rewrite: &str, flags: &[&str], reason: &str) {
    let rewrite = format!("-- migration-gate: no-transaction\n{rewrite}");
    let project = with_items().migration("1.sql", original).file("own/1.sql", rewrite);
    refuses(&project, &[&["--prove", "own"], flags].concat(), reason);
}

#[test]
fn another_schema_is_refused() {
    refused(
        &format!("{NEW_COLUMN}; CREATE INDEX by_label ON items (label); COMMENT ON VIEW prices IS 'Net'"),
        &format!("{NEW_COLUMN}; CREATE INDEX by_name ON items (label); SELECT nextval('items_id_seq')"),
        &[],
        "counter public.items_id_seq differs, index public.by_label is missing, view public.prices differs",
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

#[test]
fn a_copy_that_misses_updates_is_refused() {
    let rewrite = |events: &str| {
        format!(
            "ALTER TABLE items ADD wide text;
             CREATE FUNCTION sync() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN NEW.wide := NEW.label; RETURN NEW; END';
             CREATE TRIGGER sync BEFORE {events} ON items FOR EACH ROW EXECUTE FUNCTION sync();
             UPDATE items SET wide = label;
             BEGIN;
             DROP FUNCTION sync CASCADE;
             ALTER TABLE items DROP label;
             ALTER TABLE items RENAME wide TO label;
             COMMIT;"
        )
    };
    let original = "ALTER TABLE items ALTER label TYPE text USING label || ''";
    refused(original, &rewrite("INSERT"), &[], "under traffic the rewrite loses writes or leaves them stale");
    let right = with_items().migration("1.sql", original).file("own/1.sql", rewrite("INSERT OR UPDATE"));
    fix(&right, &["--prove", "own"]).exits(0).says("loses no write");
}
