//! Reads settings from a TOML file and from `WAYPOST_*` variables, and explains what is wrong with them.

use std::path::Path;

use toml::de::{DeTable, DeValue};
use toml::{Table, Value};
use waypost_runtime::text::{self, printable};

use super::Config;

/// A setting is unknown or has a bad value. The message names it, and never repeats a secret.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct ConfigError {
    message: String,
    key: Option<&'static str>,
}

impl ConfigError {
    pub(super) fn of_key(key: &'static str, message: String) -> Self {
        Self { message, key: Some(key) }
    }

    fn new(message: impl AsRef<str>) -> Self {
        Self { message: printable(message.as_ref()).into_owned(), key: None }
    }
}

impl Config {
    /// The defaults, overridden by `file`, then by the `WAYPOST_*` entries of `variables` (pass
    /// `std::env::vars()`), then by `flags`; and [checked](Self::check).
    ///
    /// `[web] ping_interval` is `WAYPOST_WEB_PING_INTERVAL`. A list may be given with commas.
    pub fn load(
        file: Option<&Path>,
        variables: impl IntoIterator<Item = (String, String)>,
        flags: impl FnOnce(&mut Self),
    ) -> Result<Self, ConfigError> {
        let source = file.map(Source::read).transpose()?;
        let mut table = source.as_ref().map(Source::parse).transpose()?.unwrap_or_default();
        let mut variables: Vec<_> = variables.into_iter().collect();
        variables.sort();
        for (name, value) in variables {
            apply_variable(&mut table, &name, value.trim())?;
        }
        let mut config: Self =
            table.try_into().map_err(|error: toml::de::Error| ConfigError::new(error.message()))?;
        flags(&mut config);
        config.check().map_err(|error| {
            match source.as_ref().zip(error.key).and_then(|(source, key)| source.place_of(key)) {
                Some(place) => ConfigError::new(format!("{place}: {error}")),
                None => error,
            }
        })?;
        Ok(config)
    }

    /// The settings as a TOML file, with secrets left out.
    pub fn to_toml(&self) -> Result<String, ConfigError> {
        toml::to_string(self).map_err(|error| ConfigError::new(error.to_string()))
    }
}

struct Source {
    name: String,
    text: String,
}

impl Source {
    fn read(path: &Path) -> Result<Self, ConfigError> {
        let text = text::read(path, 1 << 20).map_err(|error| ConfigError::new(error.to_string()))?;
        Ok(Self { name: path.display().to_string(), text })
    }

    fn parse(&self) -> Result<Table, ConfigError> {
        let explain = |error: toml::de::Error| {
            let offset = error.span().map_or(0, |span| span.start);
            let key = DeTable::parse(&self.text).ok().and_then(|table| key_at(table.get_ref(), offset));
            ConfigError::new(format!("{}: {}", self.place(offset), explain(key.as_deref(), error.message())))
        };
        toml::from_str::<Config>(&self.text).map_err(explain)?;
        toml::from_str(&self.text).map_err(explain)
    }

    fn place(&self, offset: usize) -> String {
        format!(
            "{}, line {}",
            self.name,
            self.text.bytes().take(offset).filter(|&byte| byte == b'\n').count() + 1
        )
    }

    fn place_of(&self, key: &str) -> Option<String> {
        let root = DeTable::parse(&self.text).ok()?;
        let (table, key) = match key.split_once('.') {
            Some((section, key)) => (root.get_ref().get(section)?.get_ref().as_table()?, key),
            None => (root.get_ref(), key),
        };
        Some(self.place(table.get(key)?.span().start))
    }
}

/// The dotted name of the key whose name or value covers `offset`.
fn key_at(table: &DeTable<'_>, offset: usize) -> Option<String> {
    table.iter().find_map(|(key, value)| {
        let name = key.get_ref();
        let inner = match value.get_ref() {
            DeValue::Table(inner) => key_at(inner, offset).map(|inner| format!("{name}.{inner}")),
            _ => None,
        };
        inner.or_else(|| {
            (key.span().contains(&offset) || value.span().contains(&offset)).then(|| name.to_string())
        })
    })
}

