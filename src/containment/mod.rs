//! Keeps a command, and code in a local server, from connecting to any database but the clone. It guards against
//! mistakes, such as settings that name production, and is no sandbox for hostile code.
#![cfg_attr(not(target_os = "linux"), allow(dead_code, reason = "only Linux has a supervisor to use these"))]

mod attempt;
mod network;
mod policy;
mod record;
#[cfg_attr(target_os = "linux", path = "linux/mod.rs")]
#[cfg_attr(not(target_os = "linux"), path = "unsupported.rs")]
mod system;

use std::sync::{Arc, LazyLock, Mutex, MutexGuard, PoisonError};

use tokio::process::{Child, Command};
use tokio::sync::Notify;

use self::attempt::Address;
pub use self::attempt::Attempt;
pub use self::network::{Destination, Network, NetworkEntry};
pub use self::policy::Policy;
use self::record::Record;
pub use self::system::Orphans;

/// The C library's words for the error that a blocked connection gets. Nothing else gives a client that error.
pub const BLOCKED_ERROR_TEXT: &str = "Machine is not on the network";

/// Why this machine cannot contain a program.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub struct Unavailable(String);

/// Tried once, on a real process.
pub fn availability() -> Result<(), Unavailable> {
    static TRIED: LazyLock<Result<(), Unavailable>> = LazyLock::new(system::try_out);
    TRIED.clone()
}

/// Some programs and all their children, under one policy. Once the gate has gone, they can connect nowhere.
#[derive(Clone)]
pub struct Containment(Arc<Shared>);

struct Shared {
    policy: Mutex<Policy>,
    record: Mutex<Record>,
    blocked: Notify,
}

impl Containment {
    pub fn new(policy: Policy) -> Result<Self, Unavailable> {
        availability().map(|()| Self::untried(policy))
    }

    fn untried(policy: Policy) -> Self {
        Self(Arc::new(Shared { policy: Mutex::new(policy), record: Mutex::default(), blocked: Notify::new() }))
    }

    pub fn spawn(&self, command: &mut Command) -> std::io::Result<Child> {
        let runtime = tokio::runtime::Handle::current();
        system::contained(self, || {
            let _entered = runtime.enter();
            command.spawn()
        })
    }

    pub fn allow(&self, destination: Destination) {
        self.policy().others.push(destination);
    }

    pub async fn until_blocked(&self) {
        self.0.blocked.notified().await;
    }

    /// Those since the last call.
    pub fn take_blocked(&self) -> Vec<Attempt> {
        let record = &mut *self.record();
        record.blocked.drain(..).chain(record.unsettled.drain(..)).collect()
    }

    pub fn has_reached_clone(&self) -> bool {
        self.record().has_reached_clone
    }

    fn policy(&self) -> MutexGuard<'_, Policy> {
        self.0.policy.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn record(&self) -> MutexGuard<'_, Record> {
        self.0.record.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
