//! How the tiers of a price book map onto one table's store.

use std::collections::BTreeSet;

use datafusion::execution::runtime_env::RuntimeEnv;
use foldhash::HashMap;
use object_store::path::Path;

use super::lifecycles::Lifecycles;
use super::prices::price_book;
use crate::access::rollup::RollupEntry;
use crate::clock::{Millis, days_between};
use crate::concurrency::workers;
use crate::config::Options;
use crate::config::options::DiskPricing;
use crate::cost::{Parts, PriceBook, Pricing};
use crate::error::{Result, refuse};
use crate::format::Format;
use crate::plan::workload::Workload;
use crate::plan::workload::history::Records;
use crate::state::lock::RENEW_EVERY;
use crate::state::{StateStore, staging};
use crate::storage::bucket::{Bucket, Survey};
use crate::storage::class_api::Classes;
use crate::storage::client::DOWNLOAD_BYTES;
use crate::storage::external_tier::{self, ExternalTier};
use crate::storage::{Location, ObjectVersion, classes};
use crate::table::files::ARCHIVED;
use crate::table::format::SkipReason;
use crate::table::{DataFile, TableFiles};

/// The most files that are asked about what only single objects show.
const SAMPLES: usize = 64;
const DOWNLOAD: Parts = Parts {
    above: DOWNLOAD_BYTES,
    bytes: DOWNLOAD_BYTES,
    further_puts: 0.0,
};

/// The tiers of one table's store: which one each file is on, and which can be used.
pub(crate) struct Tiering {
    pub bucket: Bucket,
    pub lifecycles: Lifecycles,
    classes: Option<&'static Classes>,
    hides_classes: bool,
    is_versioned: bool,
    /// For each tier with a URL of its own, the external tier and its id.
    external_tiers: Vec<Option<(ExternalTier, String)>>,
    /// The tier of all objects, if the bucket picks its own classes.
    automatic: Option<usize>,
    /// By key, the tier and its start from an imported inventory, for files with no recorded tier.
    listed: HashMap<Path, (usize, Option<Millis>)>,
}

impl Tiering {
    /// Returns the table's tiering, and the prices that apply to it. `for_plan` asks the bucket more.
    pub(crate) async fn new(
        state: &StateStore,
        runtime: &RuntimeEnv,
        current: &TableFiles,
        rollup: &RollupEntry,
        options: &Options,
        for_plan: bool,
    ) -> Result<(Self, Pricing)> {
        let table = &current.table;
        let mut book = price_book(options, Some(&table.root), state, runtime).await?;
        let staging = options
            .staging
            .as_deref()
            .map(Location::parse)
            .transpose()?;
        let staging = staging::area(state, &table.root, staging).filter(|_| for_plan);
        let survey = Survey {
            folder: &table.root.key,
            samples: &samples(current),
            staging: staging.as_ref(),
            lake: (for_plan && state.root.store == table.root.store).then_some(&state.root.key),
        };
        let mut bucket = classes::bucket(&table.storage, &survey).await?;
        let classes = table.storage.classes();
        book.moves_in_place = classes.map_or(book.moves_in_place, |c| !c.moves_by_copy);
        let automatic = bucket
            .automatic
            .map(|name| book.position_or_hot(Some(name)));
        let records = Records::new(current, rollup);
        let mut unknown_classes = BTreeSet::new();
        let listed = current
            .files
            .iter()
            .filter(|file| file.meta.tier.is_none())
            .filter_map(|file| {
                let note = records.note(file.name.as_ref())?;
                let class = note.class.as_deref()?;
                let tier = book.position(class);
                unknown_classes.extend(tier.is_none().then_some(class));
                let tier =
                    tier.filter(|_| note.size.is_none_or(|size| size == file.object.size))?;
                Some((file.object.key.clone(), (tier, note.class_since)))
            });
        let listed = listed.collect();
        if !unknown_classes.is_empty() {
            log::warn!(
                "an inventory puts files of table '{}' in {unknown_classes:?}, which the price \
                 book '{}' does not list, so that is ignored; pass prices that have it",
                table.name,
                book.name
            );
        }
        let external_tiers = external_tiers(&mut book, &table.root, &state.id)?;
        let mut protocol = bucket.protocol;
        if protocol.head > 0.0 {
            protocol.download = Some(DOWNLOAD);
            protocol.renames = table.format == Format::Text;
        }
        if state.root.is_on_cloud() && table.root.is_on_cloud() {
            protocol.puts_per_compute_s =
                1.0 / RENEW_EVERY.as_secs_f64() / (workers() as f64 / 2.0);
        }
        let versioning = current.version.versioning();
        let tiering = Self {
            is_versioned: versioning.is_some(),
            listed,
            external_tiers,
            lifecycles: Lifecycles::new(&mut bucket, classes, &book, current),
            hides_classes: table.storage.hides_classes(),
            automatic,
            classes,
            bucket,
        };
        let pricing = Pricing {
            book,
            horizon_months: options.horizon_months,
            compute_per_s: options.compute_per_s,
            replaced_days: options
                .noncurrent_days
                .unwrap_or(tiering.bucket.replaced_days),
            unstaged_days: options
                .noncurrent_days
                .or(tiering.bucket.unstaged_days)
                .unwrap_or(tiering.bucket.replaced_days),
            retention_days: versioning.map(|versioning| versioning.retention_days),
            protocol,
            rewrites_without_fees: options.disk_pricing != DiskPricing::AsCloud
                && table.storage.is_local(&table.root.key),
        };
        Ok((tiering, pricing))
    }

