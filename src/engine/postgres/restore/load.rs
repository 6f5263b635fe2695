//! Sends plain SQL dumps to the server, and stops at the first error that cannot be repaired.

use std::io::BufRead;
use std::pin::pin;

use anyhow::Result;
use futures_util::SinkExt;
use futures_util::future::join_all;
use tokio::sync::mpsc::{self, Receiver};

use super::gaps::Gaps;
use super::names::Columns;
use super::repair::{Outcome, Repair};
use super::{attempt, open, stub_objects, stub_tablespaces};
use crate::engine::postgres::connection::{Connection, DIALECT};
use crate::engine::postgres::cut_off;
use crate::engine::postgres::stub_roles::create_missing;
use crate::engine::{Endpoint, Rejection};
use crate::model::{Events, Server, TableName};
use crate::snapshot::dump_steps::postgres::{self as dump_steps, Step};
use crate::snapshot::extensions::{self, Undefined, known};
use crate::snapshot::image_advice::{EXTERNAL_CLONE, image_advice};
use crate::sql::ScriptError;
use crate::sql::postgres::tokens;

/// Loads one snapshot, which may be several scripts.
pub struct Loader<'a> {
    endpoint: &'a Endpoint,
    /// The version that advice names an image of.
    wanted: Server,
    show_values: bool,
    events: &'a Events,
    gaps: Gaps,
    stub_tables: Vec<TableName>,
    /// Grants and comments may be on objects of an extension or of the server, as in all that pg_dump writes.
    pub may_name_foreign_objects: bool,
}

struct Session {
    database: String,
    connection: Connection,
    /// Opened for the first repair.
    for_repairs: Option<Connection>,
}

impl Session {
    async fn open(endpoint: &Endpoint, database: &str) -> Result<Self> {
        Ok(Self { database: database.to_owned(), connection: open(endpoint, database).await?, for_repairs: None })
    }

    async fn send(&self, sql: &str) -> Result<Result<(), Rejection>> {
        let sent = self.connection.batch_execute(sql).await;
        self.connection.redactor.allow_statement(DIALECT, sql, sent.is_err());
        self.connection.judged(sent, sql)
    }
}

/// Neither foreign keys nor triggers act on the session's rows.
pub const WITHOUT_TRIGGERS: &str = "SET session_replication_role = replica; ";

impl<'a> Loader<'a> {
    pub fn new(endpoint: &'a Endpoint, wanted: Server, show_values: bool, events: &'a Events) -> Self {
        let (gaps, stub_tables) = Default::default();
        Self { endpoint, wanted, show_values, events, gaps, stub_tables, may_name_foreign_objects: false }
    }

    /// An error in the dump is a [`ScriptError`].
    pub async fn load(&mut self, dump: impl BufRead + Send + 'static, closed_by_comment: bool) -> Result<()> {
        let (sender, mut steps) = mpsc::channel(8);
        let reader = tokio::task::spawn_blocking(move || {
            dump_steps::steps(dump, closed_by_comment, |step| sender.blocking_send(step).is_ok())
        });
        self.may_name_foreign_objects |= closed_by_comment;
        let mut session = Session::open(self.endpoint, &self.endpoint.database).await?;
        while let Some(step) = steps.recv().await {
            match step {
                Step::Connect { database, line } => {
                    let opened = Session::open(self.endpoint, &database).await;
                    session = opened.map_err(|error| ScriptError::new(line, format!("{error:#}")))?;
                }
                Step::NeedRoles(roles) => drop(create_missing(&session.connection, roles).await?),
                Step::NeedTablespaces(names) => drop(stub_tablespaces(self.endpoint, names).await?),
                Step::Sql { sql, line } => self.statement(&mut session, &sql, line).await?,
                Step::Copy { sql, line, encoding } => {
                    self.copy(&mut session, &sql, line, &encoding, &mut steps).await?
                }
                Step::Attempt { sql, fallback } => {
                    attempt(&session.connection, &sql, fallback.as_deref(), self.events).await?;
                }
                Step::Inserts(inserts) => self.inserts(&mut session, &inserts).await?,
                Step::NoClosingLine => self.gaps.lacks_closing_line = true,
                // Of a `COPY` that is left out.
                Step::Rows(_) => {}
            }
        }
        reader.await??;
        let has_written = "SELECT pg_catalog.txid_current_if_assigned() IS NOT NULL";
        anyhow::ensure!(
            !session.connection.query_typed_one(has_written, &[]).await?.try_get::<_, bool>(0)?,
            "the snapshot ends inside a transaction, so it is cut short or lacks a COMMIT"
        );
        Ok(())
    }

