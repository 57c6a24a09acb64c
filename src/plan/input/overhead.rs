//! What the extension itself costs on a cloud for one table, whatever is done to single files.

use std::collections::HashMap;

use crate::access::AccessLog;
use crate::access::rollup::first_detailed_month;
use crate::clock::{days_between, month_start};
use crate::config::Options;
use crate::cost::{Cost, Pricing, Requests, gb};
use crate::error::Result;
use crate::state::{StateStore, staging};
use crate::table::TableFiles;

/// Dollars over the horizon. All are zero where neither the table nor the lake is on a cloud.
#[derive(Debug, Clone, Default)]
pub(crate) struct Overhead {
    /// The listings that queries make, if they go on at the logged rate.
    pub listings: f64,
    /// Their other requests that are not for data: checks of the lake, and saves of the log.
    pub state_requests: f64,
    /// Storing the table's share of the lake.
    pub state_storage: f64,
    /// Its share of the requests that gathered this input, samples aside.
    pub planning: f64,
    /// The locks, listings and snapshots of one apply, publish and vacuum, by what they do.
    commands: [f64; 4],
}

/// The most that a plan does to any file of a table.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Work {
    Moves,
    Rewrites,
    Renames,
    /// Rewrites and merges in a table with a log, which need no publish.
    Commits,
}

/// The requests of one apply, publish and vacuum that are not for any one file. A test holds these
/// counts against the requests that are really sent.
struct Commands {
    /// Listings of the whole table, each of which may take many pages.
    listings: f64,
    /// Searches for the table's owner or markers, which list each folder above it.
    searches: f64,
    /// How many of the commands ask the bucket about its rules.
    askers: f64,
    on_table: Requests,
    on_lake: Requests,
}

/// For each kind of [`Work`].
const COMMANDS: [Commands; 4] = [
    Commands {
        listings: 5.0,
        searches: 2.0,
        askers: 1.0,
        on_table: Requests::new(0.0, 25.0, 0.0),
        on_lake: Requests::new(27.0, 5.0, 8.0),
    },
    Commands {
        listings: 4.0,
        searches: 2.0,
        askers: 2.0,
        on_table: Requests::new(1.0, 24.0, 0.0),
        on_lake: Requests::new(26.0, 8.0, 13.0),
    },
    Commands {
        listings: 6.0,
        searches: 6.0,
        askers: 2.0,
        on_table: Requests::new(4.0, 40.0, 5.0),
        on_lake: Requests::new(34.0, 8.0, 16.0),
    },
    Commands {
        listings: 3.0,
        searches: 1.0,
        askers: 1.0,
        on_table: Requests::new(8.0, 17.0, 3.0),
        on_lake: Requests::new(21.0, 6.0, 7.0),
    },
];
/// What an apply asks of the lake besides, once the table has snapshots.
const WITH_SNAPSHOTS: Requests = Requests::new(2.0, 2.0, 0.0);

impl Overhead {
    pub(crate) fn new(
        state: &StateStore,
        current: &TableFiles,
        log: &AccessLog,
        pricing: &Pricing,
        options: &Options,
    ) -> Self {
        let (root, protocol, hot) = (&current.table.root, &pricing.protocol, pricing.hot());
        let own = || log.overhead.iter().filter(|query| root.holds(&query.root));
        let first = own()
            .map(|query| query.at)
            .fold(current.first_look(), Ord::min);
        // The log holds no overhead from before its detailed months.
        let start = first
            .max(month_start(first_detailed_month(state)))
            .max(options.since.unwrap_or(first));
        let days = options
            .log_days
            .unwrap_or(days_between(start, current.now).max(1.0));
        let counted = own().filter(|query| query.at >= start || options.since.is_none());
        let sent = counted.fold(Requests::default(), |sum, query| sum + query.requests)
            * (pricing.horizon_days() / days);
        let lists = Requests::new(sent.lists, 0.0, 0.0);

        let pages = (current.files.len() as f64 / protocol.page_objects.max(1.0))
            .ceil()
            .max(1.0);
        let depth = root.key.parts().count() as f64;
        let again = WITH_SNAPSHOTS * f64::from(state.snapshots.lock().contains_key(&root.id()));
        let cost = |commands: &Commands| {
            let lists =
                commands.listings * pages * protocol.lists_per_page + commands.searches * depth;
            let on_table = commands.on_table
                + Requests::new(lists, 0.0, 0.0)
                + protocol.per_command * commands.askers;
            (on_table * protocol.head
                + (commands.on_lake + again) * f64::from(state.root.is_on_cloud()))
            .cost(hot)
        };
        Self {
            listings: lists.cost(hot),
            state_requests: Requests { lists: 0.0, ..sent }.cost(hot),
            commands: COMMANDS.each_ref().map(cost),
            ..Self::default()
        }
    }

    /// What it adds to a bill.
    pub(crate) fn running(&self) -> Cost {
        Cost {
            storage: self.state_storage,
            read: self.listings + self.state_requests,
            ..Cost::default()
        }
    }

    /// The one-off cost of a plan that does `work`, if it does any.
    pub(crate) fn of_commands(&self, work: Option<Work>) -> f64 {
        work.map_or(0.0, |work| self.commands[work as usize])
    }
}

/// The bytes of a lake on a cloud, less its staged files.
#[derive(Default)]
pub(crate) struct LakeSize {
    by_table: HashMap<String, u64>,
    /// The log, the plans and whatever else is of no one table.
    shared: u64,
}

impl LakeSize {
    pub(crate) async fn measure(state: &StateStore) -> Result<Self> {
        let mut size = Self::default();
        if !state.root.is_on_cloud() {
            return Ok(size);
        }
        for object in state.storage.list(&state.root.key).await? {
            let parts = Vec::from_iter(
                object
                    .key
                    .prefix_match(&state.root.key)
                    .into_iter()
                    .flatten(),
            );
            match Vec::from_iter(parts.iter().map(AsRef::as_ref))[..] {
                [staging::IN_LAKE, ..] => {}
                // A table's id has one hyphen, and a folder of profiles adds the format to it.
                [_, folder, _] if folder.contains('-') => {
                    let id = Vec::from_iter(folder.split('-').take(2)).join("-");
                    *size.by_table.entry(id).or_default() += object.size;
                }
                _ => size.shared += object.size,
            }
        }
        Ok(size)
    }

    /// The cost of storing the files of `current`'s table, and an equal part of the shared ones.
    pub(crate) fn cost(&self, current: &TableFiles, pricing: &Pricing) -> f64 {
        let own = self
            .by_table
            .get(&current.table.root.id())
            .copied()
            .unwrap_or(0);
        let bytes = own as f64 + self.shared as f64 / self.by_table.len().max(1) as f64;
        gb(bytes) * pricing.hot().storage_per_gb_month * pricing.horizon_months
    }
}
