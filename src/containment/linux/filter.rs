//! The BPF program that hands `connect` to the supervisor, and closes the two other ways to open a connection. Every
//! other call, and so every query of a server, stays in the kernel.

use std::mem::offset_of;

use nix::libc::{self, seccomp_data, sock_filter};

use crate::containment::policy::Subject;

/// `AUDIT_ARCH_*` of linux/audit.h. All three are little-endian, and have no `socketcall`.
pub const ARCHITECTURE: Option<u32> = if cfg!(target_arch = "x86_64") {
    Some(0xC000_003E)
} else if cfg!(all(target_arch = "aarch64", target_endian = "little")) {
    Some(0xC000_00B7)
} else if cfg!(target_arch = "riscv64") {
    Some(0xC000_00F3)
} else {
    None
};

/// The x32 ABI has the architecture of x86-64, and numbers from here on.
const FIRST_X32_CALL: u32 = 0x4000_0000;

pub fn program(subject: Subject) -> Vec<sock_filter> {
    let (ask, allow) = (give(libc::SECCOMP_RET_USER_NOTIF), give(libc::SECCOMP_RET_ALLOW));
    let fail = |errno: i32| give(libc::SECCOMP_RET_ERRNO | errno.unsigned_abs());
    let on_call = |call: libc::c_long, then: &[sock_filter]| when(libc::BPF_JEQ, call as u32, then);

    let mut native = vec![load(offset_of!(seccomp_data, nr))];
    native.extend(when(libc::BPF_JGE, FIRST_X32_CALL, &[fail(libc::ENOSYS)]));
    native.extend(on_call(libc::SYS_connect, &[ask]));
    if subject == Subject::Command {
        native.extend(on_call(libc::SYS_listen, &[ask]));
    }
    // Programs take these two errors for a kernel without the feature, and fall back on `connect`.
    if subject != (Subject::Server { uses_io_uring: true }) {
        native.extend(on_call(libc::SYS_io_uring_setup, &[fail(libc::ENOSYS)]));
    }
    for (call, flags_argument) in [(libc::SYS_sendto, 3), (libc::SYS_sendmsg, 2), (libc::SYS_sendmmsg, 3)] {
        let flags = load(offset_of!(seccomp_data, args) + 8 * flags_argument);
        let fast_open = when(libc::BPF_JSET, libc::MSG_FASTOPEN.unsigned_abs(), &[fail(libc::EOPNOTSUPP)]);
        native.extend(on_call(call, &[&[flags], &fast_open[..], &[allow]].concat()));
    }
    native.push(allow);

    // Another architecture numbers its calls differently, so the supervisor refuses them all and says so.
    let native = when(libc::BPF_JEQ, ARCHITECTURE.unwrap_or_default(), &native);
    [&[load(offset_of!(seccomp_data, arch))], &native[..], &[ask]].concat()
}

fn load(offset: usize) -> sock_filter {
    sock_filter { code: (libc::BPF_LD | libc::BPF_W | libc::BPF_ABS) as u16, jt: 0, jf: 0, k: offset as u32 }
}

fn give(action: u32) -> sock_filter {
    sock_filter { code: (libc::BPF_RET | libc::BPF_K) as u16, jt: 0, jf: 0, k: action }
}

/// Skips `then` unless the loaded word passes the test.
fn when(test: u32, value: u32, then: &[sock_filter]) -> Vec<sock_filter> {
    let jump = sock_filter { code: (libc::BPF_JMP | test | libc::BPF_K) as u16, jt: 0, jf: then.len() as u8, k: value };
    [&[jump], then].concat()
}
