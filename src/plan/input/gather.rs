//! Gathers the input for one table: its prices, its reads, its restrictions and its profiles.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use datafusion::execution::runtime_env::RuntimeEnv;
use foldhash::HashSet;
use object_store::path::Path;

use super::layouts;
use super::mixable_files::{Regrouping, is_mergeable};
use super::overhead::Overhead;
use super::plan_input::PlanInput;
use super::prices::allowed_tiers;
use super::sort_trials;
use super::tiering::Tiering;
use crate::access::AccessLog;
use crate::codec::Codec;
use crate::concurrency::blocking;
use crate::config::Options;
use crate::config::options::DiskPricing;
use crate::config::options::Repair;
use crate::error::Result;
use crate::format::Format;
use crate::format::parquet::SAMPLE_BYTES;
use crate::format::parquet::tune::Allowed;
use crate::plan::workload::Workload;
use crate::plan::workload::demand_model::DemandModel;
use crate::plan::workload::forecast::forecasts;
use crate::plan::workload::partitions::Partitions;
use crate::profile::column_trials::{self, TrialIndex};
use crate::profile::trial_sizes::TrialMerge;
use crate::profile::{Profiles, predict, trial_merge};
use crate::state::StateStore;
use crate::table::format::Restrictions;
use crate::table::{DataFile, Table, TableFiles};

const SLOW_CODECS: [Codec; 2] = [Codec::Gzip(6), Codec::Zstd(9)];

