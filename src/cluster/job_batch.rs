//! A batch of jobs as a plan, and the codec that lets Ballista carry it.

use std::sync::Arc;

use arrow::array::{LargeStringArray, RecordBatch};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use ballista_core::serde::BallistaPhysicalExtensionCodec;
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::memory::MemoryStream;
use datafusion_proto::physical_plan::{PhysicalExtensionCodec, PhysicalProtoConverterExtension};
use futures::FutureExt;
use serde::{Deserialize, Serialize};

use super::async_source_exec::{Leaf, Source, one_partition};
use super::job_settings::{self, JobContext};
use super::stores::ExecutorStores;
use crate::concurrency::run_all;
use crate::error::{self, refuse};
use crate::profile::inspect::Inspect;
use crate::profile::trial_job::TrialJob;
use crate::rewrite::stage::Stage;
use crate::storage::Storage;
use crate::storage::job_runner::{JobError, JobRequest, Reply, from_wire, to_wire};
use crate::storage::jobs::{self, Digest, Job};

/// The prefix that tells our encoded nodes from Ballista's. No protobuf message starts with a zero.
const MARK: &[u8] = b"\0scope";
/// A task has one core, which one job can use while another waits for its store.
const JOBS_AT_ONCE: usize = 2;

/// A plan source that runs job requests, held as JSON. Its one row is a [`Report`].
pub(super) struct JobBatch(Vec<u8>);

/// The result of a batch. It includes errors, which Ballista 55.0 would garble.
#[derive(Serialize, Deserialize)]
pub(super) struct Report {
    /// The cores of the whole cluster.
    pub cores: usize,
    pub replies: Result<Vec<Reply>, JobError>,
}

fn schema() -> SchemaRef {
    Arc::new(Schema::new(vec![Field::new(
        "report",
        DataType::LargeUtf8,
        false,
    )]))
}

impl JobBatch {
    pub(super) fn plan(requests: Vec<u8>) -> Arc<dyn ExecutionPlan> {
        Leaf::plan(Self(requests), one_partition(schema()))
    }

    async fn replies(&self, context: &TaskContext) -> error::Result<Vec<Reply>> {
        let (config, runtime) = (context.session_config(), context.runtime_env());
        let (job_context, stores) = (JobContext::new(config)?, ExecutorStores::new(config)?);
        let requests: Vec<JobRequest> = from_wire(&self.0)?;
        let state = stores.state(&job_context, &runtime).await?;
        let reply = async |request: &JobRequest| {
            stores.reach(&request.store, &request.external_tiers, &runtime)?;
            let storage = state.storage_at(&request.store, &runtime)?;
            for external_tier in &request.external_tiers {
                storage.mount(external_tier)?;
            }
            run_job(request, &storage).await
        };
        let task = |index: usize| {
            reply(&requests[index])
                .map(|reply| Ok(reply.map_err(JobError::from)))
                .boxed()
        };
        run_all(requests.len(), JOBS_AT_ONCE, task).await
    }
}

async fn run_job(request: &JobRequest, storage: &Storage) -> error::Result<String> {
    match request.kind.as_str() {
        Inspect::KIND => jobs::serve::<Inspect>(storage, request).await,
        TrialJob::KIND => jobs::serve::<TrialJob>(storage, request).await,
        Stage::KIND => jobs::serve::<Stage>(storage, request).await,
        Digest::KIND => jobs::serve::<Digest>(storage, request).await,
        other => refuse!("an executor knows no job '{other}'; run one release on all machines"),
    }
}

impl Source for JobBatch {
    const NAME: &'static str = "ScopeWorkExec";

    async fn open(&self, _: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let report = Report {
            cores: job_settings::cores(context.session_config()),
            replies: self.replies(&context).await.map_err(JobError::from),
        };
        let column = LargeStringArray::from(vec![to_wire(&report)?]);
        let batch = RecordBatch::try_new(schema(), vec![Arc::new(column)])?;
        Ok(Box::pin(MemoryStream::try_new(
            vec![batch],
            schema(),
            None,
        )?))
    }
}

#[derive(Debug, Default)]
pub(super) struct Codec(BallistaPhysicalExtensionCodec);

impl PhysicalExtensionCodec for Codec {
    fn try_decode(
        &self,
        bytes: &[u8],
        inputs: &[Arc<dyn ExecutionPlan>],
        context: &TaskContext,
        converter: &dyn PhysicalProtoConverterExtension,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        match bytes.strip_prefix(MARK) {
            Some(requests) => Ok(JobBatch::plan(requests.to_vec())),
            None => self.0.try_decode(bytes, inputs, context, converter),
        }
    }

    fn try_encode(
        &self,
        node: Arc<dyn ExecutionPlan>,
        bytes: &mut Vec<u8>,
        converter: &dyn PhysicalProtoConverterExtension,
    ) -> Result<()> {
        let Some(work) = node.downcast_ref::<Leaf<JobBatch>>() else {
            return self.0.try_encode(node, bytes, converter);
        };
        bytes.extend_from_slice(MARK);
        bytes.extend_from_slice(&work.source.0);
        Ok(())
    }
}
