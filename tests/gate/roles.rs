//! The running version's roles, the owner of new objects, and `--role`.

use crate::support::*;

const POSTGRES_DATA: &str = "
    CREATE TABLE orders (id serial PRIMARY KEY, total int);
    CREATE TABLE notes (id serial PRIMARY KEY, body text);
    CREATE TABLE audits (id serial PRIMARY KEY, body text);
    INSERT INTO orders (total) VALUES (1), (2);
    INSERT INTO notes (body) VALUES ('secret');
    INSERT INTO audits (body) VALUES ('secret');
    CREATE VIEW totals AS SELECT sum(total) FROM orders;
    CREATE FUNCTION one() RETURNS int LANGUAGE sql AS 'SELECT 1';
    ALTER TABLE orders OWNER TO deploy;
    ALTER TABLE notes OWNER TO deploy;
    ALTER TABLE totals OWNER TO deploy;
    ALTER TABLE audits OWNER TO auditor;
    GRANT CREATE ON SCHEMA public TO deploy;
    GRANT ALL ON orders, notes, totals, orders_id_seq, notes_id_seq TO app;
    ALTER DEFAULT PRIVILEGES FOR ROLE deploy GRANT USAGE ON SEQUENCES TO app;
    ALTER ROLE deploy SET statement_timeout = '3s';";

const MYSQL_DATA: &str = "
    CREATE TABLE orders (id INT AUTO_INCREMENT PRIMARY KEY, total INT);
    CREATE TABLE audits (id INT PRIMARY KEY);
    INSERT INTO orders (total) VALUES (1), (2);
    INSERT INTO audits VALUES (1);
    CREATE USER deploy@localhost;
    GRANT SELECT, INSERT, UPDATE ON orders TO app@'10.%';
    GRANT SELECT ON audits TO deploy@localhost;
    GRANT ALTER ON orders TO deploy@localhost;";

fn project(server: Server, sql: &str) -> Project {
    Project::on(server)
        .shared_snapshot(if server.engine == "postgres" { POSTGRES_DATA } else { MYSQL_DATA })
        .migration("1.sql", sql)
}

const NEW_VIEW: &str = "DROP VIEW totals; CREATE VIEW totals AS SELECT sum(total) FROM orders WHERE total > 0;";

#[test]
fn lost_grants_and_row_security_are_breaking() {
    let sql = format!(
        "{NEW_VIEW} ALTER TABLE notes ENABLE ROW LEVEL SECURITY; CREATE POLICY writes ON notes FOR INSERT WITH CHECK \
         (true);
         ALTER TABLE audits ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
         REVOKE EXECUTE ON FUNCTION one FROM PUBLIC;"
    );
    let run = project(POSTGRES, &sql).run(&[]);
    run.exits(1).names("breaking", &["audits", "notes", "totals", "one()"]).never_says("secret");
    run.says("reads of public.notes as role app fail: row security hides every row").says("as role auditor");
}

#[test]
fn a_write_that_no_policy_allows_is_breaking_though_it_gives_no_error() {
    let with_policies = |commands: &[&str]| {
        let policy = |command: &&str| format!("CREATE POLICY may_{command} ON notes FOR {command} USING (true);");
        let sql =
            "ALTER TABLE notes ENABLE ROW LEVEL SECURITY; CREATE POLICY new ON notes FOR INSERT WITH CHECK (true);";
        project(POSTGRES, &format!("{sql}{}", commands.iter().map(policy).collect::<String>())).run(&[])
    };
    let filtered = "public.notes as role app fail: row security leaves out a row";
    with_policies(&["select", "delete"]).exits(1).says(&format!("updates of {filtered}")).never_says("secret");
    with_policies(&["select", "update"]).exits(1).says(&format!("deletes from {filtered}"));
    with_policies(&["select", "update", "delete"]).exits(0).finds(&[]);
}

#[test]
fn new_objects_are_the_owners_and_get_its_default_privileges() {
    let sql = format!(
        "{NEW_VIEW} GRANT SELECT ON totals TO app;
         CREATE SEQUENCE numbers; ALTER TABLE orders ADD number int; \
         ALTER TABLE orders ALTER number SET DEFAULT nextval('numbers');
         ALTER TABLE notes ENABLE ROW LEVEL SECURITY; CREATE POLICY everything ON notes TO app USING (true);
         ALTER TABLE audits ADD seen date;"
    );
    let run = project(POSTGRES, &sql).run(&[]);
    run.exits(0).finds(&[]).says("a superuser sent the migrations");
    assert_eq!(run.report["checked"]["roles"], serde_json::json!(["app", "auditor", "deploy"]));
}

#[test]
fn the_gate_file_chooses_the_roles() {
    let run = |roles: &str| {
        project(POSTGRES, NEW_VIEW).file("gate.yaml", format!("workload: {{ roles: {roles} }}")).run(&["gate.yaml"])
    };
    run("deploy").exits(0);
    run("[deploy, nobody]").exits(2).says("`workload.roles` names nobody");
}

#[test]
fn a_role_has_only_its_own_rights_and_settings() {
    let run = |sql: &str| project(POSTGRES, sql).run(&["--role", "deploy"]);
    assert_eq!(run("ALTER TABLE orders ADD note text").exits(0).never_says("superuser").report["role"], "deploy");
    run("RESET ROLE; ALTER TABLE audits ADD note text").exits(1).finds(&["migration-failed"]).says("must be owner");
    run("SELECT pg_sleep(60)").exits(1).says("statement timeout");
    let command = ["--role", "deploy", "--command", "psql -c 'ALTER TABLE audits ADD note text'"];
    project(POSTGRES, "").run(&command).exits(1).says("must be owner");
    project(POSTGRES, "SELECT 1").run(&["--role", "nobody"]).exits(2).says("no role nobody");
}

#[test]
fn on_mysql_accounts_have_their_own_grants() {
    for server in [MARIADB, MYSQL_9] {
        let revoked = project(server, "REVOKE INSERT ON orders FROM app@'10.%'").run(&[]);
        revoked.exits(1).names("breaking", &["orders"]).says("inserts into rehearsal.orders as role app@10.% fail");
        let two =
            project(server, "ALTER TABLE orders ADD note TEXT").migration("2.sql", "ALTER TABLE audits ADD note TEXT");
        two.run(&["--role", "deploy"]).exits(1).has_statuses(&["applied", "failed"]).says("ALTER command denied");
    }
}

#[test]
fn a_grant_on_a_column_goes_with_that_column() {
    let snapshot = "CREATE TABLE people (id int PRIMARY KEY, name varchar(9), secret int);
        INSERT INTO people VALUES (1, 'a', 1); GRANT SELECT (id, name) ON people TO reader;";
    let swap = "ALTER TABLE people ADD title text; UPDATE people SET title = name;
        ALTER TABLE people DROP name; ALTER TABLE people RENAME title TO name;";
    let run = |server, sql: &str| Project::on(server).snapshot(snapshot).migration("1.sql", sql).run(&[]);
    run(POSTGRES, swap).exits(1).says("reads of public.people as role reader fail");
    run(POSTGRES, &format!("{swap} GRANT SELECT (name) ON people TO reader")).exits(0);
    run(MARIADB, "REVOKE SELECT (name) ON people FROM reader").exits(1).names("breaking", &["people"]);
    run(MARIADB, "ALTER TABLE people ADD title TEXT").exits(0);
}
