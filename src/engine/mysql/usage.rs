//! Reads the binary log's size and position, and the sizes of InnoDB's files.

use std::collections::HashMap;

use anyhow::{Context, Result, bail, ensure};
use async_trait::async_trait;

use super::connection::{Connection, Row, SYSTEM_SCHEMAS};
use crate::engine::{DiskUse, Endpoint, LogPosition, ObjectSize, ObjectSizes, UsageReader};
use crate::model::TableName;
use crate::sql::Dialect;

pub struct MysqlUsageReader {
    connection: Connection,
    /// InnoDB counts an index's pages when it is built, and after that at moments of its own. So the first count
    /// stands, and only indexes that come or go show a change.
    index_bytes: HashMap<(TableName, String), u64>,
}

impl MysqlUsageReader {
    pub fn new(connection: Connection) -> Self {
        Self { connection, index_bytes: HashMap::new() }
    }

    /// Each file's name and size, the oldest first.
    async fn binary_logs(&mut self) -> Result<Option<Vec<(String, u64)>>> {
        let read = |row: Row| Some((row.first()?.clone(), row.get(1)?.parse().ok()?));
        Ok(self.connection.rows("SHOW BINARY LOGS").await?.ok().map(|rows| rows.into_iter().filter_map(read).collect()))
    }

    async fn table_files(&mut self) -> Result<Option<ObjectSizes>> {
        let view = if self.connection.is_mariadb { "innodb_sys_tablespaces" } else { "innodb_tablespaces" };
        let sql = format!("SELECT name, space, file_size FROM information_schema.{view} ORDER BY space");
        let Ok(rows) = self.connection.text_rows(&sql).await? else { return Ok(None) };
        let mut sizes = ObjectSizes::new();
        for [name, space, bytes] in &rows {
            let Some(table) = table_of(name) else { continue };
            let size = sizes.entry((table, None)).or_insert(ObjectSize { bytes: 0, file: None });
            size.bytes += bytes.parse::<u64>().unwrap_or_default();
            size.file.get_or_insert_default().push_str(&format!("{space} "));
        }
        Ok(Some(sizes))
    }

    /// InnoDB keeps a full-text index in tables of its own, which count for the table that has the index.
    async fn fold_full_text_files(&mut self, sizes: &mut ObjectSizes) -> Result<()> {
        let files: Vec<_> =
            sizes.keys().filter_map(|key| Some((key.clone(), full_text_owner(&key.0.table)?))).collect();
        if files.is_empty() {
            return Ok(());
        }
        let view = if self.connection.is_mariadb { "innodb_sys_tables" } else { "innodb_tables" };
        let rows = self.connection.text_rows(&format!("SELECT table_id, name FROM information_schema.{view}")).await?;
        let owner = |[id, name]: &[String; 2]| Some((id.parse::<u64>().ok()?, table_of(name)?));
        let owners: HashMap<_, _> = rows?.iter().filter_map(owner).collect();
        for (file, id) in files {
            let Some(owner) = owners.get(&id) else { continue };
            let bytes = sizes.remove(&file).map_or(0, |size| size.bytes);
            sizes.entry((owner.clone(), None)).and_modify(|size| size.bytes += bytes);
        }
        Ok(())
    }

    /// The replica's state, by the columns' names.
    async fn replica_status(&mut self) -> Result<HashMap<String, String>> {
        let mut status = HashMap::new();
        for query in ["SHOW REPLICA STATUS", "SHOW SLAVE STATUS"] {
            let take = |row: mysql_async::Row| {
                for (at, column) in row.columns_ref().iter().enumerate() {
                    let name = column.name_str().replace("Master", "Source").replace("Slave", "Replica");
                    status.extend(row.get_opt::<String, _>(at).and_then(Result::ok).map(|value| (name, value)));
                }
            };
            if self.connection.visit(query, take).await?.is_ok() {
                break;
            }
        }
        Ok(status)
    }
}

/// From a tablespace's name, `shop/order@002dlines#p#p0`. None for the server's own.
fn table_of(tablespace: &str) -> Option<TableName> {
    let decoded = |name: &str| {
        let mut parts = name.split('@');
        let first = parts.next().unwrap_or_default().to_owned();
        parts.fold(first, |name, part| {
            let code = part.get(..4).and_then(|code| u32::from_str_radix(code, 16).ok()).and_then(char::from_u32);
            code.map_or_else(|| format!("{name}@{part}"), |character| format!("{name}{character}{}", &part[4..]))
        })
    };
    let (schema, table) = tablespace.split_once('/')?;
    let table = table.split('#').next().filter(|table| !table.is_empty())?;
    (!["mysql", "sys"].contains(&schema)).then(|| TableName { schema: decoded(schema), table: decoded(table) })
}

/// The id of the table that a name such as `FTS_000000000000001c_CONFIG` belongs to.
fn full_text_owner(table: &str) -> Option<u64> {
    let id = table.strip_prefix("FTS_").or(table.strip_prefix("fts_"))?.split('_').next()?;
    u64::from_str_radix(id, 16).ok().filter(|_| id.len() == 16)
}

fn position(file: &str, offset: u64) -> Option<LogPosition> {
    Some(LogPosition { file: file.rsplit_once('.')?.1.parse().ok()?, offset })
}

