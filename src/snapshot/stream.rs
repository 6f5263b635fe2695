//! A snapshot's bytes on their way to the server.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, PoisonError};

use encoding_rs_io::DecodeReaderBytesBuilder;

use crate::model::Events;

const BUFFER: usize = 1 << 18;
/// What a decompressor may keep of the past: all that `zstd --long` and `xz -9` ask for.
const LARGEST_WINDOW_BITS: u32 = 31;

pub type Source = Box<dyn Read + Send + Sync>;

/// Undoes gzip, zstd, xz or bzip2, and tells whether it did.
pub fn decompressed(source: impl Read + Send + Sync + 'static) -> io::Result<(Source, bool)> {
    let mut source = BufReader::with_capacity(BUFFER, source);
    let (format, decoder): (_, Box<dyn Read + Send>) = match source.fill_buf()? {
        [0x1f, 0x8b, ..] => ("gzip", Box::new(flate2::bufread::MultiGzDecoder::new(source))),
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
            let mut decoder = zstd::Decoder::with_buffer(source)?;
            decoder.window_log_max(LARGEST_WINDOW_BITS)?;
            ("zstd", Box::new(decoder))
        }
        [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => {
            let stream =
                liblzma::stream::Stream::new_stream_decoder(1 << LARGEST_WINDOW_BITS, liblzma::stream::CONCATENATED)?;
            ("xz", Box::new(liblzma::bufread::XzDecoder::new_stream(source, stream)))
        }
        [b'B', b'Z', b'h', b'1'..=b'9', ..] => ("bzip2", Box::new(bzip2::bufread::MultiBzDecoder::new(source))),
        _ => return Ok((Box::new(source), false)),
    };
    Ok((Box::new(Decoder { format, inner: Mutex::new(decoder) }), true))
}

/// Names the cause when a decompressor fails.
struct Decoder {
    format: &'static str,
    inner: Mutex<Box<dyn Read + Send>>,
}

impl Read for Decoder {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self.inner.get_mut().unwrap_or_else(PoisonError::into_inner).read(buffer);
        read.map_err(|error| {
            // Both libraries tell of a window that is too large in words alone.
            let problem = match error.to_string().to_lowercase().contains("memory") {
                true => format!(
                    "needs a larger window than the limit of {} GiB, or than there is memory for; \
                     compress it with a smaller one",
                    1 << (LARGEST_WINDOW_BITS - 30)
                ),
                false => format!("is cut short or damaged ({error}); take or download it again"),
            };
            io::Error::other(format!("its {} stream {problem}", self.format))
        })
    }
}

/// Takes off a byte-order mark, and decodes the UTF-16 that has one. All other bytes pass as they are.
pub fn text(source: Source) -> impl BufRead + Send {
    let decoded = DecodeReaderBytesBuilder::new().utf8_passthru(true).strip_bom(true).build(source);
    BufReader::with_capacity(BUFFER, decoded)
}

/// Tells how much of some files has been read.
#[derive(Clone)]
pub struct ByteCounter {
    done: Arc<AtomicU64>,
    total: u64,
    events: Events,
}

impl ByteCounter {
    pub fn new(total: u64, events: &Events) -> Self {
        Self { done: Arc::default(), total, events: events.clone() }
    }

    pub fn open(&self, path: &Path) -> io::Result<CountedReader> {
        let file = File::open(path)
            .map_err(|error| io::Error::new(error.kind(), format!("cannot read {}: {error}", path.display())))?;
        Ok(CountedReader(file, self.clone()))
    }
}

pub struct CountedReader(File, ByteCounter);

impl Read for CountedReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let (read, ByteCounter { done, total, events }) = (self.0.read(buffer)?, &self.1);
        let before = done.fetch_add(read as u64, Ordering::Relaxed);
        let (after, step) = (before + read as u64, total / 500 + 1);
        if before / step != after / step {
            events.progress(after, *total);
        }
        Ok(read)
    }
}
