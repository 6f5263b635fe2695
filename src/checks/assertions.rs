//! The gate file's assertions on the data.

use std::hash::{DefaultHasher, Hash, Hasher};

use anyhow::{Context as _, Result};
use async_trait::async_trait;

use super::{Check, CheckResults, Context, Migrated};
use crate::engine::{CheckSession, Rejection, unless_transient};
use crate::sql::{Cell, Placeholder, Row, Template};
use crate::support::error::bad_input;
use crate::support::text::counted;

#[derive(Clone, Debug)]
pub struct Assertion {
    pub name: String,
    pub expectation: Expectation,
}

#[derive(Clone, Debug)]
pub enum Expectation {
    /// The two queries give the same rows, in whatever order.
    Same { before: String, after: String },
    /// Every value that the assertion gives is true. In it `:before` stands for what `before` gave.
    Holds { before: Option<String>, assertion: String },
}

#[derive(Default)]
pub struct Assertions {
    /// What each one's `before` query gave.
    captured: Vec<Answer>,
    failed: Vec<(String, String)>,
}

#[async_trait]
impl Check for Assertions {
    async fn before(&mut self, context: &Context) -> Result<()> {
        for assertion in &context.settings.checks {
            let mut session = context.session_without_time_limit().await?;
            self.captured.push(assertion.capture(session.as_mut(), context.show_values).await?);
        }
        Ok(())
    }

    async fn after(&mut self, context: &Context, _: &Migrated<'_>) -> Result<()> {
        for (assertion, before) in context.settings.checks.iter().zip(&self.captured) {
            let mut session = context.session_without_time_limit().await?;
            let failure = assertion.verify(session.as_mut(), before, context.show_values).await?;
            self.failed.extend(failure.map(|how| (assertion.name.clone(), how)));
        }
        Ok(())
    }

    fn conclude(self: Box<Self>, _: &Context, results: &mut CheckResults) {
        results.assertions = self.failed;
    }
}

/// A query's answer, in memory that does not grow with it.
#[derive(Default)]
struct Answer {
    columns: Vec<String>,
    first: Row,
    rows: usize,
    digest: u64,
    /// The rows that have a value other than true.
    untrue: usize,
}

async fn ask(session: &mut dyn CheckSession, query: &str) -> Result<Result<Answer, Rejection>> {
    let mut answer = Answer::default();
    let mut take = |columns: &[String], row: Row| {
        let mut hasher = DefaultHasher::new();
        row.iter().for_each(|cell| cell.comparable().hash(&mut hasher));
        answer.digest = answer.digest.wrapping_add(hasher.finish());
        answer.untrue += usize::from(!row.iter().all(|cell| matches!(cell.text(), Some("t" | "1"))));
        answer.rows += 1;
        if answer.rows == 1 {
            (answer.columns, answer.first) = (columns.to_vec(), row);
        }
    };
    session.run("START TRANSACTION READ ONLY").await??;
    let outcome = unless_transient(session.each_row(query, &mut take).await?)
        .context("cannot run one of the gate file's checks")?;
    session.run("ROLLBACK").await??;
    Ok(outcome.map(|_| answer))
}

impl Answer {
    fn value(&self, Placeholder { column, .. }: &Placeholder) -> Option<Cell> {
        let at = column
            .as_ref()
            .map_or(Some(0), |column| self.columns.iter().position(|own| own.eq_ignore_ascii_case(column)));
        self.first.get(at?).cloned()
    }

    fn shown(&self) -> String {
        self.first.iter().map(|cell| cell.text().unwrap_or("NULL")).collect::<Vec<_>>().join(", ")
    }
}

impl Assertion {
    pub fn sql(&self) -> impl Iterator<Item = &String> {
        match &self.expectation {
            Expectation::Same { before, after } => Some(before).into_iter().chain([after]),
            Expectation::Holds { before, assertion } => before.as_ref().into_iter().chain([assertion]),
        }
    }

    async fn capture(&self, session: &mut dyn CheckSession, show_values: bool) -> Result<Answer> {
        let mistake = |problem: String| bad_input!("check `{}` in the gate file: {problem}", self.name);
        let answer = match &self.expectation {
            Expectation::Same { before, .. } | Expectation::Holds { before: Some(before), .. } => {
                ask(session, before).await?.map_err(|rejection| {
                    mistake(format!(
                        "its `before` query fails before any migration has run: {}; write it for the old schema",
                        rejection.text(show_values)
                    ))
                })?
            }
            Expectation::Holds { before: None, .. } => Answer::default(),
        };
        if let Expectation::Holds { assertion, .. } = &self.expectation {
            let template = Template::new(session.dialect(), assertion);
            match template
                .placeholders()
                .find(|it| it.name != "before" || answer.rows != 1 || answer.value(it).is_none())
            {
                Some(Placeholder { name, .. }) if name != "before" => {
                    return Err(mistake(format!("there is no parameter `:{name}`, only `:before`")));
                }
                Some(Placeholder { column: Some(column), .. }) if answer.rows == 1 => {
                    return Err(mistake(format!(
                        "its `before` query has no column `{column}`, only {}",
                        answer.columns.join(", ")
                    )));
                }
                Some(_) => {
                    return Err(mistake(format!(
                        "`:before` needs a `before` query that gives one row, and there are {}",
                        answer.rows
                    )));
                }
                None => {}
            }
        }
        Ok(answer)
    }

    /// Says how it fails, if it does.
    async fn verify(
        &self,
        session: &mut dyn CheckSession,
        before: &Answer,
        show_values: bool,
    ) -> Result<Option<String>> {
        let query = match &self.expectation {
            Expectation::Same { after, .. } => after.clone(),
            Expectation::Holds { assertion, .. } => Template::new(session.dialect(), assertion)
                .filled(session.dialect(), |it| before.value(it).unwrap_or(Cell::Null)),
        };
        let after = match ask(session, &query).await? {
            Ok(answer) => answer,
            Err(rejection) => {
                return Ok(Some(format!("its query fails: {}", rejection.text(show_values))));
            }
        };
        Ok(Some(match self.expectation {
            Expectation::Holds { .. } if after.rows == 0 => {
                "its assertion gives no row, where it should give true".into()
            }
            Expectation::Holds { .. } if after.untrue == 0 => return Ok(None),
            Expectation::Holds { .. } if after.rows == 1 => "its assertion is not true".into(),
            Expectation::Holds { .. } => {
                format!("its assertion is not true in {} of {} rows", after.untrue, after.rows)
            }
            Expectation::Same { .. } if before.rows != after.rows => {
                format!("it gave {} before the migration, and {} after it", counted(before.rows, "row"), after.rows)
            }
            Expectation::Same { .. } if before.digest == after.digest => return Ok(None),
            Expectation::Same { .. } if after.rows > 1 => {
                format!("the values in its {} rows differ from those before the migration", after.rows)
            }
            Expectation::Same { .. } if show_values => {
                format!("it gave {} before the migration, and {} after it", before.shown(), after.shown())
            }
            Expectation::Same { .. } => {
                "its value differs from the one before the migration; pass --show-values to see both".into()
            }
        }))
    }
}
