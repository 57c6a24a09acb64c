//! The settings of a bucket that change a table's bill.

// Only the `cloud` feature reads them.
#![cfg_attr(not(feature = "cloud"), allow(dead_code))]

use std::ops::Range;

use object_store::path::Path;

use super::object::ObjectVersion;
use crate::clock::Millis;
use crate::cost::Protocol;

/// The table whose bucket is asked about.
pub(crate) struct Survey<'a> {
    pub folder: &'a Path,
    /// Some of its objects, from all over it. The first is the newest.
    pub samples: &'a [&'a ObjectVersion],
    /// Where its new files are staged, if the survey is for a plan and there is such a folder.
    pub staging: Option<&'a Path>,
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
}

/// Whether some key in `folder`, which ends with a slash, can start with `prefix`.
pub(crate) fn may_cover(prefix: &str, folder: &str) -> bool {
    folder.starts_with(prefix) || prefix.starts_with(folder)
}
