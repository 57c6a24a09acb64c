//! Copy Blob, which may end after its answer, and the calls that read a source URL at once.

use url::Url;

use super::super::common;
use super::super::http::{Reply, refuse};
use super::super::parts::Part;
use super::super::state::{BlobCopy, name};
use super::super::{Provider, Request, Response, Restore, State, Stored};
use super::write::{commit, requested};
use super::{archived, blob_archived, find, permits, priority, version};

fn unverified<T>(status: u16, message: &str) -> Reply<T> {
    refuse(status, "CannotVerifyCopySource", message)
}

/// The read that the service makes of the source.
fn source_request(request: &Request) -> Reply<Request> {
    let header = request.header("x-ms-copy-source").unwrap_or("");
    let encoded = header.bytes().all(|byte| byte.is_ascii_graphic());
    let Some(url) = Url::parse(header).ok().filter(|_| encoded) else {
        return refuse(
            400,
            "InvalidHeaderValue",
            "The copy source must be an encoded URL.",
        );
    };
    if Some(url.authority()) != request.header("host") {
        return refuse(400, "NotMocked", "A copy from another host.");
    }
    if !request.body.is_empty() {
        return refuse(400, "InvalidHeaderValue", "Content-Length must be 0.");
    }
    Ok(Request::new(
        Provider::Azure,
        "GET",
        &url[url::Position::BeforePath..],
    ))
}

fn source<'a>(request: &Request, read: &Request, state: &'a State) -> Reply<&'a Stored> {
    if !permits(read, 'r') {
        return unverified(403, "The source's SAS does not allow reads.");
    }
    let source =
        find(read, state).or_else(|_| unverified(404, "The specified blob does not exist."))?;
    if common::unmet(request, "x-ms-source-", source).is_some() {
        return refuse(
            412,
            "SourceConditionNotMet",
            "The source condition is not met.",
        );
    }
    Ok(source)
}

/// The request's own credentials do not reach this source, even within the account.
fn url_source<'a>(request: &Request, read: &Request, state: &'a State) -> Reply<&'a Stored> {
    let token = request.header("x-ms-copy-source-authorization");
    let bearer = token.is_some_and(|token| token.starts_with("Bearer "));
    if read.param("sig").is_none() && !(bearer && version(request) >= "2020-10-02") {
        return unverified(401, "Server failed to authenticate the request.");
    }
    let source = source(request, read, state)?;
    if archived(source) {
        return unverified(409, "This operation is not permitted on an archived blob.");
    }
    Ok(source)
}

/// Carries over the content headers, and the tags on request, but not the metadata.
pub fn put_from_url(request: &Request, state: &mut State) -> Reply {
    let read = source_request(request)?;
    let source = url_source(request, &read, state)?;
    if source.size() > 5000 << 20 {
        return unverified(409, "The source is larger than 5000 MiB.");
    }
    let mut content = source.content();
    if request.header("x-ms-copy-source-blob-properties") != Some("false") {
        content.headers = source.headers.clone();
        content.headers.retain(|name, _| !name.starts_with("x-ms-"));
    }
    let mut blob = requested(request, state, content)?;
    if request.header("x-ms-copy-source-tag-option") == Some("COPY") {
        if !blob.tags.is_empty() {
            return refuse(
                400,
                "InvalidHeaderValue",
                "Tags are either copied or given.",
            );
        }
        if !permits(&read, 't') {
            return unverified(403, "The source's SAS does not allow reading tags.");
        }
        blob.tags = source.tags.clone();
    }
    commit(request, state, blob)
}

pub fn block_from_url(request: &Request, state: &State) -> Reply<Part> {
    let source = url_source(request, &source_request(request)?, state)?;
    let range = match request
        .header("x-ms-source-range")
        .map(common::closed_range)
    {
        None => 0..source.size(),
        Some(Some((first, last))) if last < source.size() => first..last + 1,
        Some(_) => return unverified(416, "The range is not valid for the source."),
    };
    if range.end - range.start > 4000 << 20 {
        return refuse(
            413,
            "RequestBodyTooLarge",
            "A block holds at most 4000 MiB.",
        );
    }
    Ok(Part::of(source, range))
}

/// Copy Blob carries over the content headers and the metadata, but neither tags nor tier.
pub fn start(request: &Request, state: &mut State) -> Reply {
    let read = source_request(request)?;
    if request.header("authorization").is_none() && read.param("sig").is_none() {
        return unverified(401, "Server failed to authenticate the request.");
    }
    let original = source(request, &read, state)?.clone();
    let mut blob = requested(request, state, original.content())?;
    blob.headers = original.headers.clone();
    if blob.metadata.is_empty() {
        blob.metadata = original.metadata.clone();
    }
    let mut polls_left = state.settings.pending_polls;
    if archived(&original) {
        // With an online tier, this is how a blob is rehydrated under another name.
        let Some(to) = blob
            .class
            .replace("Archive".into())
            .filter(|to| to != "Archive")
        else {
            return blob_archived();
        };
        let priority = priority(request)?;
        blob.restore = Restore::Rehydrating { to, priority };
        polls_left = 0;
    }
    let (source, destination) = (
        name(&read.bucket, &read.key),
        name(&request.bucket, &request.key),
    );
    let pending = polls_left > 0 && source != destination;
    if pending {
        blob.bytes.clear();
        blob.sparse = None;
    }
    let mut response = commit(request, state, blob)?;
    response.status = 202;
    let copy = BlobCopy {
        id: state.next_id(),
        source,
        original,
        polls_left,
        status: if pending { "pending" } else { "success" },
    };
    state.copies.insert(destination, copy);
    Ok(described(response, request, state))
}

/// Counts a read of the properties, and ends the copy when it has been pending for long enough.
pub fn poll(request: &Request, state: &mut State) {
    let etag = format!("0x8D{:X}", state.next_id());
    let destination = name(&request.bucket, &request.key);
    let Some(copy) = state
        .copies
        .get_mut(&destination)
        .filter(|copy| copy.status == "pending")
    else {
        return;
    };
    if copy.polls_left > 0 {
        copy.polls_left -= 1;
        return;
    }
    // A change to the source fails the copy and leaves the destination empty.
    let unchanged = state
        .objects
        .get(&copy.source)
        .is_some_and(|now| now.etag == copy.original.etag);
    copy.status = if unchanged { "success" } else { "failed" };
    if let Some(blob) = state.objects.get_mut(&destination).filter(|_| unchanged) {
        blob.bytes = copy.original.bytes.clone();
        blob.sparse = copy.original.sparse;
        blob.etag = etag;
    }
}

/// Refuses a change to the destination of a pending copy.
pub fn settled(request: &Request, state: &State) -> Reply<()> {
    match state.copies.get(&name(&request.bucket, &request.key)) {
        Some(copy) if copy.status == "pending" => refuse(
            409,
            "PendingCopyOperation",
            "There is currently a pending copy operation.",
        ),
        _ => Ok(()),
    }
}

/// Adds the state of the copy that wrote the blob, if one did.
pub fn described(response: Response, request: &Request, state: &State) -> Response {
    let Some(copy) = state.copies.get(&name(&request.bucket, &request.key)) else {
        return response;
    };
    let failure = "412 SourceConditionNotMet \"Copy failed when reading the source.\"";
    response
        .header("x-ms-copy-id", copy.id)
        .header("x-ms-copy-status", copy.status)
        .header_if(
            "x-ms-copy-status-description",
            (copy.status == "failed").then_some(failure),
        )
}
