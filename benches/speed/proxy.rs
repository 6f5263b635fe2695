//! A command's own time for 10,000 inserts that each commit, with and without the proxy. The gate watches it both times.

use crate::support::*;
use crate::timing::Timer;
use crate::{Figure, medians};

pub fn measure(server: Server) -> Vec<Figure> {
    let client = if server.engine == "postgres" { "psql --quiet --file rows.sql" } else { "mariadb <rows.sql" };
    let rows: String = (1..=10_000).map(|n| format!("INSERT INTO t VALUES ({n}, 'row {n}');\n")).collect();
    let project = Project::on(server)
        .snapshot("CREATE TABLE t (id int PRIMARY KEY, note text); INSERT INTO t VALUES (0, 'first');")
        .file("rows.sql", rows)
        .file("direct.yaml", format!("migrations: {{ command: {client}, env: {{ MIGRATION_GATE_PROXY: 'off' }} }}"))
        .file("proxied.yaml", format!("migrations: {{ command: {client} }}"));
    let mut timer = Timer::new(&project);
    let [direct, proxied] = medians(|| {
        ["direct.yaml", "proxied.yaml"].map(|gate_file| {
            let run = timer.run(&[gate_file, "--command", client]).0;
            run.report["migrations"][0]["duration_ms"].as_f64().unwrap() / 1000.0
        })
    });
    vec![Figure::ratio("10,000 statements", direct, proxied, 1.2), timer.memory()]
}
