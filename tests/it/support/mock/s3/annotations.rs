//! S3 annotations: named texts that hang on an object without changing it.

use super::super::common::{iso_date, md5_hex, names};
use super::super::http::{Reply, element, element_if, refuse};
use super::super::{Request, Response, State, Stored};
use super::find_version;
use super::write::precondition_failed;

fn etag(text: &str) -> String {
    format!("\"{}\"", md5_hex(text))
}

pub fn are_copied(request: &Request) -> Reply<bool> {
    match request.header("x-amz-object-annotation-directive") {
        None | Some("COPY") => Ok(true),
        Some("EXCLUDE") => Ok(false),
        Some(_) => refuse(400, "InvalidArgument", "Unknown directive."),
    }
}

pub fn list(request: &Request, state: &State, object: &Stored) -> Reply {
    let param = |name| request.param(name).unwrap_or("");
    let asked = request.param("max-annotation-results");
    let Ok(limit @ 1..=1000) = asked.map_or(Ok(1000), str::parse::<usize>) else {
        return refuse(
            400,
            "InvalidArgument",
            "A page holds 1 to 1000 annotations.",
        );
    };
    let mut rest = object.annotations.iter().filter(|(name, _)| {
        name.starts_with(param("annotation-prefix")) && name.as_str() >= param("continuation-token")
    });
    let entry = |(name, text): (&String, &String)| {
        let xml = element("AnnotationName", name)
            + &element("LastModified", iso_date(object.modified))
            + &element("ETag", etag(text))
            + &element("Size", text.len());
        format!("<AnnotationEntry>{xml}</AnnotationEntry>")
    };
    let page = rest.by_ref().take(limit.min(state.settings.page_size));
    let entries: Vec<_> = page.map(entry).collect();
    let xml = format!("<Annotations>{}</Annotations>", entries.concat())
        + &element("Bucket", &request.bucket)
        + &element("Key", &request.key)
        + &element("AnnotationCount", entries.len())
        + &element_if("NextContinuationToken", rest.next().map(|next| next.0));
    Ok(Response::new(200).xml("ListObjectAnnotationsOutput", &xml))
}

pub fn get(request: &Request, object: &Stored) -> Reply {
    let name = request.param("annotationName").unwrap_or("");
    match object.annotations.get(name) {
        Some(text) => Ok(Response::new(200)
            .header("etag", etag(text))
            .body(text.clone())),
        None => refuse(404, "NoSuchAnnotation", "The annotation does not exist."),
    }
}

pub fn put(request: &Request, state: &mut State) -> Reply {
    let object = find_version(request, state)?;
    let condition = request.header("x-amz-object-if-match");
    if condition.is_some_and(|etag| !names(etag, object)) {
        return precondition_failed();
    }
    let name = request.param("annotationName").unwrap_or("");
    if name.is_empty() || name.starts_with("aws") || name.starts_with("s3") {
        return refuse(400, "InvalidAnnotationName", "The name is not valid.");
    }
    let Ok(text) = str::from_utf8(&request.body) else {
        return refuse(415, "UnsupportedMediaType", "An annotation is UTF-8.");
    };
    if !(1..=1 << 20).contains(&text.len()) {
        return refuse(400, "InvalidRequest", "An annotation holds 1 B to 1 MiB.");
    }
    state.update(&request.bucket, &request.key, |object| {
        object.annotations.insert(name.into(), text.into());
    });
    Ok(Response::new(200).header("etag", etag(text)))
}
