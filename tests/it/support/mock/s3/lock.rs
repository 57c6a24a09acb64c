//! S3 Object Lock. It guards versions, so it stops neither an overwrite nor a plain delete.

use super::super::common::iso_date;
use super::super::http::{Reply, element, element_if, refuse};
use super::super::{Request, Response, State, Stored};

const MODE: &str = "x-amz-object-lock-mode";
const UNTIL: &str = "x-amz-object-lock-retain-until-date";
const DEFAULT_MODE: &str = "COMPLIANCE";

fn enabled(state: &State) -> bool {
    state.settings.object_lock || state.settings.default_retention_days.is_some()
}

pub fn configuration(state: &State) -> Option<Response> {
    let mut xml = element("ObjectLockEnabled", "Enabled");
    if let Some(days) = state.settings.default_retention_days {
        let retention = element("Mode", DEFAULT_MODE) + &element("Days", days);
        xml += &format!("<Rule><DefaultRetention>{retention}</DefaultRetention></Rule>");
    }
    enabled(state).then(|| Response::new(200).xml("ObjectLockConfiguration", &xml))
}

pub fn apply_default(state: &State, object: &mut Stored) {
    if let (Some(until), None) = (state.settings.retains_until(object), object.header(MODE)) {
        object.headers.insert(MODE.into(), DEFAULT_MODE.into());
        object.headers.insert(UNTIL.into(), iso_date(until));
    }
}

/// Bytes that will be retained need a checksum. The signature's digest does not count.
pub fn check_upload(request: &Request, state: &State) -> Reply<()> {
    let retained =
        state.settings.default_retention_days.is_some() || request.header(MODE).is_some();
    let mut checksums = request.prefixed("x-amz-checksum-");
    checksums.retain(|name, _| !["algorithm", "mode", "type"].contains(&name.as_str()));
    if retained && checksums.is_empty() && request.header("content-md5").is_none() {
        let message = "Content-MD5 OR x-amz-checksum- HTTP header is required for Put Object \
                       requests with Object Lock parameters";
        return refuse(400, "InvalidRequest", message);
    }
    Ok(())
}

pub fn retention(state: &State, object: &Stored) -> Reply {
    let xml = element_if("Mode", object.header(MODE))
        + &element_if("RetainUntilDate", object.header(UNTIL));
    answer(state, "Retention", &xml)
}

pub fn legal_hold(state: &State, object: &Stored) -> Reply {
    let status = object.header("x-amz-object-lock-legal-hold");
    answer(state, "LegalHold", &element_if("Status", status))
}

fn answer(state: &State, root: &str, xml: &str) -> Reply {
    match xml {
        "" if enabled(state) => refuse(
            404,
            "NoSuchObjectLockConfiguration",
            "The object has no lock.",
        ),
        "" => refuse(
            400,
            "InvalidRequest",
            "Bucket is missing Object Lock Configuration",
        ),
        _ => Ok(Response::new(200).xml(root, xml)),
    }
}
