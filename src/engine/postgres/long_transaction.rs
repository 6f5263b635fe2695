//! The long transaction. It is `REPEATABLE READ`, so it holds a snapshot while it is idle, as a running report does.
//! An index that is built concurrently waits for that snapshot.

use anyhow::Result;
use async_trait::async_trait;

use super::connection::{Connection, first_value};
use crate::engine::{LongTransactionSession, ObjectId, SessionId};
use crate::model::Access;

pub struct PostgresLongTransaction {
    connection: Connection,
    open: bool,
}

impl PostgresLongTransaction {
    pub fn new(connection: Connection) -> Self {
        Self { connection, open: false }
    }
}

#[async_trait]
impl LongTransactionSession for PostgresLongTransaction {
    fn session(&self) -> SessionId {
        self.connection.session
    }

    async fn hold(&mut self, tables: &[ObjectId], access: Access) -> Result<Vec<ObjectId>> {
        if !std::mem::replace(&mut self.open, true) {
            self.connection
                .batch_execute("BEGIN ISOLATION LEVEL REPEATABLE READ; SET LOCAL lock_timeout = '20ms'")
                .await?;
        }
        let oids = tables.iter().map(ObjectId::to_string).collect::<Vec<_>>().join(",");
        let writes = access == Access::Write;
        // Planning a query locks the table's indexes too, as running one does. A table that is newer than the snapshot
        // is not in `pg_class`, but `regclass` knows it.
        let sql = format!(
            "/* migration-gate */ DO $$ DECLARE t record; BEGIN
                FOR t IN
                    SELECT oid::regclass AS name, coalesce(relkind, 'r') AS relkind
                    FROM unnest('{{{oids}}}'::oid[]) AS wanted (oid) LEFT JOIN pg_catalog.pg_class USING (oid)
                LOOP
                    BEGIN
                        EXECUTE format('EXPLAIN SELECT FROM ONLY %s', t.name);
                        IF {writes} AND t.relkind IN ('r', 'p') THEN
                            EXECUTE format('LOCK TABLE ONLY %s IN ROW EXCLUSIVE MODE', t.name);
                        END IF;
                    EXCEPTION WHEN OTHERS THEN NULL;
                    END;
                END LOOP;
            END $$"
        );
        self.connection.batch_execute(&sql).await?;
        let held = r"
            SELECT DISTINCT relation::text
            FROM pg_catalog.pg_locks
            WHERE pid = pg_catalog.pg_backend_pid() AND locktype = 'relation'";
        let rows = self.connection.simple_query(held).await?;
        Ok(rows.iter().filter_map(first_value).map(ObjectId::new).collect())
    }

    async fn release(&mut self) -> Result<()> {
        self.open = false;
        Ok(self.connection.batch_execute("ROLLBACK").await?)
    }
}
