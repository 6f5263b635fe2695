//! Runs the server in a container. Its data is in a volume that is filled through the API, so the daemon need not share
//! our disk. Where it does, a folder of ours stands in for the volume, since that can be left as a spare.

use std::collections::HashMap;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use async_trait::async_trait;
use bollard::Docker;
use bollard::container::{AttachContainerResults, LogOutput};
use bollard::errors::Error;
use bollard::exec::StartExecResults;
use bollard::models::{ContainerCreateBody, ExecConfig, HealthConfig, HostConfig, PortBinding};
use bollard::query_parameters::{AttachContainerOptions, CreateContainerOptions, RemoveContainerOptions};
use futures_util::TryStreamExt;
use nix::unistd::{getegid, geteuid};
use tokio::sync::{Mutex, OnceCell};

use super::host::{Address, Finished, Host, Log, Program, feed};
use super::scratch::Scratch;
use super::tunnel::Tunnel;
use super::{image, mount, parcel};
use crate::janitor::Janitor;
use crate::tree::Owner;

/// A volume, since the image's own layers copy a whole file when it is first opened for writing.
const ROOT: &str = "/migration-gate";

/// The container lives until its standard input closes, which it also does when the gate is killed outright. The daemon
/// then removes it with its volumes.
const LIFE: &str = "cat >/dev/null; if [ -e /migration-gate/keep ]; then exec sleep 2147483647; fi";

/// Gives the folder to the account `$1`, or to the user and group `$2`, and prints their numbers. `initdb` wants a name.
const TAKE_OVER: &str = r#"
if [ -n "$2" ]; then
    owner=$2
    id "${2%:*}" >/dev/null 2>&1 || echo "migration-gate:x:$2::/migration-gate:/bin/sh" >>/etc/passwd
else
    for name in "$1" nobody; do
        owner="$(id -u "$name" 2>/dev/null):$(id -g "$name" 2>/dev/null)" && break
    done || { echo "the image has no user $1 or nobody" >&2; exit 1; }
fi
chown "$owner" . && chmod 700 . && echo "$owner"
"#;

pub struct Container {
    docker: Docker,
    name: String,
    image: String,
    image_id: String,
    port: u16,
    account: &'static str,
    /// Who the server runs as.
    owner: OnceLock<Owner>,
    scratch: OnceLock<Scratch>,
    mount_is_refused: AtomicBool,
    tunnel: OnceCell<Tunnel>,
    sweeper: Janitor,
    /// The container's standard input. It is locked while the container is being made, so that `remove` comes after.
    lifeline: Arc<Mutex<Option<AttachContainerResults>>>,
}

impl Container {
    pub fn new(docker: Docker, image: String, image_id: String, port: u16, account: &'static str) -> Result<Self> {
        let name = format!("migration-gate-{}", crate::janitor::random_word(6)?);
        Ok(Self {
            sweeper: super::sweep::janitor(&name)?,
            docker,
            name,
            image,
            image_id,
            port,
            account,
            owner: OnceLock::new(),
            scratch: OnceLock::new(),
            mount_is_refused: AtomicBool::new(false),
            tunnel: OnceCell::new(),
            lifeline: Arc::default(),
        })
    }

    fn exposed(&self) -> String {
        format!("{}/tcp", self.port)
    }

    fn description(&self, is_routed_to: bool) -> ContainerCreateBody {
        let binding = PortBinding { host_ip: Some("127.0.0.1".into()), host_port: Some(String::new()) };
        ContainerCreateBody {
            image: Some(self.image.clone()),
            entrypoint: Some(["sh", "-c", LIFE].map(String::from).into()),
            cmd: Some(vec!["migration-gate".into()]),
            user: Some("0".into()),
            labels: Some(HashMap::from([("migration-gate".to_owned(), std::process::id().to_string())])),
            // An image's own check would go on logging in to a server that is not the one that it expects.
            healthcheck: Some(HealthConfig { test: Some(vec!["NONE".into()]), ..Default::default() }),
            attach_stdin: Some(true),
            open_stdin: Some(true),
            stdin_once: Some(true),
            volumes: self.mounted().is_none().then(|| vec![ROOT.into()]),
            exposed_ports: Some(vec![self.exposed()]),
            host_config: Some(HostConfig {
                auto_remove: Some(true),
                mounts: self.mounted().map(|scratch| vec![mount::at(ROOT, scratch)]),
                // The default of 64 MB is too small for a parallel index build. Only what is used takes memory.
                shm_size: Some(8 << 30),
                port_bindings: Some(HashMap::from([(self.exposed(), Some(vec![binding]))])),
                // No name resolves, and no packet lives long enough to be passed on beyond the daemon's own machine.
                dns: Some(vec!["127.0.0.1".into()]),
                sysctls: (!is_routed_to).then(|| HashMap::from([("net.ipv4.ip_default_ttl".into(), "1".into())])),
                cap_drop: Some(vec!["NET_RAW".into()]),
                ..Default::default()
            }),
            ..Default::default()
        }
    }

