//! The generated rows, set beside the real ones.

use crate::support::*;
use crate::{ON_TWIN, first_format, run_on_twin, shop, twin_of, write_twin};

const TABLES: &[&str] = &["countries", "customers", "orders", "lines", "returns", "stores", "staff", "events"];

fn check(server: Server) {
    let project = shop(server).migration("1.sql", "SELECT 1");
    let twin = twin_of(&project, &["--keep-rows", "countries"]);
    let kept: Vec<_> = twin.lines().filter_map(|line| line.strip_prefix("keeps ")?.split_once('.')).collect();
    assert_eq!(kept.iter().map(|it| it.1).collect::<Vec<_>>(), ["countries lookup"]);
    let (real, (run, made)) = (project.keep(&[]).1, project.keep(&ON_TWIN));
    assert_eq!(run.exits(0).finds(&[]).report["twin"]["shortfalls"], serde_json::json!({}), "{}", run.output);

    let is_postgres = server.engine == "postgres";
    let quoted = |table: &str| if is_postgres { table.to_owned() } else { format!("`{table}`") };
    let partition = if is_postgres { "events_2024" } else { "events PARTITION (events_2024)" };
    let counts = TABLES.iter().map(|table| format!("SELECT count(*) FROM {}", quoted(table)));
    for query in counts.chain([
        format!("SELECT count(*) FROM {partition}"),
        "SELECT count(note), count(DISTINCT state), count(DISTINCT channel), count(total) FROM orders".into(),
        "SELECT * FROM countries ORDER BY 1".into(),
        "SELECT count(*) FROM revenue".into(),
        // MySQL adds a foreign key without looking at the rows.
        format!("SELECT count(*) FROM returns JOIN {} USING (order_id, position)", quoted("lines")),
        "SELECT count(*) FROM stores JOIN staff ON staff.id = manager JOIN stores s ON s.id = store".into(),
        "SELECT count(*) FROM orders JOIN customers c ON c.id = customer JOIN countries ON code = country".into(),
        "SELECT count(*) FROM information_schema.table_constraints WHERE table_schema NOT IN ('mysql', 'pg_catalog')"
            .into(),
        "SELECT count(*) FROM information_schema.triggers WHERE trigger_name = 'closed'".into(),
    ]) {
        assert_eq!(made.query(&query), real.query(&query), "{query}");
    }
    for table in ["orders", "documents"] {
        let size = |clone: &Kept| {
            let query = match is_postgres {
                true => format!("SELECT pg_total_relation_size('{table}')"),
                false => {
                    clone.query(&format!("ANALYZE TABLE {table}"));
                    format!("SELECT data_length FROM information_schema.tables WHERE table_name = '{table}'")
                }
            };
            clone.query(&query).parse::<f64>().unwrap()
        };
        let share = size(&made) / size(&real);
        assert!((0.75..=1.25).contains(&share), "{table} has {share} of its size");
    }
    // The sequence stands past the keys.
    made.query(
        "INSERT INTO orders (customer, state, channel, price, quantity, placed_at)
         SELECT customer, state, channel, price, quantity, placed_at FROM orders LIMIT 1",
    );
    if is_postgres {
        assert_eq!(made.query("SELECT has_table_privilege('twin_app', 'orders', 'SELECT')"), "t");
    }

    let some_rows = "SELECT email, country, discount, profile, sponsor FROM customers ORDER BY id LIMIT 50";
    let again = project.keep(&[&ON_TWIN[..], &["--no-cache"]].concat()).1;
    assert_eq!(again.query(some_rows), made.query(some_rows));
}

#[test]
fn postgres_keeps_its_counts_sizes_and_rules() {
    check(POSTGRES);
}

#[test]
fn mariadb_keeps_its_counts_sizes_and_rules() {
    check(MARIADB);
}

#[test]
#[ignore = "slow; run by `make matrix`"]
fn mysql_keeps_its_counts_sizes_and_rules() {
    check(MYSQL_9);
}

#[test]
fn a_schema_alone_takes_its_sizes_from_flags() {
    for server in [POSTGRES, MARIADB] {
        let schema = "CREATE TABLE customers (id int PRIMARY KEY, name varchar(40) NOT NULL);
            CREATE TABLE orders (id int PRIMARY KEY, customer int NOT NULL, FOREIGN KEY (customer) REFERENCES customers (id));";
        let mut project = Project::on(server).snapshot(schema).migration("1.sql", "ALTER TABLE orders ADD note text");
        write_twin(&project, &["--rows", "order=1"]).exits(2).says("did you mean orders?");
        twin_of(&project, &["--rows", "orders=12k"]);
        let (run, clone) = project.keep(&ON_TWIN);
        run.exits(0).finds(&[]);
        assert_eq!(clone.query("SELECT count(*) FROM orders JOIN customers c ON c.id = customer"), "12000");
        if server == MARIADB {
            // Writes to the parent wait for the child's lock, but its size has no part in that.
            project = project.migration("1.sql", "LOCK TABLES orders WRITE; DO SLEEP(1);");
            run_on_twin(&project, &["--budget", "60s"]).exits(0).finds(&[]).block("customers", "write");
        }
        let project = project.migration("1.sql", "ALTER TABLE customers ADD note text");
        run_on_twin(&project, &[]).exits(0).finds(&["guessed-size"]).names("guessed-size", &["customers"]);
        assert!(twin_of(&project, &["--rows", "orders=0"]).contains("orders rows=0"));
    }
}

