//! A statement failed for want of something that production may well have. That says nothing of the migration.

use crate::engine::Rejection;
use crate::model::{Finding, FindingId, Provider, Severity};
use crate::sandbox::DatabaseClone;
use crate::snapshot::extensions::{self, Undefined};
use crate::snapshot::image_advice::{EXTERNAL_CLONE, image_advice};
use crate::sql::{Dialect, Identifiers};
use crate::verdict::{Evidence, finding};

/// The finding that takes the place of `migration-failed`, whose message is `failure`.
pub fn instead_of_failure(evidence: &Evidence, rejection: &Rejection, sql: &str, failure: &str) -> Option<Finding> {
    let (gap, fix) = gap(evidence, evidence.clone?, rejection, sql)?;
    let message = format!("{failure}; {gap}, so this says nothing of the migration");
    Some(Finding {
        sqlstate: Some(rejection.sqlstate.clone()),
        ..finding(FindingId::NoVerdict, Severity::Error, message, fix)
    })
}

fn gap(evidence: &Evidence, clone: &DatabaseClone, rejection: &Rejection, sql: &str) -> Option<(String, String)> {
    let (message, gaps) = (rejection.unredacted.as_str(), &clone.gaps);
    let lacks = |names: &[&str]| {
        let mut needed = evidence.snapshot.map(|it| it.extensions.with_types()).unwrap_or_default();
        needed.retain(|name| !gaps.extensions.contains(*name));
        let fix = match clone.provider {
            Provider::External => "install it on the clone's server, if production's has it".to_owned(),
            _ => {
                let wanted = evidence.snapshot.map(|it| it.server_wanted(clone.server.flavour));
                let wanted = wanted.filter(|it| it.version.is_some()).unwrap_or(clone.server);
                image_advice(wanted, &[&needed[..], names].concat())
            }
        };
        Some((format!("the clone lacks the extension {}", names.join(", ")), fix))
    };
    if let Some(name) = extensions::not_installed(message) {
        return lacks(&[name]);
    } else if clone.provider == Provider::External {
        return None;
    } else if extensions::is_not_preloaded(message) {
        let fix = "give production's libraries in a gate file: `sandbox.settings.shared_preload_libraries`";
        return Some(("the clone did not load that library when it started".into(), fix.into()));
    } else if message.contains("\"$libdir/") && !gaps.extensions.is_empty() {
        return lacks(&gaps.extensions.iter().map(String::as_str).collect::<Vec<_>>());
    } else if rejection.sqlstate == "58P01" && message.starts_with("directory ") {
        return Some(("the clone does not have production's disks".into(), EXTERNAL_CLONE.into()));
    } else if let Some(required) = message.strip_prefix("required extension \"").and_then(|it| it.split('"').next()) {
        return lacks(&[required]).filter(|_| gaps.extensions.contains(required));
    }

    let undefined = Undefined::in_error(message)?;
    let providers = gaps.extensions_providing(&undefined);
    if !providers.is_empty() {
        return lacks(&providers);
    } else if undefined.kind == "tablespace" {
        let fix = format!("name it outside dynamic SQL, where a stub stands in for it, or {EXTERNAL_CLONE}");
        return Some(("a dump holds no tablespaces".into(), fix));
    }
    // The error for a column does not name its table.
    let named = Identifiers::in_code(Dialect(clone.server.flavour), sql);
    let names_stub = |schema: &&str| {
        undefined.kind == "column"
            && gaps.stubs.iter().any(|stub| {
                stub.strip_prefix("table ")
                    .is_some_and(|table| table.starts_with(&format!("{schema}.")) && named.contains(table))
            })
    };
    let schema = undefined.schema.filter(|schema| gaps.lacks_schema(schema));
    if let Some(schema) = schema.or_else(|| gaps.stub_schemas.iter().map(String::as_str).find(names_stub)) {
        return Some((
            format!("the snapshot lacks the schema {schema}"),
            "take the dump with that schema in it".into(),
        ));
    }
    let table = undefined.name.filter(|_| undefined.kind == "relation" && undefined.schema.is_none())?;
    let schema = gaps.tables_off_path.get(table)?;
    Some((
        format!("it is in the schema {schema}, and this dump does not tell whether production's search_path has that"),
        "give production's in a gate file, as `sandbox.settings.search_path`, or qualify the name".into(),
    ))
}
