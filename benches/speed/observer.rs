//! The CPU of the gate and of its server while a statement sleeps, all of which is spent on watching it.

use std::fs;
use std::time::{Duration, Instant};

use crate::support::*;
use crate::{Figure, medians};

pub fn measure(server: Server) -> Vec<Figure> {
    let project = Project::on(server).migration("1.sql", server.sleep(13.0));
    let [percent] = medians(|| {
        let gate = project.start_until(&["-v", "--budget", "90s"], &server.sleep(13.0).replace(';', ""));
        std::thread::sleep(Duration::from_secs(2));
        let (began, before) = (Instant::now(), cpu_seconds(gate.id()));
        std::thread::sleep(Duration::from_secs(10));
        let share = (cpu_seconds(gate.id()) - before) / began.elapsed().as_secs_f64();
        project.finish(gate).exits(0);
        [share * 100.0]
    });
    vec![Figure::amount("CPU, of one core", percent, 3.0, "%")]
}

/// Of each thread of a process and of its descendants, and of the children that have ended.
fn cpu_seconds(process: u32) -> f64 {
    let threads = fs::read_dir(format!("/proc/{process}/task")).into_iter().flatten().flatten();
    let of_thread = |thread: fs::DirEntry| {
        let read = |file: &str| fs::read_to_string(thread.path().join(file)).unwrap_or_default();
        let nanoseconds = read("schedstat").split(' ').next().and_then(|it| it.parse::<f64>().ok()).unwrap_or(0.0);
        let children: f64 = read("children").split_whitespace().map(|child| cpu_seconds(child.parse().unwrap())).sum();
        nanoseconds / 1e9 + children
    };
    let seconds: f64 = threads.map(of_thread).sum();
    assert!(seconds > 0.0 || !fs::exists(format!("/proc/{process}")).unwrap(), "this kernel shows no CPU time");
    // `cutime` and `cstime`, in hundredths of a second.
    let stat = fs::read_to_string(format!("/proc/{process}/stat")).unwrap_or_default();
    let ended = stat.rsplit_once(") ").into_iter().flat_map(|(_, fields)| fields.split(' ').skip(13).take(2));
    seconds + ended.map(|ticks| ticks.parse::<f64>().unwrap() / 100.0).sum::<f64>()
}
