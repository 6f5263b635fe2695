//! `scripts/setup` with the real apt and dpkg, in a container with no network.

use crate::image::container;
use crate::recipes::*;
use crate::support::*;

const DEBIAN: Server = Server { engine: "debian", version: Some("12") };

#[test]
#[ignore = "run by `make ship`"]
fn setup_removes_no_package_and_leaves_no_new_service_enabled() {
    let script = "
        /tests/setup-packages
        apt-get install -y -qq mysql-server >/dev/null
        for tool in cargo cc; do ln -s /bin/true /usr/local/bin/$tool; done
        /scripts/setup test || echo \"setup exits $?\"
        echo installed: $(dpkg-query -Wf '${db:Status-Status}=${Package}\\n' 'mysql*' 'maria*' 'postgres*' | sed -n \
        s/^installed=//p)
        echo enabled: $(find /etc/systemd/system /etc/rc2.d -name '*sql*' ! -name 'K*' -printf '%f\\n' | sort).
        echo started: $(ls /started).
        ls /usr/sbin/policy-rc.d || true";
    let mut command = container();
    command.args(["--rm", "--network=none"]);
    for (folder, at) in [("scripts", "/scripts"), ("tests/shipping", "/tests")] {
        command.arg(format!("--volume={}:{at}:ro", repository(folder).display()));
    }
    finish(&Project::on(POSTGRES), command.args([&DEBIAN.image().unwrap(), "bash", "-ec", script]))
        .exits(0)
        .says("installing a MariaDB server would remove mysql-server")
        .says("setup exits 1")
        .says("installed: mysql-server postgresql\n")
        .says("enabled: S01mysql-server mysql-server.service.")
        .says("started: mysql-server.")
        .says("policy-rc.d': No such file");
}
