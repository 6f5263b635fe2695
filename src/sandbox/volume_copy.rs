//! Carries a data folder between the cache and a container's volume, through the Docker API.

use std::io::{self, Write};
use std::path::Path;

use anyhow::{Context, Result};
use bollard::Docker;
use bollard::query_parameters::{DownloadFromContainerOptions, UploadToContainerOptions};
use futures_util::TryStreamExt;
use tar::{Archive, Builder, EntryType, HeaderMode};
use tokio_util::io::{ReaderStream, StreamReader, SyncIoBridge};

use super::host::on_files;
use super::sync_folder;

const BUFFER: usize = 1 << 20;

/// Copies the folder `from` to one of the same name, which is then pristine. Only files and folders are taken.
pub async fn download(docker: &Docker, container: &str, from: String, to: &Path) -> Result<()> {
    let archive = docker.download_from_container(container, Some(DownloadFromContainerOptions { path: from }));
    let archive = SyncIoBridge::new(StreamReader::new(Box::pin(archive.map_err(io::Error::other))));
    let (parent, to) = (to.parent().context("the cache has no folder")?.to_owned(), to.to_owned());
    on_files(move || {
        let mut archive = Archive::new(archive);
        for entry in archive.entries()? {
            let mut entry = entry?;
            if matches!(entry.header().entry_type(), EntryType::Directory | EntryType::Regular) {
                entry.unpack_in(&parent)?;
            }
        }
        // A stream that breaks between two files looks like an archive's end.
        io::copy(&mut archive.into_inner(), &mut io::sink())?;
        sync_folder::flush(&to).and_then(|()| sync_folder::stamp(&to))
    })
    .await
}

/// Copies the folder `from` to `data` in the container's folder `parent`, where root owns it.
pub async fn upload(docker: &Docker, container: &str, from: &Path, parent: String) -> Result<()> {
    let (reader, writer) = tokio::io::duplex(BUFFER);
    let (from, writer) = (from.to_owned(), SyncIoBridge::new(writer));
    let pack = on_files(move || {
        let mut archive = Builder::new(io::BufWriter::with_capacity(BUFFER, writer));
        archive.mode(HeaderMode::Deterministic);
        archive.sparse(false);
        archive.append_dir_all("data", from)?;
        archive.into_inner()?.flush()
    });
    let body = bollard::body_try_stream(ReaderStream::with_capacity(reader, BUFFER));
    let options = UploadToContainerOptions { path: parent, ..Default::default() };
    let (uploaded, packed) = tokio::join!(docker.upload_to_container(container, Some(options), body), pack);
    uploaded.map_err(anyhow::Error::from).and(packed)
}
