//! Measures the data folder and the temporary files of MySQL or MariaDB on the server's host, since no query shows them.

use std::io::Read;
use std::sync::{Arc, Mutex, PoisonError, mpsc};

use anyhow::{Context, Result};
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};

use super::host::{Host, Program};
use crate::engine::DiskUse;

/// One program answers each line of its input, since starting one in a container takes longer than a sort file may
/// last. A temporary file is open and has no name, so only Linux's `/proc` shows it: as a file with no link.
const SCRIPT: &str = r#"
read -r server <data/server.pid
while read -r _; do
  set --
  for file in data/* ./'#sql'*; do
    case $file in
      data/binlog.* | data/ib_logfile* | 'data/#innodb_redo') ;;
      *) [ ! -e "$file" ] || set -- "$@" "$file" ;;
    esac
  done
  du -cks "$@" 2>/dev/null
  stat -L -c 'open %h %b %B' "/proc/$server/fd/"* 2>/dev/null
  echo end
done >&2
"#;

/// The place where a server keeps its files.
#[derive(Clone)]
pub struct DataFolder(pub(super) Arc<dyn Host>);

/// Its program ends when this is dropped.
pub struct FolderSizeReader {
    ask: mpsc::Sender<()>,
    answers: UnboundedReceiver<DiskUse>,
}

/// An empty line for each question.
struct Questions(Mutex<mpsc::Receiver<()>>);

impl Read for Questions {
    fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
        let is_asked = self.0.get_mut().unwrap_or_else(PoisonError::into_inner).recv().is_ok();
        if is_asked { (&b"\n"[..]).read(buffer) } else { Ok(0) }
    }
}

impl DataFolder {
    pub fn size_reader(&self) -> FolderSizeReader {
        let ((ask, questions), (answer, answers)) = (mpsc::channel(), unbounded_channel());
        let mut sum = DiskUse::default();
        let on_line = move |line: &str| {
            let number = |word: &str| word.parse::<u64>().unwrap_or_default();
            match line.split_whitespace().collect::<Vec<_>>()[..] {
                [kilobytes, "total"] => sum.data = number(kilobytes) << 10,
                ["open", "0", blocks, bytes] => sum.temporary += number(blocks) * number(bytes),
                ["end"] => drop(answer.send(std::mem::take(&mut sum))),
                _ => {}
            }
        };
        let program = Program::shell(SCRIPT, [""; 0]).reading(Questions(Mutex::new(questions)));
        let host = self.0.clone();
        tokio::spawn(async move { host.run(Program { on_log_line: Some(Box::new(on_line)), ..program }).await });
        FolderSizeReader { ask, answers }
    }
}

impl FolderSizeReader {
    pub async fn read(&mut self) -> Result<DiskUse> {
        // If the program has ended, the answer's absence says so.
        let _ = self.ask.send(());
        self.answers.recv().await.context("the program that measures the data folder has ended")
    }
}
