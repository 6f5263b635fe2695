//! The benchmark's database: one large table and many small ones.

use std::fs::File;

use crate::support::*;

#[derive(Clone, Copy, PartialEq)]
pub struct Shape {
    pub name: &'static str,
    /// 1 is about 600 MB on the disk.
    pub size: usize,
    pub tables: usize,
}

pub const USUAL: Shape = Shape { name: "usual", size: 1, tables: 20 };

/// With a dump by the server's own program as its snapshot, and one trivial migration.
pub fn project(server: Server, shape: Shape) -> Project {
    let source = Project::on(server).snapshot(script(server, shape)).migration("1.sql", "SELECT 1");
    let (_, production) = source.keep(&["--no-cache"]);
    let (program, option) = match server.engine {
        "postgres" => ("pg_dump", "--format=custom"),
        "mysql" => ("mysqldump", "--set-gtid-purged=OFF"),
        _ => ("mariadb-dump", "--quick"),
    };
    let project = Project::on(server).migration("1.sql", "ALTER TABLE t0 ADD note text;");
    let dump = File::create(project.path("snapshot")).unwrap();
    succeed(production.client_command(program).args([option, production.database()]).stdout(dump));
    project
}

pub fn script(server: Server, shape: Shape) -> String {
    let mut sql = match server.engine {
        "postgres" => format!(
            "CREATE TABLE events AS SELECT n::bigint AS id, 'kind' || n % 12 AS kind, n % 1000 AS amount,
                repeat(md5(n::text), 3) AS payload FROM generate_series(1, {}) AS n;
            ALTER TABLE events ADD PRIMARY KEY (id); CREATE INDEX ON events (payload);",
            2_000_000 * shape.size
        ),
        engine => format!(
            "SET SESSION {} = 100000000; CREATE TABLE numbers (n INT PRIMARY KEY);
            INSERT INTO numbers WITH RECURSIVE up AS (SELECT 0 AS n UNION ALL SELECT n + 1 FROM up WHERE n < 9999)
                SELECT n FROM up;
            CREATE TABLE events (id INT PRIMARY KEY, kind VARCHAR(120) NOT NULL, amount INT NOT NULL, payload LONGTEXT);
            INSERT INTO events SELECT n, CONCAT(SHA2(n, 256), '@example.com'), n % 1000, REPEAT(SHA2(n, 256), 3)
                FROM (SELECT a.n * 10000 + b.n AS n FROM numbers a, numbers b WHERE a.n < {}) AS many ORDER BY n;
            CREATE INDEX by_kind ON events (kind); DROP TABLE numbers;",
            if engine == "mysql" { "cte_max_recursion_depth" } else { "max_recursive_iterations" },
            100 * shape.size
        ),
    };
    for n in 0..shape.tables {
        sql += &format!(
            "CREATE TABLE t{n} (id int PRIMARY KEY, amount int);
             INSERT INTO t{n} SELECT id, amount FROM events WHERE id < 2000;"
        );
    }
    sql
}
