//! Everything that is known about one table, gathered once for plans, bills and baselines.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use datafusion::execution::runtime_env::RuntimeEnv;

use super::demand::Demand;
use super::inventory::Hold;
use super::outlook::{Outlooks, outlooks};
use super::quote::{Part, Subject};
use super::trial_merge::TrialMerge;
use super::{Inventory, Options, Partitions, Profiles, Tiering, Workload, allowed_tiers, compact};
use crate::clock::Millis;
use crate::codec::Codec;
use crate::cost::{Pricing, Reads, Resident};
use crate::error::Result;
use crate::format::Format;
use crate::format::parquet::merged_row_groups;
use crate::lake::layout::Replica;
use crate::lake::live::LiveFile;
use crate::lake::{History, Lake};
use crate::tasks::blocking;

/// A file goes to a tier with a retrieval fee only after it has been watched this long.
pub(super) const EVIDENCE_DAYS: f64 = 30.0;

pub(crate) struct Study {
    pub inventory: Inventory,
    pub workload: Workload,
    pub partitions: Partitions,
    pub profiles: Profiles,
    pub pricing: Pricing,
    pub tiering: Tiering,
    /// For each file.
    pub holds: Vec<Option<Hold>>,
    /// The codecs and tiers that a plan may choose.
    pub codecs: Vec<Codec>,
    pub tiers: Vec<usize>,
    /// By merge key.
    pub(super) trial_merges: BTreeMap<String, TrialMerge>,
    pub(super) outlooks: Outlooks,
    pub(super) log_days: Option<f64>,
    /// Only accesses from this time on count.
    pub(super) since: Option<Millis>,
}

impl Study {
    pub(crate) async fn of(
        lake: &Lake,
        runtime: &RuntimeEnv,
        inventory: Inventory,
        history: &Arc<History>,
        options: &Options,
    ) -> Result<Self> {
        let table = inventory.table.clone();
        let (tiering, pricing) =
            Tiering::of(lake, runtime, &inventory, &history.ledger.sum, options).await?;
        let book = &pricing.book;
        let tiers = allowed_tiers(book, options)?;
        let codecs = match &options.codecs {
            Some(named) => named.clone(),
            None => {
                let is_offered =
                    |codec: &Codec| table.format == Format::Text || codec.is_portable();
                Codec::STANDARD.into_iter().filter(is_offered).collect()
            }
        };
        let mut recorded = inventory
            .files
            .iter()
            .filter(|file| file.object.class.is_none())
            .filter_map(|file| file.facts.tier.as_ref());
        if let Some(tier) = recorded.find(|tier| book.position(tier).is_none()) {
            log::warn!(
                "table '{}' has files on {tier}, which the price book '{}' does not list, so they \
                 are priced as hot; pass the prices that they were planned with",
                table.name,
                book.name
            );
        }
        let mut holds = inventory.holds(lake).await?;
        let (history, merger, since) = (Arc::clone(history), options.merger.clone(), options.since);
        // A log that is stated to be the whole workload needs no forecast.
        let terms = (options.forecast && options.log_days.is_none())
            .then(|| (pricing.clone(), tiers.clone()));
        let (inventory, workload, partitions, outlooks) = blocking(move || {
            let workload = Workload::of(&inventory, &history, since);
            let partitions = Partitions::of(&inventory, &workload, &merger)?;
            let outlooks =
                terms.map(|(pricing, tiers)| outlooks(&inventory, &workload, &pricing, &tiers));
            Result::<_>::Ok((
                inventory,
                workload,
                partitions,
                outlooks.unwrap_or_default(),
            ))
        })
        .await??;

        let readable = tiering.readable(book, &inventory, &workload, options.sample_idle);
        let surveyed = readable.iter().map(|(file, _)| *file).collect();
        let mut profiles = Profiles::surveyed(lake, &table, surveyed).await?;
        let mut sampled = readable;
        sampled.retain(|(file, _)| !book.tiers[tiering.present_tier(book, file)].offline);
        // Moving a file that nobody reads depends on nothing in it, and a cloud bills each look.
        if tiering.is_real() && !options.rewrite && options.latency_limit(&table.name).is_infinite()
        {
            sampled.retain(|(_, is_read)| *is_read);
        }
        let profiled = profile(&mut profiles, &inventory, sampled, &codecs, options).await;
        profiles.save(lake).await;
        for (hold, file) in holds.iter_mut().zip(&inventory.files) {
            let of_bytes = || profiles.of(file).obstacle.as_ref().map(Hold::total);
            *hold = tiering.hold(book, file).or(hold.take()).or_else(of_bytes);
        }
        Ok(Self {
            trial_merges: profiled?,
            pricing,
            tiering,
            log_days: options.log_days,
            since,
            outlooks,
            inventory,
            workload,
            partitions,
            profiles,
            holds,
            codecs,
            tiers,
        })
    }

