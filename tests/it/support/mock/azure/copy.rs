//! The calls that read a source URL before they answer.

use url::Url;

use super::super::common;
use super::super::http::{Reply, refuse};
use super::super::object::Pairs;
use super::super::parts::Part;
use super::super::{Provider, Request, State, Stored};
use super::write::{commit, requested};
use super::{archived, data_lake, find, permits, rights, version};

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
    if !permits(read, 'r') || state.settings.denies("blobs/read", &read.key) {
        return unverified(403, "The source's credentials do not allow reads.");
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
    if state.settings.firewall {
        return unverified(
            403,
            "This request is not authorized to perform this operation.",
        );
    }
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

/// Leases, holds and the group stay with the source.
fn content_headers(source: &Stored) -> Pairs {
    let mut headers = source.headers.clone();
    headers.retain(|name, _| !name.starts_with("x-ms-"));
    headers
}

/// Copy Blob From URL takes the source's content headers, and its metadata unless some is given.
pub fn whole(request: &Request, state: &mut State) -> Reply {
    // Undocumented, so this takes the worst case.
    data_lake::check_origin(request, state)?;
    let source = url_source(request, &source_request(request)?, state)?;
    if source.size() > 256 << 20 {
        return unverified(409, "The source is larger than 256 MiB.");
    }
    let mut blob = requested(request, state, source.content())?;
    blob.headers = content_headers(source);
    if blob.metadata.is_empty() {
        blob.metadata = source.metadata.clone();
    }
    let mut response = commit(request, state, blob)?;
    response.status = 202;
    Ok(response.header("x-ms-copy-status", "success"))
}

/// Whether the source's metadata is copied is not documented clearly, so here it is not.
pub fn put_blob_from_url(request: &Request, state: &mut State) -> Reply {
    if version(request) < "2020-04-08" {
        return refuse(400, "UnsupportedHeader", "The version is too old.");
    }
    let read = source_request(request)?;
    let source = url_source(request, &read, state)?;
    if source.size() > 5000 << 20 {
        return unverified(409, "The source is larger than 5000 MiB.");
    }
    let mut content = source.content();
    if request.header("x-ms-copy-source-blob-properties") != Some("false") {
        content.headers = content_headers(source);
    }
    let mut blob = requested(request, state, content)?;
    if request.header("x-ms-copy-source-tag-option") == Some("COPY") {
        if !blob.tags.is_empty() {
            return refuse(409, "InvalidHeaderValue", "Tags are both given and copied.");
        }
        rights::need(&read, state, "tags/read")?;
        rights::need(request, state, "tags/write")?;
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
