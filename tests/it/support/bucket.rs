//! A bucket on a mock or an emulator, and a view of it that does not pass through the extension.

use std::collections::BTreeMap;
use std::process::Command;
use std::sync::Arc;

use datafusion_scope::Cloud;
use object_store::aws::AmazonS3Builder;
use object_store::azure::MicrosoftAzureBuilder;
use object_store::gcp::{GcpCredential, GoogleCloudStorageBuilder};
use object_store::{ClientOptions, StaticCredentialProvider};
use serde::Deserialize;

use super::mock::{ACCOUNT, Mock, Provider, Stored};

const SEAWEEDFS: &str = "SCOPE_TEST_SEAWEEDFS_ENDPOINT";
pub const KEY_ID: &str = "DUMMYKEYID";
pub const SECRET: &str = "dummy-secret";
pub const TOKEN: &str = "dummy-session-token";
/// `dummy-key`, which is also what Azurite is started with.
pub const AZURE_KEY: &str = "ZHVtbXkta2V5";

#[derive(Clone)]
pub struct Bucket {
    pub provider: Provider,
    pub name: String,
    pub endpoint: String,
    /// `None` on an emulator.
    pub mock: Option<Arc<Mock>>,
    /// Whether it is on SeaweedFS, which has no session tokens and no archives.
    pub is_seaweedfs: bool,
}

/// An object as its provider describes it.
#[derive(Debug, Clone, PartialEq, Deserialize)]
pub struct Seen {
    pub key: String,
    pub class: String,
    /// `None` for an archived object on an emulator.
    #[serde(rename = "sha256")]
    pub digest: Option<String>,
    pub content_type: Option<String>,
    pub metadata: BTreeMap<String, String>,
    pub tags: Option<BTreeMap<String, String>>,
}

impl Bucket {
    pub fn mocked(provider: Provider) -> Self {
        let mock = Mock::start(provider);
        Self {
            provider,
            name: "bucket".to_string(),
            endpoint: mock.endpoint(),
            mock: Some(Arc::new(mock)),
            is_seaweedfs: false,
        }
    }

    /// A new bucket on moto or Azurite, if the tests run under `.ci/emulators`.
    pub fn emulated(provider: Provider) -> Option<Self> {
        let variable = match provider {
            Provider::S3 => "SCOPE_TEST_S3_ENDPOINT",
            _ => "SCOPE_TEST_AZURE_ENDPOINT",
        };
        Self::served(provider, variable)
    }

    pub fn on_seaweedfs() -> Option<Self> {
        Self::served(Provider::S3, SEAWEEDFS)
    }

    fn served(provider: Provider, variable: &str) -> Option<Self> {
        let Ok(endpoint) = std::env::var(variable) else {
            eprintln!("skipped: {variable} is not set");
            return None;
        };
        let name = format!("b{}", uuid::Uuid::new_v4().simple());
        let bucket = Self {
            provider,
            name,
            endpoint,
            mock: None,
            is_seaweedfs: variable == SEAWEEDFS,
        };
        bucket.client("create", &[]);
        Some(bucket)
    }

    pub fn url(&self) -> String {
        let scheme = match self.provider {
            Provider::S3 => "s3",
            Provider::Azure => "az",
            Provider::Gcs => "gs",
        };
        format!("{scheme}://{}", self.name)
    }

