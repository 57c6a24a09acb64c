//! Safe access to object stores: reads of one version, conditional writes, and storage classes.

pub(crate) mod attributes;
pub(crate) mod bucket;
pub(crate) mod class_api;
pub(crate) mod classes;
pub(crate) mod client;
#[cfg(feature = "cloud")]
pub(crate) mod cloud;
pub(crate) mod download;
pub(crate) mod external_tier;
pub(crate) mod job_runner;
pub(crate) mod jobs;
pub(crate) mod local;
pub(crate) mod location;
pub(crate) mod meter;
pub(crate) mod names;
pub(crate) mod object;
pub(crate) mod ranged;
pub(crate) mod registry;
pub(crate) mod replaceable;
pub(crate) mod write;

pub(crate) use client::{CONCURRENT_REQUESTS, Storage};
pub(crate) use location::Location;
pub(crate) use object::ObjectVersion;
