//! Records of a fixed number of hashes in a temporary file, and a merge sort for them whose memory does not grow with
//! their number.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;
use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use tokio_util::sync::CancellationToken;

/// The bytes that one sort holds at a time, to sort a run or to merge the runs.
const SORT_MEMORY: usize = 4 << 20;
pub const NO_ROOM: &str = "cannot keep the rows' hashes in a temporary file; make room, or set TMPDIR";
const WORD: usize = size_of::<u64>();

/// A file without a name, which goes when the gate does. It takes one writer at a time.
pub struct RecordFile(Arc<File>);

#[derive(Clone)]
pub struct Records {
    file: Arc<File>,
    start: u64,
    width: usize,
    pub count: u64,
}

pub struct RecordWriter {
    out: BufWriter<Arc<File>>,
    records: Records,
}

impl RecordFile {
    pub fn new() -> anyhow::Result<Self> {
        anyhow::Context::context(Self::temporary(), NO_ROOM)
    }

    /// `/tmp` is often in memory, so it is used only where `TMPDIR` says so or `/var/tmp` cannot be.
    pub(super) fn temporary() -> io::Result<Self> {
        let folder = std::env::var_os("TMPDIR").unwrap_or_else(|| "/var/tmp".into());
        tempfile::tempfile_in(folder).or_else(|_| tempfile::tempfile()).map(|file| Self(Arc::new(file)))
    }

    pub fn append(&self, width: usize) -> io::Result<RecordWriter> {
        let records = Records { file: self.0.clone(), start: self.0.metadata()?.len(), width, count: 0 };
        Ok(RecordWriter { out: BufWriter::with_capacity(1 << 16, self.0.clone()), records })
    }
}

impl RecordWriter {
    pub fn push(&mut self, record: &[u64]) -> io::Result<()> {
        debug_assert_eq!(record.len(), self.records.width);
        self.records.count += 1;
        record.iter().try_for_each(|word| self.out.write_all(&word.to_ne_bytes()))
    }

    pub fn finish(mut self) -> io::Result<Records> {
        self.out.flush().map(|()| self.records)
    }
}

struct RecordReader {
    unread: Records,
    buffer: Vec<u8>,
    used: usize,
    records_at_once: u64,
    stop: CancellationToken,
}

impl RecordReader {
    fn new(records: &Records, memory: usize, stop: &CancellationToken) -> Self {
        let records_at_once = (memory / (records.width * WORD)).max(1) as u64;
        Self { unread: records.clone(), buffer: Vec::new(), used: 0, records_at_once, stop: stop.clone() }
    }

    /// False at the end.
    fn read_into(&mut self, record: &mut Vec<u64>) -> io::Result<bool> {
        let size = self.unread.width * WORD;
        if self.used == self.buffer.len() {
            let count = self.unread.count.min(self.records_at_once);
            if count == 0 {
                return Ok(false);
            }
            if self.stop.is_cancelled() {
                return Err(io::ErrorKind::Interrupted.into());
            }
            self.buffer.resize(count as usize * size, 0);
            self.unread.file.read_exact_at(&mut self.buffer, self.unread.start)?;
            self.unread.start += self.buffer.len() as u64;
            self.unread.count -= count;
            self.used = 0;
        }
        record.clear();
        let (words, _) = self.buffer[self.used..self.used + size].as_chunks::<WORD>();
        record.extend(words.iter().map(|word| u64::from_ne_bytes(*word)));
        self.used += size;
        Ok(true)
    }
}

/// Records in ascending order.
pub struct Sorted {
    runs: Vec<RecordReader>,
    /// The next record of each run.
    heads: BinaryHeap<Reverse<(Vec<u64>, usize)>>,
}

impl Records {
    /// In a file of their own.
    pub fn filtered(&self, stop: &CancellationToken, mut stays: impl FnMut(&[u64]) -> bool) -> io::Result<Self> {
        let (mut source, mut record) = (RecordReader::new(self, 1 << 16, stop), Vec::new());
        let mut writer = RecordFile::temporary()?.append(self.width)?;
        while source.read_into(&mut record)? {
            if stays(&record) {
                writer.push(&record)?;
            }
        }
        writer.finish()
    }

    /// Sorts what `project` makes of each record, which is `width` words that it appends.
    pub fn sorted(
        &self,
        width: usize,
        stop: &CancellationToken,
        project: impl Fn(&[u64], &mut Vec<u64>),
    ) -> io::Result<Sorted> {
        self.sorted_within(SORT_MEMORY, width, stop, project)
    }

    fn sorted_within(
        &self,
        memory: usize,
        width: usize,
        stop: &CancellationToken,
        project: impl Fn(&[u64], &mut Vec<u64>),
    ) -> io::Result<Sorted> {
        let (file, mut source) = (RecordFile::temporary()?, RecordReader::new(self, 1 << 16, stop));
        let (mut record, mut words, mut runs) = (Vec::new(), Vec::new(), Vec::new());
        let run_length = (memory / (width * WORD + size_of::<&[u64]>())).max(1);
        loop {
            words.clear();
            while words.len() < run_length * width && source.read_into(&mut record)? {
                project(&record, &mut words);
            }
            if words.is_empty() {
                break;
            }
            let mut order: Vec<_> = words.chunks_exact(width).collect();
            order.sort_unstable();
            let mut run = file.append(width)?;
            order.into_iter().try_for_each(|record| run.push(record))?;
            runs.push(run.finish()?);
        }
        let each = (memory / runs.len().max(1)).min(1 << 16);
        let mut runs: Vec<_> = runs.iter().map(|run| RecordReader::new(run, each, stop)).collect();
        let mut heads = BinaryHeap::new();
        for (at, run) in runs.iter_mut().enumerate() {
            let mut head = Vec::new();
            run.read_into(&mut head)?;
            heads.push(Reverse((head, at)));
        }
        Ok(Sorted { runs, heads })
    }
}

impl Sorted {
    pub fn peek(&self) -> Option<&[u64]> {
        self.heads.peek().map(|Reverse((record, _))| record.as_slice())
    }

    pub fn advance(&mut self) -> io::Result<()> {
        if let Some(mut least) = self.heads.peek_mut() {
            let Reverse((record, run)) = &mut *least;
            if !self.runs[*run].read_into(record)? {
                PeekMut::pop(least);
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn many_runs_merge_into_one_order() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut expected: Vec<_> = (0..5000).map(|_| vec![random.u64(..50), random.u64(..)]).collect();
        let mut writer = RecordFile::temporary().unwrap().append(2).unwrap();
        expected.iter().for_each(|record| writer.push(record).unwrap());
        let (records, stop) = (writer.finish().unwrap(), CancellationToken::new());
        let mut sorted = records.sorted_within(2000, 2, &stop, |record, out| out.extend(record)).unwrap();
        let mut found = Vec::new();
        while let Some(record) = sorted.peek() {
            found.push(record.to_vec());
            sorted.advance().unwrap();
        }
        expected.sort();
        assert_eq!(found, expected);
    }
}
