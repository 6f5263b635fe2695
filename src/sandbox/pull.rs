//! Pulls an image, with the user's own login for its registry.

use std::collections::HashMap;
use std::time::Duration;

use anyhow::{Result, anyhow};
use bollard::auth::DockerCredentials;
use bollard::errors::Error;
use bollard::query_parameters::CreateImageOptions;
use docker_credential::{CredentialRetrievalError, DockerCredential};
use futures_util::TryStreamExt;

use super::daemon::Daemon;
use crate::model::Events;

/// Before the second try, and before the third.
const PAUSES: [Duration; 2] = [Duration::from_secs(2), Duration::from_secs(8)];
/// The key under which `docker login` keeps Docker Hub.
const DOCKER_HUB: &str = "https://index.docker.io/v1/";
/// The one that nearly every image is built for, and that a daemon on a Mac emulates.
const COMMON_PLATFORM: &str = "linux/amd64";

#[derive(Debug, PartialEq, Eq)]
enum Failure {
    OtherPlatform,
    Login,
    NotFound,
    /// The network, the registry's load or its rate limit.
    MayPass,
}

impl Failure {
    /// The daemon hands on a registry's errors only as words.
    fn of(message: &str) -> Self {
        let message = message.to_lowercase();
        let has = |signs: &[&str]| signs.iter().any(|sign| message.contains(sign));
        match () {
            () if has(&["no matching manifest", "no match for platform", "no image found in"]) => Self::OtherPlatform,
            () if has(&["unauthorized", "denied", "no basic auth", "authentication required"]) => Self::Login,
            () if has(&["not found", "manifest unknown", "invalid reference"]) => Self::NotFound,
            () => Self::MayPass,
        }
    }
}

pub async fn pull(daemon: &Daemon, image: &str, events: &Events) -> Result<()> {
    events.phase(format!("pulling {image}"));
    let registry = registry_of(image);
    let credentials = credentials(registry, events).await;
    let (mut pauses, mut platform) = (PAUSES.into_iter(), "");
    loop {
        let Err(error) = try_pull(daemon, image, platform, credentials.clone(), events).await else { return Ok(()) };
        let message = match error {
            Error::DockerResponseServerError { message, .. } | Error::DockerStreamError { error: message } => message,
            other => other.to_string(),
        };
        let way_out = match Failure::of(&message) {
            Failure::OtherPlatform => {
                let own = daemon.architecture().await.unwrap_or_default();
                if platform.is_empty() && !COMMON_PLATFORM.ends_with(&own) {
                    platform = COMMON_PLATFORM;
                    continue;
                }
                format!("it has no build for this platform ({own}), so take an image that has one")
            }
            Failure::Login if registry == DOCKER_HUB => "check its name, or run `docker login`".to_owned(),
            Failure::Login => format!("check its name, or run `docker login {registry}`"),
            Failure::NotFound => "check its name and its tag".to_owned(),
            Failure::MayPass => match pauses.next() {
                Some(pause) => {
                    events.note(format!("the pull failed ({message}); trying again in {}s", pause.as_secs()));
                    tokio::time::sleep(pause).await;
                    continue;
                }
                None => format!("that was the last of {} tries", PAUSES.len() + 1),
            },
        };
        return Err(anyhow!("cannot pull {image}: {}; {way_out}", message.trim()));
    }
}

async fn try_pull(
    daemon: &Daemon,
    image: &str,
    platform: &str,
    credentials: Option<DockerCredentials>,
    events: &Events,
) -> Result<(), Error> {
    // Without a tag, the daemon would pull every one.
    let has_tag = image.rsplit('/').next().is_some_and(|name| name.contains([':', '@']));
    let options = CreateImageOptions {
        from_image: Some(image.to_owned()),
        tag: (!has_tag).then(|| "latest".into()),
        platform: platform.to_owned(),
        ..Default::default()
    };
    let mut layers = HashMap::new();
    let mut progress = daemon.docker.create_image(Some(options), None, credentials);
    while let Some(info) = progress.try_next().await? {
        if let (Some(layer), Some(detail), Some("Downloading")) =
            (info.id, info.progress_detail, info.status.as_deref())
        {
            layers.insert(layer, [detail.current, detail.total].map(|bytes| bytes.unwrap_or(0).unsigned_abs()));
            events.progress(layers.values().map(|layer| layer[0]).sum(), layers.values().map(|layer| layer[1]).sum());
        }
    }
    Ok(())
}

/// A name's first part is a registry only if it looks like a host.
fn registry_of(image: &str) -> &str {
    match image.split_once('/') {
        Some(("docker.io" | "index.docker.io", _)) => DOCKER_HUB,
        Some((host, _)) if host.contains(['.', ':']) || host == "localhost" => host,
        _ => DOCKER_HUB,
    }
}

/// Logins are the client's, and the daemon knows none. A public image needs none, so a broken one is only a note.
async fn credentials(registry: &str, events: &Events) -> Option<DockerCredentials> {
    let server = registry.to_owned();
    let lookup = tokio::task::spawn_blocking(move || {
        // GitLab's variable holds what Docker's config.json does.
        let in_variable = std::env::var("DOCKER_AUTH_CONFIG").unwrap_or_default();
        docker_credential::get_credential_from_reader(in_variable.as_bytes(), &server)
            .or_else(|_| docker_credential::get_credential(&server))
            .or_else(|error| docker_credential::get_podman_credential(&server).map_err(|_| error))
    });
    let serveraddress = Some(registry.to_owned());
    match lookup.await.ok()? {
        Ok(DockerCredential::UsernamePassword(user, password)) => Some(DockerCredentials {
            username: Some(user),
            password: Some(password),
            serveraddress,
            ..Default::default()
        }),
        Ok(DockerCredential::IdentityToken(token)) => {
            Some(DockerCredentials { identitytoken: Some(token), serveraddress, ..Default::default() })
        }
        Err(error) => {
            // A helper's own output is not shown, since it may hold a secret.
            let problem = match error {
                CredentialRetrievalError::HelperFailure { stdout, .. } if stdout.contains("not found") => return None,
                CredentialRetrievalError::HelperFailure { helper, .. } => format!("{helper} failed"),
                CredentialRetrievalError::NoCredentialConfigured
                | CredentialRetrievalError::ConfigNotFound
                | CredentialRetrievalError::ConfigReadError => return None,
                other => other.to_string(),
            };
            events.note(format!("the login for {registry} cannot be read ({problem}), so the pull goes without one"));
            None
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_login_goes_only_to_the_images_own_registry() {
        let names = ["postgres:17", "postgis/postgis", "docker.io/library/mysql", "localhost/a", "a.test:5000/b/c"];
        assert_eq!(names.map(registry_of), [DOCKER_HUB, DOCKER_HUB, DOCKER_HUB, "localhost", "a.test:5000"]);
    }
}
