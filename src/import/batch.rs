//! Adds up imported records, and commits them in batches as entries of the access rollup.

use std::collections::BTreeMap;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use foldhash::HashMap;
use twox_hash::XxHash3_64;

use super::copies::Copies;
use super::match_files::{Found, Places};
use super::parse::{self, Access, Kind, Listed, Record, Report};
use super::seen_records::{Requests, day_of};
use super::sources::Source;
use crate::access::monthly::MonthlyAccess;
use crate::access::rollup::{self, AccessRollup, InventoryRecord, RollupEntry, Span};
use crate::clock::{DAY, Millis, day_start, month_start};
use crate::concurrency::blocking;
use crate::error::{Result, fail};
use crate::state::StateStore;
use crate::storage::client::UPKEEP;

const MAX_RECORDS: usize = 1_000_000;

/// What became of the records of one file.
#[derive(Debug, Default)]
pub(crate) struct Counts {
    pub accepted: u64,
    /// Those of `accepted` that are about no file of the session's tables.
    pub unmatched: u64,
    /// The URL of the first of those.
    pub first_unmatched: Option<String>,
    pub duplicates: u64,
    pub ignored: u64,
    pub unusable: u64,
    pub first_unusable: Option<String>,
}

pub(super) struct Batch {
    state: Arc<StateStore>,
    places: Places,
    rollup: AccessRollup,
    now: Millis,
    entry: RollupEntry,
    records: usize,
    requests: Requests,
    /// The period that this import covers, by origin and folder.
    spans: BTreeMap<(String, String), (Millis, Millis)>,
    counts: Counts,
    /// How often each record without an id has come up in this file.
    repeats: HashMap<u64, u32>,
    copies: Copies,
    /// The reads of copies whose writes may be in a later file, each with the part of it that is new.
    unpaired: Vec<(Found, Access, MonthlyAccess, f64)>,
}

/// Hashes `parts`. It takes only bytes, since stored hashes must not depend on the platform.
fn hash(parts: &[&[u8]]) -> u64 {
    let mut hasher = XxHash3_64::new();
    for part in parts {
        hasher.write(part);
        0u8.hash(&mut hasher);
    }
    hasher.finish()
}

impl Batch {
    pub(super) async fn open(state: Arc<StateStore>, places: Places) -> Result<Self> {
        Ok(Self {
            rollup: rollup::load(&state).await?,
            now: state.now(),
            state,
            places,
            entry: RollupEntry::draft(),
            records: 0,
            requests: Requests::default(),
            spans: BTreeMap::new(),
            counts: Counts::default(),
            repeats: HashMap::default(),
            copies: Copies::default(),
            unpaired: Vec::new(),
        })
    }

    fn source_id(&self, source: &Source) -> u64 {
        let reading = format!("{} {:?}", source.kind, source.options);
        hash(
            &[source.name(), source.version(), reading, self.places.id()]
                .each_ref()
                .map(String::as_bytes),
        )
    }

    /// The number of records in `source`, if all of them have already been imported.
    pub(super) fn lines_of(&self, source: &Source) -> Option<u64> {
        self.rollup
            .sum
            .sources
            .get(&self.source_id(source))
            .copied()
    }

    pub(super) fn end_file(&mut self, source: &Source, report: &Report) -> Counts {
        self.repeats.clear();
        let counts = std::mem::take(&mut self.counts);
        // A file with bad lines is read again, so that they are reported again.
        if report.bad + counts.unusable == 0 && !report.is_cut_short {
            let lines = counts.accepted + counts.duplicates + counts.ignored + report.ignored;
            self.entry.sources.insert(self.source_id(source), lines);
        }
        counts
    }

    pub(super) async fn add(mut self, kind: Kind, chunk: Vec<Record>) -> Result<Self> {
        if self.records >= MAX_RECORDS {
            self.commit().await?;
        }
        let day = |record: &Record| match record {
            Record::Access(access) if access.at <= self.now + DAY => Some(day_of(access.at)),
            _ => None,
        };
        let days = chunk.iter().filter_map(day).collect();
        self.requests
            .load(&self.state, days, &self.rollup.sum.commits)
            .await?;
        blocking(move || {
            self.records += chunk.len();
            for record in &chunk {
                if let Record::Access(access) = record {
                    self.copies.note(access);
                }
            }
            chunk
                .into_iter()
                .for_each(|record| self.count(kind, record));
            self
        })
        .await
    }

    fn count(&mut self, kind: Kind, record: Record) {
        let place = match &record {
            Record::Access(access) => &access.place,
            Record::Listed(listed) => &listed.place,
        };
        let outcome = self.places.find(kind, place).and_then(|found| {
            let is_first = found.size.is_none() && self.counts.first_unmatched.is_none();
            let url = is_first.then(|| format!("{}{}", found.origin, found.key));
            let is_matched = found.size.is_some();
            let verdict = match record {
                Record::Access(access) => self.count_access(found, access)?,
                Record::Listed(listed) => self.count_listed(found, listed),
            };
            Ok((verdict, is_matched, url))
        });
        let counts = &mut self.counts;
        match outcome {
            Ok((Verdict::New, is_matched, url)) => {
                counts.accepted += 1;
                counts.unmatched += u64::from(!is_matched);
                counts.first_unmatched = counts.first_unmatched.take().or(url);
            }
            Ok((Verdict::Repeat, ..)) => counts.duplicates += 1,
            Ok((Verdict::Ignored, ..)) => counts.ignored += 1,
            Err(cause) => {
                counts.unusable += 1;
                counts.first_unusable.get_or_insert(cause);
            }
        }
    }

