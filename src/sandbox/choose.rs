//! Picks the server that is most like the one that the snapshot came from.

use std::cmp::Reverse;
use std::sync::Arc;

use anyhow::{Result, anyhow};

use super::daemon::Daemon;
use super::docker::Container;
use super::host::Host;
use super::installed::{self, Installed};
use super::local::Local;
use super::server_setup::ServerSetup;
use super::{Options, Pull, image, pull};
use crate::model::{Events, Flavour, Provider, Server};
use crate::snapshot::extensions::known;
use crate::snapshot::{Format, Snapshot};
use crate::support::error::bad_input;

pub struct Choice {
    pub host: Arc<dyn Host>,
    pub provider: Provider,
    pub image: Option<String>,
    /// Completes "server: PostgreSQL 15 ...".
    pub reason: String,
}

struct Candidate {
    server: Server,
    place: Place,
    /// The snapshot's extensions that it does not have.
    lacks: Vec<String>,
}

enum Place {
    Image(String),
    Installed(Installed),
}

pub async fn host(
    setup: &dyn ServerSetup,
    snapshot: &Snapshot,
    flavour: Flavour,
    options: &Options,
    events: &Events,
) -> Result<Choice> {
    let wanted = snapshot.server_wanted(flavour);
    let official = image::official(flavour, wanted.series().unwrap_or_else(|| setup.default_series(flavour)));
    let daemon = match (options.provider, &options.image) {
        (Provider::Local, Some(image)) => {
            return Err(bad_input!("the image {image} has no use with the local provider; leave out one of them"));
        }
        (Provider::Local, None) => Err(anyhow!("the provider is local")),
        (_, Some(image)) => return container(setup, &Daemon::connect().await?, image, options.pull, events).await,
        (Provider::Docker, None) => Ok(Daemon::connect().await?),
        (Provider::Auto | Provider::External, None) => Daemon::connect().await,
    };

    let candidates = candidates(setup, snapshot, wanted, daemon.as_ref().ok(), options.provider).await?;
    let nearest = candidates.into_iter().min_by_key(|candidate| rank(candidate, snapshot, wanted));
    let mut no_pull = String::new();
    if !nearest.as_ref().is_some_and(|candidate| candidate.server.fits(wanted)) {
        no_pull = match &daemon {
            // A verdict must not depend on whether a registry answered.
            Ok(daemon) if options.pull == Pull::Missing => {
                let pulled = container(setup, daemon, &official, options.pull, events).await;
                return pulled.map_err(|error| match nearest.filter(|it| can_read(it.server, snapshot, wanted)) {
                    Some(Candidate { server, .. }) => {
                        anyhow!("{error:#}. With --pull never, the rehearsal runs on {server} in place of {wanted}")
                    }
                    None => error,
                });
            }
            Ok(_) => "pulling is off".to_owned(),
            Err(error) => format!("{error:#}"),
        };
        if nearest.is_some() {
            events.note(format!("no {wanted} is at hand ({no_pull}), so the nearest server is taken"));
        }
    }
    match (nearest.map(|candidate| candidate.place), daemon) {
        (Some(Place::Image(image)), Ok(daemon)) => container(setup, &daemon, &image, Pull::Never, events).await,
        (Some(Place::Installed(found)), _) => Ok(Choice {
            host: Arc::new(Local::new(&found.folder, setup.account(), options, events)?),
            provider: Provider::Local,
            image: None,
            reason: format!("installed in {}", found.folder.display()),
        }),
        (_, Ok(_)) => Err(anyhow!("no {wanted} server is at hand ({no_pull}); run `docker pull {official}`")),
        _ => Err(anyhow!(
            "no {wanted} server is at hand ({no_pull}); use Docker, or install the server and put its programs on PATH"
        )),
    }
}

