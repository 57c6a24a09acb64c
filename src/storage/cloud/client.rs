//! Hand-built requests: signed anew for each try, and repeated only where that is harmless.

use std::collections::BTreeMap;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, Method, header};
use object_store::ClientOptions;
use object_store::client::{HttpClient, HttpConnector, HttpErrorKind, HttpRequest};
use serde::de::DeserializeOwned;
use twox_hash::XxHash3_64;

use super::connector::RedactingConnector;
use super::wire::{element, encode};
use crate::storage::class_api::{ApiError, Deleted, Written};
use crate::storage::client::Upkeep;

const TRIES: u32 = 8;
const FIRST_PAUSE: Duration = Duration::from_millis(100);
/// A server takes minutes to copy gigabytes.
const TIMEOUT: Duration = Duration::from_secs(15 * 60);

pub(super) type Headers = Vec<(String, Vec<u8>)>;

#[async_trait]
pub(super) trait Signer: Send + Sync {
    async fn sign(&self, request: &mut HttpRequest) -> object_store::Result<()>;
}

pub(super) struct Client {
    http: HttpClient,
    signer: Option<Box<dyn Signer>>,
}

#[derive(Clone)]
pub(super) struct Request {
    /// The provider's name for it.
    call: &'static str,
    method: Method,
    url: String,
    headers: HeaderMap,
    body: Bytes,
    /// Whether a repeat would be billed, and on a cold class as an early deletion.
    is_costly: bool,
    is_presigned: bool,
    /// The first header that could not be sent.
    unsendable: Option<String>,
}

pub(super) struct Reply {
    call: &'static str,
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Bytes,
}

impl Client {
    pub(super) fn new(
        options: ClientOptions,
        signer: Option<Box<dyn Signer>>,
    ) -> object_store::Result<Self> {
        let http = RedactingConnector.connect(&options.with_timeout(TIMEOUT))?;
        Ok(Self { http, signer })
    }

    /// Sends `request`, retrying transient failures with backoff.
    pub(super) async fn send(&self, request: Request) -> Result<Reply, ApiError> {
        let mut tries = 0;
        loop {
            let (error, is_passing) = match self.send_once(&request).await {
                Ok(reply) => match reply.status {
                    408 | 429 | 503 => (reply.error(), true),
                    // After this an upload in parts must start again, so the caller does.
                    409 if reply.code() == "ConditionalRequestConflict" => {
                        (unsure(reply.error()), true)
                    }
                    500 | 502 | 504 => (unsure(reply.error()), true),
                    _ => return Ok(reply),
                },
                Err(failure) => failure,
            };
            tries += 1;
            if !is_passing || tries == TRIES || error.is_unsure && request.is_costly {
                return Err(error);
            }
            // Jitter, so that requests that were throttled together do not retry together.
            let spread = 1.0 + (XxHash3_64::oneshot(request.url.as_bytes()) % 100) as f64 / 200.0;
            tokio::time::sleep((FIRST_PAUSE * (1 << (tries - 1))).mul_f64(spread)).await;
        }
    }

    /// Sends `request` once. An error comes with whether it is transient.
    pub(super) async fn send_once(&self, request: &Request) -> Result<Reply, (ApiError, bool)> {
        let lasting = |cause: String| (ApiError::new(cause), false);
        if let Some(name) = &request.unsendable {
            return Err(lasting(format!("its {name} is not ASCII text")));
        }
        let mut built = HttpRequest::new(request.body.clone().into());
        *built.method_mut() = request.method.clone();
        *built.uri_mut() = (request.url.parse()).map_err(|cause| lasting(format!("{cause}")))?;
        *built.headers_mut() = request.headers.clone();
        built.extensions_mut().insert(Upkeep);
        if matches!(request.method, Method::PUT | Method::POST | Method::PATCH) {
            let length = HeaderValue::from(request.body.len());
            built.headers_mut().insert(header::CONTENT_LENGTH, length);
        }
        if let Some(signer) = self.signer.as_ref().filter(|_| !request.is_presigned) {
            let signed = signer.sign(&mut built).await;
            signed.map_err(|cause| lasting(cause.to_string()))?;
        }
        let broken = |cause: object_store::client::HttpError| {
            let error = ApiError::new(format!("{} failed: {cause}", request.call));
            match cause.kind() {
                HttpErrorKind::Connect => (error, true),
                HttpErrorKind::Unknown => (error, false),
                _ => (unsure(error), true),
            }
        };
        let (parts, body) = self.http.execute(built).await.map_err(broken)?.into_parts();
        let mut reply = Reply {
            call: request.call,
            status: parts.status.as_u16(),
            headers: parts.headers,
            body: body.bytes().await.map_err(broken)?,
        };
        // S3 sends its status before a copy has finished, and the real outcome in the body.
        if request.method != Method::GET && reply.is_ok() && reply.text().contains("<Error>") {
            reply.status = match reply.code() {
                "InternalError" => 500,
                "SlowDown" | "ServiceUnavailable" => 503,
                "PreconditionFailed" => 412,
                "ConditionalRequestConflict" => 409,
                _ => 400,
            };
        }
        Ok(reply)
    }
}

