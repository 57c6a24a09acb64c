//! `scope_apply`: stages a plan's files and commits them with one write for each table.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use datafusion::execution::runtime_env::RuntimeEnv;
use futures::FutureExt;
use object_store::path::Path;
use parking_lot::Mutex;

use super::encode::Task;
use super::outcome::{AppliedStep, ApplyAction, StepOutput, StepResult, record_in_profiles};
use super::stage::{Stage, discard};
use crate::codec::Codec;
use crate::error::{Error, Result, fail};
use crate::format::{Format, text};
use crate::profile::Profiles;
use crate::progress::Work;
use crate::state::plan_file::{PlanFile, SourceFile, Step, TablePlan, Tuning};
use crate::state::snapshot::Replica;
use crate::state::{StateStore, TableLock, external_tiers, staging};
use crate::storage::external_tier::{self, ExternalTier};
use crate::storage::names::relative;
use crate::storage::{jobs, replaceable};
use crate::table::class_change::{self, Move};
use crate::table::format::{Replacement, TableVersion};
use crate::table::{DataFile, TableLocation, open};

/// Whether a plan can be applied to a table as it is now.
enum Checked {
    /// It can. Holds the table's version, and its live files by name.
    Fresh(Box<dyn TableVersion>, HashMap<Path, DataFile>),
    AlreadyApplied(u64),
}

pub(crate) async fn apply(
    state: &Arc<StateStore>,
    runtime: &RuntimeEnv,
    plan: &PlanFile,
) -> Result<Vec<AppliedStep>> {
    let mut applies = Vec::new();
    for table in plan.tables.iter().filter(|table| !table.steps.is_empty()) {
        let mut location = TableLocation::new(state, &table.name, &table.root, runtime)?;
        if let Some(staging) = table
            .staging
            .as_ref()
            .filter(|s| s.store == table.root.store)
        {
            location.storage = location.storage.with_scratch(staging.key.clone());
        }
        applies.push(TableApply {
            location,
            plan,
            table,
        });
    }
    // A stale plan is refused before any table is touched.
    for job in applies.iter().skip(1) {
        job.check().await?;
    }
    let mut rows = Vec::new();
    for job in &applies {
        rows.extend(TableLock::hold(state, &job.location.root, |lock| job.run(lock)).await?);
    }
    Ok(rows)
}

struct TableApply<'a> {
    location: TableLocation,
    plan: &'a PlanFile,
    table: &'a TablePlan,
}

