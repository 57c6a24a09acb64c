//! Reads the settings of a GCS bucket, as far as they change what a plan costs.

use chrono::NaiveDate;
use http::Method;
use object_store::path::Path;
use serde_json::Value;

use super::{CLASSES, Gcs, LEGACY_CLASSES};
use crate::cost::{Protocol, Requests};
use crate::storage::bucket::{Bucket, LifecycleRule, Survey, may_cover};
use crate::storage::class_api::{ApiError, Locks};
use crate::storage::cloud::client::Request;
use crate::storage::cloud::wire::prefix;
use crate::storage::write;

pub(super) const RETAINS: &str = "the bucket's retention policy would lock a new object anew";
/// The fees for replicating a GB, without and with turbo replication.
const REPLICATION: [f64; 2] = [0.02, 0.04];
const REPLICATION_IN_ASIA: [f64; 2] = [0.08, 0.11];
/// The conditions that a rule for live objects can be priced with.
const PRICED: [&str; 8] = [
    "age",
    "createdBefore",
    "isLive",
    "matchesPrefix",
    "matchesSuffix",
    "matchesStorageClass",
    "sizeAboveBytes",
    "sizeBelowBytes",
];
const OF_OLD_VERSIONS: [&str; 3] = [
    "numNewerVersions",
    "daysSinceNoncurrentTime",
    "noncurrentTimeBefore",
];

/// The bucket as the JSON API describes it.
pub(super) struct BucketResource(Value);

impl BucketResource {
    pub(super) fn locks(&self) -> Locks {
        if !self.0["retentionPolicy"].is_null() {
            Locks::Barred(RETAINS.into())
        } else if self.0["defaultEventBasedHold"] == true {
            Locks::Barred("the bucket puts a hold on each new object".into())
        } else {
            Locks::Possible
        }
    }

    pub(super) fn is_uniform(&self) -> bool {
        self.0["iamConfiguration"]["uniformBucketLevelAccess"]["enabled"] == true
    }

    /// The action and the condition of each lifecycle rule that some key in `folder` may match.
    fn rules(&self, folder: &str) -> Vec<(&Value, &Value)> {
        let rules = self.0["lifecycle"]["rule"].as_array().into_iter().flatten();
        let may_match = |(_, condition): &(&Value, &Value)| {
            let prefixes = texts(&condition["matchesPrefix"]);
            prefixes.is_empty() || prefixes.iter().any(|prefix| may_cover(prefix, folder))
        };
        rules
            .map(|rule| (&rule["action"], &rule["condition"]))
            .filter(may_match)
            .collect()
    }

    /// How long a replaced object in `folder` is billed, as an old version and then soft-deleted.
    fn replaced_days(&self, folder: &Path) -> f64 {
        let folder = prefix(folder).unwrap_or_default();
        let expiry = |(action, condition): (&Value, &Value)| {
            let prefixes = texts(&condition["matchesPrefix"]);
            let is_known = |name: &String| {
                ["daysSinceNoncurrentTime", "isLive", "matchesPrefix"].contains(&name.as_str())
            };
            let is_sure = action["type"] == "Delete"
                && condition["isLive"] != true
                && condition.as_object()?.keys().all(is_known)
                && (prefixes.is_empty()
                    || prefixes.iter().any(|prefix| folder.starts_with(prefix)));
            number(&condition["daysSinceNoncurrentTime"]).filter(|_| is_sure)
        };
        let as_version = match self.0["versioning"]["enabled"] == true {
            true => self
                .rules(&folder)
                .into_iter()
                .filter_map(expiry)
                .fold(f64::INFINITY, f64::min),
            false => 0.0,
        };
        as_version
            + number(&self.0["softDeletePolicy"]["retentionDurationSeconds"]).unwrap_or(0.0)
                / 86_400.0
    }
}

impl Gcs {
    /// `None` if it may not be read.
    pub(super) async fn bucket_resource(&self) -> Result<Option<BucketResource>, ApiError> {
        let reply = self
            .client
            .send(Request::new("buckets.get", Method::GET, &self.url))
            .await?;
        Ok(reply.json().ok().map(BucketResource))
    }

