//! Decides what becomes of a dump's statement that fails because the clone is not production's host.

use anyhow::Result;

use super::gaps::{Gaps, SUPABASE_SCHEMAS};
use super::names::{Columns, foreign_key};
use super::stub_objects::{self, SUPABASE_FUNCTIONS, SUPABASE_USERS};
use crate::engine::Rejection;
use crate::engine::postgres::connection::{Connection, DIALECT};
use crate::model::TableName;
use crate::snapshot::extensions::{self, Undefined, known};
use crate::sql::Operation;
use crate::sql::operation::{Alter, Create, DropObjects, Name, ObjectKind};
use crate::sql::postgres::{quote, tokens};
use crate::sql::tokens::Tokens;

pub enum Outcome {
    /// The statement is left out, or was carried out in another way.
    Settled,
    /// What it lacked is there now.
    Retry,
    Failed,
}

pub struct Repair<'a> {
    /// A superuser's session of its own, since the dump may have changed its session's role.
    pub connection: &'a Connection,
    pub gaps: &'a mut Gaps,
    pub stub_tables: &'a mut Vec<TableName>,
    pub may_name_foreign_objects: bool,
}

impl Repair<'_> {
    pub async fn statement(&mut self, sql: &str, rejection: &Rejection) -> Result<Outcome> {
        let (tokens, message) = (tokens(sql), rejection.unredacted.as_str());
        let (operation, undefined) = (DIALECT.parse(sql).operation, Undefined::in_error(message));
        if let Some(name) = extensions::created_by(&tokens) {
            return self.extension(name, rejection).await;
        } else if message.starts_with("permission denied to change owner of ") {
            return self.owner_that_must_be_superuser(sql, &tokens).await;
        } else if message == "unrecognized privilege type \"maintain\"" {
            // New in version 17.
            let others = sql.replacen(",MAINTAIN", "", 1).replacen("MAINTAIN,", "", 1);
            return Ok(if others == sql || self.run(&others).await? { Outcome::Settled } else { Outcome::Failed });
        } else if tokens.starts_with(&["security", "label"]) && message.contains("provider") {
            return Ok(Outcome::Settled);
        } else if let Some((child, parent)) = foreign_key(&operation)
            && self.gaps.stub_schemas.contains(&parent.table.schema)
        {
            return self.referenced_table(&child, &parent, rejection).await;
        } else if message.contains("has no default operator class for access method") {
            let name = if message.ends_with("\"gist\"") { "btree_gist" } else { "btree_gin" };
            return self.omitted_extension(name, "public").await;
        }
        let Some(undefined) = undefined else { return Ok(Outcome::Failed) };
        if let Some(target) = Columns::written_by(&operation)
            && ["relation", "schema", "column"].contains(&undefined.kind)
        {
            return self.rows(&target, &undefined).await;
        } else if self.is_about_what_is_left_out(&operation, &tokens, &undefined) {
            return Ok(Outcome::Settled);
        }
        self.referenced_object(&tokens, &undefined).await
    }

    async fn run(&self, sql: &str) -> Result<bool> {
        Ok(self.connection.run(sql).await?.is_ok())
    }

    async fn stub(&mut self, what: String, sql: &str) -> Result<Outcome> {
        if !self.run(sql).await? {
            return Ok(Outcome::Failed);
        }
        self.gaps.stubs.insert(what);
        Ok(Outcome::Retry)
    }

    async fn schema(&mut self, name: &str) -> Result<Outcome> {
        let sql = format!("CREATE SCHEMA {0}; GRANT USAGE ON SCHEMA {0} TO PUBLIC", quote(name));
        self.gaps.stub_schemas.insert(name.to_owned());
        Ok(if self.run(&sql).await? { Outcome::Retry } else { Outcome::Failed })
    }

    async fn extension(&mut self, name: String, rejection: &Rejection) -> Result<Outcome> {
        let message = rejection.unredacted.as_str();
        if let Some(Undefined { kind: "schema", schema: Some(schema), .. }) = Undefined::in_error(message) {
            return self.schema(schema).await;
        }
        let required = message.strip_prefix("required extension \"").and_then(|rest| rest.split('"').next());
        let is_lacking = extensions::not_installed(message).is_some()
            || extensions::is_not_preloaded(message)
            || required.is_some_and(|required| self.gaps.extensions.contains(required))
            || message.starts_with("could not load library")
            || rejection.sqlstate == "58P01";
        if !is_lacking {
            return Ok(Outcome::Failed);
        }
        self.gaps.extensions.insert(name);
        Ok(Outcome::Settled)
    }

    /// `pg_dump --schema` writes no `CREATE EXTENSION`.
    async fn omitted_extension(&mut self, name: &str, schema: &str) -> Result<Outcome> {
        let sql = format!("CREATE EXTENSION {} WITH SCHEMA {} CASCADE", quote(name), quote(schema));
        let Err(rejection) = self.connection.run(&sql).await? else {
            self.gaps.stubs.insert(format!("extension {name}"));
            return Ok(Outcome::Retry);
        };
        self.gaps.extensions.extend(extensions::not_installed(&rejection.unredacted).map(str::to_owned));
        Ok(Outcome::Failed)
    }

    /// Only a superuser can be given an event trigger or a foreign-data wrapper, but need not stay one.
    async fn owner_that_must_be_superuser(&self, sql: &str, tokens: &Tokens<'_>) -> Result<Outcome> {
        let Some(role) = tokens.last().and_then(|token| token.name()).map(quote) else { return Ok(Outcome::Failed) };
        let is_superuser = "SELECT FROM pg_roles WHERE oid = to_regrole($1) AND rolsuper";
        let changed = self.connection.query_opt(is_superuser, &[&role]).await?.is_none()
            && self.run(&format!("ALTER ROLE {role} SUPERUSER; {sql}\n; ALTER ROLE {role} NOSUPERUSER")).await?;
        Ok(if changed { Outcome::Settled } else { Outcome::Failed })
    }

    async fn rows(&mut self, target: &Columns, undefined: &Undefined<'_>) -> Result<Outcome> {
        let schema = target.table.schema.as_str();
        let is_left_out = if undefined.kind != "column" {
            !self.gaps.extensions.is_empty() || self.gaps.lacks_schema(schema) || SUPABASE_SCHEMAS.contains(&schema)
        } else if self.stub_tables.contains(&target.table) {
            let added = self.run(&stub_objects::add_columns(target, std::iter::repeat("text"))).await?;
            return Ok(if added { Outcome::Retry } else { Outcome::Failed });
        } else {
            // Another version of an extension has other columns.
            let sql = r"
                SELECT FROM pg_depend
                WHERE classid = 'pg_class'::regclass AND objid = to_regclass($1) AND deptype = 'e'";
            !self.connection.query(sql, &[&target.quoted_table()]).await?.is_empty()
        };
        if !is_left_out {
            return Ok(Outcome::Failed);
        }
        self.gaps.unloaded_tables.insert(target.shown());
        Ok(Outcome::Settled)
    }

    /// Each of the application's own objects is either created or ends the restore. So a statement that only adds to an
    /// object which is not there is about one of an extension, or of the host.
    fn is_about_what_is_left_out(&self, operation: &Operation, tokens: &Tokens, undefined: &Undefined) -> bool {
        use ObjectKind::{Extension, Function, Policy, Publication, Sequence, Trigger, View};
        let is_of_extension =
            |schema: &str| self.gaps.extensions.iter().filter_map(|name| known(name)).any(|it| it.owns_schema(schema));
        let is_in_extension = |name: &Name| name.schema.as_deref().is_some_and(is_of_extension);
        let is_lacking =
            undefined.schema.is_some_and(|schema| is_of_extension(schema) || self.gaps.lacks_schema(schema));
        let may_be_foreign = self.may_name_foreign_objects || !self.gaps.stub_schemas.is_empty();
        match operation {
            Operation::Grant(_) | Operation::Comment => may_be_foreign,
            _ if tokens.starts_with(&["security", "label"]) => may_be_foreign,
            Operation::Select if tokens.contains(&["setval", "("]) => self.may_name_foreign_objects || is_lacking,
            Operation::Alter(Alter { kind: Extension, .. }) | Operation::Drop(DropObjects { kind: Extension, .. }) => {
                !self.gaps.extensions.is_empty()
            }
            Operation::Alter(Alter { kind: Publication, .. }) => is_lacking,
            // pgsodium generates views in Vault's schema, and pg_dump takes them for the application's.
            Operation::Create(Create { kind: View | Function, name, .. })
            | Operation::Alter(Alter { kind: View | Sequence | Function, name, .. }) => is_in_extension(name),
            Operation::AlterTable(_)
            | Operation::CreateIndex(_)
            | Operation::Create(Create { kind: Policy | Trigger, .. }) => {
                operation.table().is_some_and(is_in_extension)
            }
            _ => false,
        }
    }

    async fn referenced_object(&mut self, tokens: &Tokens<'_>, undefined: &Undefined<'_>) -> Result<Outcome> {
        if self.gaps.extensions.iter().filter_map(|name| known(name)).any(|it| it.provides(undefined)) {
            return Ok(Outcome::Failed);
        }
        if let Some((extension, schema)) = undefined.extension().zip(undefined.schema) {
            return self.omitted_extension(extension.name, schema).await;
        }
        // A query's error names the table even where the whole schema is missing.
        if let Some(schema) = undefined.schema.filter(|_| undefined.kind == "relation")
            && self.connection.query("SELECT FROM pg_namespace WHERE nspname = $1::text", &[&schema]).await?.is_empty()
        {
            self.schema(schema).await?;
        }
        let is_stub = undefined.schema.is_some_and(|schema| self.gaps.stub_schemas.contains(schema));
        match (undefined.kind, undefined.schema, undefined.name) {
            ("schema", Some(schema), _) => self.schema(schema).await,
            ("publication", _, Some(name)) if name.starts_with("supabase_realtime") => {
                self.stub(format!("publication {name}"), &format!("CREATE PUBLICATION {}", quote(name))).await
            }
            ("relation", Some("auth"), Some("users")) if is_stub => self.supabase_users().await,
            ("function", Some("auth"), Some("uid" | "jwt" | "role" | "email")) if is_stub => {
                self.stub("auth's functions".into(), SUPABASE_FUNCTIONS).await
            }
            // Such as Supabase's webhooks, which must not be called anyway.
            ("function", Some(schema), Some(name)) if is_stub && tokens.contains(&["for", "each"]) => {
                let function = format!("{}.{}()", quote(schema), quote(name));
                let body = "BEGIN IF TG_OP = 'DELETE' THEN RETURN OLD; END IF; RETURN NEW; END";
                let sql = format!("CREATE FUNCTION {function} RETURNS trigger LANGUAGE plpgsql AS $$ {body} $$");
                self.stub(format!("function {schema}.{name}"), &sql).await
            }
            _ => Ok(Outcome::Failed),
        }
    }

    async fn supabase_users(&mut self) -> Result<Outcome> {
        self.stub_tables.push(TableName { schema: "auth".into(), table: "users".into() });
        self.stub("table auth.users".into(), &format!("{SUPABASE_USERS}; {SUPABASE_FUNCTIONS}")).await
    }

    /// Makes a table that has the columns and the keys that the foreign key refers to.
    async fn referenced_table(&mut self, child: &Columns, parent: &Columns, rejection: &Rejection) -> Result<Outcome> {
        let (types, table) = (stub_objects::types_of(self.connection, child).await?, parent.quoted_table());
        if rejection.sqlstate == "42P01" {
            if parent.shown() == "auth.users" && (parent.columns != ["id"] || types == ["uuid"]) {
                return self.supabase_users().await;
            }
            self.stub_tables.push(parent.table.clone());
            let sql = format!("CREATE TABLE {table} (); GRANT REFERENCES ON {table} TO PUBLIC");
            return self.stub(format!("table {}", parent.shown()), &sql).await;
        }
        let sql = match rejection.sqlstate.as_str() {
            _ if !self.stub_tables.contains(&parent.table) => return Ok(Outcome::Failed),
            "42703" => stub_objects::add_columns(parent, types.iter().map(String::as_str)),
            "42830" => format!("ALTER TABLE {table} ADD UNIQUE ({})", parent.quoted_columns()),
            "23503" => stub_objects::fill(child, parent),
            _ => return Ok(Outcome::Failed),
        };
        Ok(if self.run(&sql).await? { Outcome::Retry } else { Outcome::Failed })
    }
}
