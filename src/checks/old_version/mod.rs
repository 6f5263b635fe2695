//! The running version, as far as its queries can be derived from the catalog, tried on each state of the schema.

mod affected;
mod breaks;
mod cached_queries;
mod changes;
mod checked_routine;
mod checked_table;
mod code;
mod controls;
mod counters;
mod dates;
mod derived_queries;
mod derived_query;
mod discarded_writes;
mod emptied_views;
mod empty_tables;
mod failure_cause;
mod focus;

mod new_children;
mod new_unique_keys;
mod parents_and_children;
mod refusing_settings;
mod role_queries;
mod sample_rows;
mod side_effects;
mod swapped_columns;
#[cfg(test)]
mod tests;
mod trial;

use std::collections::{BTreeSet, HashSet};

use anyhow::{Context as _, Result, bail};
use async_trait::async_trait;

use self::affected::{Affected, keep_names, stay_on_tables};

pub use self::breaks::{Break, BreakKind, Broken};
use self::cached_queries::CachedQueries;
use self::changes::Changes;
use self::checked_table::CheckedTable;
use self::code::operations_of;
use self::counters::Counters;
use self::derived_queries::DerivedQueries;
use self::empty_tables::EmptyTables;
use self::failure_cause::Schemas;
use self::focus::Focus;
use self::refusing_settings::RefusingSettings;
use self::trial::{Gap, GapCause, Matters, Stage, Trial};
use super::failure_history::Progress;

use super::{Check, CheckResults, Context, FailureWindow, Migrated};
use crate::engine::{Relation, RelationKind, Role, Schema, unless_denied};
use crate::model::{Pattern, TableName, Unchecked, any_matches};
use crate::rehearsal::{CommitPoint, StatementId};
use crate::sql::{Dialect, Operation, Statement};
use crate::support::error::bad_input;

/// Up to this many objects are all tried after a file that may have changed more than the tables that it names.
const SMALL_SCHEMA: usize = 50;
/// An object is tried as this many of its roles, beside those that the migration names: as the most where the migration
/// names the object, and else as many as its share of the trials allows.
const ROLES_TRIED: (usize, usize) = (8, 64);
const ROLE_TRIALS: usize = 500;

#[derive(Default)]
pub struct OldVersion {
    state: Option<State>,
    results: OldVersionResults,
    not_checked: Vec<Unchecked>,
}

struct State {
    trial: Trial,
    derived: DerivedQueries,
    empty_tables: EmptyTables,
    settings: RefusingSettings,
    /// Of the tables whose counters the migration may move, by their places among the derived ones.
    counters: Vec<(usize, Counters)>,
    /// The statements since the last file's end that may have changed the schema.
    file_changes: Vec<Statement>,
}

#[derive(Default)]
pub struct OldVersionResults {
    pub queries: usize,
    /// How many tables, views and routines the migrations could not have affected.
    pub unaffected: usize,
    /// The roles that some of them ran as.
    pub roles: Vec<String>,
    /// Those that the snapshot has. None where the gate may not read them.
    pub logins: Option<Vec<Role>>,
    /// What was not tried, and could hide no break.
    pub unchecked: Vec<Unchecked>,
    pub broken: Vec<FailureWindow<Broken>>,
    /// What fails, though nothing in the snapshot shows that the running version does it.
    pub risks: Vec<(TableName, Break)>,
    /// The queries that fail after the rollback, each with its object.
    pub after_rollback: Vec<(String, String)>,
}

/// What decides which queries are derived.
pub struct Scope<'a> {
    schema: &'a Schema,
    focus: &'a Focus,
    retired: &'a [Pattern],
    /// The gate file's, where it names them.
    roles: Option<&'a [String]>,
    /// Those that the migration names, where there are so many that a cap might leave one out.
    named_roles: BTreeSet<&'a String>,
}

impl Scope<'_> {
    fn is_retired(&self, object: &str) -> bool {
        any_matches(self.retired, object)
    }

    /// The roles to try an object as, given those that the snapshot gives it to, and the rest of those.
    fn roles_among<'a>(
        &'a self,
        given: &'a [String],
        is_named: bool,
        trial: &mut Trial,
    ) -> (Vec<&'a str>, Vec<String>) {
        if let Some(roles) = self.roles {
            return (roles.iter().map(String::as_str).collect(), Vec::new());
        }
        let (fewest, most) = ROLES_TRIED;
        let share = ROLE_TRIALS / (self.schema.relations.len() + self.schema.routines.len()).max(1);
        let (mut tried, mut others): (Vec<_>, Vec<_>) = given.iter().partition(|role| self.named_roles.contains(role));
        tried.extend(others.drain(..others.len().min(if is_named { most } else { share.clamp(fewest, most) })));
        if !others.is_empty() {
            let reason =
                format!("it was tried as {} of its {} roles; `workload.roles` chooses them", tried.len(), given.len());
            trial.not_tried(Matters::IfRightsChange, reason);
        }
        (tried.into_iter().map(String::as_str).collect(), others.into_iter().cloned().collect())
    }
}