    fn count_access(&mut self, found: Found, mut access: Access) -> Result<Verdict, String> {
        if access.at > self.now + DAY {
            return Err(format!(
                "{} lies in the future",
                crate::clock::display(access.at)
            ));
        }
        let mut monthly = MonthlyAccess {
            is_imported: true,
            ..MonthlyAccess::on(access.at)
        };
        let mut end = day_start(access.at) + DAY;
        if access.span == parse::Span::Month {
            end = month_start(monthly.month + 1).min(day_start(self.now) + DAY);
            monthly.days = u32::MAX >> (32 - ((end - access.at) / DAY).clamp(1, 31));
        }
        let id = self.id(&found, &access);
        let span = self
            .spans
            .entry((found.origin.clone(), found.folder.clone()))
            .or_insert((end, end));
        *span = (span.0.min(day_start(access.at)), span.1.max(end));
        let is_paired = self.copies.complete(&mut access);
        Ok(match self.requests.note(access.at, id, access.count) {
            _ if is_upkeep(&access) || access.is_write && access.is_copy => Verdict::Ignored,
            None => Verdict::Repeat,
            Some(part) => {
                match is_paired {
                    true => self.add_access(&found, &access, monthly, part),
                    false => self.unpaired.push((found, access, monthly, part)),
                }
                Verdict::New
            }
        })
    }

    /// Adds `part` of `access` to the sums for the days of `monthly`.
    fn add_access(
        &mut self,
        found: &Found,
        access: &Access,
        mut monthly: MonthlyAccess,
        part: f64,
    ) {
        if access.count > 0.0 {
            monthly.add(&amounts(access, found.size), part as f32);
            let by_day = monthly.month >= rollup::first_detailed_month(&self.state);
            self.entry
                .monthly(&found.origin, &found.key, monthly, by_day);
        }
    }

    /// A record's id. Equal rows are separate accesses within a file, and duplicates across files.
    fn id(&mut self, found: &Found, access: &Access) -> u64 {
        let (origin, key, kind) = (
            found.origin.as_bytes(),
            found.key.as_bytes(),
            [u8::from(access.is_write)],
        );
        if let Some(id) = &access.id {
            return hash(&[origin, key, &kind, id.as_bytes()]);
        }
        let query = access.query_id.as_deref().unwrap_or_default().as_bytes();
        let row = hash(&[origin, key, &kind, &access.at.to_le_bytes(), query]);
        let repeats = self.repeats.entry(row).or_default();
        *repeats += 1;
        hash(&[&row.to_le_bytes(), &repeats.to_le_bytes()])
    }

    fn count_listed(&mut self, found: Found, listed: Listed) -> Verdict {
        if !listed.is_current {
            return Verdict::Ignored;
        }
        let is_frequent = listed
            .access_tier
            .is_some_and(|tier| tier.eq_ignore_ascii_case("frequent"));
        let note = InventoryRecord {
            size: listed.size,
            class: listed.class,
            class_since: listed.class_since.or(listed.modified),
            created: listed.created.or(listed.modified),
            last_read: listed.last_access.filter(|at| *at <= self.now + DAY),
            awake_at: is_frequent.then(|| day_start(self.now)),
        };
        let entries = [&self.entry, &self.rollup.sum];
        if entries
            .iter()
            .find_map(|entry| entry.notes.get(&found.origin)?.get(&found.key))
            == Some(&note)
        {
            return Verdict::Repeat;
        }
        self.entry
            .notes
            .entry(found.origin)
            .or_default()
            .insert(found.key, note);
        Verdict::New
    }

    pub(super) async fn commit(&mut self) -> Result<()> {
        for (found, mut access, monthly, part) in std::mem::take(&mut self.unpaired) {
            let counts =
                self.copies.complete(&mut access) || self.copies.counts_alone(&mut access, &found);
            if counts && !is_upkeep(&access) {
                self.add_access(&found, &access, monthly, part);
            }
        }
        let mut entry = std::mem::replace(&mut self.entry, RollupEntry::draft());
        for ((origin, folder), (from, to)) in self.spans.clone() {
            let span = Span {
                origin,
                folder,
                from,
                to,
            };
            if !self.rollup.sum.spans.contains(&span) {
                entry.spans.insert(span);
            }
        }
        self.records = 0;
        if entry.rows() + entry.spans.len() + entry.sources.len() == 0 {
            self.requests = Requests::default();
            return Ok(());
        }
        for commit in &entry.commits {
            self.requests.save(&self.state, commit).await?;
        }
        if !rollup::append(&self.state, &mut self.rollup, entry).await? {
            fail!(
                Retry,
                "another process added to the lake's history meanwhile; run this import again, which counts nothing twice"
            );
        }
        Ok(())
    }
}

enum Verdict {
    New,
    Repeat,
    Ignored,
}

fn is_upkeep(access: &Access) -> bool {
    access
        .user_agent
        .as_ref()
        .is_some_and(|agent| agent.contains(UPKEEP))
}

/// The monthly sums that `access` adds. A read without a byte count is of the whole file.
fn amounts(access: &Access, size: Option<u64>) -> MonthlyAccess {
    let count = access.count.min(1e12) as f32;
    if access.is_write {
        return MonthlyAccess {
            writes: count,
            ..MonthlyAccess::default()
        };
    }
    let is_request = access.id.is_some() || access.user_agent.is_some();
    let (share, bytes) = match (access.bytes, access.object_size.or(size)) {
        (None, _) => (count, 0.0),
        (Some(bytes), Some(size)) => (bytes as f32 / size.max(1) as f32, 0.0),
        (Some(bytes), None) => (0.0, bytes as f32),
    };
    MonthlyAccess {
        queries: if is_request { 0.0 } else { count },
        requests: access.requests.map_or(count, |requests| requests as f32),
        share,
        bytes,
        ..MonthlyAccess::default()
    }
}
