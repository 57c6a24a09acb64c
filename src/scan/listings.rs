//! The listings that the scans of one query share, or under a TTL, the queries of one session.

use std::collections::HashMap;
use std::sync::Arc;

use object_store::path::Path;
use parking_lot::Mutex;
use tokio::sync::OnceCell;

use super::Tracker;
use crate::clock::Millis;
use crate::cost::Requests;
use crate::error::{Error, Result};
use crate::storage::meter::metered;
use crate::storage::{Location, Storage};
use crate::table::folder::list::{Extent, list_for_query, list_plain};
use crate::table::folder::listing::Listing;
use crate::table::folder::marker::is_marked;

/// The objects in one page of a listing.
const PAGE: usize = 1000;

/// Listings by what was listed. Each is made once, however many scans ask for it at a time.
#[derive(Debug, Default)]
pub(super) struct Listings(Mutex<HashMap<(Location, Extent), Entry>>);

#[derive(Debug, Clone)]
struct Entry {
    at: Millis,
    epoch: u64,
    listing: Arc<OnceCell<Arc<Listing>>>,
}

/// The listings that a scan may use.
#[derive(Debug, Clone, Default)]
pub(super) struct Reuse {
    pub listings: Arc<Listings>,
    /// How long they last, if they are a session's. Those of a query last as long as it does.
    pub ttl: Option<Millis>,
    /// When the query ran. `None` for work that is not logged, such as creating a table.
    pub logged_at: Option<Millis>,
}

impl Listings {
    pub(super) fn clear(&self) {
        self.0.lock().clear();
    }
}

impl Reuse {
    /// The listing of `key`, which is the table at `root` or a part of it.
    pub(super) async fn get(
        &self,
        tracker: &Tracker,
        storage: &Storage,
        (root, key): (&Path, &Path),
        extent: Extent,
    ) -> Result<Arc<Listing>> {
        let (now, epoch) = (tracker.state.now(), tracker.state.listing_epoch());
        let (listed, cell) = {
            let mut entries = self.listings.0.lock();
            if let Some(ttl) = self.ttl {
                entries.retain(|_, e| e.epoch == epoch && (0..ttl).contains(&(now - e.at)));
            }
            // A session keeps whole tables, as DataFusion does, since any partition may be next.
            let has_whole =
                self.ttl.is_some() || entries.contains_key(&(storage.locate(root), extent));
            let listed = if has_whole && extent == Extent::Folder {
                root
            } else {
                key
            };
            let entry = entries
                .entry((storage.locate(listed), extent))
                .or_insert_with(|| Entry {
                    at: now,
                    epoch,
                    listing: Arc::default(),
                });
            (listed, Arc::clone(&entry.listing))
        };
        let list = || async {
            list(tracker, storage, (root, listed), extent)
                .await
                .map(Arc::new)
        };
        let is_new = !cell.initialized();
        let (listing, mut requests) = metered(cell.get_or_try_init(list)).await;
        let listing = listing?;
        if is_new && storage.hides_classes() && requests == Requests::default() {
            // The app's own store passes no meter.
            requests.lists = listing.objects.len().div_ceil(PAGE).max(1) as f64;
        }
        tracker
            .log
            .record_overhead(Some(storage.locate(root)), self.logged_at, requests);
        Ok(match listed == key {
            true => Arc::clone(listing),
            false => Arc::new(listing.part(key)),
        })
    }
}

/// Lists `key`. If the lake is out of reach that is the plain folder, unless names may be changing.
async fn list(
    tracker: &Tracker,
    storage: &Storage,
    (root, key): (&Path, &Path),
    extent: Extent,
) -> Result<Listing> {
    match list_for_query(&tracker.state, storage, (root, key), extent).await {
        Err(outage @ Error::Storage { .. }) => {
            let (location, objects) =
                (storage.locate(key), list_plain(storage, key, extent).await?);
            if is_marked(storage, &location, &objects).await? {
                return Err(outage);
            }
            log::warn!("{outage}; reading {location} without its snapshots");
            Ok(Listing {
                objects,
                ..Listing::default()
            })
        }
        other => other,
    }
}
