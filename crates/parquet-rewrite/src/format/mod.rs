//! File formats: reading, recompressing, merging and checking bytes. Everything here is
//! synchronous and knows nothing of stores or of DataFusion.

mod blob;
mod compress;
mod cores;
pub mod parquet;
mod sample;
mod spool;
pub mod text;

use serde::{Deserialize, Serialize};

pub use blob::{Blob, ReadAt};
pub use compress::decoder;
pub use sample::{Sample, Trial, spread};
pub use spool::Spool;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Format {
    Parquet,
    /// CSV or JSON Lines, which are compressed as a whole.
    Text,
}

/// Why a file cannot be processed.
#[derive(Debug, thiserror::Error, Serialize, Deserialize)]
pub enum FormatError {
    #[error("damaged: {0}")]
    Damaged(String),
    #[error("{0}")]
    Unsupported(String),
    #[error("the rewritten copy failed verification: {0}")]
    Mismatch(String),
}

type Result<T, E = FormatError> = std::result::Result<T, E>;

// A failure of the storage underneath also arrives here. `Blob` and `Spool` remember those, and
// callers ask them first, so that an outage is never recorded as damage.
impl From<std::io::Error> for FormatError {
    fn from(error: std::io::Error) -> Self {
        Self::Damaged(error.to_string())
    }
}

impl From<::parquet::errors::ParquetError> for FormatError {
    fn from(error: ::parquet::errors::ParquetError) -> Self {
        Self::Unsupported(format!("the Parquet reader rejects it: {error}"))
    }
}

fn damaged<T>(cause: impl Into<String>) -> Result<T> {
    Err(FormatError::Damaged(cause.into()))
}

fn unsupported<T>(cause: impl Into<String>) -> Result<T> {
    Err(FormatError::Unsupported(cause.into()))
}

fn ensure_same(same: bool, what: &str) -> Result<()> {
    if same {
        Ok(())
    } else {
        Err(FormatError::Mismatch(format!("{what} differ")))
    }
}

/// Runs `work`, turning a panic, such as a decoder's on malformed bytes, into a format error.
pub fn guarded<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    std::panic::catch_unwind(std::panic::AssertUnwindSafe(work))
        .unwrap_or_else(|_| damaged("its contents cannot be decoded"))
}
