//! Follows calls and `EXECUTE` into the routines and the prepared statements that earlier statements have defined.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::operation::{Create, ObjectKind, Operation};
use super::{Dialect, Parsed};

const DEEPEST: usize = 16;
const MOST_OPERATIONS: usize = 100_000;

/// Gives the body of a routine that no statement has defined, by its name in lower case.
pub type RoutineSource<'a> = &'a dyn Fn(&str) -> Option<&'a str>;

pub struct StoredCode<'a> {
    dialect: Dialect,
    source: RoutineSource<'a>,
    routines: HashMap<String, Arc<[Operation]>>,
    prepared: HashMap<String, Arc<[Operation]>>,
}

/// What one statement runs.
#[derive(Default)]
struct Run {
    operations: Vec<Operation>,
    /// Each routine is followed once.
    called: HashSet<String>,
    /// And each prepared statement once, until it is prepared again.
    executed: HashSet<String>,
}

impl<'a> StoredCode<'a> {
    pub fn new(dialect: Dialect, source: RoutineSource<'a>) -> Self {
        Self { dialect, source, routines: HashMap::new(), prepared: HashMap::new() }
    }

    /// All that the next statement runs, in order. A procedure or a prepared statement that is not known is `Unknown`.
    pub fn run(&mut self, statement: &Parsed) -> Vec<Operation> {
        let mut run = Run::default();
        statement.operations().for_each(|operation| self.follow(operation, &mut run, 0));
        run.operations
    }

    fn follow(&mut self, operation: &Operation, run: &mut Run, depth: usize) {
        let code = match operation {
            Operation::Create(Create { kind: ObjectKind::Function | ObjectKind::Procedure, name, body, .. }) => {
                self.routines.insert(name.name.to_lowercase(), body.as_slice().into());
                return run.operations.push(operation.clone());
            }
            Operation::Prepare { name, code } => {
                let code = match &code[..] {
                    [Operation::Execute(variable)] => self.prepared.get(variable).cloned(),
                    code => Some(code.into()),
                };
                self.prepared.insert(name.clone(), code.unwrap_or_else(|| [Operation::Unknown].into()));
                run.executed.remove(name);
                return;
            }
            Operation::Execute(name) if !run.executed.insert(name.clone()) => return,
            Operation::Execute(name) => self.prepared.get(name).cloned(),
            Operation::CallProcedure(name) | Operation::CallFunction(name) => {
                run.operations.push(operation.clone());
                let name = name.name.to_lowercase();
                let code = self.routine(&name);
                if !run.called.insert(name) || (code.is_none() && matches!(operation, Operation::CallFunction(_))) {
                    return;
                }
                code
            }
            _ => return run.operations.push(operation.clone()),
        };
        match code.filter(|_| depth < DEEPEST && run.operations.len() < MOST_OPERATIONS) {
            Some(code) => code.iter().for_each(|inner| self.follow(inner, run, depth + 1)),
            None => run.operations.push(Operation::Unknown),
        }
    }

    fn routine(&mut self, name: &str) -> Option<Arc<[Operation]>> {
        if !self.routines.contains_key(name) {
            self.routines.insert(name.to_owned(), self.dialect.parse_code((self.source)(name)?).inner.into());
        }
        self.routines.get(name).cloned()
    }
}
