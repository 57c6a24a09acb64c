//! Holds and retention, which stop GCS's deletes and overwrites.

use chrono::{DateTime, Utc};
use serde_json::{Value, json};

use super::super::common::iso_date;
use super::super::http::{Reply, refuse};
use super::super::object::Pairs;
use super::super::{Request, State, Stored};

const EVENT_HOLD: &str = "eventBasedHold";
const HOLDS: [(&str, &str); 2] = [("temporaryHold", "Temporary"), (EVENT_HOLD, "Event-Based")];
const UNTIL: &str = "retainUntilTime";

/// Leaves out the entries that stand for locks, which are neither sent as headers nor copied.
pub fn without_locks(mut headers: Pairs) -> Pairs {
    headers.retain(|name, _| name != UNTIL && HOLDS.iter().all(|hold| hold.0 != name));
    headers
}

fn held(object: &Stored, field: &str) -> Option<bool> {
    object.header(field).map(|value| value == "true")
}

/// Adds the locks to an object's resource.
pub fn describe(state: &State, object: &Stored, resource: &mut Value) {
    for (field, _) in HOLDS {
        resource[field] = json!(held(object, field));
    }
    if let Some(until) = object.header(UNTIL) {
        resource["retention"] = json!({"mode": "Unlocked", UNTIL: until});
    }
    // The policy's clock starts only when an event-based hold is released.
    if held(object, EVENT_HOLD) != Some(true) {
        resource["retentionExpirationTime"] =
            json!(state.settings.retains_until(object).map(iso_date));
    }
}

/// Gives a new object the locks that its resource asks for.
pub fn apply(resource: &Value, object: &mut Stored) {
    for (field, _) in HOLDS {
        if let Some(on) = resource[field].as_bool() {
            object.headers.insert(field.into(), on.to_string());
        }
    }
    if let Some(until) = resource["retention"][UNTIL].as_str() {
        object.headers.insert(UNTIL.into(), until.into());
    }
}

/// Whether the request's object, if there is one, may go. Conditions are checked before this.
pub fn check(request: &Request, state: &State) -> Reply<()> {
    let Some(object) = state.get(&request.bucket, &request.key) else {
        return Ok(());
    };
    let locked = |json, xml, why: String| {
        let message = format!("Object '{}/{}' is {why}", request.bucket, request.key);
        refuse(
            403,
            if request.is_json_api() { json } else { xml },
            &message,
        )
    };
    if let Some((_, kind)) = HOLDS.iter().find(|hold| held(object, hold.0) == Some(true)) {
        let why = format!(
            "under active {kind} hold and cannot be deleted, overwritten or archived until hold \
             is removed."
        );
        // The reason is that of a missing permission.
        return locked("forbidden", "ObjectUnderActiveHold", why);
    }
    let own = object.header(UNTIL);
    let own = own.map(|time| time.parse::<DateTime<Utc>>().expect("an RFC 3339 time"));
    match own.max(state.settings.retains_until(object)) {
        Some(until) if until > Utc::now() => {
            let why = format!(
                "subject to bucket's retention policy or object retention and cannot be deleted \
                 or overwritten until {}",
                iso_date(until)
            );
            locked("retentionPolicyNotMet", "RetentionPolicyNotMet", why)
        }
        _ => Ok(()),
    }
}
