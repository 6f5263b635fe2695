//! Finds the Docker daemon, or Podman's stand-in for it, as the `docker` command would.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use bollard::models::{SystemInfo, SystemVersion};
use bollard::{API_DEFAULT_VERSION, Docker};
use serde_json::Value;
use sha2::{Digest, Sha256};
use tokio::sync::OnceCell;

const DEFAULT_SOCKET: &str = "/var/run/docker.sock";

/// Each below a variable's folder: rootless Docker, Docker Desktop, Colima, OrbStack, Rancher Desktop, Podman.
const USERS_SOCKETS: &[(&str, &str)] = &[
    ("XDG_RUNTIME_DIR", "docker.sock"),
    ("HOME", ".docker/run/docker.sock"),
    ("HOME", ".docker/desktop/docker.sock"),
    ("HOME", ".colima/default/docker.sock"),
    ("HOME", ".config/colima/default/docker.sock"),
    ("HOME", ".orbstack/run/docker.sock"),
    ("HOME", ".rd/docker.sock"),
    ("XDG_RUNTIME_DIR", "podman/podman.sock"),
    ("TMPDIR", "podman/podman-machine-default-api.sock"),
    ("HOME", ".local/share/containers/podman/machine/podman.sock"),
];
const ROOTS_PODMAN_SOCKET: &str = "/run/podman/podman.sock";

#[derive(Clone)]
pub struct Daemon {
    pub docker: Docker,
    /// Such as `unix:///var/run/docker.sock`.
    host: String,
    /// The daemon runs several programs to answer either question, so each is asked once.
    version: Arc<OnceCell<SystemVersion>>,
    info: Arc<OnceCell<SystemInfo>>,
}

struct Address {
    host: String,
    /// A context's folder of certificates.
    certificates: Option<PathBuf>,
}

fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

impl Daemon {
    /// The one that a variable names, or else the first that answers.
    pub async fn connect() -> Result<Self> {
        let mut failures = Vec::new();
        for address in addresses().context("cannot reach the Docker daemon")? {
            let connected = tokio::time::timeout(Duration::from_secs(20), address.connect()).await;
            match connected.unwrap_or_else(|_| Err(anyhow!("no answer in 20s"))) {
                // The answer to an upload comes only after its last byte.
                Ok(docker) => {
                    let docker = docker.with_timeout(Duration::from_secs(86_400));
                    return Ok(Self { docker, host: address.host, version: Arc::default(), info: Arc::default() });
                }
                Err(error) => failures.push(format!("{}: {}", address.host, error.root_cause())),
            }
        }
        if failures.is_empty() {
            failures.push(format!("there is no {DEFAULT_SOCKET}, nor another of the usual sockets"));
        }
        bail!("cannot reach the Docker daemon ({}); start it, or set DOCKER_HOST", failures.join("; "))
    }

    pub fn is_remote(&self) -> bool {
        !self.host.starts_with("unix://")
    }

    /// For the user, who should know where production's data goes.
    pub fn name(&self) -> String {
        if self.host.strip_prefix("unix://") == Some(DEFAULT_SOCKET) {
            "Docker".into()
        } else {
            format!("Docker at {}", self.host)
        }
    }

    /// The `docker` command, led to this daemon where it would not find it by itself.
    pub fn command(&self) -> String {
        match self.host.strip_prefix("unix://") {
            Some(socket) if socket != DEFAULT_SOCKET && variable("DOCKER_HOST").is_none() => {
                format!("docker --host {}", super::host::shell_word(&self.host))
            }
            _ => "docker".into(),
        }
    }

    /// The name that images give it, such as `amd64` or `arm64`.
    pub async fn architecture(&self) -> Option<String> {
        self.version().await.ok()?.arch.clone()
    }

    pub async fn version(&self) -> Result<&SystemVersion> {
        Ok(self.version.get_or_try_init(|| self.docker.version()).await?)
    }

    pub async fn info(&self) -> Option<&SystemInfo> {
        self.info.get_or_try_init(|| self.docker.info()).await.ok()
    }
}

impl Address {
    fn of(host: String) -> Self {
        Self { host, certificates: None }
    }

    async fn connect(&self) -> Result<Docker> {
        if self.host.starts_with("ssh://") {
            bail!("ssh:// is not supported; forward the daemon's socket with `ssh -L`, and set DOCKER_HOST to it");
        }
        let docker = match &self.certificates {
            Some(folder) => {
                let [key, certificate, authority] = ["key.pem", "cert.pem", "ca.pem"].map(|name| folder.join(name));
                Docker::connect_with_ssl(&self.host, &key, &certificate, &authority, 120, API_DEFAULT_VERSION)?
            }
            None => Docker::connect_with_host(&self.host)?,
        };
        Ok(docker.negotiate_version().await?)
    }
}

fn addresses() -> Result<Vec<Address>> {
    if let Some(host) = variable("DOCKER_HOST") {
        return Ok(vec![Address::of(host)]);
    }
    let folder = variable("DOCKER_CONFIG").or_else(|| Some(format!("{}/.docker", variable("HOME")?)));
    let folder = PathBuf::from(folder.unwrap_or_default());
    let current = match variable("DOCKER_CONTEXT") {
        Some(name) if name == "default" => None,
        Some(name) => {
            let missing = || format!("DOCKER_CONTEXT names {name}, which is not in {}", folder.display());
            return Ok(vec![context(&folder, &name).with_context(missing)?]);
        }
        None => json(&folder.join("config.json")).and_then(|it| context(&folder, it["currentContext"].as_str()?)),
    };
    let users = USERS_SOCKETS.iter().filter_map(|(base, path)| Some(Path::new(&variable(base)?).join(path)));
    let sockets = [PathBuf::from(DEFAULT_SOCKET)].into_iter().chain(users).chain([ROOTS_PODMAN_SOCKET.into()]);
    let sockets = sockets.filter(|path| path.exists()).map(|path| Address::of(format!("unix://{}", path.display())));
    Ok(current.into_iter().chain(sockets).collect())
}

fn json(file: &Path) -> Option<Value> {
    serde_json::from_slice(&std::fs::read(file).ok()?).ok()
}

/// Docker keeps a context in folders that are named by the SHA-256 of its name.
fn context(folder: &Path, name: &str) -> Option<Address> {
    let id = hex::encode(Sha256::digest(name));
    let description = json(&folder.join("contexts/meta").join(&id).join("meta.json"))?;
    let certificates = folder.join("contexts/tls").join(&id).join("docker");
    Some(Address {
        host: description["Endpoints"]["docker"]["Host"].as_str()?.to_owned(),
        certificates: certificates.join("ca.pem").exists().then_some(certificates),
    })
}