    async fn exec(&self, program: Program, user: &str) -> Result<Finished> {
        let environment = program.environment.iter().map(|(name, value)| format!("{name}={value}"));
        let config = ExecConfig {
            cmd: Some(program.arguments),
            env: Some(
                environment.chain([format!("HOME={ROOT}"), format!("TMPDIR={ROOT}"), "LC_ALL=C".into()]).collect(),
            ),
            user: Some(user.to_owned()),
            working_dir: Some(ROOT.into()),
            attach_stdin: Some(program.input.is_some()),
            attach_stdout: Some(true),
            attach_stderr: Some(true),
            ..Default::default()
        };
        let id = self.docker.create_exec(&self.name, config).await.context("cannot run a program in the container")?.id;
        let StartExecResults::Attached { mut output, input: pipe } = self.docker.start_exec(&id, None).await? else {
            bail!("the daemon did not attach to a program in the container");
        };
        let (mut captured, mut log) = (Vec::new(), Log::new(program.on_log_line));
        let capture = async {
            while let Some(chunk) = output.try_next().await? {
                match chunk {
                    LogOutput::StdErr { message } => log.push(&message),
                    other => captured.extend_from_slice(&other.into_bytes()),
                }
            }
            anyhow::Ok(())
        };
        let (fed, captured_all) = tokio::join!(feed(program.input, pipe), capture);
        captured_all.and(fed)?;
        let succeeded = loop {
            match self.docker.inspect_exec(&id).await? {
                state if state.running == Some(true) => tokio::time::sleep(Duration::from_millis(10)).await,
                state => break state.exit_code == Some(0),
            }
        };
        Ok(Finished { succeeded, output: captured, log: log.into_text() })
    }

    fn user(&self) -> String {
        self.owner.get().map_or("0".into(), |(user, group)| format!("{user}:{group}"))
    }

    /// Who is given the files that the gate puts in the scratch folder, where that is not the gate's own user.
    fn other_owner(&self) -> Option<Owner> {
        self.owner.get().copied().filter(|_| geteuid().is_root())
    }

    fn mounted(&self) -> Option<&Scratch> {
        self.scratch.get().filter(|_| !self.mount_is_refused.load(Ordering::Relaxed))
    }

    /// It goes on when the run is interrupted, so that `remove` finds what there is to remove.
    async fn start(&self, description: ContainerCreateBody) -> Result<Result<(), Error>> {
        let mut lifeline = self.lifeline.clone().lock_owned().await;
        let (docker, name) = (self.docker.clone(), self.name.clone());
        let started = tokio::spawn(async move {
            docker
                .create_container(
                    Some(CreateContainerOptions { name: Some(name.clone()), ..Default::default() }),
                    description,
                )
                .await?;
            let attach = AttachContainerOptions { stdin: true, stdout: true, stream: true, ..Default::default() };
            *lifeline = Some(docker.attach_container(&name, Some(attach)).await?);
            docker.start_container(&name, None).await
        });
        Ok(started.await?)
    }

    /// The scratch folder, once nothing that a snapshot's code started can change it under our hands.
    async fn stilled_scratch(&self) -> Result<Option<&Scratch>> {
        if self.mounted().is_some() {
            self.run(Program::shell("kill -s KILL -- -1", [""; 0])).await?;
        }
        Ok(self.mounted())
    }

    async fn remove_container(&self) -> Result<()> {
        let _lifeline = self.lifeline.lock().await;
        remove(&self.docker, &self.name).await.with_context(|| {
            format!("cannot remove the container, which holds production's data; run `docker rm -fv {}`", self.name)
        })
    }
}

#[async_trait]
impl Host for Container {
    async fn prepare(&self, cache: Option<&Path>) -> Result<()> {
        // Docker Desktop may forward a published port from another hop.
        let platform = self.docker.version().await?.platform;
        let is_routed_to = platform.is_some_and(|it| it.name.contains("Desktop")) || !cfg!(target_os = "linux");
        if let Some(cache) = cache
            && let Some(scratch) = mount::scratch_beside(cache, &self.docker).await
        {
            self.scratch.get_or_init(|| scratch);
        }
        let mut started = self.start(self.description(is_routed_to)).await?;
        // A daemon may have temporary folders of its own, or a policy against mounts.
        if started.is_err() && self.mounted().is_some() {
            self.mount_is_refused.store(true, Ordering::Relaxed);
            self.remove_container().await?;
            started = self.start(self.description(is_routed_to)).await?;
        }
        started.with_context(|| format!("cannot start a container from {}", self.image))?;

        // Unless it is root, the gate can read and remove only files of its own.
        let is_ours = self.mounted().is_some() && !geteuid().is_root();
        let caller = if is_ours { format!("{}:{}", geteuid(), getegid()) } else { String::new() };

        let owner = self
            .exec(Program::shell(TAKE_OVER, [self.account, &caller]), "0")
            .await?
            .success("prepare the container")?;
        let (user, group) = owner.trim().split_once(':').context("the image's `id` gives no numbers")?;
        let owner = (user.parse()?, group.parse()?);
        self.owner.get_or_init(|| owner);
        Ok(())
    }

