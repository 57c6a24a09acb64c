//! The role permissions that each Azure call needs.

use super::super::http::{Reply, refuse};
use super::super::{Request, State};

pub fn need(request: &Request, state: &State, permission: &str) -> Reply<()> {
    if state.settings.denies(permission, request.scope()) {
        let message =
            "This request is not authorized to perform this operation using this permission.";
        return refuse(403, "AuthorizationPermissionMismatch", message);
    }
    Ok(())
}

/// A copy checks its source itself.
pub fn authorize(request: &Request, state: &State) -> Reply<()> {
    let need = |permission| need(request, state, permission);
    let (restype, comp) = (request.param("restype"), request.param("comp"));
    need(match (request.method.as_str(), restype, comp) {
        (_, Some("account"), _) => "getInfo",
        (_, Some("service"), _) => "blobServices/read",
        (_, _, Some("batch")) => "containers/write",
        ("GET" | "HEAD", Some("container"), None) => "containers/read",
        ("GET", _, Some("tags")) => "tags/read",
        ("GET" | "HEAD", ..) => "blobs/read",
        ("PUT", ..) => "blobs/write",
        ("DELETE", ..) => "blobs/delete",
        _ => return Ok(()),
    })?;
    if request
        .param("include")
        .is_some_and(|list| list.contains("tags"))
    {
        need("tags/read")?;
    }
    if request.header("x-ms-tags").is_some() {
        need("tags/write")?;
    }
    Ok(())
}
