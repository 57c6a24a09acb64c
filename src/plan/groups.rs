//! Groups: files of one unit that get one decision, and the offers that they can choose from.

use std::collections::BTreeMap;

use super::copies::Pick;
use super::quote::{Choice, Quote, Subject};
use super::study::EVIDENCE_DAYS;
use super::{Options, Study};
use crate::codec::Codec;
use crate::cost::Cost;

/// Files share one decision while that costs at most this much more than deciding each alone.
const SHARING_TOLERANCE: f64 = 0.01;

pub(crate) struct Group {
    pub unit: usize,
    pub files: Vec<usize>,
    /// Whether the files become one.
    pub merges: bool,
    /// Leaving the files alone.
    pub before: Quote,
    /// Leaving them alone comes first, where it is allowed.
    pub offers: Vec<Offer>,
}

#[derive(Clone)]
pub(crate) struct Offer {
    /// `None` leaves the files alone.
    pub choice: Option<Choice>,
    pub quote: Quote,
}

impl Offer {
    /// What is minimised. A change must save more than its prediction may be off by.
    pub(super) fn objective(&self, options: &Options) -> f64 {
        let Quote {
            cost,
            error,
            ttfb_s,
            decompress_s,
            ..
        } = self.quote;
        (cost + error).weighted(options.weights)
            + options.dollars_per_wait_s * (ttfb_s + decompress_s)
    }
}

/// One table under one set of options.
pub(super) struct Market<'a> {
    pub study: &'a Study,
    pub options: &'a Options,
    pub subjects: Vec<Subject<'a>>,
    latency_limit: f64,
    /// For each tier, whether the store can put files there.
    is_open: Vec<bool>,
    /// For each partition, if files are copied for them.
    pub picks: Vec<Option<Pick>>,
}

impl<'a> Market<'a> {
    pub(super) fn new(study: &'a Study, options: &'a Options) -> Self {
        let files = 0..study.inventory.files.len();
        let book = &study.pricing.book;
        let is_open = |tier| study.tiering.obstacle(book, tier).is_none();
        let mut market = Self {
            is_open: (0..book.tiers.len()).map(is_open).collect(),
            study,
            options,
            subjects: files.map(|file| study.subject(file)).collect(),
            latency_limit: options.latency_limit(&study.inventory.table.name),
            picks: Vec::new(),
        };
        if options.copy_overlap {
            market.picks = market.pick_for_partitions();
        }
        market
    }

    /// All that limits a file's choices.
    fn state(&self, file: usize) -> impl Ord {
        let part = &self.subjects[file].parts[0];
        (
            &self.study.holds[file],
            part.tier,
            &part.codec,
            &part.copies,
            self.has_evidence(file),
            self.study
                .tiering
                .is_classless(&self.study.inventory.files[file]),
        )
    }

    pub(super) fn singles(&self, group: Group) -> Vec<Group> {
        if group.merges {
            return vec![group];
        }
        group
            .files
            .iter()
            .map(|file| self.group(group.unit, vec![*file]))
            .collect()
    }

    /// Joins the `singles` of a unit that are alike and took the same offer.
    pub(super) fn rejoin(&self, singles: Vec<Group>, taken: Vec<Offer>) -> Vec<(Group, Offer)> {
        let mut joined: BTreeMap<_, (Group, Offer)> = BTreeMap::new();
        for (single, offer) in singles.into_iter().zip(taken) {
            let first = single.files[0];
            let key = (
                single.unit,
                single.merges.then_some(first),
                self.state(first),
                offer.choice.clone(),
            );
            match joined.get_mut(&key) {
                Some((group, total)) => {
                    group.files.extend(single.files);
                    total.quote.add(&offer.quote);
                }
                None => drop(joined.insert(key, (single, offer))),
            }
        }
        let whole = |(mut group, offer): (Group, Offer)| {
            if !group.merges {
                group.files.sort_unstable();
                group = self.group(group.unit, group.files);
            }
            (group, offer)
        };
        let mut groups: Vec<_> = joined.into_values().map(whole).collect();
        groups.sort_by_key(|(group, _)| group.files[0]);
        groups
    }