impl State {
    /// A new connection takes the database's settings as they are now.
    async fn begin_last_pass(&mut self, context: &Context) -> Result<()> {
        (self.trial.session, self.trial.stage) = (context.engine().check_session().await?, Stage::Last);
        Ok(())
    }

    async fn counter_breaks(&mut self, objects: &[usize], schemas: Schemas<'_>) -> Result<Vec<(TableName, Break)>> {
        let mut found = Vec::new();
        for (at, old) in self.counters.iter().filter(|(at, _)| objects.binary_search(at).is_ok()) {
            let table = &self.derived.tables[*at].relation;
            let Some(relation) = schemas.now.successor_of(table) else { continue };
            let rows = schemas.before.storage.get(&table.name).map_or(0, |storage| storage.rows);
            self.trial.turn_to(&table.name);
            let breaks = Counters::read(&mut self.trial, relation).await?.compared_with(old, relation, rows);
            found.extend(breaks.into_iter().map(|it| (table.name.clone(), it)));
        }
        Ok(found)
    }
}

impl OldVersionResults {
    /// Lists each gap as harmless, or among those that are `not_checked`.
    fn sort_out(
        &mut self,
        gaps: &mut Vec<Gap>,
        before: &Schema,
        matters: impl Fn(&Gap) -> bool,
        not_checked: &mut Vec<Unchecked>,
    ) -> Result<()> {
        for gap in gaps.drain(..) {
            let list = match gap.cause {
                _ if self.explain(&gap, before) || !matters(&gap) => &mut self.unchecked,
                GapCause::Failed => bail!("cannot check {}: {}", gap.object, gap.reason),
                GapCause::DoesNotApply | GapCause::TimedOut => &mut *not_checked,
            };
            let unchecked = Unchecked { object: gap.object, reason: gap.reason };
            if !list.contains(&unchecked) {
                list.push(unchecked);
            }
        }
        Ok(())
    }

    /// A break at either end of a foreign key makes other queries fail too, for as long as it lasts. It makes none slow.
    fn explain(&self, gap: &Gap, before: &Schema) -> bool {
        let refers_to = |child: &TableName, parent: &TableName| {
            before.relations.get(child).is_some_and(|it| it.foreign_keys.iter().any(|key| key.parent == *parent))
        };
        let is_near = |it: &TableName| *it == gap.name || refers_to(it, &gap.name) || refers_to(&gap.name, it);
        let mut at_that_time = self.broken.iter().filter(|it| it.fixed_by.is_none() || gap.stage == Stage::HalfWay);
        gap.cause != GapCause::TimedOut && at_that_time.any(|window| is_near(&window.what.name))
    }

    /// Adds a break that no query showed, unless one did show it.
    fn add(&mut self, name: TableName, found: Break, end: Progress) {
        let lasting = self.broken.iter_mut().find(|window| window.what.name == name && window.fixed_by.is_none());
        match lasting {
            _ if found.kind.is_only_a_risk() => self.risks.push((name, found)),
            Some(window) if window.what.breaks.iter().any(|it| it.objects == found.objects) => {}
            Some(window) => window.what.breaks.push(found),
            None => self.broken.push(FailureWindow::lasting(Broken { name, breaks: vec![found] }, end)),
        }
    }
}

/// The tables and views whose columns the pending migrations may change, as far as can be told before they run.
pub fn may_be_reshaped(context: &Context) -> Vec<&Relation> {
    let statements: Vec<_> = context.plan().migrations.iter().flat_map(|migration| &migration.statements).collect();
    let is_known = context.plan().command.is_none() && stay_on_tables(&statements, &context.before);
    let focus = if is_known {
        Focus::on(Dialect(context.rehearsal.flavour), &statements, &context.before)
    } else {
        Focus::everywhere()
    };
    context.before.relations.values().filter(|it| focus.is_on(it) || !it.depends_on.is_empty()).collect()
}

