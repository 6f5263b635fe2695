//! Creates the roles that owners, grants and policies name, and that a dump of one database lacks.

use anyhow::{Context, Result};
use tokio_postgres::Client;

use crate::sql::postgres::quote;
use crate::sql::roles::NamedRole;

/// Creates those that the server lacks, and names them.
pub async fn create_missing(client: &Client, roles: Vec<NamedRole>) -> Result<Vec<String>> {
    let mut created = Vec::new();
    for NamedRole { name: role, .. } in roles {
        // The cast cuts a long name short, as a statement does; a parameter of type `name` would be refused.
        if client.query_opt("SELECT FROM pg_catalog.pg_roles WHERE rolname = $1::text::name", &[&role]).await?.is_none()
        {
            let sql = format!("CREATE ROLE {}", quote(&role));
            client.batch_execute(&sql).await.with_context(|| format!("cannot create a stub for the role {role}"))?;
            created.push(role);
        }
    }
    Ok(created)
}
