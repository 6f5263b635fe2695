//! Changes after which none of the gate's own queries fails, and an application's do, or get wrong answers. The labels
//! are model-labelled.

use crate::support::*;

fn project(server: Server, more: &str) -> Project {
    let rows: Vec<_> = (1..=30).map(|n| format!("({n}, {}, {}, {})", n + 100, n + 200, n + 200)).collect();
    let snapshot = format!(
        "CREATE TABLE places (id int PRIMARY KEY, north int, east int, east_copy int);
         INSERT INTO places VALUES {}; {more}",
        rows.join(", ")
    );
    if more.is_empty() { Project::on(server).shared_snapshot(snapshot) } else { Project::on(server).snapshot(snapshot) }
}

fn swap(one: &str, other: &str) -> String {
    let rename = |from, to| format!("ALTER TABLE places RENAME COLUMN {from} TO {to};");
    [rename(one, "aside"), rename(other, one), rename("aside", other)].concat()
}

#[test]
fn columns_that_exchange_their_names_are_breaking_unless_their_values_are_the_same() {
    for server in and_in_matrix([POSTGRES, MARIADB], MYSQL_9) {
        let run = project(server, "").migration("1.sql", swap("north", "east")).run(&[]);
        run.exits(1).names("breaking", &["places.east", "places.north"]).says("east gives what was in north");
        project(server, "").migration("1.sql", swap("east", "east_copy")).run(&[]).exits(0);
    }
    project(MARIADB, "")
        .migration("1.sql", "ALTER TABLE places MODIFY north int AFTER east")
        .run(&[])
        .exits(0)
        .finds(&[]);
}

#[test]
fn a_view_is_told_when_its_new_query_alone_empties_it() {
    let view = |name, condition| format!("CREATE OR REPLACE VIEW {name} AS SELECT id FROM places WHERE {condition};");
    for server in and_in_matrix([POSTGRES, MARIADB], MYSQL_9) {
        let before = [view("emptied", "id > 5"), view("narrowed", "id > 5"), view("done", "east_copy = 201")];
        let after = [view("emptied", "id > 500"), view("narrowed", "id > 20"), view("done", "east_copy < 202")];
        let sql = after.concat() + "UPDATE places SET east_copy = 202 WHERE id = 1;";
        let run = project(server, &before.concat()).migration("1.sql", sql).run(&[]);
        run.exits(0).finds(&["view-emptied"]).names("view-emptied", &["emptied"]);
    }
}

