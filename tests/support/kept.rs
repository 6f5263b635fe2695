//! A clone that `--keep` left running. It also stands for production, where a test needs a server to dump.

use std::process::Command;
use std::sync::Arc;

use tempfile::TempDir;

use super::{Server, succeed};

pub struct Kept {
    server: Server,
    connect: String,
    remove: String,
    /// A local server's files are in it.
    _folder: Arc<TempDir>,
}

impl Kept {
    pub fn told_by(output: &str, server: Server, folder: Arc<TempDir>) -> Self {
        let after = |label: &str| {
            let line = output.lines().find_map(|line| line.trim().strip_prefix(label));
            line.unwrap_or_else(|| panic!("no `{label}` in:\n{output}")).trim().to_owned()
        };
        Self { server, connect: after("connect:"), remove: after("remove:"), _folder: folder }
    }

    fn word_after(&self, flag: &str) -> &str {
        self.connect.split_once(flag).unwrap().1.split(' ').next().unwrap()
    }

    pub fn password(&self) -> &str {
        self.word_after("=")
    }

    pub fn port(&self) -> &str {
        self.word_after(if self.server.engine == "postgres" { " -p " } else { " -P " })
    }

    pub fn database(&self) -> &str {
        self.connect.rsplit(' ').next().unwrap()
    }

    pub fn url(&self) -> String {
        format!(
            "{}://migration_gate:{}@127.0.0.1:{}/{}",
            self.server.family(),
            self.password(),
            self.port(),
            self.database()
        )
    }

    /// As PostgreSQL's tools are told to use no TLS.
    pub fn plain_url(&self) -> String {
        format!("{}{}", self.url(), if self.server.engine == "postgres" { "?sslmode=disable" } else { "" })
    }

    pub fn container(&self) -> Option<&str> {
        self.remove.strip_prefix("docker ")?.rsplit(' ').next()
    }

    /// Runs one of the server's own client programs, logged in, and gives its output.
    pub fn client(&self, program: &str, arguments: &[&str]) -> Vec<u8> {
        let output = self.client_command(program).args(arguments).output().unwrap();
        assert!(output.status.success(), "{program} failed: {}", String::from_utf8_lossy(&output.stderr));
        output.stdout
    }

    pub fn client_command(&self, program: &str) -> Command {
        let is_postgres = self.server.engine == "postgres";
        let secret = if is_postgres { "PGPASSWORD" } else { "MYSQL_PWD" };
        let mut command = Command::new(if self.container().is_some() { "docker" } else { program });
        let mut port = self.port();
        if let Some(container) = self.container() {
            command.args(["exec", "--interactive", "--env", secret, container, program]);
            port = if is_postgres { "5432" } else { "3306" };
        }
        match is_postgres {
            true => command.args(["-h", "127.0.0.1", "-p", port, "-U", "migration_gate"]),
            false => command.args([
                "--no-defaults",
                "--default-character-set=utf8mb4",
                "-h",
                "127.0.0.1",
                "-P",
                port,
                "-u",
                "migration_gate",
            ]),
        };
        command.env(secret, self.password());
        command
    }

    /// The rows, a line each.
    pub fn query(&self, sql: &str) -> String {
        let rows = match self.server.engine {
            "postgres" => self.client("psql", &["-XAtq", "-v", "ON_ERROR_STOP=1", "-d", self.database(), "-c", sql]),
            client => self.client(client, &["--batch", "--skip-column-names", "--execute", sql, self.database()]),
        };
        String::from_utf8(rows).unwrap().trim().replace('\t', "|")
    }

    /// What the engine's own dump program makes of the database.
    pub fn dump(&self, options: &[&str]) -> Vec<u8> {
        let program = match self.server.engine {
            "postgres" => "pg_dump",
            "mysql" => "mysqldump",
            _ => "mariadb-dump",
        };
        self.client(program, &[options, &[self.database()]].concat())
    }

    /// Runs the printed command as a user would paste it.
    pub fn paste_connect_command(&self, more: &str) -> String {
        succeed(Command::new("sh").args(["-c", &format!("{} {more}", self.connect)]))
    }
}

impl Drop for Kept {
    fn drop(&mut self) {
        let _ = Command::new("sh").args(["-c", &self.remove]).output();
    }
}
