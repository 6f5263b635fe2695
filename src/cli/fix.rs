//! `migration-gate fix`: shows or writes a proven rewrite, or says why there is none.

use std::path::{Path, PathBuf};

use anyhow::Result;

use super::exit::Exit;
use super::flags::FixFlags;
use super::outputs::Outputs;
use super::request::Request;
use crate::fix::{self, Interrupted, Outcome, Proven, Refusal};
use crate::gate::Gate;
use crate::model::{FileChange, ProvenFix, Report};
use crate::report::console::say;
use crate::support::error::bad_input;
use crate::support::signals::Signals;
use crate::support::text::{counted, printable, printable_lines};

const LEFT_IN: &str = "\x1b[1;33mstill blocks\x1b[0m: ";

/// What becomes of the fix.
pub enum FixMode {
    Diff,
    InPlace,
    Folder(PathBuf),
    /// There is none: the user's own rewrite at this path is proven.
    ProveOwn(PathBuf),
}

pub async fn command(FixFlags { write, out, prove, run }: FixFlags, signals: &mut Signals) -> Result<Exit> {
    let watches = run.watch;
    let Request { file, gate, readable } = Request::of(run);
    let workloads = gate.workloads.iter().map(|(_, path)| path);
    let inputs = file.iter().chain(&gate.snapshot.path).chain(&gate.migrations.paths).chain(workloads).chain(&prove);
    let outputs = Outputs::claim(&gate.reports, &inputs.map(PathBuf::as_path).collect::<Vec<_>>())?;
    readable?;
    let is_taken =
        |path: &&PathBuf| path.exists() && !path.read_dir().is_ok_and(|mut entries| entries.next().is_none());
    if watches || gate.keep {
        return Err(bad_input!("fix uses several clones, once each, so it takes neither --watch nor --keep"));
    } else if let Some(taken) = out.as_ref().filter(is_taken) {
        return Err(bad_input!("{} exists; give --out a new or an empty folder", taken.display()));
    } else if let Some(missing) = prove.as_ref().filter(|path| !path.exists()) {
        return Err(bad_input!("there is no rewrite at {}", missing.display()));
    }
    let mode = out.map(FixMode::Folder).or(prove.map(FixMode::ProveOwn)).unwrap_or(if write {
        FixMode::InPlace
    } else {
        FixMode::Diff
    });
    fix_and_report(&gate, file.as_deref(), &mode, &outputs, signals).await
}

/// The reports are those of the original, with the fix as a suggestion.
pub async fn fix_and_report(
    gate: &Gate,
    gate_file: Option<&Path>,
    mode: &FixMode,
    outputs: &Outputs,
    signals: &mut Signals,
) -> Result<Exit> {
    let (mut report, own) = (None, if let FixMode::ProveOwn(path) = mode { Some(path.as_path()) } else { None });
    let exit = match fix::fix(gate, gate_file, own, &mut report, signals).await {
        Ok(Outcome::NothingToFix(changes, left_in)) => {
            if let FixMode::Folder(folder) = mode {
                changes.write_to(folder)?;
            }
            let rest = match left_in.is_empty() {
                true => ", and no lock was seen to grow with its table".to_owned(),
                false => format!(" on this snapshot\n{}", lines(LEFT_IN, &left_in).trim_end()),
            };
            say(&format!("\n\x1b[1;32mNOTHING TO FIX\x1b[0m: the gate passes{rest}"));
            Exit::Passed
        }
        Ok(Outcome::Proven(proven)) => {
            deliver(&proven, mode)?;
            report.iter_mut().filter(|_| own.is_none()).for_each(|report| suggest(report, &proven));
            Exit::Passed
        }
        Ok(Outcome::OnlyACommand { why, command, proof }) => {
            let proof: String = proof.iter().map(|line| format!("  * {}\n", printable(line))).collect();
            say(&format!(
                "\n\x1b[1;31mNO PROVEN FIX\x1b[0m in SQL: {}\n\nRun this in place of the migration, and then record \
                 that as applied:\n\n{}\n\nOn fresh clones of the snapshot, this command\n{proof}note: it copies with \
                 INSERT IGNORE, so it drops or cuts a newer row that the ALTER would refuse\nNothing is written.",
                printable(&why),
                printable_lines(&command)
            ));
            Exit::Failed
        }
        Err(error) => match (error.downcast_ref(), error.downcast_ref()) {
            (Some(Interrupted(signal)), _) => return Ok((*signal).into()),
            (_, Some(Refusal(why))) => {
                say(&format!("\n\x1b[1;31mNO PROVEN FIX\x1b[0m: {}\nNothing is written.", printable(why)));
                Exit::Failed
            }
            (None, None) => return Err(error),
        },
    };
    report.iter().try_for_each(|report| outputs.write(report)).map(|()| exit)
}

