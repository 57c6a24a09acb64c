//! The reads of a table's files: those in the log, and those to expect.

pub(crate) mod accesses;
pub(crate) mod demand;
pub(crate) mod demand_model;
pub(crate) mod forecast;
pub(crate) mod history;
pub(crate) mod partitions;
pub(crate) mod pruning;

pub(crate) use accesses::Workload;
