//! Keeps a publish from bringing rows under a lifecycle rule that deletes them sooner.

use super::verify;
use crate::clock::MILLIS_PER_DAY;
use crate::error::Result;
use crate::state::snapshot::{Change, PublishStep};
use crate::storage::bucket::Survey;
use crate::storage::{ObjectVersion, classes};
use crate::table::event::Event;
use crate::table::location::TableLocation;

/// The most sources whose tags are read, for rules that go by tags.
const SAMPLES: usize = 64;

/// Those of `changes` whose new files last as long as their sources would. A plan can only
/// estimate their sizes, and the rules may have changed since.
pub(super) async fn lasting(
    location: &TableLocation,
    mut changes: Vec<Change>,
    events: &mut Vec<Event>,
) -> Result<Vec<Change>> {
    let is_staged = |change: &Change| change.step == PublishStep::Staged;
    let first_sources = changes
        .iter()
        .filter(|change| is_staged(change))
        .map(|change| &change.sources[0]);
    let samples = Vec::from_iter(first_sources.take(SAMPLES));
    let Some(names) = location.storage.classes().filter(|_| !samples.is_empty()) else {
        return Ok(changes);
    };
    let survey = Survey {
        folder: &location.root.key,
        samples: &samples,
        staging: None,
        lake: None,
    };
    let (bucket, now) = (
        classes::bucket(&location.storage, &survey).await?,
        location.state.now(),
    );
    changes.retain(|change| {
        let of_source = |source: &ObjectVersion| {
            let class = change.meta.moved_from.as_deref().unwrap_or(names.hot());
            bucket.expiry(
                (&source.key, source.size),
                class,
                source.modified.timestamp_millis(),
            )
        };
        let of_output = |new: &Change| {
            let class = new.meta.tier.as_deref().unwrap_or(names.hot());
            bucket.expiry((&new.target, new.staged.size), class, now)
        };
        let latest = change.sources.iter().map(of_source).fold(0.0, f64::max);
        // A day's slack, as the store's clock is not ours and rules act once a day.
        let is_sooner = is_staged(change)
            && change
                .outputs()
                .any(|new| of_output(new) + MILLIS_PER_DAY < latest);
        let why =
            "by its size, name or class, a lifecycle rule would delete it sooner than its source";
        events.extend(is_sooner.then(|| verify::dropped(location, change, why)));
        !is_sooner
    });
    Ok(changes)
}
