//! An S3 bucket's region and configuration.

use super::super::http::{Reply, element, element_if, not_mocked};
use super::super::{Request, Response, State};
use super::{auth_field, lock};

pub fn with_region(response: Response, state: &State) -> Response {
    let region = Some(state.settings.region.as_str()).filter(|region| !region.is_empty());
    response.header("x-amz-bucket-region", region.unwrap_or("us-east-1"))
}

/// The redirect has no `Location`, so an HTTP library cannot follow it.
pub fn check_region(request: &Request, state: &State) -> Reply<()> {
    let region = &state.settings.region;
    let signed = auth_field(request, "Credential").and_then(|scope| scope.rsplit('/').nth(2));
    if region.is_empty() || signed.is_none_or(|signed| signed == region) {
        return Ok(());
    }
    let message = "The bucket must be addressed using the specified endpoint.";
    let details =
        element_if("Endpoint", request.header("host")) + &element("Bucket", &request.bucket);
    let redirect = Response::error(301, "PermanentRedirect", message).body(details);
    Err(with_region(redirect, state))
}

pub fn configuration(request: &Request, state: &State, name: &str) -> Reply {
    let (settings, ok) = (&state.settings, Response::new(200));
    let given = |xml: String| {
        Response::new(200)
            .header("content-type", "application/xml")
            .body(xml)
    };
    let (found, code) = match name {
        "versioning" => {
            let status = element_if("Status", settings.versioning.then_some("Enabled"));
            return Ok(ok.xml("VersioningConfiguration", &status));
        }
        "lifecycle" => (
            settings.lifecycle.clone().map(given),
            "NoSuchLifecycleConfiguration",
        ),
        "replication" => (
            settings.replication.clone().map(given),
            "ReplicationConfigurationNotFoundError",
        ),
        "object-lock" => (
            lock::configuration(state),
            "ObjectLockConfigurationNotFoundError",
        ),
        "ownershipControls" => {
            let rule = format!(
                "<Rule>{}</Rule>",
                element("ObjectOwnership", &settings.ownership)
            );
            let controls =
                (!settings.ownership.is_empty()).then(|| ok.xml("OwnershipControls", &rule));
            (controls, "OwnershipControlsNotFoundError")
        }
        _ => return not_mocked(request),
    };
    found.ok_or_else(|| Response::error(404, code, "The configuration does not exist."))
}
