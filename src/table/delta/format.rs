//! [`TableFormat`] and [`TableVersion`] for a Delta table. Most methods call a sibling module.

use std::collections::HashMap;
use std::sync::Arc;

use async_trait::async_trait;
use object_store::path::Path;
use tokio::sync::Mutex;

use super::actions::FileAction;
use super::commit::{Committer, check_conditional_writes};
use super::log::Log;
use super::log_summary::LogSummary;
use super::merge_rules::DeltaRules;
use super::replay::Stats;
use super::version::Version;
use super::{LOG_FOLDER, orphans, rewrite, rollback};
use crate::clock::Millis;
use crate::error::{Result, fail};
use crate::state::plan_file::{PlanFile, Step, TableKind, TablePlan};
use crate::state::snapshot::MergeRecord;
use crate::state::{TableLock, snapshot_log, staging};
use crate::storage::ObjectVersion;
use crate::table::data_file::DataFile;
use crate::table::event::{Event, HistoryEntry, Retention};
use crate::table::folder::ownership::{Claims, Forbids, find_other_owners};
use crate::table::folder::{commit, history, vacuum};
use crate::table::format::{
    Committed, MergeRules, PublishRequest, Replacement, Restrictions, Retained, Role, SkipReason,
    StepOutcome, Table, TableFormat, TableVersion,
};
use crate::table::location::TableLocation;
use crate::table::versioning::Versioning;

/// A Delta table.
pub(crate) struct Delta {
    location: TableLocation,
    stats: Stats,
}

struct DeltaVersion {
    version: Arc<Version>,
    committer: Mutex<Committer>,
}

impl Delta {
    /// The table for plans and reports, whose versions cannot be committed to.
    pub(crate) fn for_reading(location: TableLocation) -> Self {
        let stats = Stats::Skip;
        Self { location, stats }
    }

    pub(crate) fn for_commits(location: TableLocation) -> Self {
        let stats = Stats::Load;
        Self { location, stats }
    }
}

#[async_trait]
impl TableFormat for Delta {
    fn kind(&self) -> TableKind {
        TableKind::Delta
    }

    fn selects(&self, key: &Path) -> bool {
        key.prefix_matches(&self.location.root.key)
    }

    async fn files(&self) -> Result<(Box<dyn TableVersion>, Vec<DataFile>)> {
        let (version, files) = Version::load(&self.location, self.stats).await?;
        let (committer, version) = (Mutex::new(Committer::new(&version)), Arc::new(version));
        Ok((Box::new(DeltaVersion { version, committer }), files))
    }

    async fn publish(&self, _: PublishRequest<'_>) -> Result<Vec<Event>> {
        Ok(Vec::new())
    }

    async fn expire(&self, retention: Retention) -> Result<Vec<Event>> {
        let location = &self.location;
        let expire = async |lock: Arc<TableLock>| {
            let mut events = vacuum::vacuum_under(location, retention, Arc::clone(&lock)).await?;
            events.extend(orphans::delete(location, retention, lock).await?);
            Ok(events)
        };
        TableLock::hold(&location.state, &location.root, expire).await
    }

    async fn history(&self) -> Result<Vec<HistoryEntry>> {
        let TableLocation {
            state,
            root,
            storage,
            ..
        } = &self.location;
        let mut entries = history::history(&self.location).await?;
        if !entries.is_empty() {
            let summary = LogSummary::updated(state, &Log::new(storage, root)?, None).await?;
            let own = summary.own.iter().filter(|(_, own)| own.lake == state.id);
            let versions = HashMap::<_, _>::from_iter(own.map(|(at, own)| (own.snapshot, *at)));
            for entry in &mut entries {
                entry.table_version = versions.get(&entry.snapshot).copied();
            }
        }
        Ok(entries)
    }

    async fn applied_plans(&self, limit: usize) -> Result<Vec<(String, Millis)>> {
        history::applied_plans(&self.location, limit).await
    }

    async fn rollback(&self, to: Option<u64>) -> Result<Option<HistoryEntry>> {
        let location = &self.location;
        let run = |lock| rollback::rollback(location, to, lock);
        TableLock::hold(&location.state, &location.root, run).await
    }
}

impl DeltaVersion {
    async fn other_owners(&self) -> Result<Claims> {
        let Version {
            location, listing, ..
        } = self.version.as_ref();
        let TableLocation {
            state,
            root,
            storage,
            ..
        } = location;
        find_other_owners(state, storage, root, &listing.objects, LOG_FOLDER).await
    }

    fn skip_reason(&self, claims: &Claims, key: &Path) -> Option<SkipReason> {
        // The log explains whatever only looks like the metadata of an unknown owner.
        let claim = claims.on(key, true);
        if let Some(claim) = claim.filter(|claim| claim.forbids == Forbids::Anything) {
            return Some(SkipReason::no_change(&claim.reason));
        }
        let reason = self
            .version
            .refusal
            .as_ref()
            .or(claim.map(|claim| &claim.reason));
        reason.map(SkipReason::no_rewrite)
    }

    /// Records `moves` in the lake, and that the plan is being applied. It comes before the commit
    /// to the log, so that a rollback finds every commit.
    async fn record(
        &self,
        plan: (&str, &TablePlan),
        moves: Vec<Replacement<'_>>,
        lock: &TableLock,
    ) -> Result<u64> {
        let Version {
            location, listing, ..
        } = self.version.as_ref();
        let head = snapshot_log::head(&location.state, &location.root).await?;
        let mut head = head.as_deref().cloned();
        match &mut head {
            Some(head) if head.plan_id.as_deref() != Some(plan.0) => {
                listing.prune(&mut head.overlay)
            }
            Some(head) if moves.is_empty() => return Ok(head.number),
            _ => {}
        }
        commit::commit(location, head.as_ref(), plan, moves, lock).await
    }
}

