//! Warnings that arise only where the application writes while the migration runs.

use crate::support::*;

/// A lock that is refused ends a streak of failures, so these stay brief however slow the machine is.
#[test]
fn a_query_that_fails_for_a_moment_is_a_warning() {
    let app = "
rate: 50/s
queries:
  - { name: held, sql: SELECT note FROM customers WHERE id = 7 FOR UPDATE NOWAIT }
  - { name: unlocked, sql: SELECT note FROM customers WHERE id = 7 }
";
    for server in and_in_matrix([POSTGRES, MARIADB], MYSQL_9) {
        let sql = format!("BEGIN; UPDATE customers SET note = 'held' WHERE id = 7; {} COMMIT;", server.sleep(2.0));
        let project = Project::on(server).file("app.yaml", app).migration("1.sql", sql);
        let run = project.run(&["--workload", "app.yaml", "--budget", "60s"]);
        run.exits(0).names("workload-errors", &["held"]);
    }
}

#[test]
fn a_table_with_no_key_that_the_workload_commits_to_is_compared_with_no_load() {
    for (server, keyless, column) in
        and_in_matrix([(POSTGRES, "readings", "day"), (MARIADB, "ledger", "entry")], (MYSQL_9, "ledger", "entry"))
    {
        let app = format!(
            "
queries:
  - {{ name: keyless, commit: true, sql: \"INSERT INTO {keyless} ({column}) VALUES ('999')\" }}
  - {{ name: keyed, commit: true, sql: \"INSERT INTO orders (customer_id, total) VALUES (1, 5)\" }}
"
        );
        let sql = format!("INSERT INTO {keyless} ({column}) VALUES ('998'); DELETE FROM orders WHERE id = 1;");
        let project = Project::on(server).file("app.yaml", app).migration("1.sql", sql);
        let run = project.run(&["--workload", "app.yaml", "--budget", "60s"]);
        run.exits(0).finds(&[]);
        let mut changes: Vec<_> =
            run.each("changes", "table").into_iter().zip(run.each("changes", "inserted")).collect();
        changes.sort_by_key(|(table, _)| table == "orders");
        assert_eq!(changes, [(keyless.into(), "1".into()), ("orders".into(), "0".into())]);
    }
}

/// The steps of an online copy of `$t`. It sleeps once it has its snapshot, and so brings back each row that is deleted
/// meanwhile, unless it locks the rows that it reads.
fn online_copy(server: Server) -> [&'static str; 3] {
    if server == POSTGRES {
        return [
            "CREATE TABLE $t_new (LIKE $t INCLUDING ALL);
            CREATE FUNCTION $t_pass() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
                DELETE FROM $t_new WHERE id = OLD.id;
                IF TG_OP <> 'DELETE' THEN INSERT INTO $t_new SELECT NEW.*; END IF;
                RETURN NULL;
            END $$;
            CREATE TRIGGER pass AFTER INSERT OR UPDATE OR DELETE ON $t FOR EACH ROW EXECUTE FUNCTION $t_pass();",
            "INSERT INTO $t_new SELECT * FROM $t WHERE (SELECT true FROM pg_sleep(2)) $lock ON CONFLICT DO NOTHING;",
            "ALTER TABLE $t RENAME TO $t_old; ALTER TABLE $t_new RENAME TO $t;",
        ];
    }
    [
        "CREATE TABLE $t_new LIKE $t;
        CREATE TRIGGER $t_d AFTER DELETE ON $t FOR EACH ROW DELETE FROM $t_new WHERE id = OLD.id;
        CREATE TRIGGER $t_u AFTER UPDATE ON $t FOR EACH ROW REPLACE INTO $t_new SELECT * FROM $t WHERE id = NEW.id;
        CREATE TRIGGER $t_i AFTER INSERT ON $t FOR EACH ROW REPLACE INTO $t_new SELECT * FROM $t WHERE id = NEW.id;",
        "SET SESSION TRANSACTION ISOLATION LEVEL READ COMMITTED;
        INSERT IGNORE INTO $t_new SELECT * FROM $t WHERE SLEEP(IF(id = 1, 2, 0)) = 0 $lock;",
        "RENAME TABLE $t TO $t_old, $t_new TO $t;",
    ]
}

#[test]
fn a_copy_races_with_deletes_unless_it_locks_the_rows_that_it_reads() {
    for (server, snapshot, lock) in and_in_matrix(
        [
            (POSTGRES, include_str!("data/postgres_snapshot.sql"), "FOR SHARE"),
            (MARIADB, include_str!("data/mysql_snapshot.sql"), "LOCK IN SHARE MODE"),
        ],
        (MYSQL_9, include_str!("data/mysql_snapshot.sql"), "FOR SHARE"),
    ) {
        let mut project = Project::on(server).shared_snapshot(snapshot);
        for (table, lock) in [("a", ""), ("b", lock)] {
            for (at, step) in online_copy(server).iter().enumerate() {
                let number = at + if lock.is_empty() { 1 } else { 4 };
                project = project.migration(&format!("{number}.sql"), step.replace("$t", table).replace("$lock", lock));
            }
        }
        let run = project.run(&["--budget", "60s"]);
        run.exits(0).names("racing-copy", &["a"]).never_says("lost writes were not looked for");
    }
}
