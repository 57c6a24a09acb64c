//! Leases, legal holds and immutability, which stop Azure's deletes and overwrites.

use chrono::{DateTime, Utc};

use super::super::http::{Reply, refuse};
use super::super::{State, Stored};

pub fn check_delete(state: &State, blob: &Stored) -> Reply<()> {
    let until = state.settings.retains_until(blob);
    check(blob, until.is_some_and(|until| until > Utc::now()))
}

/// A container's policy forbids overwrites even after a blob's retention has ended.
pub fn check_overwrite(state: &State, blob: &Stored) -> Reply<()> {
    check(blob, state.settings.default_retention_days.is_some())
}

fn check(blob: &Stored, retained: bool) -> Reply<()> {
    if blob.header("x-ms-lease-status") == Some("locked")
        || matches!(blob.header("x-ms-lease-state"), Some("leased" | "breaking"))
    {
        return refuse(
            412,
            "LeaseIdMissing",
            "There is currently a lease on the blob.",
        );
    }
    if blob.header("x-ms-legal-hold") == Some("true") {
        return refuse(
            409,
            "BlobImmutableDueToLegalHold",
            "The blob is immutable due to a legal hold.",
        );
    }
    let until = blob.header("x-ms-immutability-policy-until-date");
    let until = until.map(|date| DateTime::parse_from_rfc2822(date).expect("an HTTP date"));
    if retained || until.is_some_and(|until| until > Utc::now()) {
        return refuse(
            409,
            "BlobImmutableDueToPolicy",
            "The blob is immutable due to a policy.",
        );
    }
    Ok(())
}
