//! A function or a procedure, as its caller sees it.

use serde::{Deserialize, Serialize};

use crate::model::TableName;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Routine {
    pub name: TableName,
    pub is_procedure: bool,
    /// Those that a call passes.
    pub parameters: Vec<Parameter>,
    /// How many of the last ones a call may leave out.
    pub optional: usize,
    /// The columns of a function that returns rows.
    pub results: Vec<String>,
    /// None for a procedure, and where `results` has the columns.
    pub result_type: Option<String>,
    /// None for a language other than SQL and PL/pgSQL, and for an aggregate.
    pub code: Option<String>,
    /// Those of the snapshot's roles that may call it, superusers aside.
    pub roles: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Parameter {
    /// Empty where it has none.
    pub name: String,
    pub type_name: String,
    pub mode: Mode,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Mode {
    In,
    /// Or in and out.
    Out,
    Variadic,
}

impl Routine {
    pub fn signature(&self) -> String {
        let types: Vec<_> = self.parameters.iter().map(|parameter| parameter.type_name.as_str()).collect();
        format!("{}({})", self.name, types.join(", "))
    }
}
