//! What a hierarchical namespace adds: owners, ACLs, and files that take no blocks.

use super::super::common::{self, http_date};
use super::super::http::{Reply, refuse};
use super::super::{BUCKET_OWNER, Request, Response, State, Stored};
use super::{condition_not_met, find, rights};

const GROUP: &str = "x-ms-group";
const DEFAULT_GROUP: &str = "$superuser";
const DEFAULT_ACL: &str = "user::rw-,group::r--,other::---";

/// Refuses to write over a file that the Data Lake API made.
pub fn check_origin(request: &Request, state: &State) -> Reply<()> {
    match state.get(&request.bucket, &request.key) {
        Some(blob) if blob.data_lake => refuse(
            409,
            "BlobOperationNotSupported",
            "Blob operation is not supported.",
        ),
        _ => Ok(()),
    }
}

fn entries(blob: &Stored) -> Vec<String> {
    let acl = blob.acl.as_deref().unwrap_or(DEFAULT_ACL);
    acl.split(',').map(String::from).collect()
}

/// The entries that the permissions stand for. A mask takes the group's place.
fn classes(entries: &[String]) -> [&'static str; 3] {
    let masked = entries.iter().any(|entry| entry.starts_with("mask::"));
    [
        "user::",
        if masked { "mask::" } else { "group::" },
        "other::",
    ]
}

pub fn described(response: Response, blob: &Stored) -> Response {
    let entries = entries(blob);
    let bits = |class| {
        entries
            .iter()
            .find_map(|entry| entry.strip_prefix(class))
            .unwrap_or("---")
    };
    let extended = if entries.len() > 3 { "+" } else { "" };
    response
        .header("x-ms-owner", blob.owner_id())
        .header(GROUP, blob.header(GROUP).unwrap_or(DEFAULT_GROUP))
        .header(
            "x-ms-permissions",
            classes(&entries).map(bits).concat() + extended,
        )
        .header("x-ms-acl", entries.join(","))
}

/// The blob's ACL after a change to permissions such as `rw-r-----`.
fn with_permissions(blob: &Stored, permissions: &str) -> Reply<String> {
    let bits = permissions.trim_end_matches('+');
    if bits.len() != 9 || !bits.is_ascii() {
        return refuse(400, "NotMocked", "Permissions that are not symbolic.");
    }
    let mut entries = entries(blob);
    for (at, class) in classes(&entries).into_iter().enumerate() {
        for entry in entries.iter_mut().filter(|entry| entry.starts_with(class)) {
            *entry = format!("{class}{}", &bits[at * 3..][..3]);
        }
    }
    Ok(entries.join(","))
}

pub fn set_access_control(request: &Request, state: &mut State) -> Reply {
    if !state.settings.hierarchical {
        return refuse(
            400,
            "HierarchicalNamespaceNotEnabled",
            "The account is flat.",
        );
    }
    let mut blob = find(request, state)?.clone();
    if let Some(owner) = request
        .header("x-ms-owner")
        .filter(|&id| id != blob.owner_id())
    {
        rights::need(request, state, "manageOwnership")?;
        blob.owner = (owner != BUCKET_OWNER).then(|| owner.into());
    }
    if common::unmet(request, "", &blob).is_some() {
        return condition_not_met();
    }
    let acl = match (
        request.header("x-ms-acl"),
        request.header("x-ms-permissions"),
    ) {
        (Some(_), Some(_)) => {
            return refuse(400, "InvalidInput", "Give an ACL or permissions, not both.");
        }
        (None, Some(permissions)) => Some(with_permissions(&blob, permissions)?),
        (acl, None) => acl.map(String::from).or(blob.acl),
    };
    blob.acl = acl.filter(|acl| acl != DEFAULT_ACL);
    match request.header(GROUP) {
        Some(DEFAULT_GROUP) => blob.headers.remove(GROUP),
        Some(group) => blob.headers.insert(GROUP.into(), group.into()),
        None => None,
    };
    let blob = state.put(&request.bucket, &request.key, blob);
    Ok(Response::new(200)
        .header("etag", blob.quoted_etag())
        .header("last-modified", http_date(blob.modified)))
}
