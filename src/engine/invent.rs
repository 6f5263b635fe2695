//! Makes values up, where a real row's will not do. The server may reject any of them, which proves nothing.

use std::sync::atomic::{AtomicU64, Ordering};

use super::{Column, Index, Relation, TypeClass};
use crate::model::Family;
use crate::sql::{Cell, Dialect, Row};

static SERIAL: AtomicU64 = AtomicU64::new(0);

/// For a table that has no row to copy.
pub fn row(relation: &Relation) -> Row {
    let value = |column: &Column| {
        Cell::Text(match (column.labels.first(), column.class) {
            _ if column.is_nullable && column.is_reference => return Cell::Null,
            (Some(label), _) => label.clone(),
            (_, TypeClass::Document) => "{}".into(),
            (_, TypeClass::Date) => "2026-01-01".into(),
            (_, TypeClass::Uuid) => "00000000-0000-4000-8000-000000000001".into(),
            (_, TypeClass::Other) if column.is_nullable => return Cell::Null,
            _ => "1".into(),
        })
    };
    relation.columns.iter().map(value).collect()
}

/// A copy that differs from its model in every unique key but `kept`, as far as that can be had. Counters are left to
/// the caller.
pub fn distinct_copy(relation: &Relation, model: &Row, kept: Option<&Index>) -> Row {
    let kept = kept.map(|key| relation.positions(key)).unwrap_or_default();
    let mut row = model.clone();
    for key in &relation.keys {
        let mut own = relation.positions(key);
        own.retain(|at| !kept.contains(at));
        if own.iter().any(|at| relation.columns[*at].is_counter() || row[*at] != model[*at] || row[*at] == Cell::Null) {
            continue;
        }
        // A date may choose the partition, and a foreign key takes only its parent's values.
        own.retain(|at| !relation.columns[*at].is_reference && relation.columns[*at].is_settable());
        own.sort_by_key(|at| relation.columns[*at].class == TypeClass::Date);
        if let Some((at, cell)) = own.into_iter().find_map(|at| Some((at, unlike(&relation.columns[at], &model[at])?)))
        {
            row[at] = cell;
        }
    }
    row
}

/// What a counter is set to where its next number must not be used up. On MySQL a larger one would move the counter.
pub fn stand_in(dialect: Dialect, column: &Column, real: &Cell) -> Cell {
    match dialect.family() {
        Family::Postgres => unlike(column, real).unwrap_or_else(|| real.clone()),
        Family::Mysql => Cell::Number("0".into()),
    }
}

fn unlike(column: &Column, real: &Cell) -> Option<Cell> {
    let serial = SERIAL.fetch_add(1, Ordering::Relaxed);
    Some(Cell::Text(match column.class {
        TypeClass::Integer { largest } => (largest / 8 * 7 - serial % (largest / 2)).to_string(),
        TypeClass::Number => (900_000 + serial).to_string(),
        // The end is kept, so that an address stays an address.
        TypeClass::Text { length } => {
            let own = format!("q{serial:x}z");
            let room = usize::try_from(length).unwrap_or(usize::MAX);
            let real: Vec<_> = real.text()?.chars().collect();
            own.chars()
                .chain(real[real.len().saturating_sub(room.saturating_sub(own.len()))..].iter().copied())
                .take(room)
                .collect()
        }
        TypeClass::Bytes { length } => {
            return Some(Cell::Bytes((0..length.min(16)).map(|_| fastrand::u8(..)).collect()));
        }
        TypeClass::Uuid => format!("fedcba98-7654-4321-8000-{:012x}", serial % (1 << 48)),
        TypeClass::Date => format!("{}-{:02}-{:02}", 2037 - serial / 336 % 7, 1 + serial / 28 % 12, 1 + serial % 28),
        TypeClass::Boolean | TypeClass::Document | TypeClass::Other => return None,
    }))
}
