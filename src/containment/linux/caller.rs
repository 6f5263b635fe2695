//! A thread that waits in a system call, as /proc shows it.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use nix::libc;
use nix::unistd::{Gid, Uid, setfsgid, setfsuid};

use crate::containment::Address;
use crate::containment::policy::as_dialled;

pub struct Caller {
    thread: u32,
    memory: File,
    _identity: Option<BorrowedIdentity>,
}

/// In a container, root lacks CAP_SYS_PTRACE, and may look into a server's processes only as the server's account. The
/// file system's user is the calling thread's own, so the rest of the gate stays root.
struct BorrowedIdentity(Uid, Gid);

impl Drop for BorrowedIdentity {
    fn drop(&mut self) {
        setfsuid(self.0);
        setfsgid(self.1);
    }
}

impl Caller {
    pub fn open(thread: u32) -> io::Result<Self> {
        let open = || File::open(format!("/proc/{thread}/mem"));
        match open() {
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied && Uid::effective().is_root() => {
                let owner = fs::metadata(format!("/proc/{thread}"))?;
                let identity = BorrowedIdentity(setfsuid(owner.uid().into()), setfsgid(owner.gid().into()));
                Ok(Self { thread, memory: open()?, _identity: Some(identity) })
            }
            memory => Ok(Self { thread, memory: memory?, _identity: None }),
        }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        format!("/proc/{}/{name}", self.thread).into()
    }

    /// Where `connect` with these arguments leads. None where that can be no database: a datagram socket, which is how
    /// names are resolved and logs are sent, or the kernel itself.
    pub fn destination(&self, [socket, pointer, length, ..]: [u64; 6]) -> io::Result<Option<Address>> {
        let mut bytes = vec![0; (length as u32 as usize).min(size_of::<libc::sockaddr_storage>())];
        self.memory.read_exact_at(&mut bytes, pointer)?;
        let Some((family, rest)) = bytes.split_first_chunk() else { return Ok(None) };
        let tcp = |ip: Option<IpAddr>| {
            let port = u16::from_be_bytes(*rest.first_chunk()?);
            Some(Address::Tcp(SocketAddr::new(as_dialled(ip?), port)))
        };
        let address = match i32::from(u16::from_ne_bytes(*family)) {
            libc::AF_UNSPEC | libc::AF_NETLINK => None,
            libc::AF_INET => tcp(field::<4>(rest, 2).map(IpAddr::from)),
            libc::AF_INET6 => tcp(field::<16>(rest, 6).map(IpAddr::from)),
            libc::AF_UNIX => Some(Address::Socket(match rest.split_first() {
                Some((0, name)) => format!("@{}", String::from_utf8_lossy(name).replace('\0', "@")).into(),
                _ => self.absolute(OsStr::from_bytes(rest.split(|byte| *byte == 0).next().unwrap_or_default()))?,
            })),
            _ => Some(Address::Unreadable),
        };
        Ok(address.filter(|_| !self.is_datagram(socket)))
    }

    pub fn absolute(&self, path: impl AsRef<Path>) -> io::Result<PathBuf> {
        let path = path.as_ref();
        // A path that is too long for a socket's address is reached through a descriptor of its folder.
        if let Ok(own) = path.strip_prefix("/proc/self") {
            return Ok(crate::containment::policy::without_links(&self.path("").join(own)));
        }
        Ok(if path.is_absolute() { path.to_owned() } else { fs::read_link(self.path("cwd"))?.join(path) })
    }

    pub fn socket_inode(&self, socket: u64) -> io::Result<u64> {
        Ok(fs::metadata(self.descriptor(socket))?.ino())
    }

    fn descriptor(&self, socket: u64) -> PathBuf {
        self.path(&format!("fd/{}", socket as u32))
    }

    fn is_datagram(&self, socket: u64) -> bool {
        let protocol = xattr::get_deref(self.descriptor(socket), "system.sockprotoname").ok().flatten();
        match protocol.unwrap_or_default().strip_suffix(b"\0") {
            Some(b"UDP" | b"UDPv6" | b"PING" | b"PINGv6") => true,
            // Before Linux 5.15, every Unix socket has this name.
            Some(b"UNIX") => {
                let own = self.socket_inode(socket).ok().and_then(|inode| super::sockets::unix_socket(self, inode));
                own.is_some_and(|it| it.is_datagram)
            }
            _ => false,
        }
    }

    pub fn program(&self) -> Option<String> {
        Some(fs::read_link(self.path("exe")).ok()?.file_name()?.to_string_lossy().into_owned())
    }
}

/// The thread's ancestor, or the thread itself, whose parent the gate started.
pub fn backend_of(thread: u32) -> Option<u32> {
    let parent = |process: &u32| {
        let status = fs::read(format!("/proc/{process}/status")).ok()?;
        String::from_utf8_lossy(&status).lines().find_map(|line| line.strip_prefix("PPid:")?.trim().parse().ok())
    };
    let line: Vec<u32> = std::iter::successors(Some(thread), parent).take(64).collect();
    line.get(line.iter().position(|process| *process == std::process::id())?.checked_sub(2)?).copied()
}

fn field<const N: usize>(bytes: &[u8], offset: usize) -> Option<[u8; N]> {
    bytes.get(offset..)?.first_chunk().copied()
}
