//! Whole runs of a trivial migration, beside a restore by hand.

use std::os::unix::process::CommandExt;
use std::process::Command;

use crate::data::{self, Shape, USUAL};
use crate::support::*;
use crate::timing::Timer;
use crate::{Figure, medians};

const FURTHER_MIGRATIONS: usize = 50;

pub fn measure(server: Server, shape: Shape) -> Vec<Figure> {
    let mut project = data::project(server, shape).file("by-hand", include_str!("by-hand"));
    for n in 0..=FURTHER_MIGRATIONS {
        project =
            project.file(&format!("many/{n}.sql"), format!("ALTER TABLE t{} ADD note{n} text;", n % USUAL.tables));
    }
    project.shell("chmod 1777 tmp; chmod a+r snapshot");
    let mut timer = Timer::new(&project);
    timer.run(&[]);
    let has_twin = shape == USUAL;
    if has_twin {
        let mut twin = project.binary();
        succeed(twin.args("twin --snapshot snapshot --out twin --cache-dir cache".split(' ')).args(server.flags()));
    }

    let [restore, cold, cached, many, twin] = medians(|| {
        [
            by_hand(&project),
            timer.run(&["--no-cache"]).1,
            timer.run(&[]).1,
            timer.run(&["--migrations", "many"]).1,
            if has_twin { timer.run(&["--snapshot", "twin", "--no-cache"]).1 } else { 0.0 },
        ]
    });
    let most_cached = if shape == USUAL && server.version.is_none() { 0.05 } else { 0.1 };
    let mut figures = vec![
        Figure::ratio("Cold run", restore, cold, 1.0),
        Figure::ratio("Cached run", restore, cached, most_cached),
        Figure::amount("Each further migration", (many - cached) * 1000.0 / FURTHER_MIGRATIONS as f64, 20.0, " ms"),
    ];
    figures.extend(has_twin.then(|| Figure::ratio("Cold run on its twin", restore, twin, 1.0)));
    figures.push(timer.memory());
    figures
}

/// The seconds of the restore.
fn by_hand(project: &Project) -> f64 {
    const NOBODY: u32 = 65534;
    let folder = project.path("").display().to_string();
    let mut shell = Command::new(if project.server.version.is_some() { "docker" } else { "sh" });
    if let Some(image) = project.server.image() {
        shell.args(["run", "--rm", "--pull=never", "--network=none", "--shm-size=1g", "--entrypoint=sh"]);
        shell.args([format!("--user={NOBODY}"), format!("--volume={folder}:{folder}"), "--env=TMPDIR".into(), image]);
    } else if nix::unistd::geteuid().is_root() {
        shell.uid(NOBODY).gid(NOBODY);
    }
    shell.env("TMPDIR", project.path("tmp")).current_dir(&folder).arg(project.path("by-hand"));
    project.shell("sync");
    succeed(shell.arg(project.server.engine).arg(project.path("snapshot"))).parse::<f64>().unwrap() / 1000.0
}
