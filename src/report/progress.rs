//! Shows a run as it goes, on standard error: a live view on a terminal, and plain lines elsewhere.

use std::io::{IsTerminal, Write};
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};

use super::metrics::LiveMetrics;
use super::{github, logs};
use crate::model::{Event, Events, Waiting};
use crate::support::duration::{configured, measured, millis};
use crate::support::text::printable;

/// In a log, something that goes on is mentioned this often.
const REMIND_EVERY: Duration = Duration::from_secs(10);

/// Draws in a thread of its own, off the path that is timed.
pub struct ProgressView {
    pub events: Events,
    thread: JoinHandle<()>,
}

impl ProgressView {
    pub fn start(live_metrics: Option<LiveMetrics>) -> Self {
        let (events, receiver) = Events::channel();
        let is_live = std::io::stderr().is_terminal()
            && std::env::var("TERM").is_ok_and(|term| term != "dumb")
            && std::env::var_os("CI").is_none()
            && !logs::are_json()
            && !tracing::enabled!(tracing::Level::INFO);
        Self { events, thread: std::thread::spawn(move || View::new(is_live).show(&receiver, live_metrics.as_ref())) }
    }

    pub fn finish(self) {
        self.events.send(Event::End);
        let _ = self.thread.join();
    }
}

struct View {
    live: Option<ProgressBar>,
    began: Instant,
    phase: String,
    phase_began: Instant,
    /// How much of the phase is done, from 0 to 1.
    done: Option<f64>,
    statement: Option<String>,
    waiting: Option<Waiting>,
    last_line: Instant,
}

impl View {
    fn new(is_live: bool) -> Self {
        let style =
            ProgressStyle::with_template("{spinner:.cyan} {msg}").unwrap_or_else(|_| ProgressStyle::default_spinner());
        let now = Instant::now();
        let live = is_live.then(|| ProgressBar::new_spinner().with_style(style));
        Self {
            live,
            began: now,
            phase: String::new(),
            phase_began: now,
            done: None,
            statement: None,
            waiting: None,
            last_line: now,
        }
    }

    fn show(mut self, events: &Receiver<Event>, live_metrics: Option<&LiveMetrics>) {
        loop {
            match events.recv_timeout(Duration::from_millis(100)) {
                Ok(Event::End) | Err(RecvTimeoutError::Disconnected) => break,
                Ok(event) => {
                    logs::record(&event);
                    live_metrics.inspect(|live_metrics| live_metrics.take(&event));
                    self.take(event);
                }
                Err(RecvTimeoutError::Timeout) => {}
            }
            match &self.live {
                Some(live) => live.set_message(self.state(true).join("\n  ")),
                None if self.last_line.elapsed() > REMIND_EVERY => {
                    let state = self.state(false).join("; ");
                    tracing::info!(event = "reminder", "{state}");
                    self.line(&state);
                }
                None => {}
            }
        }
        if let Some(live) = &self.live {
            live.finish_and_clear();
        }
    }

    fn take(&mut self, event: Event) {
        match event {
            Event::Phase(phase) => {
                if self.live.is_none() {
                    self.line(&phase);
                } else if self.phase_began.elapsed() > Duration::from_secs(1) && self.statement.is_none() {
                    self.line(&format!("{}: done in {}", self.phase, measured(millis(self.phase_began.elapsed()))));
                }
                (self.phase, self.phase_began, self.done, self.statement, self.waiting) =
                    (phase, Instant::now(), None, None, None);
            }
            Event::Progress { done, total } => self.done = Some((done as f64 / total.max(1) as f64).min(1.0)),
            Event::Note(note) => self.line(&note),
            Event::Statement { at, summary } => self.statement = Some(format!("{at}: {summary}")),
            Event::FileEnded { file, status, took } => {
                self.line(&format!("{file}: {status} after {}", measured(millis(took))))
            }
            Event::Waiting(waiting) => self.waiting = waiting,
            Event::End => {}
        }
    }

    fn state(&self, with_bars: bool) -> Vec<String> {
        let bar = |share: f64| {
            let filled = (share.clamp(0.0, 1.0) * 24.0) as usize;
            if with_bars { format!("[{}{}] ", "#".repeat(filled), "-".repeat(24 - filled)) } else { String::new() }
        };
        let mut lines = vec![format!("{} ({}s)", self.phase, self.phase_began.elapsed().as_secs())];
        lines.extend(self.done.map(|done| format!("{}{:.0}%", bar(done), done * 100.0)));
        lines.extend(self.statement.clone());
        lines.extend(match &self.waiting {
            Some(Waiting { who, waited, budget }) => Some(format!(
                "{}{who} have waited {} of {}",
                bar(waited.div_duration_f64(*budget)),
                measured(millis(*waited)),
                configured(millis(*budget))
            )),
            None => self.statement.is_some().then(|| "no query is waiting".to_owned()),
        });
        lines.iter().map(|line| printable(line)).collect()
    }

    fn line(&mut self, text: &str) {
        self.last_line = Instant::now();
        let line = format!("[{:6.1}s] {}", self.began.elapsed().as_secs_f64(), printable(&text.replace('\n', " ")));
        match &self.live {
            Some(live) => live.println(line),
            None if logs::are_json() => {}
            // A closed pipe is no reason to stop the run.
            None => drop(writeln!(std::io::stderr(), "{}", github::inert(&line))),
        }
    }
}
