//! PostgreSQL's scripts on a production that is not the clone: one that has changed, has traffic, or loses its client.
//! `psql` applies them, and plain queries judge.

use std::process::{Child, Stdio};

use crate::support::*;
use crate::{files_in, fix, refuses};

const SNAPSHOT: &str = include_str!("hazards.sql");

fn project(more_snapshot: &str, sql: &str) -> Project {
    let project = Project::on(POSTGRES).shared_snapshot(SNAPSHOT).migration("1.sql", sql);
    if more_snapshot.is_empty() { project } else { project.snapshot(format!("{SNAPSHOT}{more_snapshot}")) }
}

/// A server with the snapshot, and the files that `fix` wrote.
struct Production {
    project: Project,
    server: Kept,
    files: Vec<String>,
}

impl Production {
    fn with_fix_of(project: Project, flags: &[&str]) -> Self {
        fix(&project, &[flags, &["--out", "out"]].concat()).exits(0).says("PROVEN");
        let (_, server) = self::project("", "SELECT 1").keep(&[]);
        let files = files_in(&project.path("out")).into_values().collect();
        Self { project, server, files }
    }

    /// Begins again from the snapshot, with this change to it.
    fn reset(&self, drift: &str) {
        self.server.query("DROP DATABASE IF EXISTS production WITH (FORCE)");
        self.server.query(&format!("CREATE DATABASE production TEMPLATE {}", self.server.database()));
        self.query(drift);
    }

    fn start(&self, sql: &str, flags: &[&str]) -> Child {
        let file = self.project.path(&format!("{:x}.sql", crc32fast::hash(sql.as_bytes())));
        if !file.exists() {
            std::fs::write(&file, sql).unwrap();
        }
        let mut psql = self.server.client_command("psql");
        psql.args(["-XAtq", "-d", "production", "-v", "ON_ERROR_STOP=1"]).args(flags).arg("-f").arg(file);
        psql.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap()
    }

    #[track_caller]
    fn query(&self, sql: &str) -> String {
        let output = self.start(sql, &[]).wait_with_output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap().trim().to_owned()
    }

    #[track_caller]
    fn stops(&self, sql: &str, reason: &str) {
        let output = self.start(sql, &[]).wait_with_output().unwrap();
        let errors = String::from_utf8_lossy(&output.stderr);
        assert!(!output.status.success() && errors.contains(reason), "no `{reason}` in: {errors}");
    }

    fn schema(&self) -> String {
        let dump = String::from_utf8(self.server.client("pg_dump", &["--schema-only", "production"])).unwrap();
        dump.lines().filter(|line| !line.starts_with('\\')).collect()
    }

    /// The last file, cut before the transaction that has these words.
    fn cut_before(&self, words: &str) -> (&str, &str) {
        let file = self.files.last().unwrap();
        file.split_at(file[..file.find(words).unwrap()].rfind("\nBEGIN;").unwrap())
    }

    /// The commented statements below these words.
    fn pasted(&self, words: &str) -> String {
        let lines = self.files[0].lines().skip_while(|line| !line.contains(words)).skip(1);
        lines.map_while(|line| line.strip_prefix("--  ")).collect()
    }
}

