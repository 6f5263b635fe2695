//! The session's settings while a script runs. Triggers and procedures keep the SQL mode that they are created in.

use super::procedure::{lock_timeout, wrapped};
use crate::fix::rewrite::Part;
use crate::fix::settings::Settings;

/// Each variable with its value.
#[derive(Clone)]
pub struct Session(pub Vec<(&'static str, String)>);

impl Session {
    pub fn with_timeouts(settings: Settings) -> Self {
        Self(vec![("lock_wait_timeout", lock_timeout(settings).to_string()), ("innodb_lock_wait_timeout", "1".into())])
    }

    /// Also puts the variable back if the script changes it later.
    pub fn set(&mut self, variable: &'static str, value: &str) {
        self.0.push((variable, value.to_owned()));
    }

    pub fn keep(&mut self, variable: &'static str) {
        self.set(variable, "");
    }

    pub fn entered(&self) -> [Part; 2] {
        let save = self.0.iter().map(|(name, _)| format!("@gate_{name} = @@{name}"));
        let set = self.0.iter().filter(|(_, value)| !value.is_empty()).map(|(name, value)| format!("{name} = {value}"));
        [
            Part::new("No statement waits long for a lock.", format!("SET {}", wrapped(save, ", "))),
            Part::new("", format!("SET SESSION {}", wrapped(set, ", "))),
        ]
    }

    pub fn left(&self) -> Part {
        let restore = self.0.iter().map(|(name, _)| format!("{name} = @gate_{name}"));
        Part::new("The session goes on as it was.", format!("SET SESSION {}", wrapped(restore, ", ")))
    }
}
