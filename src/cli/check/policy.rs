//! The least permissions with which every function works on a table.

use object_store::path::Path;
use serde_json::{Value, json};

use super::Folders;
use crate::cost::PriceBook;
use crate::storage::bucket::Bucket;

/// The policy as its provider writes one, after a sentence that says what it is. `None` for a disk.
pub(super) fn least(folders: &Folders, bucket: &Bucket) -> Option<String> {
    let (what, policy) = match PriceBook::of_cloud(folders.table.scheme())? {
        "aws" => (
            "IAM policy. A KMS key also takes kms:Decrypt and kms:GenerateDataKey",
            s3(folders, bucket),
        ),
        "azure" => (
            "role, to assign on the storage account. In a SAS, the letters are r, w, d, l and t",
            azure(bucket),
        ),
        _ => ("role, to grant on the bucket", gcs(bucket)),
    };
    Some(format!("This is the least {what}:\n\n{policy:#}"))
}

/// Those of `names` that are needed.
fn needed(names: &[(bool, &[&str])], prefix: &str) -> Value {
    let names = names
        .iter()
        .filter(|(is_needed, _)| *is_needed)
        .flat_map(|(_, names)| *names);
    names.map(|name| format!("{prefix}{name}")).collect()
}

fn s3(folders: &Folders, bucket: &Bucket) -> Value {
    let name = folders
        .table
        .url()
        .and_then(|url| Some(url.host_str()?.to_string()));
    let arn = format!("arn:aws:s3:::{}", name.unwrap_or_default());
    // In a policy, these characters stand for themselves only in this form.
    let literal = |folder: &Path| {
        String::from_iter(folder.as_ref().chars().map(|c| match c {
            '*' | '?' | '$' => format!("${{{c}}}"),
            _ => c.to_string(),
        }))
    };
    let within = |folder: &Path| match literal(folder) {
        top if top.is_empty() => format!("{arn}/*"),
        folder => format!("{arn}/{folder}/*"),
    };
    let allow = |names: &[(bool, &[&str])], resource: Value| json!({"Effect": "Allow", "Action": needed(names, "s3:"), "Resource": resource});
    let objects: &[&str] = &[
        "GetObject",
        "PutObject",
        "DeleteObject",
        "AbortMultipartUpload",
    ];
    let on_bucket: &[&str] = &[
        "ListBucket",
        "GetBucketVersioning",
        "GetLifecycleConfiguration",
        "GetReplicationConfiguration",
        "GetBucketObjectLockConfiguration",
        "GetBucketOwnershipControls",
    ];
    let on_table: &[&str] = &[
        "GetObjectTagging",
        "PutObjectTagging",
        "ListObjectAnnotations",
        "RestoreObject",
    ];
    let acls = (bucket.has_acls, &["GetObjectAcl", "PutObjectAcl"][..]);
    let locks = (
        bucket.has_locks,
        &["GetObjectRetention", "GetObjectLegalHold"][..],
    );
    let ours = [&folders.staging]
        .into_iter()
        .chain(&folders.lake)
        .map(within);
    json!({
        "Version": "2012-10-17",
        "Statement": [
            allow(&[(true, on_bucket)], arn.as_str().into()),
            allow(&[(true, objects), (true, on_table), acls, locks], within(&folders.table.key).into()),
            allow(&[(true, objects), acls], ours.collect()),
        ],
    })
}

fn azure(bucket: &Bucket) -> Value {
    const SERVICE: &str = "Microsoft.Storage/storageAccounts/blobServices/";
    let blobs: &[&str] = &["read", "write", "delete"];
    let by_kind = [
        (true, blobs),
        (!bucket.has_acls, &["tags/read", "tags/write"][..]),
        (
            bucket.has_acls,
            &["manageOwnership/action", "modifyPermissions/action"][..],
        ),
    ];
    json!({
        "Name": "scope",
        "Actions": needed(&[(true, &["read", "getInfo/action", "containers/read"])], SERVICE),
        "DataActions": needed(&by_kind, &format!("{SERVICE}containers/blobs/")),
    })
}

fn gcs(bucket: &Bucket) -> Value {
    let always: &[&str] = &[
        "buckets.get",
        "objects.list",
        "objects.get",
        "objects.create",
        "objects.delete",
        "multipartUploads.create",
        "multipartUploads.abort",
    ];
    let acls = (
        bucket.has_acls,
        &["objects.getIamPolicy", "objects.setIamPolicy"][..],
    );
    json!({"title": "scope", "includedPermissions": needed(&[(true, always), acls], "storage.")})
}