/// Rewrites serde's message in the file's own terms.
fn explain(key: Option<&str>, message: &str) -> String {
    let Some(key) = key else { return message.to_owned() };
    let mut quoted = message.split('`').skip(1).step_by(2);
    let (given, known) = (quoted.next().unwrap_or_default(), quoted.collect::<Vec<_>>());
    let closest = known
        .iter()
        .map(|name| (strsim::jaro_winkler(&given.to_lowercase(), name), name))
        .max_by(|a, b| a.0.total_cmp(&b.0));
    let hint = match closest {
        Some((likeness, name)) if likeness > 0.75 => format!("did you mean `{name}`?"),
        _ => format!("expected one of: {}", known.join(", ")),
    };
    let expected = message.rsplit_once("expected ").map_or("another value", |(_, expected)| expected);
    if message.starts_with("unknown field") {
        format!("unknown key `{key}`; {hint}")
    } else if message.starts_with("unknown variant") {
        format!("bad value for `{key}`; {hint}")
    } else if message.contains("socket address") {
        format!("bad value for `{key}`; write an IP address and a port, like \"127.0.0.1:3001\"")
    } else if expected.contains("duration") {
        format!("bad value for `{key}`; write a duration with a unit, like \"30s\" or \"7days\"")
    } else if expected.contains("parsable string") || expected.contains("integer or string") {
        format!("bad value for `{key}`; write a size, like \"512KiB\" or \"10GB\"")
    } else if message.starts_with("invalid type") || message.starts_with("invalid value") {
        // serde would repeat the value, which may be a secret.
        let plain = [
            ("a sequence", "a list in [brackets]"),
            ("a boolean", "true or false"),
            ("a string", "text in \"quotes\""),
            ("usize", "a whole number"),
        ];
        let expected =
            plain.iter().fold(expected.to_owned(), |text, (term, plain)| text.replace(term, plain));
        format!("bad value for `{key}`; expected {}", expected.replace("a nonzero a ", "a positive "))
    } else {
        format!("bad value for `{key}`: {message}")
    }
}

/// Names outside the settings are passed over: some are for commands, and container platforms make up others.
fn apply_variable(table: &mut Table, name: &str, value: &str) -> Result<(), ConfigError> {
    let Some(key) = name.strip_prefix("WAYPOST_").map(str::to_lowercase).filter(|_| !value.is_empty()) else {
        return Ok(());
    };
    let key = if key == "nats" { "cluster_nats" } else { &key };
    let sections = Table::try_from(Config::default()).map_err(|error| ConfigError::new(error.to_string()))?;
    let (section, key) = match key
        .split_once('_')
        .filter(|(section, _)| sections.get(*section).is_some_and(Value::is_table))
    {
        Some((section, key)) => (Some(section), key),
        None if ["listen", "data_dir", "workers"].contains(&key) => (None, key),
        None => return Ok(()),
    };

    // A variable has no type, so take the first reading that the setting accepts.
    let list = Value::Array(value.split(',').map(|item| item.trim().into()).collect());
    let mut problems = Vec::new();
    for reading in [Some(value.into()), value.parse::<Value>().ok(), Some(list)].into_iter().flatten() {
        let mut changed = table.clone();
        let target = match section {
            Some(section) => changed.entry(section).or_insert(Table::new().into()).as_table_mut(),
            None => Some(&mut changed),
        };
        target.map(|target| target.insert(key.to_owned(), reading));
        match changed.clone().try_into::<Config>() {
            Ok(_) => {
                *table = changed;
                return Ok(());
            }
            Err(error) => problems.push(error.message().to_owned()),
        }
    }
    let problem =
        problems.iter().find(|problem| !problem.starts_with("invalid type")).unwrap_or(&problems[0]);
    // Kubernetes describes a service named, say, `waypost-admin` in variables of this shape.
    if problem.starts_with("unknown field") && (key.starts_with("port") || key.starts_with("service_")) {
        return Ok(());
    }
    let dotted = section.map_or(key.to_owned(), |section| format!("{section}.{key}"));
    Err(ConfigError::new(format!("{name}: {}", explain(Some(&dotted), problem))))
}
