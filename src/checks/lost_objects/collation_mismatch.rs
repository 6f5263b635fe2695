//! Joins that the server rejects because the migration gave one of their two columns another collation.

use anyhow::{Context as _, Result};

use super::columns::changed_collation;
use super::{Lost, LostKind};
use crate::checks::Context;
use crate::checks::transition::{ColumnPair, TablePair};
use crate::engine::{Client, Column, IndexKey, Relation};
use crate::model::Family;

/// Two columns that had one collation and now have two, and that look made for a join.
pub struct CollationMismatch<'a> {
    pair: &'a TablePair<'a>,
    column: &'a ColumnPair<'a>,
    other: (&'a Relation, &'a Column),
}

/// PostgreSQL lets any collation override the default one, so only MySQL and MariaDB have these.
pub fn find<'a>(context: &Context, pairs: &'a [TablePair<'a>]) -> Vec<CollationMismatch<'a>> {
    let tables = || pairs.iter().filter(|pair| pair.before.is_table());
    let columns = || tables().flat_map(|pair| pair.columns.iter().map(move |column| (pair, column)));
    let has_changed = |column: &ColumnPair| {
        context.rehearsal.flavour.family() == Family::Mysql && changed_collation(column).is_some()
    };
    let mut joins = Vec::new();
    for (pair, column) in columns().filter(|(_, column)| has_changed(column)) {
        let is_partner = |(other_pair, other): &(&TablePair, &ColumnPair)| {
            let (one, two) = ((pair.after, column.after), (other_pair.after, other.after));
            other.before.collation == column.before.collation
                && other.after.collation != column.after.collation
                && other_pair.after.name != pair.after.name
                && (refers_to(one, two) || refers_to(two, one))
        };
        let others = columns().filter(is_partner);
        joins.extend(others.map(|(other, it)| CollationMismatch { pair, column, other: (other.after, it.after) }));
    }
    joins
}

/// `stock.sku` or `stock.product_sku`, where `products.sku` is a unique key.
fn refers_to((_, column): (&Relation, &Column), (parent, key): (&Relation, &Column)) -> bool {
    let is_unique = parent.indexes.iter().any(|it| it.is_unique && it.keys == [IndexKey::Column(key.name.clone())]);
    let (name, key) = (column.name.to_lowercase(), key.name.to_lowercase());
    let stem = name.strip_suffix(&key).map(|prefix| prefix.trim_end_matches('_').trim_end_matches('y'));
    let is_generic = ["id", "name", "title", "key"].contains(&key.as_str());
    is_unique
        && stem.is_some_and(|stem| {
            if stem.is_empty() { !is_generic } else { parent.name.table.to_lowercase().starts_with(stem) }
        })
}

impl CollationMismatch<'_> {
    pub async fn judge(self, session: &mut dyn Client) -> Result<Option<Lost>> {
        let (dialect, Self { pair, column, other: (table, other) }) = (session.dialect(), self);
        let query = format!(
            "SELECT 1 FROM {} AS one JOIN {} AS two ON one.{} = two.{} LIMIT 0",
            dialect.table(&pair.after.name),
            dialect.table(&table.name),
            dialect.name(&column.after.name),
            dialect.name(&other.name)
        );
        let is_rejected = match session.run(&query).await? {
            Err(rejection) if rejection.full_message.contains("collation") => true,
            outcome => {
                outcome.map(|_| false).with_context(|| format!("cannot join {} to {}", pair.after.name, table.name))?
            }
        };
        Ok(changed_collation(column).filter(|_| is_rejected).map(|(from, to)| Lost {
            table: pair.before.name.clone(),
            name: column.before.name.clone(),
            kind: LostKind::CollationMix { from, to, other: format!("{}.{}", table.name, other.name) },
            place: pair.redefinition(column).map(|request| request.place),
        }))
    }
}
