//! Has `pg_dump` write a clone's schema: the server's own, or for an external clone one that is installed here.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use super::host::{Finished, Program};
use super::{DatabaseClone, installed, server_setup};
use crate::engine::{self, Endpoint};
use crate::model::{Flavour, Provider};
use crate::twin::capture::SchemaDump;

impl DatabaseClone {
    /// None for MySQL and MariaDB, whose servers print their own schema.
    pub async fn dump_schema(&self) -> Result<Option<SchemaDump>> {
        if self.server.flavour != Flavour::Postgres {
            return Ok(None);
        }
        let [before, after] = SchemaDump::arguments();
        let (before_rows, after_rows) = tokio::try_join!(self.pg_dump(before), self.pg_dump(after))?;
        Ok(Some(SchemaDump { before_rows, after_rows, missing_extensions: self.gaps.extensions.clone() }))
    }

    async fn pg_dump(&self, arguments: Vec<&str>) -> Result<String> {
        let setup = server_setup::of(Flavour::Postgres);
        let endpoint = match self.provider {
            Provider::Docker => Endpoint { host: "127.0.0.1".into(), port: setup.port(), ..self.endpoint.clone() },
            _ => self.endpoint.clone(),
        };
        let environment = engine::open(Flavour::Postgres, endpoint).client_environment(Path::new(""))?;
        if let Some(host) = &self.host {
            let program = Program { environment, ..Program::new(["pg_dump"].into_iter().chain(arguments)) };
            return host.run(program).await?.success("dump the schema");
        }

        let new_enough =
            installed::find(setup).await.into_iter().filter(|it| it.server.series() >= self.server.series());
        let program = new_enough.min_by_key(|it| it.server.version).map(|it| it.folder.join("pg_dump"));
        let mut command = tokio::process::Command::new(program.unwrap_or(PathBuf::from("pg_dump")));
        // These outrank PGHOST, and may lead to production.
        command.env_remove("PGSERVICE").env_remove("PGHOSTADDR").envs(environment).kill_on_drop(true);
        let work = format!("dump the external clone's schema, which takes the pg_dump of {} or later", self.server);
        let output = command.arg("--no-password").args(arguments).output().await.context(format!("cannot {work}"))?;
        let log = String::from_utf8_lossy(&output.stderr).into_owned();
        Finished { succeeded: output.status.success(), output: output.stdout, log }.success(&work)
    }
}
