//! Reads the tables and columns of the statements that pg_dump writes.

use crate::model::TableName;
use crate::sql::postgres::quote;
use crate::sql::tokens::Token;

/// A table with the list of columns that follows it, if any.
#[derive(Debug)]
pub struct Columns {
    /// Its schema is empty where the statement gives none.
    pub table: TableName,
    pub columns: Vec<String>,
}

impl Columns {
    /// Reads `a.b (c, d)`.
    pub fn at(tokens: &[Token]) -> Option<Self> {
        let (schema, table, rest) = match tokens {
            [schema, dot, table, rest @ ..] if dot.is(".") => (schema.name()?, table, rest),
            [table, rest @ ..] => ("", table, rest),
            [] => return None,
        };
        Some(Self { table: TableName { schema: schema.into(), table: table.name()?.into() }, columns: list(rest) })
    }

    /// The first name after one of these words, past `IF NOT EXISTS` and the like.
    pub fn after(tokens: &[Token], words: &[&str]) -> Option<Self> {
        let rest = &tokens[tokens.iter().position(|token| token.is_any(words))? + 1..];
        Self::at(&rest[rest.iter().position(|token| !token.is_any(&["if", "not", "exists", "only"]))?..])
    }

    pub fn quoted_table(&self) -> String {
        match self.table.schema.as_str() {
            "" => quote(&self.table.table),
            schema => format!("{}.{}", quote(schema), quote(&self.table.table)),
        }
    }

    pub fn quoted_columns(&self) -> String {
        self.columns.iter().map(|name| quote(name)).collect::<Vec<_>>().join(", ")
    }

    pub fn shown(&self) -> String {
        format!("{}.{}", self.table.schema, self.table.table).trim_start_matches('.').to_owned()
    }
}

fn list(tokens: &[Token]) -> Vec<String> {
    let inner = tokens.split_first().filter(|(first, _)| first.is("(")).map_or(&[][..], |(_, rest)| rest);
    inner.iter().take_while(|token| !token.is(")")).filter_map(|token| token.name()).map(str::to_owned).collect()
}

/// The two ends of an `ALTER TABLE ... FOREIGN KEY`.
pub fn foreign_key(tokens: &[Token]) -> Option<(Columns, Columns)> {
    let key = tokens.windows(2).position(|pair| pair[0].is("foreign") && pair[1].is("key"))?;
    let child = Columns::after(tokens, &["table"]).filter(|_| tokens[0].is("alter"))?;
    Some((Columns { columns: list(&tokens[key + 2..]), ..child }, Columns::after(tokens, &["references"])?))
}
