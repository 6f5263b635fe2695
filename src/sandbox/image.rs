//! The Docker daemon and its images.

use std::collections::HashMap;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use bollard::Docker;
use bollard::errors::Error;
use bollard::query_parameters::{CreateImageOptions, ListImagesOptions};
use clap::ValueEnum;
use futures_util::TryStreamExt;

use crate::event::Events;
use crate::server::{Flavour, Server, Version};

pub async fn connect() -> Result<Docker> {
    let connected = async {
        // Docker Desktop and rootless daemons listen in the user's own folders.
        let own = [
            ("XDG_RUNTIME_DIR", "docker.sock"),
            ("HOME", ".docker/run/docker.sock"),
            ("HOME", ".colima/default/docker.sock"),
        ];
        let own = own.iter().filter_map(|(variable, path)| Some(format!("{}/{path}", std::env::var(variable).ok()?)));
        let socket = std::iter::once("/var/run/docker.sock".to_owned())
            .chain(own)
            .find(|path| std::path::Path::new(path).exists());
        let docker = match socket.filter(|_| std::env::var_os("DOCKER_HOST").is_none()) {
            Some(socket) => Docker::connect_with_host(&format!("unix://{socket}"))?,
            None => Docker::connect_with_defaults()?,
        };
        anyhow::Ok(docker.negotiate_version().await?)
    };
    let docker = tokio::time::timeout(Duration::from_secs(20), connected)
        .await
        .unwrap_or_else(|_| Err(anyhow!("no answer in 20s")));
    // The answer to an upload comes only after its last byte.
    Ok(docker.context("cannot reach the Docker daemon")?.with_timeout(Duration::from_secs(86_400)))
}

pub fn is_remote() -> bool {
    std::env::var("DOCKER_HOST").is_ok_and(|host| !host.is_empty() && !host.starts_with("unix://"))
}

/// The official images, and those from `docker/build-image`, that are present.
pub async fn present(docker: &Docker) -> Result<Vec<(Server, String)>> {
    let images = docker.list_images(None::<ListImagesOptions>).await.context("cannot list Docker's images")?;
    let mut found: Vec<_> = images
        .into_iter()
        .flat_map(|image| image.repo_tags)
        .filter_map(|name| Some((server_of(&name)?, name)))
        .collect();
    found.sort_by_key(|(_, name)| (name.contains('/'), name.len(), name.clone()));
    Ok(found)
}

fn server_of(image: &str) -> Option<Server> {
    // Alpine sorts text as production most likely does not, so it is used only when asked for.
    let (repository, tag) = image.rsplit_once(':').filter(|(_, tag)| !tag.contains("alpine"))?;
    let flavour = Flavour::from_str(repository.strip_prefix("migration-gate/").unwrap_or(repository), false).ok()?;
    Some(Server { flavour, version: Some(Version::parse(tag)?) })
}

/// The image's id, if it is present.
pub async fn id(docker: &Docker, image: &str) -> Result<Option<String>> {
    match docker.inspect_image(image).await {
        Ok(found) => Ok(found.id),
        Err(Error::DockerResponseServerError { status_code: 404, .. }) => Ok(None),
        Err(error) => Err(error).with_context(|| format!("cannot inspect the image {image}")),
    }
}

pub async fn pull(docker: &Docker, image: &str, events: &Events) -> Result<()> {
    events.phase(format!("pulling {image}"));
    // Without a tag, the daemon would pull every one.
    let has_tag = image.rsplit('/').next().is_some_and(|name| name.contains([':', '@']));
    let options = CreateImageOptions {
        from_image: Some(image.to_owned()),
        tag: (!has_tag).then(|| "latest".into()),
        ..Default::default()
    };
    let mut layers = HashMap::new();
    let mut progress = docker.create_image(Some(options), None, None);
    // The logins of `docker login` are the client's, and the daemon knows none.
    let failed = || format!("cannot pull {image} (one that needs a login must be pulled with `docker pull`)");
    while let Some(info) = progress.try_next().await.with_context(failed)? {
        if let (Some(layer), Some(detail), Some("Downloading")) =
            (info.id, info.progress_detail, info.status.as_deref())
        {
            layers
                .insert(layer, (detail.current.unwrap_or(0).unsigned_abs(), detail.total.unwrap_or(0).unsigned_abs()));
            events.progress(layers.values().map(|layer| layer.0).sum(), layers.values().map(|layer| layer.1).sum());
        }
    }
    Ok(())
}