#[test]
fn a_shadow_column_drops_nothing_that_it_has_not_checked() {
    let sql = "ALTER TABLE invoices ALTER due TYPE timestamptz, ALTER terms TYPE jsonb USING terms::jsonb";
    let production = Production::with_fix_of(project("", sql), &[]);
    let (script, (top, swap)) = (&production.files[0], production.cut_before("-- Compares new with old"));
    assert!(script.contains("on the clone") && script.contains("the order of the columns changes"), "{script}");
    let converted =
        "SELECT count(*), count(DISTINCT due), min(pg_typeof(due)::text), sum((terms->>'days')::int) FROM invoices";
    let all_converted = "10000|1|timestamp with time zone|50005000";

    let keeps_rows = "CREATE FUNCTION keep() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NEW; END'";
    for drift in [
        "CREATE INDEX ON invoices (state, due)",
        "DROP INDEX invoices_due; CREATE INDEX invoices_due ON invoices (due) WHERE state = 'open'",
        "ALTER TABLE invoices ADD CHECK (due > '2000-01-01')",
        "ALTER TABLE invoices ALTER due SET DEFAULT '2031-01-01'",
        "ALTER TABLE invoices ALTER terms DROP NOT NULL",
        "COMMENT ON COLUMN invoices.due IS 'In UTC'",
        "CREATE TABLE old_invoices () INHERITS (invoices)",
        "CREATE PUBLICATION feed FOR TABLE invoices",
        "CREATE FUNCTION again() RETURNS void LANGUAGE sql AS 'INSERT INTO invoices SELECT * FROM invoices'",
        &format!("{keeps_rows}; CREATE TRIGGER keep BEFORE UPDATE ON invoices FOR EACH ROW EXECUTE FUNCTION keep()"),
    ] {
        production.reset(drift);
        let before = production.schema();
        production.stops(script, "run migration-gate fix again");
        production.start(script, &["-v", "ON_ERROR_STOP=0"]).wait_with_output().unwrap();
        assert_eq!(production.schema(), before, "{drift}");
    }

    production.reset("ALTER TABLE invoices ADD due_shadow text");
    production.stops(script, "\"due_shadow\" of relation \"invoices\" already exists");

    production.reset(top);
    production.query("CREATE UNIQUE INDEX later ON invoices (terms)");
    production.stops(swap, "run migration-gate fix again");

    // A bulk load with the triggers off.
    production.reset(top);
    production
        .query("ALTER TABLE invoices DISABLE TRIGGER USER; UPDATE invoices SET terms = '{\"days\": 7}' WHERE id = 7;");
    production.stops(swap, "nothing is dropped");
    production.query("ALTER TABLE invoices ENABLE TRIGGER USER");
    production.query(script);
    assert_eq!(production.query(converted), all_converted);

    production.reset(top);
    production.query("SET TIME ZONE 'Pacific/Auckland'; UPDATE invoices SET state = 'paid' WHERE id < 9");
    production.query(swap);
    assert_eq!(production.query(converted), all_converted);
    assert_eq!(production.query("SELECT count(*) FROM pg_stats WHERE tablename = 'invoices' AND attname = 'due'"), "1");

    production.server.query("CREATE ROLE writer");
    production.reset(&format!("{top}\nGRANT ALL ON invoices, invoices_id_seq TO writer"));
    production.query("SET ROLE writer; INSERT INTO invoices (due, terms) VALUES ('2030-05-01', 'no JSON')");

    // A value that the new type does not take, from before the script and from during it.
    let rejected = "INSERT INTO invoices (due, terms) VALUES ('2030-05-01', 'on request')";
    production.reset(rejected);
    let before = production.schema();
    production.stops(script, "invalid input syntax for type json");
    production.query(&format!("{rejected}; UPDATE invoices SET state = 'late' WHERE terms = 'on request'"));
    production.query(&production.pasted("abandon it with"));
    assert_eq!(production.schema(), before);
    production.reset(top);
    let (comparison, rest) = swap.split_once("-- The swap").unwrap();
    let meanwhile = format!("{comparison}{rejected};\n--{rest}");
    production.stops(&meanwhile, "was written meanwhile");

    let as_owner = format!("SET ROLE deploy;\n{script}");
    production.server.query("CREATE ROLE deploy; CREATE ROLE reader");
    let owned = "GRANT CREATE ON SCHEMA public TO deploy; ALTER TABLE invoices OWNER TO deploy";
    production.reset(&format!("{owned}; ALTER TABLE invoices ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY"));
    production.stops(&as_owner, "Row security hides rows");
    production.reset(&format!(
        "{owned}; TRUNCATE invoices; ALTER TABLE invoices ADD memo text; GRANT SELECT (due) ON invoices TO reader"
    ));
    production.query(&as_owner);
    assert_eq!(production.query("SELECT has_column_privilege('reader', 'invoices', 'due', 'SELECT')"), "t");
}

