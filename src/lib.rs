//! Cuts the storage bill of a data lake from what its queries read.

pub mod datapart;
pub mod optassign;
