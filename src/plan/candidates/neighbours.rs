//! Whether a file can be merged with its neighbours, and the reason if it cannot.

use super::builder::CandidateBuilder;
use crate::error::Result;
use crate::format::parquet::index_goes_on;
use crate::plan::input::PlanInput;
use crate::plan::input::mixable_files::{Regrouping, is_mergeable};
use crate::table::{DataFile, TableFiles};

/// What files must share to be merged with `file`, or why it cannot be merged at all.
pub(crate) fn merge_key<'a>(
    builder: &'a CandidateBuilder,
    file: usize,
) -> Result<&'a str, &'a str> {
    let PlanInput {
        current,
        profiles,
        restrictions,
        ..
    } = builder.input;
    let (live, profile) = (&current.files[file], builder.input.profile(file));
    let regrouping = builder
        .input
        .regrouping
        .as_ref()
        .ok_or("only Parquet can be")?;
    if live.external_tier().is_some() {
        return Err("it is on a tier with its own URL");
    } else if !builder.may_rewrite(file) {
        return Err("it may not be rewritten");
    } else if !is_mergeable(current, live, profiles, &builder.options) {
        return Err("it has half of target_file_mb or more");
    } else if let Some(obstacle) = regrouping.obstacle(live, profile, &restrictions[file]) {
        return Err(obstacle);
    }
    match profile.merge_key.as_deref() {
        Some(key) => key.as_deref().map_err(String::as_str),
        None => Err("it was not read"),
    }
}

/// Why `file` and the next file, each mergeable, cannot be merged with each other.
pub(crate) fn separation(builder: &CandidateBuilder, file: usize) -> Option<&'static str> {
    let (input, next) = (builder.input, file + 1);
    let Regrouping {
        rules,
        tier_and_evidence,
        ..
    } = input.regrouping.as_ref()?;
    let index = (
        input.profile(file).index_start,
        input.profile(file).rows.unwrap_or(0),
    );
    if let Some(why) = rules.separation(&input.current.files, file) {
        Some(why)
    } else if merge_key(builder, file) != merge_key(builder, next) {
        Some("has another schema or other metadata in its footer")
    } else if !index_goes_on(index, input.profile(next).index_start) {
        Some("has a pandas index that does not join up with its own")
    } else if input.tiering.lifecycles.of(file).rules != input.tiering.lifecycles.of(next).rules {
        Some("is under other lifecycle rules")
    } else {
        (tier_and_evidence[file] != tier_and_evidence[next])
            .then_some("is on another tier or has been watched for another time")
    }
}

/// Why the plan does not merge `file`. `file_set` lists the files of its file set, in order.
pub(crate) fn why_unmerged(builder: &CandidateBuilder, file: usize, file_set: &[usize]) -> String {
    if let Err(obstacle) = merge_key(builder, file) {
        return obstacle.to_string();
    }
    let TableFiles { files, version, .. } = &builder.input.current;
    let mut reasons = Vec::new();
    for other in [file + 1, file.wrapping_sub(1)] {
        let is_beside =
            |live: &&DataFile| version.partition(live) == version.partition(&files[file]);
        let Some(neighbour) = files.get(other).filter(is_beside) else {
            continue;
        };
        let why = match merge_key(builder, other) {
            Err(_) => Some("cannot be merged"),
            Ok(_) => separation(builder, file.min(other)),
        };
        let is_apart = file_set.binary_search(&other).is_err();
        match why.or(is_apart.then_some("is read by other queries")) {
            Some(why) => reasons.push((neighbour.name.filename().unwrap_or_default(), why)),
            None => return "a merge with its neighbours does not pay or fit".to_string(),
        }
    }
    match reasons.first() {
        Some((name, why)) => format!("only neighbours are joined, and {name} {why}"),
        None => "it has no neighbour in its folder".to_string(),
    }
}
