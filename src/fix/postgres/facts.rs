//! A table as the catalog has it just before and just after a statement. What is new after it has the server's own
//! names.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;

use super::guard::{self, Fact, Guard, Readings, Topic};
use super::table::Table;
use crate::engine::Client;
use crate::sql::operation::Name;

#[derive(Default)]
pub struct Facts {
    pub before: Table,
    pub after: Table,
    pub readings: Readings,
    /// The deploy's role is.
    pub is_superuser: bool,
    /// A publication that would carry a new table beside this one.
    pub publishes_new_tables: Option<String>,
    /// The session's `lock_timeout` and `statement_timeout` with their values, where it has one.
    pub timeouts: Vec<(String, String)>,
}

impl Facts {
    /// None where the statement's table is not there. `at_begin` has the facts on tables as its transaction began.
    pub async fn before(session: &mut dyn Client, table: &Name, at_begin: &AtBegin) -> Result<Option<Self>> {
        let Some(before) = Table::named(session, &table.text).await? else { return Ok(None) };
        let now = guard::read(session, &before).await?;
        let at_begin = at_begin.0.get(&before.id).unwrap_or(&now).clone();
        let readings = Readings { at_begin, after: now.clone(), before: now };
        let is_superuser =
            session.texts("SELECT 1 FROM pg_roles WHERE rolsuper AND rolname = current_user").await? == [["1"]];
        let mut publications = "SELECT pubname FROM pg_publication p WHERE puballtables".to_owned();
        if !session.texts("SELECT 1 FROM pg_class WHERE relname = 'pg_publication_namespace'").await?.is_empty() {
            publications += &format!(
                " OR p.oid IN (SELECT pnpubid FROM pg_publication_namespace JOIN pg_class c ON relnamespace = pnnspid
                               WHERE c.oid = {})",
                before.oid()
            );
        }
        let publishes_new_tables = session.texts(&publications).await?.concat().into_iter().next();
        let query = "SELECT name, current_setting(name) FROM pg_settings
                     WHERE name IN ('lock_timeout', 'statement_timeout') AND setting <> '0' ORDER BY name";
        let rows = session.texts(query).await?.into_iter().filter_map(|row| <[String; 2]>::try_from(row).ok());
        let timeouts = rows.map(Into::into).collect();
        Ok(Some(Self { after: before.clone(), before, readings, is_superuser, publishes_new_tables, timeouts }))
    }

    pub async fn after(&mut self, session: &mut dyn Client) -> Result<()> {
        if let Some(after) = Table::read(session, self.before.oid()).await? {
            self.readings.after = guard::read(session, &after).await?;
            self.after = after;
        }
        Ok(())
    }

    pub fn guard<'a>(&'a self, topics: &'a [Topic], columns: Vec<&'a str>) -> Guard<'a> {
        Guard { table: &self.before, readings: &self.readings, topics, columns, has_own_drops: false }
    }

    pub fn why_rows_are_hidden(&self) -> Option<String> {
        self.before.details.hides_rows.then(|| {
            format!(
                "row security hides rows of {} from the deploy's role, so batches would miss them; deploy as a role with \
                 BYPASSRLS, and name it with --role",
                self.before.sql()
            )
        })
    }
}

/// The facts on the tables that a transaction names, by their oids, as it began.
#[derive(Default)]
pub struct AtBegin(BTreeMap<Option<String>, BTreeSet<Fact>>);

impl AtBegin {
    pub async fn read(session: &mut dyn Client, tables: BTreeSet<&str>) -> Result<Self> {
        let mut facts = BTreeMap::new();
        for name in tables {
            if let Some(table) = Table::named(session, name).await? {
                facts.insert(table.id.clone(), guard::read(session, &table).await?);
            }
        }
        Ok(Self(facts))
    }
}
