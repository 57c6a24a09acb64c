//! What the three services do alike: reads, listings, tags and formats.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use chrono::{DateTime, SecondsFormat, Utc};
use md5::{Digest, Md5};
use quick_xml::events::Event;

use super::http::{Reply, element, form, refuse};
use super::object::Pairs;
use super::{Request, Response, State, Stored};

pub const CONTENT_HEADERS: [&str; 5] = [
    "cache-control",
    "content-disposition",
    "content-encoding",
    "content-language",
    "content-type",
];

pub fn md5_hex(bytes: impl AsRef<[u8]>) -> String {
    format!("{:x}", Md5::digest(bytes))
}

pub fn md5_base64(bytes: impl AsRef<[u8]>) -> String {
    BASE64_STANDARD.encode(Md5::digest(bytes))
}

pub fn http_date(time: DateTime<Utc>) -> String {
    time.format("%a, %d %b %Y %H:%M:%S GMT").to_string()
}

pub fn iso_date(time: DateTime<Utc>) -> String {
    time.to_rfc3339_opts(SecondsFormat::Millis, true)
}

/// Those of `names` that the request has, each after `prefix`.
pub fn pick(request: &Request, prefix: &str, names: &[&str]) -> Pairs {
    let mut headers = request.prefixed(prefix);
    headers.retain(|name, _| names.contains(&name.as_str()));
    headers
}

/// Whether a condition such as `If-Match` names the object. Listings differ in their quotes.
pub fn names(condition: &str, object: &Stored) -> bool {
    let mut etags = condition.split(',').map(str::trim);
    etags.any(|etag| etag == "*" || etag.trim_matches('"') == object.etag)
}

/// The status that the conditional headers starting with `prefix` give to a read, if they fail.
pub fn unmet(request: &Request, prefix: &str, object: &Stored) -> Option<u16> {
    let header = |name| request.header(&format!("{prefix}{name}"));
    let modified_since = |name| {
        let time = DateTime::parse_from_rfc2822(header(name)?).ok()?;
        Some(object.modified.timestamp() > time.timestamp())
    };
    let changed = header("if-match").map(|etags| !names(etags, object));
    let fresh = header("if-none-match").map(|etags| !names(etags, object));
    if changed.or(modified_since("if-unmodified-since")) == Some(true) {
        Some(412)
    } else if fresh.or(modified_since("if-modified-since")) == Some(false) {
        Some(304)
    } else {
        None
    }
}

/// `bytes=first-last`, with both ends.
pub fn closed_range(header: &str) -> Option<(u64, u64)> {
    let (first, last) = header.strip_prefix("bytes=")?.split_once('-')?;
    Some((first.parse().ok()?, last.parse().ok()?)).filter(|(first, last)| first <= last)
}

/// Answers GET or HEAD. `failed` is the provider's code for a failed condition.
pub fn read(request: &Request, object: &Stored, meta_prefix: &str, failed: &str) -> Reply {
    let mut response = Response::new(200)
        .header("etag", object.quoted_etag())
        .header("last-modified", http_date(object.modified));
    match unmet(request, "", object) {
        Some(304) => return Err(Response::new(304).header("etag", object.quoted_etag())),
        Some(status) => return refuse(status, failed, "A condition does not hold."),
        None => {}
    }
    response = response
        .header("accept-ranges", "bytes")
        .header("content-type", "application/octet-stream");
    response.headers.extend(object.headers.clone());
    for (name, value) in &object.metadata {
        response = response.header(&format!("{meta_prefix}{name}"), value);
    }

    let size = object.size();
    let (mut start, mut end) = (0, size);
    let range = request.header("x-ms-range").or(request.header("range"));
    if let Some((first, last)) = range.and_then(|r| r.strip_prefix("bytes=")?.split_once('-')) {
        (start, end) = match (first.parse::<u64>(), last.parse::<u64>()) {
            (Ok(first), Ok(last)) => (first, size.min(last.saturating_add(1))),
            (Ok(first), Err(_)) => (first, size),
            (Err(_), Ok(suffix)) => (size.saturating_sub(suffix), size),
            (Err(_), Err(_)) => (size, size),
        };
        if start >= end {
            return refuse(416, "InvalidRange", "The range cannot be satisfied.");
        }
        response.status = 206;
        response = response.header("content-range", format!("bytes {start}-{}/{size}", end - 1));
    }
    response = response.header("content-length", end - start);
    match object.sparse {
        _ if request.method == "HEAD" => Ok(response),
        None => Ok(response.body(object.bytes.slice(start as usize..end as usize))),
        Some(_) if end - start <= 64 << 20 => Ok(response.body(vec![0; (end - start) as usize])),
        Some(_) => refuse(400, "NotMocked", "A download of a sparse object."),
    }
}

