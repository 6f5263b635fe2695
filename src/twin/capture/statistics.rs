//! Measures a table: rows and NULLs exactly, and the rest on a seeded sample. The servers' own statistics are not used,
//! since they differ from one `ANALYZE` to the next, and MySQL has few.

use anyhow::Result;

use crate::engine::{Client, Column};
use crate::model::Family;
use crate::snapshot::twin::{
    ColumnShape, Distinct, LARGE_VALUE, LargeValues, PartitionShape, TableShape, TextForm, sample_rows,
};
use crate::twin::table::Table;
use crate::twin::value_type::{Kind, Type};

/// Of fewer values, the order and the skew could tell a boolean or an enum in a given row, and the mean width a
/// value's length. They get neither order, skew nor form, and a width that is rounded up to a power of two.
const FEW_VALUES: f64 = 20.0;
/// In a smaller table, the pages' own overhead hides what a row takes.
const ROWS_FOR_SIZE: u64 = 1000;
const SAMPLE: &str = "migration_gate_sample";

pub async fn measure(session: &mut dyn Client, table: &Table, with_columns: bool) -> Result<TableShape> {
    let dialect = session.dialect();
    let all = table.columns.iter().zip(&table.types);
    let (columns, types): (Vec<_>, Vec<_>) = all.filter(|(column, _)| with_columns && !column.is_generated).unzip();
    let counts: String = columns.iter().map(|column| format!(", count({})", dialect.name(&column.name))).collect();
    let counts = numbers(session, &format!("SELECT count(*){counts} FROM {}", table.own_rows())).await?;
    let rows = counts.first().copied().unwrap_or(0.0);
    let mut shape = TableShape {
        name: table.name.clone(),
        line: 0,
        rows: rows as u64,
        is_guessed: false,
        row_bytes: (rows as u64 >= ROWS_FOR_SIZE).then(|| table.bytes() / rows as u64),
        partitions: Vec::new(),
        columns: columns.iter().map(|it| ColumnShape { name: it.name.clone(), ..ColumnShape::default() }).collect(),
    };
    for partition in table.leaves.iter().filter(|_| with_columns) {
        let from = match dialect.family() {
            Family::Postgres => dialect.table(&partition.name),
            Family::Mysql => {
                format!("{} PARTITION ({})", dialect.table(&table.name), dialect.name(&partition.name.table))
            }
        };
        let rows = session.number(&format!("SELECT count(*) FROM {from}")).await?;
        shape.partitions.push(PartitionShape { name: partition.name.clone(), line: 0, rows });
    }
    if rows == 0.0 || columns.is_empty() {
        return Ok(shape);
    }

    let wanted = sample_rows(rows, table.bytes() as f64);
    let sampled = take_sample(session, table, &columns, (wanted / rows).min(1.0)).await?;
    for (at, (value_type, shape)) in types.into_iter().zip(&mut shape.columns).enumerate() {
        let present = counts.get(at + 1).copied().unwrap_or(0.0);
        shape.nulls = 1.0 - present / rows;
        if present > 0.0 {
            let sample =
                Sample { family: dialect.family(), kind: &value_type.kind, value: format!("c{at}"), rows: sampled };
            let values = sample.spread(session, present, shape).await?;
            sample.widths(session, value_type, values, shape).await?;
        }
    }
    let drop = match dialect.family() {
        Family::Postgres => "DROP TABLE",
        Family::Mysql => "DROP TEMPORARY TABLE",
    };
    session.run(&format!("{drop} {SAMPLE}")).await??;
    Ok(shape)
}

/// The one row of a query for aggregates, with NULL as 0.
async fn numbers(session: &mut dyn Client, sql: &str) -> Result<Vec<f64>> {
    Ok(session.texts(sql).await?.concat().iter().map(|text| text.parse().unwrap_or(0.0)).collect())
}

