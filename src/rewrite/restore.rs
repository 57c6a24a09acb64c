//! `scope_restore`: restores archived files, and reports the cost and the progress.

use futures::FutureExt;
use glob::Pattern;

use crate::clock::Millis;
use crate::concurrency::run_all;
use crate::cost::{Pricing, Resident};
use crate::error::{Result, refuse};
use crate::plan::input::Tiering;
use crate::storage::class_api::Restore;
use crate::storage::object::Availability;
use crate::storage::{CONCURRENT_REQUESTS, ObjectVersion, classes};
use crate::table::{DataFile, TableFiles};

/// The least age at which Intelligent-Tiering archives an object. Listings do not show that it has.
const HIDDEN_ARCHIVE_DAYS: f64 = 90.0;

const MAY_BE_UNDONE: &str = "the blob keeps its modification time, so a lifecycle rule may archive \
    it again at once; give that rule daysAfterLastTierChangeGreaterThan";

pub(crate) struct RestoreOptions {
    /// Names, folders or globs within the table. With none, all files.
    pub files: Vec<Pattern>,
    pub restore: Restore,
    pub dry_run: bool,
}

/// The state of one archived file's restore.
pub(crate) struct Restoring {
    pub file: String,
    pub tier: String,
    pub bytes: u64,
    pub state: &'static str,
    /// The cost of this call.
    pub cost: f64,
    /// The longest wait from the request until the file can be read.
    pub wait_s: f64,
    pub expires_at: Option<Millis>,
    pub note: Option<&'static str>,
}

impl RestoreOptions {
    fn selects(&self, name: &str) -> bool {
        let matches = |pattern: &Pattern| {
            let folder = pattern.as_str().trim_end_matches('/');
            let is_within = name
                .strip_prefix(folder)
                .is_some_and(|rest| rest.is_empty() || rest.starts_with('/'));
            is_within || pattern.matches(name)
        };
        self.files.is_empty() || self.files.iter().any(matches)
    }
}

/// Starts the restores, and returns one row for each chosen file that is on an offline tier.
pub(crate) async fn restore(
    current: &TableFiles,
    tiering: &Tiering,
    pricing: &Pricing,
    options: &RestoreOptions,
) -> Result<Vec<Restoring>> {
    let (TableFiles { table, now, .. }, book) = (current, &pricing.book);
    if table.storage.hides_classes() {
        table.storage.require_class_api(&table.root.key)?;
    }
    let chosen = current
        .files
        .iter()
        .filter(|file| options.selects(table.relative(&file.name)));
    let mut files: Vec<DataFile> = chosen.cloned().collect();
    if files.is_empty() && !options.files.is_empty() {
        refuse!(
            "no file of table '{}' matches files; scope_files lists their names",
            table.name
        );
    }
    let tier = |file: &DataFile| &book.tiers[tiering.present_tier(book, file)];
    let days = |file: &DataFile| tiering.days_in_tier(file, *now);
    let availability = |file: &DataFile| file.object.class.as_ref().map(|class| class.state);
    let is_archived = |file: &DataFile| {
        availability(file).map_or(tier(file).offline, |s| s != Availability::Online)
    };
    let may_hide = |file: &DataFile| {
        table.storage.has_offline_classes()
            && tier(file).is_automatic()
            && days(file) >= HIDDEN_ARCHIVE_DAYS
    };
    files.retain(|file| is_archived(file) || may_hide(file));
    let classed = files
        .iter_mut()
        .map(|file| &mut file.object)
        .filter(|o| o.class.is_some());
    classes::refresh(&table.storage, classed.collect()).await?;
    files.retain(is_archived);

    let (mut rows, mut due) = (Vec::new(), Vec::new());
    for file in &files {
        let speed = options.restore.speed.name();
        let Some(priced) = tier(file).at_speed(speed) else {
            refuse!(
                "{} has no {speed} restore in the price book '{}'; nothing was started",
                tier(file).name,
                book.name
            );
        };
        let object = Resident {
            tier: &priced,
            bytes: file.object.size as f64,
            days_in_tier: days(file),
        };
        let is_due = availability(file) == Some(Availability::Archived);
        // An automatic tier takes the object back with no fee and no second copy.
        let is_billed = is_due && !priced.is_automatic();
        let cost = if is_billed {
            pricing.restore(object, options.restore.days.into())
        } else {
            0.0
        };
        let wait_s = if priced.offline {
            priced.ttfb_s
        } else {
            book.longest_wait_s()
        };
        due.extend(is_due.then_some(rows.len()));
        rows.push((file.object.clone(), cost, wait_s));
    }
    if !options.dry_run {
        let start = |index: usize| {
            classes::restore(&table.storage, &rows[due[index]].0, options.restore).boxed()
        };
        run_all(due.len(), CONCURRENT_REQUESTS, start).await?;
        let started = rows
            .iter_mut()
            .map(|row| &mut row.0)
            .filter(|o| o.is_offline());
        classes::refresh(&table.storage, started.collect()).await?;
    }

    let describe = |(file, (object, cost, wait_s)): (&DataFile, (ObjectVersion, f64, f64))| {
        let (availability, expires_at) = match object.class.as_ref().map(|class| class.state) {
            None => ("online", None),
            Some(Availability::Archived) if options.dry_run => ("archived", None),
            Some(Availability::Archived | Availability::Restoring) => ("restoring", None),
            Some(Availability::Restored(until)) => ("restored", until),
            Some(Availability::Online) => ("restored", None),
        };
        Restoring {
            file: table.relative(&file.name).to_string(),
            tier: file
                .object
                .class_name()
                .unwrap_or(&tier(file).name)
                .to_string(),
            bytes: object.size,
            state: availability,
            cost,
            wait_s: if object.is_offline() { wait_s } else { 0.0 },
            expires_at,
            note: table
                .storage
                .classes()
                .filter(|classes| !classes.moves_by_copy)
                .map(|_| MAY_BE_UNDONE),
        }
    };
    Ok(files.iter().zip(rows).map(describe).collect())
}
