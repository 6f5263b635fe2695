//! Picks the server that is most like the one that the snapshot came from.

use std::cmp::Reverse;
use std::sync::Arc;

use anyhow::{Result, anyhow};
use bollard::Docker;

use super::docker::Container;
use super::host::Host;
use super::installed::{self, Installed};
use super::local::Local;
use super::recipe::Recipe;
use super::{Options, Provider, Pull, image};
use crate::error::bad_input;
use crate::event::Events;
use crate::server::{Flavour, Server};
use crate::snapshot::Snapshot;

pub struct Choice {
    pub host: Arc<dyn Host>,
    pub provider: Provider,
    pub image: Option<String>,
    /// Completes "server: PostgreSQL 15 ...".
    pub reason: String,
}

enum Candidate {
    Image(String),
    Installed(Installed),
}

pub async fn host(
    recipe: &dyn Recipe,
    snapshot: &Snapshot,
    flavour: Flavour,
    options: &Options,
    events: &Events,
) -> Result<Choice> {
    let wanted = snapshot.server_wanted(flavour);
    let official = format!("{}:{}", flavour.id(), wanted.series().unwrap_or_else(|| recipe.default_series(flavour)));
    let docker = match (options.provider, &options.image) {
        (Provider::Local, Some(image)) => {
            return Err(bad_input!("the image {image} has no use with the local provider; leave out one of them"));
        }
        (Provider::Local, None) => Err(anyhow!("the provider is local")),
        (_, Some(image)) => return container(recipe, &image::connect().await?, image, options.pull, events).await,
        (Provider::Docker, None) => Ok(image::connect().await?),
        (Provider::Auto | Provider::External, None) => image::connect().await,
    };

    let mut candidates = Vec::new();
    if let Ok(docker) = &docker {
        candidates
            .extend(image::present(docker).await?.into_iter().map(|(server, name)| (server, Candidate::Image(name))));
    }
    if options.provider != Provider::Docker && !candidates.iter().any(|(server, _)| server.fits(wanted)) {
        candidates
            .extend(installed::find(recipe).await.into_iter().map(|found| (found.server, Candidate::Installed(found))));
    }
    candidates.retain(|(server, _)| server.flavour.speaks_like(flavour));
    let nearest = candidates.into_iter().min_by_key(|(server, _)| distance(*server, wanted));

    let mut no_pull = String::new();
    if !nearest.as_ref().is_some_and(|(server, _)| server.fits(wanted)) {
        no_pull = match &docker {
            Ok(docker) => match container(recipe, docker, &official, options.pull, events).await {
                Ok(choice) => return Ok(choice),
                Err(error) => format!("{error:#}"),
            },
            Err(error) => format!("{error:#}"),
        };
        if nearest.is_some() {
            events.note(format!("no {wanted} is at hand ({no_pull}), so the nearest server is taken"));
        }
    }
    match (nearest, docker) {
        (Some((_, Candidate::Image(image))), Ok(docker)) => {
            container(recipe, &docker, &image, Pull::Never, events).await
        }
        (Some((_, Candidate::Installed(found))), _) => Ok(Choice {
            host: Arc::new(Local::new(&found.folder, recipe.account())?),
            provider: Provider::Local,
            image: None,
            reason: format!("installed in {}", found.folder.display()),
        }),
        _ => Err(anyhow!(
            "no {wanted} server is at hand ({no_pull}); run `docker pull {official}`, or install the server and put its programs on PATH"
        )),
    }
}

/// The same flavour first; then one that fits, the newest; then the oldest that is newer, since it can read the dump.
fn distance(server: Server, wanted: Server) -> impl Ord {
    let (fits, is_older) = (server.fits(wanted), server.version < wanted.version);
    (
        server.flavour != wanted.flavour,
        !fits,
        !fits && is_older,
        server.version.filter(|_| !fits && !is_older),
        Reverse(server.version),
    )
}

async fn container(recipe: &dyn Recipe, docker: &Docker, image: &str, pull: Pull, events: &Events) -> Result<Choice> {
    if image.is_empty() || !image.chars().all(|c| c.is_ascii_alphanumeric() || "/:@._-".contains(c)) {
        return Err(bad_input!("`{image}` is not an image's name; write it like postgres:17"));
    }
    let mut id = image::id(docker, image).await?;
    if id.is_none() && pull == Pull::Missing {
        image::pull(docker, image, events).await?;
        id = image::id(docker, image).await?;
    }
    let id = id.ok_or_else(|| {
        anyhow!("the image {image} is not present, and pulling is off; get it with `docker pull {image}`")
    })?;
    let host = Arc::new(Container::new(docker.clone(), image.to_owned(), id, recipe.port(), recipe.account())?);
    Ok(Choice {
        host,
        provider: Provider::Docker,
        image: Some(image.to_owned()),
        reason: format!("in Docker, from {image}"),
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::server::Version;

    #[test]
    fn the_nearest_server_fits_or_is_newer() {
        let server = |version| Server { flavour: Flavour::Postgres, version: Version::parse(version) };
        let nearest = |wanted| {
            ["13", "14", "16", "18"].into_iter().min_by_key(|version| distance(server(version), server(wanted)))
        };
        assert_eq!(["14.2", "15.1", "19", ""].map(nearest), ["14", "16", "18", "18"].map(Some));
    }
}
