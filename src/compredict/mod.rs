//! ComPredict: predicts how well data compresses from its weighted entropy.
//!
//! ```
//! use std::sync::Arc;
//! use datafusion::arrow::array::{ArrayRef, StringArray};
//! use datafusion_scope::compredict::{Features, Learner, Model, WeightedEntropy};
//!
//! let column: ArrayRef = Arc::new(StringArray::from(vec!["ab", "ab", "cd", "ef"]));
//! let mut entropy = WeightedEntropy::new();
//! entropy.update(&column)?;
//! assert_eq!(entropy.finish()?, 3.0);
//!
//! // One training sample: this column compressed 2.5 times.
//! let features = Features::of(&[column], 8, 8)?;
//! let model = Model::train(Learner::Gbdt, &[(features.values(), 2.5)]).unwrap();
//! assert!((model.predict(features.values()) - 2.5).abs() < 1e-3);
//! # Ok::<(), datafusion::arrow::error::ArrowError>(())
//! ```

mod entropy;
mod features;
mod model;
#[cfg(test)]
mod tests;

pub use entropy::WeightedEntropy;
pub(crate) use entropy::{EntropyByType, value_type};
pub use features::Features;
pub use model::{Learner, Model};
