//! What the gate must know of a migration tool, and the pieces that several tools share.

use anyhow::Result;
use sha2::Digest;

use super::context::Context;
use super::history::Signature;
use super::listing::{Listing, MigrationFile};
use super::options::{Options, Tool};
use super::plan::{Migration, Plan};
use super::settings::Setting;
use crate::support::error::bad_input;

pub trait ToolRules: Send + Sync {
    fn signature(&self) -> Signature;
    /// All its migrations, in its order.
    fn list(&self, listing: &Listing) -> Result<Vec<MigrationFile>>;
    /// Adds those that are pending to the plan, or refuses as the tool would.
    fn plan(&self, context: &Context, entries: &[MigrationFile], plan: &mut Plan) -> Result<()>;
    /// What undoes a migration, which comes after the `earlier` ones. Where a tool has no down migrations, teams keep
    /// one beside the file and run it as the database's client would.
    fn down(&self, context: &Context, entry: &MigrationFile, _earlier: &[MigrationFile]) -> Result<Option<Migration>> {
        let file = entry.file.strip_suffix("migration.sql").filter(|folder| folder.ends_with('/'));
        let file = file.map_or_else(|| down_name(&entry.file), |folder| format!("{folder}down.sql"));
        context.beside(entry, &file).map(|down| context.sent_by_client(&down)).transpose()
    }

    /// A file that belongs to the tool and is no migration to run, such as a down migration.
    fn is_companion(&self, file: &str) -> bool {
        file.to_lowercase().ends_with("down.sql")
    }

    /// What `migrations.settings` may have.
    fn settings(&self) -> &'static [Setting] {
        &[]
    }

    /// Adds the settings that the project's own files give the tool.
    fn with_project_settings(&self, _: &Listing, options: Options) -> Options {
        options
    }

    /// Whether a history table outside the default schema means that the migrations run in that schema too.
    fn works_in_schema_of_history(&self) -> bool {
        true
    }

    fn is_for_postgres_only(&self) -> bool {
        false
    }
}

pub fn duplicate(tool: Tool, first: &MigrationFile, second: &MigrationFile) -> anyhow::Error {
    bad_input!(
        "{} and {} have the duplicate version {}, which {tool} cannot apply; give one of them another",
        first.file,
        second.file,
        first.version
    )
}

/// `1_a.down.sql`, for `1_a.sql` and `1_a.up.sql`.
pub fn down_name(file: &str) -> String {
    let stem = file.rsplit_once('.').map_or(file, |(stem, _)| stem);
    let stem = stem.rsplit_once('.').filter(|(_, up)| up.eq_ignore_ascii_case("up")).map_or(stem, |(stem, _)| stem);
    format!("{stem}.down.sql")
}

pub fn not_sql(file: &str) -> anyhow::Error {
    bad_input!(
        "{file} is pending and is a program, not SQL, so the gate cannot replay it; run the tool itself with --command"
    )
}

pub fn hex_digest<D: Digest>(bytes: &[u8]) -> String {
    hex::encode(D::digest(bytes))
}
