//! Runs the real binary against real servers.
#![allow(dead_code, reason = "each test program uses its own part of this")]

mod kept;
mod layout;
mod scratch;

use std::fs;
use std::io::{BufRead, BufReader};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};
use std::sync::Arc;
use std::time::{Duration, Instant};

use serde_json::Value;
use tempfile::TempDir;

pub use kept::Kept;
#[allow(unused_imports, reason = "each test program uses its own part of this")]
pub use layout::TOOLS;
use scratch::Scratch;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Server {
    pub engine: &'static str,
    /// The image's tag; none for the installed server.
    pub version: Option<&'static str>,
}

pub const POSTGRES: Server = Server { engine: "postgres", version: None };
pub const POSTGRES_17: Server = Server { engine: "postgres", version: Some("17") };
pub const MYSQL_9: Server = Server { engine: "mysql", version: Some("9") };
pub const MARIADB: Server = Server { engine: "mariadb", version: None };
pub const MARIADB_11: Server = Server { engine: "mariadb", version: Some("11.8") };

// `make test` has no image of these.
pub const POSTGRES_15: Server = Server { engine: "postgres", version: Some("15") };
pub const POSTGRES_18: Server = Server { engine: "postgres", version: Some("18") };
pub const MARIADB_10: Server = Server { engine: "mariadb", version: Some("10.11") };

impl Server {
    pub fn name(self) -> String {
        format!("{}-{}", self.engine, self.version.unwrap_or("local"))
    }

    /// The image from `docker/build-image`, or else the official one.
    pub fn image(self) -> Option<String> {
        let official = format!("{}:{}", self.engine, self.version?);
        let built = format!("migration-gate/{official}");
        Some(if docker(&["images", "--quiet", &built]).is_empty() { official } else { built })
    }

    pub fn flags(self) -> Vec<String> {
        let place = self.image().map_or(["--provider".into(), "local".into()], |image| ["--image".into(), image]);
        ["--engine", self.engine, "--pull", "never"].map(String::from).into_iter().chain(place).collect()
    }

    pub fn family(self) -> &'static str {
        if self.engine == "postgres" { "postgres" } else { "mysql" }
    }

    pub fn sleep(self, seconds: f64) -> String {
        if self.engine == "postgres" { format!("SELECT pg_sleep({seconds});") } else { format!("DO SLEEP({seconds});") }
    }
}

/// For a loop whose last turn only `make matrix` takes. Each main feature keeps a test on each engine in `make test`.
pub fn and_in_matrix<T>(usual: impl IntoIterator<Item = T>, further: T) -> impl Iterator<Item = T> {
    usual.into_iter().chain(is_matrix().then_some(further))
}

pub fn is_matrix() -> bool {
    std::env::var("NEXTEST_PROFILE").is_ok_and(|profile| profile == "matrix")
}

pub fn repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// A program from the Python packages that `make test` installs.
pub fn python_tool(name: &str) -> String {
    let program = repository("target/venv/bin").join(name);
    assert!(program.exists(), "{} is missing; run `make test`", program.display());
    program.display().to_string()
}

pub fn docker(arguments: &[&str]) -> String {
    succeed(Command::new("docker").args(arguments))
}

pub fn succeed(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
    let text = String::from_utf8_lossy(&output.stdout).trim().to_owned();
    assert!(output.status.success(), "{command:?} failed: {text}\n{}", String::from_utf8_lossy(&output.stderr));
    text
}

pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let began = Instant::now();
    while !holds() {
        assert!(began.elapsed() < Duration::from_secs(90), "never happened: {what}");
        std::thread::sleep(Duration::from_millis(50));
    }
}

/// A team's folder, with `snapshot`, `migrations/`, and `tmp/` for the gate's scratch files.
pub struct Project {
    folder: Arc<TempDir>,
    pub server: Server,
    scratch: Scratch,
    /// As it was given, since a test may go on to change the file.
    shared_snapshot: Option<Vec<u8>>,
}

