//! The migrations, as far as they can be read without the database, and the way from them to a plan.

use anyhow::Result;

use super::detect::{self, Candidates};
use super::history::History;
use super::listing::Listing;
use super::options::{Command, Options, Tool};
use super::plan::{Plan, Rollback};
use super::selection::Changes;
use super::{history_tables, misread, planner, tools};
use crate::engine::{HistoryReader, Login};
use crate::model::Flavour;
use crate::sql::Dialect;
use crate::support::error::bad_input;

pub enum Source {
    Files(Box<Files>),
    Command(Command, Option<Command>),
}

pub struct Files {
    listing: Listing,
    candidates: Candidates,
    changes: Option<Changes>,
    options: Options,
}

impl Source {
    pub fn open(options: &Options) -> Result<Self> {
        options.check()?;
        Ok(match options.migration_command() {
            Some(command) => Self::Command(command, options.command_to_roll_back()),
            None => Self::Files(Box::new(Files::open(options)?)),
        })
    }

    /// The plan where no history is expected, so that a mistake in it is found before the restore.
    pub fn plan_without_database(&self, flavour: Flavour) -> Result<Option<Plan>> {
        match self {
            Self::Command(command, undo) => Ok(Some(command_plan(command, undo.as_ref()))),
            Self::Files(files) if files.candidates.tools == [Tool::Plain] => {
                files.plan_without_history(flavour).map(Some)
            }
            Self::Files(_) => Ok(None),
        }
    }

    /// Whether a history table in the database could change or refuse the plan.
    pub fn depends_on_database(&self) -> bool {
        match self {
            Self::Command(..) => false,
            Self::Files(files) => {
                files.candidates.tools != [Tool::Plain] || !misread::is_pending_given(&files.listing, &files.options)
            }
        }
    }

    /// Without a history reader, the database is taken to have no history.
    pub async fn plan(&self, flavour: Flavour, history_reader: Option<&mut HistoryReader>) -> Result<Plan> {
        match (self, history_reader) {
            (Self::Command(command, undo), _) => Ok(command_plan(command, undo.as_ref())),
            (Self::Files(files), Some(history_reader)) => files.plan(flavour, history_reader).await,
            (Self::Files(files), None) => files.plan_without_history(flavour),
        }
    }
}

impl Files {
    fn open(options: &Options) -> Result<Self> {
        let listing = Listing::read_all(&options.paths)?;
        let candidates = match options.tool {
            Tool::Auto if options.layout.is_some() => Candidates::only(Tool::Custom),
            Tool::Auto => detect::by_files(&listing),
            tool => Candidates::only(tool),
        };
        // A mistake that no history could mend is reported before the restore.
        let check = |tool: &Tool| {
            tools::list(*tool, options, &listing).and_then(|_| planner::options_for(*tool, &listing, options))
        };
        if candidates.tools.iter().all(|tool| check(tool).is_err()) {
            candidates.tools.first().map(check).transpose()?;
        }
        let changes = options.since.as_deref().map(|revision| Changes::since(revision, &listing)).transpose()?;
        Ok(Self { listing, candidates, changes, options: options.clone() })
    }

    /// The candidates that run on this engine, each with the options that say where its history is.
    fn candidates(&self, flavour: Flavour) -> Vec<(Tool, Options)> {
        let runs_here = |tool: &Tool| {
            let is_elsewhere = flavour != Flavour::Postgres && tools::of(*tool, &self.options).is_for_postgres_only();
            !is_elsewhere || self.candidates.likely == Some(*tool)
        };
        let with_options =
            |tool| (tool, tools::of(tool, &self.options).with_project_settings(&self.listing, self.options.clone()));
        self.candidates.tools.iter().copied().filter(runs_here).map(with_options).collect()
    }

    fn plan_without_history(&self, flavour: Flavour) -> Result<Plan> {
        let login = Login { schema: "public".into(), database: String::new(), user: String::new() };
        let absent = |(tool, options): (Tool, Options)| {
            History::absent(tool, &tools::of(tool, &options).signature(), &login, &options)
        };
        let history = self.choose(self.candidates(flavour).into_iter().map(absent).collect())?;
        planner::plan(Dialect(flavour), &self.listing, &self.options, self.changes.as_ref(), history)
    }

    async fn plan(&self, flavour: Flavour, reader: &mut HistoryReader) -> Result<Plan> {
        let (login, mut histories) = (reader.login().await?, Vec::new());
        for (tool, options) in self.candidates(flavour) {
            let signature = tools::of(tool, &options).signature();
            histories.push(History::read(reader, tool, &signature, &login, &options).await?);
        }
        let history = self.choose(histories)?;
        if !history.exists() && !misread::is_pending_given(&self.listing, &self.options) {
            let tables = history_tables::lookalikes(reader).await?;
            if !tables.is_empty() {
                return Err(misread::unreadable_history(history.tool, &tables));
            } else if history.tool == Tool::Custom && self.options.table.is_some() {
                return Err(bad_input!(
                    "the snapshot has no table {}; correct `migrations.table`, or say what is new with \
                     --since or --from",
                    history.table
                ));
            }
        }
        planner::plan(Dialect(flavour), &self.listing, &self.options, self.changes.as_ref(), history)
    }

    fn choose(&self, mut histories: Vec<History>) -> Result<History> {
        Ok(histories.swap_remove(detect::by_history(&self.listing, self.candidates.likely, &histories)?))
    }
}

fn command_plan(command: &Command, undo: Option<&Command>) -> Plan {
    let rollback = undo.map(|undo| Box::new(Rollback::by_command(undo)));
    Plan { rollback, ..Plan::of_command(command, "command", "the command's SQL") }
}
