//! Reads the settings of an S3 bucket, as far as they change what a plan costs.

use futures::future::try_join_all;
use object_store::path::Path;

use super::lifecycle::{Configuration, Rule};
use super::protections::{ENFORCED, UNREAD_LOCKS, is_unread};
use super::{S3, copy};
use crate::clock::days_between;
use crate::cost::{Parts, Protocol, Requests};
use crate::storage::bucket::{Bucket, LifecycleRule, Survey};
use crate::storage::class_api::{ApiError, Locks};
use crate::storage::cloud::client::{Reply, Tags};
use crate::storage::cloud::wire::{element, prefix, time};
use crate::storage::write;

/// The fee for a GB between regions. S3 does not say where the replica is.
const REPLICATION_PER_GB: f64 = 0.02;

impl S3 {
    pub(super) async fn settings(&self, survey: &Survey<'_>) -> Result<Bucket, ApiError> {
        let sample = survey.samples.first().map(|object| &object.key);
        let (versioning, lifecycle, replication, locks, ownership) = futures::try_join!(
            self.get("GetBucketVersioning", None, "versioning"),
            self.get("GetBucketLifecycleConfiguration", None, "lifecycle"),
            self.get("GetBucketReplication", None, "replication"),
            self.locks(sample),
            self.ownership(),
        )?;
        let (has_acls, has_locks) = (
            ownership.as_deref() != Some(ENFORCED),
            locks == Locks::Possible,
        );
        let mut bucket = Bucket {
            has_acls,
            has_locks,
            hides_class_times: true,
            protocol: protocol(has_acls, has_locks),
            ..Bucket::default()
        };
        match locks {
            Locks::Barred(why) if why == UNREAD_LOCKS => bucket.cannot_read(
                "object lock (an apply then leaves all files alone)",
                "s3:GetBucketObjectLockConfiguration",
            ),
            Locks::Barred(why) => bucket.obstacle = Some(why),
            Locks::Off | Locks::Possible => {}
        }
        // The newest object shows much of what the bucket may not be asked.
        let head = match sample.filter(|_| {
            [&versioning, &lifecycle, &replication]
                .into_iter()
                .any(is_unread)
        }) {
            Some(key) => self.describe(key).await?,
            None => None,
        };
        let shown = |name| head.as_ref().and_then(|(_, head)| head.header(name));
        let folder = prefix(survey.folder).unwrap_or_default();

        // A suspended bucket still keeps the versions that it has.
        let is_versioned =
            element(versioning.text(), "Status").is_some() || shown("x-amz-version-id").is_some();
        if is_unread(&versioning) && !is_versioned {
            bucket.cannot_read("versioning", "s3:GetBucketVersioning");
        }

        let replicas = configuration(&replication);
        let is_replicated = replicas
            .as_ref()
            .is_some_and(|rules| rules.within(&folder).next().is_some())
            || shown("x-amz-replication-status").is_some_and(|status| status != "REPLICA");
        if is_replicated {
            bucket.protocol.replication_per_gb = REPLICATION_PER_GB;
            bucket.notes.push("the bucket is replicated: each write is priced with a transfer between regions, and the replica's storage is not priced".into());
        } else if replicas.is_none() {
            bucket.cannot_read("replication rules", "s3:GetReplicationConfiguration");
        }

        let rules = configuration(&lifecycle).unwrap_or_else(|| {
            bucket.cannot_read("lifecycle rules", "s3:GetLifecycleConfiguration");
            let expiry = shown("x-amz-expiration").and_then(|text| time(text.split('"').nth(1)?));
            bucket
                .rules
                .extend(expiry.zip(head.as_ref()).map(|(expiry, (object, _))| {
                    let days = days_between(
                        object.modified.timestamp_millis(),
                        expiry.timestamp_millis(),
                    );
                    LifecycleRule::after(days.floor())
                }));
            Configuration::default()
        });
        let archives_small = lifecycle.header("x-amz-transition-default-minimum-object-size")
            == Some("varies_by_storage_class");
        let acting = rules
            .within(&folder)
            .filter(|rule| !rule.actions(false).is_empty());
        for rule in self.matching(acting.collect(), survey, &mut bucket).await? {
            bucket.rules.extend(rule.actions(archives_small));
        }
        let is_offline = |class: &str| super::CLASSES.is_offline(class);
        bucket.note_rules_on_own_files(survey, is_offline, |folder| {
            let untagged = rules.within(folder).filter(|rule| !rule.needs_tags());
            Vec::from_iter(untagged.flat_map(|rule| rule.actions(archives_small)))
        });
        if is_versioned {
            let days = |folder: &Path| rules.noncurrent_days(&prefix(folder).unwrap_or_default());
            (bucket.replaced_days, bucket.unstaged_days) =
                (days(survey.folder), survey.staging.map(days));
        }
        Ok(bucket)
    }

    /// Those of `rules` that apply to the table. One by tags is taken to apply to every file if it
    /// does to a sample, since no listing shows tags.
    async fn matching<'a>(
        &self,
        mut rules: Vec<&'a Rule>,
        survey: &Survey<'_>,
        bucket: &mut Bucket,
    ) -> Result<Vec<&'a Rule>, ApiError> {
        if !rules.iter().any(|rule| rule.needs_tags()) {
            return Ok(rules);
        }
        let samples = survey.samples.iter();
        let replies = try_join_all(
            samples.map(|object| self.get("GetObjectTagging", Some(&object.key), "tagging")),
        )
        .await?;
        if replies.iter().any(|reply| reply.code() == "AccessDenied") {
            bucket.cannot_read(
                "tags, by which its lifecycle rules go",
                "s3:GetObjectTagging",
            );
        }
        let tags = Vec::from_iter(
            replies
                .into_iter()
                .filter_map(|reply| Some(reply.xml::<Tags>().ok()?.by_key())),
        );
        rules.retain(|rule| !rule.needs_tags() || tags.iter().any(|tags| rule.has_tags(tags)));
        let verdict = match rules.iter().any(|rule| rule.needs_tags()) {
            true => "some match, so all files are priced as if they did",
            false => "none matches, so those rules are not priced",
        };
        bucket.notes.push(format!(
            "lifecycle rules go by tags, which were read of {} files: {verdict}",
            tags.len()
        ));
        Ok(rules)
    }
}

/// The rules in `reply`. `None` if they may not be read, or make no sense.
fn configuration(reply: &Reply) -> Option<Configuration> {
    match reply.status {
        200 => quick_xml::de::from_reader(reply.body.as_ref()).ok(),
        _ => (!is_unread(reply)).then(Configuration::default),
    }
}

/// The requests of the calls in this module's siblings.
fn protocol(has_acls: bool, has_locks: bool) -> Protocol {
    let acl = f64::from(has_acls);
    // A HEAD, the ACL and the locks. A check for a replacement also reads the annotations and tags.
    let check = 1.0 + acl + 2.0 * f64::from(has_locks);
    Protocol {
        move_gets: check,
        check_gets: check + 2.0,
        copy_gets: check + 2.0,
        delete_gets: 1.0,
        upload: write::upload_parts(2.0),
        copy: Some(Parts {
            above: copy::MAX_SINGLE_BYTES,
            bytes: copy::PART_BYTES,
            further_puts: 2.0,
        }),
        // The locks and the ownership, and the empty object that shows the owner.
        per_command: Requests::new(0.0, 2.0 + acl, acl),
        ..Protocol::of_cloud()
    }
}