/// One page of a listing.
#[derive(Default)]
pub struct Page<'a> {
    pub objects: Vec<(&'a str, &'a Stored)>,
    pub prefixes: Vec<&'a str>,
    pub next: Option<String>,
}

/// Lists the keys that pass `wanted`. `token` and `limit` name the provider's parameters.
pub fn page<'a>(
    request: &Request,
    state: &'a State,
    [token, limit]: [&str; 2],
    wanted: impl Fn(&str) -> bool,
) -> Reply<Page<'a>> {
    let invalid = |name| Response::error(400, "InvalidArgument", &format!("Invalid {name}."));
    // Tokens hold `+`, `/` and `=`, as real ones do, so they only come back whole if encoded.
    let from = match request.param(token).filter(|token| !token.is_empty()) {
        None => Vec::new(),
        Some(text) => text
            .strip_prefix("1+/=")
            .and_then(|text| BASE64_STANDARD.decode(text).ok())
            .ok_or_else(|| invalid(token))?,
    };
    let asked = request.param(limit).map_or(Ok(usize::MAX), str::parse);
    let limit = state
        .settings
        .page_size
        .min(asked.map_err(|_| invalid(limit))?);
    let prefix = request.param("prefix").unwrap_or("");
    let delimiter = request.param("delimiter").filter(|text| !text.is_empty());

    let mut page = Page::default();
    for ((bucket, key), object) in &state.objects {
        let listed = *bucket == request.bucket && key.starts_with(prefix) && wanted(key);
        if !listed || key.as_bytes() < &from[..] {
            continue;
        }
        let folder = delimiter.and_then(|delimiter| {
            let at = key[prefix.len()..].find(delimiter)?;
            Some(&key[..prefix.len() + at + delimiter.len()])
        });
        if folder.is_some() && folder == page.prefixes.last().copied() {
            continue;
        }
        if page.objects.len() + page.prefixes.len() == limit {
            page.next = Some(format!("1+/={}", BASE64_STANDARD.encode(key)));
            break;
        }
        match folder {
            Some(folder) => page.prefixes.push(folder),
            None => page.objects.push((key, object)),
        }
    }
    Ok(page)
}

/// The class that a write lands in, if it names one of `known`.
pub fn class(
    state: &State,
    asked: Option<&str>,
    known: &[&str],
    code: &str,
) -> Reply<Option<String>> {
    match asked {
        Some(class) if !known.contains(&class) => refuse(400, code, "The class is not valid."),
        _ if state.settings.ignore_class => Ok(None),
        _ => Ok(asked.map(String::from)),
    }
}

/// The tags in a header, which holds them as a query string.
pub fn tags(request: &Request, header: &str) -> Reply<Pairs> {
    let text = request.header(header).unwrap_or("");
    let tags = form(text);
    let invalid = |(key, value): (&String, &String)| {
        !(1..=128).contains(&key.chars().count()) || value.chars().count() > 256
    };
    if !text.is_ascii() || tags.len() > 10 || tags.iter().any(invalid) {
        return refuse(400, "InvalidTag", "The tags are not valid.");
    }
    Ok(tags)
}

pub fn tag_set(object: &Stored) -> String {
    let tag = |(key, value)| {
        format!(
            "<Tag>{}{}</Tag>",
            element("Key", key),
            element("Value", value)
        )
    };
    let tags: String = object.tags.iter().map(tag).collect();
    format!("<TagSet>{tags}</TagSet>")
}

/// The path below `root` and the text of each element of an XML body that has no children.
pub fn leaves(request: &Request, root: &str) -> Reply<Vec<(String, String)>> {
    let parse = || {
        let body = str::from_utf8(&request.body).ok()?;
        let mut reader = quick_xml::Reader::from_str(body);
        reader.config_mut().expand_empty_elements = true;
        let (mut path, mut leaves, mut text_start) = (Vec::new(), Vec::new(), None);
        loop {
            let before = reader.buffer_position() as usize;
            match reader.read_event().ok()? {
                Event::Start(tag) => {
                    path.push(String::from_utf8_lossy(tag.local_name().as_ref()).into_owned());
                    text_start = Some(reader.buffer_position() as usize);
                }
                Event::End(_) if path.len() == 1 => return (path[0] == root).then_some(leaves),
                Event::End(_) => {
                    if let Some(start) = text_start.take() {
                        let text = quick_xml::escape::unescape(&body[start..before]).ok()?;
                        leaves.push((path[1..].join("/"), text.into_owned()));
                    }
                    path.pop();
                }
                Event::Eof => return None,
                _ => {}
            }
        }
    };
    parse().ok_or_else(|| Response::error(400, "MalformedXML", "The XML is not well-formed."))
}

/// The texts of the leaves at `path`.
pub fn texts<'a>(leaves: &'a [(String, String)], path: &str) -> Vec<&'a str> {
    let found = leaves.iter().filter(|leaf| leaf.0 == path);
    found.map(|leaf| leaf.1.as_str()).collect()
}