#[async_trait]
impl UsageReader for MysqlUsageReader {
    /// The probes roll back, so nothing of theirs reaches the binary log.
    async fn log_bytes(&mut self) -> Result<Option<u64>> {
        Ok(self.binary_logs().await?.map(|files| files.iter().map(|(_, bytes)| bytes).sum()))
    }

    async fn disk_use(&mut self) -> Result<Option<DiskUse>> {
        let files = self.table_files().await?;
        Ok(files.map(|files| DiskUse { data: files.values().map(|file| file.bytes).sum(), temporary: 0 }))
    }

    fn sees_work_in_progress(&self) -> bool {
        false
    }

    /// Sort files are deleted as they are opened, and no view shows them.
    fn sees_temporary_files(&self) -> bool {
        false
    }

    async fn object_sizes(&mut self) -> Result<Option<ObjectSizes>> {
        let Some(mut sizes) = self.table_files().await? else { return Ok(None) };
        self.fold_full_text_files(&mut sizes).await?;
        let sql = format!(
            r"SELECT database_name, SUBSTRING_INDEX(table_name, '#', 1), index_name, SUM(stat_value) * @@innodb_page_size
              FROM mysql.innodb_index_stats
              WHERE stat_name = 'size' AND index_name NOT IN ('PRIMARY', 'GEN_CLUST_INDEX')
                AND database_name NOT IN {SYSTEM_SCHEMAS}
              GROUP BY 1, 2, 3"
        );
        // Without these, an index still counts in its table's size.
        for [schema, table, index, bytes] in self.connection.text_rows(&sql).await?.unwrap_or_default() {
            let table = TableName { schema, table };
            let bytes = self.index_bytes.entry((table.clone(), index.clone())).or_insert(bytes.parse().unwrap_or(0));
            sizes.insert((table, Some(index)), ObjectSize { bytes: *bytes, file: None });
        }
        Ok(Some(sizes))
    }

    /// The log's end marks the moment as a heartbeat's row would, and needs no table in the clone.
    async fn heartbeat(&mut self) -> Result<LogPosition> {
        let last = self.binary_logs().await?.and_then(|mut files| files.pop());
        last.and_then(|(file, bytes)| position(&file, bytes)).context("the binary log is off")
    }

    async fn is_connected(&mut self) -> Result<bool> {
        Ok(self.replica_status().await?.get("Replica_IO_Running").is_some_and(|state| state == "Yes"))
    }

    async fn replayed(&mut self) -> Result<LogPosition> {
        let status = self.replica_status().await?;
        let value = |name: &str| status.get(name).map_or("", String::as_str);
        // The error's text may quote a row.
        ensure!(value("Replica_SQL_Running") == "Yes", "the replica stopped with error {}", value("Last_SQL_Errno"));
        ensure!(value("Replica_IO_Running") != "No", "the replica lost its primary: {}", value("Last_IO_Error"));
        let offset = value("Exec_Source_Log_Pos").parse().ok();
        offset
            .and_then(|offset| position(value("Relay_Source_Log_File"), offset))
            .context("the replica has no position")
    }
}

/// Has a copy of the primary's data follow it from now on. `port` is the primary's, on the replica's own host.
pub async fn start_replication(primary: &Endpoint, replica: &Endpoint, port: u16) -> Result<()> {
    let logs = MysqlUsageReader::new(Connection::ours(primary).await?).binary_logs().await?;
    let Some((file, offset)) = logs.and_then(|mut files| files.pop()) else {
        bail!("a replica needs the binary log; leave `log_bin` out of `sandbox.settings`");
    };
    let mut connection = Connection::ours(replica).await?;
    let dialect = Dialect(crate::model::Flavour::Mysql);
    let [user, password, file] = [&primary.user, &primary.password, &file].map(|text| dialect.text(text));
    let change = |command: &str, source: &str, more: &str| {
        format!(
            r"CHANGE {command} TO {source}_HOST = '127.0.0.1', {source}_PORT = {port},
                  {source}_USER = {user}, {source}_PASSWORD = {password},
                  {source}_LOG_FILE = {file}, {source}_LOG_POS = {offset}, {more}"
        )
    };
    let forms = match connection.is_mariadb {
        true => vec![change("MASTER", "MASTER", "MASTER_USE_GTID = no; START SLAVE")],
        // The first has been the only one since MySQL 8.4, and came with 8.0.23.
        false => vec![
            change("REPLICATION SOURCE", "SOURCE", "GET_SOURCE_PUBLIC_KEY = 1; START REPLICA"),
            change("MASTER", "MASTER", "GET_MASTER_PUBLIC_KEY = 1; START SLAVE"),
        ],
    };
    let mut states = Vec::new();
    for form in forms {
        match connection.run(form).await? {
            Ok(_) => return Ok(()),
            // Its message may quote the password.
            Err(rejection) => states.push(rejection.sqlstate),
        }
    }
    bail!("the replica refuses to follow the clone (SQLSTATE {})", states.join(", "))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tablespace_gives_its_table() {
        let table = |name| table_of(name).map(|it| it.to_string());
        assert_eq!(table("my@002dshop/order@0020lines#P#p0").as_deref(), Some("my-shop.order lines"));
        assert_eq!(["innodb_undo_001", "mysql/gtid_slave_pos", "shop/#sql-ib12"].map(table), [None, None, None]);
    }
}
