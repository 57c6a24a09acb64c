//! The GCS JSON API, which alone lists classes and rewrites objects.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde_json::{Map, Value, json};

use super::super::common::{self, iso_date, md5_base64};
use super::super::http::{Reply, decode, not_mocked, refuse};
use super::super::state::Rewrite;
use super::super::{Encryption, Request, Response, State, Stored};
use super::{acl, class, holds, lock, lookup, new_class, rights};

/// The editable fields, and the headers that hold them.
const EDITABLE: [(&str, &str); 6] = [
    ("cacheControl", "cache-control"),
    ("contentDisposition", "content-disposition"),
    ("contentEncoding", "content-encoding"),
    ("contentLanguage", "content-language"),
    ("contentType", "content-type"),
    ("customTime", "x-goog-custom-time"),
];

pub fn serve(request: &Request, state: &mut State) -> Reply {
    // A slash in an object's name must be encoded, or the path matches no call.
    let segments: Vec<_> = request.path.split('/').skip(3).collect();
    let value = match (request.method.as_str(), &segments[..]) {
        ("GET", ["b", _]) => bucket(request, state),
        ("GET", ["b", _, "o"]) => list(request, state)?,
        ("GET", ["b", _, "o", _]) if request.param("alt") != Some("media") => {
            resource(request, state, &request.key, find(request, state)?)
        }
        ("GET", ["b", _, "o", _, "acl"]) => {
            acl::check_enabled(state)?;
            let items = acl::entries(find(request, state)?);
            json!({"kind": "storage#objectAccessControls", "items": items})
        }
        ("DELETE", ["b", _, "o", _]) => {
            find(request, state)?;
            lock::check(request, state)?;
            state.remove(&request.bucket, &request.key);
            return Ok(Response::new(204));
        }
        ("POST", ["b", bucket, "o", key, "rewriteTo", "b", _, "o", _]) => {
            rewrite(request, state, &decode(bucket), &decode(key))?
        }
        _ => return not_mocked(request),
    };
    Ok(Response::new(200).json(&select(&value, request.param("fields").unwrap_or("*"))))
}

/// Keeps what a `fields` parameter such as `items(name,size),nextPageToken` asks for.
fn select(value: &Value, fields: &str) -> Value {
    let object = match value {
        Value::Array(items) => return items.iter().map(|item| select(item, fields)).collect(),
        Value::Object(object) if fields != "*" => object,
        _ => return value.clone(),
    };
    let mut depth = 0;
    let outer_comma = |c| {
        depth += i32::from(c == '(') - i32::from(c == ')');
        c == ',' && depth == 0
    };
    let mut wanted = std::collections::BTreeMap::<_, Vec<_>>::new();
    for field in fields.split(outer_comma).map(str::trim) {
        let (name, inner) = match field.find(['(', '/']).map(|at| field.split_at(at)) {
            Some((name, rest)) if rest.starts_with('/') => (name, &rest[1..]),
            Some((name, rest)) => (name, rest[1..].strip_suffix(')').unwrap_or("")),
            None => (field, "*"),
        };
        wanted.entry(name).or_default().push(inner);
    }
    let kept = wanted.into_iter();
    kept.filter_map(|(name, inner)| Some((name, select(object.get(name)?, &inner.join(",")))))
        .collect()
}

/// Drops the fields that are null or empty, as the service does.
fn compact(mut value: Value) -> Value {
    let empty = [Value::Null, json!([]), json!({})];
    if let Some(object) = value.as_object_mut() {
        object.retain(|_, field| !empty.contains(field));
    }
    value
}

fn bucket(request: &Request, state: &State) -> Value {
    let settings = &state.settings;
    let enabled = |on: bool| on.then(|| json!({"enabled": true}));
    let place = settings
        .replication
        .as_deref()
        .unwrap_or("region US-CENTRAL1");
    let (location_type, location) = place.split_once(' ').expect("a type and a location");
    let lifecycle = settings.lifecycle.as_deref();
    let lifecycle = lifecycle.map(|text| text.parse::<Value>().expect("a lifecycle in JSON"));
    let policy = |days: i64| json!({"retentionPeriod": (days * 86_400).to_string()});
    let uniform = json!({"enabled": settings.uniform_access});
    compact(json!({
        "kind": "storage#bucket",
        "name": request.bucket,
        "location": location,
        "locationType": location_type,
        "storageClass": settings.default_class.as_deref().unwrap_or("STANDARD"),
        "lifecycle": lifecycle,
        "retentionPolicy": settings.default_retention_days.map(policy),
        "iamConfiguration": {"uniformBucketLevelAccess": uniform, "bucketPolicyOnly": uniform},
        "versioning": enabled(settings.versioning),
        "autoclass": enabled(settings.ignore_class),
        "softDeletePolicy": {"retentionDurationSeconds": settings.soft_delete_seconds.to_string()},
    }))
}

/// Numbers of 64 bits are strings.
fn resource(request: &Request, state: &State, key: &str, object: &Stored) -> Value {
    let etag = format!("{}/{}", object.generation, object.metageneration);
    let digested = object.sparse.is_none() && !object.etag.contains('-');
    let kms = object.encryption.as_ref();
    let mut value = json!({
        "kind": "storage#object",
        "bucket": request.bucket,
        "name": key,
        "size": object.size().to_string(),
        "generation": object.generation.to_string(),
        "metageneration": object.metageneration.to_string(),
        "etag": BASE64_STANDARD.encode(etag),
        "md5Hash": digested.then(|| md5_base64(&object.bytes)),
        "storageClass": class(object),
        "timeCreated": iso_date(object.created),
        "updated": iso_date(object.modified),
        "timeStorageClassUpdated": iso_date(object.class_time.unwrap_or(object.created)),
        "metadata": object.metadata,
        "kmsKeyName": kms.map(|kms| format!("{}/cryptoKeyVersions/1", kms.key)),
    });
    for (field, header) in EDITABLE {
        value[field] = json!(object.header(header));
    }
    lock::describe(state, object, &mut value);
    if request.param("projection") == Some("full") {
        acl::describe(state, key, object, &mut value);
    }
    compact(value)
}

