//! Reads the S3 data events in CloudTrail's log files.

use serde_json::{Map, Value};

use super::collector::Collector;
use super::keys::{self, decoded};
use super::{Access, Input, Place, Record, json_records, shown, time};

pub(super) fn read(input: &Input, collector: &mut Collector) -> Result<(), String> {
    let mut lines = input.lines()?;
    let flow = json_records::each_object(&mut lines, &mut |line, event| {
        collector.take(line, event.and_then(records))
    });
    if flow.is_continue() {
        collector.end(lines.read_failure());
    }
    Ok(())
}

/// The accesses of one event. A copy has two: the read of its source and the write of its target.
fn records(event: Map<String, Value>) -> Result<Vec<Record>, String> {
    let whole = Value::Object(event);
    // EventBridge delivers the event inside its own.
    let event = whole.get("detail").unwrap_or(&whole);
    let (Some(name), Some(time)) = (event["eventName"].as_str(), event["eventTime"].as_str())
    else {
        return Err("the record has no eventName or no eventTime".to_owned());
    };
    let (at, span) = time::parse(time, None)
        .map_err(|fault| format!("eventTime is {}, which {fault}", shown(time)))?;
    let (request, extra) = (&event["requestParameters"], &event["additionalEventData"]);
    let is_of_s3 = event["eventSource"]
        .as_str()
        .is_none_or(|source| source == "s3.amazonaws.com");
    let has_failed = event["errorCode"]
        .as_str()
        .is_some_and(|code| !code.is_empty());
    let (is_write, is_copy) = match name {
        _ if !is_of_s3 || has_failed => return Ok(Vec::new()),
        // S3's own read of a copy's source, which the copy's event stands for.
        "GetObject"
            if event["userAgent"] == "AWS Internal"
                && extra["bytesTransferredOut"].as_f64() == Some(0.0) =>
        {
            return Ok(Vec::new());
        }
        "GetObject" | "SelectObjectContent" => (false, false),
        "PutObject" | "PostObject" | "CompleteMultipartUpload" => (true, false),
        "CopyObject" | "UploadPartCopy" => (true, true),
        _ => return Ok(Vec::new()),
    };
    let (Some(bucket), Some(key)) = (request["bucketName"].as_str(), request["key"].as_str())
    else {
        return Err(format!(
            "the {name} event has no bucketName or no key in its requestParameters"
        ));
    };
    if key.contains(char::REPLACEMENT_CHARACTER) {
        return Err("the key is not UTF-8; pass the file's encoding".to_owned());
    }
    let id = event["requestID"].as_str().or(event["eventID"].as_str());
    let access = Access {
        at,
        span,
        place: keys::place(Some(bucket), [key.into(), decoded(key)]),
        is_write,
        is_copy,
        count: 1.0,
        // A select scans more than it sends.
        bytes: (extra["bytesTransferredOut"].as_f64())
            .filter(|bytes| name == "GetObject" && *bytes >= 0.0)
            .map(|bytes| bytes as u64),
        id: id.map(str::to_owned),
        user_agent: event["userAgent"].as_str().map(str::to_owned),
        ..Access::default()
    };
    let source = request["x-amz-copy-source"].as_str().filter(|_| is_copy);
    let source = source.and_then(copy_source).map(|place| Access {
        place,
        is_write: false,
        bytes: request["x-amz-copy-source-range"].as_str().and_then(length),
        ..access.clone()
    });
    let accesses = source.into_iter().chain([access]);
    let of_objects = accesses.filter(|access| keys::is_object(&access.place.key));
    Ok(of_objects.map(Record::Access).collect())
}

/// The object that a header such as `bucket/a%20b.csv?versionId=1` names.
fn copy_source(header: &str) -> Option<Place> {
    let path = header.split("?versionId=").next()?;
    let plain = decoded(path);
    let (bucket, key) = plain.trim_start_matches('/').split_once('/')?;
    Some(keys::place(Some(bucket), [key.into()]))
}

/// The length of a range such as `bytes=0-99`.
fn length(range: &str) -> Option<u64> {
    let (first, last) = range.strip_prefix("bytes=")?.split_once('-')?;
    let span = last.parse::<u64>().ok()?.checked_sub(first.parse().ok()?)?;
    span.checked_add(1)
}
