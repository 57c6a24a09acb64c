//! `SET scope.<name>`: a session's defaults for the planning arguments.

use std::any::Any;
use std::collections::BTreeMap;

use datafusion::config::{ConfigEntry, ConfigExtension, ConfigOptions, ExtensionOptions};
use datafusion::error::{DataFusionError, Result};

use super::options::{Options, SETTINGS};
use super::parse::{amount, flag};

/// The values that a session has set, by name and unparsed.
#[derive(Debug, Clone, Default)]
pub(crate) struct Settings(pub BTreeMap<String, String>);

impl Settings {
    /// The settings of a session. One without the extension has none.
    pub(crate) fn from_config(config: &ConfigOptions) -> &Self {
        static NONE: Settings = Settings(BTreeMap::new());
        config.extensions.get().unwrap_or(&NONE)
    }

    pub(crate) fn logs_filter_values(config: &ConfigOptions) -> bool {
        let set = Self::from_config(config).0.get("log_filter_values");
        set.is_some_and(|value| flag(value.trim()) == Ok(true))
    }

    pub(crate) fn listing_ttl_s(config: &ConfigOptions) -> Option<f64> {
        amount(Self::from_config(config).0.get("listing_ttl_s")?.trim()).ok()
    }
}

impl ConfigExtension for Settings {
    const PREFIX: &'static str = "scope";
}

impl ExtensionOptions for Settings {
    fn as_any(&self) -> &dyn Any {
        self
    }

    fn as_any_mut(&mut self) -> &mut dyn Any {
        self
    }

    fn cloned(&self) -> Box<dyn ExtensionOptions> {
        Box::new(self.clone())
    }

    /// Sets `name`. An empty value restores the default: DataFusion has no `RESET` for extensions.
    fn set(&mut self, name: &str, value: &str) -> Result<()> {
        let is_known = self.0.contains_key(name) || SETTINGS.iter().any(|known| known.name == name);
        if value.is_empty() && is_known {
            self.0.remove(name);
            return Ok(());
        }
        Options::default()
            .set(name, value)
            .map_err(DataFusionError::Configuration)?;
        self.0.insert(name.to_string(), value.to_string());
        Ok(())
    }

    fn entries(&self) -> Vec<ConfigEntry> {
        let entry = |name: &str, default: Option<&str>, description| ConfigEntry {
            key: format!("{}.{name}", Self::PREFIX),
            value: self
                .0
                .get(name)
                .map(String::as_str)
                .or(default)
                .map(str::to_string),
            description,
        };
        let general = SETTINGS
            .iter()
            .map(|known| entry(known.name, known.default, known.about));
        let of_tables = self.0.keys().filter(|name| name.contains('.'));
        general
            .chain(of_tables.map(|name| entry(name, None, "A limit of one table")))
            .collect()
    }
}
