//! Compares the plan with the paper's baselines and three uniform ones; the cost/latency frontier.

use std::collections::{BTreeMap, BTreeSet};

use scope_algorithms::optassign::non_dominated;

use crate::codec::Codec;
use crate::config::Options;
use crate::cost::{Cost, Pricing, Reads, Resident, Weights, gb};
use crate::error::Result;
use crate::plan::candidates::cost::{CostEstimate, Target};
use crate::plan::candidates::unit;
use crate::plan::input::PlanInput;
use crate::plan::input::overhead::Work;
use crate::plan::solve::{Solution, solve, work};
use crate::profile::CodecEstimate;

pub(crate) const BASELINE_CODEC: Codec = Codec::Zstd(3);
/// The paper's capacities, as shares of the data as uncompressed text.
const PAPER_CAPACITIES: [(&str, f64); 3] = [("Premium", 0.163), ("Hot", 0.326), ("Cool", 0.4891)];
/// The weight of storage in the paper's "read and decompression focused" variant is not given.
const READ_FOCUSED_ALPHA: f64 = 0.1;

/// What one policy costs over all tables.
#[derive(Default)]
pub(crate) struct PolicyCost {
    estimate: CostEstimate,
    /// How many files are on each tier.
    pub tiers: BTreeMap<String, usize>,
}

/// One row of a comparison: a baseline, or a variant of the plan.
pub(crate) struct Policy {
    pub name: &'static str,
    /// Whether it is the paper's model, in which each query reads whole partitions of text.
    pub is_simulated: bool,
    /// Its cost, or why its limits cannot be met.
    pub outcome: Result<PolicyCost, String>,
}

impl PolicyCost {
    fn add(&mut self, estimate: &CostEstimate, tier: &str, files: usize) {
        self.estimate.add(estimate);
        *self.tiers.entry(tier.to_string()).or_default() += files;
    }

    fn add_overhead(&mut self, input: &PlanInput, work: Option<Work>) {
        let (cost, moving) = (input.overhead.running(), input.overhead.of_commands(work));
        self.estimate.cost = self.estimate.cost + Cost { moving, ..cost };
    }

    fn new(solution: &Solution<'_>) -> Self {
        let mut outcome = Self::default();
        for (builder, groups) in solution.builders.iter().zip(&solution.tables) {
            let input = builder.input;
            outcome.add_overhead(input, work(builder, groups));
            for (group, candidate) in groups {
                let kept = || unit::current_file(input, group.files[0]).tier;
                let tier = candidate
                    .target
                    .as_ref()
                    .map_or_else(kept, |target| target.tier);
                let files = if group.regroups() {
                    group.new_files.len()
                } else {
                    group.files.len()
                };
                outcome.add(
                    &candidate.estimate,
                    &input.pricing.book.tiers[tier].name,
                    files,
                );
            }
        }
        outcome
    }

    pub(crate) fn cost(&self) -> Cost {
        self.estimate.cost
    }

    /// The mean wait for the first byte and the mean decompression of one read, if there are any.
    pub(crate) fn per_read(&self) -> Option<(f64, f64)> {
        let CostEstimate {
            queries,
            ttfb_s,
            decompress_s,
            ..
        } = self.estimate;
        (queries > 0.0).then(|| (ttfb_s / queries, decompress_s / queries))
    }

    /// The latency of the mean read, or with an empty log, of the slowest file.
    pub(crate) fn latency_s(&self) -> f64 {
        let mean = self
            .per_read()
            .map(|(ttfb_s, decompress_s)| ttfb_s + decompress_s);
        mean.unwrap_or(self.estimate.latency_s)
    }
}

/// The weights whose plans are Pareto-optimal in cost and latency, cheapest first.
pub(crate) fn frontier(
    inputs: &[PlanInput],
    options: &Options,
) -> Result<Vec<(Weights, PolicyCost)>> {
    let with = |alpha, beta| Weights {
        alpha,
        beta,
        ..options.weights
    };
    let sweep = (-4..=14).map(|half_decade| with(1.0, 10f64.powf(f64::from(half_decade) / 2.0)));
    let mut points = Vec::new();
    for weights in [options.weights]
        .into_iter()
        .chain(sweep)
        .chain([with(1.0, 0.0), with(0.0, 1.0)])
    {
        let solution = solve(
            inputs,
            &Options {
                weights,
                ..options.clone()
            },
        )?;
        points.push((weights, PolicyCost::new(&solution)));
    }
    Ok(non_dominated(points, |(_, outcome)| {
        (outcome.cost().total(), outcome.latency_s())
    }))
}