    /// Whether the table's tiers are classes that a cloud bills.
    pub(crate) fn has_cloud_classes(&self) -> bool {
        self.classes.is_some()
    }

    pub(crate) fn external_tier(&self, tier: usize) -> Option<&ExternalTier> {
        Some(&self.external_tiers.get(tier)?.as_ref()?.0)
    }

    fn tier_with_id(&self, id: &str) -> Option<usize> {
        let is_it = |external_tier: &Option<(ExternalTier, String)>| {
            external_tier.as_ref().is_some_and(|a| a.1 == id)
        };
        self.external_tiers.iter().position(is_it)
    }

    /// The tier of `object`. `recorded` is the tier in its file metadata, if any.
    pub(crate) fn tier_at(
        &self,
        book: &PriceBook,
        object: &ObjectVersion,
        recorded: Option<&str>,
    ) -> usize {
        let external = external_tier::id_of(&object.key).and_then(|id| self.tier_with_id(id));
        external.or(self.automatic).unwrap_or_else(|| {
            let named = object
                .class_name()
                .or(recorded)
                .and_then(|name| book.position(name));
            let named = named.or_else(|| Some(self.listed.get(&object.key)?.0));
            // A tier's URL may have been added to the book since the file was recorded there.
            named
                .filter(|tier| self.external_tier(*tier).is_none())
                .unwrap_or(book.hot())
        })
    }

    /// Where `file` is, or will be once it is published.
    pub(crate) fn tier(&self, book: &PriceBook, file: &DataFile) -> usize {
        self.tier_at(book, &file.object, file.meta.tier.as_deref())
    }

    /// The tier that `file` is on now. Staged files stay in the hot class until published.
    pub(crate) fn present_tier(&self, book: &PriceBook, file: &DataFile) -> usize {
        let recorded = file.meta.tier.as_deref().filter(|_| !file.is_staged());
        self.tier_at(book, &file.object, recorded)
    }

    /// When `file` came to its tier, by an inventory or else by its own record.
    pub(crate) fn tier_since(&self, file: &DataFile) -> Millis {
        let listed = self.listed.get(&file.object.key);
        (listed.and_then(|(_, since)| *since)).unwrap_or(file.meta.tier_since)
    }

    /// The days that `file` has been on its tier. S3 does not say when a lifecycle rule moved an
    /// object, so that is inferred from the rule's days.
    pub(crate) fn days_in_tier(&self, file: &DataFile, now: Millis) -> f64 {
        let (meta, days) = (&file.meta, days_between(self.tier_since(file), now));
        let rules = self.bucket.rules.iter().filter(|rule| {
            self.bucket.hides_class_times
                && rule.to.is_some()
                && rule.to == meta.tier
                && rule.has_key(file.name.as_ref())
        });
        match rules.map(|rule| rule.age_days).reduce(f64::max) {
            Some(after) if after <= days && meta.moved_from.is_none() => days - after,
            _ => days,
        }
    }

