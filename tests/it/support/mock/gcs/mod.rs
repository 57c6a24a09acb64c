//! GCS: credentials, and the XML API that `object_store` uses.

mod acl;
mod json;
mod lock;
mod rights;

use super::common::{self, CONTENT_HEADERS, iso_date, pick};
use super::http::{Reply, bucket_and_key, element, element_if, not_mocked, refuse};
use super::{Request, Response, State, Stored, parts};

const CLASSES: [&str; 4] = ["STANDARD", "NEARLINE", "COLDLINE", "ARCHIVE"];

pub fn serve(request: &Request, state: &mut State) -> Reply {
    let header = request.header("authorization").unwrap_or("");
    let Some(token) = header
        .strip_prefix("Bearer ")
        .filter(|token| !token.is_empty())
    else {
        return refuse(401, "required", "Anonymous caller does not have access.");
    };
    if state.settings.reject_credentials {
        // The real service does not repeat the token, but a proxy in front of it may.
        return refuse(401, "authError", &format!("Invalid Credentials: {token}"));
    }
    rights::authorize(request, state)?;
    if request.is_json_api() {
        return json::serve(request, state);
    }
    let names: Vec<_> = request.query.keys().map(String::as_str).collect();
    match (request.method.as_str(), &names[..]) {
        ("GET", _) if request.key.is_empty() && request.param("list-type") == Some("2") => {
            list(request, state)
        }
        _ if request.key.is_empty() => not_mocked(request),
        ("GET" | "HEAD", [] | ["generation"]) => {
            let object = find(request, state)?;
            allowed(request, state)?;
            let mut response = common::read(request, object, "x-goog-meta-", "PreconditionFailed")?;
            response.headers = lock::without_locks(response.headers);
            Ok(described(response, object).header("x-goog-storage-class", class(object)))
        }
        ("PUT", []) => put(request, state),
        ("DELETE", [] | ["generation"]) => {
            find(request, state)?;
            allowed(request, state)?;
            lock::check(request, state)?;
            state.remove(&request.bucket, &request.key);
            Ok(Response::new(204))
        }
        ("POST", ["uploads"]) => {
            let object = requested(request, state, Stored::new(""))?;
            Ok(parts::create(request, state, object))
        }
        ("PUT", ["partNumber", "uploadId"]) if !request.is_copy() => parts::upload(request, state),
        ("POST", ["uploadId"]) => {
            let (response, object) =
                parts::complete(request, state, |state| lock::check(request, state))?;
            Ok(described(response, &object))
        }
        ("DELETE", ["uploadId"]) => parts::abort(request, state),
        _ => not_mocked(request),
    }
}

fn class(object: &Stored) -> &str {
    object.class.as_deref().unwrap_or("STANDARD")
}

/// The class that a write lands in. Autoclass starts every object in Standard.
fn new_class(state: &State, asked: Option<&str>, code: &str) -> Reply<Option<String>> {
    common::class(
        state,
        asked.or(state.settings.default_class.as_deref()),
        &CLASSES,
        code,
    )
}

fn lookup<'a>(
    state: &'a State,
    bucket: &str,
    key: &str,
    generation: Option<&str>,
) -> Option<&'a Stored> {
    let object = state.get(bucket, key)?;
    generation
        .is_none_or(|asked| asked == object.generation.to_string())
        .then_some(object)
}

fn no_such_key() -> Response {
    Response::error(404, "NoSuchKey", "The specified key does not exist.")
}

fn find<'a>(request: &Request, state: &'a State) -> Reply<&'a Stored> {
    lookup(
        state,
        &request.bucket,
        &request.key,
        request.param("generation"),
    )
    .ok_or_else(no_such_key)
}

/// Whether the object has this generation and metageneration. A missing one has generation 0.
fn holds(object: Option<&Stored>, generation: Option<&str>, metageneration: Option<&str>) -> bool {
    let actual = object.map_or((0, None), |object| {
        (object.generation, Some(object.metageneration))
    });
    generation.is_none_or(|asked| asked == actual.0.to_string())
        && metageneration.is_none_or(|asked| actual.1.is_some_and(|n| asked == n.to_string()))
}

fn allowed(request: &Request, state: &State) -> Reply<()> {
    let generation = request.header("x-goog-if-generation-match");
    let metageneration = request.header("x-goog-if-metageneration-match");
    if !holds(
        state.get(&request.bucket, &request.key),
        generation,
        metageneration,
    ) {
        return refuse(412, "PreconditionFailed", "A precondition does not hold.");
    }
    Ok(())
}

fn described(response: Response, object: &Stored) -> Response {
    response
        .header("etag", object.quoted_etag())
        .header("x-goog-generation", object.generation)
        .header("x-goog-metageneration", object.metageneration)
}

/// `content` with everything that the request's headers set.
fn requested(request: &Request, state: &State, content: Stored) -> Reply<Stored> {
    let class = request.header("x-goog-storage-class");
    Ok(Stored {
        class: new_class(state, class, "InvalidStorageClass")?,
        headers: pick(request, "", &CONTENT_HEADERS),
        metadata: request.prefixed("x-goog-meta-"),
        ..content
    })
}

fn put(request: &Request, state: &mut State) -> Reply {
    let mut object = requested(request, state, Stored::new(request.body.clone()))?;
    if let Some((bucket, key)) = request.header("x-goog-copy-source").map(bucket_and_key) {
        rights::need(request, state, "objects.get", &key)?;
        let source = state.get(&bucket, &key).ok_or_else(no_such_key)?;
        object = Stored {
            class: object.class,
            headers: lock::without_locks(source.headers.clone()),
            metadata: source.metadata.clone(),
            ..source.content()
        };
    }
    allowed(request, state)?;
    lock::check(request, state)?;
    let object = state.put(&request.bucket, &request.key, object);
    let response = described(Response::new(200), object);
    if !request.is_copy() {
        return Ok(response);
    }
    let result =
        element("LastModified", iso_date(object.modified)) + &element("ETag", object.quoted_etag());
    Ok(response.xml("CopyObjectResult", &result))
}

/// Does not show the class.
fn list(request: &Request, state: &State) -> Reply {
    let after = request.param("start-after").unwrap_or("");
    let page = common::page(request, state, ["continuation-token", "max-keys"], |key| {
        key > after
    })?;
    let mut xml = element("Name", &request.bucket)
        + &element_if("NextContinuationToken", page.next.as_ref())
        + &element("IsTruncated", page.next.is_some());
    for (key, object) in page.objects {
        xml += "<Contents>";
        xml += &element("Key", key);
        xml += &element("Generation", object.generation);
        xml += &element("MetaGeneration", object.metageneration);
        xml += &element("LastModified", iso_date(object.modified));
        xml += &element("ETag", object.quoted_etag());
        xml += &element("Size", object.size());
        xml += "</Contents>";
    }
    for prefix in page.prefixes {
        xml += &format!(
            "<CommonPrefixes>{}</CommonPrefixes>",
            element("Prefix", prefix)
        );
    }
    Ok(Response::new(200).xml("ListBucketResult", &xml))
}
