//! The gate file's `budget`.

use std::collections::BTreeMap;
use std::time::Duration;

use bytesize::ByteSize;
use serde::Deserialize;

use super::value::{HasMainValue, Key, Scalar, Value, given};
use crate::model::Pattern;
use crate::rehearsal::Limits;

const SECONDS_IN_A_DAY: f64 = 86_400.0;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Keys {
    block: Key<Duration>,
    sla: Key<Sla>,
    tables: BTreeMap<String, Value<Duration>>,
    total: Key<Duration>,
    runtime: Key<Duration>,
    disk: Key<ByteSize>,
    log: Key<ByteSize>,
    replica_lag: Key<Duration>,
    kill: Key<bool>,
}

#[derive(Default, Deserialize)]
#[serde(try_from = "Keys")]
pub struct Budget {
    pub block: Option<Duration>,
    pub limits: Limits,
    pub kills: Option<bool>,
}

impl TryFrom<Keys> for Budget {
    type Error = &'static str;

    fn try_from(keys: Keys) -> Result<Self, Self::Error> {
        if keys.block.is_some() && keys.sla.is_some() {
            return Err("`block` and `sla` both say how long a query may wait; keep one of them");
        }
        let tables = keys.tables.into_iter().map(|(name, budget)| (Pattern(name), budget.0)).collect();
        Ok(Self {
            block: given(keys.block).or(given(keys.sla).map(|sla| sla.0)),
            limits: Limits {
                tables,
                total: given(keys.total),
                runtime: given(keys.runtime),
                disk: given(keys.disk).map(|size| size.0),
                log: given(keys.log).map(|size| size.0),
                replica_lag: given(keys.replica_lag),
            },
            kills: given(keys.kill),
        })
    }
}

impl HasMainValue for Budget {
    type Main = Duration;

    fn with_main(main: Value<Duration>) -> Self {
        Self { block: Some(main.0), ..Self::default() }
    }
}

/// What an availability leaves of a day.
struct Sla(Duration);

impl Scalar for Sla {
    fn read(text: &str) -> Result<Self, String> {
        let percent = text.trim().trim_end_matches('%').trim().replace(',', ".").parse::<f64>().ok();
        let allowed = percent
            .filter(|percent| (50.0..100.0).contains(percent))
            .map(|percent| (SECONDS_IN_A_DAY * 10.0 * (100.0 - percent)).round());
        allowed
            .filter(|milliseconds| *milliseconds >= 1.0)
            .map(|milliseconds| Self(Duration::from_millis(milliseconds as u64)))
            .ok_or_else(|| format!("`{text}` is not an availability; write a percentage below 100, like 99.9%"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_availability_allows_its_share_of_a_day() {
        let allowed = |text| Sla::read(text).map(|sla| sla.0.as_millis()).ok();
        assert_eq!(["99.9%", "99.99 %", "99,999"].map(allowed), [Some(86_400), Some(8_640), Some(864)]);
        assert_eq!(["100%", "0.999", "NaN", "high", "99.99999999999"].map(allowed), [None; 5]);
    }
}
