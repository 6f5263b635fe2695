//! The gate file's `reports` section.

use std::collections::{BTreeMap, HashMap};
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::Deserialize;
use serde_yaml::Mapping;

use super::value::{Key, Scalar, Value, given, path_in};
use super::yaml;
use crate::report::Format;
use crate::report::metrics::{Label, Pushgateway};

#[derive(Clone, Debug, Default)]
pub struct Settings {
    pub files: BTreeMap<Format, PathBuf>,
    pub labels: BTreeMap<String, String>,
    pub pushgateway: Option<Pushgateway>,
    pub metrics_listen: Option<String>,
    pub metrics_linger: Option<Duration>,
    /// Whether to annotate and write the step summary; unset, that is done on GitHub Actions.
    pub github: Option<bool>,
    pub baseline: Option<PathBuf>,
    /// A folder that keeps each run's report, and is the baseline unless another is given.
    pub history: Option<PathBuf>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "keys such as `json:`")]
pub(super) struct Keys {
    json: Key<PathBuf>,
    junit: Key<PathBuf>,
    markdown: Key<PathBuf>,
    sarif: Key<PathBuf>,
    html: Key<PathBuf>,
    metrics_file: Key<PathBuf>,
    metrics_listen: Key<String>,
    metrics_linger: Key<Duration>,
    pushgateway: Key<Option<Pushgateway>>,
    labels: Option<BTreeMap<LabelName, Value<LabelValue>>>,
    github: Key<bool>,
    baseline: Key<PathBuf>,
    history: Key<PathBuf>,
    pub show_values: Key<bool>,
}

impl Keys {
    pub fn settings(self, folder: &Path) -> Settings {
        let files = [
            (Format::Json, self.json),
            (Format::Junit, self.junit),
            (Format::Markdown, self.markdown),
            (Format::Sarif, self.sarif),
            (Format::Html, self.html),
            (Format::Metrics, self.metrics_file),
        ];
        Settings {
            files: files.into_iter().filter_map(|(format, key)| Some((format, path_in(folder, key)?))).collect(),
            labels: self.labels.into_iter().flatten().map(|(name, value)| (name.0, value.0.0)).collect(),
            pushgateway: given(self.pushgateway).flatten(),
            metrics_listen: given(self.metrics_listen).filter(|address| !address.is_empty()),
            metrics_linger: given(self.metrics_linger),
            github: given(self.github),
            baseline: path_in(folder, self.baseline),
            history: path_in(folder, self.history),
        }
    }
}

/// Where a gate file that has a mistake would have put its reports, as far as that can be told.
pub fn files_of_unreadable(path: &Path) -> BTreeMap<Format, PathBuf> {
    // A pipe has given all that it had, and would wait for another writer.
    if !path.is_file() {
        return BTreeMap::new();
    }
    let source = crate::support::text::read(path, yaml::LARGEST_FILE).unwrap_or_default();
    let mut lines = source.lines().skip_while(|line| !line.starts_with("reports:"));
    let first = lines.next();
    let inner = lines.take_while(|line| line.is_empty() || line.starts_with([' ', '#', '}']));
    let alone = first.into_iter().chain(inner).collect::<Vec<_>>().join("\n");
    let section = [&source, &alone].into_iter().find_map(|text| yaml::parse::<Mapping>(text).ok()?.remove("reports"));
    let pairs = section.as_ref().and_then(|section| section.as_mapping()).into_iter().flatten();
    let keys = pairs.filter_map(|pair| yaml::parse::<Keys>(&serde_yaml::to_string(&HashMap::from([pair])).ok()?).ok());
    keys.flat_map(|key| key.settings(path.parent().unwrap_or(Path::new(""))).files).collect()
}

impl Scalar for Option<Pushgateway> {
    fn read(text: &str) -> Result<Self, String> {
        Pushgateway::at(text)
    }
}

#[derive(PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(from = "Value<LabelName>")]
struct LabelName(String);

impl From<Value<Self>> for LabelName {
    fn from(value: Value<Self>) -> Self {
        value.0
    }
}

impl Scalar for LabelName {
    fn read(text: &str) -> Result<Self, String> {
        Label::check_name(text).map(|()| Self(text.into()))
    }
}

struct LabelValue(String);

impl Scalar for LabelValue {
    fn read(text: &str) -> Result<Self, String> {
        Label::check_value(text).map(|()| Self(text.into()))
    }
}
