//! Get Blob, Get Blob Properties and List Blobs.

use super::super::common::{self, http_date, tag_set};
use super::super::http::{Reply, element, element_if};
use super::super::{Request, Response, Restore, State, Stored};
use super::{BLOB_TYPE, archived, blob_archived, blob_type, data_lake, find, version_id};

/// The properties that both a listing and Get Blob Properties show: element, header and value.
fn properties(state: &State, blob: &Stored) -> Vec<(&'static str, &'static str, String)> {
    let tiered = blob_type(blob) == "BlockBlob" && !state.settings.premium;
    let class = blob
        .class
        .as_ref()
        .or(state.settings.default_class.as_ref());
    let tier = tiered.then(|| class.cloned().unwrap_or("Hot".into()));
    let inferred = (tiered && blob.class.is_none()).then(|| "true".into());
    let (status, priority) = match &blob.restore {
        Restore::Rehydrating { to, priority } => (
            Some(format!("rehydrate-pending-to-{}", to.to_lowercase())),
            Some(priority.clone()),
        ),
        _ => (None, None),
    };
    let scope = blob.encryption.as_ref().map(|scope| scope.key.clone());
    let tag_count = (!blob.tags.is_empty()).then(|| blob.tags.len().to_string());
    [
        (
            "Creation-Time",
            "x-ms-creation-time",
            Some(http_date(blob.created)),
        ),
        ("BlobType", BLOB_TYPE, Some(blob_type(blob).into())),
        ("AccessTier", "x-ms-access-tier", tier),
        ("AccessTierInferred", "x-ms-access-tier-inferred", inferred),
        (
            "AccessTierChangeTime",
            "x-ms-access-tier-change-time",
            blob.class_time.map(http_date),
        ),
        ("ArchiveStatus", "x-ms-archive-status", status),
        ("RehydratePriority", "x-ms-rehydrate-priority", priority),
        ("EncryptionScope", "x-ms-encryption-scope", scope),
        ("TagCount", "x-ms-tag-count", tag_count),
    ]
    .into_iter()
    .filter_map(|(element, header, value)| Some((element, header, value?)))
    .collect()
}

pub fn blob(request: &Request, state: &State) -> Reply {
    let blob = find(request, state)?;
    if request.method == "GET" && archived(blob) {
        return blob_archived();
    }
    let mut response = common::read(request, blob, "x-ms-meta-", "ConditionNotMet")?;
    for (_, header, value) in properties(state, blob) {
        // Get Blob does not show the tier.
        if request.method == "HEAD" || !header.starts_with("x-ms-access-tier") {
            response = response.header(header, value);
        }
    }
    if state.settings.hierarchical {
        response = data_lake::described(response, blob);
    }
    Ok(response.header_if("x-ms-version-id", version_id(state, blob)))
}

pub fn list(request: &Request, state: &State) -> Reply {
    let from = request.param("startFrom").unwrap_or("");
    let page = common::page(request, state, ["marker", "maxresults"], |key| key >= from)?;
    let includes = |what| {
        request
            .param("include")
            .is_some_and(|list| list.contains(what))
    };
    let mut entries = Vec::new();
    for (key, blob) in page.objects {
        let mut xml = String::from("<Properties>");
        xml += &element("Last-Modified", http_date(blob.modified));
        // Unlike the header, it has no quotes.
        xml += &element("Etag", &blob.etag);
        xml += &element("Content-Length", blob.size());
        let content_type = blob.header("content-type");
        xml += &element(
            "Content-Type",
            content_type.unwrap_or("application/octet-stream"),
        );
        for (name, _, value) in properties(state, blob) {
            xml += &element(name, value);
        }
        xml += "</Properties>";
        if includes("metadata") {
            let pairs: String = blob.metadata.iter().map(|(k, v)| element(k, v)).collect();
            xml += &format!("<Metadata>{pairs}</Metadata>");
        }
        if includes("tags") && !blob.tags.is_empty() {
            xml += &format!("<Tags>{}</Tags>", tag_set(blob));
        }
        let entry = |id| {
            format!(
                "<Blob>{}{id}{xml}<OrMetadata /></Blob>",
                element("Name", key)
            )
        };
        let mut listed = entry(element_if("VersionId", version_id(state, blob)));
        if includes("snapshots") && blob.snapshots {
            let time = blob.created.format("%Y-%m-%dT%H:%M:%S%.6f0Z");
            listed.insert_str(0, &entry(element("Snapshot", time)));
        }
        entries.push((key, listed));
    }
    for prefix in page.prefixes {
        entries.push((
            prefix,
            format!("<BlobPrefix>{}</BlobPrefix>", element("Name", prefix)),
        ));
    }
    // Blobs and prefixes come interleaved.
    entries.sort();
    let entries: String = entries.into_iter().map(|entry| entry.1).collect();
    let next = page
        .next
        .map_or("<NextMarker />".into(), |next| element("NextMarker", next));
    let xml =
        element_if("Prefix", request.param("prefix")) + &format!("<Blobs>{entries}</Blobs>{next}");
    let root = format!(r#"EnumerationResults ContainerName="{}""#, request.bucket);
    Ok(Response::new(200).xml(&root, &xml).with_bom())
}
