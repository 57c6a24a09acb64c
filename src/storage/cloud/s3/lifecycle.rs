//! S3's lifecycle and replication rules, as its API writes them.

use std::collections::BTreeMap;

use serde::Deserialize;

use crate::storage::bucket::{LifecycleRule, may_cover};
use crate::storage::cloud::wire::time;

/// Rules move no smaller object, unless they name a size or the bucket has the older default.
const SMALLEST_MOVED: u64 = 128 << 10;

#[derive(Default, Deserialize)]
pub(super) struct Configuration {
    #[serde(default, rename = "Rule")]
    rules: Vec<Rule>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
pub(super) struct Rule {
    status: String,
    prefix: Option<String>,
    #[serde(default)]
    filter: Filter,
    #[serde(default)]
    transition: Vec<Action>,
    expiration: Option<Action>,
    noncurrent_version_expiration: Option<NoncurrentExpiration>,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Filter {
    prefix: Option<String>,
    #[serde(default)]
    tag: Vec<Tag>,
    and: Option<Box<Filter>>,
    object_size_greater_than: Option<u64>,
    object_size_less_than: Option<u64>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Tag {
    key: String,
    #[serde(default)]
    value: String,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Action {
    days: Option<f64>,
    date: Option<String>,
    storage_class: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct NoncurrentExpiration {
    noncurrent_days: Option<f64>,
    newer_noncurrent_versions: Option<u64>,
}

impl Configuration {
    /// The rules that are on, and that some key in `folder` may match.
    pub(super) fn within<'a>(&'a self, folder: &'a str) -> impl Iterator<Item = &'a Rule> {
        let rules = self.rules.iter();
        rules.filter(move |rule| rule.status == "Enabled" && may_cover(rule.prefix(), folder))
    }

    /// How long the old versions in `folder` are kept, by the rules that surely cover all of it.
    pub(super) fn noncurrent_days(&self, folder: &str) -> f64 {
        let is_sure = |rule: &&Rule| {
            folder.starts_with(rule.prefix()) && !rule.needs_tags() && !rule.names_sizes()
        };
        let expiries = self.within(folder).filter(is_sure).filter_map(|rule| {
            let expiration = rule.noncurrent_version_expiration.as_ref()?;
            let keeps_some = expiration.newer_noncurrent_versions.is_some_and(|n| n > 0);
            expiration.noncurrent_days.filter(|_| !keeps_some)
        });
        expiries.fold(f64::INFINITY, f64::min)
    }
}

impl Rule {
    fn filter(&self) -> &Filter {
        self.filter.and.as_deref().unwrap_or(&self.filter)
    }

    fn prefix(&self) -> &str {
        let of_filter = self.filter().prefix.as_deref();
        of_filter.or(self.prefix.as_deref()).unwrap_or_default()
    }

    fn names_sizes(&self) -> bool {
        let filter = self.filter();
        filter
            .object_size_greater_than
            .or(filter.object_size_less_than)
            .is_some()
    }

    pub(super) fn needs_tags(&self) -> bool {
        !self.filter().tag.is_empty()
    }

    pub(super) fn has_tags(&self, tags: &BTreeMap<String, String>) -> bool {
        self.filter()
            .tag
            .iter()
            .all(|tag| tags.get(&tag.key) == Some(&tag.value))
    }

    /// What it does to current objects. With `archives_small`, small objects go to the archives.
    pub(super) fn actions(&self, archives_small: bool) -> Vec<LifecycleRule> {
        let filter = self.filter();
        let action = |action: &Action| {
            let date = action.date.as_deref().and_then(time);
            let smallest = match action.storage_class.as_deref() {
                _ if self.names_sizes() => filter
                    .object_size_greater_than
                    .map_or(0, |size| size.saturating_add(1)),
                None => 0,
                Some("GLACIER" | "DEEP_ARCHIVE") if archives_small => 0,
                Some(_) => SMALLEST_MOVED,
            };
            // An expiration without either only removes delete markers.
            (action.days.is_some() || date.is_some() || action.storage_class.is_some()).then(|| {
                LifecycleRule {
                    prefixes: vec![self.prefix().to_string()],
                    sizes: smallest..filter.object_size_less_than.unwrap_or(u64::MAX),
                    not_before: date.map(|date| date.timestamp_millis()),
                    to: action.storage_class.clone(),
                    ..LifecycleRule::after(action.days.unwrap_or(0.0))
                }
            })
        };
        self.transition
            .iter()
            .chain(&self.expiration)
            .filter_map(action)
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_rules_that_surely_cover_the_folder_shorten_the_billing_of_old_versions() {
        let rule = |status, filter, days| {
            format!(
                "<Rule><Status>{status}</Status><Filter>{filter}</Filter>\
                 <NoncurrentVersionExpiration><NoncurrentDays>{days}</NoncurrentDays>\
                 </NoncurrentVersionExpiration></Rule>"
            )
        };
        let rules = [
            rule("Disabled", "", 1),
            rule("Enabled", "<Prefix>other/</Prefix>", 400),
            rule("Enabled", "<Tag><Key>a</Key><Value>b</Value></Tag>", 3),
            rule("Enabled", "<Prefix>t/part</Prefix>", 4),
            rule(
                "Enabled",
                "<And><Prefix>t/</Prefix><ObjectSizeLessThan>9</ObjectSizeLessThan></And>",
                5,
            ),
            rule("Enabled", "<Prefix>t</Prefix>", 30),
        ];
        let xml = format!("<Configuration>{}</Configuration>", rules.concat());
        let lifecycle: Configuration = quick_xml::de::from_str(&xml).unwrap();
        assert_eq!(lifecycle.noncurrent_days("t/"), 30.0);
        assert_eq!(lifecycle.noncurrent_days("u/"), f64::INFINITY);
    }
}
