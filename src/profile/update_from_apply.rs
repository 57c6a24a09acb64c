//! Updates profiles from the files that an apply has really written.

use super::cache::Profiles;
use super::estimate::{CodecEstimate, MEASURED};
use super::file_profile::{LaidOut, Profile, TunedFor};
use super::trial_sizes::LayoutChoice;
use crate::codec::Codec;
use crate::format::parquet::tune::Allowed;
use crate::state::plan_file::{LayoutStep, Tuning};
use crate::table::DataFile;

/// Gives `content`, a byte-for-byte copy of `source`, the profile of `source`.
pub(crate) fn copied(profiles: &mut Profiles, source: &DataFile, content: &str) {
    if profiles.has_footer(source) {
        *profiles.edit(content) = Profile {
            features: None,
            ..profiles.get(source).clone()
        };
    }
}

/// Learns from a rewrite of `source`: its real size joins the training set, and the new file
/// inherits the other estimates, corrected by the same factor.
pub(crate) fn recompressed(
    profiles: &mut Profiles,
    source: &DataFile,
    codec: Codec,
    content: &str,
    bytes: u64,
) {
    let Some(predicted) = profiles.get(source).estimates.get(&codec).cloned() else {
        return;
    };
    let mut rewritten = Profile {
        codec: codec.family().to_string(),
        bytes,
        features: None,
        column_trials: Default::default(),
        layout_trials: None,
        merged_layout_trials: None,
        tuned_for: None,
        inherited: profiles.foreign_features(source),
        ..profiles.get(source).clone()
    };
    let compressed = rewritten
        .estimates
        .0
        .iter_mut()
        .filter(|(c, _)| *c != Codec::Uncompressed);
    compressed.for_each(|(_, estimate)| estimate.bytes *= bytes as f64 / predicted.bytes);
    rewritten
        .columns
        .rewritten(source.object.size, bytes, &predicted.shares);
    *profiles.edit(content) = rewritten;
    let real = CodecEstimate {
        bytes: bytes as f64,
        error: 0.0,
        by: MEASURED,
        is_scaled: false,
        ..predicted
    };
    profiles
        .edit(&source.meta.content)
        .estimates
        .insert(codec, real);
}

/// Records a file that was tuned or laid out. Its pages are new, so it keeps no codec estimates.
pub(crate) fn reencoded(
    profiles: &mut Profiles,
    source: &DataFile,
    content: &str,
    mut profile: Profile,
    tuning: Option<(&Tuning, &Allowed)>,
    layout: Option<&LayoutStep>,
) {
    profile.inherited = &profiles.foreign_features(source) & &profile.features_used;
    if let Some((tuning, allowed)) = tuning {
        add_tuning(&mut profile, tuning, allowed);
    }
    let laid_out = layout.map(|step| LaidOut {
        choice: LayoutChoice {
            reorders: !step.layout.keys.is_empty(),
            group_rows: step.max_group_rows,
        },
        former_groups: step.former_groups,
    });
    let is_whole = profile.rows == profiles.get(source).rows;
    profile.laid_out = (laid_out.map(Box::new))
        .or_else(|| profiles.get(source).laid_out.clone().filter(|_| is_whole));
    profile.columns.remember(&profiles.get(source).columns);
    let earlier = profiles.get(source);
    let rows = profile
        .rows
        .zip(earlier.rows)
        .map(|(new, old)| new as f64 / old.max(1) as f64);
    profile.text_bytes = earlier
        .text_bytes
        .zip(rows)
        .map(|(bytes, share)| (bytes as f64 * share) as u64);
    *profiles.edit(content) = profile;
}

fn add_tuning(profile: &mut Profile, tuning: &Tuning, allowed: &Allowed) {
    let bytes = profile.bytes as f64;
    let estimate = CodecEstimate {
        bytes,
        decompress_s: tuning.decompress_s_per_byte * bytes,
        time_shares: tuning.time_shares[..tuning.time_shares.len().min(profile.columns.count())]
            .to_vec(),
        by: MEASURED,
        ..CodecEstimate::default()
    };
    profile.estimates.insert(Codec::Tuned, estimate);
    // Features that a repair could not replace were not introduced by a rewrite.
    let left = profile
        .features_used
        .iter()
        .filter(|f| allowed.repairs && !allowed.has(f));
    profile.inherited.extend(Vec::from_iter(left.cloned()));
    let mut usual = allowed.clone();
    usual.repairs = false;
    profile.tuned_for = tuning.monthly_reads.map(|monthly_reads| {
        Box::new(TunedFor {
            allowed: usual.id(),
            monthly_reads,
        })
    });
}
