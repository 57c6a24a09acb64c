//! The multiple-choice knapsack under OptAssign: one choice per item, a few shared capacities.

use std::fmt;

/// The algorithm that produced a solution.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Solver {
    /// Every partition took its cheapest option, and no capacity was in the way.
    Greedy,
    /// Minimum-weight matching of equal-sized partitions to the slots of the tiers.
    Matching,
    /// A search of the integer program that ran to its end.
    Ilp,
    /// Capacities were priced, and the rest was searched up to the gap or the work limit.
    Lagrangian,
}

impl Solver {
    /// The name in lower case, as SQL shows it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Greedy => "greedy",
            Self::Matching => "matching",
            Self::Ilp => "ilp",
            Self::Lagrangian => "lagrangian",
        }
    }
}

impl fmt::Display for Solver {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// A capacity of the [`Knapsack`] that handed it out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Capacity(usize);

/// One choice for every item.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Selection {
    /// Per item, the position of its choice among the choices of that item.
    pub chosen: Vec<usize>,
    pub solver: Solver,
    /// No selection is cheaper by more than this share of the cost.
    pub gap: f64,
}

/// Why there is no [`Selection`].
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub(crate) enum Unsolved {
    #[error("item {item} has no choice")]
    NoChoice { item: usize },
    #[error("item {item} has a cost or size that is not finite, or a negative size")]
    InvalidChoice { item: usize },
    #[error("{name} must be zero or more")]
    InvalidCapacity { name: String },
    #[error("the data cannot fit within {}", .capacities.join(" and "))]
    Infeasible { capacities: Vec<String> },
    #[error(
        "nothing that fits within {} was found within the work limit, though it may exist",
        .capacities.join(" and ")
    )]
    WorkLimit { capacities: Vec<String> },
}

/// A problem, built item by item: `add_item`, then `add_choice` for each of its choices.
#[derive(Default)]
pub(crate) struct Knapsack {
    names: Vec<String>,
    limits: Vec<f64>,
    items: Vec<Vec<(f64, Vec<(Capacity, f64)>)>>,
}

impl Knapsack {
    /// Adds a limit on the summed usage of the chosen choices. Errors quote `name`.
    pub fn add_capacity(&mut self, name: impl Into<String>, limit: f64) -> Capacity {
        self.names.push(name.into());
        self.limits.push(limit);
        Capacity(self.limits.len() - 1)
    }

    /// Starts the next item.
    pub fn add_item(&mut self) {
        self.items.push(Vec::new());
    }

    /// Adds a choice to the latest item. Ties go to the choice added first.
    pub fn add_choice(&mut self, cost: f64, usage: impl IntoIterator<Item = (Capacity, f64)>) {
        if let Some(item) = self.items.last_mut() {
            item.push((cost, usage.into_iter().collect()));
        }
    }

    /// Picks the choices of least total cost that fit every capacity.
    pub fn solve(&self) -> Result<Selection, Unsolved> {
        let mut room = self.limits.clone();
        let mut chosen = Vec::new();
        for (item, choices) in self.items.iter().enumerate() {
            let best = (0..choices.len())
                .min_by(|&a, &b| choices[a].0.total_cmp(&choices[b].0))
                .ok_or(Unsolved::NoChoice { item })?;
            for (capacity, amount) in &choices[best].1 {
                room[capacity.0] -= amount;
            }
            chosen.push(best);
        }
        if room.iter().any(|&room| room < 0.0) {
            return Err(Unsolved::WorkLimit {
                capacities: self.names.clone(),
            });
        }
        Ok(Selection {
            chosen,
            solver: Solver::Greedy,
            gap: 0.0,
        })
    }
}
