//! What protects a blob, and whether a copy can keep it: leases, holds, tags, and in a Data Lake
//! account, the owner and the ACL.

use http::Method;
use object_store::path::Path;

use super::{Azure, Page, tag};
use crate::storage::class_api::{ApiError, Context, Locks, Owners, StorageClassApi};
use crate::storage::cloud::client::{Reply, Request, Tags};
use crate::storage::cloud::wire::time;
use crate::storage::object::ObjectVersion;

/// The limit of Put Blob, which alone can overwrite a file of the Data Lake API.
pub(super) const MAX_PUT_BYTES: u64 = 5000 << 20;
/// An id that names no identity.
const NOBODY: &str = "00000000-0000-0000-0000-000000000001";
const ACCESS_HEADERS: [&str; 3] = ["x-ms-owner", "x-ms-group", "x-ms-acl"];

/// A value, or why the blob must be left alone.
type Checked<T> = Result<Result<T, String>, ApiError>;

/// The owner, the group and the ACL of a Data Lake file.
pub(super) type Access = [String; 3];

/// The protections of a blob that a copy can keep.
pub(super) struct Kept {
    pub access: Option<Access>,
    /// The tags, as a header.
    pub tags: Option<Vec<u8>>,
}

impl Azure {
    /// Checks the blob at `key`, which `head` describes.
    pub(super) async fn protections(
        &self,
        key: &Path,
        head: &Reply,
        context: Context<'_>,
    ) -> Checked<Kept> {
        if let Some(why) = obstacle(head) {
            return Ok(Err(why.into()));
        }
        if let Locks::Barred(why) = context.rules.locks.get_or_try_init(|| self.locks()).await? {
            return Ok(Err(why.clone()));
        }
        let access = match self.access(key, head).await? {
            Ok(access) => access,
            Err(why) => return Ok(Err(why)),
        };
        if let Some([owner, ..]) = &access {
            match context
                .rules
                .owners
                .get_or_try_init(|| self.owners(owner, context))
                .await?
            {
                Owners::Only { caller, .. } if caller != owner => {
                    return Ok(Err(format!(
                        "it belongs to {owner}, and only that identity, an account key or a Storage Blob Data Owner can keep that"
                    )));
                }
                Owners::Unknown(why) => return Ok(Err(why.clone())),
                Owners::Any | Owners::Only { .. } => {}
            }
        }
        let request = self
            .request("Get Blob Tags", Method::GET, key)
            .query("comp", "tags");
        let reply = self.client.send(request).await?;
        // Reading tags takes a right of its own, and some accounts have no tags at all.
        let tags = match reply.is_ok() {
            true => reply.xml::<Tags>()?.header(),
            false
                if head
                    .header("x-ms-tag-count")
                    .is_none_or(|count| count == "0") =>
            {
                None
            }
            false => return Ok(Err(format!("its tags cannot be read: {}", reply.error()))),
        };
        Ok(Ok(Kept { access, tags }))
    }

    /// The container's locks. If they may not be read, the store's refusals have to tell.
    pub(super) async fn locks(&self) -> Result<Locks, ApiError> {
        let request = Request::new("Get Container Properties", Method::HEAD, &self.url);
        let reply = self
            .client
            .send(request.query("restype", "container"))
            .await?;
        let is_on = |name| reply.header(name) == Some("true");
        Ok(
            match is_on("x-ms-has-immutability-policy") || is_on("x-ms-has-legal-hold") {
                true => Locks::Barred("the container is immutable".into()),
                false => Locks::Possible,
            },
        )
    }

    /// Who can own new files. An empty one shows the caller's name, and whether `other` can have it.
    async fn owners(&self, other: &str, context: Context<'_>) -> Result<Owners, ApiError> {
        let key = context.scratch_key();
        let written = self.write_empty(&key).await?;
        if !written.is_ok() {
            let (folder, cause) = (context.scratch, written.error());
            return Ok(Owners::Unknown(format!(
                "an empty file in /{folder}/ must show who would own a copy, and {cause}"
            )));
        }
        let probe = async {
            let head = self.describe(&key).await?;
            let caller = head
                .as_ref()
                .and_then(|(_, head)| head.header("x-ms-owner"))
                .unwrap_or_default();
            let other = if other == caller { NOBODY } else { other };
            let given = self
                .client
                .send(self.access_control(&key).header("x-ms-owner", other))
                .await?;
            Ok(match given.is_ok() {
                true => Owners::Any,
                false => Owners::Only {
                    caller: caller.to_string(),
                    by_canned_acl: None,
                },
            })
        };
        let owners = probe.await;
        self.remove(&key).await?;
        owners
    }

