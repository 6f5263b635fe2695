//! Reads the catalog again when it may have changed, off the path that is timed.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use tokio::sync::{mpsc, watch};
use tokio_util::task::AbortOnDropHandle;

use crate::engine::{Librarian, Table};

pub struct Shelf {
    stale: watch::Sender<()>,
    editions: mpsc::UnboundedReceiver<Result<Vec<Table>>>,
    _reader: AbortOnDropHandle<()>,
}

impl Shelf {
    pub fn new(mut librarian: Box<dyn Librarian>) -> Self {
        let (stale, mut asked) = watch::channel(());
        let (publish, editions) = mpsc::unbounded_channel();
        let reader = tokio::spawn(async move {
            while asked.changed().await.is_ok() {
                let began = Instant::now();
                let _ = publish.send(librarian.tables().await);
                // A migration of many small steps must not keep the server busy with this.
                tokio::time::sleep((began.elapsed() * 2).min(Duration::from_millis(200))).await;
            }
        });
        Self { stale, editions, _reader: AbortOnDropHandle::new(reader) }
    }

    pub fn refresh(&self) {
        self.stale.send_replace(());
    }

    pub fn newest(&mut self) -> Result<Option<Vec<Table>>> {
        let mut newest = None;
        while let Ok(edition) = self.editions.try_recv() {
            newest = Some(edition.context("cannot read the catalog")?);
        }
        Ok(newest)
    }
}
