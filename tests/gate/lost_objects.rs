//! Foreign keys and constraints that a table loses though no statement drops them.

use crate::support::*;

#[test]
fn a_table_that_is_made_anew_must_get_its_keys_and_constraints_again() {
    for (server, snapshot) in and_in_matrix(
        [(POSTGRES, include_str!("data/postgres_snapshot.sql")), (MARIADB, include_str!("data/mysql_snapshot.sql"))],
        (MYSQL_9, include_str!("data/mysql_snapshot.sql")),
    ) {
        let key = if server == POSTGRES { "CONSTRAINT" } else { "FOREIGN KEY" };
        let sql = format!(
            "DROP TABLE stripped;
            CREATE TABLE stripped (id int PRIMARY KEY, parent int, amount int);

            DROP TABLE repeated;
            CREATE TABLE repeated (
                id int PRIMARY KEY, parent int, amount int NOT NULL,
                CONSTRAINT another_name FOREIGN KEY (parent) REFERENCES t (id),
                CONSTRAINT repeated_amount CHECK (amount > 0)
            );

            ALTER TABLE relaxed DROP {key} relaxed_parent;
            ALTER TABLE relaxed DROP CONSTRAINT relaxed_amount;"
        );
        let run = Project::on(server).shared_snapshot(snapshot).migration("1.sql", sql).run(&["--budget", "60s"]);
        run.exits(1)
            .has_statuses(&["applied"])
            .names("lost-foreign-key", &["stripped.stripped_parent"])
            .names("lost-constraint", &["stripped.stripped_amount", "stripped.amount"]);
        for (id, severity) in [("lost-foreign-key", "error"), ("lost-constraint", "warning")] {
            let finding = run.finding(id);
            assert_eq!((&finding["severity"], &finding["locations"][0]["line"]), (&severity.into(), &2.into()));
        }
    }
}