/// Copies a share of the rows, numbered by their place in the table, and counts them.
async fn take_sample(session: &mut dyn Client, table: &Table, columns: &[&Column], share: f64) -> Result<f64> {
    let (dialect, from) = (session.dialect(), table.own_rows());
    let list: Vec<_> =
        columns.iter().enumerate().map(|(at, it)| format!("{} AS c{at}", dialect.name(&it.name))).collect();
    let list = list.join(", ");
    let sql = match dialect.family() {
        Family::Postgres => format!(
            r"CREATE TEMPORARY TABLE {SAMPLE} AS
              SELECT row_number() OVER () AS place, {list} FROM {from} TABLESAMPLE BERNOULLI ({}) REPEATABLE (1)",
            share * 100.0
        ),
        // Without the hint, an index that covers the columns would give its own order.
        Family::Mysql => format!(
            r"CREATE TEMPORARY TABLE {SAMPLE} (place INT AUTO_INCREMENT PRIMARY KEY)
              SELECT {list} FROM {from} USE INDEX () WHERE RAND(1) < {share}"
        ),
    };
    session.run(&sql).await??;
    Ok(session.number(&format!("SELECT count(*) FROM {SAMPLE}")).await? as f64)
}

struct Sample<'a> {
    family: Family,
    kind: &'a Kind,
    /// The column's name in the sample.
    value: String,
    rows: f64,
}

