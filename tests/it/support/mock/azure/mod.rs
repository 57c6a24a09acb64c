//! Azure Blob with the account in the path: routing, credentials, tiers and deletes.

mod account;
mod copy;
mod data_lake;
mod lock;
mod read;
mod rights;
mod write;

use chrono::{DateTime, Utc};

use super::common::{self, tag_set};
use super::http::{Reply, bucket_and_key, element, not_mocked, refuse};
use super::{Provider, Request, Response, Restore, State, Stored};

const BLOB_TYPE: &str = "x-ms-blob-type";

pub fn serve(request: &Request, state: &mut State) -> Reply {
    authenticate(request, state)?;
    rights::authorize(request, state)?;
    let call = (request.method.as_str(), request.param("comp"));
    let response = if request.key.is_empty() {
        match (call, request.param("restype")) {
            (("GET" | "HEAD", Some("properties")), Some("account")) => {
                Ok(account::information(state))
            }
            (("GET", Some("properties")), Some("service")) if request.bucket.is_empty() => {
                Ok(account::service(state))
            }
            _ if request.bucket.is_empty() => not_mocked(request),
            (("GET" | "HEAD", None), Some("container")) => Ok(account::container(state)),
            (("GET", Some("list")), Some("container")) => read::list(request, state),
            (("POST", Some("batch")), Some("container")) => batch(request, state),
            _ => not_mocked(request),
        }
    } else {
        match call {
            ("GET" | "HEAD", None) => read::blob(request, state),
            ("GET", Some("tags")) => Ok(Response::new(200)
                .xml("Tags", &tag_set(find(request, state)?))
                .with_bom()),
            ("PUT", Some("tier")) => set_tier(request, state),
            ("PUT", None) if !request.is_copy() => write::put_blob(request, state),
            ("PUT", None) if request.header("x-ms-requires-sync") == Some("true") => {
                copy::whole(request, state)
            }
            ("PUT", None) if request.header(BLOB_TYPE) == Some("BlockBlob") => {
                copy::put_blob_from_url(request, state)
            }
            ("PATCH", None) if request.param("action") == Some("setAccessControl") => {
                data_lake::set_access_control(request, state)
            }
            ("PUT", Some("properties")) => write::set_properties(request, state),
            ("PUT", Some("block")) => write::put_block(request, state),
            ("PUT", Some("blocklist")) => write::put_block_list(request, state),
            ("DELETE", None) => delete(request, state),
            _ => not_mocked(request),
        }
    };
    Ok(response?.header("x-ms-version", version(request)))
}

/// The API version. These are dates, so they compare as text.
fn version(request: &Request) -> &str {
    request
        .header("x-ms-version")
        .or(request.param("sv"))
        .unwrap_or("")
}

/// Whether the request's SAS, if it lists permissions, has this one.
fn permits(request: &Request, permission: char) -> bool {
    request
        .param("sp")
        .is_none_or(|granted| granted.contains(permission))
}

fn authenticate(request: &Request, state: &State) -> Reply<()> {
    let header = request.header("authorization");
    let Some(credential) = header.or(request.param("sig")) else {
        return refuse(
            401,
            "NoAuthenticationInformation",
            "The request has no credentials.",
        );
    };
    if state.settings.reject_credentials {
        let signature = credential.rsplit([' ', ':']).next().unwrap_or("");
        let headers = request.prefixed("x-ms-").into_iter();
        let signed: String = headers.map(|(k, v)| format!("x-ms-{k}:{v}\n")).collect();
        let detail = format!(
            "The MAC signature found in the HTTP request '{signature}' is not the same as any \
             computed signature. Server used following string to sign: '{signed}{}'.",
            request.path
        );
        let message = "Server failed to authenticate the request.";
        let refusal = Response::error(403, "AuthenticationFailed", message);
        return Err(refusal.body(element("AuthenticationErrorDetail", detail)));
    }
    if header.is_some() && request.header("x-ms-version").is_none() {
        return refuse(400, "MissingRequiredHeader", "x-ms-version is required.");
    }
    let needed = match (request.method.as_str(), request.param("comp")) {
        (_, Some("list")) => 'l',
        (_, Some("tags")) => 't',
        ("GET" | "HEAD", _) => 'r',
        ("PUT", _) => 'w',
        ("PATCH", _) => 'p',
        _ => 'd',
    };
    let tagged = request.header("x-ms-tags").is_some();
    if !permits(request, needed) || (tagged && !permits(request, 't')) {
        return refuse(
            403,
            "AuthorizationPermissionMismatch",
            "The SAS lacks a permission.",
        );
    }
    Ok(())
}

fn find<'a>(request: &Request, state: &'a State) -> Reply<&'a Stored> {
    let asked = request.param("versionid");
    match state.get(&request.bucket, &request.key) {
        Some(blob) if asked.is_none() || asked == version_id(state, blob).as_deref() => Ok(blob),
        _ => refuse(404, "BlobNotFound", "The specified blob does not exist."),
    }
}

fn version_id(state: &State, blob: &Stored) -> Option<String> {
    let time = DateTime::from_timestamp_micros(blob.generation as i64)?;
    let id = time.format("%Y-%m-%dT%H:%M:%S%.6f0Z").to_string();
    (state.settings.versioning && blob.versioned).then_some(id)
}

fn blob_type(blob: &Stored) -> &str {
    blob.header(BLOB_TYPE).unwrap_or("BlockBlob")
}

fn archived(blob: &Stored) -> bool {
    blob.class.as_deref() == Some("Archive")
}

fn blob_archived<T>() -> Reply<T> {
    refuse(
        409,
        "BlobArchived",
        "This operation is not permitted on an archived blob.",
    )
}

