//! How a table function is declared.

use futures::future::BoxFuture;

use super::context::Context;
use super::rows::{Kind, Rows};
use crate::config::options::SETTINGS;
use crate::error::Result;

#[derive(Debug)]
pub(super) struct Function {
    pub name: &'static str,
    /// What it does, for `scope_help`.
    pub about: &'static str,
    /// The arguments of its example in `scope_help`.
    pub example: &'static str,
    /// The arguments that may be given by position. The first `required` must be given.
    pub positional: &'static [Argument],
    pub required: usize,
    /// Its own named arguments.
    pub named: &'static [Argument],
    pub planning: Planning,
    pub columns: &'static [(&'static str, Kind)],
    pub changes_data: bool,
    pub run: for<'a> fn(&'a Context, &'a mut Rows) -> BoxFuture<'a, Result<()>>,
}

/// An argument's name, its default and its meaning.
pub(super) type Argument = (&'static str, Option<&'static str>, &'static str);

pub(super) const TABLE: Argument = (
    "table",
    None,
    "A table of files; where it is optional, all are covered without it",
);
const RELATION: Argument = (
    "relation",
    None,
    "The name of a table or view with the input",
);

/// Which planning arguments a function takes.
#[derive(Debug)]
pub(super) enum Planning {
    All,
    Only(&'static [&'static str]),
}

pub(super) const PRICES: Planning = Planning::Only(&["prices", "price_overrides"]);

pub(super) const BILLING: Planning = Planning::Only(&[
    "horizon_months",
    "prices",
    "price_overrides",
    "log_days",
    "since",
    "compute_per_s",
]);

pub(super) const MERGING: Planning = Planning::Only(&[
    "method",
    "access_ratio",
    "access_gap",
    "max_span",
    "read_budget",
    "epsilon",
]);

impl Function {
    /// Defaults for declaring a read-only function of an optional table.
    pub(super) const OF_TABLE: Self = Self {
        name: "",
        about: "",
        example: "'events'",
        positional: &[TABLE],
        required: 0,
        named: &[],
        planning: Planning::Only(&[]),
        columns: &[],
        changes_data: false,
        run: |_, _| Box::pin(async { Ok(()) }),
    };

    pub(super) const OF_RELATION: Self = Self {
        positional: &[RELATION],
        required: 1,
        ..Self::OF_TABLE
    };

    pub(super) fn planning_arguments(&self) -> Vec<&'static str> {
        match self.planning {
            Planning::All => SETTINGS
                .iter()
                .map(|setting| setting.name)
                .filter(|name| !["log_filter_values", "listing_ttl_s"].contains(name))
                .collect(),
            Planning::Only(names) => names.to_vec(),
        }
    }

    /// All its arguments: those by position, its named ones, and the planning ones.
    pub(super) fn arguments(&self) -> Vec<Argument> {
        let setting = |name| SETTINGS.iter().find(|setting| setting.name == name);
        let settings = self.planning_arguments().into_iter().filter_map(setting);
        let own = self.positional.iter().chain(self.named).copied();
        own.chain(settings.map(|s| (s.name, s.default, s.about)))
            .collect()
    }
}
