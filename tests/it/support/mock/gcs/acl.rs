//! The ACLs of GCS objects.

use serde_json::{Value, json};

use super::super::http::{Reply, refuse};
use super::super::{State, Stored};

/// The role and entity that every object has, so that an ACL is never empty.
const OWNER: (&str, &str) = ("OWNER", "user-owner@example.com");

pub fn check_enabled(state: &State) -> Reply<()> {
    if state.settings.uniform_access {
        let message = "Cannot use ACLs when uniform bucket-level access is enabled.";
        return refuse(400, "invalid", message);
    }
    Ok(())
}

pub fn entries(object: &Stored) -> Value {
    let grants = object.grants.iter();
    let grants = grants.map(|(role, entity)| (role.as_str(), entity.as_str()));
    let all = [OWNER].into_iter().chain(grants);
    all.map(|(role, entity)| json!({"entity": entity, "role": role}))
        .collect()
}

/// Adds the ACL to a full resource. Nothing tells a missing permission from uniform access.
pub fn describe(state: &State, key: &str, object: &Stored, resource: &mut Value) {
    if !state.settings.uniform_access && !state.settings.denies("objects.getIamPolicy", key) {
        resource["acl"] = entries(object);
        resource["owner"] = json!({"entity": OWNER.1});
    }
}

/// Gives a new object the ACL that its resource asks for.
pub fn apply(state: &State, resource: &Value, object: &mut Stored) -> Reply<()> {
    if let Some(entries) = resource["acl"].as_array() {
        check_enabled(state)?;
        object.grants = entries
            .iter()
            .filter_map(|entry| entry["role"].as_str().zip(entry["entity"].as_str()))
            .filter(|&grant| grant != OWNER)
            .map(|(role, entity)| (role.into(), entity.into()))
            .collect();
    }
    Ok(())
}