    /// Gives the stubs the keys of the rows that came after their foreign keys.
    pub async fn finish(self) -> Result<Gaps> {
        for table in &self.stub_tables {
            let connection = open(self.endpoint, &self.endpoint.database).await?;
            connection.batch_execute(WITHOUT_TRIGGERS).await?;
            for (child, parent) in stub_objects::foreign_keys_to(&connection, table).await? {
                connection.run(&stub_objects::fill(&child, &parent)).await??;
            }
        }
        Ok(self.gaps)
    }

    async fn statement(&mut self, session: &mut Session, sql: &str, line: usize) -> Result<()> {
        // Asked beforehand, since an error would end a transaction that the script has begun.
        if let Some(name) = extensions::created_by(&tokens(&sql[..sql.floor_char_boundary(200)])) {
            self.may_name_foreign_objects = true;
            let is_available = "SELECT FROM pg_catalog.pg_available_extensions WHERE name = $1::text";
            if session.connection.query(is_available, &[&name]).await?.is_empty() {
                self.gaps.extensions.insert(name);
                return Ok(());
            }
        }
        match session.send(sql).await? {
            Err(rejection) if !self.leaves_view_empty(sql, &rejection) => {
                self.repair(session, sql, sql, line, rejection).await.map(drop)
            }
            _ => Ok(()),
        }
    }

    async fn inserts(&mut self, session: &mut Session, inserts: &[(String, usize)]) -> Result<()> {
        let is_hypertable = |sql: &str| sql.starts_with("INSERT INTO _timescaledb_catalog.hypertable ");
        if let Some((_, line)) = inserts.iter().find(|(sql, _)| is_hypertable(sql)) {
            return Err(hypertables(*line));
        }
        let outcomes = join_all(inserts.iter().map(|(sql, _)| session.send(sql))).await;
        for ((sql, line), outcome) in inserts.iter().zip(outcomes) {
            if let Err(rejection) = outcome? {
                self.repair(session, sql, sql, *line, rejection).await?;
            }
        }
        Ok(())
    }

    /// Repairs what `sql` lacks until `retry` succeeds. False where the statement is settled without that.
    async fn repair(
        &mut self,
        session: &mut Session,
        sql: &str,
        retry: &str,
        line: usize,
        mut rejection: Rejection,
    ) -> Result<bool> {
        // Nothing more can be done in a transaction that has failed.
        while session.send("SELECT").await?.is_ok() {
            let connection = match &mut session.for_repairs {
                Some(connection) => connection,
                unopened => {
                    let connection = open(self.endpoint, &session.database).await?;
                    connection.batch_execute(WITHOUT_TRIGGERS).await?;
                    unopened.insert(connection)
                }
            };
            let stubs_before = self.stub_tables.len();
            let mut repair = Repair {
                connection,
                gaps: &mut self.gaps,
                stub_tables: &mut self.stub_tables,
                may_name_foreign_objects: self.may_name_foreign_objects,
            };
            match repair.statement(sql, &rejection).await? {
                Outcome::Settled => return Ok(false),
                Outcome::Failed => break,
                Outcome::Retry => {}
            }
            // Rows that follow may refer to keys that the new stub gets only at the end.
            if self.stub_tables.len() > stubs_before {
                session.send(WITHOUT_TRIGGERS).await?.ok();
            }
            match session.send(retry).await? {
                Ok(()) => return Ok(true),
                Err(next) if next.unredacted == rejection.unredacted => break,
                Err(next) => rejection = next,
            }
        }
        Err(self.failure(line, &rejection))
    }