impl Sample<'_> {
    fn has_fixed_width(&self) -> bool {
        use Kind::*;
        matches!(self.kind, Number { .. } | Boolean | Date | Timestamp | Time | Uuid | Enum(_))
    }

    /// The value as text or bytes.
    fn spelled(&self) -> String {
        let value = &self.value;
        match (self.family, self.kind) {
            (_, Kind::Bytes { .. }) | (Family::Mysql, Kind::Text { .. }) => value.clone(),
            (Family::Postgres, _) => format!("{value}::text"),
            (Family::Mysql, _) => format!("CAST({value} AS BINARY)"),
        }
    }

    /// Measures the distinct values, the skew and the order, and gives the number of values in the sample.
    async fn spread(&self, session: &mut dyn Client, present: f64, shape: &mut ColumnShape) -> Result<f64> {
        let (value, spelled) = (&self.value, self.spelled());
        // Not every type can be sorted, and a long value sorts by its beginning.
        let keys = match (self.family, self.kind) {
            _ if self.has_fixed_width() => format!("{value} AS head, 0 AS hash"),
            (Family::Postgres, Kind::Bytes { .. }) => {
                format!("substring({value} FOR 40) AS head, md5({value}) AS hash")
            }
            (Family::Postgres, _) => format!("left({spelled}, 40) COLLATE \"C\" AS head, hashtext({spelled}) AS hash"),
            (Family::Mysql, _) => format!("CAST(LEFT({spelled}, 40) AS BINARY) AS head, CRC32({spelled}) AS hash"),
        };
        let sql = format!(
            r"SELECT count(*), sum(size), sum(CASE WHEN size = 1 THEN 1 ELSE 0 END), max(size),
                     sum(places), sum(middle * places), sum(size * middle * middle)
              FROM (SELECT size, places, sum(size) OVER (ORDER BY head, hash) - size / 2.0 AS middle
                    FROM (SELECT head, hash, count(*) AS size, sum(place) AS places
                          FROM (SELECT place, {keys} FROM {SAMPLE} WHERE {value} IS NOT NULL) AS keyed
                          GROUP BY head, hash) AS grouped) AS ranked"
        );
        let [seen, values, singles, commonest, places, products, squares] = numbers(session, &sql).await?[..] else {
            anyhow::bail!("the server gave no statistics")
        };
        if values == 0.0 {
            return Ok(0.0);
        }
        // Haas and Stokes' estimator, as in PostgreSQL's ANALYZE.
        let distinct = (values * seen / (values - singles + singles * values / present)).clamp(seen, present.max(seen));
        shape.distinct = Some(match distinct / present {
            share if share >= 0.1 && (distinct > FEW_VALUES || share >= 1.0) => Distinct::Share(share.min(1.0)),
            _ => Distinct::Count(distinct.round() as u64),
        });
        if values >= FEW_VALUES {
            let mean = values / seen;
            shape.skew = if commonest > mean + 5.0 * mean.sqrt() + 5.0 { commonest / values } else { 0.0 };
            // The slope of the rows' places over their values' ranks, which ties do not flatten.
            let variance = squares - values.powi(3) / 4.0;
            let slope =
                if seen > 1.0 { (products - places * values / 2.0) / variance * values / self.rows } else { 0.0 };
            shape.order = Some(if slope.abs() > 0.05 { slope.clamp(-1.0, 1.0) } else { 0.0 });
        }
        Ok(values)
    }

    async fn widths(
        &self,
        session: &mut dyn Client,
        value_type: &Type,
        values: f64,
        shape: &mut ColumnShape,
    ) -> Result<()> {
        let (value, spelled) = (&self.value, self.spelled());
        if values == 0.0 || (self.has_fixed_width() && self.family == Family::Mysql) {
            return Ok(());
        }
        let is_text = matches!(self.kind, Kind::Text { .. });
        let bytes = match value_type.cast.as_deref() {
            _ if self.has_fixed_width() => format!("pg_column_size({value})"),
            // Its text has quotes and commas, and its stored form has a header for each word.
            Some("tsvector") => format!("pg_column_size({value}) * 2 / 3"),
            _ => format!("octet_length({spelled})"),
        };
        let (compressed, matches) = match self.family {
            Family::Postgres => (format!("pg_column_size({value})"), "~"),
            Family::Mysql => (format!("length(COMPRESS({spelled}))"), "REGEXP"),
        };
        let spaces = format!("octet_length({spelled}) - octet_length(replace({spelled}, ' ', ''))");
        let items = format!("cardinality({value})");
        let matching = |pattern: &str| match is_text {
            true => format!("CASE WHEN left({spelled}, 40) {matches} '{pattern}' THEN 1 END"),
            false => "0".into(),
        };
        let forms = ["^[0-9]{1,18}$", "^[0-9a-fA-F]{8}(-[0-9a-fA-F]{4}){3}-[0-9a-fA-F]{12}$", "^[{] *[\"}]"];
        let sql = format!(
            r"SELECT sum({bytes}), count(CASE WHEN {bytes} > {LARGE_VALUE} THEN 1 END),
                     sum(CASE WHEN {bytes} > {LARGE_VALUE} THEN {bytes} END),
                     sum(CASE WHEN {bytes} > {LARGE_VALUE} THEN {compressed} END), sum({}), avg({}), sum({})
              FROM {SAMPLE} WHERE {value} IS NOT NULL",
            if is_text { &spaces } else { "0" },
            if matches!(self.kind, Kind::Array(_)) { &items } else { "0" },
            forms.map(matching).join("), sum("),
        );
        let [all, large, large_bytes, stored, spaces, items, ref forms @ ..] = numbers(session, &sql).await?[..] else {
            anyhow::bail!("the server gave no statistics")
        };
        let mean = |bytes: f64, count: f64| match (bytes / count.max(1.0)).round() as u64 {
            mean if count < FEW_VALUES && mean > 0 => mean.next_power_of_two(),
            mean => mean,
        };
        shape.width = Some(mean(all - large_bytes, values - large));
        shape.items = matches!(self.kind, Kind::Array(_)).then(|| mean(items * values, values));
        shape.large = (large > 0.0).then(|| LargeValues {
            share: large / values,
            width: mean(large_bytes, large).min(1 << 30),
            compressed: ((stored / large_bytes).min(1.0) * 100.0).ceil() / 100.0,
        });
        if values >= FEW_VALUES {
            shape.spaces = (spaces / all.max(1.0) * 100.0).round().min(100.0) / 100.0;
            shape.form =
                TextForm::ALL.into_iter().zip(forms).find(|(_, count)| **count == values).map(|(form, _)| form);
        }
        Ok(())
    }
}
