//! The JSON report's types, and the few that all modules share.

mod changes;
mod cost;
mod event;
mod figures;
mod finding;
mod finding_id;
mod fix;
mod outlook;
mod pattern;
mod report;
mod server;
mod table;
mod timeline;
mod twin;

pub use changes::*;
pub use cost::*;
pub use event::{Event, Events, Waiting};
pub use figures::{moment, timestamp};
pub use finding::{Finding, Location, Severity};
pub use finding_id::FindingId;
pub use fix::{FileChange, ProvenFix};
pub use outlook::*;
pub use pattern::{Pattern, any_matches, own_budget};
pub use report::*;
pub use server::{Family, Flavour, Server, Version};
pub use table::{Access, LARGE_TABLE, TableName};
pub use timeline::*;
pub use twin::TwinFacts;
