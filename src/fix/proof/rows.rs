//! Tables' rows as sums of hashes, which the server works out, so that no value leaves it. Each value is hashed with
//! its row's key: two rows that swap values give other sums.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result};

use crate::engine::{Client, Column, Rejection, Relation, RelationKind, Schema};
use crate::model::TableName;
use crate::sql::Dialect;
use crate::support::text::listed;

/// A query takes only so many results.
const COLUMNS_AT_ONCE: usize = 300;
/// For a table with no key, in which nothing else ties a row's values together.
const WHOLE_ROW: &str = "(whole rows)";

pub type Digests = BTreeMap<TableName, Digest>;
pub type Columns = BTreeSet<(TableName, String)>;

#[derive(Clone, Default)]
pub struct Digest {
    pub rows: i128,
    pub columns: BTreeMap<String, ColumnDigest>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct ColumnDigest {
    pub sum: i128,
    /// Those that are not NULL.
    pub values: i128,
    varies: bool,
}

impl Digest {
    /// Leaves the digest of the other rows.
    pub fn subtract(&mut self, part: &Self) {
        self.rows -= part.rows;
        for (name, own) in &mut self.columns {
            let other = part.columns.get(name).copied().unwrap_or_default();
            (own.sum, own.values) = (own.sum - other.sum, own.values - other.values);
        }
    }
}

/// When the proof began, in seconds since 1970. A time in the day after it is taken to come from the clock.
#[derive(Clone, Copy)]
pub struct Clock(i64);

impl Clock {
    pub async fn start(session: &mut dyn Client) -> Result<Self> {
        let now =
            session.dialect().either("SELECT floor(extract(epoch FROM now()))::bigint", "SELECT UNIX_TIMESTAMP()");
        session.texts(now).await?.concat().concat().parse().map(Self).context("cannot read the server's clock")
    }
}

fn as_text(dialect: Dialect, name: &str) -> String {
    let name = dialect.name(name);
    dialect.either(format!("{name}::text COLLATE \"C\""), format!("CAST({name} AS BINARY)"))
}

/// NULL for NULL.
fn hash(dialect: Dialect, column: &Column, Clock(start): Clock) -> String {
    let mut text = as_text(dialect, &column.name);
    let kind = column.type_name.to_lowercase();
    if (kind.starts_with("timestamp") || kind.starts_with("datetime")) && !kind.ends_with(']') {
        let (time, name, end) =
            (dialect.either("to_timestamp", "FROM_UNIXTIME"), dialect.name(&column.name), start + 86_400);
        text = format!("CASE WHEN {name} BETWEEN {time}({start}) AND {time}({end}) THEN 'now' ELSE {text} END");
    }
    dialect.either(format!("hashtextextended({text}, 0)"), format!("CRC32({text})"))
}

fn combined(dialect: Dialect, hashes: impl Iterator<Item = String>) -> String {
    let parts: Vec<_> = hashes.map(|hash| format!("coalesce({hash}, 1)")).collect();
    match parts.is_empty() {
        true => "0".into(),
        false => dialect.either(
            format!("hashtextextended(ARRAY[{}]::text, 0)", listed(&parts)),
            format!("CRC32(CONCAT_WS(' ', {}))", listed(&parts)),
        ),
    }
}

pub async fn digest(session: &mut dyn Client, table: &Relation, clock: Clock) -> Result<Result<Digest, Rejection>> {
    Ok(digest_each(session, table, clock, &[]).await?.map(|mut all| all.pop().unwrap_or_default()))
}

/// One for the rows of each condition, or with no condition one for all rows.
pub async fn digest_each(
    session: &mut dyn Client,
    table: &Relation,
    clock: Clock,
    conditions: &[&str],
) -> Result<Result<Vec<Digest>, Rejection>> {
    let dialect = session.dialect();
    let cases: String = conditions.iter().enumerate().map(|(at, it)| format!("WHEN {it} THEN {at} ")).collect();
    let (part, condition, result, grouping) = match conditions {
        [] => ("0".into(), "TRUE".into(), "0", ""),
        _ => (format!("CASE {cases}END"), conditions.join(" OR "), "part", " GROUP BY part"),
    };
    let mut hashes: BTreeMap<_, _> =
        table.columns.iter().map(|it| (it.name.as_str(), hash(dialect, it, clock))).collect();
    // The same key on each clone, in whatever order its indexes were built.
    let names = |key: Vec<usize>| key.iter().map(|at| table.columns[*at].name.as_str()).collect::<Vec<_>>();
    let key = table.addresses().map(names).min().unwrap_or_default();
    let seed = combined(dialect, key.iter().filter_map(|name| hashes.get(name).cloned()));
    if key.is_empty() {
        hashes.insert(WHOLE_ROW, combined(dialect, hashes.values().cloned()));
    }
    let (mut digests, hashes) = (vec![Digest::default(); conditions.len().max(1)], Vec::from_iter(hashes));
    for some in hashes.chunks(COLUMNS_AT_ONCE) {
        let inner: String = some.iter().enumerate().map(|(at, (_, hash))| format!(", {hash} AS h{at}")).collect();
        let outer = (0..some.len()).map(|at| {
            // A CRC is linear, so it is squared: otherwise the sum would hardly depend on which row has which value.
            let mixed = dialect.either(
                format!("hashint8extended(h{at}, seed)"),
                format!("CAST(h{at} ^ seed AS UNSIGNED) * CAST(h{at} + seed & 4294967295 AS UNSIGNED)"),
            );
            format!(", SUM({mixed}), COUNT(h{at}), CASE WHEN MIN(h{at}) < MAX(h{at}) THEN 1 ELSE 0 END")
        });
        // `OFFSET 0` keeps PostgreSQL from working each hash out once for each aggregate.
        let query = format!(
            "SELECT {result}, COUNT(*){}
             FROM (SELECT {part} AS part, {seed} AS seed{inner} FROM {} WHERE {condition}{}) AS hashed{grouping}",
            outer.collect::<String>(),
            dialect.table(&table.name),
            dialect.either(" OFFSET 0", "")
        );
        let rows = match session.rows(&query).await? {
            Ok(rows) => rows,
            Err(rejection) => return Ok(Err(rejection)),
        };
        for cells in rows {
            let numbers =
                cells.iter().map(|cell| cell.text().map_or(Ok(0), str::parse)).collect::<Result<Vec<i128>, _>>()?;
            let ([part, rows], columns) = numbers.split_first_chunk().context("the server gave no count")?;
            let digest = digests.get_mut(usize::try_from(*part)?).context("the server gave a row too many")?;
            digest.rows = *rows;
            for ((name, _), own) in some.iter().zip(columns.chunks_exact(3)) {
                digest
                    .columns
                    .insert((*name).to_owned(), ColumnDigest { sum: own[0], values: own[1], varies: own[2] == 1 });
            }
        }
    }
    Ok(Ok(digests))
}

pub async fn digests(
    session: &mut dyn Client,
    schema: &Schema,
    clock: Clock,
    is_wanted: impl Fn(&TableName) -> bool,
) -> Result<Digests> {
    let has_rows = |it: &&Relation| it.kind == RelationKind::Table || schema.storage.contains_key(&it.name);
    let mut digests = Digests::new();
    for table in schema.relations.values().filter(has_rows).filter(|it| is_wanted(&it.name)) {
        let digest = match digest(session, table, clock).await? {
            // A materialized view that was never filled.
            Err(rejection) if rejection.sqlstate == "55000" => Digest::default(),
            digest => digest.with_context(|| format!("cannot read the rows of {}", table.name))?,
        };
        digests.insert(table.name.clone(), digest);
    }
    Ok(digests)
}

/// The columns that differ between two runs of the same migrations.
pub fn volatile(first: &Digests, second: &Digests) -> Columns {
    let mut columns = Columns::new();
    for (table, own, other) in first.iter().filter_map(|(table, own)| Some((table, own, second.get(table)?))) {
        let differing = own.columns.iter().filter(|(name, column)| other.columns.get(*name) != Some(column));
        columns.extend(differing.map(|(name, _)| (table.clone(), name.clone())));
    }
    columns
}

/// A table or a column that only one has is a difference of the schemas.
pub fn differences(original: &Digests, rewritten: &Digests, volatile: &Columns) -> Vec<String> {
    let mut found = Vec::new();
    for (table, own, other) in original.iter().filter_map(|(table, own)| Some((table, own, rewritten.get(table)?))) {
        if own.rows != other.rows {
            found.push(format!("{table} has {} rows, and not {}", other.rows, own.rows));
            continue;
        }
        for (name, own, other) in own.columns.iter().filter_map(|(name, it)| Some((name, it, other.columns.get(name)?)))
        {
            let is_same = match volatile.contains(&(table.clone(), name.clone())) {
                true => (own.values, own.varies) == (other.values, other.varies),
                false => own == other,
            };
            found.extend((!is_same).then(|| format!("{table}.{name} has other values")));
        }
    }
    found
}

pub async fn count_differing(
    session: &mut dyn Client,
    table: &TableName,
    first: &str,
    second: &str,
) -> Result<Result<usize, Rejection>> {
    let dialect = session.dialect();
    let (first, second, is) =
        (as_text(dialect, first), as_text(dialect, second), dialect.either("IS NOT DISTINCT FROM", "<=>"));
    let query = format!("SELECT COUNT(*) FROM {} WHERE NOT ({first} {is} {second})", dialect.table(table));
    match session.rows(&query).await? {
        Ok(rows) => {
            Ok(Ok(rows.concat().first().and_then(|it| it.text()).context("the server gave no count")?.parse()?))
        }
        Err(rejection) => Ok(Err(rejection)),
    }
}
