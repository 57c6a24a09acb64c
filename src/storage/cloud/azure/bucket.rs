//! Reads the settings of an Azure account, as far as they change what a plan costs.

use http::Method;

use super::{Azure, copy};
use crate::cost::{Parts, Protocol, Requests};
use crate::storage::bucket::{Bucket, Survey};
use crate::storage::class_api::{ApiError, Locks, StorageClassApi, scratch_key};
use crate::storage::cloud::client::Request;
use crate::storage::cloud::wire::element;
use crate::storage::write;

const GEO_REPLICATION_PER_GB: f64 = 0.02;
const VERSION_ID: &str = "x-ms-version-id";

impl Azure {
    pub(super) async fn settings(&self, survey: &Survey<'_>) -> Result<Bucket, ApiError> {
        let (account, _) = self.url.rsplit_once('/').unwrap_or_default();
        let properties = |call, url: &str, kind| {
            let request = Request::new(call, Method::GET, url).query("restype", kind);
            self.client.send(request.query("comp", "properties"))
        };
        let (service, information, locks) = futures::try_join!(
            properties(
                "Get Blob Service Properties",
                &format!("{account}/"),
                "service"
            ),
            properties("Get Account Information", &self.url, "account"),
            self.locks(),
        )?;
        let head = match survey.samples.first() {
            Some(object) => self.describe(&object.key).await?.map(|(_, head)| head),
            None => None,
        };
        let shows = |name| {
            head.as_ref()
                .is_some_and(|head| head.header(name).is_some())
        };
        let is_hierarchical =
            shows("x-ms-owner") || information.header("x-ms-is-hns-enabled") == Some("true");
        let mut bucket = Bucket {
            has_acls: is_hierarchical,
            protocol: protocol(is_hierarchical),
            ..Bucket::default()
        };
        bucket.notes.push(
            "the account's lifecycle rules cannot be read, and are not priced: a rewrite restarts their \
             clock, and they may undo a move to a warmer tier unless they use daysAfterLastTierChangeGreaterThan".into(),
        );
        if let Locks::Barred(why) = locks {
            bucket.rewrite_obstacle = Some(why);
        }

        // Only the management API tells whether versioning is on. A blob from before shows nothing.
        let is_versioned = match survey.staging {
            _ if shows(VERSION_ID) || is_hierarchical => Some(!is_hierarchical),
            // An immutable container would keep the empty blob, and takes no rewrites anyway.
            _ if bucket.rewrite_obstacle.is_some() => Some(false),
            Some(folder) => {
                let key = scratch_key(folder);
                let written = self.write_empty(&key).await?;
                if written.is_ok() {
                    self.remove(&key).await?;
                }
                written
                    .is_ok()
                    .then(|| written.header(VERSION_ID).is_some())
            }
            None => None,
        };
        if is_versioned.is_none() {
            bucket.cannot_read(
                "versioning",
                "the right to write an empty blob in the staging folder",
            );
        }
        let soft_delete_days = element(service.text(), "DeleteRetentionPolicy")
            .filter(|policy| element(policy, "Enabled") == Some("true"))
            .and_then(|policy| element(policy, "Days")?.parse().ok());
        if !service.is_ok() {
            bucket.cannot_read(
                "soft delete",
                "blobServices/read, which the role Reader has",
            );
        }
        bucket.replaced_days = match is_versioned {
            Some(true) => f64::INFINITY,
            _ => soft_delete_days.unwrap_or(0.0),
        };

        match information.header("x-ms-sku-name") {
            Some(sku) if sku.ends_with("GRS") || sku.ends_with("GZRS") => {
                bucket.protocol.replication_per_gb = GEO_REPLICATION_PER_GB;
                bucket.notes.push(format!(
                    "the account is {sku}: each write is priced with its replication, but storage at \
                     the price book's rates, which price_overrides can raise"
                ));
            }
            Some(_) => {}
            None => bucket.cannot_read("geo-replication", "blobServices/getInfo/action"),
        }
        Ok(bucket)
    }
}

/// The requests of the calls in this module's siblings.
fn protocol(is_hierarchical: bool) -> Protocol {
    Protocol {
        move_gets: 1.0,
        // The blob and its tags.
        check_gets: 2.0,
        copy_gets: 2.0,
        // A HEAD, and the server's read. In a Data Lake, also the owner and ACL of each file.
        staged_gets: 2.0 + f64::from(is_hierarchical),
        written_gets: f64::from(is_hierarchical),
        upload: write::upload_parts(1.0),
        copy: Some(Parts {
            above: copy::MAX_SINGLE_BYTES,
            bytes: copy::BLOCK_BYTES,
            further_puts: 1.0,
        }),
        page_objects: 5000.0,
        lists_per_deletion_check: 1.0,
        per_command: Requests::new(0.0, 1.0, 0.0),
        ..Protocol::of_cloud()
    }
}