#[test]
fn on_postgres_a_database_or_a_writing_role_that_is_left_read_only_is_breaking() {
    let roles = "CREATE ROLE app; CREATE ROLE analyst; GRANT ALL ON places TO app; GRANT SELECT ON places TO analyst;";
    let run = |sql: &str| project(POSTGRES, roles).migration("1.sql", sql).run(&[]);
    for (sql, message) in [
        ("ALTER DATABASE rehearsal SET default_transaction_read_only = on", "writes fail"),
        ("ALTER ROLE app SET default_transaction_read_only TO true", "writes as role app fail"),
        (
            "ALTER ROLE analyst SET default_transaction_read_only = off; \
             ALTER DATABASE rehearsal SET default_transaction_read_only = on",
            "writes as role app fail",
        ),
        ("ALTER SYSTEM SET default_transaction_read_only = on", "writes fail"),
        ("ALTER DATABASE rehearsal CONNECTION LIMIT 0", "logins fail"),
        ("ALTER ROLE analyst CONNECTION LIMIT 0", "logins as role analyst fail"),
    ] {
        run(&format!("-- migration-gate: no-transaction\nSELECT 1;\n{sql};"))
            .exits(1)
            .finds(&["breaking"])
            .says(message)
            .says("1.sql:3:");
    }
    run("ALTER ROLE analyst SET default_transaction_read_only = on; ALTER ROLE app CONNECTION LIMIT 50;
         CREATE ROLE unused; GRANT ALL ON places TO unused; ALTER ROLE unused SET default_transaction_read_only = on;")
    .exits(0)
    .finds(&[]);
    for exempt in ["ALTER ROLE app", "CREATE ROLE web LOGIN IN ROLE app; ALTER ROLE web"] {
        let read_only = "ALTER DATABASE rehearsal SET default_transaction_read_only = on;";
        run(&format!("{exempt} SET default_transaction_read_only = off; {read_only}")).exits(0).finds(&[]);
    }
}

#[test]
fn on_postgres_a_login_that_is_locked_or_gets_a_new_password_is_told() {
    let roles: String = ["a", "b", "c", "d"].map(|name| format!("CREATE ROLE {name} LOGIN;")).concat();
    let sql = "ALTER ROLE a WITH NOLOGIN;
        DO $$ BEGIN IF true THEN ALTER USER b ENCRYPTED PASSWORD 'hunter2'; END IF; END $$;
        ALTER ROLE c NOLOGIN; ALTER ROLE c LOGIN;
        ALTER ROLE d SET app.password = 'x'; ALTER ROLE d NOINHERIT;
        DO $$ BEGIN CREATE ROLE fresh; END $$; ALTER ROLE fresh NOLOGIN PASSWORD 'hunter2';";
    let project = project(POSTGRES, &roles).migration("1.sql", sql);
    for flags in [&[][..], &["--command", "psql --file migrations/1.sql"]] {
        let run = project.run(flags);
        run.exits(0).finds(&["login-changed"; 2]).never_says("hunter2");
        assert_eq!(run.each("findings", "objects"), [r#"["a"]"#, r#"["b"]"#]);
    }
}

#[test]
fn on_mysql_an_account_that_is_locked_or_gets_a_new_password_is_told() {
    for server in and_in_matrix([MARIADB], MYSQL_9) {
        let accounts = "CREATE USER a, b, c@localhost, d, e IDENTIFIED BY 'old';";
        let keeps = if server == MYSQL_9 { "IDENTIFIED BY 'hunter2' RETAIN CURRENT PASSWORD" } else { "REQUIRE NONE" };
        let sql = format!(
            "ALTER USER IF EXISTS 'a'@'%' ACCOUNT LOCK; ALTER USER b IDENTIFIED BY 'hunter2';
             ALTER USER c@localhost PASSWORD EXPIRE;
             ALTER USER d ACCOUNT LOCK; ALTER USER d PASSWORD EXPIRE NEVER ACCOUNT UNLOCK; ALTER USER e {keeps};
             CREATE USER fresh; ALTER USER fresh IDENTIFIED BY 'hunter2';"
        );
        let project = project(server, accounts).migration("1.sql", sql);
        for flags in [&[][..], &["--command", "mariadb <migrations/1.sql"]] {
            let run = project.run(flags);
            run.exits(0).finds(&["login-changed"; 3]).never_says("hunter2");
            assert_eq!(run.each("findings", "objects"), [r#"["a@%"]"#, r#"["b@%"]"#, r#"["c@localhost"]"#]);
        }
    }
}

#[test]
fn on_postgres_a_login_that_is_removed_or_loses_what_it_needs_is_told() {
    let members: String = "abcdefg".chars().map(|name| format!("CREATE ROLE {name} LOGIN IN ROLE app;")).collect();
    let snapshot = format!("CREATE ROLE app; GRANT ALL ON places TO app; CREATE ROLE admin; {members}");
    let run = |sql: &str| project(POSTGRES, &snapshot).migration("1.sql", sql).run(&[]);
    let harmful = run("DROP ROLE a, b; CREATE ROLE b LOGIN; ALTER ROLE c RENAME TO c2;
        ALTER ROLE d CONNECTION LIMIT 0; ALTER ROLE e VALID UNTIL '2001-01-01'; REVOKE app FROM f;
        DO $x$ BEGIN DROP USER IF EXISTS g;
            EXECUTE format('REVOKE ALL ON DATABASE %I FROM public', current_database());
        END $x$ LANGUAGE plpgsql;");
    harmful.exits(0).finds(&["login-changed"; 8]).says("PUBLIC loses CONNECT").says("a is dropped or renamed");
    harmful.says("b can no longer log in with its old password").says("f is left without the rights of app");

    run("DROP ROLE IF EXISTS fresh; CREATE ROLE fresh; ALTER ROLE fresh RENAME TO fresher; DROP ROLE fresher;
        GRANT app TO admin; REVOKE app FROM admin; REVOKE app FROM a; GRANT app TO a;
        REVOKE ADMIN OPTION FOR app FROM b; ALTER ROLE c CONNECTION LIMIT 0; ALTER ROLE c CONNECTION LIMIT -1;
        ALTER ROLE d CONNECTION LIMIT 50 VALID UNTIL 'infinity';
        REVOKE TEMPORARY ON DATABASE rehearsal FROM PUBLIC; REVOKE CONNECT ON DATABASE template1 FROM PUBLIC;
        REVOKE ALL ON DATABASE rehearsal FROM PUBLIC; GRANT CONNECT ON DATABASE rehearsal TO PUBLIC;
        DROP USER MAPPING IF EXISTS FOR e SERVER nowhere;
        DO $$ BEGIN ALTER TABLE places ADD role text; ALTER TABLE places DROP role CASCADE; END $$;")
    .exits(0)
    .finds(&[]);
    run("DROP OWNED BY app; DROP ROLE app;").exits(1).finds(&["breaking"]);
}

#[test]
fn on_mysql_an_account_that_is_removed_or_loses_what_it_needs_is_told() {
    for server in and_in_matrix([MARIADB], MYSQL_9) {
        let accounts = "CREATE USER a, b, c, d, e, f, app; CREATE ROLE staff; GRANT staff TO e;
            GRANT ALL ON places TO app;";
        let run = |sql: &str| project(server, accounts).migration("1.sql", sql).run(&[]);
        let refuse = if server == MARIADB { "WITH MAX_USER_CONNECTIONS -1" } else { "ACCOUNT LOCK" };
        let harmful = run(&format!(
            "DROP USER 'a'@'%'; RENAME USER b TO b2, c TO b; ALTER USER d REQUIRE SSL; REVOKE staff FROM e;
             ALTER USER f {refuse}; DROP USER app;"
        ));
        harmful.exits(1).finds(&[&["login-changed"; 6][..], &["breaking"]].concat());
        harmful.says("b@% can no longer log in with its old password").says("c@% is dropped or renamed");

        run("DROP USER IF EXISTS fresh; CREATE USER fresh; DROP USER fresh; GRANT staff TO a; REVOKE staff FROM a;
             ALTER USER b REQUIRE SSL; ALTER USER b REQUIRE NONE WITH MAX_USER_CONNECTIONS 0;
             GRANT SELECT ON places TO c; REVOKE ALL PRIVILEGES, GRANT OPTION FROM c;")
        .exits(0)
        .finds(&[]);
    }
}

#[test]
fn a_login_that_is_created_again_is_told_only_if_the_snapshot_has_it() {
    let on_postgres = "DO $$ BEGIN CREATE ROLE a LOGIN; EXCEPTION WHEN duplicate_object THEN NULL; END $$;
        ALTER ROLE a PASSWORD 'hunter2'; DROP ROLE IF EXISTS b; CREATE ROLE b LOGIN;";
    let on_mysql = "CREATE USER IF NOT EXISTS a; ALTER USER a IDENTIFIED BY 'hunter2';
        DROP USER IF EXISTS b; CREATE USER b;";
    let on_mariadb =
        "CREATE OR REPLACE USER a IDENTIFIED BY 'hunter2'; GRANT USAGE ON *.* TO b IDENTIFIED BY 'hunter2';";
    for (server, sql) in and_in_matrix([(POSTGRES, on_postgres), (MARIADB, on_mariadb)], (MYSQL_9, on_mysql)) {
        let run = |snapshot| project(server, snapshot).migration("1.sql", sql).run(&[]);
        let harmful = run("CREATE USER a; CREATE USER b;");
        harmful.exits(0).finds(&["login-changed"; 2]).says("with its old password").never_says("hunter2");
        run("").exits(0).finds(&[]);
    }
}

#[test]
fn on_mysql_an_account_can_be_granted_something_under_its_new_name() {
    let sql = "CREATE USER a; RENAME USER a TO b; GRANT SELECT ON places TO b;";
    project(MARIADB, "").migration("1.sql", sql).run(&[]).exits(0).finds(&[]);
}

#[test]
fn on_postgres_a_login_that_stops_inheriting_its_rights_is_told() {
    let snapshot = "CREATE ROLE app; GRANT ALL ON places TO app;
        CREATE ROLE a LOGIN IN ROLE app; CREATE ROLE b LOGIN IN ROLE app; CREATE ROLE c LOGIN IN ROLE app;";
    let run = |server, sql: &str| project(server, snapshot).migration("1.sql", sql).run(&[]);
    let old = run(POSTGRES, "ALTER ROLE a NOINHERIT; ALTER ROLE b NOINHERIT; ALTER ROLE b INHERIT;");
    old.exits(0).finds(&["login-changed"]).says("a is left without the rights of its roles");
    let new = run(
        POSTGRES_17,
        "ALTER ROLE a NOINHERIT; GRANT app TO b, c WITH INHERIT FALSE; GRANT app TO c WITH INHERIT TRUE;",
    );
    new.exits(0).finds(&["login-changed"]).says("b is left without the rights of app");
}

#[test]
fn on_mysql_an_account_that_loses_its_default_role_is_told() {
    for (server, to) in and_in_matrix([(MARIADB, "FOR")], (MYSQL_9, "TO")) {
        let set = |role: &str, account: &str| format!("SET DEFAULT ROLE {role} {to} {account};");
        let snapshot = format!("CREATE USER a, b; CREATE ROLE staff; GRANT staff TO a, b; {}", set("staff", "a"));
        let sql = [set("NONE", "a"), set("NONE", "b"), set("staff", "b")].concat();
        let run = project(server, &snapshot).migration("1.sql", &sql).run(&[]);
        run.exits(0).finds(&["login-changed"]).says("a@% is left without the rights of its roles");
    }
}

#[test]
fn on_mysql_a_server_that_is_read_only_is_breaking_or_downtime() {
    for server in and_in_matrix([MARIADB], MYSQL_9) {
        let run = |sql: &str| project(server, "").migration("1.sql", sql).run(&[]);
        run("DO 1;\nSET GLOBAL read_only = 1;").exits(1).finds(&["breaking"]).says("read_only is on").says("1.sql:2:");
        run("SET GLOBAL read_only = ON; DO SLEEP(3); SET GLOBAL read_only = OFF;").exits(1).finds(&["downtime"]);
        run("SET GLOBAL read_only = OFF;").exits(0).finds(&[]);
    }
}

#[test]
fn labels_that_exchange_their_names_are_breaking_and_reordered_ones_are_not() {
    let rows = "INSERT INTO jobs VALUES (1, 'open'), (2, 'done'), (3, 'open'), (4, 'done');";
    let jobs = format!(
        "CREATE TYPE state AS ENUM ('open', 'done'); CREATE TABLE jobs (id int PRIMARY KEY, state state); {rows}"
    );
    let rename = |from, to| format!("ALTER TYPE state RENAME VALUE '{from}' TO '{to}';");
    let sql = [rename("open", "aside"), rename("done", "open"), rename("aside", "done")].concat();
    project(POSTGRES, &jobs).migration("1.sql", sql).run(&[]).exits(1).names("breaking", &["jobs.state"]);
    project(POSTGRES, &jobs)
        .migration("1.sql", "ALTER TYPE state ADD VALUE 'new' BEFORE 'open'")
        .run(&[])
        .exits(0)
        .finds(&[]);

    let jobs = format!("CREATE TABLE jobs (id int PRIMARY KEY, state ENUM('open', 'done')); {rows}");
    let run = project(MARIADB, &jobs).migration("1.sql", "ALTER TABLE jobs MODIFY state ENUM('done', 'open')").run(&[]);
    run.exits(0).names("breaking", &[]);
}

#[test]
fn a_function_that_returns_another_type_is_told() {
    for server in and_in_matrix([POSTGRES, MARIADB], MYSQL_9) {
        let function = |name, result| match server.engine {
            "postgres" => {
                format!("CREATE FUNCTION {name}() RETURNS {result} LANGUAGE sql AS $$ SELECT 1::{result} $$;")
            }
            _ => format!("CREATE FUNCTION {name}() RETURNS {result} DETERMINISTIC RETURN 1;"),
        };
        let before = function("changed", "int") + &function("same", "int");
        let sql = format!(
            "DROP FUNCTION changed; {} DROP FUNCTION same; {}",
            function("changed", "text"),
            function("same", "int")
        );
        project(server, &before).migration("1.sql", sql).run(&[]).exits(0).names("changed-type", &["changed()"]);
    }
}

#[test]
fn a_default_that_is_the_migrations_own_time_is_told() {
    let sql = "ALTER TABLE places ADD made timestamp(0) DEFAULT 'now', ADD day date,
        ALTER day SET DEFAULT 'today',
        ADD each_time timestamptz DEFAULT now(), ADD read_late date DEFAULT ('now'::text)::date,
        ADD since date DEFAULT '2020-01-01', ADD until timestamp DEFAULT '9999-12-31 23:59:59.999999';";
    let run = project(POSTGRES, "").migration("1.sql", sql).run(&[]);
    run.exits(0).names("frozen-default", &["places.day", "places.made"]);
    let run = project(POSTGRES, "").file("1.sql", sql).run(&["--command", "psql --file 1.sql"]);
    run.exits(0).names("frozen-default", &["places.day", "places.made"]);
    for server in and_in_matrix([POSTGRES, MARIADB], MYSQL_9) {
        let sql = "ALTER TABLE places ADD made timestamp(6) NULL DEFAULT '2024-05-06 07:08:09.104233',
            ADD since timestamp(6) NULL DEFAULT '2024-05-06 07:08:09',
            ADD seen timestamp(6) NULL DEFAULT CURRENT_TIMESTAMP(6);";
        project(server, "").migration("1.sql", sql).run(&[]).exits(0).names("frozen-default", &["places.made"]);
    }
}
