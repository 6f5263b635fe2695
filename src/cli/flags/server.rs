//! The flags that choose the server.

use clap::Args;

use crate::gate::Gate;
use crate::model::{Flavour, Provider};
use crate::sandbox::Pull;

#[derive(Args, Clone)]
#[command(next_help_heading = "Server")]
pub struct ServerFlags {
    /// The kind of server [default: told from the snapshot]
    #[arg(long, ignore_case = true)]
    pub engine: Option<Flavour>,
    /// Where the clone runs [default: auto]
    #[arg(long, ignore_case = true)]
    pub provider: Option<Provider>,
    /// The Docker image [default: the official one of the snapshot's version]
    #[arg(long, value_name = "NAME")]
    image: Option<String>,
    /// Whether to pull an image that is not present [default: missing]
    #[arg(long, ignore_case = true)]
    pull: Option<Pull>,
}

impl ServerFlags {
    pub fn override_in(self, gate: &mut Gate) {
        let sandbox = &mut gate.sandbox;
        gate.engine = self.engine.or(gate.engine);
        // A flag also overrides what the file sets for another provider.
        let providers_image = sandbox.image.take().filter(|_| self.provider != Some(Provider::Local));
        sandbox.provider =
            self.provider.unwrap_or(if self.image.is_some() { Provider::Docker } else { sandbox.provider });
        sandbox.image = self.image.or(providers_image);
        sandbox.pull = self.pull.unwrap_or(sandbox.pull);
    }
}