#[test]
fn batches_change_each_row_once_whatever_becomes_of_the_client() {
    let project =
        project("", "UPDATE shelves SET price = 5").migration("2.sql", "UPDATE logins SET credit = credit * 10");
    let production = Production::with_fix_of(project, &[]);
    // The script stands still at a row that another session holds.
    let held_at = |script: &str, row: &str| {
        let hold = format!(
            "BEGIN ISOLATION LEVEL READ COMMITTED;
             UPDATE {row};
             DO 'BEGIN WHILE NOT EXISTS (SELECT FROM notes WHERE id = 0) LOOP PERFORM pg_sleep(0.02); END LOOP; END';
             COMMIT"
        );
        let holder = production.start(&hold, &[]);
        let active = |words: &str| {
            production
                .query(&format!("SELECT count(*) FROM pg_stat_activity WHERE pid <> pg_backend_pid() AND {words}"))
        };
        eventually("the row is held", || active("query LIKE 'DO ''BEGIN WHILE%'") == "1");
        let run = production.start(script, &[]);
        eventually("a batch waits", || active("wait_event = 'transactionid'") == "1");
        (holder, run)
    };
    let let_go = |mut holder: Child| {
        production.query("INSERT INTO notes VALUES (0)");
        assert!(holder.wait().unwrap().success());
    };
    let second_run = |script: &str| {
        let run = production.start(script, &[]);
        let waiting = "SELECT count(*) FROM pg_stat_activity WHERE query LIKE 'DO %pg_try_advisory_lock%' AND wait_event = 'PgSleep'";
        eventually("the second run waits", || production.query(waiting) == "1");
        run
    };
    let (script, credits) = (&production.files[1], "SELECT DISTINCT credit FROM logins");

    production.reset("ALTER DATABASE production SET default_transaction_isolation = 'repeatable read'");
    let (holder, mut run) = held_at(script, "logins SET id = id WHERE id = 5500");
    let_go(holder);
    assert!(run.wait().unwrap().success());
    assert_eq!(production.query(credits), "30");

    production.reset("");
    let (holder, mut killed) = held_at(script, "logins SET id = id WHERE id = 5500");
    killed.kill().and_then(|()| killed.wait()).unwrap();
    let mut again = second_run(script);
    let_go(holder);
    assert!(again.wait().unwrap().success());
    assert_eq!(production.query(credits), "30");

    production.reset("");
    let (holder, mut first) = held_at(script, "logins SET id = id WHERE id = 5500");
    let mut second = second_run(script);
    let_go(holder);
    assert!(first.wait().unwrap().success() && !second.wait().unwrap().success());
    assert_eq!(production.query(credits), "30");

    // A client that goes on after an error must not drop the note of how far the batches came.
    production.reset("ALTER TABLE logins ADD CONSTRAINT in_the_way CHECK (id <> 5500 OR credit < 30)");
    production.start(script, &["-v", "ON_ERROR_STOP=0"]).wait_with_output().unwrap();
    production.query("ALTER TABLE logins DROP CONSTRAINT in_the_way; INSERT INTO logins (handle) VALUES ('late')");
    production.query(script);
    assert_eq!(production.query(credits), "30");

    production.reset("CREATE PUBLICATION feed FOR ALL TABLES");
    production.stops(script, "A publication would carry");
    production.query(&production.files[0]);

    // A row's natural key moves from ahead of the batches to behind them.
    production.reset("");
    let (holder, mut run) = held_at(&production.files[0], "shelves SET label = label WHERE label = 'l5500'");
    production.query("UPDATE shelves SET aisle = 0 WHERE label = 'l9000'");
    let_go(holder);
    assert!(run.wait().unwrap().success());
    assert_eq!(production.query("SELECT DISTINCT price FROM shelves"), "5");
}

#[test]
#[ignore = "slow; run by `make matrix`"]
fn an_index_stays_until_its_replacement_is_built() {
    let sql = "DROP INDEX logins_handle;
        DROP INDEX logins_credit;
        ALTER TABLE logins ADD team int NOT NULL DEFAULT 1;
        CREATE INDEX logins_credit ON logins (credit, team);
        CREATE UNIQUE INDEX logins_team_handle ON logins (handle, team);
        ALTER TABLE notes ALTER pages TYPE bigint;";
    let retired = "version: 1\ncompatibility: { retired: [public.logins.logins_handle] }";
    let project = project("", sql).file("gate.yaml", retired);
    let run = fix(&project, &["gate.yaml", "--out", "out"]);
    run.exits(0).says("still blocks: 1.sql:6").says("only 500 rows");
    let files = files_in(&project.path("out")).into_values().collect();
    let production = Production { server: self::project("", "SELECT 1").keep(&[]).1, project, files };
    assert!(production.files[0].contains("still blocks: 1.sql:6"));

    let all = production.files.concat();
    let first_columns = "SELECT string_agg(DISTINCT pg_get_indexdef(indexrelid, 1, true), ' ') FROM pg_index
                         WHERE indrelid = 'logins'::regclass AND indisvalid";
    for (at, _) in all.match_indices("INDEX CONCURRENTLY IF NOT EXISTS") {
        production.reset(&all[..all[..at].rfind('\n').unwrap()]);
        assert_eq!(production.query(first_columns), "credit handle id");
        production.stops("INSERT INTO logins (handle) VALUES ('h1')", "duplicate key");
    }
    production.reset("CREATE INDEX logins_team_handle ON logins (id)");
    production.stops(&all, "is there with another definition");
}