#[test]
fn a_table_that_cannot_be_filled_is_named_until_an_expression_fills_it() {
    for server in and_in_matrix([POSTGRES], MARIADB) {
        let snapshot = "CREATE TABLE cards (id int PRIMARY KEY, code bigint NOT NULL, CONSTRAINT checksum CHECK ((code + id * id) % 9973 = 4242));
            INSERT INTO cards VALUES (1, 4241), (2, 4238), (3, 4233);
            CREATE TABLE other (id int PRIMARY KEY); INSERT INTO other VALUES (1);";
        let project = Project::on(server).snapshot(snapshot).migration("1.sql", "ALTER TABLE other ADD note text");
        let twin = twin_of(&project, &[]);
        run_on_twin(&project, &["--no-cache"]).exits(0).finds(&[]).says("the check checksum");
        let project = project.migration("1.sql", "ALTER TABLE cards ADD note text");
        run_on_twin(&project, &[]).exits(0).finds(&["unfilled-table"]).says("the check checksum");

        let line = twin.lines().find(|line| line.starts_with("  column code")).unwrap();
        let project =
            project.file("shop.twin", twin.replace(line, &format!("{line}\n    fill 9973 * n + 4242 - id * id")));
        assert!(twin_of(&project, &[]).contains("fill 9973 * n + 4242 - id * id"));
        run_on_twin(&project, &[]).exits(0).finds(&[]);
    }
}

#[test]
fn a_scaled_twin_has_a_share_of_the_rows_and_projects_its_waits() {
    let project = first_format().0.migration("1.sql", "LOCK orders; SELECT pg_sleep(0.9)");
    let (run, clone) = project.keep(&[&ON_TWIN[..], &["--scale", "0.2", "--budget", "4s"]].concat());
    run.exits(0).says("at 20% of production's size").finds(&["projected-over-budget"]);
    assert_eq!(clone.query("SELECT count(*) FROM orders"), "1000");
    project.run(&["--scale", "0.2"]).exits(2).says("only a twin can be scaled");
}

#[test]
fn an_external_clone_gives_the_same_twin_as_its_snapshot() {
    for server in and_in_matrix([POSTGRES], MARIADB) {
        let project = shop(server).migration("1.sql", "SELECT 1");
        let clone = project.keep(&[]).1;
        let flags = ["twin", "--url", &clone.url(), "--out", "external.twin"];
        project.gate(&flags).exits(2).says("--disposable");
        project.gate(&[&flags[..], &["--disposable"]].concat()).exits(0).never_says(clone.password());
        let columns = |twin: String| -> Vec<_> {
            twin.lines().filter(|line| line.starts_with("  column ")).map(str::to_owned).collect()
        };
        let external = columns(std::fs::read_to_string(project.path("external.twin")).unwrap());
        assert!(external.len() > 25);
        assert_eq!(external, columns(twin_of(&project, &[])));
    }
}

#[test]
#[ignore = "slow; run by `make matrix`"]
fn names_with_line_breaks_survive_a_twin() {
    let snapshot = "CREATE TABLE `a\n)b` (id int PRIMARY KEY, `c\nd` int NOT NULL CHECK (`c\nd` > 500), \
            `e\n  f` int AS (`c\nd` + 1), UNIQUE KEY `g\nh` (`c\nd`));
        CREATE TABLE child (id int PRIMARY KEY, `i\nj` int, FOREIGN KEY (`i\nj`) REFERENCES `a\n)b` (id));
        INSERT INTO `a\n)b` (id, `c\nd`) SELECT seq, seq + 500 FROM seq_1_to_300;
        INSERT INTO child SELECT seq, seq FROM seq_1_to_300;";
    let migration = "ALTER TABLE `a\n)b` RENAME INDEX `g\nh` TO k; UPDATE `a\n)b` SET `c\nd` = `c\nd`;";
    let project = Project::on(MARIADB).snapshot(snapshot).migration("1.sql", migration);
    twin_of(&project, &[]);
    run_on_twin(&project, &[]).exits(0).finds(&[]);
}
