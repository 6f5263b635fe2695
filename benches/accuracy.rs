//! How exact are the reported waits and the kill? Each figure is set beside the server's own clock, which the migration
//! writes where no rollback can undo it. Words after `--` choose rows, as in `cargo bench -- postgres 1000`.

#[path = "../tests/support/mod.rs"]
mod support;

use support::*;

#[derive(Clone, Copy)]
enum Lock {
    Table,
    Row,
    /// A table's, taken in the middle of a statement that was calm until then.
    Late,
}

/// The lock lasts for `hold` ms, unless the budget ends it first.
struct Trial {
    server: Server,
    lock: Lock,
    tables: usize,
    hold: u64,
    budget: u64,
}

fn main() {
    let filters: Vec<_> = std::env::args().skip(1).filter(|word| !word.starts_with('-')).collect();
    let trial = |server, lock, tables, hold, budget| Trial { server, lock, tables, hold, budget };
    let mut trials = Vec::new();
    for (tables, hold) in [(1, 200), (1, 3000), (500, 200), (500, 3000)] {
        trials.push(trial(POSTGRES, Lock::Table, tables, hold, 90_000));
    }
    trials.extend([trial(POSTGRES, Lock::Row, 500, 200, 90_000), trial(POSTGRES_18, Lock::Table, 500, 200, 90_000)]);
    trials.extend([POSTGRES, POSTGRES_18].map(|server| trial(server, Lock::Late, 500, 200, 90_000)));
    trials.extend([MYSQL_9, MARIADB_10, MARIADB_11].map(|server| trial(server, Lock::Table, 1, 3000, 90_000)));
    for budget in [1000, 90_000] {
        trials.push(trial(POSTGRES, Lock::Table, 1, 200_000, budget));
        trials.extend([MYSQL_9, MARIADB_11].map(|server| trial(server, Lock::Row, 1, 200_000, budget)));
    }
    trials.push(trial(POSTGRES_18, Lock::Table, 500, 200_000, 1000));

    println!("| Server | Lock | Tables | Figure | Runs | Least | Most |\n| --- | --- | --- | --- | --- | --- | --- |");
    for trial in trials {
        let is_kill = trial.hold > trial.budget;
        let figure = if is_kill {
            format!("kill after a budget of {} ms", trial.budget)
        } else {
            format!("error in a wait of {} ms", trial.hold)
        };
        let lock = match trial.lock {
            Lock::Table => "table",
            Lock::Row => "row",
            Lock::Late => "table, late",
        };
        let row = format!("| {} | {lock} | {} | {figure} |", trial.server.name(), trial.tables);
        if filters.iter().all(|filter| row.contains(filter)) {
            let runs = if trial.hold.min(trial.budget) > 10_000 { 1 } else { 5 };
            let errors: Vec<_> = (0..runs)
                .map(|_| trial.measure())
                .map(|(held, reported)| if is_kill { held - trial.budget as i64 } else { reported - held })
                .collect();
            println!("{row} {runs} | {:+} ms | {:+} ms |", errors.iter().min().unwrap(), errors.iter().max().unwrap());
        }
    }
}

impl Trial {
    /// How long the lock was held by the server's clock, and the wait that the gate reported.
    fn measure(&self) -> (i64, i64) {
        let tables: String = (0..self.tables)
            .map(|n| {
                format!("CREATE TABLE t{n} (id int PRIMARY KEY, n int); INSERT INTO t{n} VALUES (1, 0), (2, 0);\n")
            })
            .collect();
        let (table, hold) = (format!("t{}", self.tables / 2), self.hold);
        let update = format!("UPDATE {table} SET n = 1 WHERE id = 2");
        let (sql, read_clock) = if self.server.engine == "postgres" {
            let (take, take_late) = match self.lock {
                Lock::Table => (format!("LOCK {table}"), "NULL".into()),
                Lock::Row => (update, "NULL".into()),
                Lock::Late => (String::new(), format!("PERFORM pg_sleep(0.5 + random() / 10); LOCK {table}")),
            };
            let sql = format!(
                "CREATE SEQUENCE clock MINVALUE 0; BEGIN; {take};
                DO $$ DECLARE began timestamptz; BEGIN {take_late}; began = clock_timestamp();
                    WHILE setval('clock', (1000 * extract(epoch FROM clock_timestamp() - began))::int) < {hold} LOOP \
                    PERFORM pg_sleep(0.001); END LOOP;
                END $$; COMMIT;"
            );
            (sql, "SELECT last_value FROM clock")
        } else {
            let (take, give) = match self.lock {
                Lock::Table | Lock::Late => (format!("LOCK TABLES {table} WRITE, clock WRITE"), "UNLOCK TABLES"),
                Lock::Row => (format!("BEGIN; {update}"), "COMMIT"),
            };
            let sql = format!(
                "CREATE TABLE clock (ms INT) ENGINE = MEMORY; INSERT INTO clock VALUES (0); SET @ms = 0;
                DELIMITER //
                CREATE PROCEDURE tick() WHILE @ms < {hold} DO
                    DO SLEEP(0.001); SET @ms = TIMESTAMPDIFF(MICROSECOND, @began, SYSDATE(6)) DIV 1000; \
                    UPDATE clock SET ms = @ms;
                END WHILE //
                DELIMITER ;
                {take}; SET @began = SYSDATE(6); CALL tick(); {give};"
            );
            (sql, "SELECT ms FROM clock")
        };
        let project = Project::on(self.server).snapshot(tables).migration("1.sql", sql);
        let (run, clone) = project.keep(&["--budget", &format!("{}ms", self.budget)]);
        run.exits((self.hold > self.budget).into());
        (clone.query(read_clock).parse().unwrap(), run.block(&table, "write")["duration_ms"].as_i64().unwrap())
    }
}
