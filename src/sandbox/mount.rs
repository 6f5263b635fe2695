//! A scratch folder that stands in for a container's volume, which could not be left as a pre-copied data directory.

use std::path::Path;

use bollard::models::{Mount, MountType};

use super::daemon::Daemon;
use super::scratch::{self, Scratch};
use crate::support::private_folder;

/// What the container sees. The folder around it keeps out whoever has the server's user number on this machine.
const INNER: &str = "mounted";

/// None unless the folder would be on the same disk as a volume and the cache, and the server could use it as it is.
pub async fn scratch_beside(cache: &Path, daemon: &Daemon) -> Option<Scratch> {
    let (info, parent) = (daemon.info().await?, scratch::parent(None).ok()?);
    let maps_or_labels_files = |option: &String| ["rootless", "userns", "selinux"].iter().any(|it| option.contains(it));
    let is_beside = |other: &Path| scratch::on_one_file_system(&parent, other);
    if daemon.is_remote()
        || info.security_options.iter().flatten().any(maps_or_labels_files)
        || !is_beside(cache)
        || !is_beside(Path::new(info.docker_root_dir.as_ref()?))
    {
        return None;
    }
    let scratch = Scratch::new(&parent, &format!("{INNER}/data")).ok()?;
    scratch.make(None).ok()?;
    private_folder::make_private_folder(&scratch.folder.join(INNER), None).ok().map(|()| scratch)
}

/// The daemon refuses it where it does not see the folder, whose name is random.
pub fn at(target: &str, scratch: &Scratch) -> Mount {
    Mount {
        typ: Some(MountType::BIND),
        source: Some(scratch.folder.join(INNER).to_string_lossy().into_owned()),
        target: Some(target.into()),
        ..Default::default()
    }
}
