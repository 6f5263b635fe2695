//! Containment by seccomp's user notification: the kernel holds each `connect` until a thread of the gate has read its
//! address. Landlock sees only the port and tells nobody, and namespaces need rights that containers and Ubuntu deny.

mod caller;
mod filter;
mod orphans;
mod seccomp;
mod sockets;
mod supervisor;

use std::io;
use std::os::unix::net::UnixStream;
use std::process::{Command, Stdio};
use std::sync::mpsc;

use nix::errno::Errno;
use nix::libc;

use self::caller::Caller;
pub use self::orphans::Orphans;
use self::seccomp::Listener;
use self::supervisor::Supervisor;
use super::policy::Subject;
use super::{Containment, Destination, Policy, Unavailable};

/// Runs `start` on a thread that is filtered and then ends, so that what it starts inherits the filter and the rest of
/// the gate does not.
pub fn contained<T: Send>(containment: &Containment, start: impl FnOnce() -> io::Result<T> + Send) -> io::Result<T> {
    let (subject, (hand_over, handed)) = (containment.policy().subject, mpsc::channel());
    let supervisor = Supervisor::new(containment.clone());
    std::thread::Builder::new()
        .name("containment".into())
        .spawn(move || handed.recv().map(|listener| supervisor.serve(&listener)))?;
    std::thread::scope(|scope| {
        let filtered = std::thread::Builder::new().spawn_scoped(scope, move || {
            hand_over.send(install(subject)?).map_err(|_| io::Error::other("the supervisor has ended"))?;
            start()
        })?;
        filtered.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}

fn install(subject: Subject) -> nix::Result<Listener> {
    let program = filter::program(subject);
    // Without SPEC_ALLOW, kernels before 5.16 slow a filtered process by their defences against Spectre.
    let install = |flags| Listener::install(&program, libc::SECCOMP_FILTER_FLAG_SPEC_ALLOW | flags);
    // From 5.19 on, a signal need not interrupt a call that the supervisor has taken.
    let best = || match install(libc::SECCOMP_FILTER_FLAG_WAIT_KILLABLE_RECV) {
        Err(Errno::EINVAL) => install(0),
        outcome => outcome,
    };
    match best() {
        // Without CAP_SYS_ADMIN, a filter takes this, after which `sudo` no longer works.
        Err(Errno::EACCES) => nix::sys::prctl::set_no_new_privs().and_then(|()| best()),
        outcome => outcome,
    }
}

pub fn try_out() -> Result<(), Unavailable> {
    if filter::ARCHITECTURE.is_none() {
        return Err(Unavailable("that takes x86-64, ARM64 or RISC-V".into()));
    }
    // No socket can be below a device, so only a call that was let through gets ENOTDIR.
    let nowhere = "/dev/null/migration-gate";
    let containment = Containment::untried(Policy::for_command(vec![Destination::Socket(nowhere.into())], &[]));
    let tried = contained(&containment, || {
        let goes_on = UnixStream::connect(nowhere).is_err_and(|error| error.kind() == io::ErrorKind::NotADirectory);
        let mut shell = Command::new("/bin/sh");
        shell.args(["-c", "read -r _"]).stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null());
        Ok((goes_on, shell.spawn()?))
    });
    let (goes_on, mut child) = tried.map_err(|error| {
        Unavailable(match error.raw_os_error() {
            Some(libc::EBUSY) => "another program already supervises the gate's system calls, as an outer \
                                  migration-gate or WSL's mirrored networking does"
                .into(),
            _ => format!("the kernel or the container allows no seccomp supervisor: {error}"),
        })
    })?;
    let readable = Caller::open(child.id()).map(drop);
    let _ = child.wait();
    match readable {
        Err(error) => Err(Unavailable(format!("the gate may not read its children's memory in /proc: {error}"))),
        Ok(()) if !goes_on => Err(Unavailable("that takes Linux 5.5 or later, with its own /proc".into())),
        Ok(()) => Ok(()),
    }
}
