//! An executor's connections to lakes and object stores, made with its own credentials.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::prelude::SessionConfig;
use parking_lot::Mutex;

use super::job_settings::JobContext;
use crate::clock::SystemClock;
use crate::error::{Result, refuse};
use crate::progress::Reporter;
use crate::state::StateStore;
use crate::storage::Location;
use crate::storage::external_tier::ExternalTier;
use crate::storage::registry::{Clouds, Stores};

#[derive(Default)]
pub(super) struct ExecutorStores {
    pub clouds: Clouds,
    lakes: Mutex<HashMap<(Location, String), Arc<StateStore>>>,
}

impl ExecutorStores {
    pub(super) fn new(config: &SessionConfig) -> Result<Arc<Self>> {
        match config.get_extension() {
            Some(host) => Ok(host),
            None => refuse!("this plan runs only on an executor of datafusion-scope"),
        }
    }

    fn stores(&self, runtime: &RuntimeEnv) -> Stores {
        Stores {
            clouds: self.clouds.clone(),
            registry: Arc::clone(&runtime.object_store_registry),
            runner: None,
        }
    }

    /// Connects to `store` and the external tiers, from the environment if a cloud is unknown.
    pub(super) fn reach(
        &self,
        store: &Location,
        external_tiers: &[ExternalTier],
        runtime: &RuntimeEnv,
    ) -> Result<()> {
        for location in external_tiers
            .iter()
            .map(|external_tier| &external_tier.url)
            .chain([store])
        {
            match self.stores(runtime).connect(location) {
                #[cfg(feature = "cloud")]
                Err(_) if crate::cost::PriceBook::of_cloud(location.scheme()).is_some() => {
                    crate::Cloud::from_env(&location.store)?.add_to(&self.clouds);
                }
                outcome => drop(outcome?),
            }
        }
        Ok(())
    }

    /// Opens the coordinator's lake. Fails if its URL holds another lake here, or none.
    pub(super) async fn state(
        &self,
        job_context: &JobContext,
        runtime: &RuntimeEnv,
    ) -> Result<Arc<StateStore>> {
        let (root, id) = (&job_context.state, &job_context.state_id);
        let key = (root.clone(), id.clone());
        if let Some(state) = self.lakes.lock().get(&key) {
            return Ok(Arc::clone(state));
        }
        self.reach(root, &[], runtime)?;
        let store = self.stores(runtime).connect(root)?;
        let (clouds, clock) = (self.clouds.clone(), Arc::new(SystemClock));
        let mut state = StateStore::at(root.clone(), store, clouds, clock, Reporter::default());
        if state.stored_id().await?.as_ref() != Some(id) {
            refuse!(
                "an executor does not find the lake {root}; every machine of a cluster needs the \
                 tables and the lake under the same URLs"
            );
        }
        state.id = id.clone();
        Ok(Arc::clone(
            self.lakes.lock().entry(key).or_insert(Arc::new(state)),
        ))
    }
}
