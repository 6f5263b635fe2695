//! Finding the daemon, and telling its images' versions. Another name for the tests' own socket stands for a laptop's.

use crate::support::*;

fn own_socket() -> String {
    let host = docker(&["context", "inspect", "--format", "{{.Endpoints.docker.Host}}"]);
    host.strip_prefix("unix://").expect("the tests' daemon has no socket").to_owned()
}

#[test]
fn the_current_context_is_taken_if_it_answers() {
    let project = Project::on(POSTGRES).migration("1.sql", "SELECT 1");
    std::os::unix::fs::symlink(own_socket(), project.path("laptop.sock")).unwrap();
    drop(std::os::unix::net::UnixListener::bind(project.path("stopped.sock")).unwrap());
    let docker = |words: &str| project.shell(&format!("DOCKER_CONFIG=config docker context {words}"));
    for name in ["laptop", "stopped"] {
        docker(&format!("create {name} --docker host=unix://$PWD/{name}.sock"));
    }
    // An image that is not there ends the run soon after the daemon is found.
    let run = |context: &str| {
        let mut command = project.command(&["--provider", "docker", "--image", "migration-gate/absent:1"]);
        command.env_remove("DOCKER_HOST").env("DOCKER_CONFIG", project.path("config")).env("DOCKER_CONTEXT", context);
        project.finish(command.spawn().unwrap())
    };
    run("stopped").exits(3).says("cannot reach the Docker daemon").says("stopped.sock");
    run("misspelt").exits(3).says("DOCKER_CONTEXT names misspelt");
    docker("use stopped");
    run("").exits(3).says("migration-gate/absent:1 is not present");

    docker("use laptop");
    let mut command = project.command(&["--provider", "docker"]);
    command.env_remove("DOCKER_HOST").env("DOCKER_CONFIG", project.path("config"));
    project.finish(command.spawn().unwrap()).exits(0).says("laptop.sock, from");
}

#[test]
fn mysql_8_is_8_4() {
    // Under a mirror's name, so that no other test takes it.
    let (mirror, name) = ("127.0.0.1:1/tags", "127.0.0.1:1/tags/mysql:8");
    docker(&["tag", &MYSQL_9.image().unwrap(), name]);
    let project = Project::on(MYSQL_9).migration("1.sql", "DO 1").snapshot("-- Server version\t8.0.36\nDO 1;");
    let mut command = project.binary();
    command.args(["run", "--snapshot", "snapshot", "--migrations", "migrations", "--no-cache", "--pull", "never"]);
    let mut child = command.env("MIGRATION_GATE_REGISTRY", mirror).spawn().unwrap();
    let lines = std::io::BufRead::lines(std::io::BufReader::new(child.stderr.as_mut().unwrap()));
    let said: Vec<_> = lines.map(Result::unwrap).take_while(|line| !line.contains("server: ")).collect();
    succeed(std::process::Command::new("kill").arg(child.id().to_string()));
    project.finish(child);
    docker(&["rmi", name]);
    assert!(said.iter().any(|line| line.contains("no MySQL 8.0 is at hand")), "{said:?}");
}