    /// Why files cannot be put on `tier` here.
    pub(crate) fn obstacle(&self, book: &PriceBook, tier: usize) -> Option<String> {
        let name = &book.tiers[tier].name;
        match self.classes {
            _ if self.external_tier(tier).is_some() => (self.is_versioned).then(|| {
                format!("{name} has a url, and the table's log needs its files in its folder")
            }),
            _ if self.hides_classes => Some(
                "classes change only in a store that ScopeBuilder::with_cloud was given".into(),
            ),
            _ if self.automatic.is_some() => Some("the bucket picks its own classes".into()),
            Some(classes) if classes.named(name).is_none() && tier != book.hot() => Some(format!(
                "{name} is neither a class that a request can set nor has a url"
            )),
            _ => None,
        }
    }

    /// The skip reason that follows from where `file` is stored, if any.
    pub(crate) fn skip_reason(&self, book: &PriceBook, file: &DataFile) -> Option<SkipReason> {
        if file.object.is_offline() {
            return Some(SkipReason::no_change(ARCHIVED));
        }
        if let Some(id) = file.external_tier() {
            let reason = "it lies under a tier's own URL, which this price book does not have";
            return self
                .tier_with_id(id)
                .is_none()
                .then(|| SkipReason::no_change(reason));
        }
        if let Some(why) = &self.bucket.obstacle {
            return Some(SkipReason::no_change(why));
        }
        let (classes, class) = self.classes.zip(file.object.class_name())?;
        let is_priced = class == classes.hot() || book.position(class).is_some();
        let reason = format!("the price book '{}' has no class {class}", book.name);
        (!is_priced && self.automatic.is_none())
            .then(|| SkipReason::no_change(reason))
            .or_else(|| {
                self.bucket
                    .rewrite_obstacle
                    .as_ref()
                    .map(SkipReason::no_rewrite)
            })
    }

    /// The files that can be sampled, and whether queries have read each. Unless `wakes`, idle
    /// files under automatic tiering are left out: a read returns them to the highest rate.
    pub(crate) fn readable<'a>(
        &self,
        book: &PriceBook,
        current: &'a TableFiles,
        workload: &Workload,
        wakes: bool,
    ) -> Vec<(&'a DataFile, bool)> {
        let is_idle = |file: &DataFile, touched: Option<Millis>| {
            let tier = &book.tiers[self.present_tier(book, file)];
            let since = touched.unwrap_or(0).max(file.meta.tier_since);
            let days = days_between(since, current.now);
            file.object.size >= tier.min_bytes
                && tier.idle.first().is_some_and(|step| days >= step.days)
        };
        let files = workload
            .with_reads(current)
            .into_iter()
            .zip(&workload.history);
        let files = files.filter(|((file, _), history)| {
            wakes || !self.has_cloud_classes() || !is_idle(file, history.last_touched)
        });
        files.map(|(file, _)| file).collect()
    }

    /// Whether the store gives `file` no class to change, as with an Azure premium account.
    pub(crate) fn is_classless(&self, file: &DataFile) -> bool {
        self.has_cloud_classes()
            && file.external_tier().is_none()
            && !file.is_staged()
            && file.object.class.is_none()
    }
}

/// Some objects in the table's own store: the newest, and then others from all over the table.
fn samples(current: &TableFiles) -> Vec<&ObjectVersion> {
    let step = current.files.len().div_ceil(SAMPLES).max(1);
    let spread = current
        .files
        .iter()
        .step_by(step)
        .map(|file| &file.sources()[0]);
    let newest = current.version.newest_object();
    let others = spread
        .filter(|object| Some(*object) != newest && external_tier::id_of(&object.key).is_none());
    newest.into_iter().chain(others).collect()
}

/// Each tier's external tier and id. A URL that contains the table is dropped from `book`.
fn external_tiers(
    book: &mut PriceBook,
    root: &Location,
    state_id: &str,
) -> Result<Vec<Option<(ExternalTier, String)>>> {
    let mut external_tiers = Vec::new();
    for tier in &mut book.tiers {
        let url = tier.url.as_deref().map(Location::parse).transpose()?;
        let url = url.filter(|url| !url.resolved().holds(&root.resolved()));
        if url.is_none() {
            tier.url = None;
        }
        let external_tier = url.map(|url| ExternalTier {
            url,
            state_id: state_id.to_string(),
        });
        external_tiers
            .push(external_tier.map(|external_tier| (external_tier.clone(), external_tier.id())));
    }
    if external_tiers[book.hot()].is_some() {
        let Some(home) = external_tiers.iter().position(Option::is_none) else {
            refuse!(
                "every tier of the price book '{}' has a url, and none of them holds {root}; add \
                 a tier for the table's own store",
                book.name
            );
        };
        book.make_hot(home);
    }
    Ok(external_tiers)
}
