//! Pulls from a registry that the test starts on loopback. Its images hold no server, so a run ends after the pull.

use std::net::{TcpListener, TcpStream};
use std::os::unix::fs::PermissionsExt;
use std::process::{Child, Command, Stdio};

use crate::support::*;

/// The password is hunter2.
const LOGINS: &str = "ci:$2b$04$suiX9ea5DwD/wX9pF5xtv.s1OtbG11LcwaMCh52OliomXZFbFJafC\n";

struct Registry {
    project: Project,
    address: String,
    server: Option<Child>,
    images: Vec<String>,
}

impl Registry {
    /// `client/config.json` has its login.
    fn start() -> Self {
        let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().to_string();
        let settings = format!(
            "{{ version: 0.1, storage: {{ filesystem: {{ rootdirectory: images }} }}, http: {{ addr: '{address}' }},
                auth: {{ htpasswd: {{ realm: tests, path: logins }} }} }}"
        );
        let project = Project::on(POSTGRES).migration("1.sql", "SELECT 1").file("registry.yml", settings);
        let login = format!(r#"{{"auths": {{"{address}": {{"auth": "Y2k6aHVudGVyMg=="}}}}}}"#);
        let project = project.file("logins", LOGINS).file("client/config.json", login);
        let mut registry = Self { project, address, server: None, images: Vec::new() };
        registry.serve();
        registry
    }

    fn serve(&mut self) {
        let mut command = Command::new("docker-registry");
        command.args(["serve", "registry.yml"]).current_dir(self.project.path(""));
        self.server = Some(command.stdout(Stdio::null()).stderr(Stdio::null()).spawn().expect("run `make test`"));
        eventually("the registry listens", || TcpStream::connect(&self.address).is_ok());
    }

    fn stop(&mut self) {
        if let Some(mut server) = self.server.take() {
            let _ = server.kill();
            let _ = server.wait();
        }
    }

    fn docker(&self, words: &str) -> String {
        self.project.shell(&format!("DOCKER_CONFIG=client docker {words}"))
    }

    /// Gives its full name. The daemon does not keep it.
    fn push(&mut self, name: &str) -> String {
        let image = format!("{}/{name}", self.address);
        self.project.shell(&format!("tar -c registry.yml | docker import - {image}"));
        self.docker(&format!("push {image}"));
        self.docker(&format!("rmi {image}"));
        self.images.push(image.clone());
        image
    }

    fn command(&self, flags: &[&str], config: &str) -> Command {
        let mut command = self.project.command(&[&["--provider", "docker", "--pull", "missing"], flags].concat());
        command.env("DOCKER_CONFIG", self.project.path(config)).env("MIGRATION_GATE_REGISTRY", &self.address);
        command.env("PATH", format!("{}:{}", self.project.path("").display(), std::env::var("PATH").unwrap()));
        command
    }

    fn run(&self, flags: &[&str], config: &str) -> Run {
        self.project.finish(self.command(flags, config).spawn().unwrap())
    }
}

impl Drop for Registry {
    fn drop(&mut self) {
        self.stop();
        let _ = Command::new("docker").arg("rmi").args(&self.images).output();
    }
}

fn is_present(image: &str) -> bool {
    !docker(&["images", "--quiet", image]).is_empty()
}

#[test]
fn a_login_comes_from_dockers_file_or_from_its_helper() {
    let mut registry = Registry::start();
    let [first, second] = ["first:1", "second:1"].map(|name| registry.push(name));
    let login = format!("run `docker login {}`", registry.address);
    registry.run(&["--image", &first], "nobody").exits(3).says(&login).never_says("trying again");
    assert!(!is_present(&first));
    registry.run(&["--image", &first], "client").never_says("cannot pull").never_says("hunter2");
    assert!(is_present(&first));

    let helper = registry.project.path("docker-credential-tests");
    std::fs::write(&helper, "#!/bin/sh\ncat >/dev/null; echo '{\"Username\": \"ci\", \"Secret\": \"hunter2\"}'\n")
        .unwrap();
    std::fs::set_permissions(&helper, std::fs::Permissions::from_mode(0o755)).unwrap();
    registry.project.shell(r#"mkdir helped && echo '{"credsStore": "tests"}' >helped/config.json"#);
    registry.run(&["--image", &second], "helped").never_says("cannot pull");
    assert!(is_present(&second));
}

#[test]
fn a_pull_is_tried_again() {
    let mut registry = Registry::start();
    let image = registry.push("late:1");
    registry.stop();
    let mut child = registry.command(&["--image", &image], "client").spawn().unwrap();
    let mut lines = std::io::BufRead::lines(std::io::BufReader::new(child.stderr.as_mut().unwrap()));
    assert!(lines.any(|line| line.unwrap().contains("trying again")));
    registry.serve();
    registry.project.finish(child).never_says("cannot pull");
    assert!(is_present(&image));
}

#[test]
fn a_failed_pull_is_no_run_on_another_version() {
    let registry = Registry::start();
    std::fs::write(registry.project.path("old.sql"), "-- Dumped from database version 13.9\nSELECT 1;").unwrap();
    let run = registry.run(&["--snapshot", "old.sql", "--provider", "auto"], "client");
    run.exits(3).says(&format!("cannot pull {}/postgres:13", registry.address)).says("With --pull never");
    run.has_statuses(&["not-run"]);
}

#[test]
fn an_image_with_no_build_for_this_platform_is_named() {
    let mut registry = Registry::start();
    let (build, list) = (registry.push("mainframe:s390x"), format!("{}/mainframe:1", registry.address));
    registry.docker(&format!("manifest create --insecure {list} {build}"));
    registry.docker(&format!("manifest annotate --os linux --arch s390x {list} {build}"));
    registry.docker(&format!("manifest push --insecure {list}"));
    registry.run(&["--image", &list], "client").exits(3).says("no build for this platform").never_says("trying again");
}