#[test]
fn nothing_is_dropped_before_all_that_may_fail_has_passed() {
    let sql = "ALTER TABLE invoices DROP terms, ADD note_id int DEFAULT 1;
        CREATE UNIQUE INDEX logins_lower ON logins (lower(handle));
        DROP INDEX logins_credit;
        ALTER TABLE logins ADD FOREIGN KEY (credit) REFERENCES notes;";
    let retired = "compatibility: { retired: [public.invoices.terms] }\naccept: [{ id: breaking, reason: a test }]";
    let production = Production::with_fix_of(project("", sql).file("gate.yaml", retired), &["gate.yaml"]);
    let apply_regardless =
        || production.start(&production.files.concat(), &["-v", "ON_ERROR_STOP=0"]).wait_with_output();
    production.reset("INSERT INTO logins (handle) VALUES ('H1')");
    apply_regardless().unwrap();
    assert_eq!(
        production.query("SELECT count(terms), to_regclass('logins_credit') FROM invoices"),
        "10000|logins_credit"
    );
    production.reset("INSERT INTO logins (handle, credit) VALUES ('orphan', 0)");
    apply_regardless().unwrap();
    assert_eq!(production.query("SELECT count(terms) FROM invoices"), "10000");
}

#[test]
fn what_cannot_be_made_safe_is_refused_with_the_reason() {
    let retype = "ALTER TABLE logins ALTER credit TYPE numeric";
    let history = "CREATE TABLE past (LIKE logins);
        CREATE FUNCTION keep() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN INSERT INTO past VALUES (OLD.*); RETURN NULL; END';
        CREATE TRIGGER keep AFTER UPDATE ON logins FOR EACH ROW EXECUTE FUNCTION keep();";
    let overloaded = "CREATE FUNCTION find(int) RETURNS logins LANGUAGE sql AS 'SELECT * FROM logins';
        CREATE FUNCTION find(text) RETURNS logins LANGUAGE sql AS 'SELECT id, handle, credit FROM logins';";
    let forced = "CREATE ROLE deploy; GRANT CREATE ON SCHEMA public TO deploy; ALTER TABLE logins OWNER TO deploy;
        ALTER TABLE logins ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;";
    for (snapshot, sql, reason) in [
        (history, retype, "the function keep takes all of its columns"),
        (overloaded, retype, "the function find returns its rows from a list of columns"),
        (forced, retype, "row security hides rows of logins"),
        ("CREATE PUBLICATION feed FOR ALL TABLES;", retype, "the publication feed would carry a shadow column"),
        ("CREATE PUBLICATION feed FOR ALL TABLES;", "UPDATE logins SET credit = credit + 1", "a logged table"),
        ("", "UPDATE shelves SET price = price * 10", "the natural key of shelves (aisle, label)"),
        ("", "ALTER TABLE logins RENAME handle TO nick", "concurrent upserts would fail"),
        ("", "ALTER TABLE logins ALTER handle TYPE varchar(9) USING lower(handle)", "concurrent upserts would fail"),
        ("", "ALTER TABLE logins ALTER id TYPE int2", "would fail writes"),
        ("", "ALTER TABLE invoices ADD UNIQUE (terms) DEFERRABLE", "would check each row at once"),
        ("ALTER TABLE logins ADD invited_by int REFERENCES logins;", "DELETE FROM logins", "holds between rows"),
        ("", "UPDATE invoices SET state = terms; ALTER TABLE invoices DROP terms", "takes away what it reads"),
    ] {
        refuses(&project(snapshot, sql), &["--write"], reason);
    }
    let queries = "queries: [{ name: sign-up, sql: \"INSERT INTO logins VALUES (DEFAULT, :unique, 1)\" }]";
    let project = project("", retype).file("app.yaml", queries);
    refuses(&project, &["--workload", "app.yaml"], "the query `sign-up` writes to it without naming the columns");
}
