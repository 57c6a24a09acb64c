//! The ways to store each group of files, and what each one costs.

pub(crate) mod builder;
pub(crate) mod copies;
pub(crate) mod cost;
pub(crate) mod group;
pub(crate) mod grouping;
pub(crate) mod layout;
pub(crate) mod merge;
pub(crate) mod merge_sort_pricing;
pub(crate) mod neighbours;
pub(crate) mod sort;
pub(crate) mod tuner;
pub(crate) mod unit;

pub(crate) use builder::CandidateBuilder;
pub(crate) use group::{Candidate, Group};