    pub(super) fn subject(&self, index: usize) -> Subject<'_> {
        let file = &self.inventory.files[index];
        let profile = self.profiles.of(file);
        let row_groups = merged_row_groups(profile.rows.unwrap_or(0), profile.raw_bytes);
        Subject {
            parts: vec![self.part(index)],
            demand: self.completed(
                self.demand(
                    self.workload.accesses[index].iter(),
                    self.days(index),
                    row_groups,
                    &profile.columns,
                ),
                &[index],
            ),
            estimates: Cow::Borrowed(&profile.estimates),
            recode_s: 0.0,
        }
    }

    pub(super) fn part(&self, index: usize) -> Part {
        let file = &self.inventory.files[index];
        let book = &self.pricing.book;
        let label = self.inventory.table.user_compression();
        let label = label.unwrap_or_else(|| self.profiles.codec_of(file));
        let estimates = &self.profiles.of(file).estimates;
        let present = estimates.iter().find(|(codec, _)| codec.describes(&label));
        let copy = |copy: &Replica| (book.position_or_hot(Some(&copy.tier)), copy.codec);
        Part {
            tier: self.tiering.tier(book, file),
            bytes: file.object.size as f64,
            days_in_tier: self.tiering.days_in_tier(file, self.inventory.now),
            decompress_s: present.map_or(0.0, |(_, estimate)| estimate.decompress_s),
            copies: file.facts.copies.iter().map(copy).collect(),
            mix: self
                .profiles
                .of(file)
                .columns
                .mix(file.object.size)
                .to_vec(),
            time_mix: present.map_or_else(Vec::new, |(_, estimate)| estimate.time_mix.clone()),
            codec: label,
            is_staged: file.is_staged() && file.annex().is_none(),
        }
    }

    /// What this study has spent on reading `index`.
    pub(super) fn sampling_cost(&self, index: usize, demand: &Demand) -> f64 {
        let (file, book) = (&self.inventory.files[index], &self.pricing.book);
        let Some(usage) = self
            .profiles
            .fetched
            .get(&file.facts.content)
            .filter(|u| u.requests > 0)
        else {
            return 0.0;
        };
        let object = Resident {
            tier: &book.tiers[self.tiering.present_tier(book, file)],
            bytes: file.object.size as f64,
            days_in_tier: self.tiering.days_in_tier(file, self.inventory.now),
        };
        let fetched = Reads {
            requests: usage.requests as f64,
            bytes: usage.bytes as f64,
            ..Reads::default()
        };
        self.pricing.read(object.tier, fetched).total()
            + self.pricing.wake(object, demand.touches())
    }
}

/// Makes the estimates that a plan needs, and gives the trial merges.
async fn profile(
    profiles: &mut Profiles,
    inventory: &Inventory,
    files: Vec<(&LiveFile, bool)>,
    offered: &[Codec],
    options: &Options,
) -> Result<BTreeMap<String, TrialMerge>> {
    if inventory.table.user_compression().is_some() {
        return Ok(BTreeMap::new());
    }
    let mut codecs = BTreeSet::from_iter(offered.iter().copied().filter(|_| options.rewrite));
    codecs.extend(options.also_predict);
    // The present codec is timed too, since leaving a file alone has a cost of decompression.
    for file in &inventory.files {
        codecs.extend(profiles.codec_of(file).parse::<Codec>());
        codecs.extend(file.facts.copies.iter().map(|copy| copy.codec));
    }
    profiles
        .predict(&files, &Vec::from_iter(codecs), options.predictor)
        .await?;

    let mut small: Vec<&LiveFile> = files.into_iter().map(|(file, _)| file).collect();
    small.retain(|file| compact::is_candidate(inventory, file, profiles, options));
    profiles.find_merge_keys(small.clone()).await?;
    profiles
        .trial_merges(&inventory.table.volume, &small, offered)
        .await
}