impl TableApply<'_> {
    async fn check(&self) -> Result<Checked> {
        let Self {
            location,
            plan,
            table,
        } = self;
        if table.steps.iter().any(|step| step.from_class.is_some()) {
            location.storage.require_class_api(&location.root.key)?;
        }
        let (version, files) = open::from_location(location, table.format).files().await?;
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
        let stale = table
            .steps
            .iter()
            .filter_map(|step| Some((step, step.inputs.iter().find(is_stale)?)));
        let stale: Vec<(&Step, &SourceFile)> = stale.collect();
        if !stale.is_empty()
            && let Some(number) = version.applied_as(plan).await?
        {
            return Ok(Checked::AlreadyApplied(number));
        }
        // An interrupted run has moved some files already.
        let is_moved = |step: &Step| {
            let class = files
                .get(&step.name)
                .and_then(|file| file.object.class_name());
            !step.writes() && class.is_some() && class == location.class_for(Some(&step.tier))
        };
        if let Some((_, stale)) = stale.iter().find(|(step, _)| !is_moved(step)) {
            fail!(
                PlanAgain,
                "plan {} is stale: {} has changed or gone since it was made; nothing was changed \
                 in table '{}', so run scope_plan again",
                plan.id,
                location.storage.locate(&stale.name),
                table.name
            );
        }
        version.check(&plan.id, table, &files).await?;
        Ok(Checked::Fresh(version, files))
    }

    async fn run(&self, lock: Arc<TableLock>) -> Result<Vec<AppliedStep>> {
        let Self {
            location, table, ..
        } = self;
        let (version, files) = match self.check().await? {
            Checked::Fresh(version, files) => (version, files),
            Checked::AlreadyApplied(number) => return Ok(vec![self.already_applied(number)]),
        };
        let inputs_of = |step: &Step| {
            step.inputs
                .iter()
                .map(|input| &files[&input.name])
                .collect()
        };
        let inputs: Vec<Vec<&DataFile>> = table.steps.iter().map(inputs_of).collect();
        let mut profiles = Profiles::load(
            &location.state,
            &location.root,
            &location.storage,
            table.format,
        )
        .await?;
        let mut outcomes = self.stage_all(&inputs, &lock).await?;
        self.move_all(&inputs, &mut outcomes, &lock).await?;

        let (mut rows, mut replacements) = (Vec::new(), Vec::new());
        for ((step, inputs), outcome) in table.steps.iter().zip(&inputs).zip(outcomes) {
            let tuning = self.tuning(step).map(|tuning| (tuning, &table.allowed));
            record_in_profiles(&mut profiles, step, tuning, inputs, &outcome);
            rows.push(self.row(step, inputs, &outcome));
            if let StepResult::Done(made) = outcome {
                replacements.push(Replacement {
                    step,
                    removed: inputs,
                    added: made.own.into_iter().map(|staged| staged.file).collect(),
                    copies: made.copies,
                    moved: made.moved,
                });
            }
        }
        profiles.save(&location.state).await;
        if replacements.is_empty() {
            return Ok(rows);
        }
        let snapshot = version
            .commit(&self.plan.id, table, replacements, &lock)
            .await?;
        let done = rows.iter_mut().filter(|row| row.detail.is_none());
        done.for_each(|row| row.snapshot = Some(snapshot));
        Ok(rows)
    }

    async fn stage_all(
        &self,
        inputs: &[Vec<&DataFile>],
        lock: &TableLock,
    ) -> Result<Vec<StepResult>> {
        let Self {
            location, table, ..
        } = self;
        let mut folders = BTreeMap::new();
        for step in table.steps.iter().filter(|step| step.writes()) {
            if let Entry::Vacant(entry) = folders.entry(step.external_tier.as_ref()) {
                entry.insert(match &step.external_tier {
                    Some(external_tier) => {
                        external_tiers::open(
                            &location.state,
                            &location.storage,
                            &location.root,
                            external_tier,
                        )
                        .await?
                    }
                    None => {
                        staging::open(&location.state, &location.root, table.staging.as_ref())
                            .await?
                    }
                });
            }
        }
        let written = Mutex::new(Vec::new());
        let stage = |index: usize| {
            let staged = self.stage_step(&folders, &table.steps[index], &inputs[index], &written);
            async {
                lock.check()?;
                staged.await
            }
            .boxed()
        };
        let size = |(step, inputs): (&Step, &Vec<&DataFile>)| {
            inputs
                .iter()
                .filter(|_| step.writes())
                .map(|file| file.object.size)
                .sum()
        };
        let sizes: Vec<u64> = table.steps.iter().zip(inputs).map(size).collect();
        let written_sizes = sizes.iter().copied().filter(|size| *size > 0);
        let workers = jobs::workers(&location.storage, written_sizes).await?;
        let outcomes = location.run_all(Work::Rewrite, sizes, workers, stage).await;
        if outcomes.is_err() {
            discard(&location.storage, written.into_inner()).await;
        }
        outcomes
    }

    /// Changes the storage class of the files that are not rewritten, where the store has classes.
    async fn move_all(
        &self,
        inputs: &[Vec<&DataFile>],
        outcomes: &mut [StepResult],
        lock: &TableLock,
    ) -> Result<()> {
        let (mut moves, mut theirs) = (Vec::new(), Vec::new());
        for ((step, inputs), outcome) in self.table.steps.iter().zip(inputs).zip(outcomes) {
            let (file, class) = (inputs[0], self.location.class_for(Some(&step.tier)));
            if let (StepResult::Done(made), Some(class)) = (&*outcome, class)
                && made.own.is_empty()
                && file.object.class.is_some()
                && file.external_tier().is_none()
            {
                let has_footer = self.table.format == Format::Parquet;
                moves.push(Move {
                    object: &file.object,
                    class,
                    has_footer,
                });
                theirs.push(outcome);
            }
        }
        for (outcome, moved) in theirs
            .into_iter()
            .zip(class_change::move_all(&self.location, &moves, lock).await?)
        {
            match (moved, outcome) {
                (Ok(object), StepResult::Done(made)) => made.moved = Some(object),
                (Err(why), outcome) => *outcome = StepResult::Skipped(why),
                (Ok(_), _) => {}
            }
        }
        Ok(())
    }

    async fn stage_step(
        &self,
        folders: &BTreeMap<Option<&ExternalTier>, Path>,
        step: &Step,
        inputs: &[&DataFile],
        written: &Mutex<Vec<Path>>,
    ) -> Result<StepResult> {
        let Self {
            location, table, ..
        } = self;
        let has_own = step.codec.is_some() || step.changes_store;
        if has_own
            && let Some(why) = self
                .obstacle(step, inputs, &folders[&step.external_tier.as_ref()])
                .await?
        {
            return Ok(StepResult::Skipped(why));
        }
        let codecs = step.copies.iter().map(|copy| Some(copy.codec));
        let mut files = Vec::new();
        for codec in Vec::from_iter(codecs.chain(has_own.then_some(step.codec))) {
            let task = Task {
                format: table.format,
                compression: inputs[0].compression,
                codec,
                write_spec: self
                    .tuning(step)
                    .filter(|_| codec == Some(Codec::Tuned))
                    .map(|tuning| (tuning.write_spec.clone(), table.allowed.clone())),
                sorting: step.sorting.as_deref().cloned(),
                layout: step.layout.as_deref().cloned(),
            };
            let job = Stage {
                sources: inputs.iter().map(|file| file.object.clone()).collect(),
                task,
                folder: folders[&step.external_tier.as_ref()].clone(),
                external_tier: step.external_tier.as_ref().map(ExternalTier::id),
                at: location.state.now(),
            };
            match jobs::perform(&location.storage, job).await {
                Ok(Ok(staged)) => {
                    for staged in staged {
                        written.lock().push(staged.file.object.key.clone());
                        jobs::check_shared(&location.storage, &staged.file.object).await?;
                        files.push(staged);
                    }
                }
                Ok(Err(error)) => return Ok(StepResult::BadFile(error)),
                Err(Error::Changed { url }) => {
                    return Ok(StepResult::Skipped(format!(
                        "{url} changed during the apply"
                    )));
                }
                Err(archived @ Error::Archived { .. }) => {
                    return Ok(StepResult::Skipped(archived.to_string()));
                }
                Err(error) => return Err(error),
            }
        }
        let own = files.split_off(step.copies.len());
        let mut copies = Vec::new();
        for (copy, staged) in step.copies.iter().zip(files) {
            let object =
                match class_change::class_copy(location, staged.file.object, &copy.tier).await? {
                    Ok(object) => object,
                    Err(why) => return Ok(StepResult::Skipped(why)),
                };
            copies.push(Replica {
                object,
                codec: copy.codec,
                tier: copy.tier.clone(),
                preferred: copy.preferred,
            });
        }
        Ok(StepResult::Done(StepOutput {
            own,
            copies,
            moved: None,
        }))
    }

    /// Why a publish would refuse the new files of `step`, which are then not worth writing.
    async fn obstacle(
        &self,
        step: &Step,
        inputs: &[&DataFile],
        staging: &Path,
    ) -> Result<Option<String>> {
        let sources = Vec::from_iter(inputs.iter().flat_map(|file| file.sources()).cloned());
        let name = match (self.table.format, step.codec) {
            (Format::Text, Some(codec)) => text::compressed_name(step.name.as_ref(), codec),
            _ => step.name.to_string(),
        };
        let renames =
            step.changes_store || external_tier::key_in(None, &sources[0].key).as_ref() != name;
        let staging = external_tier::key_in(
            step.external_tier.as_ref().map(ExternalTier::id).as_deref(),
            staging,
        );
        replaceable::obstacle(&self.location.storage, &sources, renames, &staging).await
    }

    fn tuning(&self, step: &Step) -> Option<&Tuning> {
        self.table.tunings.get(step.tuning?)
    }

    fn row(&self, step: &Step, inputs: &[&DataFile], outcome: &StepResult) -> AppliedStep {
        let of_copies =
            |copies: &[Replica]| copies.iter().map(|copy| copy.object.size).sum::<u64>();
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
            StepResult::BadFile(error) => {
                (ApplyAction::Skipped, bytes_before, Some(error.to_string()))
            }
            StepResult::Skipped(why) => (ApplyAction::Skipped, bytes_before, Some(why.clone())),
        };
        AppliedStep {
            table: self.table.name.clone(),
            snapshot: None,
            action,
            file: Some(relative(&self.location.root, &step.name).into()),
            files: inputs.len(),
            bytes_before,
            bytes_after,
            detail,
        }
    }

    fn already_applied(&self, snapshot: u64) -> AppliedStep {
        AppliedStep {
            table: self.table.name.clone(),
            snapshot: Some(snapshot),
            action: ApplyAction::AlreadyApplied,
            file: None,
            files: 0,
            bytes_before: 0,
            bytes_after: 0,
            detail: Some(format!(
                "another run applied plan {}; nothing was changed",
                self.plan.id
            )),
        }
    }
}
