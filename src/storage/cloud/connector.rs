//! The HTTP layer under every cloud store, which meters requests and keeps credentials out of errors.

use std::sync::Arc;

use async_trait::async_trait;
use futures::FutureExt;
use http::{HeaderValue, Method, StatusCode, header};
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpRequest, HttpResponse, HttpService, ReqwestConnector,
};
use object_store::path::Path;
use object_store::{ClientOptions, ObjectStore, ObjectStoreExt, Result};
use parking_lot::Mutex;
use url::Url;

use super::wire::element;
use crate::cost::Requests;
use crate::storage::client::{UPKEEP, Upkeep};
use crate::storage::meter::{self, OfData};

const MAX_MESSAGE_CHARS: usize = 300;
/// Shorter values are words or flags, and hiding them would garble the message.
const MIN_SECRET_CHARS: usize = 6;

#[derive(Debug)]
pub(super) struct RedactingConnector;

impl HttpConnector for RedactingConnector {
    fn connect(&self, options: &ClientOptions) -> Result<HttpClient> {
        let inner = ReqwestConnector::default().connect(options)?;
        Ok(HttpClient::new(Scrubbing(inner)))
    }
}

/// A client that redacts error bodies. S3 and Azure answer a bad signature with the request's key
/// id, token and signature, and `object_store` quotes such bodies whole.
#[derive(Debug)]
struct Scrubbing(HttpClient);

#[async_trait]
impl HttpService for Scrubbing {
    async fn call(&self, mut request: HttpRequest) -> Result<HttpResponse, HttpError> {
        if request.extensions().get::<Upkeep>().is_some() {
            request
                .headers_mut()
                .insert(header::USER_AGENT, HeaderValue::from_static(UPKEEP));
        }
        meter::count(price_class(&request));
        let (uri, headers) = (request.uri().clone(), request.headers().clone());
        let response = self.0.execute(request).await?;
        if response.status().as_u16() < 400 {
            return Ok(response);
        }
        let (parts, body) = response.into_parts();
        let body = body.bytes().await?;
        let summary = summarise(&String::from_utf8_lossy(&body), &secrets(&uri, &headers));
        Ok(HttpResponse::from_parts(parts, summary.into()))
    }
}

/// The request as the meter counts it.
fn price_class(request: &HttpRequest) -> Requests {
    let (uri, mut sent) = (request.uri(), Requests::default());
    let mut pairs = uri.query().unwrap_or_default().split('&');
    let is_listing = uri.path().ends_with("/o") && uri.path().contains("/storage/v1/b/")
        || pairs.any(|pair| pair == "list-type=2" || pair == "comp=list");
    match *request.method() {
        Method::GET if is_listing => sent.lists = 1.0,
        Method::GET
            if request.headers().contains_key(header::RANGE)
                || request.extensions().get::<OfData>().is_some() => {}
        Method::GET | Method::HEAD => sent.gets = 1.0,
        Method::DELETE => {}
        _ => sent.puts = 1.0,
    }
    sent
}

fn secrets(uri: &http::Uri, headers: &http::HeaderMap) -> Vec<String> {
    let names = [
        header::AUTHORIZATION.as_str(),
        "x-amz-security-token",
        "x-ms-copy-source-authorization",
    ];
    let value = |name: &str| headers.get(name)?.to_str().ok();
    let mut secrets = Vec::new();
    for text in names.into_iter().filter_map(value) {
        secrets.push(text.to_string());
        for part in text.split([' ', ',', ':']).skip(1) {
            let key_id = part.strip_prefix("Credential=");
            let part = key_id
                .and_then(|scope| scope.split('/').next())
                .unwrap_or(part);
            secrets.push(part.trim_start_matches("Signature=").to_string());
        }
    }
    let source = value("x-ms-copy-source").and_then(|url| url.split_once('?'));
    for query in uri
        .query()
        .into_iter()
        .chain(source.map(|(_, query)| query))
    {
        for pair in query.split('&').filter(|pair| pair.starts_with("sig=")) {
            secrets.push(pair["sig=".len()..].to_string());
            let decoded = url::form_urlencoded::parse(pair.as_bytes());
            secrets.extend(decoded.map(|(_, value)| value.into_owned()));
        }
    }
    secrets.retain(|secret| secret.len() >= MIN_SECRET_CHARS);
    secrets
}

