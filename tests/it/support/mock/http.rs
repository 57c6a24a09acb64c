//! Requests and responses.

use std::fmt::Display;

use bytes::Bytes;
use percent_encoding::percent_decode_str;
use serde_json::json;

use super::object::Pairs;
use super::{ACCOUNT, Provider};

#[derive(Clone, Debug, Default)]
pub struct Request {
    pub method: String,
    /// As it was sent, without the query.
    pub path: String,
    pub bucket: String,
    /// Decoded, and empty for a call on the bucket. For a copy or a rewrite, the destination.
    pub key: String,
    pub query: Pairs,
    /// By lower-case name.
    pub headers: Pairs,
    pub body: Bytes,
    /// Zero until the request is answered. A lost answer has the status that it would have had.
    pub status: u16,
    pub response_body: Bytes,
}

impl Request {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(String::as_str)
    }

    pub fn param(&self, name: &str) -> Option<&str> {
        self.query.get(name).map(String::as_str)
    }

    /// Whether this is a server-side copy of an object, a part or a block.
    pub fn is_copy(&self) -> bool {
        let sources = [
            "x-amz-copy-source",
            "x-ms-copy-source",
            "x-goog-copy-source",
        ];
        sources.iter().any(|name| self.header(name).is_some()) || self.path.contains("/rewriteTo/")
    }

    pub(super) fn new(provider: Provider, method: &str, target: &str) -> Self {
        let (path, query) = target.split_once('?').unwrap_or((target, ""));
        let rest = path.strip_prefix('/').unwrap_or(path);
        let (bucket, key) = match (provider, rest.strip_prefix("storage/v1/b/")) {
            (Provider::Gcs, Some(rest)) => {
                let rest = rest.split_once("/rewriteTo/b/").map_or(rest, |ends| ends.1);
                let (bucket, rest) = rest.split_once('/').unwrap_or((rest, ""));
                let key = rest.strip_prefix("o/").unwrap_or("");
                (
                    decode(bucket),
                    decode(key.strip_suffix("/acl").unwrap_or(key)),
                )
            }
            (Provider::Azure, _) => match rest.split_once('/') {
                Some((ACCOUNT, rest)) => bucket_and_key(rest),
                _ => Default::default(),
            },
            _ => bucket_and_key(rest),
        };
        Self {
            method: method.into(),
            path: path.into(),
            bucket,
            key,
            query: form(query),
            ..Self::default()
        }
    }

    pub(super) fn add_headers(&mut self, headers: &[httparse::Header]) {
        for header in headers {
            let value = String::from_utf8_lossy(header.value);
            self.headers
                .entry(header.name.to_lowercase())
                .and_modify(|earlier| *earlier = format!("{earlier},{value}"))
                .or_insert_with(|| value.to_string());
        }
    }

    /// The headers that start with `prefix`, without it.
    pub(super) fn prefixed(&self, prefix: &str) -> Pairs {
        let headers = self.headers.iter();
        headers
            .filter_map(|(name, value)| Some((name.strip_prefix(prefix)?.into(), value.clone())))
            .collect()
    }

    /// What a permission is checked against: the key, or a listing's prefix.
    pub(super) fn scope(&self) -> &str {
        let prefix = self.param("prefix").filter(|_| self.key.is_empty());
        prefix.unwrap_or(&self.key)
    }

    pub(super) fn is_json_api(&self) -> bool {
        self.path.starts_with("/storage/v1/")
    }
}

pub(super) fn decode(text: &str) -> String {
    percent_decode_str(text).decode_utf8_lossy().into()
}

pub(super) fn form(text: &str) -> Pairs {
    let pairs = url::form_urlencoded::parse(text.as_bytes());
    pairs.into_owned().collect()
}

pub(super) fn bucket_and_key(path: &str) -> (String, String) {
    let path = decode(path.strip_prefix('/').unwrap_or(path));
    let (bucket, key) = path.split_once('/').unwrap_or((&path, ""));
    (bucket.into(), key.into())
}

#[derive(Clone, Debug, Default)]
pub struct Response {
    pub status: u16,
    pub headers: Pairs,
    pub body: Bytes,
    /// The code and message of an error, until the server knows which format to write them in.
    error: Option<Box<(String, String)>>,
    pub(super) lost: bool,
}

