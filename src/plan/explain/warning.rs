//! Warnings about a planned change, or about changes that were ruled out.

use std::fmt;

use super::reason::counted;
use crate::plan::workload::demand_model::EVIDENCE_DAYS;

/// What the text of [`Warning::NeedsRepair`] starts with, to stand out in a row.
pub(crate) const REPAIR_LABEL: &str = "WARNING: ";

const LONGEST_PAYBACK_MONTHS: f64 = 120.0;
/// A plan also wants the error of its prediction covered, so the horizon to try is longer by this.
const PAYBACK_MARGIN: f64 = 1.25;

/// A remark on one group of a plan. It prints as one of the later clauses of `reason` in SQL.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum Warning {
    /// An earlier rewrite left files in encodings that the table's readers may not know.
    #[non_exhaustive]
    NeedsRepair {
        /// The number of those files.
        files: usize,
        /// The encodings and codecs.
        encodings: String,
        /// The readers that are known to fail on them.
        readers: Option<String>,
    },
    /// The number of tuned files whose encodings were not checked, as they are archived or idle.
    EncodingsUnchecked(usize),
    /// The new files would have encodings that some readers fail on.
    #[non_exhaustive]
    BreaksReaders {
        /// Those readers.
        readers: String,
        /// The encodings and codecs.
        encodings: String,
    },
    /// Encodings that not every reader knows would make the new files smaller.
    #[non_exhaustive]
    WiderEncodingsWouldSave {
        /// The most bytes that they would save.
        bytes: f64,
        /// Those bytes as a share of the new files.
        share: f64,
        /// What storing them costs over the horizon.
        dollars: f64,
    },
    /// Compressed text has to be published as exclusive, and other engines then cannot read it.
    TextNeedsExclusive,
    /// Files on a tier with its own URL have to be published as exclusive, for the same reason.
    ExternalTierNeedsExclusive,
    /// A tier with its own URL was not considered, since rewrites are off.
    ExternalTierNeedsRewrite,
    /// Consumers of new files will ingest the files again, since they have new names.
    SeenAgainByName,
    /// Consumers of new files will ingest the files again, since their modification time changes.
    SeenAgainByTime,
    /// The files go to an offline tier.
    Archived,
    /// The files stay slower than the latency limit.
    MissesLatencyLimit,
    /// The latency limits were multiplied by this factor, to be met.
    LatencyRelaxed(f64),
    /// The files change their tier, and may not be rewritten for this cause.
    NotRewritten(String),
    /// Merging was asked for, and is not done for this cause.
    NotMerged(String),
    /// Sorting was asked for, and is not done for this cause.
    NotSorted(String),
    /// Reordering was asked for, and is not done for this cause.
    NotReordered(String),
    /// The files have small row groups, which are not joined for this cause.
    NotJoined(String),
    /// A new layout would make the files smaller, going by the first rows of one of them.
    #[non_exhaustive]
    LayoutWouldSave {
        /// The argument that allows it: `reorder`, or `compact` for joining row groups and pages.
        argument: &'static str,
        /// About how many bytes it would save.
        bytes: f64,
        /// Those bytes as a share of the files under this plan.
        share: f64,
        /// What storing them costs over the horizon.
        dollars: f64,
    },
    /// Merging the small files would save about this many dollars more.
    MergeWouldSave(f64),
    /// The best change would pay for itself only after the horizon.
    #[non_exhaustive]
    PaysBackLater {
        /// The share of the bytes that it would save.
        smaller_by: f64,
        /// The tier that it would move the files to.
        tier: Option<String>,
        /// The months until it has paid for itself.
        months: f64,
    },
    /// Tiers with a retrieval fee were not considered, since too little is known of the reads.
    #[non_exhaustive]
    ThinEvidence {
        /// The days that the files have been watched, if those are too few.
        observed_days: Option<f64>,
        /// Whether the reads of other engines are unknown.
        lacks_other_readers: bool,
        /// The days that imported logs cover, if there are any.
        imported_days: Option<f64>,
    },
    /// An allowed tier cannot be used in this store, for this cause.
    TierUnavailable(String),
    /// The store has no classes for these files.
    NoStorageClass,
    /// The files are idle under automatic tiering, and were not read for a sample.
    NotSampled,
    /// The store bills replaced objects for this many days, or with `None`, for the whole horizon.
    OldVersionsBilled(Option<f64>),
    /// The store keeps the old versions of staged files longer than those of the table.
    StagedVersionsKept,
    /// A lifecycle rule deletes the files.
    #[non_exhaustive]
    Expires {
        /// The days until it would delete the first of them as they are.
        in_days: f64,
        /// The most days by which the change puts that off, since a new object starts at age zero.
        put_off_days: f64,
    },
    /// A setting of the bucket could not be read, and may undo the saving.
    #[non_exhaustive]
    SettingUnread {
        /// The setting.
        setting: String,
        /// The permission that reading it takes.
        needs: String,
    },
    /// A setting of the bucket that the costs reflect only in part, as this says.
    SettingPartlyPriced(String),
    /// Running queries on the table through the extension costs more than its plans save.
    #[non_exhaustive]
    CostsMoreThanItSaves {
        /// What the table's listings and its share of the lake cost over the horizon.
        cost: f64,
        /// What this plan and earlier ones save in that time.
        saving: f64,
    },
    /// `commit => true` would allow rewrites that pay.
    #[non_exhaustive]
    CommitWouldSave {
        /// About how many bytes they would save.
        bytes: f64,
        /// Those bytes as a share of the files under this plan.
        share: f64,
        /// What they would save over the horizon, net of their one-off cost.
        dollars: f64,
    },
    /// The old files stay stored, for the table's old versions, until its own cleanup is run.
    #[non_exhaustive]
    SavesAfterCleanup {
        /// The command that deletes them.
        command: &'static str,
        /// The days for which that spares them, and for which the plan prices both copies.
        retention_days: f64,
    },
    /// Some engines commit to this store without a condition, and could overwrite the commit.
    UnconditionalWriters,
    /// The files go to an offline tier, and old versions of the table have them too.
    ArchivesOldVersions,
    /// The table stores files that its present version does not need. No plan covers them.
    #[non_exhaustive]
    DeadFiles {
        /// The command that deletes them.
        command: &'static str,
        /// Their size.
        bytes: u64,
        /// The size of those whose retention is over.
        due_bytes: u64,
        /// What storing them all costs over the horizon.
        dollars: f64,
    },
    /// The table's log lists files that the store lacks, or has in another size.
    #[non_exhaustive]
    MissingFiles {
        /// Their number.
        files: usize,
        /// The name of the first within the table.
        first: String,
    },
}

