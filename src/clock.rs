//! Time, injected so that replays and tests can set it.

use std::fmt::Debug;
use std::time::SystemTime;

use chrono::{DateTime, Utc};

/// Milliseconds since the Unix epoch.
pub(crate) type Millis = i64;

pub(crate) const MILLIS_PER_HOUR: f64 = 3_600_000.0;
pub(crate) const MILLIS_PER_DAY: f64 = 24.0 * MILLIS_PER_HOUR;

/// The source of the time that log records, snapshots and retention periods go by.
pub trait Clock: Debug + Send + Sync + 'static {
    /// The current time.
    fn now(&self) -> SystemTime;
}

#[derive(Debug)]
pub(crate) struct SystemClock;

impl Clock for SystemClock {
    fn now(&self) -> SystemTime {
        SystemTime::now()
    }
}

pub(crate) fn millis(clock: &dyn Clock) -> Millis {
    DateTime::<Utc>::from(clock.now()).timestamp_millis()
}

pub(crate) fn days_between(from: Millis, to: Millis) -> f64 {
    to.saturating_sub(from).max(0) as f64 / MILLIS_PER_DAY
}

pub(crate) fn display(at: Millis) -> String {
    DateTime::from_timestamp_millis(at).map_or_else(
        || at.to_string(),
        |time| time.format("%Y-%m-%d %H:%M:%S UTC").to_string(),
    )
}
