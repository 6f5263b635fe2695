//! Decides how many values each column has, and how the columns of a unique key share the work of telling rows apart.

use std::collections::BTreeSet;

use super::plan::{Plan, Source, TablePlan};
use super::values::Values;
use crate::snapshot::twin::Distinct;
use crate::twin::table::{Check, Key};
use crate::twin::value_type::UNLIMITED;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Role {
    /// Its values are spread as they were measured.
    Free,
    /// Each row has its own.
    Unique,
    /// The first of a composite key: each value has one run of places in its own shuffle of the rows.
    Lead,
    /// A digit of the place in the lead's shuffle. The digits together count further than a run is long.
    Digit { lead: usize, below: u64 },
}

/// How many values a source can have.
#[derive(Clone, Copy)]
struct Capacity {
    /// In any one row.
    anywhere: u64,
    /// As the only column of a key. Partitions have values of their own, which adds up.
    alone: u64,
}

/// The most rows that a key allows.
struct Shortage {
    rows: u64,
    key: Key,
}

impl Plan {
    /// Settles every table. A parent that loses rows may take some from its children, and one whose size is only a
    /// guess grows to what they need.
    pub fn settle_all(&mut self) {
        let order = self.parents_first();
        for _ in 0..50 {
            let sizes = |plan: &Self| plan.tables.iter().map(|table| (table.wanted, table.rows)).collect::<Vec<_>>();
            let before = sizes(self);
            for table in &order {
                if let Some(shortage) = self.settle(*table).filter(|it| it.rows > 0) {
                    self.grow_guessed_parent(*table, &shortage);
                }
            }
            if sizes(self) == before {
                return;
            }
        }
    }

    pub fn settle_table(&mut self, table: usize) {
        self.settle(table);
    }

    fn grow_guessed_parent(&mut self, table: usize, Shortage { rows, key }: &Shortage) {
        let (child, wanted) = (&self.tables[table], self.tables[table].wanted);
        let parents = key.columns.iter().filter_map(|column| self.source(table, *column).reference);
        let mut parents = parents.map(|reference| child.references[reference].parent);
        if let Some(parent) = parents.find(|it| self.tables[*it].is_guessed && self.tables[*it].wanted < wanted) {
            let parent = &mut self.tables[parent];
            parent.wanted = parent.wanted.saturating_mul(wanted.div_ceil(*rows)).min(wanted);
        }
    }

    /// Gives the first shortage, if there is one.
    fn settle(&mut self, table: usize) -> Option<Shortage> {
        let plan = &mut self.tables[table];
        (plan.rows, plan.limit) = (if plan.problem.is_some() { 0 } else { plan.wanted }, None);
        if plan.is_kept {
            return None;
        }
        let empty_parent = self.tables[table].references.iter().find(|reference| {
            let is_required = reference.columns.iter().all(|column| !self.catalog[table].columns[*column].is_nullable);
            is_required && self.tables[reference.parent].rows == 0
        });
        if let Some(reference) = empty_parent.filter(|_| self.tables[table].rows > 0) {
            let limit =
                format!("its foreign key {} needs rows in {}", reference.name, self.catalog[reference.parent].name);
            (self.tables[table].rows, self.tables[table].limit) = (0, Some(limit));
        }
        let mut first = None;
        for tries in 0.. {
            let capacities: Vec<_> = self.tables[table].sources.iter().map(|it| self.capacity(table, it)).collect();
            let plan = &mut self.tables[table];
            let Err(shortage) = plan.assign_roles(&capacities) else { break };
            plan.rows = shortage.rows.min(if tries < 10 { plan.rows.saturating_sub(1) } else { plan.rows / 2 });
            plan.limit = Some(format!("the columns of its unique key {} have no more values", shortage.key.name));
            first.get_or_insert(shortage);
        }
        first
    }

    /// The rows of the parent that a source may choose from. Another foreign key on the same columns narrows them.
    pub fn parent_rows(&self, table: usize, source: &Source) -> u64 {
        let references = &self.tables[table].references;
        let Some(own) = source.reference.map(|at| &references[at]) else { return UNLIMITED };
        let alike = references.iter().filter(|other| other.columns == own.columns);
        alike.map(|reference| self.tables[reference.parent].rows).min().unwrap_or(0)
    }

    fn capacity(&self, table: usize, source: &Source) -> Capacity {
        let parent_rows = self.parent_rows(table, source);
        let of = |values: &Values| match values {
            _ if source.is_pinned => parent_rows.min(1),
            // The author answers for it.
            Values::Expression(_) if source.shape.fill.is_some() => UNLIMITED,
            Values::Parent { from, to } => parent_rows.min(*to).saturating_sub(*from),
            values => values.capacity(),
        };
        if source.by_segment.is_empty() {
            return Capacity { anywhere: of(&source.values), alone: of(&source.values) };
        }
        let segments = self.tables[table].segment_rows().into_iter().enumerate();
        let each: Vec<_> = segments.map(|(at, rows)| (of(source.values_in(Some(at))), rows.end - rows.start)).collect();
        let fitting = |(values, rows): &(u64, u64)| {
            (u128::from(*values) * u128::from(self.tables[table].rows) / u128::from(*rows).max(1)).min(UNLIMITED.into())
                as u64
        };
        let used = || each.iter().filter(|(_, rows)| *rows > 0);
        Capacity { anywhere: used().map(|it| it.0).min().unwrap_or(1), alone: used().map(fitting).min().unwrap_or(1) }
    }
}

