//! Times a whole run of the gate, and reads its peak memory.

use std::fs;
use std::time::{Duration, Instant};

use crate::Figure;
use crate::support::*;

pub struct Timer<'a> {
    project: &'a Project,
    peak_kilobytes: u64,
}

impl<'a> Timer<'a> {
    pub fn new(project: &'a Project) -> Self {
        Self { project, peak_kilobytes: 0 }
    }

    /// The seconds include its cleaning up.
    pub fn run(&mut self, flags: &[&str]) -> (Run, f64) {
        let mut command = self.project.command(&[&["--budget", "5m", "--cache-dir", "cache"], flags].concat());
        self.project.shell("sync");
        let began = Instant::now();
        let gate = command.spawn().unwrap();
        let status = format!("/proc/{}/status", gate.id());
        let peak = move || {
            let status = fs::read_to_string(&status).ok()?;
            status.split_once("VmHWM:")?.1.split_whitespace().next()?.parse::<u64>().ok()
        };
        let watcher = std::thread::spawn(move || {
            std::iter::from_fn(peak).inspect(|_| std::thread::sleep(Duration::from_millis(20))).max()
        });
        let run = self.project.finish(gate);
        let seconds = began.elapsed().as_secs_f64();
        run.exits(0);
        self.peak_kilobytes = self.peak_kilobytes.max(watcher.join().unwrap().unwrap());
        (run, seconds)
    }

    pub fn memory(&self) -> Figure {
        Figure::amount("Peak memory", self.peak_kilobytes as f64 / 1000.0, 50.0, " MB")
    }
}
