//! Names and values as SQL, for the rows that a migration tool writes to its history.

use super::{TableName, mysql, postgres};
use crate::server::Flavour;

#[derive(Clone, Copy, Debug)]
pub struct Dialect(pub Flavour);

impl Dialect {
    /// The first on PostgreSQL, the second on MySQL and MariaDB.
    pub fn either<T>(self, postgres: T, mysql: T) -> T {
        if self.0 == Flavour::Postgres { postgres } else { mysql }
    }

    pub fn name(self, name: &str) -> String {
        self.either::<fn(&str) -> String>(postgres::quote, mysql::quote)(name)
    }

    pub fn table(self, name: &TableName) -> String {
        format!("{}.{}", self.name(&name.schema), self.name(&name.table))
    }

    pub fn text(self, text: &str) -> String {
        self.either(format!("E'{}'", text.replace('\\', "\\\\").replace('\'', "''")), mysql::literal(text))
    }

    pub fn bytes(self, hex: &str) -> String {
        self.either(format!("pg_catalog.decode('{hex}', 'hex')"), format!("X'{hex}'"))
    }

    /// Makes names without a schema mean this one's.
    pub fn use_schema(self, schema: &str) -> String {
        self.either(format!("SET search_path = {}, public", self.name(schema)), format!("USE {}", self.name(schema)))
    }
}