impl TablePlan {
    fn assign_roles(&mut self, capacities: &[Capacity]) -> Result<(), Shortage> {
        let rows = self.rows;
        for (source, capacity) in self.sources.iter_mut().zip(capacities) {
            let present = source.present_count(rows);
            let measured = match source.shape.distinct {
                Some(Distinct::Count(count)) => count,
                Some(Distinct::Share(share)) => (share * present as f64).round() as u64,
                None => present,
            };
            let most = if source.by_segment.is_empty() || source.is_pinned { capacity.anywhere } else { UNLIMITED };
            (source.distinct, source.role) = (measured.min(present).min(most).max(1), Role::Free);
        }
        self.unmet_predicates.clear();
        let members = |key: &Key| {
            let mut seen = BTreeSet::new();
            key.columns.iter().map(|column| self.source_of[*column]).filter(|it| seen.insert(*it)).collect::<Vec<_>>()
        };
        let mut keys: Vec<_> = self.keys.iter().map(|key| (members(key), key.clone())).collect();
        keys.sort_by_key(|(members, key)| (key.predicate.is_some(), members.len()));
        let mut met: Vec<Vec<usize>> = Vec::new();
        for (members, key) in keys.into_iter().filter(|_| rows > 1) {
            if met.iter().any(|other| other.iter().all(|member| members.contains(member))) {
                continue;
            }
            match (self.make_unique(&members, capacities), &key.predicate) {
                (Ok(()), _) => met.push(members),
                (Err(_), Some(predicate)) => self.unmet_predicates.push(Check {
                    title: format!("the unique index {}", key.name),
                    sql: format!("({predicate}) IS NOT TRUE"),
                }),
                (Err(rows), None) => return Err(Shortage { rows: rows.max(1), key }),
            }
        }
        Ok(())
    }

    /// The error is the most rows that these sources could tell apart.
    fn make_unique(&mut self, members: &[usize], capacities: &[Capacity]) -> Result<(), u64> {
        let (rows, sources) = (self.rows, &self.sources);
        let present = |at: usize| if capacities[at].alone == 0 { 0 } else { sources[at].present_count(rows) };
        let is_enough = |at: &usize| {
            let source = &sources[*at];
            // The server judges a generated column, from whatever it is made of.
            let is_given =
                matches!(source.values, Values::Expression(_)) && (members.len() == 1 || source.shape.fill.is_some());
            source.role == Role::Unique || present(*at) == 0 || is_given
        };
        if members.iter().any(is_enough) {
            return Ok(());
        }
        let may_stand_alone = |at: &usize| capacities[*at].alone >= present(*at);
        let is_nearly_unique = |at: &usize| sources[*at].distinct >= present(*at) && sources[*at].by_segment.is_empty();
        let natural = members.iter().copied().filter(may_stand_alone).find(is_nearly_unique);
        let fallback = members.iter().copied().filter(may_stand_alone).max_by_key(|at| sources[*at].distinct);
        let alone =
            |at: &usize| (u128::from(capacities[*at].alone) * u128::from(rows) / u128::from(present(*at))) as u64;
        let most_alone = members.iter().filter(|at| !may_stand_alone(at)).map(alone).max().unwrap_or(0);

        let unique = match natural {
            Some(at) => at,
            None => match self.combine(members, capacities) {
                Ok(()) => return Ok(()),
                Err(most_together) => fallback.ok_or(most_together.max(most_alone))?,
            },
        };
        let source = &mut self.sources[unique];
        (source.role, source.distinct) = (Role::Unique, source.present_count(rows).max(1));
        Ok(())
    }

    /// Makes one of them the lead and the others digits, or adds digits to what an earlier key made of one.
    fn combine(&mut self, members: &[usize], capacities: &[Capacity]) -> Result<(), u64> {
        let taken = members.iter().find_map(|at| match self.sources[*at].role {
            Role::Lead => Some((*at, *at, 1)),
            Role::Digit { lead, below: 1 } => Some((*at, lead, self.sources[*at].distinct)),
            _ => None,
        });
        let mut free: Vec<_> = members.iter().copied().filter(|at| self.sources[*at].role == Role::Free).collect();
        if members.len() < 2 || free.is_empty() {
            return Err(0);
        }
        let fixed = taken.map_or(1, |(at, ..)| self.sources[at].distinct);
        let mut counts: Vec<_> =
            free.iter().map(|at| self.sources[*at].distinct.min(capacities[*at].anywhere)).collect();
        let product = |counts: &[u64]| counts.iter().fold(fixed, |all, count| all.saturating_mul(*count));
        // The last column is most often a counter within the others, and the one to get more values.
        for at in (0..free.len()).rev() {
            let others = product(&[&counts[..at], &counts[at + 1..]].concat()).max(1);
            counts[at] = counts[at].max(self.rows.div_ceil(others).min(capacities[free[at]].anywhere));
        }
        if product(&counts) < self.rows {
            return Err(product(&counts));
        }
        free.iter().zip(&counts).for_each(|(at, count)| self.sources[*at].distinct = *count);
        let (lead, mut below) = match taken {
            Some((_, lead, below)) => (lead, below),
            None => {
                let lead = free.remove(0);
                self.sources[lead].role = Role::Lead;
                (lead, 1)
            }
        };
        for at in free {
            self.sources[at].role = Role::Digit { lead, below };
            below = below.saturating_mul(self.sources[at].distinct).min(UNLIMITED);
        }
        Ok(())
    }
}
