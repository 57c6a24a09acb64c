//! The outcomes of an apply's steps, and the rows that report them.

use super::stage::Staged;
use crate::format::FormatError;
use crate::format::parquet::tune::Allowed;
use crate::named_enum::named_enum;
use crate::profile::{Profiles, update_from_apply};
use crate::state::plan_file::{Step, Tuning};
use crate::state::snapshot::Replica;
use crate::storage::ObjectVersion;
use crate::table::DataFile;

named_enum! {
    /// What an apply did with one step of its plan.
    ApplyAction {
        /// New files were staged and committed.
        Rewrite = "rewrite",
        /// The file changed its tier and kept its bytes.
        Move = "move",
        /// The files stay as they were. The detail says why.
        Skipped = "skipped",
        /// An earlier run has applied the plan to this table.
        AlreadyApplied = "already_applied",
    }
}

/// The outcome of one step of a plan: a file, or the files of one merge or sort.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct AppliedStep {
    /// The name of the table.
    pub table: String,
    /// The snapshot that holds the change.
    pub snapshot: Option<u64>,
    /// What was done.
    pub action: ApplyAction,
    /// The name of the resulting file within the table, or of the first of them.
    pub file: Option<String>,
    /// The number of files that the step started from.
    pub files: usize,
    /// Their size, with any further copies.
    pub bytes_before: u64,
    /// The size of the result.
    pub bytes_after: u64,
    /// Why nothing was done.
    pub detail: Option<String>,
}

/// The objects that one step has staged or moved.
#[derive(Default)]
pub(super) struct StepOutput {
    pub own: Vec<Staged>,
    pub copies: Vec<Replica>,
    /// The file itself, if its store has put it in another class.
    pub moved: Option<ObjectVersion>,
}

/// What became of one step.
pub(super) enum StepResult {
    Done(StepOutput),
    BadFile(FormatError),
    Skipped(String),
}

/// Records real sizes for later predictions, and format errors so that plans skip those files.
pub(super) fn record_in_profiles(
    profiles: &mut Profiles,
    step: &Step,
    tuning: Option<(&Tuning, &Allowed)>,
    inputs: &[&DataFile],
    outcome: &StepResult,
) {
    let alone = inputs
        .first()
        .filter(|_| inputs.len() == 1 && step.sorting.is_none() && step.layout.is_none());
    match outcome {
        StepResult::Done(made) => {
            for own in &made.own {
                match (own.profile.as_deref(), alone, step.codec) {
                    (Some(profile), ..) => update_from_apply::reencoded(
                        profiles,
                        inputs[0],
                        &own.file.digest,
                        profile.clone(),
                        tuning,
                        step.layout.as_deref(),
                    ),
                    (None, Some(source), Some(codec)) => update_from_apply::recompressed(
                        profiles,
                        source,
                        codec,
                        &own.file.digest,
                        own.file.object.size,
                    ),
                    (None, Some(source), None) => {
                        update_from_apply::copied(profiles, source, &own.file.digest)
                    }
                    (None, None, _) => {}
                }
            }
        }
        StepResult::BadFile(error) => {
            for source in inputs {
                let profile = profiles.edit(&source.meta.content);
                let failed = |what| Some(Box::new(Err(format!("a {what} failed: {error}"))));
                match (alone, &step.sorting) {
                    (Some(_), _) => profile.obstacle = Some(error.to_string()),
                    (None, Some(_)) => profile.sort_key = failed("sort"),
                    (None, None)
                        if let (Some(step), Some(order)) =
                            (&step.layout, &mut profile.row_order) =>
                    {
                        let cause = Some(format!("an apply failed: {error}"));
                        match step.layout.keys.is_empty() {
                            true => order.keeps_groups = cause,
                            false => order.keeps_order = cause,
                        }
                    }

                    (None, None) => profile.merge_key = failed("merge"),
                }
            }
        }
        StepResult::Skipped(_) => {}
    }
}
