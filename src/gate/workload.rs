//! A workload file's keys.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::Result;
use serde::Deserialize;

use super::list::List;
use super::value::{Key, Scalar, Version, given};
use super::yaml;
use crate::model::Release;
use crate::support::error::bad_input;
use crate::workload::{Query, Workload};

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "keys such as `queries:`")]
struct File {
    version: Key<Version>,
    name: Key<String>,
    rate: Key<Rate>,
    connections: Key<Connections>,
    setup: List<String>,
    parameters: BTreeMap<String, String>,
    queries: Vec<QueryItem>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "keys such as `name:` and `sql:`")]
struct QueryKeys {
    name: String,
    sql: Option<String>,
    transaction: Option<Vec<String>>,
    weight: Key<Weight>,
    commit: Key<bool>,
}

#[derive(Deserialize)]
#[serde(try_from = "QueryKeys")]
struct QueryItem(Query);

impl TryFrom<QueryKeys> for QueryItem {
    type Error = String;

    fn try_from(keys: QueryKeys) -> Result<Self, String> {
        let statements = match (keys.sql, keys.transaction) {
            (Some(sql), None) => vec![sql],
            (None, Some(statements)) => statements,
            _ => return Err(format!("query `{}` needs either `sql:` or `transaction:`", keys.name)),
        };
        let (weight, commits) =
            (given(keys.weight).map_or(1.0, |weight| weight.0), given(keys.commit).unwrap_or(false));
        Ok(Self(Query { name: keys.name, weight, statements, commits }))
    }
}

struct Rate(f64);

impl Scalar for Rate {
    fn read(text: &str) -> Result<Self, String> {
        let rate =
            text.trim().trim_end_matches("/s").trim().parse().ok().filter(|rate| (0.01..=10_000.0).contains(rate));
        rate.map(Self).ok_or_else(|| {
            format!("`{text}` is not a rate; write the queries in a second, from 0.01 to 10000, like 50/s")
        })
    }
}

struct Connections(usize);

impl Scalar for Connections {
    fn read(text: &str) -> Result<Self, String> {
        let count = text.trim().parse().ok().filter(|count| (1..=32).contains(count));
        count.map(Self).ok_or_else(|| format!("`{text}` is not a number of connections from 1 to 32"))
    }
}

struct Weight(f64);

impl Scalar for Weight {
    fn read(text: &str) -> Result<Self, String> {
        let weight = text.trim().parse().ok().filter(|weight| (0.0..1e15).contains(weight));
        weight.map(Self).ok_or_else(|| format!("`{text}` is not a weight; write a number such as 1 or 10"))
    }
}

/// Files of one name are told apart by their folders.
pub fn read_all(files: &[(Release, PathBuf)]) -> Result<Vec<Workload>> {
    let mut workloads: Vec<Workload> = Vec::new();
    for (release, path) in files {
        let mut workload = read(path, *release)?;
        if workloads.iter().any(|other| other.name == workload.name && other.release == *release) {
            workload.name = path.with_extension("").display().to_string();
        }
        workloads.push(workload);
    }
    Ok(workloads)
}

fn read(path: &Path, release: Release) -> Result<Workload> {
    let file: File = yaml::read(path)?;
    let queries: Vec<_> = file.queries.into_iter().map(|entry| entry.0).collect();
    let is_repeated = |(at, query): &(usize, &Query)| queries[..*at].iter().any(|other| other.name == query.name);
    if queries.is_empty() {
        return Err(bad_input!(
            "{} has no queries; list them under `queries:`, each with `name:` and `sql:`",
            path.display()
        ));
    } else if let Some((_, query)) = queries.iter().enumerate().find(is_repeated) {
        return Err(bad_input!("{} has two queries named `{}`; rename one", path.display(), query.name));
    }
    Ok(Workload {
        name: given(file.name).unwrap_or_else(|| path.file_stem().unwrap_or_default().to_string_lossy().into_owned()),
        path: path.to_owned(),
        release,
        rate: given(file.rate).map_or(20.0, |rate| rate.0),
        connections: given(file.connections).map_or(2, |count| count.0),
        setup: file.setup.0,
        parameters: file.parameters,
        queries,
    })
}
