//! The lifecycle rules of a table's bucket, sorted out by file and put in the price book's terms.

use std::collections::HashMap;

use crate::clock::{Millis, days_between};
use crate::cost::{Lifecycle, PriceBook, Rule};
use crate::storage::bucket::{Bucket, LifecycleRule};
use crate::storage::class_api::Classes;
use crate::table::{DataFile, TableFiles};

#[derive(Default)]
pub(crate) struct Lifecycles {
    /// The sets of rules that files have.
    sets: Vec<Vec<Rule>>,
    /// For each file, the index of its set and its age in days. Empty if there are no rules.
    files: Vec<(usize, f64)>,
}

impl Lifecycles {
    /// Rules that lead to a class that `book` lacks become notes in `bucket`.
    pub(super) fn new(
        bucket: &mut Bucket,
        classes: Option<&Classes>,
        book: &PriceBook,
        current: &TableFiles,
    ) -> Self {
        let mut rules = Vec::new();
        for rule in &bucket.rules {
            match in_book(rule, classes.map_or(&[], |classes| classes.waterfall), book, current.now) {
                Some(priced) => rules.push((rule, priced)),
                None => bucket.notes.push(format!(
                    "a lifecycle rule moves files to {}, which the price book lacks, so that is not priced",
                    rule.to.as_deref().unwrap_or_default()
                )),
            }
        }
        let (mut lifecycles, mut indices) = (Self::default(), HashMap::new());
        for file in current.files.iter().filter(|_| !rules.is_empty()) {
            let DataFile { name, object, .. } = file;
            let written = object.modified.timestamp_millis();
            let key = if file.is_staged() { name } else { &object.key };
            let matches = |index: &usize| {
                let rule = rules[*index].0;
                rule.has_key(key.as_ref()) && rule.created_before.is_none_or(|day| written < day)
            };
            let set = indices
                .entry(Vec::from_iter((0..rules.len()).filter(matches)))
                .or_insert_with_key(|set| {
                    lifecycles
                        .sets
                        .push(set.iter().map(|index| rules[*index].1.clone()).collect());
                    lifecycles.sets.len() - 1
                });
            lifecycles
                .files
                .push((*set, days_between(written, current.now)));
        }
        lifecycles
    }

    pub(crate) fn of(&self, file: usize) -> Lifecycle<'_> {
        self.files
            .get(file)
            .map_or_else(Lifecycle::default, |(set, age_days)| Lifecycle {
                rules: &self.sets[*set],
                age_days: Some(*age_days),
            })
    }
}

fn in_book(
    rule: &LifecycleRule,
    waterfall: &[&str],
    book: &PriceBook,
    now: Millis,
) -> Option<Rule> {
    let to = match &rule.to {
        Some(class) => Some(book.position(class)?),
        None => None,
    };
    let rank = |name: &str| {
        waterfall
            .iter()
            .position(|class| class.eq_ignore_ascii_case(name))
    };
    let from = book.tiers.iter().map(|tier| {
        let is_named = rule.from.is_empty()
            || rule
                .from
                .iter()
                .any(|class| class.eq_ignore_ascii_case(&tier.name));
        let is_warmer = |to: &String| {
            rank(&tier.name)
                .zip(rank(to))
                .is_some_and(|(from, to)| from < to)
        };
        tier.url.is_none() && is_named && rule.to.as_ref().is_none_or(is_warmer)
    });
    Some(Rule {
        from: from.collect(),
        sizes: rule.sizes.start as f64..rule.sizes.end as f64,
        age_days: rule.age_days,
        wait_days: rule.not_before.map_or(0.0, |at| days_between(now, at)),
        spares_new_objects: rule.created_before.is_some_and(|day| day <= now),
        to,
    })
}
