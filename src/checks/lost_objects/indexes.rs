//! For each index that is gone, asks the planner whether lookups on its first key have another.

use anyhow::{Context, Result};
use serde_json::Value;

use super::statements::Statements;
use super::{Lost, LostKind};
use crate::engine::{CheckSession, Client, Index, IndexKey, RelationKind};
use crate::model::Family;
use crate::sql::operation::{Alteration, ObjectKind};
use crate::sql::{Cell, Row};

/// An undefined column, function, type or table, an ambiguous function, a wrong type or cast, a value that is no label.
const NO_LONGER_FITS: &[&str] = &["42703", "42883", "42704", "42P01", "3F000", "42725", "42804", "42846", "22P02"];

pub struct MissingIndex<'a> {
    sql: Statements<'a>,
    index: &'a Index,
    /// Under its new name.
    first_key: IndexKey,
}

impl<'a> MissingIndex<'a> {
    /// Not one that went with its first column, and no full-text index, whose `MATCH` is among the old version's queries.
    pub fn of(sql: Statements<'a>, index: &'a Index) -> Option<Self> {
        let renamed = |key: &IndexKey| match key {
            IndexKey::Column(name) => Some(IndexKey::Column(sql.pair.column(name)?.after.name.clone())),
            expression => Some(expression.clone()),
        };
        let keys: Option<Vec<_>> = index.keys.iter().map(renamed).collect();
        let is_it = |new: &Index| {
            (Some(&new.keys), &new.method, &new.predicate) == (keys.as_ref(), &index.method, &index.predicate)
                && (new.is_unique || !index.is_unique)
        };
        let first_key = renamed(index.keys.first()?)?;
        let is_missing = index.is_usable && index.method != "fulltext" && !sql.pair.after.indexes.iter().any(is_it);
        is_missing.then_some(Self { sql, index, first_key })
    }

    pub async fn judge(self, session: &mut dyn CheckSession) -> Result<Option<Lost>> {
        let (Self { sql, index, .. }, pair, dialect) = (&self, self.sql.pair, session.dialect());
        let (IndexKey::Column(shown) | IndexKey::Expression(shown)) = &self.first_key;
        let can_refresh = |index: &Index| index.is_unique && index.is_plain();
        let kind = match &self.first_key {
            _ if pair.after.kind == RelationKind::MaterializedView
                && can_refresh(index)
                && !pair.after.indexes.iter().any(can_refresh) =>
            {
                Some(LostKind::RefreshKey)
            }
            key if shown.is_empty() || !["btree", "hash"].contains(&index.method.as_str()) => {
                let is_replaced = pair.after.indexes.iter().any(|new| {
                    let is_alike = new.method == index.method || (new.method != "btree") == (index.method != "brin");
                    new.name == index.name || (is_alike && new.keys.contains(key))
                });
                (!is_replaced).then(|| LostKind::SpecialIndex { method: index.method.clone(), key: shown.clone() })
            }
            key => {
                let key = if let IndexKey::Column(name) = key { dialect.name(name) } else { format!("({shown})") };
                let scans = match dialect.family() {
                    Family::Postgres => self.scans_on_postgres(session, &key).await,
                    Family::Mysql => self.scans_on_mysql(session, &key).await,
                };
                let scans = scans.with_context(|| format!("cannot tell what replaces the index {}", index.name))?;
                scans.then(|| LostKind::Index { key: shown.clone() })
            }
        };
        let keys: Vec<_> =
            index.keys.iter().map(|(IndexKey::Column(it) | IndexKey::Expression(it))| it.as_str()).collect();
        let hides_it = |it: &Alteration| matches!(it, Alteration::SetIndexVisible { index: name, is_visible: false } if name.is(&index.name));
        let place = (sql.last_drop(ObjectKind::Index, &index.name))
            .or_else(|| sql.last_constraint_drop(&index.name))
            .or_else(|| sql.last_alteration(hides_it))
            .or_else(|| sql.implicit_drop(&keys.join(" ")));
        Ok(kind.map(|kind| Lost { table: pair.before.name.clone(), name: index.name.clone(), kind, place }))
    }