    pub(super) async fn settings(&self, survey: &Survey<'_>) -> Result<Bucket, ApiError> {
        let mut bucket = Bucket {
            has_acls: true,
            protocol: protocol(),
            ..Bucket::default()
        };
        let Some(resource) = self.bucket_resource().await? else {
            let all = "versioning, soft delete, lifecycle rules, retention, Autoclass and location";
            bucket.cannot_read(all, "storage.buckets.get");
            return Ok(bucket);
        };
        bucket.has_acls = !resource.is_uniform();
        bucket.replaced_days = resource.replaced_days(survey.folder);
        bucket.unstaged_days = survey.staging.map(|folder| resource.replaced_days(folder));
        bucket.automatic = (resource.0["autoclass"]["enabled"] == true).then_some("AUTOCLASS");
        if let Locks::Barred(why) = resource.locks() {
            bucket.obstacle = Some(why);
        }
        let text = |name: &str| resource.0[name].as_str().unwrap_or_default();
        if let kind @ ("multi-region" | "dual-region") = text("locationType") {
            let is_far = ["ASIA", "AU", "IN"]
                .iter()
                .any(|start| text("location").starts_with(start));
            let fees = if is_far {
                REPLICATION_IN_ASIA
            } else {
                REPLICATION
            };
            bucket.protocol.replication_per_gb = fees[usize::from(text("rpo") == "ASYNC_TURBO")];
            bucket.notes.push(format!(
                "the bucket is {kind}: each write is priced with its replication, but storage at \
                 the price book's rates, which price_overrides can raise"
            ));
        }
        let folder = prefix(survey.folder).unwrap_or_default();
        bucket.rules = live_rules(&resource, &folder, &mut bucket.notes);
        let is_offline = |class: &str| super::CLASSES.is_offline(class);
        bucket.note_rules_on_own_files(survey, is_offline, |folder| {
            live_rules(&resource, folder, &mut Vec::new())
        });
        Ok(bucket)
    }
}

/// The rules for the live objects in `folder`. Those that cannot be priced become `notes`.
fn live_rules(
    resource: &BucketResource,
    folder: &str,
    notes: &mut Vec<String>,
) -> Vec<LifecycleRule> {
    let mut rules = Vec::new();
    for (action, condition) in resource.rules(folder) {
        let names = Vec::from_iter(
            condition
                .as_object()
                .into_iter()
                .flat_map(|all| all.keys())
                .map(String::as_str),
        );
        let to = action["storageClass"].as_str().map(class);
        let is_for_others =
            condition["isLive"] == false || names.iter().any(|name| OF_OLD_VERSIONS.contains(name));
        if is_for_others || to.is_none() && action["type"] != "Delete" {
            continue;
        }
        match names.iter().find(|name| !PRICED.contains(name)) {
            Some(name) => notes.push(format!(
                "a lifecycle rule goes by {name}, and is not priced"
            )),
            None => rules.push(rule(condition, to)),
        }
    }
    rules
}

fn rule(condition: &Value, to: Option<String>) -> LifecycleRule {
    let size = |name: &str| number(&condition[name]).map(|size| size as u64);
    let day = condition["createdBefore"]
        .as_str()
        .and_then(|day| day.parse::<NaiveDate>().ok());
    LifecycleRule {
        prefixes: texts(&condition["matchesPrefix"]),
        suffixes: texts(&condition["matchesSuffix"]),
        from: texts(&condition["matchesStorageClass"])
            .iter()
            .map(|name| class(name))
            .collect(),
        sizes: size("sizeAboveBytes").map_or(0, |size| size.saturating_add(1))
            ..size("sizeBelowBytes").unwrap_or(u64::MAX),
        created_before: day.map(|day| {
            day.and_time(Default::default())
                .and_utc()
                .timestamp_millis()
        }),
        to,
        ..LifecycleRule::after(number(&condition["age"]).unwrap_or(0.0))
    }
}

fn class(name: &str) -> String {
    if LEGACY_CLASSES.contains(&name) {
        CLASSES.hot()
    } else {
        name
    }
    .to_string()
}

fn texts(list: &Value) -> Vec<String> {
    let items = list.as_array().into_iter().flatten();
    items
        .filter_map(|item| Some(item.as_str()?.to_string()))
        .collect()
}

/// The API writes large numbers as text.
fn number(value: &Value) -> Option<f64> {
    value.as_f64().or_else(|| value.as_str()?.parse().ok())
}

/// The requests of the calls in this module's siblings. Each listing asks both APIs.
fn protocol() -> Protocol {
    Protocol {
        move_gets: 2.0,
        check_gets: 1.0,
        copy_gets: 2.0,
        staged_gets: 1.0,
        written_gets: 1.0,
        delete_gets: 1.0,
        upload: write::upload_parts(2.0),
        lists_per_page: 2.0,
        per_command: Requests::new(0.0, 1.0, 0.0),
        ..Protocol::of_cloud()
    }
}
