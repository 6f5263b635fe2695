//! The images that a daemon has, and which server each holds.

use anyhow::{Context, Result};
use bollard::Docker;
use bollard::errors::Error;
use bollard::models::ImageInspect;
use bollard::query_parameters::ListImagesOptions;
use clap::ValueEnum;

use crate::model::{Flavour, Server, Version};

/// Names a mirror of Docker Hub, such as `mirror.example.com/library`, from which the official images come.
pub const REGISTRY: &str = "MIGRATION_GATE_REGISTRY";

#[derive(Debug, PartialEq, Eq)]
pub struct Image {
    pub name: String,
    pub server: Server,
    /// Besides those that come with every PostgreSQL.
    pub extensions: &'static [&'static str],
}

fn mirror() -> String {
    let registry = std::env::var(REGISTRY).ok().filter(|it| !it.is_empty());
    registry.map(|registry| format!("{}/", registry.trim_end_matches('/'))).unwrap_or_default()
}

pub fn official(flavour: Flavour, series: Version) -> String {
    format!("{}{}:{series}", mirror(), flavour.id())
}

/// The official images, those of PostGIS and pgvector, and those from `docker/build-image`.
pub async fn present(docker: &Docker, like: Flavour) -> Result<Vec<Image>> {
    let images = docker.list_images(None::<ListImagesOptions>).await.context("cannot list Docker's images")?;
    let mut found = Vec::new();
    for name in images.into_iter().flat_map(|image| image.repo_tags) {
        let Some(mut image) = Image::named(&name, &mirror()).filter(|it| it.server.flavour.speaks_like(like)) else {
            continue;
        };
        // What a tag such as `mysql:8` or `postgres:latest` stands for depends on when it was pulled.
        let Server { flavour, version } = image.server;
        if version.is_none_or(|version| flavour != Flavour::Postgres && version.minor.is_none()) {
            let stated = inspect(docker, &name).await?.and_then(|it| stated_version(flavour, it));
            image.server.version = stated.or(version.map(|version| last_series(flavour, version)));
        }
        found.extend(image.server.version.is_some().then_some(image));
    }
    found.sort_by_key(|image| (image.name.contains('/'), image.name.len(), image.name.clone()));
    Ok(found)
}

impl Image {
    fn named(name: &str, mirror: &str) -> Option<Self> {
        // Podman gives each name in full.
        let prefixes = [mirror, "docker.io/", "library/", "localhost/", "migration-gate/"];
        let short = prefixes.iter().fold(name, |name, prefix| name.strip_prefix(prefix).unwrap_or(name));
        // Alpine sorts text as production most likely does not, so it is used only when asked for.
        let (repository, tag) = short.rsplit_once(':').filter(|(_, tag)| !tag.contains("alpine"))?;
        let (flavour, tag, extensions): (_, _, &'static [&'static str]) = match repository {
            "postgis/postgis" | "imresamu/postgis" => (Flavour::Postgres, tag, &["postgis", "address_standardizer"]),
            "pgvector/pgvector" => (Flavour::Postgres, tag.split_once("pg")?.1, &["vector"]),
            _ => (Flavour::from_str(repository, false).ok()?, tag, &[]),
        };
        Some(Self { name: name.to_owned(), server: Server { flavour, version: Version::parse(tag) }, extensions })
    }
}

/// From the variables that the official images set, such as `MARIADB_VERSION=1:11.8.2+maria~ubu2404`.
fn stated_version(flavour: Flavour, image: ImageInspect) -> Option<Version> {
    let variable = match flavour {
        Flavour::Postgres => "PG_MAJOR=",
        Flavour::Mysql => "MYSQL_VERSION=",
        Flavour::Mariadb => "MARIADB_VERSION=",
    };
    image.config?.env?.iter().find_map(|it| Version::parse(it.strip_prefix(variable)?.rsplit(':').next()?))
}

/// The series that a major version's tag has come to rest on.
fn last_series(flavour: Flavour, version: Version) -> Version {
    let minor = match (flavour, version.major) {
        (Flavour::Mysql, 5 | 9) => Some(7),
        (Flavour::Mysql, 8) => Some(4),
        (Flavour::Mariadb, 10) => Some(11),
        (Flavour::Mariadb, 11) => Some(8),
        _ => None,
    };
    Version { minor, ..version }
}

/// None unless it is present.
pub async fn inspect(docker: &Docker, image: &str) -> Result<Option<ImageInspect>> {
    match docker.inspect_image(image).await {
        Ok(found) => Ok(Some(found)),
        Err(Error::DockerResponseServerError { status_code: 404, .. }) => Ok(None),
        Err(error) => Err(error).with_context(|| format!("cannot inspect the image {image}")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn images_are_known_by_dockers_names_and_podmans() {
        let server = |name| Image::named(name, "mirror.test/").map(|image| image.server.to_string());
        assert_eq!(server("docker.io/library/mysql:8.0").unwrap(), "MySQL 8.0");
        assert_eq!(server("localhost/migration-gate/postgres:15").unwrap(), "PostgreSQL 15");
        assert_eq!(server("mirror.test/postgis/postgis:16-3.5").unwrap(), "PostgreSQL 16");
        assert_eq!(server("pgvector/pgvector:0.8.0-pg17").unwrap(), "PostgreSQL 17");
        assert_eq!([server("postgres:17-alpine"), server("someone/postgres:17")], [None, None]);
    }
}
