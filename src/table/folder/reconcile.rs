//! Reconciles an overlay with what other programs, or an interrupted run, did to the folder.

use std::collections::HashSet;

use object_store::path::Path;

use super::list::{Extent, list};
use super::listing::Listing;
use super::verify;
use crate::error::Result;
use crate::format::Format;
use crate::state::snapshot::{Overlay, PublishStep, Snapshot, SnapshotAction};
use crate::state::snapshot_log;
use crate::table::event::{Event, EventKind};
use crate::table::location::{TableLocation, check_apart};

/// Drops the entries of `overlay` whose files have changed, and records as published those
/// that are in place already. Changes in the middle of a publish are left for that to finish.
pub(crate) async fn reconcile(
    location: &TableLocation,
    listing: &Listing,
    overlay: &mut Overlay,
    dry_run: bool,
) -> Result<Vec<Event>> {
    // With either format, since a compression suffix means something only to a text table.
    let live = [Format::Parquet, Format::Text].map(|format| listing.all_files(format));
    let [as_parquet, as_text]: [HashSet<&Path>; 2] =
        [0, 1].map(|index| live[index].iter().map(|file| &file.object.key).collect());
    let mut events = Vec::new();
    overlay
        .placements
        .retain(|placement| listing.holds(&placement.object));
    for change in std::mem::take(&mut overlay.changes) {
        let key = &change.staged.key;
        if change.step != PublishStep::Staged || as_parquet.contains(key) && as_text.contains(key) {
            overlay.changes.push(change);
            continue;
        }
        let target = listing.object(&change.target).filter(|_| !change.renames());
        let mut target = verify::verified(location, target, &change).await?;
        if !dry_run {
            target = verify::finished(location, target, &change).await?;
        }
        match target {
            Some(object) => {
                events.push(location.event(&object.key, EventKind::Replaced, object.size, None));
                verify::place(location, overlay, object, change);
            }
            None => events.push(verify::dropped(
                location,
                &change,
                "its source was replaced or deleted",
            )),
        }
    }
    Ok(events)
}

pub(crate) async fn list_folder(location: &TableLocation) -> Result<Listing> {
    check_apart(&location.state, &location.root)?;
    let extent = Extent::FileOrFolder(Format::Text);
    list(&location.state, &location.storage, &location.root, extent).await
}

/// Commits `overlay` after `base`, with nothing to roll back to.
pub(crate) async fn commit_publish(
    location: &TableLocation,
    base: Option<&Snapshot>,
    overlay: Overlay,
) -> Result<Snapshot> {
    let snapshot = snapshot_log::draft(
        &location.state,
        &location.root,
        base,
        SnapshotAction::Publish,
        overlay,
    );
    snapshot_log::commit(&location.state, &snapshot).await?;
    Ok(snapshot)
}

/// A conflict event for each key that was written again after its rows had gone to another file.
pub(crate) fn conflicts(location: &TableLocation, listing: &Listing) -> Vec<Event> {
    let event = |(key, warning): (&Path, String)| {
        let bytes = listing.object(key).map_or(0, |object| object.size);
        location.event(key, EventKind::Conflict, bytes, Some(warning))
    };
    listing
        .conflicts(Format::Text)
        .into_iter()
        .map(event)
        .collect()
}