impl Project {
    /// With the shop of `tests/snapshots` as its snapshot.
    pub fn on(server: Server) -> Self {
        // The server's own account must be able to reach `tmp/`.
        let (scratch, open) = (Scratch::for_tests_on(server), fs::Permissions::from_mode(0o755));
        let folder = tempfile::Builder::new().permissions(open).tempdir_in(&scratch.of_test).unwrap();
        let project = Self { folder: Arc::new(folder), server, scratch, shared_snapshot: None };
        for inner in ["migrations", "tmp"] {
            fs::create_dir(project.path(inner)).unwrap();
        }
        project.shared_snapshot(fs::read(repository(&format!("tests/snapshots/{}.sql", server.family()))).unwrap())
    }

    pub fn path(&self, relative: &str) -> PathBuf {
        self.folder.path().join(relative)
    }

    pub fn file(self, relative: &str, content: impl AsRef<[u8]>) -> Self {
        let path = self.path(relative);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, content).unwrap();
        self
    }

    /// It is restored for this test alone, and removed when the test ends.
    pub fn snapshot(self, content: impl AsRef<[u8]>) -> Self {
        Self { shared_snapshot: None, ..self.file("snapshot", content) }
    }

    /// For one that several tests have. It is restored once, and stays until the suite ends.
    pub fn shared_snapshot(self, content: impl AsRef<[u8]>) -> Self {
        Self { shared_snapshot: Some(content.as_ref().to_vec()), ..self.file("snapshot", content) }
    }

    /// For `XDG_CACHE_HOME`: this test's own cache, with the project's snapshot in it if that is shared.
    pub fn cache_home(&self) -> &Path {
        if let Some(snapshot) = &self.shared_snapshot {
            self.scratch.link_shared_entry(&format!("{}-{}", self.server.name(), blake3::hash(snapshot)), |cache| {
                let project = Self::on(self.server).snapshot(snapshot);
                let flags = ["--cache-dir", cache.to_str().unwrap(), "--budget", "5m", "--tool", "plain"];
                project.migration("1.sql", "SELECT 1").run(&flags).exits(0);
            });
        }
        self.scratch.cache_home()
    }

    pub fn migration(self, name: &str, sql: impl AsRef<[u8]>) -> Self {
        self.file(&format!("migrations/{name}"), sql)
    }

    pub fn shell(&self, script: &str) -> String {
        succeed(Command::new("sh").args(["-ec", script]).current_dir(self.folder.path()))
    }

    /// The bare binary, in this folder.
    pub fn binary(&self) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_migration-gate"));
        command
            .current_dir(self.folder.path())
            .env("TMPDIR", self.path("tmp"))
            .env("XDG_CACHE_HOME", self.cache_home());
        command.env_remove("GITHUB_ACTIONS").stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    /// `run` on `migrations/`, with a report, and nothing else but these flags.
    fn bare_command(&self, flags: &[&str]) -> Command {
        let mut command = self.binary();
        command.args(["run", "--json", "report.json"]).args(flags);
        if !flags.contains(&"--migrations") {
            command.args(["--migrations", "migrations"]);
        }
        command
    }

    pub fn run_bare(&self, flags: &[&str]) -> Run {
        self.finish(self.bare_command(flags).spawn().unwrap())
    }

    /// `run` with a budget of 2 s, far above the machine's noise. Later flags override earlier ones.
    pub fn command(&self, flags: &[&str]) -> Command {
        let server = self.server.flags();
        let server: Vec<_> = server.iter().map(String::as_str).collect();
        self.bare_command(&[&["--snapshot", "snapshot", "--budget", "2s"], &server[..], flags].concat())
    }

    pub fn run(&self, flags: &[&str]) -> Run {
        self.finish(self.command(flags).spawn().unwrap())
    }

    /// Runs the binary with these arguments alone.
    pub fn gate(&self, arguments: &[&str]) -> Run {
        self.finish(self.binary().args(arguments).spawn().unwrap())
    }

    /// Starts a run, and returns when it has printed a line with this in it.
    pub fn start_until(&self, flags: &[&str], words: &str) -> Child {
        let mut child = self.command(flags).spawn().unwrap();
        let mut lines = BufReader::new(child.stderr.as_mut().unwrap()).lines().map(Result::unwrap);
        assert!(lines.any(|line| line.contains(words)), "the gate never said `{words}`");
        child
    }

    pub fn finish(&self, child: Child) -> Run {
        let pid = child.id();
        let Output { status, stdout, stderr } = child.wait_with_output().unwrap();
        let report =
            fs::read(self.path("report.json")).map_or(Value::Null, |json| serde_json::from_slice(&json).unwrap());
        Run {
            pid,
            code: status.code(),
            output: String::from_utf8_lossy(&[stderr, stdout].concat()).into_owned(),
            report,
        }
    }

    /// Runs, and keeps the clone until the result is dropped.
    pub fn keep(&self, flags: &[&str]) -> (Run, Kept) {
        let run = self.run(&[&["--keep"], flags].concat());
        let kept = self.kept_by(&run);
        (run, kept)
    }

    /// The clone of a run with `--keep`.
    pub fn kept_by(&self, run: &Run) -> Kept {
        Kept::told_by(&run.output, self.server, self.folder.clone())
    }
}

