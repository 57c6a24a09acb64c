//! Our policy: the trees' forecast, unless a rule would have done better of late.

use std::collections::BTreeMap;
use std::ops::Range;

use foldhash::HashMap;

use super::account::{Account, Position, periods};
use super::choice::{self, Demand};
use super::examples::Examples;
use super::features::{Features, YEAR};
use super::model::Model;
use super::peers::Peers;
use super::sample::Sampler;
use super::{Basis, Dataset, MIN_HISTORY_MONTHS, Outlook, Policy, Terms};

const MOST_REHEARSED_PERIODS: i64 = 6;
const MOST_REHEARSED_DATASETS: usize = 8_000;

pub(super) struct Forecaster<'a> {
    datasets: &'a [Dataset],
    terms: &'a Terms,
    peers: &'a Peers,
    first_month: i64,
    /// By the month before which each was trained.
    models: BTreeMap<i64, (Model<'a>, HashMap<Features, Demand>)>,
}

impl<'a> Forecaster<'a> {
    pub fn new(
        datasets: &'a [Dataset],
        terms: &'a Terms,
        peers: &'a Peers,
        first_month: i64,
    ) -> Self {
        Self {
            datasets,
            terms,
            peers,
            first_month,
            models: BTreeMap::new(),
        }
    }

    /// The rule, if any, to use from `now` on in place of the trees.
    pub fn fallback(&mut self, now: i64) -> Option<Policy> {
        let horizon = self.terms.horizon;
        let available = now - self.first_month - i64::from(MIN_HISTORY_MONTHS);
        let whole = (available.min(YEAR.max(horizon)) / horizon).min(MOST_REHEARSED_PERIODS);
        let months = if whole > 0 {
            whole * horizon
        } else {
            available
        };
        let periods = periods(now - months..now, horizon);
        let insurance = if self.terms.offers_automatic() {
            Policy::Automatic
        } else {
            Policy::AllHot
        };
        let rules = [
            insurance,
            Policy::LastPeriod,
            Policy::Idle2Months,
            Policy::Idle1Month,
        ];
        let mut sums = [(0.0, 0.0); 4];
        let mut total = 0.0;
        for (dataset, count) in Sampler::new(self.datasets, now).draw(MOST_REHEARSED_DATASETS) {
            let account = Account::new(dataset, self.terms);
            let own = count * self.rehearse(&account, &periods, None);
            total += own;
            for (rule, sum) in rules.iter().zip(&mut sums) {
                let saving = own - count * self.rehearse(&account, &periods, Some(*rule));
                *sum = (sum.0 + saving, sum.1 + saving * saving);
            }
        }
        let proven = rules
            .into_iter()
            .zip(sums)
            .map(|(rule, (saving, squares))| {
                let doubt = if rule == insurance {
                    0.0
                } else {
                    2.0 * f64::sqrt(squares) + 0.005 * total
                };
                (rule, saving - doubt)
            });
        let best = proven
            .filter(|rule| rule.1 > 0.0)
            .max_by(|a, b| a.1.total_cmp(&b.1));
        best.map(|(rule, _)| rule)
    }

    pub fn outlook(
        &mut self,
        account: &Account,
        from: Position,
        now: i64,
        rule: Option<Policy>,
    ) -> Outlook {
        let (demand, basis) = self.demand(account.dataset, now, rule);
        let horizon = self.terms.horizon as f64;
        Outlook {
            reads: demand.reads * horizon,
            margin: demand.margin * horizon,
            idle_30: demand.idle_30,
            idle_90: demand.idle_90,
            avoids_fees: demand.avoids_fees,
            tier: choice::tier(account, from, now, &demand),
            basis,
        }
    }

    fn rehearse(&mut self, account: &Account, periods: &[Range<i64>], rule: Option<Policy>) -> f64 {
        let stays = account.follow(
            Position::unplaced(self.terms),
            account.joined(periods),
            |from, now| self.outlook(account, from, now, rule).tier,
        );
        stays.iter().map(|stay| stay.cost.total()).sum()
    }

    fn demand(&mut self, dataset: &Dataset, now: i64, rule: Option<Policy>) -> (Demand, Basis) {
        let history = self.first_month..now;
        let months = now - self.first_month;
        let (model, known) = self.models.entry(now).or_insert_with(|| {
            let examples = Examples::new(self.datasets, self.peers, history, self.terms.horizon);
            (Model::train(&examples), HashMap::default())
        });
        let features = model.lens.features(dataset, now);
        let mut demand = *known
            .entry(features)
            .or_insert_with(|| model.predict(&features));
        let basis = match rule {
            None if months < MIN_HISTORY_MONTHS.into() => {
                demand.avoids_fees = true;
                Basis::ShortHistory
            }
            None if features.is_borrowed => Basis::OlderFiles,
            None => Basis::Trees(months as u32),
            Some(rule) => Basis::Rule(rule),
        };
        let past = |months: i64| dataset.monthly_reads(now - months..now);
        let mut trust = |reads: Option<f64>| match reads {
            Some(reads) => {
                (demand.reads, demand.margin) = (reads, 0.0);
            }
            None => demand.avoids_fees = true,
        };
        match rule {
            Some(Policy::LastPeriod) => trust(past(self.terms.horizon)),
            Some(Policy::Idle1Month) => trust(past(1).filter(|reads| *reads == 0.0)),
            Some(Policy::Idle2Months) => trust(past(2).filter(|reads| *reads == 0.0)),
            Some(_) => trust(None),
            None => {}
        }
        (demand, basis)
    }
}
