//! Runs the server in a container. Its data is in a volume that is filled through the API, so the daemon need not
//! share our disk. Where it does, a folder of ours stands in for the volume, since that can be left as a pre-copied
//! data directory.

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

use super::daemon::Daemon;
use super::host::{Address, Finished, Host, Log, Program, Resources, feed};
use super::scratch::Scratch;
use super::tunnel::Tunnel;
use super::{mount, volume_copy};
use crate::support::cleanup_process::CleanupProcess;
use crate::support::private_folder::Owner;

/// A volume, since the image's own layers copy a whole file when it is first opened for writing.
const ROOT: &str = "/migration-gate";

/// The container's own program. It gives the folder to the account `$1`, or to the user and group `$2`, and prints
/// their numbers; `initdb` wants a name. It runs the other arguments as a command, and prints [`READY`].
///
/// The container then lives until its standard input closes, which it also does when the gate is killed outright. The
/// daemon then removes it with its volumes.
const ENTRYPOINT: &str = r#"
if [ -n "$2" ]; then
    owner=$2
    id "${2%:*}" >/dev/null 2>&1 || echo "migration-gate:x:$2::/migration-gate:/bin/sh" >>/etc/passwd
else
    for name in "$1" nobody; do
        owner="$(id -u "$name" 2>/dev/null):$(id -g "$name" 2>/dev/null)" && break
    done || { echo "the image has no user $1 or nobody" >&2; exit 1; }
fi
cd /migration-gate && chown "$owner" . && chmod 700 . && echo "$owner" || exit
shift 2 && LC_ALL=C "$@" </dev/null || exit
printf '\0'
cat >/dev/null
if [ -e keep ]; then exec sleep 2147483647; fi
"#;

const READY: u8 = 0;

pub struct Container {
    daemon: Daemon,
    name: String,
    image: String,
    image_id: String,
    /// The architecture that the image is built for, where that is not the daemon's.
    pub emulated: Option<String>,
    port: u16,
    account: &'static str,
    /// Who the server runs as.
    owner: OnceLock<Owner>,
    scratch: OnceLock<Scratch>,
    mount_is_refused: AtomicBool,
    tunnel: OnceCell<Tunnel>,
    replica_tunnel: OnceCell<Tunnel>,
    sweeper: CleanupProcess,
    /// The container's standard input. It is locked while the container is being made, so that `remove` comes after.
    lifeline: Arc<Mutex<Option<AttachContainerResults>>>,
}

impl Container {
    pub fn new(daemon: Daemon, image: String, image_id: String, port: u16, account: &'static str) -> Result<Self> {
        let name = format!("migration-gate-{}", crate::support::cleanup_process::random_word(6)?);
        Ok(Self {
            sweeper: super::sweep::cleanup(&name)?,
            daemon,
            emulated: None,
            name,
            image,
            image_id,
            port,
            account,
            owner: OnceLock::new(),
            scratch: OnceLock::new(),
            mount_is_refused: AtomicBool::new(false),
            tunnel: OnceCell::new(),
            replica_tunnel: OnceCell::new(),
            lifeline: Arc::default(),
        })
    }

    fn exposed(&self) -> String {
        format!("{}/tcp", self.port)
    }

