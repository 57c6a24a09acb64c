//! The permissions that each GCS call needs, in either API.

use super::super::http::{Reply, refuse};
use super::super::{Request, State};

pub fn need(request: &Request, state: &State, permission: &str, key: &str) -> Reply<()> {
    if state.settings.denies(permission, key) {
        let code = if request.is_json_api() {
            "forbidden"
        } else {
            "AccessDenied"
        };
        return refuse(
            403,
            code,
            &format!("The caller does not have storage.{permission} access."),
        );
    }
    Ok(())
}

/// A copy checks its source itself.
pub fn authorize(request: &Request, state: &State) -> Reply<()> {
    let need = |permission| need(request, state, permission, request.scope());
    let segments: Vec<_> = request.path.split('/').skip(3).collect();
    let json = if request.is_json_api() {
        &segments[..]
    } else {
        &[]
    };
    let has = |name| request.param(name).is_some();
    match (request.method.as_str(), json) {
        ("GET", ["b", _]) => need("buckets.get"),
        ("GET", ["b", _, "o", _, "acl"]) => need("objects.get").and(need("objects.getIamPolicy")),
        ("GET", _) if request.key.is_empty() => need("objects.list"),
        ("GET" | "HEAD", _) => need("objects.get"),
        ("DELETE", _) if has("uploadId") => Ok(()),
        ("DELETE", _) => need("objects.delete"),
        _ if has("uploads") || has("partNumber") => need("objects.create"),
        _ if state.get(&request.bucket, &request.key).is_none() => need("objects.create"),
        _ => need("objects.create").and(need("objects.delete")),
    }
}
