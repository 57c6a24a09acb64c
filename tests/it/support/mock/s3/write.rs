//! The S3 calls that write, copy and delete.

use super::super::common::{self, CONTENT_HEADERS, iso_date, leaves, names, pick, texts};
use super::super::http::{Reply, bucket_and_key, element, refuse};
use super::super::parts::{self, MIN_PART, Part};
use super::super::state::Name;
use super::super::{Encryption, Request, Response, State, Stored};
use super::{acl, annotations, described, find, lock, offline, rights};

const MAX_COPY: u64 = 5 << 30;
const CLASSES: [&str; 8] = [
    "STANDARD",
    "REDUCED_REDUNDANCY",
    "STANDARD_IA",
    "ONEZONE_IA",
    "INTELLIGENT_TIERING",
    "GLACIER_IR",
    "GLACIER",
    "DEEP_ARCHIVE",
];
const REDIRECT: &str = "x-amz-website-redirect-location";
/// Taken from the request alone, whatever the metadata directive says.
const NEVER_COPIED: [&str; 4] = [
    REDIRECT,
    "x-amz-object-lock-legal-hold",
    "x-amz-object-lock-mode",
    "x-amz-object-lock-retain-until-date",
];

/// `content` with everything that the request's headers set.
fn requested(request: &Request, state: &State, content: Stored) -> Reply<Stored> {
    let names = [&CONTENT_HEADERS[..], &NEVER_COPIED, &["expires"]].concat();
    let class = request.header("x-amz-storage-class");
    let mut object = Stored {
        class: common::class(state, class, &CLASSES, "InvalidStorageClass")?,
        headers: pick(request, "", &names),
        metadata: request.prefixed("x-amz-meta-"),
        tags: common::tags(request, "x-amz-tagging")?,
        encryption: encryption(request)?,
        ..content
    };
    acl::apply(request, state, &mut object)?;
    lock::apply_default(state, &mut object);
    Ok(object)
}

fn encryption(request: &Request) -> Reply<Option<Encryption>> {
    let header = |suffix| request.header(&format!("x-amz-server-side-encryption{suffix}"));
    match (header(""), header("-aws-kms-key-id")) {
        (None | Some("AES256"), None) => Ok(None),
        (Some(algorithm @ ("aws:kms" | "aws:kms:dsse")), key) => Ok(Some(Encryption {
            algorithm: algorithm.into(),
            key: key.unwrap_or("alias/aws/s3").into(),
            bucket_key: header("-bucket-key-enabled") == Some("true"),
        })),
        _ => refuse(
            400,
            "InvalidArgument",
            "The encryption method is not valid.",
        ),
    }
}

/// The conditions on the destination.
fn allowed(request: &Request, state: &State) -> Reply<()> {
    let exists = state.get(&request.bucket, &request.key).is_some();
    match request.header("if-none-match") {
        Some("*") if exists => return precondition_failed(),
        Some("*") | None => {}
        Some(_) => return refuse(501, "NotImplemented", "If-None-Match only takes *."),
    }
    match request.header("if-match") {
        Some(etag) if !names(etag, find(state, &request.bucket, &request.key, None)?) => {
            precondition_failed()
        }
        _ => Ok(()),
    }
}

pub fn precondition_failed<T>() -> Reply<T> {
    let message = "At least one of the pre-conditions you specified did not hold";
    refuse(412, "PreconditionFailed", message)
}

pub fn put(request: &Request, state: &mut State) -> Reply {
    lock::check_upload(request, state)?;
    let object = requested(request, state, Stored::new(request.body.clone()))?;
    allowed(request, state)?;
    let object = state.put(&request.bucket, &request.key, object).clone();
    Ok(described(Response::new(200), state, &object).header("etag", object.quoted_etag()))
}

/// The source of a copy, with its bucket and key.
fn source<'a>(request: &Request, state: &'a State) -> Reply<(&'a Stored, Name)> {
    let header = request.header("x-amz-copy-source").unwrap_or("");
    let (path, query) = header.split_once('?').unwrap_or((header, ""));
    // S3 reads a bare `+` here as a space.
    let (bucket, key) = bucket_and_key(&path.replace('+', " "));
    if key.is_empty() || !header.is_ascii() {
        return refuse(
            400,
            "InvalidArgument",
            "The copy source must be an encoded bucket/key.",
        );
    }
    rights::need(state, "GetObject", &key)?;
    let source = find(state, &bucket, &key, query.strip_prefix("versionId="))?;
    if common::unmet(request, "x-amz-copy-source-", source).is_some() {
        return precondition_failed();
    }
    if offline(source) {
        let message = "The source object of the COPY action is not in the active tier.";
        return refuse(403, "ObjectNotInActiveTierError", message);
    }
    Ok((source, (bucket, key)))
}

