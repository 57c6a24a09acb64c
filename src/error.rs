//! The crate's one error type, turned into a `DataFusionError` at the boundary.

use datafusion::error::DataFusionError;

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    /// The request cannot be met as it stands. The text names the next step.
    #[error("{0}")]
    Refused(String),
    /// A storage call failed. Running the command again may succeed.
    #[error("could not {action} {url}: {cause}")]
    Storage {
        action: &'static str,
        url: String,
        cause: String,
    },
    /// Another program replaced or deleted an object that was being read.
    #[error("{url} was replaced or deleted while it was being read; run the statement again")]
    Changed { url: String },
    #[error("{url} is archived, and cannot be read until scope_restore has brought it back")]
    Archived { url: String },
    #[error("the lake file {url} is damaged: {cause}")]
    Damaged { url: String, cause: String },
    #[error(
        "the lake file {url} has format version {found}, and this release reads up to {known}; \
         upgrade datafusion-scope"
    )]
    Newer { url: String, found: u64, known: u64 },
    #[error(transparent)]
    Engine(#[from] DataFusionError),
}

impl Error {
    pub(crate) fn storage(action: &'static str, url: impl ToString, cause: impl ToString) -> Self {
        Self::Storage {
            action,
            url: url.to_string(),
            cause: cause.to_string(),
        }
    }
}

impl From<Error> for DataFusionError {
    fn from(error: Error) -> Self {
        match error {
            Error::Engine(inner) => inner,
            other => Self::Execution(other.to_string()),
        }
    }
}

impl From<arrow::error::ArrowError> for Error {
    fn from(error: arrow::error::ArrowError) -> Self {
        Self::Engine(error.into())
    }
}

/// Returns [`Error::Refused`] with a formatted message.
macro_rules! refuse {
    ($($message:tt)*) => {
        return Err($crate::error::Error::Refused(format!($($message)*)))
    };
}
pub(crate) use refuse;
