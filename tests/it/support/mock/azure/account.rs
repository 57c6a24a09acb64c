//! The properties of an Azure account, its blob service and its containers.

use super::super::http::{element, element_if};
use super::super::{Response, State};

pub fn information(state: &State) -> Response {
    let settings = &state.settings;
    let (sku, kind) = if settings.premium {
        ("Premium_LRS", "BlockBlobStorage")
    } else {
        ("Standard_LRS", "StorageV2")
    };
    Response::new(200)
        .header(
            "x-ms-sku-name",
            settings.replication.as_deref().unwrap_or(sku),
        )
        .header("x-ms-account-kind", kind)
        .header("x-ms-is-hns-enabled", settings.hierarchical)
}

/// Does not show versioning.
pub fn service(state: &State) -> Response {
    let days = state.settings.soft_delete_seconds.div_ceil(86_400);
    let policy = element("Enabled", days > 0) + &element_if("Days", (days > 0).then_some(days));
    let xml = format!("<DeleteRetentionPolicy>{policy}</DeleteRetentionPolicy>");
    Response::new(200)
        .xml("StorageServiceProperties", &xml)
        .with_bom()
}

/// Does not show how long the policy retains a blob.
pub fn container(state: &State) -> Response {
    let immutable = state.settings.default_retention_days.is_some();
    Response::new(200)
        .header("x-ms-has-immutability-policy", immutable)
        .header("x-ms-has-legal-hold", false)
        .header("x-ms-immutable-storage-with-versioning-enabled", false)
}
