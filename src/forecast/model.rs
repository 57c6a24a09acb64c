//! Learns the reads and the idle time to expect.

use super::boost::{Boosted, Loss, Target};
use super::choice::Demand;
use super::examples::{Example, Examples};
use super::features::{Features, Lens, Row, YEAR};
use super::tail::{Tail, ceiling};

pub(super) struct Model<'a> {
    pub lens: Lens<'a>,
    reads: Boosted,
    idle_30: Boosted,
    idle_90: Boosted,
    tail: Tail,
    floor: f64,
}

impl<'a> Model<'a> {
    pub fn train(examples: &Examples<'a>) -> Self {
        let lens = examples.lens;
        let rows: Vec<Row> = examples.all.iter().map(|e| e.features.row).collect();
        let train = |loss, guess_and_actual: &dyn Fn(&Example) -> (f64, f64)| {
            let targets = examples.all.iter().map(|example| {
                let (guess, actual) = guess_and_actual(example);
                Target {
                    guess,
                    actual,
                    weight: examples.weight(example),
                }
            });
            Boosted::train(loss, &rows, targets.collect())
        };
        let idle = |months| {
            train(Loss::Share, &|e| {
                (
                    guess_idle(&e.features, months, lens.window),
                    e.dataset.idle_share(e.months.clone(), months),
                )
            })
        };
        let body = |e: &Example| e.monthly_reads().min(ceiling(&e.features, lens.typical));
        let sleepers = examples.all.iter().filter(|e| e.features.idle_months >= 2);
        let (woke, count) = sleepers.fold((lens.typical.min(1.0), YEAR as f64), |sum, e| {
            (sum.0 + e.count * body(e), sum.1 + e.count)
        });
        let floor = woke / count;
        let unit = lens.typical;
        Self {
            lens,
            reads: train(Loss::Amount { unit }, &|e| {
                (e.features.level() + floor, body(e))
            }),
            idle_30: idle(1),
            idle_90: idle(3),
            tail: Tail::new(examples),
            floor,
        }
    }

    pub fn predict(&self, features: &Features) -> Demand {
        let load = self.tail.load(features);
        let idle = |model: &Boosted, months| {
            model.predict(
                &features.row,
                guess_idle(features, months, self.lens.window),
            )
        };
        let reads = self
            .reads
            .predict(&features.row, features.level() + self.floor)
            + load.mean;
        let idle_30 = idle(&self.idle_30, 1);
        Demand {
            reads,
            margin: load.margin,
            idle_30,
            idle_90: idle(&self.idle_90, 3).min(idle_30),
            avoids_fees: false,
        }
    }
}

/// As if the next read were as likely each month as one in the idle time so far.
fn guess_idle(features: &Features, months: i64, _window: i64) -> f64 {
    let idle = f64::from(features.idle_months);
    (idle / (idle + 1.0)).powi(months as i32)
}
