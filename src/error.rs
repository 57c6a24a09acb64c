//! The crate's one error type, turned into a `DataFusionError` at the boundary.

use datafusion::error::DataFusionError;
use serde::{Deserialize, Serialize};

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

/// What the caller should do about an error of this crate.
///
/// ```
/// use datafusion_scope::{ErrorKind, Scope};
///
/// # #[tokio::main]
/// # async fn main() {
/// let error = Scope::open("s3://user:secret@bucket/lake").await.unwrap_err();
/// assert_eq!(ErrorKind::of(&error), Some(ErrorKind::FixRequest));
/// # }
/// ```
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub enum ErrorKind {
    /// Run the same call again later. A store failed, or another process was in the way.
    Retry,
    /// Make a new plan. The files have changed since this one was made.
    PlanAgain,
    /// Change an argument, a setting or a permission. The message says which.
    FixRequest,
    /// Mend what is stored first: a damaged lake file, an interrupted publish, an archived file or
    /// a tier that is not mounted. The message says how.
    Repair,
}

impl ErrorKind {
    /// The kind of `error`, however DataFusion has wrapped it. DataFusion's own complaints about a
    /// statement or a setting count as [`Self::FixRequest`], and its other errors have no kind.
    pub fn of(error: &DataFusionError) -> Option<Self> {
        let first: &(dyn std::error::Error + 'static) = error;
        let mut causes = std::iter::successors(Some(first), |cause| cause.source());
        let own = causes.find_map(|cause| cause.downcast_ref::<Error>()?.kind());
        own.or(match error.find_root() {
            DataFusionError::Plan(_)
            | DataFusionError::Configuration(_)
            | DataFusionError::SchemaError(..)
            | DataFusionError::SQL(..) => Some(Self::FixRequest),
            _ => None,
        })
    }
}

/// Words by which stores say that the user lacks a permission. Some say so in no other way.
pub(crate) const DENIALS: [&str; 4] = [
    "403 Forbidden",
    "with 403",
    "Permission denied",
    "Operation not permitted",
];

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    /// The request cannot be met as it stands. The text names the next step.
    #[error("{0}")]
    Refused(String),
    /// A failure of another kind. The text names the next step.
    #[error("{1}")]
    Failed(ErrorKind, String),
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

    pub(crate) fn kind(&self) -> Option<ErrorKind> {
        Some(match self {
            Self::Refused(_) => ErrorKind::FixRequest,
            Self::Failed(kind, _) => *kind,
            Self::Storage { cause, .. } if DENIALS.iter().any(|words| cause.contains(words)) => {
                ErrorKind::FixRequest
            }
            Self::Storage { .. } | Self::Changed { .. } => ErrorKind::Retry,
            Self::Archived { .. } | Self::Damaged { .. } | Self::Newer { .. } => ErrorKind::Repair,
            Self::Engine(inner) => return ErrorKind::of(inner),
        })
    }
}

impl From<Error> for DataFusionError {
    fn from(error: Error) -> Self {
        match error {
            Error::Engine(inner) => inner,
            other => Self::External(Box::new(other)),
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

/// Returns [`Error::Failed`] of an [`ErrorKind`], with a formatted message.
macro_rules! fail {
    ($kind:ident, $($message:tt)*) => {{
        let kind = $crate::error::ErrorKind::$kind;
        return Err($crate::error::Error::Failed(kind, format!($($message)*)));
    }};
}
pub(crate) use fail;
