//! Carries connections to a container through the Docker API, so that a remote daemon need open no port to the network.

use anyhow::{Result, bail};
use bollard::Docker;
use bollard::container::LogOutput;
use bollard::exec::StartExecResults;
use bollard::models::ExecConfig;
use futures_util::TryStreamExt;
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};
use tokio_util::task::AbortOnDropHandle;

/// Joins its input and output to the server's port, until either side closes.
const RELAY: &str = r#"exec 3<>"/dev/tcp/127.0.0.1/$0" || exit; cat <&3 & cat <&0 >&3 & wait -n; kill $(jobs -p)"#;

pub struct Tunnel {
    /// On our own loopback.
    pub port: u16,
    _listener: AbortOnDropHandle<()>,
}

impl Tunnel {
    pub async fn open(docker: Docker, container: String, user: String, server_port: u16) -> Result<Self> {
        let listener = TcpListener::bind("127.0.0.1:0").await?;
        let port = listener.local_addr()?.port();
        let relay = ExecConfig {
            cmd: Some(["bash", "-c", RELAY, &server_port.to_string()].map(String::from).into()),
            user: Some(user),
            attach_stdin: Some(true),
            attach_stdout: Some(true),
            ..Default::default()
        };
        let listening = tokio::spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                let (docker, container, relay) = (docker.clone(), container.clone(), relay.clone());
                tokio::spawn(async move {
                    if let Err(error) = carry(client, &docker, &container, relay).await {
                        tracing::debug!(%error, "a connection through the Docker API ended");
                    }
                });
            }
        });
        Ok(Self { port, _listener: AbortOnDropHandle::new(listening) })
    }
}

async fn carry(mut client: TcpStream, docker: &Docker, container: &str, relay: ExecConfig) -> Result<()> {
    client.set_nodelay(true)?;
    let id = docker.create_exec(container, relay).await?.id;
    let StartExecResults::Attached { mut output, mut input } = docker.start_exec(&id, None).await? else {
        bail!("the daemon did not attach")
    };
    let (mut from_client, mut to_client) = client.split();
    let up = async {
        let copied = tokio::io::copy(&mut from_client, &mut input).await;
        input.shutdown().await.and(copied)?;
        std::future::pending().await
    };
    let down = async {
        while let Some(chunk) = output.try_next().await? {
            if let LogOutput::StdOut { message } = chunk {
                to_client.write_all(&message).await?;
            }
        }
        Ok(())
    };
    tokio::select! {
        ended = up => ended,
        ended = down => ended,
    }
}
