//! The settings of a bucket that change a table's bill.

// Only the `cloud` feature reads them.
#![cfg_attr(not(feature = "cloud"), allow(dead_code))]

use std::ops::Range;

use object_store::path::Path;

use super::object::ObjectVersion;
use crate::clock::{MILLIS_PER_DAY, Millis};
use crate::cost::Protocol;

/// About how long a file is staged: `retain_hours`, and the wait for the next publish.
const STAGED_DAYS: f64 = 3.0;

/// The table whose bucket is asked about.
pub(crate) struct Survey<'a> {
    pub folder: &'a Path,
    /// Some of its objects, from all over it. The first is the newest.
    pub samples: &'a [&'a ObjectVersion],
    /// Where its new files are staged, if the survey is for a plan and there is such a folder.
    pub staging: Option<&'a Path>,
    /// The lake, if the survey is for a plan and the lake is in this bucket.
    pub lake: Option<&'a Path>,
}

#[derive(Debug, Clone, Default)]
pub(crate) struct Bucket {
    /// How long a replaced or deleted object is still billed. It may be infinite.
    pub replaced_days: f64,
    /// The same for a staged file, if other rules cover those.
    pub unstaged_days: Option<f64>,
    /// The tier that all objects are under, if the bucket picks their classes itself.
    pub automatic: Option<&'static str>,
    pub rules: Vec<LifecycleRule>,
    /// Whether an object's time in its class must be inferred from `rules`.
    pub hides_class_times: bool,
    /// Why no object should be written or moved.
    pub obstacle: Option<String>,
    /// Why objects may be moved, but not rewritten.
    pub rewrite_obstacle: Option<String>,
    /// Whether objects may have ACLs and locks of their own, which take further permissions.
    pub has_acls: bool,
    pub has_locks: bool,
    /// The requests that changes take here.
    pub protocol: Protocol,
    /// Settings that the prices reflect only in part.
    pub notes: Vec<String>,
    /// The settings that could not be read.
    pub unread: Vec<Unread>,
}

/// A setting that could not be read, and what reading it takes.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Unread {
    pub setting: &'static str,
    pub needs: &'static str,
}

/// A rule by which the store deletes objects, or moves them to a colder class.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct LifecycleRule {
    /// A key must have one of each, unless there are none.
    pub prefixes: Vec<String>,
    pub suffixes: Vec<String>,
    /// The classes that it takes objects from. With none, all.
    pub from: Vec<String>,
    pub sizes: Range<u64>,
    pub created_before: Option<Millis>,
    /// It acts once an object is this old, and this time has come.
    pub age_days: f64,
    pub not_before: Option<Millis>,
    /// The class that objects go to. `None` deletes them.
    pub to: Option<String>,
}

impl LifecycleRule {
    /// The rule that deletes every object at the age of `age_days`.
    pub(crate) fn after(age_days: f64) -> Self {
        Self {
            prefixes: Vec::new(),
            suffixes: Vec::new(),
            from: Vec::new(),
            sizes: 0..u64::MAX,
            created_before: None,
            age_days,
            not_before: None,
            to: None,
        }
    }

    pub(crate) fn has_key(&self, key: &str) -> bool {
        (self.prefixes.is_empty() || self.prefixes.iter().any(|prefix| key.starts_with(prefix)))
            && (self.suffixes.is_empty()
                || self.suffixes.iter().any(|suffix| key.ends_with(suffix)))
    }
}

impl Bucket {
    pub(crate) fn cannot_read(&mut self, setting: &'static str, needs: &'static str) {
        self.unread.push(Unread { setting, needs });
    }

    /// When a rule deletes an object of `key`, `size` and `class` that was `written` then. It may be never.
    pub(crate) fn expiry(&self, (key, size): (&Path, u64), class: &str, written: Millis) -> f64 {
        let deletes = |rule: &&LifecycleRule| {
            let has_class = |from: &String| from.eq_ignore_ascii_case(class);
            rule.to.is_none()
                && rule.has_key(key.as_ref())
                && rule.sizes.contains(&size)
                && (rule.from.is_empty() || rule.from.iter().any(has_class))
                && rule.created_before.is_none_or(|day| written < day)
        };
        let due = |rule: &LifecycleRule| {
            (written as f64 + rule.age_days * MILLIS_PER_DAY)
                .max(rule.not_before.unwrap_or(0) as f64)
        };
        self.rules
            .iter()
            .filter(deletes)
            .map(due)
            .fold(f64::INFINITY, f64::min)
    }

    /// Notes the rules that would catch staged files or harm the lake. `rules_in` gives those for a prefix.
    pub(crate) fn note_rules_on_own_files(
        &mut self,
        survey: &Survey,
        is_offline: fn(&str) -> bool,
        rules_in: impl Fn(&str) -> Vec<LifecycleRule>,
    ) {
        let rules = |folder: &Path| {
            let rules = rules_in(&format!("{folder}/")).into_iter();
            rules.filter(|rule| rule.suffixes.is_empty())
        };
        let is_early = |rule: LifecycleRule| rule.age_days < STAGED_DAYS;
        if let Some(staging) = survey.staging.filter(|folder| rules(folder).any(is_early)) {
            self.notes.push(format!(
                "a lifecycle rule may move or delete the files staged in /{staging}/ before they \
                 are published, which is not priced; keep that folder out of the rule"
            ));
        }
        let harms = |rule: LifecycleRule| rule.to.is_none_or(|class| is_offline(&class));
        if let Some(lake) = survey.lake.filter(|folder| rules(folder).any(harms)) {
            self.notes.push(format!(
                "a lifecycle rule will delete or archive files of the lake in /{lake}/; keep that \
                 folder out of the rule"
            ));
        }
    }
}

/// Whether some key in `folder`, which ends with a slash, can start with `prefix`.
pub(crate) fn may_cover(prefix: &str, folder: &str) -> bool {
    folder.starts_with(prefix) || prefix.starts_with(folder)
}