/// The code and the first line of the message, in the XML that S3 and Azure use.
fn summarise(body: &str, secrets: &[String]) -> String {
    if body.is_empty() {
        return String::new();
    }
    let json: serde_json::Value = serde_json::from_str(body).unwrap_or_default();
    let of_json = |pointer: &str| json.pointer(pointer)?.as_str();
    let code = element(body, "Code")
        .or(of_json("/error/errors/0/reason"))
        .or(of_json("/error"));
    let message = element(body, "Message")
        .or(of_json("/error/message"))
        .or(of_json("/error_description"))
        .unwrap_or(if code.is_some() { "" } else { body });
    let clean = |text: &str| -> String {
        let line = text.trim().lines().next().unwrap_or_default().to_string();
        let hide = |line: String, secret: &String| line.replace(secret, "***");
        let hidden = secrets.iter().fold(line, hide);
        hidden.chars().take(MAX_MESSAGE_CHARS).collect()
    };
    format!(
        "<Error><Code>{}</Code><Message>{}</Message></Error>",
        clean(code.unwrap_or_default()),
        clean(message)
    )
}

/// Learns a builder's endpoint and client options by letting its store start a request that goes
/// nowhere. The builders work the endpoint out from many settings and do not tell it.
#[derive(Debug, Clone, Default)]
pub(super) struct Probe(Arc<Mutex<(ClientOptions, Option<Url>)>>);

impl Probe {
    /// The bucket's URL and the options, from a `store` that was built on this and signs nothing.
    pub(super) fn run(&self, store: &dyn ObjectStore) -> Result<(Url, ClientOptions)> {
        let _ = store.head(&Path::from("x")).now_or_never();
        let (options, url) = self.0.lock().clone();
        let mut url = url.ok_or_else(|| object_store::Error::Generic {
            store: "scope",
            source: "the endpoint is not a valid URL".into(),
        })?;
        if let Ok(mut segments) = url.path_segments_mut() {
            segments.pop();
        }
        Ok((url, options))
    }
}

impl HttpConnector for Probe {
    fn connect(&self, options: &ClientOptions) -> Result<HttpClient> {
        // The store's own client is made last.
        self.0.lock().0 = options.clone();
        Ok(HttpClient::new(self.clone()))
    }
}

#[async_trait]
impl HttpService for Probe {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let url = Url::parse(&request.uri().to_string()).ok();
        self.0.lock().1 = url.filter(|url| url.has_host());
        let mut response = HttpResponse::new(String::new().into());
        *response.status_mut() = StatusCode::NOT_FOUND;
        Ok(response)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_summary_keeps_the_cause_and_drops_what_was_echoed() {
        let mut headers = http::HeaderMap::new();
        let signed = "AWS4-HMAC-SHA256 Credential=AKIDEXAMPLE/20260101/r/s3, Signature=0123abcd";
        headers.insert(header::AUTHORIZATION, HeaderValue::from_static(signed));
        let uri = http::Uri::from_static("http://host/key?sv=1&sig=c2VjcmV0%3D");
        let body = "<Error><Code>Denied</Code><Message>AKIDEXAMPLE sent 0123abcd and c2VjcmV0=\n\
                    more</Message><Token>hidden</Token></Error>";
        assert_eq!(
            summarise(body, &secrets(&uri, &headers)),
            "<Error><Code>Denied</Code><Message>*** sent *** and ***</Message></Error>"
        );
    }
}