/// The gate file's, or else all that the snapshot gives a table or a view to.
fn roles_in_use(context: &Context) -> Vec<&String> {
    match &context.settings.roles {
        Some(roles) => roles.iter().collect(),
        None => context.before.relations.values().flat_map(|relation| &relation.roles).collect(),
    }
}

#[async_trait]
impl Check for OldVersion {
    async fn before(&mut self, context: &Context) -> Result<()> {
        let (plan, schema, mut session) = (context.plan(), &*context.before, context.engine().check_session().await?);
        let statements: Vec<_> = plan.migrations.iter().flat_map(|migration| &migration.statements).collect();
        let focus = if plan.command.is_some() {
            Focus::everywhere()
        } else {
            Focus::on(session.dialect(), &statements, schema)
        };
        for role in context.settings.roles.as_deref().unwrap_or_default() {
            if let Err(rejection) = session.try_as(role, "SELECT 1").await? {
                return Err(bad_input!(
                    "`workload.roles` names {role}, which cannot be used: {rejection}; \
                     name a role that the snapshot has"
                ));
            }
        }
        let all_roles: BTreeSet<_> = roles_in_use(context).into_iter().collect();
        let may_be_capped = all_roles.len() > ROLES_TRIED.0;
        let scope = Scope {
            named_roles: all_roles.into_iter().filter(|role| may_be_capped && focus.names(role)).collect(),
            schema,
            focus: &focus,
            retired: &context.settings.retired,
            roles: context.settings.roles.as_deref(),
        };
        // A rollback does not give back the ids that a trigger, a routine or a role's insert takes, and the migration
        // may count on the next one.
        let may_use_ids = scope.roles.is_some()
            || !schema.routines.is_empty()
            || schema.relations.values().any(|it| it.has_triggers || !it.roles.is_empty());
        let resets = if may_use_ids { session.counter_resets().await? } else { Vec::new() };
        let mut cached = CachedQueries::read(context.cache_entry.as_ref(), &scope);
        let mut trial = Trial::new(session, Stage::Before, context.show_values);
        let derived = DerivedQueries::derive(&mut trial, context.engine(), &scope, &mut cached).await?;
        if !resets.is_empty() {
            let unmoved: HashSet<_> = trial.session.counter_resets().await?.into_iter().collect();
            for reset in resets.iter().filter(|reset| !unmoved.contains(*reset)) {
                unless_denied(trial.session.run(reset).await?)
                    .context("cannot give back the ids that the checks used")?;
            }
        }
        let mut counters = Vec::new();
        for (at, CheckedTable { relation, .. }) in derived.tables.iter().enumerate() {
            if relation.kind == RelationKind::Table && (focus.is_on(relation) || focus.may_move_counters()) {
                trial.turn_to(&relation.name);
                let known = match cached.counters.get(&mut trial, |_| true) {
                    Some(known) => known,
                    None => Counters::read(&mut trial, relation).await?,
                };
                cached.counters.keep(&trial, &known);
                counters.extend(trial.new_gaps().is_empty().then_some((at, known)));
            }
        }
        if let Err(error) = cached.save() {
            tracing::debug!("the derived queries are not cached: {error:#}");
        }
        let workload_commits = context.apps.iter().flat_map(|app| &app.queries).any(|it| it.query.commits);
        trial.stage = Stage::HalfWay;
        self.results.logins = trial.session.logins().await.context("cannot read the roles")?;
        self.state = Some(State {
            settings: RefusingSettings::read(trial.session.as_mut()).await?,
            trial,
            derived,
            empty_tables: EmptyTables::new(workload_commits),
            counters,
            file_changes: Vec::new(),
        });
        Ok(())
    }

    async fn between(&mut self, context: &Context, point: &CommitPoint<'_>) -> Result<()> {
        let Some(State { trial, derived, empty_tables, settings, file_changes, .. }) = &mut self.state else {
            return Ok(());
        };
        let (dialect, operations) = (trial.dialect, operations_of(&point.statements, &context.before));
        if settings.may_be_changed_by(&operations.concat()) {
            settings.look(trial.session.as_mut(), &roles_in_use(context), point.into()).await?;
        }
        empty_tables.look(trial, &derived.tables, &operations, point.into()).await?;
        let (before, changes) = (&*context.before, point.statements.iter().filter(|it| it.effect.may_change_schema()));
        let known = file_changes.len();
        file_changes.extend(changes.map(|it| (*it).clone()));
        let changes_schema = file_changes.len() > known;
        let whole_file = if point.ends_file { std::mem::take(file_changes) } else { Vec::new() };
        let whole_file: Vec<_> = whole_file.iter().collect();
        let affected = match () {
            () if whole_file.is_empty() || derived.count() > SMALL_SCHEMA => None,
            () if stay_on_tables(&whole_file, before) => Some(Affected::by_text(&whole_file, before, dialect)),
            () => Some(Affected::All),
        };
        if !changes_schema && affected.is_none() {
            return Ok(());
        }
        let focus = if changes_schema { Focus::on(dialect, &point.statements, before) } else { Focus::default() };
        let objects = derived.due(&affected.unwrap_or(Affected::Only(HashSet::new())), &focus);
        if objects.is_empty()
            || (keep_names(&point.statements, before)
                && derived.work_unchanged(trial, &objects, before, point.into()).await?)
        {
            return Ok(());
        }
        let now = context.schema(trial.session.as_mut()).await?;
        derived.try_again(trial, &objects, Schemas { before, now: &now }, point.into()).await
    }