    /// The hot class, a cool one, a colder one, and the offline one if there is any.
    pub fn classes(&self) -> ([&'static str; 3], Option<&'static str>) {
        match self.provider {
            Provider::S3 => (
                ["STANDARD", "STANDARD_IA", "GLACIER_IR"],
                Some("GLACIER").filter(|_| !self.is_seaweedfs),
            ),
            Provider::Azure => (["Hot", "Cool", "Cold"], Some("Archive")),
            Provider::Gcs => (["STANDARD", "NEARLINE", "COLDLINE"], None),
        }
    }

    pub fn azure(&self) -> MicrosoftAzureBuilder {
        MicrosoftAzureBuilder::new()
            .with_endpoint(self.endpoint.clone())
            .with_account(ACCOUNT)
            .with_allow_http(true)
    }

    pub fn cloud(&self) -> Cloud {
        let (url, options) = (self.url(), ClientOptions::new().with_allow_http(true));
        let cloud = match self.provider {
            Provider::S3 => {
                let builder = AmazonS3Builder::new()
                    .with_client_options(options)
                    .with_endpoint(&self.endpoint)
                    .with_region("us-east-1")
                    .with_access_key_id(KEY_ID)
                    .with_secret_access_key(SECRET);
                Cloud::s3(
                    &url,
                    if self.is_seaweedfs {
                        builder
                    } else {
                        builder.with_token(TOKEN)
                    },
                )
            }
            Provider::Azure => Cloud::azure(&url, self.azure().with_access_key(AZURE_KEY)),
            Provider::Gcs => {
                let bearer = TOKEN.to_string();
                let builder = GoogleCloudStorageBuilder::new()
                    .with_client_options(options)
                    .with_base_url(&self.endpoint)
                    .with_credentials(Arc::new(StaticCredentialProvider::new(GcpCredential {
                        bearer,
                    })));
                Cloud::gcs(&url, builder)
            }
        };
        cloud.unwrap()
    }

    /// What a user of this provider's own tools would have set.
    pub fn environment(&self) -> Vec<(&'static str, String)> {
        let endpoint = self.endpoint.clone();
        match self.provider {
            Provider::S3 => vec![
                ("AWS_ENDPOINT_URL", endpoint),
                ("AWS_DEFAULT_REGION", "us-east-1".into()),
                ("AWS_ACCESS_KEY_ID", KEY_ID.into()),
                ("AWS_SECRET_ACCESS_KEY", SECRET.into()),
            ]
            .into_iter()
            .chain((!self.is_seaweedfs).then(|| ("AWS_SESSION_TOKEN", TOKEN.into())))
            .collect(),
            Provider::Azure => vec![(
                "AZURE_STORAGE_CONNECTION_STRING",
                format!("AccountName={ACCOUNT};AccountKey={AZURE_KEY};BlobEndpoint={endpoint};"),
            )],
            Provider::Gcs => vec![
                ("STORAGE_EMULATOR_HOST", endpoint),
                ("GOOGLE_OAUTH_ACCESS_TOKEN", TOKEN.into()),
            ],
        }
    }

    /// Writes an object with a content type, metadata and tags.
    pub fn put(&self, key: &str, bytes: Vec<u8>, class: &str) {
        let Some(mock) = &self.mock else {
            let file = tempfile::NamedTempFile::new().unwrap();
            std::fs::write(&file, bytes).unwrap();
            self.client("put", &[key, file.path().to_str().unwrap(), class]);
            return;
        };
        let mut object = Stored::new(bytes).in_class(class);
        object
            .headers
            .insert("content-type".into(), "application/x-scope-test".into());
        object.metadata.insert("origin".into(), "provider".into());
        if self.provider != Provider::Gcs {
            object.tags.insert("team".into(), "data lake".into());
        }
        mock.put(&self.name, key, object);
    }

    /// The objects under `prefix`, less the markers.
    pub fn describe(&self, prefix: &str) -> Vec<Seen> {
        let mut seen: Vec<Seen> = match &self.mock {
            None => serde_json::from_slice(&self.client("describe", &[prefix])).unwrap(),
            Some(mock) => {
                let seen = |key: String| {
                    let object = mock.get(&self.name, &key).unwrap();
                    Seen {
                        key,
                        class: object.class.unwrap_or(self.classes().0[0].to_string()),
                        digest: Some(twox_hash::XxHash3_64::oneshot(&object.bytes).to_string()),
                        content_type: object.headers.get("content-type").cloned(),
                        metadata: object.metadata,
                        tags: Some(object.tags),
                    }
                };
                mock.keys(&self.name).into_iter().map(seen).collect()
            }
        };
        seen.retain(|object| object.key.starts_with(prefix) && !object.key.contains("_scope/"));
        seen
    }

    fn client(&self, command: &str, arguments: &[&str]) -> Vec<u8> {
        let provider = if self.provider == Provider::S3 {
            "s3"
        } else {
            "azure"
        };
        let output = Command::new(std::env::var("SCOPE_TEST_PYTHON").unwrap())
            .arg(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/provider.py"))
            .envs(
                self.is_seaweedfs
                    .then_some(("SCOPE_TEST_S3_ENDPOINT", &self.endpoint)),
            )
            .args([provider, command, &self.name])
            .args(arguments)
            .output()
            .unwrap();
        assert!(
            output.status.success(),
            "{}",
            String::from_utf8_lossy(&output.stderr)
        );
        output.stdout
    }
}
