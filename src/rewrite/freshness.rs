//! Checks a stored plan against a table as it is now.

use std::collections::{HashMap, HashSet};

use object_store::path::Path;

use crate::error::{Result, fail};
use crate::state::plan_file::{PlanFile, SourceFile, Step, TablePlan};
use crate::table::format::TableVersion;
use crate::table::{DataFile, TableLocation, open};

/// Whether a plan can be applied to a table.
pub(super) enum Checked {
    Fresh(FreshTable),
    /// It was applied in this snapshot.
    AlreadyApplied(u64),
}

/// A table that a plan can be applied to.
pub(super) struct FreshTable {
    pub version: Box<dyn TableVersion>,
    /// The live files by name.
    pub files: HashMap<Path, DataFile>,
    /// For each step of the plan.
    pub states: Vec<StepState>,
}

/// Whether a step is still to be taken. In a folder either all are or none, since an apply is one commit.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum StepState {
    Open,
    /// An earlier run has committed it.
    Done,
    /// Another writer has changed or removed one of its files.
    Stale,
}

pub(super) async fn check(
    location: &TableLocation,
    plan: &PlanFile,
    table: &TablePlan,
) -> Result<Checked> {
    if table.steps.iter().any(|step| step.from_class.is_some()) {
        location.storage.require_class_api(&location.root.key)?;
    }
    let (version, files) = open::from_location(location, table.kind, table.format)?
        .files()
        .await?;
    let files = files.into_iter();
    let files: HashMap<Path, DataFile> = files.map(|file| (file.name.clone(), file)).collect();
    let is_stale = |input: &&SourceFile| {
        let file = files
            .get(&input.name)
            .filter(|file| file.as_source() == **input);
        file.is_none_or(|file| {
            file.pending
                .as_ref()
                .is_some_and(|p| p.root != location.root)
        })
    };
    let stale = Vec::from_iter(
        table
            .steps
            .iter()
            .map(|step| step.inputs.iter().find(is_stale)),
    );
    let is_versioned = version.versioning().is_some();
    let may_be_applied = match is_versioned {
        true => stale.iter().all(Option::is_some),
        false => stale.iter().any(Option::is_some),
    };
    if may_be_applied && let Some(number) = version.applied_as(plan).await? {
        return Ok(Checked::AlreadyApplied(number));
    }

    let made = HashSet::<&String>::from_iter(files.values().flat_map(|file| &file.meta.planned_as));
    let mut states = Vec::new();
    for (step, stale) in table.steps.iter().zip(stale) {
        let file = files.get(&step.name).filter(|_| !step.writes());
        let class = file.and_then(|file| file.object.class_name());
        let is_done = |step: &Step| match file {
            Some(file) => file.meta.tier.as_ref() == Some(&step.tier),
            None => step.writes() && made.contains(&step.name_hash()),
        };
        states.push(match stale {
            None => StepState::Open,
            // An interrupted run has moved it, and the lake has yet to record that.
            Some(_) if class.is_some() && class == location.class_for(Some(&step.tier)) => {
                StepState::Open
            }
            Some(_) if is_versioned && is_done(step) => StepState::Done,
            Some(_) if is_versioned => StepState::Stale,
            Some(stale) => fail!(
                PlanAgain,
                "plan {} is stale: {} has changed or gone since it was made; nothing was changed \
                 in table '{}', so run scope_plan again",
                plan.id,
                location.storage.locate(&stale.name),
                table.name
            ),
        });
    }
    version.check(&plan.id, table, &files).await?;
    Ok(Checked::Fresh(FreshTable {
        version,
        files,
        states,
    }))
}