/// Gathers the input for the files `current`. `tables` are all those of the session.
pub(crate) async fn gather(
    state: &StateStore,
    runtime: &RuntimeEnv,
    current: TableFiles,
    tables: &[Table],
    log: &Arc<AccessLog>,
    options: &Options,
) -> Result<PlanInput> {
    let table = current.table.clone();
    let (tiering, pricing) = Tiering::new(
        state,
        runtime,
        &current,
        &log.rollup.sum,
        options,
        !options.is_for_bill,
    )
    .await?;
    let book = &pricing.book;
    let is_hot = |file: &DataFile| tiering.tier(book, file) == book.hot();
    let stays_hot = options.disk_pricing == DiskPricing::BytesOnly
        && pricing.rewrites_without_fees
        && current.files.iter().all(is_hot);
    let tiers = match stays_hot {
        true => vec![book.hot()],
        false => allowed_tiers(book, options)?,
    };
    let is_text = table.format == Format::Text;
    let allowed = Arc::new(options.allowed());
    // LZ4 gains too little over Snappy to be worth a sample of its own.
    let standard = Codec::STANDARD
        .into_iter()
        .filter(|codec| is_text || *codec != Codec::Lz4Raw && allowed.has_codec(*codec));
    let mut codecs = options
        .codecs
        .clone()
        .unwrap_or_else(|| standard.chain([Codec::Tuned]).collect());
    codecs.retain(|codec| !is_text || *codec != Codec::Tuned);
    let mut recorded = current
        .files
        .iter()
        .filter(|file| file.object.class.is_none())
        .filter_map(|file| file.meta.tier.as_ref());
    if let Some(tier) = recorded.find(|tier| book.position(tier).is_none()) {
        log::warn!(
            "table '{}' has files on {tier}, which the price book '{}' does not list, so they \
             are priced as hot; pass the prices that they were planned with",
            table.name,
            book.name
        );
    }
    let mut restrictions = current.restrictions(options.unmanaged).await?;
    mark_ordered(&mut restrictions, &current, tables);
    let overhead = Overhead::new(state, &current, log, &pricing, options);
    let (log, merger, since) = (Arc::clone(log), options.merger.clone(), options.since);
    // No forecast if the log is stated to be the whole workload, or if `since` cuts it short.
    let terms = (options.forecast && options.log_days.is_none() && since.is_none())
        .then(|| (pricing.clone(), tiers.clone()));
    let analysis = blocking(move || {
        let workload = Workload::new(&current, &log, since);
        let partitions = Partitions::new(&current, &workload, &merger)?;
        let forecasts =
            terms.map(|(pricing, tiers)| forecasts(&current, &workload, &pricing, &tiers));
        Result::<_>::Ok((current, workload, partitions, forecasts.unwrap_or_default()))
    });
    let loading = Profiles::load(state, &table.root, &table.storage, table.format);
    let (analysis, mut profiles) = futures::try_join!(analysis, loading)?;
    let (current, workload, partitions, forecasts) = analysis?;

    let readable = tiering.readable(book, &current, &workload, options.sample_idle);
    let with_footers = || readable.iter().map(|(file, _)| *file).collect();
    profiles.read_footers(with_footers()).await?;
    if options.repair == Repair::All {
        profiles.find_page_features(with_footers()).await?;
    }
    let mut sampled = readable;
    sampled.retain(|(file, _)| !book.tiers[tiering.present_tier(book, file)].offline);
    // Moving an unread file does not depend on its contents, and a cloud bills each sample.
    if tiering.has_cloud_classes()
        && !options.rewrite
        && options.latency_limit(&table.name).is_infinite()
    {
        sampled.retain(|(_, is_read)| *is_read);
    }
    let workload = Arc::new(workload);
    let demand = DemandModel::new(&workload, forecasts, options);
    let stale_tunings = stale_tunings(&current, &profiles, &demand, options);
    let online =
        (options.compact || options.reorder).then(|| sampled.iter().map(|(file, _)| &file.name));
    let online = HashSet::from_iter(online.into_iter().flatten());
    let profiled = profile(
        &mut profiles,
        &current,
        (sampled, &stale_tunings),
        (&codecs, &allowed),
        options,
    )
    .await;
    profiles.save(state).await;
    let lack_of_commit = current.lack_of_commit(options.commit);
    for (own, file) in restrictions.iter_mut().zip(&current.files) {
        let by_bytes = || {
            profiles
                .get(file)
                .skip_reason(current.is_unmanaged(options.unmanaged))
        };
        let skip = tiering
            .skip_reason(book, file)
            .or(own.skip.take())
            .or_else(by_bytes);
        own.lacks_commit = skip.is_none() && lack_of_commit.is_some();
        own.skip = skip.or_else(|| lack_of_commit.clone());
    }
    let (column_trials, trial_merges) = profiled?;

    let (files, writable) = ((&current, &restrictions[..]), (&codecs[..], &*allowed));
    let online =
        (0..current.files.len()).filter(|file| online.contains(&current.files[*file].name));
    let layouts = layouts::find(
        files,
        online.collect(),
        &workload,
        &mut profiles,
        writable,
        options,
    )
    .await;
    profiles.save(state).await;
    let layouts = layouts?;
    let (mut regrouping, mut sort_trials) = (None, Vec::new());
    if (options.compact || options.cluster) && !is_text {
        let tier_and_evidence =
            |(index, file)| (tiering.tier(book, file), demand.has_evidence(index));
        let tier_and_evidence = current
            .files
            .iter()
            .enumerate()
            .map(tier_and_evidence)
            .collect();
        let rules = regrouping
            .insert(Regrouping::new(&current, tables, &allowed, tier_and_evidence).await?);
        let tried =
            sort_trials::find(files, rules, &workload, &mut profiles, writable, options).await;
        profiles.save(state).await;
        sort_trials = tried?;
    }
    let is_open = |tier| tiering.obstacle(book, tier).is_none();
    Ok(PlanInput {
        is_open: (0..book.tiers.len()).map(is_open).collect(),
        current,
        workload,
        demand,
        partitions,
        profiles,
        pricing,
        tiering,
        overhead,
        restrictions,
        codecs,
        tiers,
        allowed,
        column_trials,
        regrouping,
        trial_merges,
        sort_trials,
        layouts,
        stale_tunings,
    })
}

/// Marks the files whose order any of `tables` declares, since its queries rely on that.
fn mark_ordered(restrictions: &mut [Restrictions], current: &TableFiles, tables: &[Table]) {
    let is_ordered =
        |table: &&Table| table.declares_order && table.root.store == current.table.root.store;
    for ordered in tables.iter().chain([&current.table]).filter(is_ordered) {
        for (restrictions, file) in restrictions.iter_mut().zip(&current.files) {
            restrictions.keeps_order |= ordered.table_format.selects(&file.name);
        }
    }
}

