//! The gate file's keys on what must keep working: `compatibility`, `accept`, `checks` and `rollback`.

use serde::Deserialize;

use super::list::List;
use super::value::{Key, Scalar, Shell, Value, given, main_values, required};
use crate::checks::assertions::{Assertion, Expectation};
use crate::checks::tracked_writes::Tracked;
use crate::model::{FindingId, Pattern};
use crate::support::text::nearest;
use crate::verdict::Acceptance;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "keys such as `retired:`")]
pub struct Compatibility {
    pub retired: List<Value<Pattern>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "`id:`, `object:` and `reason:`")]
pub struct Accept {
    id: Value<AcceptedId>,
    object: Key<Pattern>,
    reason: Value<Reason>,
}

struct AcceptedId(String);

impl Scalar for AcceptedId {
    fn read(text: &str) -> Result<Self, String> {
        match text.trim().to_lowercase() {
            id if id == FindingId::NoVerdict.as_str() => {
                Err("a run with no verdict has measured nothing, so it cannot be accepted".into())
            }
            id => Ok(Self(id)),
        }
    }
}

/// A key of `findings:`.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct KnownId(pub String);

impl Scalar for KnownId {
    fn read(text: &str) -> Result<Self, String> {
        let AcceptedId(id) = AcceptedId::read(text)?;
        if FindingId::named(&id).is_some() {
            return Ok(Self(id));
        }
        let guess =
            nearest(&id, FindingId::ALL.iter().map(|id| id.as_str())).map(|guess| format!("; did you mean `{guess}`?"));
        Err(format!("there is no finding `{id}`{}", guess.unwrap_or_default()))
    }
}

struct Reason(String);

impl Scalar for Reason {
    fn read(text: &str) -> Result<Self, String> {
        if text.trim().is_empty() {
            Err("say why the finding is accepted; the report shows it".into())
        } else {
            Ok(Self(text.trim().into()))
        }
    }
}

impl From<Accept> for Acceptance {
    fn from(keys: Accept) -> Self {
        Self { id: keys.id.0.0, object: given(keys.object), reason: keys.reason.0.0, file: None }
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "keys such as `name:` and `assert:`")]
struct CheckKeys {
    name: String,
    before: Option<String>,
    after: Option<String>,
    assert: Option<String>,
}

#[derive(Deserialize)]
#[serde(try_from = "CheckKeys")]
pub struct Check(pub Assertion);

impl TryFrom<CheckKeys> for Check {
    type Error = String;

    fn try_from(CheckKeys { name, before, after, assert }: CheckKeys) -> Result<Self, String> {
        let expectation = match (before, after, assert) {
            (before, None, Some(assertion)) => Expectation::Holds { before, assertion },
            (Some(before), after, None) => Expectation::Same { after: after.unwrap_or_else(|| before.clone()), before },
            _ => {
                return Err(format!(
                    "check `{name}` needs `assert:`, a query that gives true, or else `before:`, \
                     a query whose rows `after:` must give too"
                ));
            }
        };
        Ok(Self(Assertion { name, expectation }))
    }
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Rollback {
    enabled: Key<bool>,
    pub command: Shell,
}

impl Rollback {
    pub fn is_on(&self) -> bool {
        self.enabled.as_ref().map_or(self.command.is_some(), |enabled| enabled.0)
    }
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Track {
    #[serde(deserialize_with = "required")]
    table: Key<Pattern>,
    column: Key<String>,
}

impl Track {
    pub fn tracked(self) -> Option<Tracked> {
        Some(Tracked { table: given(self.table)?, column: given(self.column) })
    }
}

main_values!(Rollback => enabled: bool, Track => table: Pattern);
