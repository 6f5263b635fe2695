//! What a Flyway file's name says.

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Baseline,
    #[default]
    Versioned,
    Undo,
    Repeatable,
}

#[derive(Debug, Default)]
pub struct Name {
    pub kind: Kind,
    /// With dots for underscores; empty for a repeatable migration.
    pub version: String,
    pub description: String,
}

/// Numbers of any length, without the zeros that do not count: 1 = 1.0 = 001.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Version(Vec<(usize, String)>);

impl Version {
    pub fn parse(text: &str) -> Option<Self> {
        let number = |part: &str| {
            let digits = part.trim_start_matches('0');
            (!part.is_empty() && part.bytes().all(|byte| byte.is_ascii_digit()))
                .then(|| (digits.len(), digits.to_owned()))
        };
        let mut parts = text.split('.').map(number).collect::<Option<Vec<_>>>()?;
        while parts.pop_if(|(length, _)| *length == 0).is_some() {}
        Some(Self(parts))
    }
}

impl Name {
    pub fn parse(file: &str) -> Option<Self> {
        let (stem, _) = file
            .rsplit_once('.')
            .filter(|(_, extension)| ["sql", "java", "kt"].contains(&extension.to_lowercase().as_str()))?;
        let (head, description) = stem.split_once("__").unwrap_or((stem, ""));
        let (prefix, version) = head.split_at_checked(1)?;
        let version = version.replace('_', ".");
        let kind = match prefix {
            "R" if version.is_empty() => Kind::Repeatable,
            _ if Version::parse(&version).is_none() => return None,
            "V" => Kind::Versioned,
            "B" => Kind::Baseline,
            "U" => Kind::Undo,
            _ => return None,
        };
        let mut description = description.replace('_', " ");
        if description.chars().count() > 200 {
            description = description.chars().take(197).chain("...".chars()).collect();
        }
        Some(Self { kind, version, description })
    }

    /// Repeatable migrations come last, by their descriptions.
    pub fn order(&self) -> (bool, Option<Version>, Kind, String) {
        let is_repeatable = self.kind == Kind::Repeatable;
        (
            is_repeatable,
            Version::parse(&self.version),
            self.kind,
            if is_repeatable { self.description.clone() } else { String::new() },
        )
    }
}
