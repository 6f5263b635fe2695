//! GitLab's jobs, in the gate's image.

use std::net::{TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};

use serde_json::json;

use crate::image::{IMAGE, container};
use crate::recipes::*;
use crate::support::*;

fn free_port() -> u16 {
    TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}

/// This machine's daemon as Docker-in-Docker offers its own: by the name `docker`, over TLS, to a client's certificate.
struct Daemon {
    relay: Child,
    port: u16,
}

impl Daemon {
    fn serve(project: &Project) -> Self {
        project.shell(
            r#"mkdir -p certs/client && cd certs
            make() { openssl req -x509 -days 1 -nodes -newkey rsa:2048 "$@"; }
            leaf() { make -CA client/ca.pem -CAkey ca.key -addext basicConstraints=CA:FALSE "$@"; }
            make -subj /CN=authority -keyout ca.key -out client/ca.pem
            leaf -subj /CN=server -addext subjectAltName=DNS:docker -keyout server.key -out server.pem
            leaf -subj /CN=client -keyout client/key.pem -out client/cert.pem"#,
        );
        let port = free_port();
        let socket = docker(&["context", "inspect", "--format", "{{.Endpoints.docker.Host}}"]).replace("unix://", "");
        let tls = "cert=server.pem,key=server.key,cafile=client/ca.pem,verify=1";
        let listen = format!("OPENSSL-LISTEN:{port},bind=127.0.0.1,fork,nodelay,{tls}");
        // socat offers to resume sessions, and then fails a client that has a certificate.
        let no_tickets = "openssl_conf = a\n[a]\nssl_conf = b\n[b]\nsystem_default = c\n[c]\nNumTickets = 0\n";
        std::fs::write(project.path("certs/openssl.cnf"), no_tickets).unwrap();
        let mut socat = Command::new("socat");
        socat.env("OPENSSL_CONF", "openssl.cnf");
        socat.args(["-t600", &listen, &format!("UNIX-CONNECT:{socket}")]).current_dir(project.path("certs"));
        let daemon =
            Self { relay: socat.stderr(Stdio::null()).spawn().expect("socat is missing; run `make ship`"), port };
        eventually("the daemon listens", || TcpStream::connect(("127.0.0.1", port)).is_ok());
        daemon
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        let _ = self.relay.kill().and_then(|()| self.relay.wait());
    }
}

const PIPELINE: &str = "deploy/gitlab/migration-gate.yml";

/// Runs a job's script in the gate's image, with the recipe's variables and these.
fn job(project: &Project, name: &str, variables: &[(&str, &str)]) -> Run {
    let (pipeline, daemon) = (yaml(PIPELINE), Daemon::serve(project));
    let mut command = container();
    command.args(["--rm", "--network=host", "--add-host=docker:127.0.0.1", "--entrypoint=", "--workdir=/builds"]);
    command.arg(format!("--user={}", nix::unistd::getuid()));
    for (folder, at) in [("", "/builds"), ("certs/client", "/certs/client")] {
        command.arg(format!("--volume={}:{at}", project.path(folder).display()));
    }
    for (name, value) in entries(&pipeline[".migration-gate"]["variables"]) {
        command.arg(format!("--env={name}={}", text(value).replace(":2376", &format!(":{}", daemon.port))));
    }
    command.args(variables.iter().map(|(name, value)| format!("--env={name}={value}")));
    let script: Vec<_> = items(&pipeline[name]["script"]).map(text).collect();
    finish(project, command.args([*IMAGE, "bash", "-ec", &script.join("\n")]))
}

#[test]
#[ignore = "run by `make ship`"]
fn gitlabs_jobs_reach_a_daemon_over_tls() {
    let (pipeline, project) = (yaml(PIPELINE), team(UNSAFE));
    job(&project, "migrations", &[]).exits(1).says("in Docker at tcp://docker:");
    let junit = text(&pipeline[".migration-gate"]["artifacts"]["reports"]["junit"]);
    assert!(read(&project, junit).contains("blocked-over-budget"));

    let project = team(SAFE);
    for _night in [1, 2] {
        job(&project, "nightly-migrations", &[]).exits(0).says("in Docker at tcp://docker:");
    }
    let history = text(&pipeline["nightly-migrations"]["cache"]["paths"][0]);
    assert_eq!(project.path(history).read_dir().unwrap().count(), 2);
    assert_has_an_earlier_run(&report(&project, "gate-reports/nightly.json"));
}

const PASSWORD: &str = "s3cr@t";
const PASSWORD_HASH: &str = "$2b$04$9tRCcv7VI6ijleuM5WWswO0fFw5o2R9EMinlWAohwlDZTGWJW6ee.";

/// A registry on the loopback address that has PostgreSQL's image, for the user `gate` alone.
struct Registry {
    process: Child,
    address: String,
    image: String,
    folder: Project,
}

impl Registry {
    fn start() -> Self {
        let address = format!("127.0.0.1:{}", free_port());
        let settings = json!({
            "version": "0.1",
            "http": { "addr": address },
            "storage": { "filesystem": { "rootdirectory": "images" } },
            "auth": { "htpasswd": { "realm": "test", "path": "users" } },
        });
        let folder =
            Project::on(POSTGRES).file("settings", settings.to_string()).file("users", format!("gate:{PASSWORD_HASH}"));
        let mut serve = Command::new("docker-registry");
        serve.args(["serve", "settings"]).current_dir(folder.path("")).stdout(Stdio::null()).stderr(Stdio::null());
        let process = serve.spawn().expect("docker-registry is missing; run `make ship`");
        let registry = Self { process, image: format!("{address}/postgres:17"), address, folder };
        eventually("the registry listens", || TcpStream::connect(&registry.address).is_ok());
        let Self { address, image, folder, .. } = &registry;
        folder.shell(&format!(
            "echo {PASSWORD} | docker --config login login --username gate --password-stdin {address}
            docker tag {} {image}
            docker --config login push --quiet {image}
            docker rmi {image}",
            POSTGRES_17.image().unwrap()
        ));
        registry
    }
}

impl Drop for Registry {
    fn drop(&mut self) {
        let _ = self.process.kill().and_then(|()| self.process.wait());
        let _ = Command::new("docker").args(["rmi", &self.image]).output();
    }
}

#[test]
#[ignore = "run by `make ship`"]
fn gitlabs_job_pulls_from_a_private_registry_with_either_login() {
    let (registry, project) = (Registry::start(), team(SAFE));
    project.shell("sed -i 's/\"never\"/\"missing\"/' gates/ci.yaml");
    let image = ("DATABASE_IMAGE", registry.image.as_str());
    job(&project, "migrations", &[image]).exits(3).says("cannot pull");

    let logins = read(&registry.folder, "login/config.json");
    let jobs_own =
        [image, ("CI_REGISTRY", &registry.address), ("CI_REGISTRY_USER", "gate"), ("CI_REGISTRY_PASSWORD", PASSWORD)];
    for variables in [&jobs_own[..], &[image, ("DOCKER_AUTH_CONFIG", &logins)]] {
        job(&project, "migrations", variables).exits(0).says(&format!("from {}", registry.image)).never_says(PASSWORD);
        docker(&["rmi", &registry.image]);
    }
}
