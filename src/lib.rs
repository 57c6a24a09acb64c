//! Cuts the storage bill of a data lake from what its queries read.

pub mod datapart;
pub mod optassign;
#[cfg(feature = "shell")]
#[allow(dead_code, unused_imports)]
mod tpch;
