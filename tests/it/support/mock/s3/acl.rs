//! Who owns an S3 object, and its ACL.

use super::super::http::{Reply, element, refuse};
use super::super::{BUCKET_OWNER, Request, Response, State, Stored};

type Grant = (String, String);

const HAND_OVER: &str = "bucket-owner-full-control";

fn enforced(state: &State) -> bool {
    state.settings.ownership == "BucketOwnerEnforced"
}

fn full_control(id: &str) -> Grant {
    ("FULL_CONTROL".into(), format!("id={id}"))
}

/// Gives a new object its owner and grants.
pub fn apply(request: &Request, state: &State, object: &mut Stored) -> Reply<()> {
    let canned = request.header("x-amz-acl");
    let mut grants = header_grants(request)?;
    if let Some(canned) = canned {
        if !grants.is_empty() {
            let message = "Specifying both Canned ACLs and Header Grants is not allowed";
            return refuse(400, "InvalidRequest", message);
        }
        grants.extend(canned_grant(canned)?);
    }
    if enforced(state) {
        if (canned.is_some() || !grants.is_empty()) && grants != [full_control(BUCKET_OWNER)] {
            return refuse(
                400,
                "AccessControlListNotSupported",
                "The bucket does not allow ACLs",
            );
        }
        return Ok(());
    }
    // An equal grant by header does not hand the object over.
    if state.settings.ownership != "BucketOwnerPreferred" || canned != Some(HAND_OVER) {
        object.owner = state.settings.writer();
    }
    grants.retain(|grant| *grant != full_control(object.owner_id()));
    object.grants = grants;
    Ok(())
}

fn canned_grant(name: &str) -> Reply<Option<Grant>> {
    let read = |grantee| Some(("READ".into(), grantee));
    let group = |name| format!("uri=http://acs.amazonaws.com/groups/global/{name}");
    Ok(match name {
        "private" => None,
        "public-read" => read(group("AllUsers")),
        "authenticated-read" => read(group("AuthenticatedUsers")),
        "bucket-owner-read" => read(format!("id={BUCKET_OWNER}")),
        HAND_OVER => Some(full_control(BUCKET_OWNER)),
        _ => return refuse(400, "InvalidArgument", "The canned ACL is not valid."),
    })
}

fn header_grants(request: &Request) -> Reply<Vec<Grant>> {
    let mut grants = Vec::new();
    for (permission, grantees) in request.prefixed("x-amz-grant-") {
        let known = ["read", "read-acp", "write-acp", "full-control"].contains(&&*permission);
        for grantee in grantees.split(',') {
            let grantee = grantee.trim().replace('"', "");
            if !known || !matches!(grantee.split_once('='), Some(("id" | "uri", _))) {
                return refuse(400, "InvalidArgument", "The grant is not valid.");
            }
            grants.push((permission.to_uppercase().replace('-', "_"), grantee));
        }
    }
    Ok(grants)
}

pub fn show(state: &State, object: &Stored) -> Response {
    let (id, grants) = if enforced(state) {
        (BUCKET_OWNER, &[][..])
    } else {
        (object.owner_id(), &object.grants[..])
    };
    let owner = full_control(id);
    let mut xml = format!("<Owner>{}</Owner><AccessControlList>", element("ID", id));
    let others = grants.iter().filter(|&grant| *grant != owner);
    for (permission, grantee) in [&owner].into_iter().chain(others) {
        let (kind, grantee) = match grantee.split_once('=') {
            Some(("id", id)) => ("CanonicalUser", element("ID", id)),
            Some(("uri", uri)) => ("Group", element("URI", uri)),
            _ => panic!("{grantee} starts with neither id= nor uri="),
        };
        let namespace = r#"xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance""#;
        xml += &format!(r#"<Grant><Grantee {namespace} xsi:type="{kind}">{grantee}</Grantee>"#);
        xml += &(element("Permission", permission) + "</Grant>");
    }
    Response::new(200).xml("AccessControlPolicy", &(xml + "</AccessControlList>"))
}
