//! Finds the tables under a location, and makes the lake remember them.

mod content;
mod delta;
mod group;
mod listing;
mod register;
mod survey;
mod table_names;
#[cfg(test)]
mod tests;

pub(crate) use content::Format;
pub(crate) use register::{Found, Table, tables};
pub(crate) use survey::LeftOut;