fn replaces(request: &Request, directive: &str) -> Reply<bool> {
    match request.header(directive) {
        None | Some("COPY") => Ok(false),
        Some("REPLACE") => Ok(true),
        Some(_) => refuse(400, "InvalidArgument", "Unknown directive."),
    }
}

fn too_large() -> Reply {
    let message = format!("The copy source is larger than the maximum allowable size: {MAX_COPY}");
    refuse(400, "InvalidRequest", &message)
}

pub fn copy(request: &Request, state: &mut State) -> Reply {
    let (source, (bucket, key)) = source(request, state)?;
    let in_place = bucket == request.bucket && key == request.key;
    if source.size() > MAX_COPY {
        return too_large();
    }
    let mut object = requested(request, state, source.content())?;
    if !replaces(request, "x-amz-metadata-directive")? {
        let changes = [
            "x-amz-storage-class",
            "x-amz-server-side-encryption",
            REDIRECT,
        ];
        if in_place && pick(request, "", &changes).is_empty() {
            let message = "This copy request is illegal because it changes nothing.";
            return refuse(400, "InvalidRequest", message);
        }
        let mut copied = source.headers.clone();
        copied.retain(|name, _| !name.starts_with("x-amz-"));
        object.headers.retain(|name, _| name.starts_with("x-amz-"));
        object.headers.extend(copied);
        object.metadata = source.metadata.clone();
    }
    if !replaces(request, "x-amz-tagging-directive")? {
        if !source.tags.is_empty() {
            rights::need(state, "GetObjectTagging", &key)?;
            rights::need(state, "PutObjectTagging", &request.key)?;
        }
        object.tags = source.tags.clone();
    }
    if annotations::are_copied(request)? && !source.annotations.is_empty() {
        rights::need(state, "GetObjectAnnotation", &key)?;
        rights::need(state, "PutObjectAnnotation", &request.key)?;
        object.annotations = source.annotations.clone();
    }
    allowed(request, state)?;
    let object = state.put(&request.bucket, &request.key, object).clone();
    let result =
        element("LastModified", iso_date(object.modified)) + &element("ETag", object.quoted_etag());
    Ok(described(Response::new(200), state, &object).xml("CopyObjectResult", &result))
}

pub fn create_upload(request: &Request, state: &mut State) -> Reply {
    let object = requested(request, state, Stored::new(""))?;
    Ok(parts::create(request, state, object))
}

pub fn copy_part(request: &Request, state: &mut State) -> Reply {
    let (source, _) = source(request, state)?;
    let range = match request
        .header("x-amz-copy-source-range")
        .map(common::closed_range)
    {
        None => 0..source.size(),
        Some(_) if source.size() <= MIN_PART => {
            return refuse(
                400,
                "InvalidRequest",
                "The source is too small for a range.",
            );
        }
        Some(Some((first, last))) if last < source.size() => first..last + 1,
        Some(_) => {
            return refuse(
                400,
                "InvalidArgument",
                "The range is not valid for the source.",
            );
        }
    };
    let part = Part::of(source, range);
    if part.size() > MAX_COPY {
        return too_large();
    }
    let etag = parts::add(request, state, part)?;
    let result = element("LastModified", iso_date(chrono::Utc::now())) + &element("ETag", etag);
    Ok(Response::new(200).xml("CopyPartResult", &result))
}

pub fn complete_upload(request: &Request, state: &mut State) -> Reply {
    let (response, object) = parts::complete(request, state, |state| allowed(request, state))?;
    Ok(described(response, state, &object))
}

pub fn delete(request: &Request, state: &mut State) -> Reply {
    allowed(request, state)?;
    if let Some(version) = request.param("versionId") {
        find(state, &request.bucket, &request.key, Some(version))?;
    }
    state.remove(&request.bucket, &request.key);
    Ok(Response::new(204))
}

pub fn delete_many(request: &Request, state: &mut State) -> Reply {
    let digest = request.header("content-md5");
    if digest.is_none() && request.prefixed("x-amz-checksum-").is_empty() {
        return refuse(
            400,
            "InvalidRequest",
            "Missing required header: Content-MD5.",
        );
    }
    if digest.is_some_and(|digest| digest != common::md5_base64(&request.body)) {
        return refuse(400, "BadDigest", "The Content-MD5 does not match.");
    }
    let body = leaves(request, "Delete")?;
    let keys = texts(&body, "Object/Key");
    if !(1..=1000).contains(&keys.len()) {
        return refuse(400, "MalformedXML", "A request deletes 1 to 1000 keys.");
    }
    let mut xml = String::new();
    for key in keys {
        if state.settings.denies("DeleteObject", key) {
            let error = element("Code", "AccessDenied") + &element("Message", "Access Denied");
            xml += &format!("<Error>{}{error}</Error>", element("Key", key));
            continue;
        }
        state.remove(&request.bucket, key);
        xml += &format!("<Deleted>{}</Deleted>", element("Key", key));
    }
    Ok(Response::new(200).xml("DeleteResult", &xml))
}
