//! A scratch folder that stands in for a container's volume, which could not be left as a spare.

use std::path::Path;

use bollard::Docker;
use bollard::models::{Mount, MountType};

use super::image;
use super::scratch::{self, Scratch};
use crate::tree;

/// What the container sees. The folder around it keeps out whoever has the server's user number on this machine.
const INNER: &str = "mounted";

/// None unless the folder would be on the same disk as a volume and the cache, and the server could use it as it is.
pub async fn scratch_beside(cache: &Path, docker: &Docker) -> Option<Scratch> {
    let (daemon, parent) = (docker.info().await.ok()?, scratch::parent(None).ok()?);
    let maps_or_labels_files = |option: &String| ["rootless", "userns", "selinux"].iter().any(|it| option.contains(it));
    let is_beside = |other: &Path| scratch::on_one_file_system(&parent, other);
    if image::is_remote()
        || daemon.security_options.iter().flatten().any(maps_or_labels_files)
        || !is_beside(cache)
        || !is_beside(Path::new(&daemon.docker_root_dir?))
    {
        return None;
    }
    let scratch = Scratch::new(&parent, &format!("{INNER}/data")).ok()?;
    scratch.make(None).ok()?;
    tree::make_private_folder(&scratch.folder.join(INNER), None).ok().map(|()| scratch)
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
