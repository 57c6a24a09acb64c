//! The Azure calls that write a blob whole or in blocks.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;

use super::super::common::{self, CONTENT_HEADERS, http_date, leaves, pick};
use super::super::http::{Reply, not_mocked, refuse};
use super::super::parts::{self, Part};
use super::super::state::{Name, name};
use super::super::{Encryption, Request, Response, State, Stored};
use super::{
    BLOB_TYPE, archived, blob_archived, condition_not_met, copy, data_lake, find, lock, tier,
    version_id,
};

/// `content` with everything that the request's headers set.
pub fn requested(request: &Request, state: &State, content: Stored) -> Reply<Stored> {
    let tags = common::tags(request, "x-ms-tags")?;
    let in_tag = |c: char| c.is_ascii_alphanumeric() || " +-./:=_".contains(c);
    if !tags
        .iter()
        .all(|(key, value)| key.chars().chain(value.chars()).all(in_tag))
    {
        return refuse(
            400,
            "InvalidTag",
            "The tags hold characters that are not allowed.",
        );
    }
    let metadata = request.prefixed("x-ms-meta-");
    let identifier = |name: &String| {
        name.starts_with(|c: char| !c.is_ascii_digit())
            && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
    };
    if !metadata.keys().all(identifier) {
        return refuse(
            400,
            "InvalidMetadata",
            "Metadata names must be C# identifiers.",
        );
    }
    let encryption = request
        .header("x-ms-encryption-scope")
        .map(|scope| Encryption {
            key: scope.into(),
            ..Encryption::default()
        });
    let mut blob = Stored {
        class: tier(request, state)?,
        metadata,
        tags,
        encryption,
        owner: state
            .settings
            .writer()
            .filter(|_| state.settings.hierarchical),
        ..content
    };
    blob.headers
        .extend(pick(request, "x-ms-blob-", &CONTENT_HEADERS));
    Ok(blob)
}

/// Writes the blob if the destination's conditions and state allow it.
pub fn commit(request: &Request, state: &mut State, mut blob: Stored) -> Reply {
    match state.get(&request.bucket, &request.key) {
        None if request.header("if-match").is_some() => return condition_not_met(),
        None => {}
        Some(_) if request.header("if-none-match") == Some("*") => {
            return refuse(
                409,
                "BlobAlreadyExists",
                "The specified blob already exists.",
            );
        }
        Some(old) if common::unmet(request, "", old).is_some() => return condition_not_met(),
        Some(old) if archived(old) => return blob_archived(),
        Some(old) => {
            lock::check_overwrite(state, old)?;
            // An overwrite that names no tier keeps the old one.
            blob.class = blob.class.or(old.class.clone());
            blob.snapshots = old.snapshots;
        }
    }
    discard_blocks(request, state);
    let blob = state.put(&request.bucket, &request.key, blob).clone();
    Ok(Response::new(201)
        .header("etag", blob.quoted_etag())
        .header("last-modified", http_date(blob.modified))
        .header_if("x-ms-version-id", version_id(state, &blob)))
}

pub fn put_blob(request: &Request, state: &mut State) -> Reply {
    match request.header(BLOB_TYPE) {
        Some("BlockBlob") => {}
        Some(_) => return not_mocked(request),
        None => return refuse(400, "MissingRequiredHeader", "x-ms-blob-type is required."),
    }
    let mut content = Stored::new(request.body.clone());
    content.headers = pick(request, "", &CONTENT_HEADERS);
    let blob = requested(request, state, content)?;
    commit(request, state, blob)
}

/// Clears the content headers that the request leaves out.
pub fn set_properties(request: &Request, state: &mut State) -> Reply {
    let mut blob = find(request, state)?.clone();
    blob.headers.retain(|name, _| name.starts_with("x-ms-"));
    blob.headers
        .extend(pick(request, "x-ms-blob-", &CONTENT_HEADERS));
    let mut response = commit(request, state, blob)?;
    response.status = 200;
    Ok(response)
}

fn upload_id(request: &Request) -> (Name, String) {
    (name(&request.bucket, &request.key), String::new())
}

pub fn discard_blocks(request: &Request, state: &mut State) {
    state.uploads.remove(&upload_id(request));
}

pub fn put_block(request: &Request, state: &mut State) -> Reply {
    let id = request.param("blockid").unwrap_or("");
    let length = |id: &str| BASE64_STANDARD.decode(id).map_or(0, |id| id.len());
    if !(1..=64).contains(&length(id)) {
        return refuse(
            400,
            "InvalidQueryParameterValue",
            "A block id is 1 to 64 bytes in Base64.",
        );
    }
    data_lake::check_origin(request, state)?;
    match state.get(&request.bucket, &request.key) {
        Some(old) if archived(old) => return blob_archived(),
        Some(old) => lock::check_overwrite(state, old)?,
        None => {}
    }
    let block = if request.is_copy() {
        copy::block_from_url(request, state)?
    } else {
        Part::Bytes(request.body.clone())
    };
    let blocks = &mut state.uploads.entry(upload_id(request)).or_default().parts;
    if blocks
        .keys()
        .next()
        .is_some_and(|other| length(other) != length(id))
    {
        return refuse(
            400,
            "InvalidBlobOrBlock",
            "A blob's block ids must have one length.",
        );
    }
    blocks.insert(id.into(), block);
    Ok(Response::new(201))
}

pub fn put_block_list(request: &Request, state: &mut State) -> Reply {
    data_lake::check_origin(request, state)?;
    let upload = state.uploads.get(&upload_id(request));
    let mut blocks = Vec::new();
    for (list, id) in leaves(request, "BlockList")? {
        match (
            list.as_str(),
            upload.and_then(|upload| upload.parts.get(&id)),
        ) {
            ("Latest" | "Uncommitted", Some(block)) if blocks.len() < 50_000 => blocks.push(block),
            _ => {
                return refuse(
                    400,
                    "InvalidBlockList",
                    "The specified block list is invalid.",
                );
            }
        }
    }
    let blob = requested(request, state, parts::join(&blocks)?)?;
    commit(request, state, blob)
}
