//! Per-column tuning: an encoding and a codec for each leaf column, chosen by price.
//!
//! [`trial`] measures a sample and returns [`ColumnTrials`], [`ColumnTrials::choose`] picks a
//! [`WriteSpec`] from them, and [`retune`] writes a file by that write spec.
//!
//! Each data page keeps its rows and the bytes of its levels, and only its values are encoded anew.
//! So statistics and page indexes stay true without being computed again. The encoders are this
//! module's own, which leaves the `parquet` crate's reader as an independent check. Other readers
//! have faults of their own, so [`Allowed`] limits a rewrite to what they read correctly.

mod allowed;
mod bits;
mod column_trials;
mod decode;
pub(super) mod dictionary;
mod eligible;
pub(super) mod encode;
mod encoded_sample;
mod page;
mod page_reader;
mod reader_matrix;
pub mod reader_test_files;
mod reencode;
mod retune;
mod sample;
mod spec;
#[cfg(test)]
mod tests;
mod trial;
mod verify;

pub use allowed::{Allowed, Encodings, Feature, features, page_features};
pub use column_trials::{ColumnTrials, Prices, Shape, Totals, Tuning};
pub use reader_matrix::{Readers, broken_by};
pub use retune::retune;
pub(super) use spec::ValueEncoding;
pub use spec::WriteSpec;
pub use trial::{scaled_trial, trial};
pub use verify::verify_retuned;
