//! Checks a query's rows against the official answer, or against another run's.
//!
//! A difference is an error that names the query and the first row and column that differ.

mod official;
mod rows;
mod runs;
#[cfg(test)]
mod tests;

pub(crate) use self::official::check_official;
pub(crate) use self::runs::check_same;
