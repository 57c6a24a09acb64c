//! `scope_apply`: stages a plan's files and commits them: a folder's at once, and a Delta table's in batches.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::sync::Arc;

use datafusion::execution::runtime_env::RuntimeEnv;
use futures::FutureExt;
use object_store::path::Path;
use parking_lot::Mutex;

use super::encode::Task;
use super::freshness::{self, Checked, FreshTable, StepState};
use super::outcome::{
    AppliedStep, StepOutput, StepResult, already_applied, passed_over, record_commit,
    record_in_profiles, row,
};
use super::stage::Stage;
use crate::codec::Codec;
use crate::error::{Error, Result};
use crate::format::{Format, text};
use crate::profile::Profiles;
use crate::progress::Work;
use crate::state::plan_file::{PlanFile, Step, TablePlan, Tuning};
use crate::state::snapshot::Replica;
use crate::state::{StateStore, TableLock, external_tiers, staging};
use crate::storage::external_tier::{self, ExternalTier};
use crate::storage::{jobs, replaceable, write};
use crate::table::class_change::{self, Move};
use crate::table::format::{Replacement, TableVersion};
use crate::table::{DataFile, TableLocation};

/// The most that one commit to a table with a log takes. An interrupted apply keeps its commits,
/// and another writer has less time to change their files.
const BATCH_FILES: usize = 1000;
const BATCH_BYTES: u64 = 32 << 30;

/// A step, and the live files that it starts from.
struct OpenStep<'a> {
    step: &'a Step,
    inputs: Vec<&'a DataFile>,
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
        freshness::check(&self.location, self.plan, self.table).await
    }

    async fn run(&self, lock: Arc<TableLock>) -> Result<Vec<AppliedStep>> {
        let Self {
            location, table, ..
        } = self;
        let FreshTable {
            version,
            files,
            states,
        } = match self.check().await? {
            Checked::Fresh(fresh) => fresh,
            Checked::AlreadyApplied(number) => {
                return Ok(vec![already_applied(table, &self.plan.id, number)]);
            }
        };
        let (mut rows, mut open) = (Vec::new(), Vec::new());
        for (step, state) in table.steps.iter().zip(states) {
            if state == StepState::Open {
                let inputs = step
                    .inputs
                    .iter()
                    .map(|input| &files[&input.name])
                    .collect();
                open.push(OpenStep { step, inputs });
            } else {
                rows.push(passed_over(table, step, state == StepState::Done));
            }
        }
        let mut profiles = Profiles::load(
            &location.state,
            &location.root,
            &location.storage,
            table.format,
        )
        .await?;
        for batch in batches(open, version.versioning().is_some()) {
            rows.extend(
                self.run_batch(version.as_ref(), &batch, &mut profiles, &lock)
                    .await?,
            );
        }
        Ok(rows)
    }

    /// Stages, moves and commits `batch`.
    async fn run_batch(
        &self,
        version: &dyn TableVersion,
        batch: &[OpenStep<'_>],
        profiles: &mut Profiles,
        lock: &TableLock,
    ) -> Result<Vec<AppliedStep>> {
        let table = self.table;
        let mut outcomes = self.stage_all(version, batch, lock).await?;
        self.move_all(batch, &mut outcomes, lock).await?;

        let (mut rows, mut replacements) = (Vec::new(), Vec::new());
        for (OpenStep { step, inputs }, outcome) in batch.iter().zip(outcomes) {
            let tuning = self.tuning(step).map(|tuning| (tuning, &table.allowed));
            record_in_profiles(profiles, step, tuning, inputs, &outcome);
            rows.push(row(table, step, inputs, &outcome));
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
        profiles.save(&self.location.state).await;
        if !replacements.is_empty() {
            let committed = version
                .commit(&self.plan.id, table, replacements, lock)
                .await?;
            record_commit(&mut rows, table, committed);
        }
        Ok(rows)
    }

    async fn stage_all(
        &self,
        version: &dyn TableVersion,
        batch: &[OpenStep<'_>],
        lock: &TableLock,
    ) -> Result<Vec<StepResult>> {
        let Self {
            location, table, ..
        } = self;
        let mut folders = BTreeMap::new();
        for step in batch
            .iter()
            .map(|open| open.step)
            .filter(|step| step.writes())
        {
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
            let OpenStep { step, inputs } = &batch[index];
            let staged = self.stage_step(&folders, step, inputs, &written);
            async {
                lock.check()?;
                match version.obstacle(step).await {
                    Some(why) => Ok(StepResult::Skipped(why)),
                    None => staged.await,
                }
            }
            .boxed()
        };
        let sizes = Vec::from_iter(batch.iter().map(OpenStep::bytes_to_rewrite));
        let written_sizes = sizes.iter().copied().filter(|size| *size > 0);
        let workers = jobs::workers(&location.storage, written_sizes).await?;
        let outcomes = location.run_all(Work::Rewrite, sizes, workers, stage).await;
        if outcomes.is_err() {
            write::discard(&location.storage, written.into_inner()).await;
        }
        outcomes
    }

    /// Changes the storage class of the files that are not rewritten, where the store has classes.
    async fn move_all(
        &self,
        batch: &[OpenStep<'_>],
        outcomes: &mut [StepResult],
        lock: &TableLock,
    ) -> Result<()> {
        let (mut moves, mut theirs) = (Vec::new(), Vec::new());
        for (OpenStep { step, inputs }, outcome) in batch.iter().zip(outcomes) {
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
        // A table with a log deletes its old files itself.
        let deletes = renames && self.table.kind.is_folder();
        let staging = external_tier::key_in(
            step.external_tier.as_ref().map(ExternalTier::id).as_deref(),
            staging,
        );
        replaceable::obstacle(&self.location.storage, &sources, deletes, &staging).await
    }

    fn tuning(&self, step: &Step) -> Option<&Tuning> {
        self.table.tunings.get(step.tuning?)
    }
}

/// The steps of each commit. A table with a log takes its moves first, so that one snapshot has them all.
fn batches(steps: Vec<OpenStep<'_>>, is_versioned: bool) -> Vec<Vec<OpenStep<'_>>> {
    let (rewrites, mut batch): (Vec<_>, Vec<_>) = steps
        .into_iter()
        .partition(|open| is_versioned && open.step.writes());
    let (mut batches, mut files, mut bytes) = (Vec::new(), 0, 0);
    for open in rewrites {
        if files >= BATCH_FILES || bytes >= BATCH_BYTES {
            batches.push(std::mem::take(&mut batch));
            (files, bytes) = (0, 0);
        }
        files += open.inputs.len();
        bytes += open.bytes_to_rewrite();
        batch.push(open);
    }
    batches.push(batch);
    batches
}

impl OpenStep<'_> {
    fn bytes_to_rewrite(&self) -> u64 {
        let sources = self.inputs.iter().filter(|_| self.step.writes());
        sources.map(|file| file.object.size).sum()
    }
}