fn deliver(Proven { changes, rewrites, proof, notes, left_in }: &Proven, mode: &FixMode) -> Result<()> {
    let files = counted(changes.count(), "file");
    let ending = match mode {
        FixMode::Diff => format!("\nNothing is written. --write makes this change to {files}."),
        FixMode::InPlace => changes.write_in_place().map(|()| format!("\nChanged {files}."))?,
        FixMode::Folder(folder) => {
            changes.write_to(folder).map(|()| format!("\nWrote the migrations to {}.", folder.display()))?
        }
        FixMode::ProveOwn(_) => String::new(),
    };
    let coloured = |line: &str| match line.as_bytes() {
        [b'-', b'-', b'-', b' ', ..] | [b'+', b'+', b'+', b' ', ..] => format!("\x1b[1m{line}\x1b[0m\n"),
        [b'-', ..] => format!("\x1b[31m{line}\x1b[0m\n"),
        [b'+', ..] => format!("\x1b[32m{line}\x1b[0m\n"),
        _ => format!("{line}\n"),
    };
    let diff: String = changes.diff().lines().map(|line| coloured(&printable(line))).collect();
    say(&format!(
        "\n{diff}\n{}\x1b[1;32mPROVEN\x1b[0m: on fresh clones of the snapshot, the rewrite\n{}{}{}{ending}",
        lines("", rewrites),
        lines("  * ", proof),
        lines(LEFT_IN, left_in),
        lines("note: ", notes)
    ));
    Ok(())
}

fn lines(prefix: &str, all: &[String]) -> String {
    all.iter().map(|it| format!("{prefix}{}\n", printable(it))).collect()
}

fn suggest(report: &mut Report, proven: &Proven) {
    let mut files = proven.changes.listed();
    let text = |file: &FileChange| Some(format!("-- {}\n{}", file.path, file.new.as_ref()?));
    let script = match &files[..] {
        [only] => only.new.clone(),
        several => Some(several.iter().filter_map(text).collect::<Vec<_>>().join("\n")),
    };
    let is_changed = |path: &String| files.iter().any(|file| file.path == *path);
    for finding in
        report.findings.iter_mut().filter(|it| fix::is_cured(it) && it.locations.iter().any(|at| is_changed(&at.path)))
    {
        (finding.fix_sql, finding.fix_proven) = (script.clone(), true);
    }
    // All files are in one folder, so one migration's path from the top of the repository gives those of the others.
    if let Some((given, inside)) = report.repository.paths.iter().next() {
        let same = given.rsplit('/').zip(inside.rsplit('/')).take_while(|(a, b)| a == b).count();
        let [given, inside] =
            [given, inside].map(|path| Path::new(path).ancestors().nth(same).unwrap_or(Path::new("")));
        for file in &mut files {
            let moved = Path::new(&file.path).strip_prefix(given).map(|rest| inside.join(rest).display().to_string());
            file.path = moved.unwrap_or(file.path.clone());
        }
    }
    let left_in = proven.left_in.iter().map(|it| format!("still blocks at {it}"));
    report.fix = Some(ProvenFix { proof: proven.proof.iter().cloned().chain(left_in).collect(), files });
}
