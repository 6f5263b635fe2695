//! Sequences and `AUTO_INCREMENT`s, against the keys in use and the range of their columns.

use std::collections::HashMap;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::breaks::{Break, BreakKind};
use super::trial::{Matters, Trial};
use crate::engine::{Column, Counter, Relation, TypeClass};

/// So few ids, or as many as the table has rows, may be used up at any time.
const SOON: i128 = 100_000;

/// How far a column's counter is from each thing that would fail an insert.
#[derive(Clone, Serialize, Deserialize)]
struct Headroom {
    counter: Counter,
    type_name: String,
    /// The largest value of the column's type.
    largest: i128,
    /// How many ids come before the first that a row already has.
    until_key_in_use: Option<i128>,
}

impl Headroom {
    fn left(&self) -> i128 {
        let Counter { next, step, last_possible, .. } = self.counter;
        if step > 0 {
            last_possible.min(self.largest) - next + 1
        } else {
            next - last_possible.max(-self.largest - 1) + 1
        }
    }

    fn is_nearly_used_up(&self) -> bool {
        self.left() < self.counter.last_possible.abs().min(self.largest) / 10
    }
}

/// The counters of one table, by their columns' names.
#[derive(Default, Clone, Serialize, Deserialize)]
pub struct Counters(HashMap<String, Headroom>);

impl Counters {
    pub async fn read(trial: &mut Trial, relation: &Relation) -> Result<Self> {
        let (mut all, dialect) = (HashMap::new(), trial.dialect);
        for column in
            relation.columns.iter().filter(|it| it.is_counter() && matches!(it.class, TypeClass::Integer { .. }))
        {
            let what = format!("the next ids of {} were not compared with its keys", column.name);
            let counter = trial.session.counter(&relation.name, &column.name).await?;
            let Some(counter) = trial.answer(Matters::Always, &what, counter).flatten() else { continue };
            let (name, table, next) = (dialect.name(&column.name), dialect.table(&relation.name), counter.next);
            let (nearest, ahead) = if counter.step > 0 { ("MIN", ">=") } else { ("MAX", "<=") };
            let query = format!("SELECT {nearest}({name}) FROM {table} WHERE {name} {ahead} {next}");
            let Some(found) = trial.read(Matters::Always, &what, &query).await? else { continue };
            let key = found.concat().first().and_then(|cell| cell.text()?.parse::<i128>().ok());
            let until_key_in_use = key.map(|key| (key - next).abs());
            all.insert(
                column.name.clone(),
                Headroom { counter, type_name: column.type_name.clone(), largest: largest(column), until_key_in_use },
            );
        }
        Ok(Self(all))
    }

    /// What is wrong now and was not `before`. The messages give no key and no counter's value, which are rows' values.
    pub fn compared_with(&self, before: &Self, relation: &Relation, rows: u64) -> Vec<Break> {
        let soon = SOON.max(rows.into());
        let of_column = |column: &Column| {
            let (now, old) = (self.0.get(&column.name)?, before.0.get(&column.name));
            let is_new = |holds: &dyn Fn(&Headroom) -> bool| holds(now) && !old.is_some_and(holds);
            let counter =
                now.counter.sequence.as_ref().map_or("AUTO_INCREMENT".into(), |name| format!("the sequence {name}"));
            let of = format!("{counter} of {}", column.name);
            let is_widened =
                old.is_some_and(|old| old.largest < now.largest && old.largest == now.counter.last_possible);
            let (kind, error) = match now.until_key_in_use {
                _ if is_new(&|it| it.left() <= 0) => (BreakKind::Counter, format!("{of} has no id left that fits")),
                Some(0) if is_new(&|it| it.until_key_in_use.is_some_and(|ids| ids < soon)) => {
                    (BreakKind::Counter, format!("{of} is behind the keys: its next id is in use"))
                }
                Some(ids) if is_new(&|it| it.until_key_in_use.is_some_and(|ids| ids < soon)) => (
                    BreakKind::Counter,
                    format!("{of} is behind the keys: after {ids} inserts it gives an id that is in use"),
                ),
                Some(_) if is_new(&|it| it.until_key_in_use.is_some()) => {
                    (BreakKind::CounterRange, format!("{of} will reach keys that are in use"))
                }
                _ if is_widened => {
                    let (last, type_name) = (now.counter.last_possible, &now.type_name);
                    (
                        BreakKind::CounterRange,
                        format!("{of} still ends at {last}, though the column is now {type_name}"),
                    )
                }
                _ if is_new(&Headroom::is_nearly_used_up) => {
                    (BreakKind::CounterRange, format!("{of} has used nine tenths of its range"))
                }
                _ => return None,
            };
            let mut found = Break::new(kind, "inserts into", &relation.name, &[&column.name], error);
            found
                .names
                .extend(now.counter.sequence.iter().filter_map(|name| Some(name.rsplit_once('.')?.1.to_owned())));
            Some(found)
        };
        relation.columns.iter().filter_map(of_column).collect()
    }
}

fn largest(column: &Column) -> i128 {
    let type_name = column.type_name.to_lowercase();
    let bits = [("tinyint", 8), ("smallint", 16), ("mediumint", 24), ("int", 32)];
    let bits = bits.into_iter().find(|(name, _)| type_name.starts_with(name)).map_or(64, |(_, bits)| bits);
    (1 << (bits - u32::from(!type_name.contains("unsigned")))) - 1
}
