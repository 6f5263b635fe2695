//! A system on which no program can be contained.

use super::{Containment, Unavailable};

pub fn try_out() -> Result<(), Unavailable> {
    Err(Unavailable("that takes Linux".into()))
}

pub fn contained<T>(_: &Containment, _: impl FnOnce() -> std::io::Result<T>) -> std::io::Result<T> {
    Err(std::io::ErrorKind::Unsupported.into())
}

pub struct Orphans;

impl Orphans {
    pub fn adopt() -> Self {
        Self
    }

    pub fn reap_those_of(&mut self, _group: u32) {}
}
