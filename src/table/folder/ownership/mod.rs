//! Files that something else keeps a record of: a table format, a manifest, version control, a
//! hard link or another lake. A rewrite or a new name would make that record wrong.

mod claims;
mod find;
mod known;
mod names;
mod surroundings;
#[cfg(test)]
mod tests;
mod unknown;

pub(crate) use claims::{Claims, Forbids};
pub(crate) use find::find_claims;
#[cfg(feature = "delta")]
pub(crate) use find::find_other_owners;
pub(crate) use known::owner_by_footer;
pub(crate) use unknown::UNMANAGED_HINT;
