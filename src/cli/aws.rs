//! Connects to S3 as the AWS command line does: by profile, single sign-on, role or instance.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use async_trait::async_trait;
use aws_config::meta::region::RegionProviderChain;
use aws_config::profile::ProfileFileRegionProvider;
use aws_config::{BehaviorVersion, Region};
use aws_credential_types::Credentials;
use aws_credential_types::provider::error::CredentialsError;
use aws_credential_types::provider::{ProvideCredentials, SharedCredentialsProvider};
use datafusion::error::Result;
use futures::future::OptionFuture;
use object_store::aws::{AmazonS3ConfigKey as Key, AwsCredential, resolve_bucket_region};
use object_store::{ClientOptions, CredentialProvider};
use tokio::sync::Mutex;
use url::Url;

use crate::storage::cloud::Cloud;

const RENEW_BEFORE: Duration = Duration::from_secs(5 * 60);

pub(crate) async fn connect(url: &Url, options: &[(String, String)]) -> Result<Cloud> {
    let mut builder = crate::storage::cloud::s3_settings(options)?;
    let mut region = match builder.get_config_value(&Key::Region) {
        Some(name) => Some(Region::new(name)),
        None => {
            RegionProviderChain::first_try(ProfileFileRegionProvider::new())
                .region()
                .await
        }
    };
    let endpoint = |builder: &object_store::aws::AmazonS3Builder| {
        [Key::S3Endpoint, Key::Endpoint]
            .iter()
            .find_map(|key| builder.get_config_value(key))
    };
    let is_anonymous = builder
        .get_config_value(&Key::SkipSignature)
        .is_some_and(|value| value.eq_ignore_ascii_case("true"));
    if builder.get_config_value(&Key::AccessKeyId).is_none() && !is_anonymous {
        // With a region given, the SDK does not ask the instance for one.
        let loader = aws_config::defaults(BehaviorVersion::latest());
        let config = loader
            .region(region.clone().unwrap_or(Region::from_static("us-east-1")))
            .load()
            .await;
        if let (None, Some(url)) = (endpoint(&builder), config.endpoint_url()) {
            builder = builder
                .with_endpoint(url)
                .with_allow_http(url.starts_with("http://"));
        }
        builder = match Cached::load(config.credentials_provider()).await? {
            Some(credentials) => builder.with_credentials(Arc::new(credentials)),
            // A public bucket needs none.
            None => builder.with_skip_signature(true),
        };
    }
    if region.is_none() && endpoint(&builder).is_none() {
        let bucket = url.host_str().unwrap_or_default();
        region = Some(Region::new(
            resolve_bucket_region(bucket, &ClientOptions::new()).await?,
        ));
    }
    if let Some(region) = region {
        builder = builder.with_region(region.as_ref());
    }
    let cloud = Cloud::s3(url.as_str(), builder.clone())?;
    // A profile's region is only a default, and the AWS command line follows a bucket out of it.
    let class_api = cloud.connection.class_api.as_ref();
    match OptionFuture::from(class_api.map(|api| api.other_region()))
        .await
        .flatten()
    {
        Some(region) => Cloud::s3(url.as_str(), builder.with_region(region)),
        None => Ok(cloud),
    }
}

/// Cached credentials, since the SDK's chain would ask its source again for each request.
#[derive(Debug)]
struct Cached {
    source: SharedCredentialsProvider,
    current: Mutex<Credentials>,
}

impl Cached {
    async fn load(source: Option<SharedCredentialsProvider>) -> object_store::Result<Option<Self>> {
        let Some(source) = source else {
            return Ok(None);
        };
        match source.provide_credentials().await {
            Err(CredentialsError::CredentialsNotLoaded(_)) => Ok(None),
            outcome => {
                let current = Mutex::new(outcome.map_err(failed)?);
                Ok(Some(Self { source, current }))
            }
        }
    }
}

#[async_trait]
impl CredentialProvider for Cached {
    type Credential = AwsCredential;

    async fn get_credential(&self) -> object_store::Result<Arc<AwsCredential>> {
        let mut current = self.current.lock().await;
        if current
            .expiry()
            .is_some_and(|end| end < SystemTime::now() + RENEW_BEFORE)
        {
            *current = self.source.provide_credentials().await.map_err(failed)?;
        }
        Ok(Arc::new(AwsCredential {
            key_id: current.access_key_id().to_string(),
            secret_key: current.secret_access_key().to_string(),
            token: current.session_token().map(str::to_string),
        }))
    }
}

fn failed(error: CredentialsError) -> object_store::Error {
    let cause = std::error::Error::source(&error).map_or(error.to_string(), ToString::to_string);
    object_store::Error::Generic {
        store: "AWS credentials",
        source: cause.into(),
    }
}