    /// A view that reads from another server cannot be filled, nor then can one that reads from that view.
    fn leaves_view_empty(&self, sql: &str, rejection: &Rejection) -> bool {
        let is_out_of_reach = rejection.message.ends_with(cut_off::EXPLANATION)
            || rejection.unredacted.ends_with("has not been populated");
        let view = sql.strip_prefix("REFRESH MATERIALIZED VIEW ").filter(|_| is_out_of_reach);
        view.inspect(|view| {
            self.events.note(format!("the materialized view {view} is left empty: {}", rejection.message))
        })
        .is_some()
    }

    async fn copy(
        &mut self,
        session: &mut Session,
        sql: &str,
        line: usize,
        encoding: &str,
        steps: &mut Receiver<Step>,
    ) -> Result<()> {
        if let Some(target) = Columns::written_by(&DIALECT.parse(sql).operation) {
            if ["_timescaledb_catalog", "_timescaledb_config"].contains(&target.table.schema.as_str()) {
                let has_hypertables = target.table.table == "hypertable"
                    && matches!(steps.recv().await, Some(Step::Rows(rows)) if !rows.is_empty());
                return if has_hypertables { Err(hypertables(line)) } else { Ok(()) };
            }
            // A `COPY` that has begun cannot be tried again, so its table and columns are tried first.
            let trial = format!("SELECT {} FROM {} WHERE false", target.quoted_columns(), target.quoted_table());
            if let Err(rejection) = session.send(&trial).await?
                && Undefined::in_error(&rejection.unredacted).is_some()
                && !self.repair(session, sql, &trial, line, rejection).await?
            {
                return Ok(());
            }
        }
        let copied = session.connection.judged(send_rows(&session.connection, sql, encoding, steps).await, sql)?;
        copied.map_err(|rejection| self.failure(line, &rejection))
    }

    fn failure(&self, line: usize, rejection: &Rejection) -> anyhow::Error {
        let text = rejection.text(self.show_values);
        let way_out = Undefined::in_error(&rejection.unredacted).and_then(|it| self.way_out(&it));
        let way_out = way_out.map(|words| format!("; {words}")).unwrap_or_default();
        ScriptError::new(line + rejection.lines_down, format!("{text} (SQLSTATE {}){way_out}", rejection.sqlstate))
            .into()
    }

    fn way_out(&self, undefined: &Undefined) -> Option<String> {
        let mut needed = self.gaps.extensions_providing(undefined);
        if needed.contains(&"timescaledb") {
            return Some(hypertables_advice());
        }
        let missing: Vec<_> = self.gaps.extensions.iter().map(String::as_str).collect();
        let lacked_schema = undefined.schema.filter(|schema| self.gaps.lacks_schema(schema));
        if let Some(schema) = lacked_schema.filter(|_| needed.is_empty()) {
            return Some(format!("the dump lacks the schema {schema}, so take it again with that schema in it"));
        } else if missing.is_empty() {
            return None;
        }
        // The restore would stop at these next. An image need not have the others, which are left out again.
        needed.extend(missing.iter().filter(|name| known(name).is_some_and(|it| it.has_types)));
        let advice = image_advice(self.wanted, if needed.is_empty() { &missing } else { &needed });
        Some(format!("the server lacks these of the snapshot's extensions: {}; {advice}", missing.join(", ")))
    }
}

async fn send_rows(
    connection: &Connection,
    sql: &str,
    encoding: &str,
    steps: &mut Receiver<Step>,
) -> Result<(), tokio_postgres::Error> {
    // The statement is prepared while the session still speaks UTF-8.
    let statement = connection.prepare(sql).await?;
    connection.batch_execute(&format!("SET client_encoding = '{encoding}'")).await?;
    let mut sink = pin!(connection.copy_in(&statement).await?);
    loop {
        match steps.recv().await {
            Some(Step::Rows(rows)) if rows.is_empty() => break,
            Some(Step::Rows(rows)) => sink.send(rows).await?,
            // The reader stopped, and will say why.
            _ => return Ok(()),
        }
    }
    sink.finish().await?;
    connection.batch_execute("SET client_encoding = 'UTF8'").await
}

fn hypertables_advice() -> String {
    format!(
        "TimescaleDB's hypertables restore only into the very version of it that production has, which a dump does \
         not tell; {EXTERNAL_CLONE}"
    )
}

fn hypertables(line: usize) -> anyhow::Error {
    ScriptError::new(line, hypertables_advice()).into()
}
