//! A plan as it is kept in the lake, for an apply in any process.

use object_store::path::Path;
use serde::{Deserialize, Serialize};

use super::document::{self, Document};
use super::store::StateStore;
use crate::clock::Millis;
use crate::codec::Codec;
use crate::error::{Result, refuse};
use crate::format::Format;
use crate::format::parquet::sort::Layout;
use crate::format::parquet::tune::{Allowed, WriteSpec};
use crate::ids::is_id;
use crate::storage::Location;
use crate::storage::external_tier::ExternalTier;
use crate::storage::location::{hash, key};

const FOLDER: &str = "plans";

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct PlanFile {
    pub id: String,
    pub at: Millis,
    pub tables: Vec<TablePlan>,
}

impl Document for PlanFile {
    const KIND: &'static str = "plan";
    const VERSION: u64 = 3;

    /// The oldest version that fits. Version 1 only recorded a tier, and neither tuned nor sorted.
    /// Version 2 had no layouts, and only folders.
    fn version(&self) -> u64 {
        if self.tables.iter().any(|table| !table.kind.is_folder()) {
            return 3;
        }
        let steps = self.tables.iter().flat_map(|table| &table.steps);
        let needs_version_2 = |step: &Step| {
            step.changes_store
                || step.external_tier.is_some()
                || step.from_class.is_some()
                || step.tuning.is_some()
                || step.sorting.is_some()
        };
        let version = |step: &Step| match step.layout {
            Some(_) => 3,
            None if needs_version_2(step) => 2,
            None => 1,
        };
        steps.map(version).max().unwrap_or(1)
    }
}

/// The part of a plan for one table location.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct TablePlan {
    pub name: String,
    pub root: Location,
    #[serde(default, skip_serializing_if = "TableKind::is_folder")]
    pub kind: TableKind,
    pub format: Format,
    pub staging: Option<Location>,
    /// The name of the price book.
    #[serde(default)]
    pub prices: Option<String>,
    pub steps: Vec<Step>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub tunings: Vec<Tuning>,
    /// What its write specs may use. A plan without it was made for a set that broke some readers.
    #[serde(default)]
    pub allowed: Allowed,
    /// Whether the user has said that nothing keeps a record of the files.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_unmanaged: bool,
}

/// The format that says which files are in a table.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum TableKind {
    #[default]
    Folder,
    Delta,
}

impl TableKind {
    pub(crate) fn is_folder(&self) -> bool {
        *self == Self::Folder
    }
}

/// A write spec of the codec `tuned`, and how fast its files are predicted to read.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Tuning {
    #[serde(rename = "recipe")]
    pub write_spec: WriteSpec,
    pub decompress_s_per_byte: f64,
    #[serde(rename = "time_mix")]
    pub time_shares: Vec<f32>,
    /// The full reads in a month that it was picked for.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub monthly_reads: Option<f32>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Sorting {
    pub column: String,
    /// The keys that order its ties.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub further: Vec<String>,
    pub group_rows: u64,
    pub groups: u64,
    /// The keys of the files after the first.
    pub more_names: Vec<String>,
}

/// The new layout of a step's file.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct LayoutStep {
    #[serde(flatten)]
    pub layout: Layout,
    /// The limit on a row group that the plan chose, before the rows were spread evenly.
    pub max_group_rows: u64,
    /// The row groups that the logged reads were of.
    pub former_groups: u64,
    /// The size above which the plan was wrong, so that the new file must prove its gain.
    pub max_bytes: u64,
}

