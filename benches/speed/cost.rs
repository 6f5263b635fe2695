//! The log and the disk that the gate reports, beside those of the same statement in a plain session.

use std::time::Duration;

use crate::data::{self, USUAL};
use crate::support::*;
use crate::timing::Timer;
use crate::{Figure, medians};

const UPDATE: &str = "UPDATE events SET amount = amount + 1 WHERE id < 300000";

pub fn measure(server: Server) -> Vec<Figure> {
    let rewrite = if server == POSTGRES { "VACUUM FULL events" } else { "ALTER TABLE events FORCE" };
    let project = Project::on(server)
        .snapshot(data::script(server, USUAL))
        .file("nothing.sql", "SELECT 1")
        .migration("1.sql", UPDATE)
        .migration("2.sql", rewrite);
    let mut timer = Timer::new(&project);
    let [log, reported_log, disk, reported_disk] = medians(|| {
        let clone = project.keep(&["--cache-dir", "cache", "--migrations", "nothing.sql"]).1;
        let before = log_position(server, &clone);
        clone.query(UPDATE);
        let log = log_position(server, &clone) - before;
        let disk = peak_disk(&project, &clone, rewrite);
        drop(clone);
        let run = timer.run(&[]).0;
        let reported = |file: usize, field: &str| run.report["migrations"][file]["cost"][field].as_f64().unwrap();
        [log, reported(0, "log_bytes"), disk, reported(1, "peak_disk_bytes")]
    });
    let figure = |name, plain: f64, reported: f64| Figure {
        name,
        baseline: format!("{:.1} MB", plain / 1e6),
        measured: format!("{:.1} MB, {:+.1}%", reported / 1e6, (reported / plain - 1.0) * 100.0),
        target: "±10%".into(),
        is_met: (reported / plain - 1.0).abs() <= 0.1,
    };
    vec![figure("Log of an `UPDATE`", log, reported_log), figure("Peak disk of a rewrite", disk, reported_disk)]
}

fn log_position(server: Server, clone: &Kept) -> f64 {
    let sql = if server == POSTGRES { "SELECT 'wal', pg_current_wal_insert_lsn() - '0/0'" } else { "SHOW BINARY LOGS" };
    clone.query(sql).lines().map(|file| file.split('|').nth(1).unwrap().parse::<f64>().unwrap()).sum()
}

/// By the file system's own count, which has the temporary files that are already unlinked, less the WAL's folder.
fn peak_disk(project: &Project, clone: &Kept, sql: &str) -> f64 {
    let wal = (project.server == POSTGRES).then(|| format!("{}/pg_wal", clone.query("SHOW data_directory")));
    let in_use = || {
        let used: f64 = project.shell("df --output=used --block-size=1 tmp | tail -n 1").parse().unwrap();
        let files = wal.iter().flat_map(|folder| std::fs::read_dir(folder).unwrap().flatten());
        used - files.filter_map(|file| file.metadata().ok()).map(|file| file.len() as f64).sum::<f64>()
    };
    project.shell("sync");
    let (start, mut peak) = (in_use(), 0.0_f64);
    std::thread::scope(|scope| {
        let session = scope.spawn(|| clone.query(sql));
        while !session.is_finished() {
            peak = peak.max(in_use() - start);
            std::thread::sleep(Duration::from_millis(20));
        }
    });
    peak
}