async fn candidates(
    setup: &dyn ServerSetup,
    snapshot: &Snapshot,
    wanted: Server,
    daemon: Option<&Daemon>,
    provider: Provider,
) -> Result<Vec<Candidate>> {
    let extensions = snapshot.extensions.third_party();
    let lacked = |has: &dyn Fn(&str) -> bool| -> Vec<String> {
        extensions.iter().filter(|name| !has(name)).map(|name| (*name).to_owned()).collect()
    };
    let mut candidates = Vec::new();
    if let Some(daemon) = daemon {
        for image in image::present(&daemon.docker, wanted.flavour).await? {
            let lacks = lacked(&|name| known(name).is_some_and(|it| image.extensions.contains(&it.name)));
            // Another maker's image is taken unasked only for its extension.
            if image.extensions.is_empty() || lacks.len() < extensions.len() {
                candidates.push(Candidate { server: image.server, place: Place::Image(image.name), lacks });
            }
        }
    }
    if provider != Provider::Docker && !candidates.iter().any(|it| it.server.fits(wanted) && it.lacks.is_empty()) {
        for found in installed::find(setup).await {
            let has = found.extensions(&extensions).await;
            let lacks = lacked(&|name| has.iter().any(|it| it == name));
            candidates.push(Candidate { server: found.server, place: Place::Installed(found), lacks });
        }
    }
    Ok(candidates)
}

/// As far as the snapshot's format tells.
fn can_read(server: Server, snapshot: &Snapshot, wanted: Server) -> bool {
    match snapshot.header.format {
        Format::Sql => true,
        Format::Archive { reader } => server.version.is_none_or(|version| version.major >= reader),
        Format::DataFolder => server.fits(wanted),
    }
}

/// Of the servers that fit, the one with most of the snapshot's extensions comes first, and then an image. Of the
/// others, only an extension that tables are made of counts for more than the version.
fn rank(candidate: &Candidate, snapshot: &Snapshot, wanted: Server) -> impl Ord + use<> {
    let (server, fits) = (candidate.server, candidate.server.fits(wanted));
    let lacked_types = candidate.lacks.iter().filter(|name| known(name).is_some_and(|it| it.has_types)).count();
    let lacked = fits.then_some((candidate.lacks.len(), matches!(candidate.place, Place::Installed(_))));
    (
        server.flavour != wanted.flavour,
        !fits,
        !can_read(server, snapshot, wanted),
        lacked_types,
        lacked,
        distance(server, wanted),
    )
}

/// One that fits, the newest; then the oldest that is newer, since it can read the dump.
fn distance(server: Server, wanted: Server) -> impl Ord {
    let (fits, is_older) = (server.fits(wanted), server.version < wanted.version);
    (!fits, !fits && is_older, server.version.filter(|_| !fits && !is_older), Reverse(server.version))
}

async fn container(
    setup: &dyn ServerSetup,
    daemon: &Daemon,
    image: &str,
    pull: Pull,
    events: &Events,
) -> Result<Choice> {
    if image.is_empty() || !image.chars().all(|c| c.is_ascii_alphanumeric() || "/:@._-".contains(c)) {
        return Err(bad_input!("`{image}` is not an image's name; write it like postgres:17"));
    }
    let mut found = image::inspect(&daemon.docker, image).await?;
    if found.is_none() && pull == Pull::Missing {
        pull::pull(daemon, image, events).await?;
        found = image::inspect(&daemon.docker, image).await?;
    }
    let found = found.ok_or_else(|| {
        anyhow!("the image {image} is not present, and pulling is off; get it with `docker pull {image}`")
    })?;
    let id = found.id.unwrap_or_default();
    let mut container = Container::new(daemon.clone(), image.to_owned(), id, setup.port(), setup.account())?;
    // The container needs both answers, and they come sooner side by side.
    let (own, _) = tokio::join!(daemon.architecture(), daemon.info());
    container.emulated = found.architecture.filter(|built| !built.is_empty() && own.is_some_and(|own| own != *built));
    let emulation = container.emulated.as_ref().map(|it| format!(", emulating {it}, which makes every step slower"));
    Ok(Choice {
        host: Arc::new(container),
        provider: Provider::Docker,
        image: Some(image.to_owned()),
        reason: format!("in {}, from {image}{}", daemon.name(), emulation.unwrap_or_default()),
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Version;

    #[test]
    fn the_nearest_server_fits_or_is_newer() {
        let server = |version| Server { flavour: Flavour::Postgres, version: Version::parse(version) };
        let nearest = |wanted| {
            ["13", "14", "16", "18"].into_iter().min_by_key(|version| distance(server(version), server(wanted)))
        };
        assert_eq!(["14.2", "15.1", "19", ""].map(nearest), ["14", "16", "18", "18"].map(Some));
    }
}
