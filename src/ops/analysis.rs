//! Gathers the planner's input once, for a command's plan and all its reports.

use std::sync::Arc;

use futures::{FutureExt, StreamExt, TryStreamExt, stream};

use super::options::PlanOptions;
use super::session::ScopeSession;
use crate::access::AccessLog;
use crate::concurrency::{blocking, drop_later};
use crate::config::{Options, Settings};
use crate::error::{Result, refuse};
use crate::plan::input::overhead::LakeSize;
use crate::plan::input::{PlanInput, gather};
use crate::plan::report::compare::BASELINE_CODEC;
use crate::storage::meter::metered;
use crate::table::{Table, TableFiles};

const TABLES_AT_ONCE: usize = 3;
/// The number of files from which an input is freed on another thread.
const SLOW_TO_FREE_FILES: usize = 50_000;

/// What an analysis is gathered for, which decides how much of the files is sampled.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Purpose {
    /// The files as they are: a bill, or the savings of past applies.
    Bill,
    Frontier,
    /// A comparison with the baselines, which need their own codec predicted.
    Compare,
    /// A plan. It also compacts the log.
    Plan,
    /// A plan and all the reports on it.
    #[cfg_attr(not(feature = "shell"), allow(dead_code))]
    Report,
}

/// The planner's input for some tables, with no file counted twice.
pub(crate) struct Analysis {
    pub inputs: Vec<PlanInput>,
    pub options: Options,
    pub log: Arc<AccessLog>,
    /// All tables of the session, which a merge or a staging folder may concern. Empty for a bill.
    pub all_tables: Vec<Table>,
}

impl Analysis {
    pub(crate) async fn gather(
        session: &ScopeSession,
        request: &PlanOptions,
        purpose: Purpose,
    ) -> Result<Arc<Self>> {
        // Saving the log is a cost of the queries.
        session.log.flush_or_warn().await;
        let (analysis, mut requests) = metered(Self::unmetered(session, request, purpose)).await;
        let mut analysis = analysis?;
        // The plan has yet to be stored.
        requests.puts += f64::from(session.state.root.is_on_cloud());
        let share = requests * (1.0 / analysis.inputs.len() as f64);
        for input in &mut analysis.inputs {
            input.overhead.planning = share.cost(input.pricing.hot());
        }
        Ok(Arc::new(analysis))
    }

    async fn unmetered(
        session: &ScopeSession,
        request: &PlanOptions,
        purpose: Purpose,
    ) -> Result<Self> {
        let mut options =
            request.resolve(Settings::from_config(session.datafusion.config_options()))?;
        let mut all_tables = Vec::new();
        if purpose == Purpose::Bill {
            options = options.for_billing();
        } else {
            all_tables = session.all_tables().await?;
            let mut limited = options.table_limits.keys();
            if let Some(unknown) = limited.find(|name| all_tables.iter().all(|t| t.name != **name))
            {
                refuse!(
                    "a limit is set for table '{unknown}', which does not exist; clear it by setting it to ''"
                );
            }
        }
        if let Purpose::Compare | Purpose::Report = purpose {
            options.also_predict = Some(BASELINE_CODEC);
        }
        let (state, tables) = (&session.state, session.some_tables(&request.tables).await?);
        let (listed, log) = futures::try_join!(
            TableFiles::list_disjoint(state, &tables),
            session
                .log
                .load(matches!(purpose, Purpose::Plan | Purpose::Report))
        )?;
        let log = Arc::new(log);
        let input = |current| {
            gather::gather(
                state,
                session.runtime(),
                current,
                &all_tables,
                &log,
                &options,
            )
            .boxed()
        };
        // Sampling one table seldom fills every core.
        let inputs = stream::iter(Vec::from_iter(listed.into_iter().map(input)));
        let mut inputs: Vec<PlanInput> = inputs.buffered(TABLES_AT_ONCE).try_collect().await?;
        let lake = LakeSize::measure(state).await?;
        for input in &mut inputs {
            input.overhead.state_storage = lake.cost(&input.current, &input.pricing);
        }
        Ok(Self {
            inputs,
            options,
            log,
            all_tables,
        })
    }

    pub(crate) async fn compute<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let analysis = Arc::clone(self);
        blocking(move || work(&analysis)).await?
    }
}

impl Drop for Analysis {
    fn drop(&mut self) {
        let files = self.inputs.iter().map(|input| input.current.files.len());
        if files.sum::<usize>() > SLOW_TO_FREE_FILES {
            drop_later((
                std::mem::take(&mut self.inputs),
                std::mem::take(&mut self.log),
            ));
        }
    }
}
