//! How the reads of a file change when its rows go to fewer, larger row groups.
//!
//! A query is taken to read all of each new row group that overlaps one that it read before. The
//! new pages are too large to skip.

use object_store::OBJECT_STORE_COALESCE_DEFAULT;

use super::accesses::Access;
use super::demand::Demand;
use crate::profile::Profile;

/// The share of the rows that `access` read. It is over 1 if gaps between columns were read too.
fn rows_read(access: &Access, profile: &Profile) -> f64 {
    let of_columns = |size| profile.columns.share_of(size, &access.columns);
    access.share
        / of_columns(access.size)
            .or_else(|| of_columns(profile.bytes))
            .unwrap_or(1.0)
}

/// Whether any of `accesses` skipped row groups.
pub(crate) fn is_pruned(accesses: &[Access]) -> bool {
    accesses.iter().any(|access| !access.slices.is_whole())
}

/// Scales `demand`, which `accesses` gave rise to, for a change from `before` to `after` row groups.
/// Only the accesses that are `affected` change.
pub(crate) fn regroup<'a>(
    demand: &mut Demand,
    (accesses, affected): (impl Iterator<Item = &'a Access>, impl Fn(&Access) -> bool),
    profile: &Profile,
    (before, after): (u64, u64),
) {
    let (before, after) = (before.max(1) as f64, after.max(1) as f64);
    let (mut shares, mut requests) = ([0.0; 2], [0.0; 2]);
    for access in accesses {
        let old = (access.share, access.all_requests as f64);
        let mut new = old;
        if access.reads_data() && affected(access) {
            let rows = rows_read(access, profile).min(1.0);
            let new_rows = rows.max(access.slices.groups_of(after as u64) as f64 / after);
            let footers = f64::from(access.footers).min(old.1);
            let gap = OBJECT_STORE_COALESCE_DEFAULT as f64 * after / profile.bytes.max(1) as f64;
            let apart = profile.columns.runs(profile.bytes, &access.columns, gap) as f64;
            let per_group = ((old.1 - footers) / (rows * before).max(1.0)).max(apart);
            new = (
                old.0 * new_rows / rows,
                footers + per_group * (new_rows * after).max(1.0),
            );
        }
        for (index, (share, count)) in [old, new].into_iter().enumerate() {
            shares[index] += access.weight * share;
            requests[index] += access.weight * count;
        }
    }
    if shares[0] > 0.0 && requests[0] > 0.0 {
        demand.scale_bytes(shares[1] / shares[0]);
        demand.requests *= requests[1] / requests[0];
    }
}
