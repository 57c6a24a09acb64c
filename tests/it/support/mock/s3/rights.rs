//! The permissions that each S3 call needs.

use super::super::http::{Reply, refuse};
use super::super::{Request, Response, State};

pub fn need(state: &State, permission: &str, key: &str) -> Reply<()> {
    if state.settings.denies(permission, key) {
        let message = format!("User is not authorized to perform: s3:{permission}");
        return refuse(403, "AccessDenied", &message);
    }
    Ok(())
}

/// `names` are the parameters that select the call. A copy checks its source itself.
pub fn authorize(request: &Request, state: &State, names: &[&str]) -> Reply<()> {
    let need = |permission| need(state, permission, request.scope());
    need(match (request.method.as_str(), names) {
        ("GET", ["versioning"]) => "GetBucketVersioning",
        ("GET", ["lifecycle"]) => "GetLifecycleConfiguration",
        ("GET", ["replication"]) => "GetReplicationConfiguration",
        ("GET", ["object-lock"]) => "GetBucketObjectLockConfiguration",
        ("GET", ["ownershipControls"]) => "GetBucketOwnershipControls",
        ("GET" | "HEAD", _) if request.key.is_empty() => "ListBucket",
        ("GET", ["acl"]) => "GetObjectAcl",
        ("GET", ["tagging"]) => "GetObjectTagging",
        ("GET", ["retention"]) => "GetObjectRetention",
        ("GET", ["legal-hold"]) => "GetObjectLegalHold",
        ("GET", ["annotation", "annotationName"]) => "GetObjectAnnotation",
        ("GET", ["annotation", ..]) => "ListObjectAnnotations",
        ("GET" | "HEAD", _) => {
            // Only those who may list learn that a key is missing.
            if state.get(&request.bucket, &request.key).is_none() {
                need("ListBucket")?;
            }
            "GetObject"
        }
        ("PUT", ["annotation", ..]) => "PutObjectAnnotation",
        ("PUT", _) | ("POST", ["uploads" | "uploadId"]) => "PutObject",
        ("DELETE", ["uploadId"]) => "AbortMultipartUpload",
        ("DELETE", _) => "DeleteObject",
        _ => return Ok(()),
    })?;
    if request.header("x-amz-acl").is_some() || !request.prefixed("x-amz-grant-").is_empty() {
        need("PutObjectAcl")?;
    }
    if request.header("x-amz-tagging").is_some() {
        need("PutObjectTagging")?;
    }
    Ok(())
}

/// A read leaves out, silently, the headers that need a permission of their own.
pub fn redact(mut response: Response, state: &State, key: &str) -> Response {
    response.headers.retain(|name, _| {
        let permission = match name.as_str() {
            "x-amz-tagging-count" => "GetObjectTagging",
            "x-amz-object-lock-legal-hold" => "GetObjectLegalHold",
            name if name.starts_with("x-amz-object-lock-") => "GetObjectRetention",
            _ => return true,
        };
        !state.settings.denies(permission, key)
    });
    response
}
