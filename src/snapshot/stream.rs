//! A snapshot's bytes on their way to the server.

use std::io::{self, BufRead, BufReader, Read};

use encoding_rs::UTF_8;
use encoding_rs_io::DecodeReaderBytesBuilder;

use crate::event::Events;
use crate::text::marked_encoding;

const BUFFER: usize = 1 << 18;

/// Takes off a byte-order mark and decodes UTF-16. All other bytes pass as they are.
pub fn text(source: impl Read + Send + 'static) -> io::Result<Box<dyn BufRead + Send>> {
    let mut source = BufReader::with_capacity(BUFFER, source);
    Ok(match marked_encoding(source.fill_buf()?) {
        None => Box::new(source),
        Some(encoding) if encoding == UTF_8 => {
            source.consume(3);
            Box::new(source)
        }
        utf_16 => Box::new(BufReader::with_capacity(
            BUFFER,
            DecodeReaderBytesBuilder::new().encoding(utf_16).strip_bom(true).build(source),
        )),
    })
}

/// Tells how far it has been read.
pub struct Counted<R> {
    source: R,
    done: u64,
    told: u64,
    total: u64,
    events: Events,
}

impl<R> Counted<R> {
    pub fn new(source: R, total: u64, events: Events) -> Self {
        Self { source, done: 0, told: 0, total, events }
    }
}

impl<R: Read> Read for Counted<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self.source.read(buffer)?;
        self.done += read as u64;
        if self.done - self.told > self.total / 500 {
            self.told = self.done;
            self.events.progress(self.done, self.total);
        }
        Ok(read)
    }
}
