//! Keeps a command's background processes among the gate's descendants. Under Yama, which Ubuntu has on, only an
//! ancestor may read the address that a process connects to.

use std::time::Duration;

use nix::sys::prctl::set_child_subreaper;
use nix::sys::wait::{Id, WaitPidFlag, waitid, waitpid};
use nix::unistd::{Pid, getsid};
use tokio_util::task::AbortOnDropHandle;

/// While it lives, a process whose parent has ended becomes the gate's child.
pub struct Orphans {
    /// The command's process group, and the task that reaps for it.
    reaper: Option<(Pid, AbortOnDropHandle<()>)>,
}

impl Orphans {
    /// If the kernel refuses, an orphan's connections are blocked as unreadable.
    pub fn adopt() -> Self {
        let _ = set_child_subreaper(true);
        Self { reaper: None }
    }

    /// A process that has ended looks alive until it is reaped, to the gate and to a script that waits for it.
    pub fn reap_those_of(&mut self, group: u32) {
        let leader = Pid::from_raw(group.cast_signed());
        let task = tokio::spawn(async move {
            loop {
                while let Some(orphan) = ended_orphan(leader) {
                    let _ = waitpid(orphan, Some(WaitPidFlag::WNOHANG));
                }
                tokio::time::sleep(Duration::from_millis(20)).await;
            }
        });
        self.reaper = Some((leader, AbortOnDropHandle::new(task)));
    }
}

/// The gate's own children are left to those who wait for them. All of those are in its session, and none but the
/// leader is in the command's group.
fn ended_orphan(leader: Pid) -> Option<Pid> {
    let peek = |among| waitid(among, WaitPidFlag::WEXITED | WaitPidFlag::WNOHANG | WaitPidFlag::WNOWAIT).ok()?.pid();
    let is_daemon = |ended: &Pid| getsid(Some(*ended)).is_ok_and(|session| Ok(session) != getsid(None));
    peek(Id::PGid(leader)).filter(|ended| *ended != leader).or_else(|| peek(Id::All).filter(is_daemon))
}

impl Drop for Orphans {
    fn drop(&mut self) {
        let _ = set_child_subreaper(false);
        if let Some((group, _)) = self.reaper.take() {
            // For those that are killed with the command.
            let reap = move || while waitid(Id::PGid(group), WaitPidFlag::WEXITED).is_ok() {};
            let _ = std::thread::Builder::new().spawn(reap);
        }
    }
}
