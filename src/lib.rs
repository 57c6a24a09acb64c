//! Cuts the storage bill of a data lake from what its queries read.

#[cfg(feature = "shell")]
#[allow(dead_code, unused_imports)]
mod tpch;
