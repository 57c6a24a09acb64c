//! The shell's store registry, which connects to a bucket when a statement first names it.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};

use datafusion::common::plan_err;
use datafusion::error::Result;
use datafusion::execution::object_store::{DefaultObjectStoreRegistry, ObjectStoreRegistry};
use datafusion::sql::parser::Statement;
use datafusion::sql::sqlparser::ast::Value;
use object_store::ObjectStore;
use parking_lot::Mutex;
use tokio::runtime::Handle;
use url::{Position, Url};

use super::aws;
use super::progress_bars::Bars;
use crate::cost::PriceBook;
use crate::scope::Scope;
use crate::storage::cloud::Cloud;

const OPTION_PREFIXES: [(&str, &str); 3] = [("aws", "aws."), ("azure", "azure."), ("gcs", "gcp.")];

type Options = Vec<(String, String)>;

#[derive(Debug, Default)]
pub(crate) struct Clouds {
    /// The clouds by scheme and authority. DataFusion's key would confuse two Azure containers.
    connected: Mutex<HashMap<String, Cloud>>,
    others: DefaultObjectStoreRegistry,
    scope: OnceLock<Scope>,
}

/// Parses `text` if it is the URL of a cloud. Refuses one with a password or a query.
pub(crate) fn cloud_url(text: &str) -> Result<Option<Url>> {
    let url = Url::parse(text)
        .ok()
        .filter(|url| PriceBook::of_cloud(url.scheme()).is_some());
    if url
        .as_ref()
        .is_some_and(|url| url.password().is_some() || url.query().is_some())
    {
        return plan_err!(
            "a location must not hold a password or a signature; put it in the environment or in OPTIONS"
        );
    }
    if url
        .as_ref()
        .is_some_and(|url| url.host_str().is_none_or(str::is_empty))
    {
        return plan_err!("{text} names no bucket; write it after the two slashes");
    }
    Ok(url)
}

impl Clouds {
    pub(crate) async fn open_lake(&self, url: &str, cluster: Option<&str>) -> Result<Scope> {
        let bars = Bars::default();
        let mut builder = Scope::builder(url)
            .allow_changes(true)
            .with_progress(move |progress| bars.show(progress));
        if let Some(url) = cloud_url(url)? {
            builder = builder.with_cloud(self.connect(&url, &[]).await?);
        }
        if let Some(url) = cluster {
            builder = crate::cli::cluster::join(builder, url)?;
        }
        let scope = builder.open().await?;
        Ok(self.scope.get_or_init(|| scope).clone())
    }

    /// Connects with the environment's settings, if `url` is on a cloud that is not yet connected.
    pub(crate) async fn reach(&self, url: &Url) -> Result<()> {
        if PriceBook::of_cloud(url.scheme()).is_some() && self.known(url).is_none() {
            self.connect(url, &[]).await?;
        }
        Ok(())
    }

    /// Connects with the store options of a statement on a cloud, and removes them from it. Returns
    /// whether it is such a statement. A `remembered` one lacks its secrets, so it does not replace
    /// an existing connection.
    pub(crate) async fn configure(
        &self,
        statement: &mut Statement,
        remembered: bool,
    ) -> Result<bool> {
        let (locations, options) = match statement {
            Statement::CreateExternalTable(create) => (&create.locations[..], &mut create.options),
            Statement::CopyTo(copy) => (std::slice::from_ref(&copy.target), &mut copy.options),
            _ => return Ok(false),
        };
        let urls = locations
            .iter()
            .filter_map(|text| cloud_url(text).transpose());
        let urls = urls.collect::<Result<Vec<Url>>>()?;
        let provider = urls
            .first()
            .and_then(|url| PriceBook::of_cloud(url.scheme()));
        let Some((_, prefix)) = OPTION_PREFIXES
            .iter()
            .find(|(name, _)| Some(*name) == provider)
        else {
            return Ok(false);
        };
        let mut own = Options::new();
        options.retain(|(key, value)| {
            let key = key.to_lowercase();
            let text = |value: &Value| value.clone().into_string().unwrap_or(value.to_string());
            own.extend(
                key.strip_prefix(prefix)
                    .map(|key| (key.to_string(), text(value))),
            );
            !key.starts_with(prefix)
        });
        for url in urls.iter().filter(|_| !own.is_empty()) {
            if remembered && self.known(url).is_some() {
                let unsigned = [&own[..], &[("skip_signature".into(), "true".into())]].concat();
                self.check(url, &Cloud::configured(url.as_str(), &unsigned)?)?;
            } else {
                self.connect(url, &own).await?;
            }
        }
        Ok(true)
    }

    pub(super) async fn connect(&self, url: &Url, options: &[(String, String)]) -> Result<Cloud> {
        let cloud = match PriceBook::of_cloud(url.scheme()) {
            Some("aws") => aws::connect(url, options).await?,
            _ => Cloud::configured(url.as_str(), options)?,
        };
        self.check(url, &cloud)?;
        if let Some(scope) = self.scope.get() {
            cloud.add_to(&scope.state.clouds);
        }
        self.connected
            .lock()
            .insert(url[..Position::BeforePath].to_string(), cloud.clone());
        Ok(cloud)
    }

    fn known(&self, url: &Url) -> Option<Cloud> {
        self.connected
            .lock()
            .get(&url[..Position::BeforePath])
            .cloned()
    }

    /// Fails if `url` is connected to another endpoint, since tables are identified by URL.
    fn check(&self, url: &Url, cloud: &Cloud) -> Result<()> {
        match self.known(url) {
            Some(known) if endpoint(&known) != endpoint(cloud) => plan_err!(
                "{} already stands for the bucket at {}; use another lake for this one, or on Azure \
                 name the account, as in abfss://container@account.dfs.core.windows.net/",
                &url[..Position::BeforePath],
                endpoint(&known)
            ),
            _ => Ok(()),
        }
    }
}

impl ObjectStoreRegistry for Clouds {
    fn register_store(
        &self,
        url: &Url,
        store: Arc<dyn ObjectStore>,
    ) -> Option<Arc<dyn ObjectStore>> {
        self.others.register_store(url, store)
    }

    fn get_store(&self, url: &Url) -> Result<Arc<dyn ObjectStore>> {
        if PriceBook::of_cloud(url.scheme()).is_none() {
            return self.others.get_store(url);
        }
        let connect = || Handle::current().block_on(self.connect(url, &[]));
        // DataFusion calls this synchronously, but finding credentials is async.
        let cloud = self
            .known(url)
            .map_or_else(|| tokio::task::block_in_place(connect), Ok)?;
        Ok(cloud.store())
    }
}

/// The endpoint of `cloud`. All regions of AWS count as one.
fn endpoint(cloud: &Cloud) -> &str {
    let endpoint = cloud
        .connection
        .class_api
        .as_ref()
        .map(|api| api.endpoint());
    endpoint
        .filter(|url| !url.contains(".amazonaws.com"))
        .unwrap_or("AWS")
}
