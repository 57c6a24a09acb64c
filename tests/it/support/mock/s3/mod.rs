//! S3 with path-style addresses: routing, credentials, reads and restores.

mod acl;
mod annotations;
mod bucket;
mod lock;
mod rights;
mod write;

use chrono::{SubsecRound, TimeDelta, Utc};

use super::common::{self, http_date, iso_date, leaves, tag_set, texts};
use super::http::{Reply, element, element_if, not_mocked, refuse};
use super::{Request, Response, Restore, State, Stored, parts};

const ARCHIVE_STATUS: &str = "x-amz-archive-status";

pub fn serve(request: &Request, state: &mut State) -> Reply {
    let reply = route(request, state);
    if request.method == "HEAD" && request.key.is_empty() {
        let response = reply.unwrap_or_else(|refusal| refusal);
        return Ok(bucket::with_region(response, state));
    }
    reply
}

fn route(request: &Request, state: &mut State) -> Reply {
    bucket::check_region(request, state)?;
    authenticate(request, state)?;
    // Any other parameter would select a call that is not here.
    let plain = |name: &&str| name.starts_with("X-Amz-") || ["x-id", "versionId"].contains(name);
    let names = request.query.keys().map(String::as_str);
    let names: Vec<_> = names.filter(|name| !plain(name)).collect();
    let method = request.method.as_str();
    rights::authorize(request, state, &names)?;
    if request.key.is_empty() {
        return match (method, &names[..]) {
            ("GET", _) if request.param("list-type") == Some("2") => list(request, state),
            ("HEAD", []) => Ok(Response::new(200)),
            ("GET", [name]) => bucket::configuration(request, state, name),
            ("POST", ["delete"]) => write::delete_many(request, state),
            _ => not_mocked(request),
        };
    }
    let object = |state| find_version(request, state);
    match (method, &names[..]) {
        ("GET" | "HEAD", []) => read(request, state, object(state)?),
        ("GET", ["tagging"]) => Ok(Response::new(200).xml("Tagging", &tag_set(object(state)?))),
        ("GET", ["acl"]) => Ok(acl::show(state, object(state)?)),
        ("GET", ["retention"]) => lock::retention(state, object(state)?),
        ("GET", ["legal-hold"]) => lock::legal_hold(state, object(state)?),
        ("GET", ["annotation", "annotationName"]) => annotations::get(request, object(state)?),
        ("GET", ["annotation", ..]) => annotations::list(request, state, object(state)?),
        ("PUT", ["annotation", "annotationName"]) => annotations::put(request, state),
        ("POST", ["restore"]) => restore(request, state),
        ("PUT", []) if request.is_copy() => write::copy(request, state),
        ("PUT", []) => write::put(request, state),
        ("DELETE", []) => write::delete(request, state),
        ("POST", ["uploads"]) => write::create_upload(request, state),
        ("PUT", ["partNumber", "uploadId"]) if request.is_copy() => {
            write::copy_part(request, state)
        }
        ("PUT", ["partNumber", "uploadId"]) => {
            lock::check_upload(request, state)?;
            parts::upload(request, state)
        }
        ("POST", ["uploadId"]) => write::complete_upload(request, state),
        ("DELETE", ["uploadId"]) => parts::abort(request, state),
        _ => not_mocked(request),
    }
}

/// A field of the Authorization header, or its counterpart in a presigned URL.
fn auth_field<'a>(request: &'a Request, name: &str) -> Option<&'a str> {
    let fields = request.header("authorization").unwrap_or("");
    let mut fields = fields.split([' ', ',']);
    fields
        .find_map(|field| field.strip_prefix(name)?.strip_prefix('='))
        .or(request.param(&format!("X-Amz-{name}")))
}