    fn description(&self, is_routed_to: bool, first: &[String]) -> ContainerCreateBody {
        // Unless it is root, the gate can read and remove only files of its own.
        let is_ours = self.mounted().is_some() && !geteuid().is_root();
        let caller = if is_ours { format!("{}:{}", geteuid(), getegid()) } else { String::new() };
        let binding = PortBinding { host_ip: Some("127.0.0.1".into()), host_port: Some(String::new()) };
        ContainerCreateBody {
            image: Some(self.image.clone()),
            entrypoint: Some(["sh", "-c", ENTRYPOINT].map(String::from).into()),
            cmd: Some([&["migration-gate".into(), self.account.into(), caller], first].concat()),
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
        let id = self
            .daemon
            .docker
            .create_exec(&self.name, config)
            .await
            .context("cannot run a program in the container")?
            .id;
        let StartExecResults::Attached { mut output, input: pipe } = self.daemon.docker.start_exec(&id, None).await?
        else {
            bail!("the daemon did not attach to a program in the container");
        };
        let (mut captured, mut log) = (Vec::new(), Log::new(program.on_log_line));
        let capture_all = async {
            while let Some(chunk) = output.try_next().await? {
                capture(chunk, &mut captured, &mut log);
            }
            anyhow::Ok(())
        };
        let (fed, captured_all) = tokio::join!(feed(program.input, pipe), capture_all);
        captured_all.and(fed)?;
        let succeeded = loop {
            match self.daemon.docker.inspect_exec(&id).await? {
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
        let (docker, name) = (self.daemon.docker.clone(), self.name.clone());
        let started = tokio::spawn(async move {
            docker
                .create_container(
                    Some(CreateContainerOptions { name: Some(name.clone()), ..Default::default() }),
                    description,
                )
                .await?;
            let attach =
                AttachContainerOptions { stdin: true, stdout: true, stderr: true, stream: true, ..Default::default() };
            *lifeline = Some(docker.attach_container(&name, Some(attach)).await?);
            docker.start_container(&name, None).await
        });
        Ok(started.await?)
    }

    async fn create(&self, cache: Option<&Path>, first: &[String]) -> Result<String> {
        // Docker Desktop may forward a published port from another hop.
        let platform = self.daemon.version().await?.platform.as_ref();
        let is_routed_to = platform.is_some_and(|it| it.name.contains("Desktop")) || !cfg!(target_os = "linux");
        if let Some(cache) = cache
            && let Some(scratch) = mount::scratch_beside(cache, &self.daemon).await
        {
            self.scratch.get_or_init(|| scratch);
        }
        let mut started = self.start(self.description(is_routed_to, first)).await?;
        // A daemon may have temporary folders of its own, or a policy against mounts.
        if started.is_err() && self.mounted().is_some() {
            self.mount_is_refused.store(true, Ordering::Relaxed);
            self.remove_container().await?;
            started = self.start(self.description(is_routed_to, first)).await?;
        }
        started.with_context(|| format!("cannot start a container from {}", self.image))?;

        let printed = self.output_until_ready().await?.success("prepare the container")?;
        let (owner, rest) = printed.split_once('\n').unwrap_or_default();
        let (user, group) = owner.split_once(':').context("the image's `id` gives no numbers")?;
        let owner = (user.parse()?, group.parse()?);
        self.owner.get_or_init(|| owner);
        Ok(rest.to_owned())
    }

    async fn output_until_ready(&self) -> Result<Finished> {
        let mut lifeline = self.lifeline.lock().await;
        let stream = &mut lifeline.as_mut().context("the daemon did not attach to the container")?.output;
        let (mut output, mut log) = (Vec::new(), Log::new(None));
        while output.last() != Some(&READY)
            && let Some(chunk) = stream.try_next().await?
        {
            capture(chunk, &mut output, &mut log);
        }
        Ok(Finished { succeeded: output.pop_if(|last| *last == READY).is_some(), output, log: log.into_text() })
    }

    /// The scratch folder, once nothing that a snapshot's code started can change it under our hands.
    async fn scratch_after_killing_programs(&self) -> Result<Option<&Scratch>> {
        if self.mounted().is_some() {
            self.run(Program::shell("kill -s KILL -- -1", [""; 0])).await?;
        }
        Ok(self.mounted())
    }

    async fn remove_container(&self) -> Result<()> {
        let _lifeline = self.lifeline.lock().await;
        remove(&self.daemon.docker, &self.name).await.with_context(|| {
            format!("cannot remove the container, which holds production's data; run `docker rm -fv {}`", self.name)
        })
    }
}

#[async_trait]
impl Host for Container {
    async fn prepare(&self, cache: Option<&Path>, first: Vec<String>) -> Result<String> {
        self.create(cache, &first).await.map_err(|error| match &self.emulated {
            Some(architecture) => error.context(format!(
                "{} is built for {architecture}, which this daemon does not run; take an image with a build for its \
                 platform",
                self.image
            )),
            None => error,
        })
    }

    async fn resources(&self) -> Resources {
        let info = self.daemon.info().await.cloned().unwrap_or_default();
        let positive = |number: Option<i64>| number.filter(|number| *number > 0).map(i64::unsigned_abs);
        Resources { cores: positive(info.ncpu).unwrap_or(1), memory: positive(info.mem_total) }
    }

    fn identity(&self) -> String {
        format!("docker {}", self.image_id)
    }

    fn root(&self) -> String {
        ROOT.into()
    }

    async fn address(&self) -> Result<Address> {
        let ports = self
            .daemon
            .docker
            .inspect_container(&self.name, None)
            .await?
            .network_settings
            .and_then(|settings| settings.ports);
        let bindings = ports.and_then(|mut ports| ports.remove(&self.exposed())).flatten().unwrap_or_default();
        let published = bindings.iter().find_map(|binding| binding.host_port.as_ref()?.parse().ok());
        let published = published.context("Docker published no port for the container")?;
        // That port is on the daemon's loopback, which is not ours when it is remote or we are in a container.
        let mut address = Address {
            listen: ("0.0.0.0".into(), self.port),
            connect: ("127.0.0.1".into(), published),
            client_prefix: None,
        };
        if self.daemon.is_remote() || tokio::net::TcpStream::connect(("127.0.0.1", published)).await.is_err() {
            self.run(Program::new(["bash", "-c", "true"]))
                .await?
                .success("reach a remote container whose image has no bash")?;
            let open = || Tunnel::open(self.daemon.docker.clone(), self.name.clone(), self.user(), self.port);
            address.connect.1 = self.tunnel.get_or_try_init(open).await?.port;
            address.client_prefix = Some(format!("{} exec -it {} env", self.daemon.command(), self.name));
        }
        Ok(address)
    }

    /// The container's ports were published when it was made, so this one is reached through the daemon.
    async fn replica_address(&self) -> Result<Address> {
        let (loopback, port) = (|port| ("127.0.0.1".to_owned(), port), self.port + 1);
        self.run(Program::new(["bash", "-c", "true"])).await?.success("reach a replica in an image without bash")?;
        let open = || Tunnel::open(self.daemon.docker.clone(), self.name.clone(), self.user(), port);
        let tunnel = self.replica_tunnel.get_or_try_init(open).await?;
        Ok(Address { listen: loopback(port), connect: loopback(tunnel.port), client_prefix: None })
    }

    async fn run(&self, program: Program) -> Result<Finished> {
        self.exec(program, &self.user()).await
    }

    fn shares_files(&self) -> bool {
        false
    }

    async fn flush(&self) -> Result<()> {
        if let Some(scratch) = self.scratch_after_killing_programs().await? {
            return scratch.flush().await;
        }
        let script = "find data -type f -size +64 -print0 | xargs -0 -P 8 -n 16 sync || sync";
        self.run(Program::shell(script, [""; 0])).await?.success("write the clone to the disk").map(drop)
    }

    async fn save(&self, to: &Path) -> Result<()> {
        match self.scratch_after_killing_programs().await? {
            Some(scratch) => scratch.save(to).await,
            None => volume_copy::download(&self.daemon.docker, &self.name, format!("{ROOT}/data"), to).await,
        }
    }

    async fn load(&self, saved: &Path, precopied: &Path) -> Result<()> {
        if let Some(scratch) = self.mounted() {
            return scratch.load(saved, precopied, self.other_owner()).await;
        }
        volume_copy::upload(&self.daemon.docker, &self.name, saved, ROOT.into()).await?;
        let give = Program::shell(r#"chown -R "$1" data && chmod 700 data"#, [self.user()]);
        self.exec(give, "0").await?.success("give the server its data")?;
        self.flush().await
    }

    async fn leave_precopied(&self, saved: &Path, precopied: &Path) -> Result<()> {
        let Some(scratch) = self.mounted().filter(|it| it.could_be_precopied(saved, precopied)) else { return Ok(()) };
        self.remove_container().await?;
        scratch.leave_precopied(saved, precopied, self.other_owner()).await
    }

    async fn keep(&self) -> Result<String> {
        self.run(Program::new(["touch", "keep"])).await?.success("keep the container")?;
        self.sweeper.dismiss();
        Ok(format!("{} rm --force --volumes {}", self.daemon.command(), self.name))
    }

    async fn remove(&self) -> Result<()> {
        self.remove_container().await?;
        self.sweeper.dismiss();
        self.sweeper.clean_up().await?;
        match self.scratch.get() {
            Some(scratch) => scratch.cleanup.clean_up().await,
            None => Ok(()),
        }
    }
}

fn capture(chunk: LogOutput, output: &mut Vec<u8>, log: &mut Log) {
    match chunk {
        LogOutput::StdErr { message } => log.push(&message),
        other => output.extend_from_slice(&other.into_bytes()),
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
