//! Stand-ins for the objects that a dump of some schemas refers to in others, such as Supabase's `auth.users`.

use anyhow::Result;

use super::names::Columns;
use crate::engine::postgres::connection::Connection;
use crate::model::TableName;
use crate::sql::postgres::quote;

/// The columns that applications read. The rows of a data file add the rest, as text.
pub const SUPABASE_USERS: &str = r"
    CREATE TABLE auth.users (
        id uuid PRIMARY KEY DEFAULT md5(random()::text)::uuid,
        instance_id uuid, aud varchar(255), role varchar(255), email varchar(255), phone text,
        raw_app_meta_data jsonb, raw_user_meta_data jsonb, is_anonymous boolean, is_sso_user boolean,
        created_at timestamptz, updated_at timestamptz, deleted_at timestamptz, invited_at timestamptz,
        confirmed_at timestamptz, email_confirmed_at timestamptz, phone_confirmed_at timestamptz,
        last_sign_in_at timestamptz, banned_until timestamptz);
    GRANT REFERENCES, TRIGGER ON auth.users TO PUBLIC";

/// As on Supabase, they give NULL outside a request.
pub const SUPABASE_FUNCTIONS: &str = r"
    CREATE OR REPLACE FUNCTION auth.jwt() RETURNS jsonb LANGUAGE sql STABLE
        AS $$ SELECT nullif(current_setting('request.jwt.claims', true), '')::jsonb $$;
    CREATE OR REPLACE FUNCTION auth.uid() RETURNS uuid LANGUAGE sql STABLE AS $$ SELECT (auth.jwt() ->> 'sub')::uuid $$;
    CREATE OR REPLACE FUNCTION auth.role() RETURNS text LANGUAGE sql STABLE AS $$ SELECT auth.jwt() ->> 'role' $$;
    CREATE OR REPLACE FUNCTION auth.email() RETURNS text LANGUAGE sql STABLE AS $$ SELECT auth.jwt() ->> 'email' $$";

/// The type of each column, as SQL.
pub async fn types_of(connection: &Connection, of: &Columns) -> Result<Vec<String>> {
    let sql = r"
        SELECT format_type(atttypid, atttypmod) FROM pg_attribute
        WHERE attrelid = to_regclass($1) AND attname = ANY ($2::text[])
        ORDER BY array_position($2::text[], attname::text)";
    let rows = connection.query(sql, &[&of.quoted_table(), &of.columns]).await?;
    Ok(rows.iter().map(|row| row.try_get(0)).collect::<Result<_, _>>()?)
}

pub fn add_columns<'a>(to: &Columns, types: impl IntoIterator<Item = &'a str>) -> String {
    let add = |(name, kind): (&String, &str)| format!("ADD COLUMN IF NOT EXISTS {} {kind}", quote(name));
    let additions: Vec<_> = to.columns.iter().zip(types).map(add).collect();
    format!("ALTER TABLE {} {}", to.quoted_table(), additions.join(", "))
}

/// Gives the parent a row for each key that the child refers to.
pub fn fill(child: &Columns, parent: &Columns) -> String {
    let (keys, table) = (child.quoted_columns(), child.quoted_table());
    format!(
        r"INSERT INTO {} ({})
          SELECT DISTINCT {keys} FROM {table} WHERE ROW({keys}) IS NOT NULL ORDER BY {keys}
          ON CONFLICT DO NOTHING",
        parent.quoted_table(),
        parent.quoted_columns()
    )
}

/// The foreign keys to this table, as child and parent.
pub async fn foreign_keys_to(connection: &Connection, table: &TableName) -> Result<Vec<(Columns, Columns)>> {
    let sql = r"
        SELECT n.nspname::text, c.relname::text,
            ARRAY(SELECT attname::text FROM pg_attribute WHERE attrelid = k.conrelid AND attnum = ANY (k.conkey)
                  ORDER BY array_position(k.conkey, attnum)),
            ARRAY(SELECT attname::text FROM pg_attribute WHERE attrelid = k.confrelid AND attnum = ANY (k.confkey)
                  ORDER BY array_position(k.confkey, attnum))
        FROM pg_constraint k JOIN pg_class c ON c.oid = k.conrelid JOIN pg_namespace n ON n.oid = c.relnamespace
        WHERE k.contype = 'f' AND k.confrelid = to_regclass(format('%I.%I', $1::text, $2::text))
        ORDER BY k.oid";
    let mut keys = Vec::new();
    for row in connection.query(sql, &[&table.schema, &table.table]).await? {
        let child = TableName { schema: row.try_get(0)?, table: row.try_get(1)? };
        let parent = Columns { table: table.clone(), columns: row.try_get(3)? };
        keys.push((Columns { table: child, columns: row.try_get(2)? }, parent));
    }
    Ok(keys)
}
