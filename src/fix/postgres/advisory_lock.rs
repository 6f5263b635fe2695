//! The advisory lock by which a script runs once at a time. When a client is killed, its statement goes on in the
//! server, so the next run has to wait for it.

use std::time::Duration;

use super::quoting::{DIALECT, do_block, literal};
use crate::fix::rewrite::{Part, Step, indented};

/// True in a session that has found another run at work.
pub const HAS_WAITED: &str = "current_setting('migration_gate.has_waited')::boolean";
pub const PAUSE: &str = "current_setting('migration_gate.batch_pause')::interval";

pub struct AdvisoryLock(u32);

impl AdvisoryLock {
    pub fn named(name: &str) -> Self {
        Self(crc32fast::hash(name.as_bytes()))
    }

    /// PL/pgSQL. It commits between its attempts, since a concurrent index build of the other run waits for every open
    /// transaction.
    pub fn take(&self, spaces: usize) -> String {
        let code = format!(
            "SET migration_gate.has_waited = false;
WHILE NOT pg_try_advisory_lock({}) LOOP
    SET migration_gate.has_waited = true;
    PERFORM pg_sleep(0.2);
    COMMIT;
END LOOP;",
            self.0
        );
        format!("{:spaces$}{}\n", "", indented(DIALECT, &code, spaces))
    }

    pub fn release(&self) -> String {
        format!("pg_advisory_unlock({})", self.0)
    }
}

pub fn pause_literal(pause: Duration) -> String {
    literal(&format!("{}ms", pause.as_millis()))
}

/// A file that commits as it goes, in one session: the pause at its top, and the lock around all of it.
pub fn around_file(name: &str, steps: &[Step]) -> Vec<Step> {
    let (lock, mut all) = (AdvisoryLock::named(name), Vec::new());
    if let Some(pause) = steps.iter().filter_map(|step| step.pause).max() {
        let set = format!("SET migration_gate.batch_pause = {}", pause_literal(pause));
        all.push(Step::alone("The pause after each batch. Raise it if replicas fall behind.", set));
    }
    let take = do_block(&format!("BEGIN\n{}END", lock.take(4)));
    all.push(Step::alone("Waits for any other run of this file, whose client may be gone.", take));
    all.extend_from_slice(steps);
    let release = format!("SELECT {}", lock.release());
    // Within a last step that must not be done twice, so that no interruption can come between that and the file's end.
    match all.last_mut().filter(|last| last.is_transaction && !last.is_repeatable) {
        Some(last) => last.parts.push(Part::new("", release)),
        None => all.push(Step::alone("", release)),
    }
    all
}