fn authenticate(request: &Request, state: &State) -> Reply<()> {
    let field = |name| auth_field(request, name);
    if request.header("authorization").is_none() && field("Signature").is_none() {
        return refuse(403, "AccessDenied", "Access Denied");
    }
    if state.settings.reject_credentials {
        let key_id = field("Credential").and_then(|scope| scope.split('/').next());
        let headers = request.prefixed("x-amz-").into_iter();
        let canonical: String = headers.map(|(k, v)| format!("x-amz-{k}:{v}\n")).collect();
        let token = request.header("x-amz-security-token");
        let details = element_if("AWSAccessKeyId", key_id)
            + &element_if("SignatureProvided", field("Signature"))
            + &element(
                "CanonicalRequest",
                format!("{}\n{}\n{canonical}", request.method, request.path),
            )
            + &element_if("Token-0", token.or(request.param("X-Amz-Security-Token")));
        let message = "The signature does not match. Check your key and signing method.";
        return Err(Response::error(403, "SignatureDoesNotMatch", message).body(details));
    }
    if let Some(signed) = field("SignedHeaders") {
        let mut names = request
            .headers
            .keys()
            .filter(|name| name.starts_with("x-amz-"));
        if let Some(name) = names.find(|name| !signed.split(';').any(|signed| signed == *name)) {
            return refuse(403, "AccessDenied", &format!("{name} was not signed."));
        }
    }
    Ok(())
}

fn find<'a>(state: &'a State, bucket: &str, key: &str, version: Option<&str>) -> Reply<&'a Stored> {
    match state.get(bucket, key) {
        None => refuse(404, "NoSuchKey", "The specified key does not exist."),
        Some(object) if version.is_some_and(|id| id != object.generation.to_string()) => refuse(
            404,
            "NoSuchVersion",
            "The specified version does not exist.",
        ),
        Some(object) => Ok(object),
    }
}

fn class(object: &Stored) -> &str {
    object.class.as_deref().unwrap_or("STANDARD")
}

fn archived(object: &Stored) -> bool {
    matches!(class(object), "GLACIER" | "DEEP_ARCHIVE") || object.header(ARCHIVE_STATUS).is_some()
}

fn offline(object: &Stored) -> bool {
    archived(object) && !matches!(object.restore, Restore::Done { until } if until > Utc::now())
}

/// Adds the headers that both reads and writes answer with.
fn described(response: Response, state: &State, object: &Stored) -> Response {
    let kms = object.encryption.as_ref();
    let algorithm = kms.map_or("AES256", |kms| &kms.algorithm);
    let bucket_key = kms.and_then(|kms| kms.bucket_key.then_some(true));
    response
        .header_if(
            "x-amz-version-id",
            state.settings.versioning.then_some(object.generation),
        )
        .header("x-amz-server-side-encryption", algorithm)
        .header_if(
            "x-amz-server-side-encryption-aws-kms-key-id",
            kms.map(|kms| &kms.key),
        )
        .header_if(
            "x-amz-server-side-encryption-bucket-key-enabled",
            bucket_key,
        )
}