fn unsure(error: ApiError) -> ApiError {
    ApiError {
        is_unsure: true,
        ..error
    }
}

impl Request {
    pub(super) fn new(call: &'static str, method: Method, url: impl Into<String>) -> Self {
        Self {
            call,
            method,
            url: url.into(),
            headers: HeaderMap::new(),
            body: Bytes::new(),
            is_costly: false,
            is_presigned: false,
            unsendable: None,
        }
    }

    pub(super) fn named(self, call: &'static str) -> Self {
        Self { call, ..self }
    }

    pub(super) fn query(mut self, name: &str, value: impl ToString) -> Self {
        let separator = if self.url.contains('?') { '&' } else { '?' };
        let value = encode(&value.to_string());
        self.url += &format!("{separator}{name}={value}");
        self
    }

    pub(super) fn query_if(self, name: &str, value: Option<impl ToString>) -> Self {
        value
            .into_iter()
            .fold(self, |it, value| it.query(name, value))
    }

    pub(super) fn header(mut self, name: &str, value: impl AsRef<[u8]>) -> Self {
        // The signers panic on anything but ASCII.
        let value = HeaderValue::from_bytes(value.as_ref()).ok();
        let value = value.filter(|value| value.to_str().is_ok());
        match HeaderName::from_bytes(name.as_bytes()).ok().zip(value) {
            Some((name, value)) => drop(self.headers.insert(name, value)),
            None => drop(self.unsendable.get_or_insert(name.to_string())),
        }
        self
    }

    pub(super) fn header_if(self, name: &str, value: Option<impl AsRef<[u8]>>) -> Self {
        value
            .into_iter()
            .fold(self, |it, value| it.header(name, value))
    }

    pub(super) fn headers(self, headers: &[(String, Vec<u8>)]) -> Self {
        let add = |request: Self, (name, value): &(String, _)| request.header(name, value);
        headers.iter().fold(self, add)
    }

    pub(super) fn body(mut self, body: impl Into<Bytes>) -> Self {
        self.body = body.into();
        self
    }

    pub(super) fn presigned(mut self) -> Self {
        self.is_presigned = true;
        self
    }

    pub(super) fn costly(mut self) -> Self {
        self.is_costly = true;
        self
    }
}

impl Reply {
    pub(super) fn is_ok(&self) -> bool {
        (200..300).contains(&self.status)
    }

