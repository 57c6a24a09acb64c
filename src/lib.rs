//! Cuts the storage bill of a data lake from what its queries read.