impl fmt::Display for Warning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const EXCLUSIVE: &str =
            "the saving needs scope_publish(exclusive => true), after which only this extension";
        const BOTH_BILLED: &str = "these files; until then both copies are billed";
        const SEEN_AGAIN: &str = "consumers of new files (streams, Auto Loader, Snowpipe, event \
            notifications) will see the changed files again, since";
        match self {
            Self::NeedsRepair {
                files,
                encodings,
                readers,
            } => {
                let files = counted(*files as f64, "file");
                write!(
                    f,
                    "{REPAIR_LABEL}an earlier rewrite left {files} with {encodings}"
                )?;
                readers
                    .iter()
                    .try_for_each(|readers| write!(f, ", which breaks {readers}"))?;
                f.write_str(": re-encode with repair => true, or name the table's readers with readers => '…'")
            }
            Self::EncodingsUnchecked(files) => write!(
                f,
                "the encodings of {files} archived or idle tuned files were not checked, \
                 which needs scope_restore or sample_idle"
            ),
            Self::BreaksReaders { readers, encodings } => write!(
                f,
                "the new files would break {readers}, which fail on {encodings}"
            ),
            Self::WiderEncodingsWouldSave {
                bytes,
                share,
                dollars: cost,
            } => write!(
                f,
                "wider encodings would save up to {bytes:.0} bytes more ({:.1}%, {} of storage), \
                 if the table's readers allowed them (readers => '…')",
                100.0 * share,
                dollars(*cost)
            ),
            Self::TextNeedsExclusive => write!(f, "{EXCLUSIVE} reads {BOTH_BILLED}"),
            Self::ExternalTierNeedsExclusive => write!(f, "{EXCLUSIVE} finds {BOTH_BILLED}"),
            Self::ExternalTierNeedsRewrite => {
                f.write_str("a tier with its own URL needs rewrite => true")
            }
            Self::SeenAgainByName => write!(f, "{SEEN_AGAIN} their names are new"),
            Self::SeenAgainByTime => write!(f, "{SEEN_AGAIN} the store gives them a new time"),
            Self::Archived => {
                f.write_str("no engine can read these files then until scope_restore")
            }
            Self::MissesLatencyLimit => f.write_str("it does not meet latency_s"),
            Self::LatencyRelaxed(factor) => write!(f, "latency_s was relaxed {factor:.2} times"),
            Self::NotRewritten(cause) => write!(f, "not rewritten: {cause}"),
            Self::NotMerged(cause) => write!(f, "not merged: {cause}"),
            Self::NotSorted(cause) => write!(f, "not sorted: {cause}"),
            Self::NotReordered(cause) => write!(f, "not reordered: {cause}"),
            Self::NotJoined(cause) => write!(f, "row groups not joined: {cause}"),
            Self::LayoutWouldSave {
                argument,
                bytes,
                share,
                dollars: cost,
            } => write!(
                f,
                "{argument} => true would save about {bytes:.0} bytes more ({:.0}%, {} of storage)",
                100.0 * share,
                dollars(*cost)
            ),
            Self::MergeWouldSave(saving) => write!(
                f,
                "merging them first (compact => true) would save about {} more",
                dollars(*saving)
            ),
            Self::PaysBackLater {
                smaller_by,
                tier,
                months,
            } => {
                let smaller =
                    (*smaller_by >= 0.005).then(|| format!("{:.0}% smaller", 100.0 * smaller_by));
                let moved = tier.as_ref().map(|tier| format!("on {tier}"));
                let change = Vec::from_iter(smaller.into_iter().chain(moved));
                let change = if change.is_empty() {
                    "rewritten".to_string()
                } else {
                    change.join(" and ")
                };
                match months.ceil() {
                    months @ ..=LONGEST_PAYBACK_MONTHS => write!(
                        f,
                        "could be {change}, which pays back in {months} months, after the horizon (horizon_months => {})",
                        (months * PAYBACK_MARGIN).ceil()
                    ),
                    _ => write!(
                        f,
                        "could be {change}, which takes over ten years to pay back"
                    ),
                }
            }
            Self::ThinEvidence {
                observed_days,
                lacks_other_readers,
                imported_days,
            } => {
                let time =
                    observed_days.map(|days| format!("{EVIDENCE_DAYS} observed days (now {days})"));
                let logs = imported_days
                    .map_or("scope_import of access logs".to_string(), |days| {
                        format!("{EVIDENCE_DAYS} days of imported logs (now {days})")
                    });
                let logs = lacks_other_readers.then(|| format!("{logs} or complete_log => true"));
                let needs = Vec::from_iter(time.into_iter().chain(logs)).join(" and ");
                write!(f, "colder tiers need {needs}, or log_days")
            }
            Self::TierUnavailable(cause) => f.write_str(cause),
            Self::NoStorageClass => f.write_str("the store gives it no class to change"),
            Self::NotSampled => {
                f.write_str("not sampled, since a read ends its idle discount; see sample_idle")
            }
            Self::OldVersionsBilled(None) => f.write_str(
                "the bucket keeps old versions, which are priced for the whole horizon; \
                 see noncurrent_days",
            ),
            Self::OldVersionsBilled(Some(days)) => write!(
                f,
                "replaced objects are billed for {}",
                counted(*days, "more day")
            ),
            Self::Expires {
                in_days,
                put_off_days,
            } => {
                write!(
                    f,
                    "a lifecycle rule deletes these files in {}",
                    counted(in_days.round(), "day")
                )?;
                match put_off_days.round() {
                    0.0 => Ok(()),
                    f64::INFINITY => f.write_str(", and would never delete the new ones"),
                    days => write!(
                        f,
                        ", and the change puts that off by up to {}, which is priced",
                        counted(days, "day")
                    ),
                }
            }
            Self::SettingUnread { setting, needs } => {
                write!(
                    f,
                    "without {needs}, the plan cannot see the bucket's {setting}, and the saving may be wrong"
                )
            }
            Self::SettingPartlyPriced(note) => f.write_str(note),
            Self::CostsMoreThanItSaves { cost, saving } => write!(
                f,
                "the extension's listings and state cost {} for this table, which is more than the {} that it \
                 saves; SET scope.listing_ttl_s, or query the table without it",
                dollars(*cost),
                dollars(*saving)
            ),
            Self::CommitWouldSave { bytes, share, dollars: saving } => write!(
                f,
                "commit => true would save about {bytes:.0} bytes ({:.0}%, {} net of its cost)",
                100.0 * share,
                dollars(*saving)
            ),
            Self::SavesAfterCleanup { command, retention_days } => write!(
                f,
                "nothing is saved until a {command} deletes the old files, and both copies are priced \
                 for the table's retention of {}",
                match retention_days * 24.0 {
                    hours @ ..24.0 => counted(hours.round(), "hour"),
                    _ => counted((retention_days * 10.0).round() / 10.0, "day"),
                }
            ),
            Self::UnconditionalWriters => f.write_str(
                "open-source Spark commits to S3 without a condition, and it can overwrite this commit \
                 or lose its own, so stop such writers during the apply",
            ),
            Self::ArchivesOldVersions => {
                f.write_str("time travel to the versions that have these files fails while they are archived")
            }
            Self::DeadFiles { command, bytes, due_bytes, dollars: cost } => write!(
                f,
                "the table also stores {bytes} dead bytes, which cost {}, and a {command} can delete \
                 {due_bytes} of them now",
                dollars(*cost)
            ),
            Self::MissingFiles { files, first } => write!(
                f,
                "the store lacks {} of the log, or has another size, such as {first}: restore them, \
                 or repair the table with its writer",
                counted(*files as f64, "file")
            ),
            Self::StagedVersionsKept => {
                f.write_str("no rule expires the old versions of staged files as soon")
            }
        }
    }
}

/// An amount to three significant digits, since the sums may be fractions of a cent.
fn dollars(amount: f64) -> String {
    if amount <= 0.0 {
        return "$0".to_string();
    }
    let decimals = (2.0 - amount.log10().floor()).clamp(2.0, 12.0) as usize;
    format!("${amount:.decimals$}")
}