    /// Splits `files` into groups whose files are alike in all that limits their choices.
    pub(super) fn groups(&self, unit: usize, files: &[usize]) -> Vec<Group> {
        let mut alike: BTreeMap<_, Vec<usize>> = BTreeMap::new();
        for file in files {
            alike.entry(self.state(*file)).or_default().push(*file);
        }
        alike
            .into_values()
            .flat_map(|files| self.split(self.group(unit, files)))
            .collect()
    }

    /// `group`, unless its best offer serves some file worse than leaving it alone, or all of them
    /// clearly worse than their own best offers. Then, one group for each of those.
    fn split(&self, group: Group) -> Vec<Group> {
        if group.files.len() == 1 {
            return vec![group];
        }
        let shared = self.best(&group.offers);
        let objective =
            |offer: Option<&Offer>| offer.map_or(f64::INFINITY, |o| o.objective(self.options));
        let (mut by_best, mut least, mut has_loser) =
            (BTreeMap::<_, Vec<usize>>::new(), 0.0, false);
        for file in group.files.iter().copied() {
            let offers = self.group(group.unit, vec![file]).offers;
            let find =
                |choice: &Option<Choice>| offers.iter().find(|offer| offer.choice == *choice);
            let best = self.best(&offers);
            has_loser |= shared
                .is_some_and(|shared| objective(find(&None)) < objective(find(&shared.choice)));
            least += objective(best);
            by_best
                .entry(best.map(|offer| offer.choice.clone()))
                .or_default()
                .push(file);
        }
        // The running cost is the measure, since a second plan sees the same one.
        let running = shared.map_or(0.0, |o| {
            Cost {
                moving: 0.0,
                ..o.quote.cost
            }
            .weighted(self.options.weights)
        });
        if !has_loser
            && objective(shared) <= least + SHARING_TOLERANCE * running
            && shared.is_some()
        {
            return vec![group];
        }
        by_best
            .into_values()
            .map(|files| self.group(group.unit, files))
            .collect()
    }

    pub(super) fn group(&self, unit: usize, files: Vec<usize>) -> Group {
        let subjects: Vec<&Subject> = files.iter().map(|file| &self.subjects[*file]).collect();
        let choices = self.choices(files[0]);
        let changes = choices
            .iter()
            .filter_map(|choice| self.offer(&subjects, choice));
        let before = self.before(&files);
        let mut offers: Vec<Offer> = self.keep(&files).into_iter().chain(changes).collect();
        // Nothing can be done about a file that is held, and the latency limit goes before `force`.
        if offers.is_empty()
            && (self.study.holds[files[0]].is_some() || self.is_within_limit(&before))
        {
            offers.push(Offer {
                choice: None,
                quote: before.clone(),
            });
        }
        let mut group = Group {
            unit,
            files,
            merges: false,
            before,
            offers,
        };
        self.offer_copies(&mut group);
        group
    }

    pub(super) fn before(&self, files: &[usize]) -> Quote {
        let mut total = Quote::default();
        for subject in files.iter().map(|file| &self.subjects[*file]) {
            let mut keeping = Choice::keeping(&subject.parts[0]);
            keeping
                .copies
                .retain(|(_, codec)| subject.estimates.contains_key(codec));
            total.add(
                &subject
                    .quote(&self.study.pricing, &keeping)
                    .unwrap_or_default(),
            );
        }
        total
    }

    /// Leaving the files alone, unless `force` or the latency limit rules it out.
    pub(super) fn keep(&self, files: &[usize]) -> Option<Offer> {
        let quote = self.before(files);
        let is_allowed = !self.is_forced(files[0]) && self.is_within_limit(&quote);
        is_allowed.then_some(Offer {
            choice: None,
            quote,
        })
    }

    pub(super) fn offer(&self, subjects: &[&Subject], choice: &Choice) -> Option<Offer> {
        let mut quote = Quote::default();
        for subject in subjects {
            let one = subject.quote(&self.study.pricing, choice)?;
            quote.add(&one);
            quote.reader = one.reader;
        }
        let choice = Some(choice.clone());
        self.is_within_limit(&quote)
            .then_some(Offer { choice, quote })
    }

