//! The warnings for a table that keeps old versions, and is rewritten through commits.

use super::warning::Warning;
use crate::plan::candidates::cost::Target;
use crate::plan::candidates::{Candidate, CandidateBuilder, Group};
use crate::plan::input::PlanInput;

/// The warnings about the change that `group` takes, or could take with `commit => true`.
pub(super) fn of_change(
    builder: &CandidateBuilder,
    group: &Group,
    chosen: &Candidate,
) -> Vec<Warning> {
    let input = builder.input;
    let Some(versioning) = input.current.version.versioning() else {
        return Vec::new();
    };
    let mut warnings = Vec::from_iter(saving_by_commit(builder, group, chosen));
    let Some(target) = &chosen.target else {
        return warnings;
    };
    if target.codec.is_some() {
        warnings.push(Warning::SavesAfterCleanup {
            command: versioning.cleanup,
            retention_days: versioning.retention_days,
        });
        warnings.extend(
            versioning
                .has_unconditional_writers
                .then_some(Warning::UnconditionalWriters),
        );
    }
    let archives = input.pricing.book.tiers[target.tier].offline;
    warnings.extend(archives.then_some(Warning::ArchivesOldVersions));
    warnings
}

/// What the best rewrite of each file would save beyond `chosen`, on the same tier.
fn saving_by_commit(
    builder: &CandidateBuilder,
    group: &Group,
    chosen: &Candidate,
) -> Option<Warning> {
    let (input, options) = (builder.input, &builder.options);
    let (mut bytes, mut dollars) = (0.0, 0.0);
    let lacks_commit = |file: &&usize| options.rewrite && input.restrictions[**file].lacks_commit;
    for file in group.files.iter().filter(lacks_commit) {
        let unit = &builder.units[*file];
        let planned = chosen
            .target
            .clone()
            .unwrap_or_else(|| Target::keeping(&unit.sources[0]));
        let rewrite = |codec| builder.candidate(&[unit], &Target::new(planned.tier, Some(codec)));
        let rewrites = Vec::from_iter(input.codecs.iter().copied().filter_map(rewrite));
        if let Some((now, best)) = builder
            .candidate(&[unit], &planned)
            .zip(builder.best(&rewrites))
            && best.objective(options) < now.objective(options)
        {
            bytes += now.estimate.bytes() - best.estimate.bytes();
            dollars += now.estimate.cost.total() - best.estimate.cost.total();
        }
    }
    let share = bytes / chosen.estimate.bytes().max(1.0);
    (bytes > 0.0 && dollars > 0.0).then_some(Warning::CommitWouldSave {
        bytes,
        share,
        dollars,
    })
}

/// The warnings about the stored files of a table that its present version lacks, or the reverse.
pub(crate) fn of_stored_files(input: &PlanInput) -> Vec<Warning> {
    let Some(versioning) = input.current.version.versioning() else {
        return Vec::new();
    };
    let (dead, missing) = (&versioning.dead, &versioning.missing);
    let due = dead.iter().filter(|file| file.is_due);
    let of_dead = (!dead.is_empty()).then(|| Warning::DeadFiles {
        command: versioning.cleanup,
        bytes: dead.iter().map(|file| file.object.size).sum(),
        due_bytes: due.map(|file| file.object.size).sum(),
        dollars: dead.iter().map(|file| input.idle_cost(&file.object)).sum(),
    });
    let of_missing = missing.first().map(|first| Warning::MissingFiles {
        files: missing.len(),
        first: input.current.table.relative(first).to_string(),
    });
    of_dead.into_iter().chain(of_missing).collect()
}