/// One step of a plan. It makes one file out of one or more, or with a sort, several.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Step {
    pub inputs: Vec<SourceFile>,
    #[serde(with = "key")]
    pub name: Path,
    pub tier: String,
    /// The new codec. `None` leaves the bytes as they are.
    pub codec: Option<Codec>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub copies: Vec<CopyStep>,
    /// Where the file goes, if the tier has a URL of its own.
    #[serde(rename = "annex", default, skip_serializing_if = "Option::is_none")]
    pub external_tier: Option<ExternalTier>,
    /// Whether the file moves into or out of an external tier.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub changes_store: bool,
    /// The storage class that the cloud reported for the input.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub from_class: Option<String>,
    /// An index into the table's `tunings`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tuning: Option<usize>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sorting: Option<Box<Sorting>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub layout: Option<Box<LayoutStep>>,
    #[serde(default)]
    pub forecast: Option<StepCosts>,
}

/// A step's monthly and one-off forecast. Stored as an array, since a plan may hold millions.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
#[serde(from = "[f32; 6]", into = "[f32; 6]")]
pub(crate) struct StepCosts {
    pub storage_before: f64,
    /// The cost of reads before the step, with decompression.
    pub reads_before: f64,
    pub after: f64,
    pub one_off: f64,
    /// The queries of the file that is read most.
    pub queries: f64,
    pub requests: f64,
}

impl From<[f32; 6]> for StepCosts {
    fn from(figures: [f32; 6]) -> Self {
        let [
            storage_before,
            reads_before,
            after,
            one_off,
            queries,
            requests,
        ] = figures.map(f64::from);
        Self {
            storage_before,
            reads_before,
            after,
            one_off,
            queries,
            requests,
        }
    }
}

impl From<StepCosts> for [f32; 6] {
    fn from(f: StepCosts) -> Self {
        // JSON has no infinity.
        [
            f.storage_before,
            f.reads_before,
            f.after,
            f.one_off,
            f.queries,
            f.requests,
        ]
        .map(|figure| (figure as f32).min(f32::MAX))
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct CopyStep {
    pub tier: String,
    pub codec: Codec,
    pub preferred: bool,
}

/// A file as the plan saw it.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct SourceFile {
    #[serde(with = "key")]
    pub name: Path,
    /// A hash of its contents, its tier and its copies.
    pub state: String,
}

impl Step {
    /// The [`FileMeta::planned_as`](super::snapshot::FileMeta::planned_as) of its new file.
    pub(crate) fn name_hash(&self) -> String {
        hash(&[self.name.as_ref()])
    }

    /// Whether it stages a file, as opposed to changing a class.
    pub(crate) fn writes(&self) -> bool {
        self.codec.is_some() || !self.copies.is_empty() || self.changes_store
    }

    /// Whether it stages a file in the table's own store.
    pub(crate) fn needs_staging(&self) -> bool {
        self.writes() && self.external_tier.is_none()
    }
}

impl PlanFile {
    pub(crate) async fn save(self, state: &StateStore) -> Result<()> {
        state
            .create_large(&plan_key(state, &self.id), self)
            .await
            .map(drop)
    }

    pub(crate) async fn find(state: &StateStore, id: &str) -> Result<Option<Self>> {
        match is_id(id) {
            true => document::read(&state.storage, &plan_key(state, id)).await,
            false => Ok(None),
        }
    }

    pub(crate) async fn load(state: &StateStore, id: &str) -> Result<Self> {
        if let Some(plan) = Self::find(state, id).await? {
            return Ok(plan);
        }
        refuse!(
            "there is no plan '{id}' in the lake {}; pass a plan_id that scope_plan returned{}",
            state.root,
            Self::hint(state).await?
        )
    }

    /// Names the newest plan, for an error message.
    pub(crate) async fn hint(state: &StateStore) -> Result<String> {
        let plans = state.storage.list(&state.key(&[FOLDER])).await?;
        let newest = plans.iter().max_by_key(|plan| plan.modified);
        let id = newest.and_then(|plan| plan.key.filename()?.strip_suffix(".json"));
        Ok(id.map_or_else(String::new, |id| format!(" (the newest is '{id}')")))
    }
}

fn plan_key(state: &StateStore, id: &str) -> Path {
    state.key(&[FOLDER, &format!("{id}.json")])
}
