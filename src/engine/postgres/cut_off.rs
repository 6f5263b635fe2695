//! Keeps the clone from calling production. Foreign servers, dblink, pg_cron and replication all connect through libpq,
//! which takes what a connection string leaves out from the server's environment, and refuses nonsense before it dials.

const MARK: &str = "migration-gate-cuts-the-clone-off";

/// For the server. A connection string would have to override every one of them.
pub fn environment() -> Vec<(&'static str, String)> {
    ["PGSERVICE", "PGTARGETSESSIONATTRS", "PGGSSENCMODE", "PGSSLMAXPROTOCOLVERSION"]
        .map(|name| (name, MARK.into()))
        .into()
}

pub const EXPLANATION: &str = "the clone is cut off from other servers, since they may be production; \
    rehearse what needs one on a throwaway clone of production, with --url URL --disposable";

/// Whether the server's words are those of a connection that was refused so, or by a local server's containment. A name
/// that only production's network resolves is no fault of the migration either.
pub fn is_cause_of(message: &str) -> bool {
    [MARK, crate::containment::BLOCKED_ERROR_TEXT, "could not translate host name"]
        .iter()
        .any(|it| message.contains(it))
}
