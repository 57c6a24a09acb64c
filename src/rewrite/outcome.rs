//! The outcomes of an apply's steps, and the rows that report them.

use super::stage::Staged;
use crate::format::FormatError;
use crate::format::parquet::tune::Allowed;
use crate::named_enum::named_enum;
use crate::profile::{Profiles, update_from_apply};
use crate::state::plan_file::{Step, TablePlan, Tuning};
use crate::state::snapshot::Replica;
use crate::storage::ObjectVersion;
use crate::storage::names::relative;
use crate::table::DataFile;
use crate::table::format::{Committed, StepOutcome};

named_enum! {
    /// What an apply did with one step of its plan.
    ApplyAction {
        /// New files were staged and committed.
        Rewrite = "rewrite",
        /// The file changed its tier and kept its bytes.
        Move = "move",
        /// The files stay as they were. The detail says why.
        Skipped = "skipped",
        /// An earlier run has applied the plan to this table, or this step of it.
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
    /// The version of the table's own log that has the new file, as a Delta table has.
    pub table_version: Option<u64>,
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

/// The row of a step that was tried.
pub(super) fn row(
    table: &TablePlan,
    step: &Step,
    inputs: &[&DataFile],
    outcome: &StepResult,
) -> AppliedStep {
    let of_copies = |copies: &[Replica]| copies.iter().map(|copy| copy.object.size).sum::<u64>();
    let bytes_before = inputs
        .iter()
        .map(|f| f.object.size + of_copies(&f.meta.copies))
        .sum();
    let (action, bytes_after, detail) = match outcome {
        StepResult::Done(StepOutput { copies, .. })
            if copies.is_empty() && step.codec.is_none() =>
        {
            (ApplyAction::Move, inputs[0].object.size, None)
        }
        StepResult::Done(StepOutput { own, copies, .. }) => {
            let new = own
                .iter()
                .map(|staged| staged.file.object.size)
                .reduce(|a, b| a + b);
            (
                ApplyAction::Rewrite,
                new.unwrap_or(inputs[0].object.size) + of_copies(copies),
                None,
            )
        }
        StepResult::BadFile(error) => (ApplyAction::Skipped, bytes_before, Some(error.to_string())),
        StepResult::Skipped(why) => (ApplyAction::Skipped, bytes_before, Some(why.clone())),
    };
    AppliedStep {
        bytes_before,
        bytes_after,
        detail,
        ..bare_row(table, Some(step), action)
    }
}

/// The row of a step that was not tried: an earlier run `is_done` with it, or else it is stale.
pub(super) fn passed_over(table: &TablePlan, step: &Step, is_done: bool) -> AppliedStep {
    let (action, detail) = match is_done {
        true => (ApplyAction::AlreadyApplied, "an earlier run committed it"),
        false => (
            ApplyAction::Skipped,
            "another writer has changed or removed it since the plan was made",
        ),
    };
    AppliedStep {
        detail: Some(detail.to_string()),
        ..bare_row(table, Some(step), action)
    }
}

/// The only row of a table to which the plan `id` was applied in `snapshot`.
pub(super) fn already_applied(table: &TablePlan, id: &str, snapshot: u64) -> AppliedStep {
    AppliedStep {
        snapshot: Some(snapshot),
        detail: Some(format!(
            "another run applied plan {id}; nothing was changed"
        )),
        ..bare_row(table, None, ApplyAction::AlreadyApplied)
    }
}

fn bare_row(table: &TablePlan, step: Option<&Step>, action: ApplyAction) -> AppliedStep {
    AppliedStep {
        table: table.name.clone(),
        snapshot: None,
        action,
        file: step.map(|step| relative(&table.root, &step.name).into()),
        files: step.map_or(0, |step| step.inputs.len()),
        bytes_before: 0,
        bytes_after: 0,
        detail: None,
        table_version: None,
    }
}

/// Completes those of `rows` whose steps went into a commit.
pub(super) fn record_commit(rows: &mut [AppliedStep], table: &TablePlan, committed: Committed) {
    let offered = rows.iter_mut().filter(|row| row.detail.is_none());
    for (row, outcome) in offered.zip(committed.outcomes) {
        match outcome {
            StepOutcome::AsPlanned => {}
            StepOutcome::Added(key) => {
                row.file = Some(relative(&table.root, &key).into());
                row.table_version = committed.table_version;
            }
            StepOutcome::Dropped(why) => {
                (row.action, row.bytes_after) = (ApplyAction::Skipped, row.bytes_before);
                row.detail = Some(why);
                continue;
            }
        }
        row.snapshot = Some(committed.snapshot);
    }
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