/// Warnings that most migrations earn, or that depend on the machine's speed. They have tests of their own.
const ADVISORY: &[&str] = &["no-lock-timeout", "long-lock", "table-rewrite", "select-star"];

pub struct Run {
    pub pid: u32,
    pub code: Option<i32>,
    pub output: String,
    pub report: Value,
}

impl Run {
    #[track_caller]
    pub fn exits(&self, code: i32) -> &Self {
        assert_eq!(self.code, Some(code), "{}", self.output);
        self
    }

    #[track_caller]
    pub fn says(&self, words: &str) -> &Self {
        assert!(self.output.contains(words), "`{words}` is not in:\n{}", self.output);
        self
    }

    #[track_caller]
    pub fn never_says(&self, words: &str) -> &Self {
        assert!(
            !self.output.contains(words) && !self.report.to_string().contains(words),
            "`{words}` is in:\n{}",
            self.output
        );
        self
    }

    /// One field of each item in one of the report's lists.
    pub fn each(&self, list: &str, field: &str) -> Vec<String> {
        let items = self.report[list].as_array().unwrap_or_else(|| panic!("no {list} in the report:\n{}", self.output));
        items.iter().map(|item| item[field].as_str().map_or_else(|| item[field].to_string(), str::to_owned)).collect()
    }

    #[track_caller]
    pub fn has_statuses(&self, statuses: &[&str]) -> &Self {
        assert_eq!(self.each("migrations", "status"), statuses, "{}", self.output);
        self
    }

    /// The findings' ids, without the advisory ones that are not `expected`.
    pub fn findings(&self, expected: &[&str]) -> Vec<String> {
        let mut ids = self.each("findings", "id");
        ids.retain(|id| !ADVISORY.contains(&id.as_str()) || expected.contains(&id.as_str()));
        ids
    }

    #[track_caller]
    pub fn finding(&self, id: &str) -> &Value {
        let findings = self.report["findings"].as_array().unwrap_or_else(|| panic!("no report:\n{}", self.output));
        findings.iter().find(|finding| finding["id"] == id).unwrap_or_else(|| panic!("no {id} in:\n{}", self.output))
    }

    /// Exactly these, so that a false alarm fails too.
    #[track_caller]
    pub fn finds(&self, ids: &[&str]) -> &Self {
        assert_eq!(self.findings(ids), ids, "{}", self.output);
        self
    }

    /// The findings of this id are about exactly these objects, which are given without their schema.
    #[track_caller]
    pub fn names(&self, id: &str, objects: &[&str]) -> &Self {
        let findings = self.report["findings"].as_array().unwrap().iter().filter(|finding| finding["id"] == id);
        let found = findings.flat_map(|finding| finding["objects"].as_array().unwrap());
        let mut found: Vec<_> = found.map(|object| object.as_str().unwrap().split_once('.').unwrap().1).collect();
        let mut objects = objects.to_vec();
        found.sort();
        objects.sort();
        assert_eq!(found, objects, "{}", self.output);
        self
    }

    /// The longest wait of this access to this table.
    #[track_caller]
    pub fn block(&self, table: &str, access: &str) -> &Value {
        let blocks = self.report["blocks"].as_array().unwrap();
        let found = blocks.iter().find(|block| block["table"] == table && block["access"] == access);
        found.unwrap_or_else(|| panic!("no blocked {access} on {table} in {blocks:#?}\n{}", self.output))
    }
}
