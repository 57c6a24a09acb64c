//! Pairs the two lines that S3 logs for a copy. The read's has neither the agent nor a part's size.

use foldhash::{HashMap, HashSet};

use super::match_files::Found;
use super::parse::Access;
use crate::clock::{Millis, day_start};

/// How far the time of an object can lie from that of the copy that wrote it, in parts or whole.
const COPY_LASTS: Millis = 15 * 60_000;

/// The agent and the size of each copy's write, by the copy's id.
#[derive(Default)]
pub(super) struct Copies {
    writes: HashMap<String, (Option<String>, Option<u64>)>,
    /// The files and days for which a part without a size has been counted.
    counted: HashSet<(String, Millis)>,
}

impl Copies {
    pub(super) fn note(&mut self, access: &Access) {
        if let Some(id) = access.copy_id.as_ref().filter(|_| access.is_write) {
            self.writes
                .insert(id.clone(), (access.user_agent.clone(), access.bytes));
        }
    }

    /// Gives a copy's read what its write says. False if that has not been seen.
    pub(super) fn complete(&self, access: &mut Access) -> bool {
        let Some(id) = access.copy_id.as_ref().filter(|_| !access.is_write) else {
            return true;
        };
        let Some((agent, bytes)) = self.writes.get(id) else {
            return access.user_agent.is_some() && access.bytes.is_some();
        };
        access.user_agent = access.user_agent.take().or(agent.clone());
        access.bytes = access.bytes.or(*bytes);
        true
    }

    /// Whether a read whose write is in no log counts. One at the time when its file was written is
    /// a change of class. The parts of a file on one day count as one whole read.
    pub(super) fn counts_alone(&mut self, access: &mut Access, file: &Found) -> bool {
        if access.bytes.is_none()
            && !self
                .counted
                .insert((format!("{}{}", file.origin, file.key), day_start(access.at)))
        {
            access.bytes = Some(0);
        }
        file.written
            .is_none_or(|written| (written - access.at).abs() > COPY_LASTS)
    }
}
