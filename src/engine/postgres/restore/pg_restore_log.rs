//! Reads what `pg_restore` prints. Its workers share one stream, and each writes a line's labels and its message
//! apart, so a line may begin with the labels of several workers, or with none.

use anyhow::anyhow;

use crate::engine::postgres::connection::copy_line;
use crate::engine::{Author, Redactor};

const LABELS: &[&str] = &["pg_restore:", "error: ", "warning: ", "detail: ", "hint: "];

/// How the messages begin that may get an error's label from another worker.
const NO_ERROR: &[&str] = &[
    "connecting to ",
    "creating ",
    "entering main ",
    "executing ",
    "finished ",
    "from TOC entry ",
    "launching item ",
    "processing ",
    "restored ",
    "restoring ",
    "skipping item ",
    "while PROCESSING ",
    "WARNING:  ",
    "NOTICE:  ",
    "DETAIL:  ",
    "HINT:  ",
    "CONTEXT:  ",
];

/// A line without its labels.
pub fn message(line: &str) -> &str {
    let mut rest = line.trim_start();
    while let Some(after) = LABELS.iter().find_map(|label| rest.strip_prefix(label)) {
        rest = after.trim_start();
    }
    rest
}

fn has_error_label(line: &str) -> bool {
    line.strip_suffix(message(line)).is_some_and(|labels| labels.contains("error: "))
}

/// The cause of a failure, without the rows that `pg_restore` prints.
pub fn failure(log: &str, redactor: &Redactor, show_values: bool) -> anyhow::Error {
    let from_first_label = log.lines().enumerate().skip_while(|(_, line)| !has_error_label(line));
    let mut messages = from_first_label.map(|(at, line)| (at, message(line)));
    let Some((at, error)) = messages.find(|(_, it)| !it.is_empty() && !NO_ERROR.iter().any(|no| it.starts_with(no)))
    else {
        return anyhow!("pg_restore failed and gave no reason");
    };
    let cause = match error.split_once("ERROR:  ") {
        Some((work, message)) if !show_values => {
            // `pg_restore` gives no SQLSTATE.
            let is_raised =
                log.lines().skip(at).any(|line| line.ends_with(" at RAISE") || line.ends_with(" at ASSERT"));
            format!("{work}{}", redactor.redact(message, if is_raised { Author::UserCode } else { Author::Server }))
        }
        Some((work, message)) => format!("{work}{message}"),
        // Which of these comes first depends on the worker that is fastest.
        None if ["end of file", "too short", "could not find block ID"].iter().any(|it| error.contains(it)) => {
            format!("{error}; the archive was cut short or damaged, so take or download it again")
        }
        None => error.to_owned(),
    };
    let row = log.lines().skip(at).find_map(|line| copy_line(line.strip_prefix("CONTEXT:  ")?));
    let entry = log.lines().take(at).filter_map(|line| message(line).strip_prefix("from ")).last();
    let place = [entry.map(str::to_owned), row.map(|row| format!("line {row} of its rows"))]
        .into_iter()
        .flatten()
        .collect::<Vec<_>>();
    let place = if place.is_empty() { String::new() } else { format!(" ({})", place.join(", ")) };
    anyhow!("{cause}{place}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_cause_is_found_however_two_workers_take_turns() {
        let other = ["pg_restore:", " ", "processing data for table \"public.error: t\"\n"];
        for (error, cause) in [
            ("could not read from input file: end of file\n", "cut short"),
            ("could not find block ID 7 in archive -- possibly corrupt archive\n", "cut short"),
            ("could not execute query: ERROR:  type \"vector\" does not exist\nCommand was: x\n", "does not exist"),
        ] {
            for turns in (0u8..128).filter(|turns| turns.count_ones() == 4) {
                let failing = ["pg_restore:", " ", "error: ", error];
                let (mut failing, mut other) = (failing.into_iter(), other.into_iter());
                let log: String =
                    (0..7).filter_map(|at| if turns >> at & 1 == 1 { failing.next() } else { other.next() }).collect();
                let log = log + "pg_restore: error: a worker process died unexpectedly\n";
                assert!(failure(&log, &Redactor::default(), false).to_string().contains(cause), "{log}");
            }
        }
    }
}