fn list(request: &Request, state: &State) -> Reply<Value> {
    let from = request.param("startOffset").unwrap_or("");
    let page = common::page(request, state, ["pageToken", "maxResults"], |key| {
        key >= from
    })?;
    let items = page.objects.iter();
    let items: Vec<_> = items
        .map(|(key, object)| resource(request, state, key, object))
        .collect();
    Ok(compact(json!({
        "kind": "storage#objects",
        "nextPageToken": page.next,
        "prefixes": page.prefixes,
        "items": items,
    })))
}

fn not_found() -> Response {
    Response::error(404, "notFound", "No such object.")
}

/// `side` is empty for the object that the call is about, or `Source`.
fn check(request: &Request, side: &str, object: Option<&Stored>) -> Reply<()> {
    let param = |name| request.param(&format!("if{side}{name}Match"));
    if !holds(object, param("Generation"), param("Metageneration")) {
        return refuse(412, "conditionNotMet", "A precondition does not hold.");
    }
    Ok(())
}

fn find<'a>(request: &Request, state: &'a State) -> Reply<&'a Stored> {
    let generation = request.param("generation");
    let object = lookup(state, &request.bucket, &request.key, generation).ok_or_else(not_found)?;
    check(request, "", Some(object))?;
    Ok(object)
}

/// The first call of the rewrite that this one continues, with the progress so far.
fn resumed<'a>(request: &Request, state: &'a State) -> Reply<Option<&'a Rewrite>> {
    let Some(token) = request.param("rewriteToken") else {
        return Ok(None);
    };
    let same = |Rewrite { first, .. }: &&Rewrite| {
        let mut params = request
            .query
            .iter()
            .filter(|(name, _)| *name != "rewriteToken");
        request.path == first.path
            && params.all(|(name, value)| first.param(name) == Some(value))
            && (request.body == first.body || matches!(&request.body[..], b"" | b"{}"))
    };
    match state.rewrites.get(token).filter(same) {
        None => refuse(
            400,
            "invalid",
            "The rewrite token does not match the request.",
        ),
        found => Ok(found),
    }
}

/// The conditions are checked on every call, so a change during the rewrite fails it.
fn rewrite(request: &Request, state: &mut State, bucket: &str, key: &str) -> Reply<Value> {
    rights::need(request, state, "objects.get", key)?;
    let earlier = resumed(request, state)?;
    let first = earlier.map_or(request, |earlier| &earlier.first).clone();
    let source =
        lookup(state, bucket, key, first.param("sourceGeneration")).ok_or_else(not_found)?;
    check(&first, "Source", Some(source))?;
    check(&first, "", state.get(&request.bucket, &request.key))?;
    lock::check(request, state)?;
    let (size, source_generation) = (source.size(), source.generation);
    if earlier.is_some_and(|earlier| earlier.source_generation != source_generation) {
        return Err(not_found());
    }
    let object = rewritten(&first, state, source)?;

    let moves_bytes = class(&object) != class(source) || object.encryption != source.encryption;
    let step = if moves_bytes {
        state.settings.rewrite_bytes
    } else {
        size
    };
    let written = size.min(earlier.map_or(0, |earlier| earlier.written) + step);
    let mut answer = json!({
        "kind": "storage#rewriteResponse",
        "totalBytesRewritten": written.to_string(),
        "objectSize": size.to_string(),
        "done": written == size,
    });
    if written == size {
        let object = state.put(&request.bucket, &request.key, object).clone();
        answer["resource"] = resource(&first, state, &request.key, &object);
    } else {
        let token = format!("rewrite+/={}", state.next_id());
        answer["rewriteToken"] = json!(token);
        state.rewrites.insert(
            token,
            Rewrite {
                first,
                source_generation,
                written,
            },
        );
    }
    Ok(answer)
}

/// The source's metadata is kept only if the body is empty, and its class, key and ACL never are.
fn rewritten(request: &Request, state: &State, source: &Stored) -> Reply<Stored> {
    let is_json = request
        .header("content-type")
        .is_some_and(|t| t.starts_with("application/json"));
    let body: Map<String, Value> = match serde_json::from_slice(&request.body) {
        _ if request.body.is_empty() => Map::new(),
        Ok(body) if is_json => body,
        _ => {
            return refuse(
                400,
                "parseError",
                "The body must be a JSON object, and say so.",
            );
        }
    };
    let mut object = source.content();
    if body.is_empty() {
        object.headers = lock::without_locks(source.headers.clone());
        object.metadata = source.metadata.clone();
    }
    let body = Value::Object(body);
    let text = |value: &Value| value.as_str().map(String::from);
    object.class = new_class(state, body["storageClass"].as_str(), "invalid")?;
    let headers = EDITABLE.iter();
    object
        .headers
        .extend(headers.filter_map(|&(field, name)| Some((name.into(), text(&body[field])?))));
    let metadata = body["metadata"].as_object().into_iter().flatten();
    object
        .metadata
        .extend(metadata.filter_map(|(name, value)| Some((name.clone(), text(value)?))));
    acl::apply(state, &body, &mut object)?;
    lock::apply(&body, &mut object);
    if let Some(key) = request.param("destinationKmsKeyName") {
        if key.contains("/cryptoKeyVersions/") {
            return refuse(400, "invalid", "Name the key, not one of its versions.");
        }
        object.encryption = Some(Encryption::kms(key));
    }
    Ok(object)
}