    fn identity(&self) -> String {
        format!("docker {}", self.image_id)
    }

    fn root(&self) -> String {
        ROOT.into()
    }

    async fn address(&self) -> Result<Address> {
        let ports =
            self.docker.inspect_container(&self.name, None).await?.network_settings.and_then(|settings| settings.ports);
        let bindings = ports.and_then(|mut ports| ports.remove(&self.exposed())).flatten().unwrap_or_default();
        let published = bindings.iter().find_map(|binding| binding.host_port.as_ref()?.parse().ok());
        let published = published.context("Docker published no port for the container")?;
        // That port is on the daemon's loopback, which is not ours when it is remote or we are in a container ourselves.
        let mut address = Address {
            listen: ("0.0.0.0".into(), self.port),
            connect: ("127.0.0.1".into(), published),
            client_prefix: None,
        };
        if image::is_remote() || tokio::net::TcpStream::connect(("127.0.0.1", published)).await.is_err() {
            self.run(Program::new(["bash", "-c", "true"]))
                .await?
                .success("reach a remote container whose image has no bash")?;
            let open = || Tunnel::open(self.docker.clone(), self.name.clone(), self.user(), self.port);
            address.connect.1 = self.tunnel.get_or_try_init(open).await?.port;
            address.client_prefix = Some(format!("docker exec -it {} env", self.name));
        }
        Ok(address)
    }

    async fn run(&self, program: Program) -> Result<Finished> {
        self.exec(program, &self.user()).await
    }

    fn shares_files(&self) -> bool {
        false
    }

    async fn flush(&self) -> Result<()> {
        if let Some(scratch) = self.stilled_scratch().await? {
            return scratch.flush().await;
        }
        let script = "find data -type f -size +64 -print0 | xargs -0 -P 8 -n 16 sync || sync";
        self.run(Program::shell(script, [""; 0])).await?.success("write the clone to the disk").map(drop)
    }

    async fn save(&self, to: &Path) -> Result<()> {
        match self.stilled_scratch().await? {
            Some(scratch) => scratch.save(to).await,
            None => parcel::download(&self.docker, &self.name, format!("{ROOT}/data"), to).await,
        }
    }

    async fn load(&self, saved: &Path, spare: &Path) -> Result<()> {
        if let Some(scratch) = self.mounted() {
            return scratch.load(saved, spare, self.other_owner()).await;
        }
        parcel::upload(&self.docker, &self.name, saved, ROOT.into()).await?;
        let give = Program::shell(r#"chown -R "$1" data && chmod 700 data"#, [self.user()]);
        self.exec(give, "0").await?.success("give the server its data")?;
        self.flush().await
    }

    async fn leave_spare(&self, saved: &Path, spare: &Path) -> Result<()> {
        let Some(scratch) = self.mounted().filter(|it| it.could_be_spare(saved, spare)) else { return Ok(()) };
        self.remove_container().await?;
        scratch.leave_spare(saved, spare, self.other_owner()).await
    }

    async fn keep(&self) -> Result<String> {
        self.run(Program::new(["touch", "keep"])).await?.success("keep the container")?;
        self.sweeper.dismiss();
        Ok(format!("docker rm --force --volumes {}", self.name))
    }

    async fn remove(&self) -> Result<()> {
        self.remove_container().await?;
        self.sweeper.dismiss();
        self.sweeper.clean_up().await?;
        match self.scratch.get() {
            Some(scratch) => scratch.janitor.clean_up().await,
            None => Ok(()),
        }
    }
}

/// With its volumes. One that is gone already is no error.
pub async fn remove(docker: &Docker, name: &str) -> Result<()> {
    let removed = async {
        loop {
            match docker
                .remove_container(name, Some(RemoveContainerOptions { force: true, v: true, link: false }))
                .await
            {
                Ok(()) | Err(Error::DockerResponseServerError { status_code: 404, .. }) => return anyhow::Ok(()),
                // The daemon is removing it already.
                Err(Error::DockerResponseServerError { status_code: 409, .. }) => {
                    tokio::time::sleep(Duration::from_millis(50)).await
                }
                Err(error) => return Err(error.into()),
            }
        }
    };
    tokio::time::timeout(Duration::from_secs(120), removed).await?
}