    /// The first of the cheapest.
    pub(super) fn best<'o>(&self, offers: &'o [Offer]) -> Option<&'o Offer> {
        let objective = |offer: &Offer| offer.objective(self.options);
        offers
            .iter()
            .min_by(|a, b| objective(a).total_cmp(&objective(b)))
    }

    pub(super) fn is_within_limit(&self, quote: &Quote) -> bool {
        quote.latency_s <= self.latency_limit
    }

    /// Every change that is allowed for `file`.
    pub(super) fn choices(&self, file: usize) -> Vec<Choice> {
        let part = &self.subjects[file].parts[0];
        let is_new = |codec: &&Codec| codec.to_string() != part.codec;
        let rewrites = self
            .study
            .codecs
            .iter()
            .filter(is_new)
            .map(|codec| Some(*codec));
        let mut codecs: Vec<_> = rewrites.filter(|_| self.may_rewrite(file)).collect();
        if !self.is_codec_forced(file) {
            codecs.insert(0, None);
        }
        let with_codecs = |tier: usize| {
            codecs.iter().map(move |codec| Choice {
                tier,
                codec: *codec,
                copies: Vec::new(),
            })
        };
        let choices = self.tiers(file).into_iter().flat_map(with_codecs);
        choices
            .filter(|choice| *choice != Choice::keeping(part))
            .collect()
    }

    /// The tiers that `file` may be on after a change. If no allowed one is within reach, that
    /// is the one it is on.
    pub(super) fn tiers(&self, file: usize) -> Vec<usize> {
        let present = self.subjects[file].parts[0].tier;
        let is_reachable = |tier: &usize| {
            *tier == present || self.may_move(file, *tier) && !self.lacks_evidence(file, *tier)
        };
        let tiers: Vec<usize> = self
            .study
            .tiers
            .iter()
            .copied()
            .filter(is_reachable)
            .collect();
        if tiers.is_empty() {
            vec![present]
        } else {
            tiers
        }
    }

    pub(super) fn may_rewrite(&self, file: usize) -> bool {
        self.options.rewrite && self.study.holds[file].is_none()
    }

    pub(super) fn may_move(&self, file: usize, tier: usize) -> bool {
        let Study {
            tiering,
            holds,
            inventory,
            ..
        } = self.study;
        let live = &inventory.files[file];
        self.is_open[tier]
            && match tiering.annex(tier).is_some() || live.annex().is_some() {
                true => self.may_rewrite(file),
                false => {
                    !tiering.is_classless(live)
                        && holds[file].as_ref().is_none_or(|h| h.allows_moves)
                }
            }
    }

    pub(super) fn has_evidence(&self, file: usize) -> bool {
        let workload = &self.study.workload;
        let is_watched = self.options.log_days.is_some()
            || workload.imported_days(file, None) >= EVIDENCE_DAYS
            || self.options.complete_log && workload.observed_days(file) >= EVIDENCE_DAYS;
        is_watched
            && self
                .study
                .outlook(file)
                .is_none_or(|outlook| !outlook.avoids_fees)
    }

    /// Whether `tier` charges more for retrieval than the log can vouch for.
    pub(super) fn lacks_evidence(&self, file: usize, tier: usize) -> bool {
        let tiers = &self.study.pricing.book.tiers;
        let (from, to) = (&tiers[self.subjects[file].parts[0].tier], &tiers[tier]);
        !self.has_evidence(file)
            && (to.read_per_gb > from.read_per_gb || to.offline && !from.offline)
    }

    pub(super) fn is_forced(&self, file: usize) -> bool {
        let tier = self.subjects[file].parts[0].tier;
        let is_tier_forced = self.options.tiers.is_some() && !self.tiers(file).contains(&tier);
        self.is_codec_forced(file) || self.options.force && is_tier_forced
    }

    fn is_codec_forced(&self, file: usize) -> bool {
        let label = &self.subjects[file].parts[0].codec;
        let is_allowed = self.study.codecs.iter().any(|codec| codec.describes(label));
        self.options.force && self.may_rewrite(file) && !is_allowed
    }
}
