//! Objects put together from parts, and the multipart calls that S3 and GCS share.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;

use super::common::{leaves, md5_hex, texts};
use super::http::{Reply, element, refuse};
use super::state::{Name, name};
use super::{Request, Response, State, Stored};

pub const MIN_PART: u64 = 5 << 20;

#[derive(Default)]
pub struct Upload {
    /// Everything but the bytes.
    pub object: Stored,
    /// By part number or block id.
    pub parts: BTreeMap<String, Part>,
}

#[derive(Clone)]
pub enum Part {
    Bytes(Bytes),
    Sparse {
        generation: u64,
        size: u64,
        range: Range<u64>,
    },
}

impl Part {
    pub fn of(source: &Stored, range: Range<u64>) -> Self {
        match source.sparse {
            None => Self::Bytes(source.bytes.slice(range.start as usize..range.end as usize)),
            Some(size) => Self::Sparse {
                generation: source.generation,
                size,
                range,
            },
        }
    }

    pub fn size(&self) -> u64 {
        match self {
            Self::Bytes(bytes) => bytes.len() as u64,
            Self::Sparse { range, .. } => range.end - range.start,
        }
    }

    fn etag(&self) -> String {
        match self {
            Self::Bytes(bytes) => md5_hex(bytes),
            Self::Sparse { range, .. } => md5_hex(format!("{range:?}")),
        }
    }
}

/// Joins parts. A sparse object has no bytes for a test to compare, so the check is made here.
pub fn join(parts: &[&Part]) -> Reply<Stored> {
    let (mut bytes, mut covered, mut source, mut exact) = (Vec::new(), 0, None, true);
    for part in parts {
        match part {
            Part::Bytes(part) => bytes.extend_from_slice(part),
            Part::Sparse {
                generation,
                size,
                range,
            } => {
                exact &= range.start == covered;
                exact &= *source.get_or_insert((generation, size)) == (generation, size);
                covered = range.end;
            }
        }
    }
    match source {
        None => Ok(Stored::new(bytes)),
        Some((_, &size)) if exact && covered == size && bytes.is_empty() => {
            Ok(Stored::sparse(size))
        }
        Some(_) => refuse(
            400,
            "SparseCopyMismatch",
            "The parts do not add up to one source.",
        ),
    }
}

fn id(request: &Request, state: &State) -> Reply<(Name, String)> {
    let id = request.param("uploadId").unwrap_or("");
    let id = (name(&request.bucket, &request.key), id.into());
    if !state.uploads.contains_key(&id) {
        return refuse(404, "NoSuchUpload", "The upload does not exist.");
    }
    Ok(id)
}

pub fn create(request: &Request, state: &mut State, object: Stored) -> Response {
    let id = format!("upload.{}", state.next_id());
    let content = element("Bucket", &request.bucket)
        + &element("Key", &request.key)
        + &element("UploadId", &id);
    let parts = BTreeMap::new();
    let id = (name(&request.bucket, &request.key), id);
    state.uploads.insert(id, Upload { object, parts });
    Response::new(200).xml("InitiateMultipartUploadResult", &content)
}

/// Returns the part's quoted ETag.
pub fn add(request: &Request, state: &mut State, part: Part) -> Reply<String> {
    let id = id(request, state)?;
    let Some(Ok(number @ 1..=10_000)) = request.param("partNumber").map(str::parse::<u32>) else {
        return refuse(400, "InvalidArgument", "Part numbers go from 1 to 10000.");
    };
    let etag = format!("\"{}\"", part.etag());
    let upload = state.uploads.entry(id).or_default();
    upload.parts.insert(number.to_string(), part);
    Ok(etag)
}

pub fn upload(request: &Request, state: &mut State) -> Reply {
    let etag = add(request, state, Part::Bytes(request.body.clone()))?;
    let mut response = Response::new(200).header("etag", etag);
    // Clients take the checksums for the completion from here.
    for (algorithm, checksum) in request.prefixed("x-amz-checksum-") {
        response = response.header(&format!("x-amz-checksum-{algorithm}"), checksum);
    }
    Ok(response)
}

pub fn abort(request: &Request, state: &mut State) -> Reply {
    let id = id(request, state)?;
    state.uploads.remove(&id);
    Ok(Response::new(204))
}

/// A refusal, from `allowed` too, leaves the upload open.
pub fn complete(
    request: &Request,
    state: &mut State,
    allowed: impl FnOnce(&State) -> Reply<()>,
) -> Reply<(Response, Stored)> {
    let id = id(request, state)?;
    let upload = &state.uploads[&id];
    let listed = leaves(request, "CompleteMultipartUpload")?;
    let (numbers, etags) = (
        texts(&listed, "Part/PartNumber"),
        texts(&listed, "Part/ETag"),
    );
    if numbers.is_empty() || numbers.len() != etags.len() {
        return refuse(400, "MalformedXML", "Each part needs a number and an ETag.");
    }
    if !numbers.is_sorted_by(|a, b| a.parse::<u32>().ok() < b.parse().ok()) {
        return refuse(400, "InvalidPartOrder", "Parts must be in ascending order.");
    }
    let mut parts = Vec::new();
    for (number, etag) in numbers.iter().zip(&etags) {
        match upload.parts.get(*number) {
            Some(part) if part.etag() == etag.trim_matches('"') => parts.push(part),
            _ => return refuse(400, "InvalidPart", "A part is missing or has another ETag."),
        }
    }
    if parts
        .iter()
        .rev()
        .skip(1)
        .any(|part| part.size() < MIN_PART)
    {
        return refuse(
            400,
            "EntityTooSmall",
            "Only the last part may be under 5 MiB.",
        );
    }
    let Stored { bytes, sparse, .. } = join(&parts)?;
    allowed(state)?;

    // The times stay those of the start of the upload, as on S3.
    let object = Stored {
        bytes,
        sparse,
        ..upload.object.clone()
    };
    state.uploads.remove(&id);
    let object = state.put(&request.bucket, &request.key, object);
    object.etag = format!("{}-{}", md5_hex(etags.concat() + &object.etag), etags.len());
    let content = element("Bucket", &request.bucket)
        + &element("Key", &request.key)
        + &element("ETag", object.quoted_etag());
    let response = Response::new(200).xml("CompleteMultipartUploadResult", &content);
    Ok((response, object.clone()))
}
