//! Triggers that let a write succeed and do not keep it. The labels are model-labelled.

use crate::support::*;

/// Each table has the same rows.
fn project(server: Server, tables: &[&str]) -> Project {
    let rows: Vec<_> = (1..=30).map(|n| format!("({n}, 'secret {n}', {n}, '2020-01-{n:02}')")).collect();
    let table = |name: &&str| {
        let columns = "id int PRIMARY KEY, name varchar(20), owner int, edited date";
        format!("CREATE TABLE {name} ({columns}); INSERT INTO {name} VALUES {};", rows.join(", "))
    };
    Project::on(server).snapshot(tables.iter().map(table).collect::<String>())
}

fn postgres_trigger(table: &str, events: &str, body: &str) -> String {
    format!(
        "CREATE FUNCTION on_{table}() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN {body}; END $$;
         CREATE TRIGGER own BEFORE {events} ON {table} FOR EACH ROW EXECUTE FUNCTION on_{table}();"
    )
}

#[test]
fn on_postgres_a_skipped_row_or_an_undone_update_is_breaking() {
    let sql = [
        postgres_trigger("a", "INSERT", "RETURN NULL"),
        postgres_trigger("b", "INSERT OR DELETE", "RETURN NEW"),
        postgres_trigger("c", "UPDATE", "RETURN OLD"),
        "ALTER TABLE d ADD title text; UPDATE d SET title = name;".into(),
        postgres_trigger("d", "UPDATE", "NEW.name = NEW.title; RETURN NEW"),
        postgres_trigger("e", "UPDATE", "NEW.owner = OLD.owner; RETURN NEW"),
    ];
    let run = project(POSTGRES, &["a", "b", "c", "d", "e"]).migration("1.sql", sql.concat()).run(&[]);
    run.exits(1).names("breaking", &["a", "b", "c.name", "c.owner", "d.name"]).names("ignored-update", &["e.owner"]);
    run.says("inserts into public.a fail").says("deletes from public.b fail").never_says("secret");
}

#[test]
fn on_postgres_a_rule_that_does_nothing_instead_is_breaking() {
    let sql = "CREATE RULE own AS ON DELETE TO a DO INSTEAD NOTHING;
        CREATE RULE own AS ON UPDATE TO b DO INSTEAD NOTHING;
        CREATE RULE own AS ON INSERT TO c DO INSTEAD NOTHING;";
    let run = project(POSTGRES, &["a", "b", "c"]).migration("1.sql", sql).run(&[]);
    run.exits(1).says("deletes from public.a fail").says("public.b fail").says("public.c fail");

    let sql = "CREATE TABLE gone (id int); CREATE RULE own AS ON DELETE TO a DO ALSO INSERT INTO gone VALUES (OLD.id);";
    project(POSTGRES, &["a"]).migration("1.sql", sql).run(&[]).exits(0).finds(&[]);
}

#[test]
fn on_postgres_an_insert_into_a_table_with_no_key_must_land_somewhere() {
    let run = |sql: &str| {
        let snapshot = "CREATE TABLE hits AS SELECT 'page ' || n AS page FROM generate_series(1, 30) n;";
        Project::on(POSTGRES).snapshot(snapshot).migration("1.sql", sql).run(&[])
    };
    let (rule, child) = ("CREATE RULE own AS ON INSERT TO hits DO INSTEAD", "CREATE TABLE recent () INHERITS (hits);");
    let insert = "INSERT INTO recent VALUES (NEW.*)";
    for sql in [
        format!("{rule} NOTHING"),
        postgres_trigger("hits", "INSERT", "RETURN NULL"),
        child.to_owned() + &postgres_trigger("hits", "INSERT", &format!("IF false THEN {insert}; END IF; RETURN NULL")),
    ] {
        run(&sql).exits(1).says("inserts into public.hits fail");
    }
    for sql in [format!("{rule} {insert}"), postgres_trigger("hits", "INSERT", &format!("{insert}; RETURN NULL"))] {
        run(&format!("{child} {sql}")).exits(0).finds(&[]);
    }
}

#[test]
fn on_postgres_triggers_that_keep_the_write_are_quiet() {
    let sql = [
        "CREATE TABLE a_recent (PRIMARY KEY (id)) INHERITS (a);".into(),
        postgres_trigger("a", "INSERT", "INSERT INTO a_recent VALUES (NEW.*); RETURN NULL"),
        postgres_trigger("b", "INSERT OR UPDATE OR DELETE", "RETURN coalesce(NEW, OLD)"),
        "CREATE TRIGGER own BEFORE UPDATE ON c FOR EACH ROW EXECUTE FUNCTION suppress_redundant_updates_trigger();"
            .into(),
        "ALTER TABLE d ADD title text; UPDATE d SET title = name;".into(),
        postgres_trigger("d", "UPDATE", "NEW.title = NEW.name; NEW.edited = now(); RETURN NEW"),
    ];
    project(POSTGRES, &["a", "b", "c", "d"]).migration("1.sql", sql.concat()).run(&[]).exits(0).finds(&[]);
}

#[test]
fn on_mysql_a_trigger_that_copies_the_wrong_way_is_breaking() {
    for server in and_in_matrix([MARIADB], MYSQL_9) {
        let sql = "ALTER TABLE a ADD title TEXT; UPDATE a SET title = name;
            CREATE TRIGGER wrong_way BEFORE UPDATE ON a FOR EACH ROW SET NEW.name = NEW.title;
            ALTER TABLE b ADD title TEXT; UPDATE b SET title = name;
            CREATE TRIGGER right_way BEFORE UPDATE ON b FOR EACH ROW SET NEW.title = NEW.name;";
        project(server, &["a", "b"]).migration("1.sql", sql).run(&[]).exits(1).names("breaking", &["a.name"]);
    }
}
