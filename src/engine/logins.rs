//! Who may log in to the server, and the settings by which it refuses them.

pub struct Role {
    /// On MySQL and MariaDB, `user@host`.
    pub name: String,
    /// `NOINHERIT` would take rights from it.
    pub inherits: bool,
}

/// A setting that makes the server refuse an application's writes or logins.
pub struct RefusingSetting {
    pub name: String,
    /// None where it holds for all.
    pub role: Option<String>,
}
