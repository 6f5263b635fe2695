//! Holds a command to the clone and to `migrations.network`, and says what it tried beside them.

use anyhow::{Result, bail};

use crate::containment::{self, Containment, Destination, Network, Policy, Unavailable};
use crate::engine::Endpoint;
use crate::support::error::bad_input;
use crate::support::text::listed;

/// For before the restore, which may take hours.
pub fn ensure_enforceable(network: &Network) -> Result<()> {
    if *network == Network::Open { Ok(()) } else { containment::availability().map_err(refusal) }
}

/// None where the network is open. `clone` has the proxy's address and the clone's own.
pub fn contain(network: &Network, clone: [&Endpoint; 2]) -> Result<Option<Containment>> {
    let Network::Only(listed) = network else { return Ok(None) };
    let destination = |Endpoint { host, port, .. }: &Endpoint| match host.starts_with('/') {
        true => Destination::Socket(format!("{host}/.s.PGSQL.{port}").into()),
        false => Destination::tcp(host, *port),
    };
    Containment::new(Policy::for_command(clone.map(destination).into(), listed)).map(Some).map_err(refusal)
}

fn refusal(why: Unavailable) -> anyhow::Error {
    bad_input!(
        "the command is not run, since the gate cannot keep it from other databases here ({why}); make sure that \
         nothing in its settings or its environment leads to production, and then set `migrations.network: open` in \
         the gate file, or pass --network open"
    )
}

/// Whatever the command made of the error, what it would have done there was not rehearsed.
pub fn ensure_nothing_blocked(containment: &Containment, name: &str) -> Result<()> {
    let attempts = containment.take_blocked();
    if !attempts.is_empty() {
        bail!(
            "the {name} tried to connect to {}, which is not the clone, and was blocked; if that is a database, \
             point the setting that names it at the clone with `migrations.env`; if it is safe to reach, list it \
             under `migrations.network`",
            listed(attempts.iter().map(ToString::to_string))
        );
    }
    Ok(())
}
