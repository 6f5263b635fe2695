//! Derived writes are copies of rows from the past. A rule may reject them for that alone, or may reject what is written
//! today and no copy. Each change is on a table of its own. The labels are model-labelled.

use crate::support::*;

const POSTGRES_DATA: &str = "
    CREATE TABLE posts (id serial PRIMARY KEY, at timestamptz NOT NULL DEFAULT now());
    CREATE TABLE logins (id serial PRIMARY KEY, at timestamptz NOT NULL DEFAULT now(), address text);
    INSERT INTO posts (at) SELECT date '2020-01-01' + n FROM generate_series(1, 40) n;
    INSERT INTO logins (at) SELECT at FROM posts;
    CREATE TABLE people (id serial PRIMARY KEY, joined date NOT NULL, born date NOT NULL);
    INSERT INTO people (joined, born) SELECT at, date '1999-12-31' - id % 7 FROM posts;
    CREATE TABLE invoices (id serial PRIMARY KEY, month date NOT NULL);
    INSERT INTO invoices (month) SELECT date '2015-01-01' + id * interval '1 month' FROM posts;
    CREATE TABLE stays (id serial PRIMARY KEY, room int NOT NULL, day date NOT NULL);
    INSERT INTO stays (room, day) SELECT id, at FROM posts;
    CREATE TABLE slots (room int NOT NULL);
    INSERT INTO slots SELECT id FROM posts;
    CREATE TABLE builds (id serial PRIMARY KEY, label text NOT NULL UNIQUE, major int);
    CREATE FUNCTION parse() RETURNS trigger LANGUAGE plpgsql
        AS $$ BEGIN NEW.major := substring(NEW.label FROM '^v([0-9]+)')::int; RETURN NEW; END $$;
    CREATE TRIGGER parse BEFORE INSERT ON builds FOR EACH ROW EXECUTE FUNCTION parse();
    INSERT INTO builds (label) SELECT 'v' || id FROM posts;
    CREATE TABLE events (id serial, at date NOT NULL) PARTITION BY RANGE (at);
    CREATE TABLE events_old PARTITION OF events FOR VALUES FROM (MINVALUE) TO ('2020-01-10');
    CREATE TABLE events_2020 PARTITION OF events FOR VALUES FROM ('2020-01-10') TO ('2021-01-01');
    CREATE TABLE events_rest PARTITION OF events DEFAULT;
    INSERT INTO events (at) SELECT at FROM posts;
    CREATE TABLE hits (id serial PRIMARY KEY) PARTITION BY RANGE (id);
    CREATE TABLE hits_full PARTITION OF hits FOR VALUES FROM (1) TO (41);
    CREATE TABLE hits_rest PARTITION OF hits DEFAULT;
    INSERT INTO hits SELECT FROM posts;
    CREATE TABLE tag (id serial PRIMARY KEY, tag text);
    CREATE VIEW rooms AS SELECT room FROM slots;
    CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RAISE 'no'; END $$;";

const MYSQL_DATA: &str = "
    CREATE TABLE posts (id INT AUTO_INCREMENT PRIMARY KEY, at DATETIME NOT NULL DEFAULT CURRENT_TIMESTAMP);
    INSERT INTO posts (at) VALUES ('2020-01-01'), ('2020-01-02');
    CREATE TABLE stays (id INT AUTO_INCREMENT PRIMARY KEY, room INT NOT NULL, at DATETIME DEFAULT CURRENT_TIMESTAMP);
    INSERT INTO stays (room) VALUES (1), (2);";

fn run(server: Server, sql: &str) -> Run {
    let data = if server.engine == "postgres" { POSTGRES_DATA } else { MYSQL_DATA };
    Project::on(server).shared_snapshot(data).migration("1.sql", sql).run(&["--budget", "30s"])
}

#[test]
fn on_postgres_a_rule_that_only_a_copy_breaks_is_no_break() {
    let sql = "
        CREATE TRIGGER no_backdating BEFORE INSERT ON posts
            FOR EACH ROW WHEN (NEW.at < now() - interval '5 minutes') EXECUTE FUNCTION refuse();
        ALTER TABLE logins ADD CHECK (at >= '2024-01-01') NOT VALID;
        ALTER TABLE people ADD CHECK (born < '2000-01-01');
        ALTER TABLE invoices ADD CHECK (extract(day FROM month) = 1);
        CREATE FUNCTION one_stay() RETURNS trigger LANGUAGE plpgsql
            AS $$ BEGIN ASSERT NOT EXISTS (SELECT FROM stays WHERE room = NEW.room); RETURN NEW; END $$;
        CREATE TRIGGER one_stay BEFORE INSERT ON stays FOR EACH ROW EXECUTE FUNCTION one_stay();
        CREATE FUNCTION one_slot() RETURNS trigger LANGUAGE plpgsql
            AS $$ BEGIN ASSERT NOT EXISTS (SELECT FROM slots WHERE room = NEW.room); RETURN NEW; END $$;
        CREATE TRIGGER one_slot BEFORE INSERT ON slots FOR EACH ROW EXECUTE FUNCTION one_slot();
        ALTER TABLE builds ALTER major SET NOT NULL;
        DROP TABLE events_old;";
    // Whether a sample meets the short lock on the empty default partition decides on `empty-table`.
    run(POSTGRES, sql).exits(0).names("not-checked", &[]).names("old-rows-break-rule", &["logins.logins_at_check"]);
}

#[test]
fn on_postgres_a_rule_that_todays_writes_break_is_one() {
    let sql = "
        ALTER TABLE posts ADD CONSTRAINT past CHECK (at < '2024-01-01');
        ALTER TABLE people ADD CONSTRAINT young CHECK (born > '2000-01-01') NOT VALID;
        CREATE TRIGGER closed BEFORE INSERT ON slots FOR EACH ROW EXECUTE FUNCTION refuse();
        CREATE OR REPLACE FUNCTION parse() RETURNS trigger LANGUAGE plpgsql
            AS $$ BEGIN NEW.major := substring(NEW.label FROM '^r([0-9]+)')::int; RETURN NEW; END $$;
        ALTER TABLE builds ALTER major SET NOT NULL;
        DROP TABLE events_rest, hits_rest;
        ALTER TABLE tag DROP tag;
        CREATE OR REPLACE VIEW rooms AS SELECT room FROM slots WHERE 1 / (room - room) = 1;";
    let broken = ["posts.past", "people.young", "slots", "builds.major", "events", "hits", "tag.tag", "rooms"];
    run(POSTGRES, sql).exits(1).names("breaking", &broken);
}

#[test]
fn on_mysql_a_trigger_is_held_to_real_values_and_to_today() {
    let refuse = |table: &str, condition: &str| {
        format!(
            "DELIMITER //
             CREATE TRIGGER on_{table} BEFORE INSERT ON {table} FOR EACH ROW IF {condition} THEN SIGNAL SQLSTATE '45000'; END IF //\n"
        )
    };
    for server in and_in_matrix([MARIADB], MYSQL_9) {
        let taken = refuse("stays", "EXISTS (SELECT 1 FROM stays WHERE room = NEW.room)");
        run(server, &(refuse("posts", "NEW.at < NOW() - INTERVAL 1 DAY") + &taken)).exits(0).finds(&[]);
        run(server, &refuse("posts", "NEW.at > '2024-01-01'")).exits(1).names("breaking", &["posts"]);
    }
}
