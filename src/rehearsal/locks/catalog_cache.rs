//! Reads the catalog again when it may have changed, off the path that is timed.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use tokio::sync::{mpsc, watch};
use tokio_util::task::AbortOnDropHandle;

use crate::engine::{CatalogReader, Table};

pub struct CatalogCache {
    stale: watch::Sender<()>,
    readings: mpsc::UnboundedReceiver<Result<Vec<Table>>>,
    _reader: AbortOnDropHandle<()>,
}

impl CatalogCache {
    pub fn new(mut catalog_reader: Box<dyn CatalogReader>) -> Self {
        let (stale, mut asked) = watch::channel(());
        let (publish, readings) = mpsc::unbounded_channel();
        let reader = tokio::spawn(async move {
            while asked.changed().await.is_ok() {
                let began = Instant::now();
                let _ = publish.send(catalog_reader.tables().await);
                // A migration of many small steps must not keep the server busy with this.
                tokio::time::sleep((began.elapsed() * 2).min(Duration::from_millis(200))).await;
            }
        });
        Self { stale, readings, _reader: AbortOnDropHandle::new(reader) }
    }

    pub fn refresh(&self) {
        self.stale.send_replace(());
    }

    pub fn newest(&mut self) -> Result<Option<Vec<Table>>> {
        let mut newest = None;
        while let Ok(reading) = self.readings.try_recv() {
            newest = Some(reading.context("cannot read the catalog")?);
        }
        Ok(newest)
    }
}
