//! A session that spells and reads values in one way, whatever the database's own settings are.

use anyhow::Result;

use crate::engine::{Client, Engine};
use crate::model::Family;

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

pub async fn open(engine: &dyn Engine) -> Result<Box<dyn Client>> {
    let mut session = engine.client().await?;
    let (settings, where_known) = match session.dialect().family() {
        Family::Postgres => (POSTGRES, &[][..]),
        Family::Mysql => (MYSQL, MYSQL_WHERE_KNOWN),
    };
    session.run(settings).await??;
    for setting in where_known {
        session.run(&format!("SET SESSION {setting}")).await?.ok();
    }
    Ok(session)
}