    pub(super) fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }

    /// The headers that `rename` gives a name, to be sent on.
    pub(super) fn carried(
        &self,
        rename: impl Fn(&str) -> Option<String>,
    ) -> Vec<(String, Vec<u8>)> {
        let carry = |(name, value): (&HeaderName, &HeaderValue)| {
            Some((rename(name.as_str())?, value.as_bytes().to_vec()))
        };
        self.headers.iter().filter_map(carry).collect()
    }

    pub(super) fn text(&self) -> &str {
        std::str::from_utf8(&self.body).unwrap_or_default()
    }

    pub(super) fn code(&self) -> &str {
        let code = element(self.text(), "Code").filter(|code| !code.is_empty());
        code.or(self.header("x-ms-error-code")).unwrap_or_default()
    }

    pub(super) fn error(&self) -> ApiError {
        let message = element(self.text(), "Message").unwrap_or_default();
        let hint = match (self.status, self.header("x-amz-bucket-region")) {
            (301 | 307 | 400, Some(region)) => format!(" (the bucket is in the region {region})"),
            (301 | 307, None) => " (is the region right?)".to_string(),
            (401 | 403, _) if !self.is_about_object() => {
                " (scope check URL tells which permissions are missing)".to_string()
            }
            _ => String::new(),
        };
        let parts = [&self.status.to_string(), self.code(), message];
        let parts: Vec<&str> = parts.into_iter().filter(|part| !part.is_empty()).collect();
        ApiError::new(format!(
            "the store answered {} with {}{hint}",
            self.call,
            parts.join(" ")
        ))
    }

    /// Whether a 403 comes from the state of one object, and not from a missing permission.
    fn is_about_object(&self) -> bool {
        let codes = [
            "InvalidObjectState",
            "ObjectNotInActiveTierError",
            "retentionPolicyNotMet",
            "objectUnderActiveHold",
        ];
        // GCS gives a hold the code of a missing permission.
        codes
            .iter()
            .any(|code| code.eq_ignore_ascii_case(self.code()))
            || self.text().contains("is under active")
    }

    pub(super) fn ok(self) -> Result<Self, ApiError> {
        if self.is_ok() {
            Ok(self)
        } else {
            Err(self.error())
        }
    }

    pub(super) fn found(self) -> Result<Option<Self>, ApiError> {
        (self.status != 404).then(|| self.ok()).transpose()
    }

    pub(super) fn xml<T: DeserializeOwned>(self) -> Result<T, ApiError> {
        quick_xml::de::from_reader(self.ok()?.body.as_ref()).map_err(unreadable)
    }

    pub(super) fn json<T: DeserializeOwned>(self) -> Result<T, ApiError> {
        serde_json::from_slice(&self.ok()?.body).map_err(unreadable)
    }

    /// Classifies a failed write. Denied access is an error, since it would affect every object.
    pub(super) fn unwritten(&self) -> Result<Written, ApiError> {
        let code = self.code();
        match self.status {
            404 => Ok(Written::Changed),
            412 if !code.starts_with("Lease") => Ok(Written::Changed),
            409 if code == "BlobAlreadyExists" => Ok(Written::Changed),
            403 if self.is_about_object() => Ok(Written::Refused(self.error().cause)),
            400 | 405 | 409 | 412 | 501 if !code.contains("Token") => {
                Ok(Written::Refused(self.error().cause))
            }
            _ => Err(self.error()),
        }
    }

    /// Classifies the answer to a deletion.
    pub(super) fn deleted(&self) -> Result<Deleted, ApiError> {
        if self.is_ok() {
            return Ok(Deleted::Done);
        }
        match self.unwritten() {
            Ok(Written::Refused(why)) => Ok(Deleted::Refused(why)),
            Ok(_) => Ok(Deleted::Changed),
            Err(error) if self.status == 403 => Ok(Deleted::Refused(error.cause)),
            Err(error) => Err(error),
        }
    }
}

pub(super) fn unreadable(cause: impl std::fmt::Display) -> ApiError {
    ApiError::new(format!("the store's answer cannot be read: {cause}"))
}

/// The body of S3's and Azure's answer with an object's tags.
#[derive(serde::Deserialize)]
#[serde(rename_all = "PascalCase")]
pub(super) struct Tags {
    #[serde(default)]
    tag_set: TagSet,
}

#[derive(Default, serde::Deserialize)]
#[serde(rename_all = "PascalCase")]
struct TagSet {
    #[serde(default)]
    tag: Vec<Tag>,
}

#[derive(serde::Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Tag {
    key: String,
    #[serde(default)]
    value: String,
}

impl Tags {
    pub(super) fn by_key(self) -> BTreeMap<String, String> {
        self.tag_set
            .tag
            .into_iter()
            .map(|tag| (tag.key, tag.value))
            .collect()
    }

    pub(super) fn header(&self) -> Option<Vec<u8>> {
        let pair = |tag: &Tag| format!("{}={}", encode(&tag.key), encode(&tag.value));
        let pairs: Vec<String> = self.tag_set.tag.iter().map(pair).collect();
        (!pairs.is_empty()).then(|| pairs.join("&").into_bytes())
    }
}
