//! A session that spells and reads values in one way, whatever the database's own settings are.

use anyhow::{Context, Result};

use crate::engine::{Client, Engine, Extent, Rejection, Schema};
use crate::model::Family;
use crate::sql::{Dialect, Row};

const POSTGRES: &str = r"
    SET row_security = off; SET TimeZone = 'UTC'; SET DateStyle = 'ISO, YMD'; SET IntervalStyle = postgres;
    SET extra_float_digits = 3; SET bytea_output = hex; SET synchronize_seqscans = off; SET work_mem = '64MB'";

const MYSQL: &str = r"
    SET SESSION time_zone = '+00:00', sql_mode = '', sql_quote_show_create = 1, sql_safe_updates = 0,
        foreign_key_checks = 0;
    SET SESSION TRANSACTION ISOLATION LEVEL READ COMMITTED";

/// Not every server has these, nor may every user set them.
const MYSQL_WHERE_KNOWN: &[&str] =
    &["information_schema_stats_expiry = 0", "innodb_strict_mode = OFF", "restrict_fk_on_non_standard_key = OFF"];

/// What an `INSERT` needs to give an identity column its value.
pub fn overriding_identity(dialect: Dialect) -> &'static str {
    match dialect.family() {
        Family::Postgres => " OVERRIDING SYSTEM VALUE",
        Family::Mysql => "",
    }
}

pub struct Session {
    client: Box<dyn Client>,
    pub dialect: Dialect,
}

impl Session {
    pub async fn open(engine: &dyn Engine) -> Result<Self> {
        let client = engine.client().await?;
        let mut session = Self { dialect: client.dialect(), client };
        let (settings, where_known) = match session.dialect.family() {
            Family::Postgres => (POSTGRES, &[][..]),
            Family::Mysql => (MYSQL, MYSQL_WHERE_KNOWN),
        };
        session.run(settings).await??;
        for setting in where_known {
            session.run(&format!("SET SESSION {setting}")).await?.ok();
        }
        Ok(session)
    }

    pub async fn schema(&mut self, extent: Extent<'_>) -> Result<Schema> {
        Schema::read(self.client.as_mut(), extent).await
    }

    pub async fn run(&mut self, sql: &str) -> Result<Result<(), Rejection>> {
        Ok(self.client.run(sql).await?.map(drop))
    }

    pub async fn rows(&mut self, sql: &str) -> Result<Result<Vec<Row>, Rejection>> {
        self.client.rows(sql).await
    }

    /// The rows as text, with NULL as the empty string.
    pub async fn try_texts(&mut self, sql: &str) -> Result<Result<Vec<Vec<String>>, Rejection>> {
        let mut rows = Vec::new();
        let mut take = |_: &[String], row: Row| {
            rows.push(row.iter().map(|cell| cell.text().unwrap_or_default().to_owned()).collect());
        };
        let outcome = self.client.each_row(sql, &mut take).await?;
        Ok(outcome.map(|_| rows))
    }

    /// The first `N` columns of each row.
    pub async fn texts<const N: usize>(&mut self, sql: &str) -> Result<Vec<[String; N]>> {
        let rows = self.try_texts(sql).await??.into_iter().map(|mut row| {
            row.truncate(N);
            row.try_into().ok().context("the server gave too few columns")
        });
        rows.collect()
    }

    /// The one row of a query for aggregates, with NULL as 0.
    pub async fn numbers(&mut self, sql: &str) -> Result<Vec<f64>> {
        Ok(self.try_texts(sql).await??.concat().iter().map(|text| text.parse().unwrap_or(0.0)).collect())
    }
}
