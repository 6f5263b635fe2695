//! Turns a plain SQL dump into the steps that load it, without the statements that tie it to production.

pub mod mysql;
pub mod postgres;
pub mod tablespaces;