fn read(request: &Request, state: &State, object: &Stored) -> Reply {
    if request.method == "GET" && offline(object) {
        let message = "The operation is not valid for the object's storage class";
        return refuse(403, "InvalidObjectState", message);
    }
    let response = common::read(request, object, "x-amz-meta-", "PreconditionFailed")?;
    let restore = match object.restore {
        Restore::Pending { .. } => Some(r#"ongoing-request="true""#.to_string()),
        Restore::Done { until } if !offline(object) => Some(format!(
            r#"ongoing-request="false", expiry-date="{}""#,
            http_date(until)
        )),
        _ => None,
    };
    let response = described(response, state, object)
        .header_if(
            "x-amz-storage-class",
            Some(class(object)).filter(|&c| c != "STANDARD"),
        )
        .header_if(
            "x-amz-tagging-count",
            Some(object.tags.len()).filter(|&n| n > 0),
        )
        .header_if("x-amz-restore", restore);
    Ok(rights::redact(response, state, &request.key))
}

fn list(request: &Request, state: &State) -> Reply {
    let after = request.param("start-after").unwrap_or("");
    let page = common::page(request, state, ["continuation-token", "max-keys"], |key| {
        key > after
    })?;
    let encoding = request.param("encoding-type");
    // S3 encodes as a form does, so a space becomes `+`.
    let encode = |key: &str| match encoding {
        Some(_) => String::from_iter(url::form_urlencoded::byte_serialize(key.as_bytes()))
            .replace("%2F", "/"),
        None => key.into(),
    };
    let with_restores = request.header("x-amz-optional-object-attributes") == Some("RestoreStatus");

    let mut xml = element("Name", &request.bucket)
        + &element("Prefix", encode(request.param("prefix").unwrap_or("")))
        + &element_if("NextContinuationToken", page.next.as_ref())
        + &element("KeyCount", page.objects.len() + page.prefixes.len())
        + &element_if("EncodingType", encoding)
        + &element("IsTruncated", page.next.is_some());
    for (key, object) in page.objects {
        let restore = match object.restore {
            Restore::Pending { .. } => Some(element("IsRestoreInProgress", true)),
            Restore::Done { until } if !offline(object) => Some(
                element("IsRestoreInProgress", false)
                    + &element("RestoreExpiryDate", iso_date(until)),
            ),
            _ => None,
        };
        xml += "<Contents>";
        xml += &element("Key", encode(key));
        xml += &element("LastModified", iso_date(object.modified.trunc_subsecs(0)));
        xml += &element("ETag", object.quoted_etag());
        xml += &element("Size", object.size());
        xml += &element("StorageClass", class(object));
        if let Some(restore) = restore.filter(|_| with_restores) {
            xml += &format!("<RestoreStatus>{restore}</RestoreStatus>");
        }
        xml += "</Contents>";
    }
    for prefix in page.prefixes {
        xml += &format!(
            "<CommonPrefixes>{}</CommonPrefixes>",
            element("Prefix", encode(prefix))
        );
    }
    let root = r#"ListBucketResult xmlns="http://s3.amazonaws.com/doc/2006-03-01/""#;
    Ok(Response::new(200).xml(root, &xml))
}

/// The object, in the version that `request` names.
fn find_version<'a>(request: &Request, state: &'a State) -> Reply<&'a Stored> {
    find(
        state,
        &request.bucket,
        &request.key,
        request.param("versionId"),
    )
}

fn restore(request: &Request, state: &mut State) -> Reply {
    let object = find_version(request, state)?;
    let body = leaves(request, "RestoreRequest")?;
    if !archived(object) {
        let message = "Restore is not allowed for the object's current storage class";
        return refuse(403, "InvalidObjectState", message);
    }
    let tiering = object.header(ARCHIVE_STATUS);
    let days = match (&texts(&body, "Days")[..], tiering) {
        ([], Some(_)) => None,
        ([days], None) if days.parse::<i64>().is_ok_and(|days| days > 0) => days.parse().ok(),
        _ => {
            let message = "Days must be positive, and left out for Intelligent-Tiering.";
            return refuse(400, "InvalidArgument", message);
        }
    };
    let deep = class(object) == "DEEP_ARCHIVE" || tiering == Some("DEEP_ARCHIVE_ACCESS");
    match texts(&body, "GlacierJobParameters/Tier")[..] {
        ["Expedited"] if deep => return refuse(400, "InvalidArgument", "No expedited retrieval."),
        [] | ["Expedited" | "Standard" | "Bulk"] => {}
        _ => return refuse(400, "MalformedXML", "The retrieval tier is not valid."),
    }
    let (status, restore) = match (&object.restore, days) {
        (Restore::Pending { .. }, _) => {
            return refuse(
                409,
                "RestoreAlreadyInProgress",
                "Object restore is already in progress",
            );
        }
        (_, Some(days)) if !offline(object) => {
            let until = Utc::now() + TimeDelta::days(days);
            (200, Restore::Done { until })
        }
        _ => (202, Restore::Pending { days }),
    };
    state.update(&request.bucket, &request.key, |object| {
        object.restore = restore
    });
    Ok(Response::new(status))
}