    /// The access of the file at `key`, which `head` describes. `None` in a flat account.
    pub(super) async fn access(&self, key: &Path, head: &Reply) -> Checked<Option<Access>> {
        let read = |reply: &Reply| {
            let [owner, group, acl] =
                ACCESS_HEADERS.map(|name| reply.header(name).map(str::to_string));
            Some([owner?, group?, acl?])
        };
        if head.header("x-ms-owner").is_none() || read(head).is_some() {
            return Ok(Ok(read(head)));
        }
        let request = Request::new(
            "Path Get Access Control",
            Method::HEAD,
            self.data_lake_url(key),
        );
        let reply = self
            .client
            .send(request.query("action", "getAccessControl"))
            .await?;
        Ok(read(&reply)
            .map(Some)
            .ok_or_else(|| format!("its ACL cannot be read: {}", reply.error())))
    }

    /// Gives `access` to `file`, unless it has it, and returns the file as it then is.
    pub(super) async fn give_access(
        &self,
        file: ObjectVersion,
        access: &Access,
    ) -> Checked<ObjectVersion> {
        let Some((found, head)) = self
            .describe(&file.key)
            .await?
            .filter(|(found, _)| found.size == file.size)
        else {
            return Ok(Ok(file));
        };
        let present = self
            .access(&file.key, &head)
            .await?
            .ok()
            .flatten()
            .unwrap_or_default();
        if present == *access {
            return Ok(Ok(file));
        }
        // Naming even the present owner can take a right that the caller lacks.
        let mut request = self
            .access_control(&file.key)
            .header("if-match", tag(&file));
        for ((name, wanted), present) in ACCESS_HEADERS.into_iter().zip(access).zip(present) {
            request = request.header_if(name, (*wanted != present).then_some(wanted));
        }
        let reply = self.client.send(request).await?;
        Ok(match reply.status {
            200..300 => Ok(ObjectVersion {
                e_tag: reply.header("etag").map(str::to_string).or(found.e_tag),
                ..file
            }),
            // Another program has replaced it.
            404 | 412 => Ok(file),
            _ => Err(format!(
                "its owner and ACL cannot be kept: {}",
                reply.error()
            )),
        })
    }

    fn access_control(&self, key: &Path) -> Request {
        let request = Request::new(
            "Path Set Access Control",
            Method::PATCH,
            self.data_lake_url(key),
        );
        request.query("action", "setAccessControl")
    }

    fn data_lake_url(&self, key: &Path) -> String {
        let url = self.url_of(key);
        let path = url.match_indices('/').nth(2).map_or(0, |(at, _)| at);
        url[..path].replacen(".blob.", ".dfs.", 1) + &url[path..]
    }

    /// The name of one of `objects` that has snapshots. Only a listing shows them.
    pub(super) async fn with_snapshots(
        &self,
        objects: &[ObjectVersion],
    ) -> Result<Option<String>, ApiError> {
        let mut names = Vec::from_iter(objects.iter().map(|object| object.key.as_ref()));
        names.sort_unstable();
        let (Some(first), Some(last)) = (names.first(), names.last()) else {
            return Ok(None);
        };
        let common = String::from_iter(
            first
                .chars()
                .zip(last.chars())
                .map_while(|(a, b)| (a == b).then_some(a)),
        );
        let mut marker = None;
        loop {
            let reply = self
                .client
                .send(
                    self.listing(Some(&common), marker)
                        .query("include", "snapshots"),
                )
                .await?;
            // An account without snapshots refuses to list them.
            if matches!(reply.status, 400 | 409) {
                return Ok(None);
            }
            let page: Page = reply.xml()?;
            let mut snapshots = page
                .blobs
                .all
                .into_iter()
                .filter(|blob| blob.snapshot.as_ref().is_some_and(|at| !at.is_empty()));
            let found = snapshots.find(|blob| names.binary_search(&blob.name.as_str()).is_ok());
            marker = page.next_marker.filter(|next| !next.is_empty());
            if found.is_some() || marker.is_none() {
                return Ok(found.map(|blob| blob.name));
            }
        }
    }
}

/// Why the blob that `head` describes cannot be replaced.
fn obstacle(head: &Reply) -> Option<&'static str> {
    let now = head.header("date").and_then(time);
    let until = head
        .header("x-ms-immutability-policy-until-date")
        .and_then(time);
    let size = head
        .header("content-length")
        .and_then(|size| size.parse::<u64>().ok());
    let obstacles = [
        (
            head.header("x-ms-blob-type")
                .is_some_and(|kind| kind != "BlockBlob"),
            "it is not a block blob",
        ),
        (
            head.header("x-ms-lease-status") == Some("locked")
                || head.header("x-ms-lease-state") == Some("leased"),
            "it is leased",
        ),
        (
            head.header("x-ms-legal-hold") == Some("true"),
            "it is under a legal hold",
        ),
        (
            until.is_some_and(|until| now.is_none_or(|now| now < until)),
            "it is under an immutability policy",
        ),
        (
            head.header("x-ms-owner").is_some() && size > Some(MAX_PUT_BYTES),
            "a Data Lake file of over 5,000 MiB cannot be replaced in one step",
        ),
    ];
    obstacles
        .into_iter()
        .find_map(|(applies, why)| applies.then_some(why))
}