pub(crate) fn compare(inputs: &[PlanInput], options: &Options) -> Result<Vec<Policy>> {
    // Limits of the user's own that cannot be met are an error, as in a plan.
    solve(inputs, options)?;
    let mut policies = Vec::new();
    let mut push = |name, is_simulated, outcome| {
        policies.push(Policy {
            name,
            is_simulated,
            outcome,
        })
    };
    let total = Weights::default();
    let only_reads = Weights {
        alpha: 0.0,
        ..total
    };
    for (name, partitions, tiers, compresses, weights) in [
        ("default", false, false, false, total),
        ("ares", false, false, true, total),
        ("hermes", false, true, false, total),
        ("hcompress", false, true, true, only_reads),
        ("gpart", true, false, false, total),
        ("hermes+gpart", true, true, false, total),
        ("ares+gpart", true, false, true, total),
    ] {
        let policy = PaperPolicy {
            partitions,
            tiers,
            compresses,
            weights,
        };
        push(name, true, Ok(policy.simulate(inputs)));
    }
    for (name, options) in variants(inputs, options) {
        let solution = solve(inputs, &options).map_err(|cause| cause.to_string());
        push(
            name,
            false,
            solution.map(|solution| PolicyCost::new(&solution)),
        );
    }
    push("as_is", false, Ok(uniform(inputs, None, false)));
    push(
        "zstd(3)",
        false,
        Ok(uniform(inputs, Some(BASELINE_CODEC), false)),
    );
    push(
        "zstd(3)+automatic",
        false,
        Ok(uniform(inputs, Some(BASELINE_CODEC), true)),
    );
    Ok(policies)
}

