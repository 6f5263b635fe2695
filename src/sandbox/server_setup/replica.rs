//! A real replica on the clone's own host, made from a copy of its data folder.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use super::{ServerInstance, ServerSetup, spawn_until_it_answers};
use crate::engine::Endpoint;
use crate::sandbox::host::Program;

/// Its files are flushed, since a write that is still on its way would slow a measured commit.
const COPY: &str = r#"
rm -rf replica && cp -pR data replica || exit
find replica -type f -size +64 -print0 | xargs -0 -P 8 -n 16 sync || sync
"#;
const TIME_TO_CATCH_UP: Duration = Duration::from_secs(60);

/// For the moment before the clone's last start, when its data is at rest.
pub async fn copy_data(instance: &ServerInstance) -> Result<()> {
    instance.events.phase("copying the clone for a replica");
    instance.host.run(Program::shell(COPY, [""; 0])).await?.success("copy the clone for a replica").map(drop)
}

/// Returns once the replica has caught up.
pub async fn start(setup: &dyn ServerSetup, instance: &ServerInstance) -> Result<Endpoint> {
    instance.events.phase("starting the replica");
    let address = instance.host.replica_address().await?;
    let (host, port) = address.connect.clone();
    let endpoint = Endpoint { host, port, ..instance.endpoint.clone() };
    let program = setup.prepare_replica(instance, instance.command_line.clone(), address.listen.1).await?;
    spawn_until_it_answers(setup, instance, program, &endpoint, "replica.log").await?;
    setup.start_replication(instance, &endpoint).await?;

    let open = |endpoint: &Endpoint| crate::engine::open(instance.server.flavour, endpoint.clone());
    let (mut clone, mut replica) =
        (open(&instance.endpoint).usage_reader().await?, open(&endpoint).usage_reader().await?);
    let (heartbeat, began) = (clone.heartbeat().await?, Instant::now());
    while !replica.is_connected().await? || replica.replayed().await.context("the replica failed")? < heartbeat {
        ensure!(
            began.elapsed() < TIME_TO_CATCH_UP,
            "the replica did not catch up: {}",
            instance.log("replica.log").await
        );
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    Ok(endpoint)
}