#[async_trait]
impl TableVersion for DeltaVersion {
    fn partition<'a>(&'a self, file: &'a DataFile) -> &'a str {
        &self.version.partitions[&file.name]
    }

    fn are_one_data_set(&self, a: &DataFile, b: &DataFile) -> bool {
        [a, b]
            .iter()
            .all(|file| self.version.keeps_rows(&file.name).is_none())
    }

    fn renames(&self) -> Vec<&MergeRecord> {
        self.version.summary.renames.iter().collect()
    }

    fn newest_object(&self) -> Option<&ObjectVersion> {
        let Version {
            listing, actions, ..
        } = self.version.as_ref();
        let live = listing
            .objects
            .iter()
            .filter(|o| actions.contains_key(&o.key));
        live.max_by_key(|object| object.modified)
    }

    fn versioning(&self) -> Option<&Versioning> {
        Some(&self.version.versioning)
    }

    async fn restrictions(&self, files: &[DataFile], _: bool) -> Result<Vec<Restrictions>> {
        let claims = self.other_owners().await?;
        let restrictions = |file: &DataFile| Restrictions {
            skip: self.skip_reason(&claims, &file.name),
            keeps_rows: self.version.keeps_rows(&file.name).map(str::to_string),
            ..Restrictions::default()
        };
        Ok(files.iter().map(restrictions).collect())
    }

    async fn merge_rules(&self, files: &[DataFile], _: &[Table]) -> Result<Box<dyn MergeRules>> {
        Ok(Box::new(DeltaRules::new(&self.version, files)))
    }

    async fn retained(&self, _: &[DataFile]) -> Result<Vec<Retained>> {
        let Version {
            location,
            versioning,
            metadata,
            ..
        } = self.version.as_ref();
        let staged = staging::objects(&location.state, &location.root, &location.storage).await?;
        let dead = versioning
            .dead
            .iter()
            .map(|dead| (&dead.object, Role::Dead));
        let all = dead
            .chain(metadata.iter().map(|object| (object, Role::Metadata)))
            .chain(staged.iter().map(|object| (object, Role::Staged)));
        let retained = |(object, role): (&ObjectVersion, Role)| Retained {
            object: object.clone(),
            tier: None,
            role,
        };
        Ok(all.map(retained).collect())
    }

    async fn applied_as(&self, plan: &PlanFile) -> Result<Option<u64>> {
        let Version {
            location, listing, ..
        } = self.version.as_ref();
        let head = listing.heads.get(&location.root);
        history::applied_as(location, plan, head.map_or(0, |head| head.number)).await
    }

    async fn check(
        &self,
        plan_id: &str,
        plan: &TablePlan,
        _: &HashMap<Path, DataFile>,
    ) -> Result<()> {
        let claims = self.other_owners().await?;
        for step in &plan.steps {
            let skip = self.skip_reason(&claims, &step.name);
            if let Some(skip) = skip.filter(|skip| step.writes() || !skip.allows_moves) {
                fail!(PlanAgain, "plan {plan_id} is stale: {}", skip.reason);
            }
        }
        match plan.steps.iter().any(Step::writes) {
            true => check_conditional_writes(&self.version.location.state, &self.version.log).await,
            false => Ok(()),
        }
    }

    async fn obstacle(&self, step: &Step) -> Option<String> {
        let keys = || step.inputs.iter().map(|input| input.name.clone());
        let moves_rows = step.inputs.len() > 1 || step.layout.is_some();
        let of_rows = keys().find_map(|key| self.version.keeps_rows(&key).filter(|_| moves_rows));
        let conflict = self.committer.lock().await.conflict(keys());
        let lacks_count =
            |file: &FileAction| file.deletion_vector.is_some() && file.stats.is_none();
        let of_stats = (keys().any(|key| self.version.actions.get(&key).is_some_and(lacks_count)))
            .then_some("the log gives no row count for it, which its deletion vector needs");
        conflict.or(of_rows).or(of_stats).map(str::to_string)
    }

    async fn commit(
        &self,
        plan_id: &str,
        plan: &TablePlan,
        replacements: Vec<Replacement<'_>>,
        lock: &TableLock,
    ) -> Result<Committed> {
        let are_moves = Vec::from_iter(replacements.iter().map(|one| one.added.is_empty()));
        let (moves, rewrites): (Vec<_>, Vec<_>) = replacements
            .into_iter()
            .partition(|one| one.added.is_empty());
        let snapshot = self.record((plan_id, plan), moves, lock).await?;
        let (mut table_version, mut outcomes) = (None, Vec::new());
        if !rewrites.is_empty() {
            let mut committer = self.committer.lock().await;
            (table_version, outcomes) =
                rewrite::commit(&self.version, &mut committer, &rewrites, snapshot, lock).await?;
        }
        let mut outcomes = outcomes.into_iter();
        let outcome = |is_move: bool| if is_move { None } else { outcomes.next() };
        let all = are_moves.into_iter().map(outcome);
        Ok(Committed {
            snapshot,
            table_version,
            outcomes: all
                .map(|one| one.unwrap_or(StepOutcome::AsPlanned))
                .collect(),
        })
    }
}
