//! What the older datasets of a group did at a given age.

use std::collections::BTreeMap;
use std::ops::Range;

use super::Dataset;

/// Only so many of the next older cohorts are asked. They are the most alike.
const NEAREST_COHORTS: usize = 12;

/// The datasets of a group that were created in the same month.
struct Cohort {
    group: u32,
    birth: i64,
    first_month: i64,
    /// From `first_month`: the sum of the reads, and the number of datasets observed.
    months: Vec<(f64, f64)>,
}

/// Sorted by group and birth.
pub(super) struct Peers(Vec<Cohort>);

impl Peers {
    /// Looks only at `months`.
    pub fn new(datasets: &[Dataset], months: Range<i64>) -> Self {
        let mut cohorts = BTreeMap::<(u32, i64), Vec<&Dataset>>::new();
        for dataset in datasets {
            cohorts
                .entry((dataset.group, dataset.birth()))
                .or_default()
                .push(dataset);
        }
        let cohort = |((group, birth), members): ((u32, i64), Vec<&Dataset>)| {
            let start = members.iter().map(|member| member.start()).min();
            let first_month = start.unwrap_or(birth).max(months.start);
            let mut sums = vec![(0.0, 0.0); (months.end - first_month).max(0) as usize];
            for member in members {
                for (month, sum) in (first_month..).zip(&mut sums) {
                    sum.0 += member.reads_in(month);
                    sum.1 += f64::from(month >= member.start());
                }
            }
            Cohort {
                group,
                birth,
                first_month,
                months: sums,
            }
        };
        Self(cohorts.into_iter().map(cohort).collect())
    }

    /// Their mean monthly reads while they were as old as `dataset` is in `months`, as far as that
    /// was known before the month `now`.
    pub fn monthly_reads(&self, dataset: &Dataset, months: Range<i64>, now: i64) -> Option<f64> {
        let own = (dataset.group, dataset.birth());
        let older = &self.0[..self.0.partition_point(|c| (c.group, c.birth) < own)];
        let nearest = older.iter().rev().take(NEAREST_COHORTS);
        let (mut reads, mut observed) = (0.0, 0.0);
        for cohort in nearest.take_while(|cohort| cohort.group == dataset.group) {
            let lead = dataset.birth() - cohort.birth;
            let index = |month: i64| {
                let index = (month - lead).min(now) - cohort.first_month;
                index.clamp(0, cohort.months.len() as i64) as usize
            };
            for month in &cohort.months[index(months.start)..index(months.end)] {
                reads += month.0;
                observed += month.1;
            }
        }
        (observed > 0.0).then(|| reads / observed)
    }
}
