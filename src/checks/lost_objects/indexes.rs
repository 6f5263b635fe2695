//! For each index that is gone, asks the planner whether lookups on its first key have another.

use anyhow::Result;
use serde_json::Value;

use super::attachments::statement_to_blame;
use super::{Lost, LostKind};
use crate::checks::requests::Requests;
use crate::checks::transition::TablePair;
use crate::engine::{CheckSession, Client, Index, IndexKey, RelationKind};
use crate::model::Flavour;
use crate::sql::{Cell, Row};

pub struct MissingIndex<'a> {
    pair: &'a TablePair<'a>,
    index: &'a Index,
    /// Under its new name.
    first_key: IndexKey,
}

/// Not one that went with its first column, and no full-text index, whose `MATCH` is among the old version's queries.
pub fn missing<'a>(pair: &'a TablePair<'a>) -> Vec<MissingIndex<'a>> {
    let renamed = |key: &IndexKey| match key {
        IndexKey::Column(name) => Some(IndexKey::Column(pair.column(name)?.after.name.clone())),
        expression => Some(expression.clone()),
    };
    let missing = |index: &'a Index| {
        let keys: Option<Vec<_>> = index.keys.iter().map(renamed).collect();
        let is_it = |new: &Index| {
            (Some(&new.keys), &new.method, &new.predicate) == (keys.as_ref(), &index.method, &index.predicate)
                && (new.is_unique || !index.is_unique)
        };
        let first_key = renamed(index.keys.first()?)?;
        let is_missing = index.method != "fulltext" && !pair.after.indexes.iter().any(is_it);
        is_missing.then_some(MissingIndex { pair, index, first_key })
    };
    pair.before.indexes.iter().filter_map(missing).collect()
}

impl MissingIndex<'_> {
    pub async fn judge(self, session: &mut dyn CheckSession, requests: &Requests) -> Result<Option<Lost>> {
        let (Self { pair, index, .. }, dialect) = (&self, session.dialect());
        let (IndexKey::Column(shown) | IndexKey::Expression(shown)) = &self.first_key;
        let can_refresh = |index: &Index| {
            index.is_unique
                && index.predicate.is_none()
                && index.keys.iter().all(|key| matches!(key, IndexKey::Column(_)))
        };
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
                let sql = if let IndexKey::Column(name) = key { dialect.name(name) } else { format!("({shown})") };
                let scans = match dialect.0 {
                    Flavour::Postgres => self.scans_on_postgres(session, &sql).await?,
                    Flavour::Mysql | Flavour::Mariadb => self.scans_on_mysql(session, &sql).await?,
                };
                scans.then(|| LostKind::Index { key: shown.clone() })
            }
        };
        let keys: Vec<_> =
            index.keys.iter().map(|(IndexKey::Column(it) | IndexKey::Expression(it))| it.as_str()).collect();
        let named = ["drop", "invisible", "ignored"].iter().find_map(|verb| requests.saying(&[verb, &index.name]));
        let place = named.or_else(|| statement_to_blame(requests, pair, &keys.join(" ")));
        Ok(kind.map(|kind| Lost { table: pair.before.name.clone(), name: index.name.clone(), kind, place }))
    }

    /// With sequential scans discouraged, the plan shows what a table of any size could use. It may then read the
    /// whole of an index that has the key further back, which is a scan too.
    async fn scans_on_postgres(&self, session: &mut dyn CheckSession, key: &str) -> Result<bool> {
        let (dialect, predicate) = (session.dialect(), self.index.predicate.as_deref().unwrap_or("true"));
        let table = dialect.table(&self.pair.after.name);
        let explain = format!(
            r"
            SET LOCAL enable_seqscan = off;
            EXPLAIN (FORMAT JSON)
            SELECT * FROM {table} WHERE {key} = (SELECT {key} FROM {table} WHERE false) AND ({predicate})"
        );
        // Its expression or its predicate names a column that is gone, and so are the queries that used it.
        let Ok(rows) = session.try_rolled_back(&explain).await? else { return Ok(false) };
        let plan: Value = serde_json::from_str(first_cell(&rows).and_then(Cell::text).unwrap_or("null"))?;
        let mut used = Vec::new();
        if !looks_up(&plan[0]["Plan"], &mut used) {
            return Ok(true);
        }
        // On a small table the planner has no reason to prefer the index that begins with the key.
        let is_first = |index: &Index| index.keys.first() == Some(&self.first_key) && index.predicate.is_none();
        if self.pair.after.indexes.iter().any(is_first) {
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
            if session.rows(&query).await?.is_ok_and(|rows| rows.is_empty()) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// `possible_keys` does not depend on the table's size, but it takes a value of the column's type.
    async fn scans_on_mysql(&self, session: &mut dyn Client, key: &str) -> Result<bool> {
        let (dialect, mut keys) = (session.dialect(), None);
        let table = dialect.table(&self.pair.after.name);
        let sample = format!("SELECT {key} FROM {table} WHERE {key} IS NOT NULL LIMIT 1");
        let rows = session.rows(&sample).await?.unwrap_or_default();
        if let Some(value) = first_cell(&rows) {
            let mut take = |names: &[String], row: Row| {
                let cell = |name: &str| row.get(names.iter().position(|own| own == name)?)?.text();
                // No table is named where the optimizer saw that no row can match.
                keys = cell("table").map(|_| cell("possible_keys").is_some());
            };
            let explain =
                format!("EXPLAIN FORMAT=TRADITIONAL SELECT * FROM {table} WHERE {key} = {}", dialect.value(value));
            session.each_row(&explain, &mut take).await?.ok();
        }
        let is_first = |index: &Index| index.keys.first() == Some(&self.first_key) && index.method != "fulltext";
        // MySQL's skip scan lists an index that has the key further back.
        Ok(keys == Some(false) || !self.pair.after.indexes.iter().any(is_first))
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