/// A refusal is an `Err`, so that `?` ends the request.
pub(super) type Reply<T = Response> = Result<T, Response>;

pub(super) fn refuse<T>(status: u16, code: &str, message: &str) -> Reply<T> {
    Err(Response::error(status, code, message))
}

/// The status is not 501, which clients would retry.
pub(super) fn not_mocked<T>(request: &Request) -> Reply<T> {
    let names: Vec<_> = request.query.keys().collect();
    let call = format!("{} {} with {names:?}", request.method, request.path);
    refuse(400, "NotMocked", &call)
}

impl Response {
    pub fn new(status: u16) -> Self {
        Self {
            status,
            ..Self::default()
        }
    }

    /// An error in the format of the API that was called. The status may be 200, as on an S3 copy.
    pub fn error(status: u16, code: &str, message: &str) -> Self {
        Self {
            error: Some(Box::new((code.into(), message.into()))),
            ..Self::new(status)
        }
    }

    /// Lets the request take effect, then closes the connection without an answer.
    pub fn lost() -> Self {
        Self {
            lost: true,
            ..Self::default()
        }
    }

    pub fn header(mut self, name: &str, value: impl Display) -> Self {
        self.headers.insert(name.into(), value.to_string());
        self
    }

    pub fn body(mut self, body: impl Into<Bytes>) -> Self {
        self.body = body.into();
        self
    }

    pub(super) fn header_if(self, name: &str, value: Option<impl Display>) -> Self {
        match value {
            Some(value) => self.header(name, value),
            None => self,
        }
    }

    pub(super) fn xml(self, root: &str, content: &str) -> Self {
        let declaration = r#"<?xml version="1.0" encoding="UTF-8"?>"#;
        let name = root.split(' ').next().unwrap_or(root);
        self.header("content-type", "application/xml")
            .body(format!("{declaration}\n<{root}>{content}</{name}>"))
    }

    pub(super) fn json(self, value: &serde_json::Value) -> Self {
        self.header("content-type", "application/json; charset=UTF-8")
            .body(value.to_string())
    }

    /// Writes the body of an error.
    pub(super) fn render(mut self, provider: Provider, request: &Request) -> Self {
        let Some((code, message)) = self.error.take().map(|error| *error) else {
            return self;
        };
        if provider == Provider::Gcs && request.is_json_api() {
            let errors = [json!({"domain": "global", "reason": code, "message": message})];
            let error = json!({"code": self.status, "message": message, "errors": errors});
            return self.json(&json!({ "error": error }));
        }
        // The Data Lake API answers in JSON.
        if provider == Provider::Azure && request.param("action").is_some() {
            let error = json!({"error": {"code": code, "message": message}});
            return self.json(&error).header("x-ms-error-code", code);
        }
        // What the body already holds becomes further elements.
        let details = String::from_utf8_lossy(&self.body).into_owned();
        let content = element("Code", &code) + &element("Message", message) + &details;
        let response = self.xml("Error", &content);
        if provider != Provider::Azure {
            return response;
        }
        response.with_bom().header("x-ms-error-code", code)
    }

    /// Azure starts its XML with a byte-order mark.
    pub(super) fn with_bom(self) -> Self {
        let body = ["\u{feff}".as_bytes(), &self.body].concat();
        self.body(body)
    }

    /// The status line and the headers.
    pub(super) fn head(&self) -> String {
        let mut head = format!("HTTP/1.1 {} Mock\r\n", self.status);
        for (name, value) in &self.headers {
            head += &format!("{name}: {value}\r\n");
        }
        if !self.headers.contains_key("content-length") && !matches!(self.status, 204 | 304) {
            head += &format!("content-length: {}\r\n", self.body.len());
        }
        head + "\r\n"
    }
}

/// An XML element that holds text.
pub(super) fn element(name: &str, text: impl Display) -> String {
    let text = quick_xml::escape::escape(text.to_string());
    format!("<{name}>{text}</{name}>")
}

pub(super) fn element_if(name: &str, text: Option<impl Display>) -> String {
    text.map_or_else(String::new, |text| element(name, text))
}