    /// With sequential scans discouraged, the plan shows what a table of any size could use. It may then read the
    /// whole of an index that has the key further back, which is a scan too.
    async fn scans_on_postgres(&self, session: &mut dyn CheckSession, key: &str) -> Result<bool> {
        let (dialect, predicate) = (session.dialect(), self.index.predicate.as_deref().unwrap_or("true"));
        let table = dialect.table(&self.sql.pair.after.name);
        let explain = format!(
            r"
            SET LOCAL enable_seqscan = off;
            EXPLAIN (FORMAT JSON)
            SELECT * FROM {table} WHERE {key} = (SELECT {key} FROM {table} WHERE false) AND ({predicate})"
        );
        let rows = match session.try_rolled_back(&explain).await? {
            // Its expression or its predicate no longer fits the columns, and nor do the queries that used it.
            Err(rejection) if NO_LONGER_FITS.contains(&rejection.sqlstate.as_str()) => return Ok(false),
            outcome => outcome?,
        };
        let plan: Value = serde_json::from_str(first_cell(&rows).and_then(Cell::text).unwrap_or("null"))?;
        let mut used = Vec::new();
        if !looks_up(&plan[0]["Plan"], &mut used) {
            return Ok(true);
        }
        // On a small table the planner has no reason to prefer the index that begins with the key.
        let is_first = |index: &Index| index.keys.first() == Some(&self.first_key) && index.predicate.is_none();
        if self.sql.pair.after.indexes.iter().any(is_first) {
            return Ok(false);
        }
        let (IndexKey::Column(own) | IndexKey::Expression(own)) = &self.first_key;
        for name in used {
            let query = format!(
                r"
                SELECT 1 FROM pg_index i JOIN pg_class c ON c.oid = i.indexrelid
                WHERE c.relname = {name} AND pg_get_indexdef(c.oid, 1, false) IN ({own}, quote_ident({own}))",
                name = dialect.text(name),
                own = dialect.text(own)
            );
            if session.rows(&query).await??.is_empty() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// `possible_keys` does not depend on the table's size, but it takes a value of the column's type.
    async fn scans_on_mysql(&self, session: &mut dyn Client, key: &str) -> Result<bool> {
        let is_first = |index: &Index| index.keys.first() == Some(&self.first_key) && index.method != "fulltext";
        // MySQL's skip scan would list an index that has the key further back.
        if !self.sql.pair.after.indexes.iter().any(is_first) {
            return Ok(true);
        }
        let (dialect, mut keys) = (session.dialect(), None);
        let table = dialect.table(&self.sql.pair.after.name);
        let sample = format!("SELECT {key} FROM {table} WHERE {key} IS NOT NULL LIMIT 1");
        let rows = session.rows(&sample).await??;
        if let Some(value) = first_cell(&rows) {
            let mut take = |names: &[String], row: Row| {
                let cell = |name: &str| row.get(names.iter().position(|own| own == name)?)?.text();
                // No table is named where the optimizer saw that no row can match.
                keys = cell("table").map(|_| cell("possible_keys").is_some());
            };
            let explain =
                format!("EXPLAIN FORMAT=TRADITIONAL SELECT * FROM {table} WHERE {key} = {}", dialect.value(value));
            session.each_row(&explain, &mut take).await??;
        }
        Ok(keys == Some(false))
    }
}

fn first_cell(rows: &[Row]) -> Option<&Cell> {
    rows.first()?.first()
}

/// Whether each table in the plan is reached through a condition on an index. Notes those indexes.
fn looks_up<'p>(node: &'p Value, indexes: &mut Vec<&'p str>) -> bool {
    if node["Parent Relationship"] == "InitPlan" {
        return true;
    }
    let index = node["Index Name"].as_str();
    indexes.extend(index);
    let is_scan = node["Node Type"] == "Seq Scan" || (index.is_some() && node["Index Cond"].is_null());
    !is_scan && node["Plans"].as_array().into_iter().flatten().all(|child| looks_up(child, indexes))
}
