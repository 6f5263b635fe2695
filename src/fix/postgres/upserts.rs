//! A second unique index beside the one that it will replace. `ON CONFLICT` covers only the old, so of two upserts of the
//! same new key at the same moment, one fails on the other.

use super::quoting::DIALECT;
use super::routines;
use super::table::{Table, TableIndex};
use crate::fix::request::Request;
use crate::sql::Identifiers;

/// Refuses where an upsert on the table is known, and otherwise gives a note for the script.
pub fn beside(request: &Request, table: &Table, index: &TableIndex) -> Result<String, String> {
    let upserts = |sql: &str| {
        let words = Identifiers::in_code(DIALECT, sql);
        words.contains("on conflict") && words.contains(&table.name.table)
    };
    let query = request.workload.iter().find(|it| upserts(&it.sql)).map(|it| format!("the query `{}`", it.name));
    let routine = routines::using(table)
        .into_iter()
        .find(|(_, code, _)| upserts(code))
        .map(|(name, ..)| format!("the function {name}"));
    match query.or(routine) {
        Some(sender) => Err(format!("{}, and {sender} has one", why(index))),
        None => Ok(format!(
            "while {} is built again, one of two simultaneous upserts of the same new key may fail",
            index.details.sql
        )),
    }
}

pub fn why(index: &TableIndex) -> String {
    format!(
        "ON CONFLICT would not cover a second unique index beside {}, so concurrent upserts would fail",
        index.details.sql
    )
}