    async fn after(&mut self, context: &Context, migrated: &Migrated<'_>) -> Result<()> {
        let Self { state: Some(state), results, not_checked } = self else { return Ok(()) };
        let (dialect, statements) = (Dialect(context.rehearsal.flavour), &migrated.statements);
        let mut operations = operations_of(statements, &context.before).concat();
        let affected = match migrated.seen.command.sampled {
            // Not all of the command's statements are known.
            Some(_) => {
                operations.push(Operation::Unknown);
                Affected::All
            }
            None => Affected::at_the_end(statements, migrated.transition(context), dialect),
        };
        let (schemas, end) = (Schemas { before: &context.before, now: &migrated.schema }, migrated.end());
        let objects = state.derived.due(&affected, &Focus::default());
        state.begin_last_pass(context).await?;
        // Before the inserts, which take ids.
        let mut further = state.counter_breaks(&objects, schemas).await?;
        let State { trial, derived, empty_tables, settings, .. } = state;
        derived.try_again(trial, &objects, schemas, end).await?;
        (results.broken, results.risks) = (derived.take_failures(), std::mem::take(&mut derived.risks));
        further.extend(new_unique_keys::breaks(trial, &derived.tables, context, migrated, &operations).await?);
        further.extend(emptied_views::among(trial, &derived.tables, schemas).await?);
        further.into_iter().for_each(|(name, found)| results.add(name, found, end));
        empty_tables.look_at_the_end(trial, &derived.tables, statements, &context.before, end).await?;
        settings.look(trial.session.as_mut(), &roles_in_use(context), end).await?;
        results.broken.extend(empty_tables.take_refilled().chain(settings.take_failure()));
        (results.queries, results.roles) = (derived.queries(&objects), derived.roles(&objects));
        results.unaffected = derived.count() - objects.len();
        let changes = Changes::of(dialect, schemas, &operations);
        if context.before.hides_grants && context.settings.roles.is_none() {
            let reason = "the gate's user may not read the grant tables, so no query was tried as an account".into();
            let list = if changes.has_revoke { &mut *not_checked } else { &mut results.unchecked };
            list.push(Unchecked { object: "grants".into(), reason });
        }
        let matters = |it: &Gap| affected.includes(&it.name.table) && changes.make_it_matter(&it.name, it.matters);
        results.sort_out(&mut trial.gaps, &context.before, matters, not_checked)
    }

    async fn after_rollback(&mut self, context: &Context, now: &Schema) -> Result<()> {
        let Self { state: Some(state), results, not_checked, .. } = self else { return Ok(()) };
        let at = Progress { after: StatementId::default(), run_time: std::time::Duration::ZERO };
        let all = Vec::from_iter(0..state.derived.count());
        state.begin_last_pass(context).await?;
        state.derived.try_again(&mut state.trial, &all, Schemas { before: &context.before, now }, at).await?;
        for broken in state.derived.take_failures().into_iter().flat_map(|window| window.what.breaks) {
            let how = format!("{} fail: {}", broken.action, broken.error);
            results.after_rollback.extend(broken.objects.into_iter().map(|object| (object, how.clone())));
        }
        let is_compatible = results.after_rollback.is_empty();
        let matters = |it: &Gap| it.matters == Matters::Always && (is_compatible || it.cause == GapCause::TimedOut);
        results.sort_out(&mut state.trial.gaps, &context.before, matters, not_checked)
    }

    fn conclude(mut self: Box<Self>, _: &Context, results: &mut CheckResults) {
        self.results.broken.extend(self.state.iter_mut().flat_map(|state| state.derived.take_failures()));
        results.not_checked.extend(self.not_checked);
        results.old_version = self.results;
    }
}
