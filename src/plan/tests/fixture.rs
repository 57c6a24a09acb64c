//! Builds the planner's input from a list of files, through a mock table format with no data.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::datatypes::Schema;
use async_trait::async_trait;
use datafusion::datasource::empty::EmptyTable;
use datafusion::execution::runtime_env::RuntimeEnv;
use object_store::memory::InMemory;
use object_store::path::Path;

use crate::access::AccessLog;
use crate::access::scan::{FileRead, Scan, ScanId};
use crate::clock::{Millis, SystemClock};
use crate::codec::Codec;
use crate::config::Options;
use crate::error::Result;
use crate::format::Format;
use crate::ids::new_id;
use crate::plan::input::PlanInput;
use crate::plan::input::gather::gather;
use crate::profile::estimate::MEASURED;
use crate::profile::file_profile::REVISION;
use crate::profile::vec_map::VecMap;
use crate::profile::{CodecEstimate, Profile, Profiles};
use crate::state::plan_file::{PlanFile, TableKind, TablePlan};
use crate::state::snapshot::{FileMeta, MergeRecord};
use crate::state::{StateStore, TableLock};
use crate::storage::{Location, ObjectVersion};
use crate::table::event::{Event, HistoryEntry, Retention};
use crate::table::format::{
    Committed, MergeRules, PublishRequest, Replacement, Restrictions, Retained, SkipReason,
    TableFormat, TableVersion,
};
use crate::table::{DataFile, Table, TableFiles};

pub(super) const GB: u64 = 1 << 30;

/// A Snappy file of one GB, which zstd(3) halves and reads in two seconds.
#[derive(Clone, Default)]
pub(super) struct File {
    /// The queries that read all of it.
    pub reads: usize,
    pub skip: Option<SkipReason>,
}

#[derive(Clone)]
struct Listed(Vec<(DataFile, Option<SkipReason>)>);

#[async_trait]
impl TableFormat for Listed {
    fn kind(&self) -> TableKind {
        TableKind::Folder
    }

    fn selects(&self, _: &Path) -> bool {
        true
    }

    async fn files(&self) -> Result<(Box<dyn TableVersion>, Vec<DataFile>)> {
        let files = self.0.iter().map(|(file, _)| file.clone());
        Ok((Box::new(self.clone()), files.collect()))
    }

    async fn publish(&self, _: PublishRequest<'_>) -> Result<Vec<Event>> {
        unreachable!("a plan changes nothing")
    }

    async fn expire(&self, _: Retention) -> Result<Vec<Event>> {
        unreachable!("a plan changes nothing")
    }

    async fn history(&self) -> Result<Vec<HistoryEntry>> {
        Ok(Vec::new())
    }

    async fn applied_plans(&self, _: usize) -> Result<Vec<(String, Millis)>> {
        Ok(Vec::new())
    }

    async fn rollback(&self, _: Option<u64>) -> Result<Option<HistoryEntry>> {
        unreachable!("a plan changes nothing")
    }
}

#[async_trait]
impl TableVersion for Listed {
    fn partition<'a>(&'a self, file: &'a DataFile) -> &'a str {
        file.name.as_ref()
    }

    fn are_one_data_set(&self, _: &DataFile, _: &DataFile) -> bool {
        true
    }

    fn renames(&self) -> Vec<&MergeRecord> {
        Vec::new()
    }

    fn newest_object(&self) -> Option<&ObjectVersion> {
        None
    }

    async fn restrictions(&self, _: &[DataFile], _: bool) -> Result<Vec<Restrictions>> {
        let restrictions = |(_, skip): &(_, Option<SkipReason>)| Restrictions {
            skip: skip.clone(),
            ..Restrictions::default()
        };
        Ok(self.0.iter().map(restrictions).collect())
    }

    async fn merge_rules(&self, _: &[DataFile], _: &[Table]) -> Result<Box<dyn MergeRules>> {
        unreachable!("no test here merges")
    }

    async fn retained(&self, _: &[DataFile]) -> Result<Vec<Retained>> {
        Ok(Vec::new())
    }

    async fn applied_as(&self, _: &PlanFile) -> Result<Option<u64>> {
        Ok(None)
    }

    async fn check(&self, _: &str, _: &TablePlan, _: &HashMap<Path, DataFile>) -> Result<()> {
        Ok(())
    }

    async fn commit(
        &self,
        _: &str,
        _: &TablePlan,
        _: Vec<Replacement<'_>>,
        _: &TableLock,
    ) -> Result<Committed> {
        unreachable!("a plan changes nothing")
    }
}

fn profile() -> Profile {
    let estimate = |bytes: u64, decompress_s| CodecEstimate {
        bytes: bytes as f64,
        decompress_s,
        by: MEASURED,
        ..CodecEstimate::default()
    };
    Profile {
        revision: REVISION,
        codec: "snappy".to_string(),
        bytes: GB,
        raw_bytes: 2 * GB,
        estimates: VecMap(vec![
            (Codec::Snappy, estimate(GB, 1.0)),
            (Codec::Zstd(3), estimate(GB / 2, 2.0)),
        ]),
        ..Profile::default()
    }
}

pub(super) async fn input(name: &str, files: &[File], options: &Options) -> Result<PlanInput> {
    let (root, runtime) = (
        Location::parse(&format!("memory://bucket/{name}"))?,
        RuntimeEnv::default(),
    );
    let store = Arc::new(InMemory::new());
    runtime.register_object_store(&root.store.parse().unwrap(), store.clone());
    let state = StateStore::at(
        root.at("lake".into()),
        crate::storage::registry::Connection::plain(store),
        Default::default(),
        Arc::new(SystemClock),
        Default::default(),
    );
    let storage = state.storage_at(&root, &runtime)?;
    let mut profiles = Profiles::load(&state, &root, &storage, Format::Parquet).await?;
    let (mut listed, mut log) = (Vec::new(), AccessLog::default());
    for (number, File { reads, skip }) in files.iter().enumerate() {
        let key = Path::from(format!("{name}/{number}"));
        let object = ObjectVersion {
            key: key.clone(),
            size: GB,
            e_tag: None,
            modified: chrono::Utc::now(),
            class: None,
        };
        let meta = FileMeta::new(&object);
        *profiles.edit(&meta.content) = profile();
        log.scans.extend((0..*reads).map(|_| Scan {
            id: ScanId {
                at: state.now(),
                query: new_id(),
                table: name.to_string(),
                store: root.store.clone(),
                filters: Vec::new(),
            },
            reads: vec![FileRead {
                file: key.clone(),
                size: GB,
                bytes: GB,
                requests: 1,
                ..FileRead::default()
            }],
        }));
        listed.push((
            DataFile {
                name: key,
                object,
                compression: Codec::Uncompressed,
                meta,
                pending: None,
            },
            skip.clone(),
        ));
    }
    profiles.save(&state).await;
    let table = Table {
        name: name.to_string(),
        root,
        storage,
        format: Format::Parquet,
        table_format: Arc::new(Listed(listed)),
        declares_order: false,
        fixed_codec: None,
        provider: Arc::new(EmptyTable::new(Arc::new(Schema::empty()))),
    };
    let current = TableFiles::list(&state, &table).await?;
    gather(&state, &runtime, current, &[], &Arc::new(log), options).await
}