fn condition_not_met<T>() -> Reply<T> {
    refuse(
        412,
        "ConditionNotMet",
        "The condition in the conditional headers is not met.",
    )
}

/// The tier that the request asks for, unless the settings ignore it.
fn tier(request: &Request, state: &State) -> Reply<Option<String>> {
    if state.settings.premium && request.header("x-ms-access-tier").is_some() {
        let message = "Blob access tier is not supported on this storage account type.";
        return refuse(400, "BlobAccessTierNotSupportedForAccountType", message);
    }
    let tiers = ["Hot", "Cool", "Archive", "Cold"];
    let known = if version(request) >= "2021-12-02" {
        &tiers
    } else {
        &tiers[..3]
    };
    common::class(
        state,
        request.header("x-ms-access-tier"),
        known,
        "InvalidHeaderValue",
    )
}

fn priority(request: &Request) -> Reply<String> {
    match request
        .header("x-ms-rehydrate-priority")
        .unwrap_or("Standard")
    {
        priority @ ("Standard" | "High") => Ok(priority.into()),
        _ => refuse(400, "InvalidHeaderValue", "The priority is not valid."),
    }
}

/// Takes no notice of `If-Match`, which the call does not have.
fn set_tier(request: &Request, state: &mut State) -> Reply {
    if request.header("x-ms-access-tier").is_none() {
        return refuse(
            400,
            "MissingRequiredHeader",
            "x-ms-access-tier is required.",
        );
    }
    let (tier, mut priority) = (tier(request, state)?, priority(request)?);
    let blob = find(request, state)?;
    if blob_type(blob) != "BlockBlob" {
        return refuse(
            409,
            "InvalidBlobType",
            "The blob type is invalid for this operation.",
        );
    }
    let Some(to) = tier else {
        return Ok(Response::new(200));
    };
    if to == "Archive" && blob.encryption.is_some() {
        return refuse(
            409,
            "BlobUsesCustomerSpecifiedEncryption",
            "The blob has a scope.",
        );
    }
    match &blob.restore {
        Restore::Rehydrating { to: pending, .. } if *pending != to => {
            return refuse(409, "BlobBeingRehydrated", "The blob is being rehydrated.");
        }
        // The priority can be raised but not lowered.
        Restore::Rehydrating {
            priority: earlier, ..
        } if earlier == "High" => priority.clone_from(earlier),
        _ => {}
    }
    let rehydrates = archived(blob) && to != "Archive";
    state.update(&request.bucket, &request.key, |blob| {
        if rehydrates {
            blob.restore = Restore::Rehydrating { to, priority };
        } else if blob.class.as_ref() != Some(&to) {
            blob.class = Some(to);
            blob.class_time = Some(Utc::now());
        }
    });
    Ok(Response::new(if rehydrates { 202 } else { 200 }))
}

fn delete(request: &Request, state: &mut State) -> Reply {
    let blob = find(request, state)?;
    if common::unmet(request, "", blob).is_some() {
        return condition_not_met();
    }
    lock::check_delete(state, blob)?;
    match request.header("x-ms-delete-snapshots") {
        None if blob.snapshots => {
            return refuse(409, "SnapshotsPresent", "The blob has snapshots.");
        }
        None | Some("include") => {}
        Some(_) => return not_mocked(request),
    }
    state.remove(&request.bucket, &request.key);
    write::discard_blocks(request, state);
    let permanent = state.settings.soft_delete_seconds == 0;
    Ok(Response::new(202).header("x-ms-delete-type-permanent", permanent))
}

/// A batch of deletes, which is how `object_store` deletes even one blob.
fn batch(request: &Request, state: &mut State) -> Reply {
    let invalid = || Response::error(400, "InvalidInput", "The batch is not valid.");
    let content_type = request.header("content-type").unwrap_or("");
    let (_, boundary) = content_type.split_once("boundary=").ok_or_else(invalid)?;
    let (body, boundary) = (
        String::from_utf8_lossy(&request.body),
        format!("--{boundary}"),
    );
    let parts: Vec<_> = body
        .split(&boundary)
        .filter_map(|part| part.split_once("\r\n\r\n"))
        .collect();
    if !(1..=256).contains(&parts.len()) {
        return Err(invalid());
    }
    let mut answers = String::new();
    for (part_head, text) in parts {
        let mut headers = [httparse::EMPTY_HEADER; 32];
        let mut parsed = httparse::Request::new(&mut headers);
        parsed.parse(text.as_bytes()).map_err(|_| invalid())?;
        let (Some("DELETE"), Some(target)) = (parsed.method, parsed.path) else {
            return not_mocked(request);
        };
        let mut inner = Request::new(Provider::Azure, "DELETE", target);
        inner.add_headers(parsed.headers);
        // Clients differ in whether they repeat the account here.
        if inner.bucket != request.bucket {
            (inner.bucket, inner.key) = bucket_and_key(&inner.path);
        }
        let answer = rights::authorize(&inner, state)
            .and_then(|()| delete(&inner, state))
            .unwrap_or_else(|refusal| refusal.render(Provider::Azure, &inner));
        let id = part_head
            .lines()
            .find(|line| line.starts_with("Content-ID"))
            .ok_or_else(invalid)?;
        answers += &format!("--batchresponse\r\nContent-Type: application/http\r\n{id}\r\n\r\n");
        answers += &format!(
            "{}{}\r\n",
            answer.head(),
            String::from_utf8_lossy(&answer.body)
        );
    }
    Ok(Response::new(202)
        .header("content-type", "multipart/mixed; boundary=batchresponse")
        .body(answers + "--batchresponse--\r\n"))
}
