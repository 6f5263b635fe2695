//! The three calls of seccomp_unotify(2), and the only unsafe code of the program. The maintained crates that wrap them
//! link to libseccomp, which users would have to install.
#![allow(unsafe_code, reason = "these system calls have no safe wrapper")]

use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd, RawFd};

use nix::errno::Errno;
use nix::libc;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

/// Gets the system calls that a filter holds back. Once it is closed, they fail with ENOSYS.
pub struct Listener(OwnedFd);

impl Listener {
    /// Filters the calling thread and all that it starts, for good. The process's other threads are left alone.
    pub fn install(filter: &[libc::sock_filter], flags: libc::c_ulong) -> nix::Result<Self> {
        let len = filter.len().try_into().map_err(|_| Errno::E2BIG)?;
        let program = libc::sock_fprog { len, filter: filter.as_ptr().cast_mut() };
        let flags = flags | libc::SECCOMP_FILTER_FLAG_NEW_LISTENER;
        // SAFETY: `program` and its `len` instructions outlive the call, and the kernel only reads them.
        let result =
            unsafe { libc::syscall(libc::SYS_seccomp, libc::SECCOMP_SET_MODE_FILTER, flags, &raw const program) };
        let descriptor = RawFd::try_from(Errno::result(result)?).map_err(|_| Errno::EBADF)?;
        // SAFETY: with NEW_LISTENER, success returns a new descriptor that nothing else owns.
        Ok(Self(unsafe { OwnedFd::from_raw_fd(descriptor) }))
    }

    /// Waits for a call. None when every filtered process has ended.
    pub fn receive(&self) -> Option<libc::seccomp_notif> {
        loop {
            let mut polled = [PollFd::new(self.0.as_fd(), PollFlags::POLLIN)];
            match poll(&mut polled, PollTimeout::NONE) {
                Err(Errno::EINTR) => continue,
                Ok(_) if polled[0].revents().is_some_and(|events| events.contains(PollFlags::POLLIN)) => {}
                _ => return None,
            }
            let data = libc::seccomp_data { nr: 0, arch: 0, instruction_pointer: 0, args: [0; 6] };
            let mut call = libc::seccomp_notif { id: 0, pid: 0, flags: 0, data };
            // SAFETY: the request's number holds the size of `seccomp_notif`, and the kernel writes no more than that.
            let result = unsafe { libc::ioctl(self.0.as_raw_fd(), libc::SECCOMP_IOCTL_NOTIF_RECV, &raw mut call) };
            match Errno::result(result) {
                Ok(_) => return Some(call),
                // ENOENT: a signal took the caller out of its call.
                Err(Errno::EINTR | Errno::ENOENT) => {}
                Err(_) => return None,
            }
        }
    }

    /// Lets the call go on, or fails it.
    pub fn answer(&self, id: u64, outcome: nix::Result<()>) -> nix::Result<()> {
        let (error, flags) = match outcome {
            Ok(()) => (0, libc::SECCOMP_USER_NOTIF_FLAG_CONTINUE as u32),
            Err(error) => (-(error as i32), 0),
        };
        let mut answer = libc::seccomp_notif_resp { id, val: 0, error, flags };
        // SAFETY: the request's number holds the size of `seccomp_notif_resp`, and the kernel reads no more than that.
        Errno::result(unsafe { libc::ioctl(self.0.as_raw_fd(), libc::SECCOMP_IOCTL_NOTIF_SEND, &raw mut answer) })
            .map(drop)
    }
}
