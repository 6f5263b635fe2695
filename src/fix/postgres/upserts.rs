//! A second unique index beside the one that it will replace. `ON CONFLICT` covers only the old, so of two upserts of the
//! same new key at the same moment, one fails on the other.

use super::table::{Index, Table};
use crate::fix::request::Request;
use crate::sql::Words;

/// Refuses where an upsert on the table is known, and otherwise gives a note for the script.
pub fn beside(request: &Request, table: &Table, index: &Index) -> Result<String, String> {
    let upserts = |sql: &str| {
        let words = Words::in_text(sql);
        words.have("on conflict") && words.have(&table.name)
    };
    let query = request.workload.iter().find(|it| upserts(&it.sql)).map(|it| format!("the query `{}`", it.name));
    let routine = table.routines.iter().find(|it| upserts(&it.source)).map(|it| format!("the function {}", it.sql));
    match query.or(routine) {
        Some(sender) => Err(format!("{}, and {sender} has one", why(index))),
        None => Ok(format!(
            "while {} is built again, one of two simultaneous upserts of the same new key may fail",
            index.sql
        )),
    }
}

pub fn why(index: &Index) -> String {
    format!("ON CONFLICT would not cover a second unique index beside {}, so concurrent upserts would fail", index.sql)
}