/// The names of the tuned files whose reads or allowed encodings have changed since.
fn stale_tunings(
    current: &TableFiles,
    profiles: &Profiles,
    demand: &DemandModel,
    options: &Options,
) -> HashSet<Path> {
    let allowed_id = options.allowed().id();
    let is_stale = |(index, file): &(usize, &DataFile)| {
        options.rewrite && file.meta.codec == Some(Codec::Tuned) && {
            let profile = profiles.get(file);
            profile.is_tuning_stale(
                &allowed_id,
                demand.of_file(*index, profile).whole / options.horizon_months,
            )
        }
    };
    let stale = current.files.iter().enumerate().filter(is_stale);
    stale.map(|(_, file)| file.name.clone()).collect()
}

/// Makes the estimates that a plan needs, and returns the column trials and the trial merges.
async fn profile(
    profiles: &mut Profiles,
    current: &TableFiles,
    (mut files, stale_tunings): (Vec<(&DataFile, bool)>, &HashSet<Path>),
    (offered, allowed): (&[Codec], &Arc<Allowed>),
    options: &Options,
) -> Result<(TrialIndex, BTreeMap<String, TrialMerge>)> {
    if current.table.fixed_codec.is_some() {
        return Ok(Default::default());
    }
    // The present codec is timed too, since leaving a file alone has a cost of decompression.
    let (mut needed, mut labels) = (BTreeSet::from_iter(options.also_predict), BTreeSet::new());
    for file in &current.files {
        match file.meta.codec {
            Some(codec) => drop(needed.insert(codec)),
            None => drop(labels.insert(profiles.get(file).codec.as_str())),
        }
        needed.extend(file.meta.copies.iter().map(|copy| copy.codec));
    }
    needed.extend(labels.into_iter().flat_map(str::parse::<Codec>));
    let rewrites = offered.iter().copied().filter(|_| options.rewrite);
    let codecs = BTreeSet::from_iter(rewrites.clone().chain(needed.iter().copied()));
    needed.extend(rewrites.filter(|codec| !SLOW_CODECS.contains(codec)));
    let is_tuned = |file: &DataFile| file.meta.codec == Some(Codec::Tuned);
    let mut column_trials = TrialIndex::default();
    if options.rewrite && offered.contains(&Codec::Tuned) {
        let is_wanted = |file: &&DataFile| match options.repair {
            Repair::None => !is_tuned(file) || stale_tunings.contains(&file.name),
            repair => !profiles
                .get(file)
                .disallowed(file.meta.codec, allowed, repair)
                .is_empty(),
        };
        let wanted = Vec::from_iter(files.iter().map(|(file, _)| *file).filter(is_wanted));
        column_trials = column_trials::find(
            profiles,
            &wanted,
            (allowed, options.sample_scale()),
            options.codecs.is_some(),
        )
        .await?;
    }
    // A tuned file is sampled only if it may be merged, or may have to take a single codec.
    let has_limits = options.latency_limit(&current.table.name).is_finite();
    if !(options.compact || options.may_need_one_codec(&current.table.name)) {
        files.retain(|(file, _)| !is_tuned(file));
    }
    // Slow codecs take most of a sample's time, and a write spec can do all that they do.
    let is_spared = |(file, _): &(&DataFile, bool)| {
        let profile = profiles.get(file);
        options.codecs.is_none()
            && !(has_limits || options.compact || options.also_predict.is_some())
            && profile.raw_bytes > SAMPLE_BYTES
            && column_trials.get(profile).is_some()
    };
    let (spared, others): (Vec<_>, Vec<_>) = files.iter().copied().partition(is_spared);
    for (files, codecs) in [(others, &codecs), (spared, &needed)] {
        let codecs = Vec::from_iter(codecs.iter().copied());
        predict::predict(profiles, &files, &codecs, options.predictor).await?;
    }

    let mut small: Vec<&DataFile> = files.into_iter().map(|(file, _)| file).collect();
    small.retain(|file| is_mergeable(current, file, profiles, options));
    profiles.find_merge_keys(small.clone()).await?;
    let merges =
        trial_merge::trial_merges(profiles, &current.table.storage, &small, offered, allowed);
    Ok((column_trials, merges.await?))
}