/// The paper's four settings of the full pipeline, each a real plan.
fn variants(inputs: &[PlanInput], options: &Options) -> [(&'static str, Options); 4] {
    let mut capped = options.clone();
    if options
        .prices
        .as_ref()
        .is_some_and(|name| name.eq_ignore_ascii_case("paper"))
    {
        let text_gb: f64 = inputs
            .iter()
            .map(|s| gb(text_bytes(s, 0..s.current.files.len())))
            .sum();
        let size_ratios = PAPER_CAPACITIES.map(|(tier, share)| (tier.to_string(), share * text_gb));
        capped.limits.capacity_gb.extend(size_ratios);
    }
    let mut uncapped = options.clone();
    for limits in uncapped
        .table_limits
        .values_mut()
        .chain([&mut uncapped.limits])
    {
        limits.capacity_gb.clear();
    }
    // A dollar a second makes waiting outweigh any price, and leaves prices to break ties.
    let fastest = Options {
        dollars_per_wait_s: 1.0,
        ..capped.clone()
    };
    let mut read_focused = capped.clone();
    read_focused.weights.alpha *= READ_FOCUSED_ALPHA;
    [
        ("scope_latency", fastest),
        ("scope_no_capacity", uncapped),
        ("scope_read_focused", read_focused),
        ("scope_total_cost", capped),
    ]
}

/// The cost with each rewritable file in `codec`, on its own tier or under automatic tiering.
fn uniform(inputs: &[PlanInput], codec: Option<Codec>, is_automatic: bool) -> PolicyCost {
    let mut outcome = PolicyCost::default();
    for input in inputs {
        outcome.add_overhead(input, codec.map(|_| Work::Rewrites));
        let mut pricing = input.pricing.clone();
        let automatic = is_automatic.then(|| pricing.book.automatic());
        for (file, skip) in input.restrictions.iter().map(|r| &r.skip).enumerate() {
            let unit = unit::of_file(input, file, &input.demand, None);
            let kept = Target::keeping(&unit.sources[0]);
            let changed = Target {
                tier: automatic.unwrap_or(kept.tier),
                codec: codec
                    .filter(|codec| skip.is_none() && !codec.describes(&unit.sources[0].codec)),
                ..kept.clone()
            };
            let priced = [changed, kept]
                .into_iter()
                .find_map(|c| Some((unit.estimate_cost(&pricing, &c)?, c.tier)));
            if let Some((estimate, tier)) = priced {
                outcome.add(&estimate, &pricing.book.tiers[tier].name, 1);
            }
        }
    }
    outcome
}

fn text_bytes(input: &PlanInput, files: impl Iterator<Item = usize>) -> f64 {
    let profiles = files.map(|file| input.profile(file));
    profiles
        .map(|profile| profile.text_bytes.unwrap_or(profile.raw_bytes) as f64)
        .sum()
}

/// One of the paper's baselines. Data starts as text on the fastest tier, is laid out for free,
/// and a query reads all of each table or partition that it touches.
struct PaperPolicy {
    partitions: bool,
    tiers: bool,
    compresses: bool,
    weights: Weights,
}

impl PaperPolicy {
    fn simulate(&self, inputs: &[PlanInput]) -> PolicyCost {
        let mut outcome = PolicyCost::default();
        for input in inputs {
            for (files, queries) in self.blocks(input) {
                let days = files
                    .iter()
                    .map(|file| input.demand.days(*file))
                    .fold(0.0, f64::max);
                let reads = queries * input.pricing.horizon_days() / days;
                let best =
                    self.estimates(input, &files, reads)
                        .into_iter()
                        .min_by(|(_, a), (_, b)| {
                            a.cost
                                .weighted(self.weights)
                                .total_cmp(&b.cost.weighted(self.weights))
                        });
                if let Some((tier, estimate)) = best {
                    outcome.add(&estimate, &input.pricing.book.tiers[tier].name, files.len());
                }
            }
        }
        outcome
    }

    /// The sets of files that are stored and read as one, and how many logged queries read each.
    fn blocks(&self, input: &PlanInput) -> Vec<(Vec<usize>, f64)> {
        let merged = input.partitions.merged.partitions.iter();
        let mut blocks: Vec<(Vec<usize>, f64)> = if self.partitions {
            let read = merged.map(|p| {
                (
                    p.files.iter().map(|file| *file as usize).collect(),
                    p.accesses,
                )
            });
            read.chain(
                input
                    .partitions
                    .outside()
                    .map(|file_set| (file_set.files.clone(), 0.0)),
            )
            .collect()
        } else {
            vec![(
                (0..input.current.files.len()).collect(),
                merged.map(|p| p.accesses).sum(),
            )]
        };
        blocks.retain(|(files, _)| !files.is_empty());
        blocks
    }

    fn estimates(
        &self,
        input: &PlanInput,
        files: &[usize],
        reads: f64,
    ) -> Vec<(usize, CostEstimate)> {
        let book = &input.pricing.book;
        let tiers = match self.tiers {
            true => BTreeSet::from_iter(input.tiers.iter().copied()),
            false => BTreeSet::from([book.fastest()]),
        };
        let mut forms = vec![(text_bytes(input, files.iter().copied()), 0.0)];
        for codec in input.codecs.iter().filter(|_| self.compresses) {
            let estimates = files
                .iter()
                .map(|file| input.profile(*file).estimates.get(codec));
            let add = |(bytes, seconds), e: Option<&CodecEstimate>| {
                e.map(|e| (bytes + e.bytes, seconds + e.decompress_s))
            };
            forms.extend(estimates.into_iter().try_fold((0.0, 0.0), add));
        }
        let count = files.len() as f64;
        let estimate = |tier, (bytes, seconds): (f64, f64)| {
            let mean = whole_reads(&input.pricing, tier, bytes / count, seconds / count, reads);
            let mut all = CostEstimate::default();
            files.iter().for_each(|_| all.add(&mean));
            (tier, all)
        };
        tiers
            .into_iter()
            .flat_map(|tier| forms.iter().map(move |form| estimate(tier, *form)))
            .collect()
    }
}

fn whole_reads(
    pricing: &Pricing,
    tier: usize,
    bytes: f64,
    decompress_s: f64,
    count: f64,
) -> CostEstimate {
    let tier = &pricing.book.tiers[tier];
    let reads = Reads {
        queries: count,
        footer_reads: 0.0,
        requests: count,
        bytes: count * bytes,
        decompress_s: count * decompress_s,
        idle: None,
    };
    CostEstimate {
        cost: pricing.running_cost(
            Resident {
                tier,
                bytes,
                days_in_tier: 0.0,
            },
            reads,
        ),
        queries: count,
        ttfb_s: count * tier.ttfb_s,
        decompress_s: reads.decompress_s,
        ..CostEstimate::default()
    }
}
