//! Atomic server-side copies on Azure.
//!
//! Plain Copy Blob is of no use: it empties the destination first, and leaves it empty if it fails.

use std::ops::Range;
use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use futures::{StreamExt, TryStreamExt, stream};
use http::Method;
use object_store::azure::AzureCredential;
use object_store::path::Path;
use object_store::signer::Signer;
use tokio::sync::Semaphore;

use super::protections::MAX_PUT_BYTES;
use super::{Azure, tag};
use crate::ids::new_id;
use crate::storage::class_api::{ApiError, Copy, Written};
use crate::storage::cloud::client::{Headers, Reply, Request, unreadable};
use crate::storage::cloud::wire::{element, encode, time};
use crate::storage::object::ObjectVersion;

/// The limit of Copy Blob From URL.
pub(super) const MAX_SINGLE_BYTES: u64 = 256 << 20;
/// A block size that fits in memory, for when the server will not fetch the blocks itself.
pub(super) const BLOCK_BYTES: u64 = 16 << 20;
const MAX_BLOCKS: u64 = 50_000;
const CONCURRENT_BLOCKS: usize = 4;
const SOURCE_ACCESS: Duration = Duration::from_secs(6 * 3600);

const CONTENT_HEADERS: [&str; 5] = [
    "cache-control",
    "content-disposition",
    "content-encoding",
    "content-language",
    "content-type",
];
const TAGS: &str = "x-ms-tags";
const VERSION: &str = "2023-11-03";
const BLOCK_ID_BYTES: usize = 24;
pub(super) const ENCRYPTION_SCOPE: &str = "x-ms-encryption-scope";
const COPY: &str = "Copy Blob From URL";
/// The error for a call that cannot overwrite a file of the Data Lake API.
const ONLY_PUT_BLOB: &str = "BlobOperationNotSupported";

impl Azure {
    pub(super) async fn copy_blob(&self, copy: &Copy<'_>) -> Result<Written, ApiError> {
        let model = self.describe(&copy.model.key).await?;
        let Some((model, head)) = model.filter(|(model, _)| model == copy.model) else {
            return Ok(Written::Changed);
        };
        let kept = match self.protections(&model.key, &head, copy.context).await? {
            Ok(kept) => kept,
            Err(why) => return Ok(Written::Refused(why)),
        };
        let mut headers = head.carried(|name| {
            (name.starts_with("x-ms-meta-") || name == ENCRYPTION_SCOPE).then(|| name.to_string())
        });
        headers.extend(kept.tags.map(|tags| (TAGS.to_string(), tags)));
        // Naming a tier would take the blob out of its account's default for good.
        let is_default = head.header("x-ms-access-tier-inferred") == Some("true")
            && model.class_name() == Some(copy.class);
        if model.class.is_some() && !is_default {
            headers.push(("x-ms-access-tier".into(), copy.class.into()));
        }
        headers.push(match copy.replaces() {
            true => ("if-match".into(), tag(&model).into()),
            false => ("if-none-match".into(), "*".into()),
        });
        let Some(commit) = self.committing(copy.to, &headers).await? else {
            let why = "an account key cannot sign its metadata names along with tags; use a SAS or an identity";
            return Ok(Written::Refused(why.to_string()));
        };

        let mut from = copy.from.clone();
        // An earlier try may have changed the tag of this key, which is written only once.
        let Some((found, source)) = self
            .describe(&from.key)
            .await?
            .filter(|(found, _)| found.size == from.size)
        else {
            return Ok(Written::Changed);
        };
        from.e_tag = found.e_tag;
        // An overwrite resets the owner and the ACL. The staged file shows that they can be set
        // again, and keeps them in case this run is killed before that.
        if let Some(access) = &kept.access {
            from = match self.give_access(from, access).await? {
                Ok(from) => from,
                Err(why) => return Ok(Written::Refused(why)),
            };
        }
        let mut reply = None;
        if from.size <= MAX_SINGLE_BYTES {
            let answer = self
                .copy_whole(&mut from, (&source, &head), commit.clone())
                .await?;
            reply = Some(answer).filter(|reply| !cannot_reach_source(reply));
        }
        let mut reply = match reply {
            Some(reply) => reply,
            None => {
                self.copy_in_blocks(&from, copy, &head, commit.clone())
                    .await?
            }
        };
        if reply.code() == ONLY_PUT_BLOB && from.size <= MAX_PUT_BYTES {
            reply = self.put_blob(&from, &head, commit).await?;
        }
        if !reply.is_ok() {
            return reply.unwritten();
        }
        let e_tag = reply.header("etag").ok_or_else(|| unreadable("no tag"))?;
        let written = ObjectVersion {
            key: copy.to.clone(),
            size: from.size,
            e_tag: Some(e_tag.to_string()),
            modified: (reply.header("last-modified").and_then(time)).unwrap_or(model.modified),
            class: None,
        };
        Ok(Written::Done(match &kept.access {
            Some(access) => self
                .give_access(written, access)
                .await?
                .map_err(ApiError::new)?,
            None => written,
        }))
    }

    /// Overwrites a file that was made through the Data Lake API, which takes no blocks.
    async fn put_blob(
        &self,
        from: &ObjectVersion,
        head: &Reply,
        commit: Request,
    ) -> Result<Reply, ApiError> {
        /// Lets one file at a time be held in memory.
        static RELAY: Semaphore = Semaphore::const_new(1);

        let put = commit
            .header("x-ms-blob-type", "BlockBlob")
            .headers(&content_of(head));
        let on_server = put
            .clone()
            .named("Put Blob From URL")
            .headers(&self.source(from).await?);
        let reply = self
            .client
            .send(on_server.header("x-ms-copy-source-blob-properties", "false"))
            .await?;
        if !(cannot_reach_source(&reply) || reply.code() == ONLY_PUT_BLOB) {
            return Ok(reply);
        }
        let _turn = RELAY.acquire().await;
        match self.download(from, 0..from.size).await? {
            fetched if fetched.is_ok() => {
                self.client
                    .send(put.named("Put Blob").body(fetched.body))
                    .await
            }
            failure => Ok(failure),
        }
    }

    async fn download(&self, from: &ObjectVersion, range: Range<u64>) -> Result<Reply, ApiError> {
        let get = self
            .request("Get Blob", Method::GET, &from.key)
            .header("if-match", tag(from));
        let fetched = self
            .client
            .send(get.header("range", range_header(&range)))
            .await?;
        if fetched.is_ok() && fetched.body.len() as u64 != range.end - range.start {
            return Err(unreadable("a block of the wrong length"));
        }
        Ok(fetched)
    }

    /// Builds the request that commits a copy. Azure's shared-key signature sorts `_` before digits
    /// and `object_store` does not, so an affected request uses a SAS. `None` if it also sets tags.
    async fn committing(&self, key: &Path, headers: &Headers) -> Result<Option<Request>, ApiError> {
        let mut names: Vec<&String> = headers.iter().map(|(name, _)| name).collect();
        names.sort();
        let mut request = self.request(COPY, Method::PUT, key);
        if !names.is_sorted_by_key(|name| name.replace('_', "/")) {
            let credential = self
                .store
                .credentials()
                .get_credential()
                .await
                .map_err(ApiError::new)?;
            if let AzureCredential::AccessKey(_) = credential.as_ref() {
                if names.iter().any(|name| *name == TAGS) {
                    return Ok(None);
                }
                let url = self
                    .store
                    .signed_url(Method::PUT, key, SOURCE_ACCESS)
                    .await
                    .map_err(ApiError::new)?;
                request = Request::new(COPY, Method::PUT, url)
                    .header("x-ms-version", VERSION)
                    .presigned();
            }
        }
        Ok(Some(request.headers(headers).costly()))
    }

    /// The length of the blob's block ids, which must all be equal, whoever wrote them.
    async fn block_id_bytes(&self, key: &Path) -> Result<usize, ApiError> {
        let request = self
            .request("Get Block List", Method::GET, key)
            .query("comp", "blocklist");
        let reply = self
            .client
            .send(request.query("blocklisttype", "all"))
            .await?;
        let id = element(reply.text(), "Name").and_then(|id| BASE64_STANDARD.decode(id).ok());
        Ok(id.map_or(BLOCK_ID_BYTES, |id| id.len()))
    }

    /// Copies in one call. That takes the source's content headers, so they are set there first.
    async fn copy_whole(
        &self,
        from: &mut ObjectVersion,
        (source, head): (&Reply, &Reply),
        commit: Request,
    ) -> Result<Reply, ApiError> {
        if CONTENT_HEADERS
            .iter()
            .any(|name| source.headers.get(*name) != head.headers.get(*name))
        {
            let request = self
                .request("Set Blob Properties", Method::PUT, &from.key)
                .query("comp", "properties");
            let request = request
                .headers(&content_of(head))
                .header("if-match", tag(from));
            let reply = self.client.send(request).await?;
            if !reply.is_ok() {
                return Ok(reply);
            }
            from.e_tag = reply.header("etag").map(str::to_string);
        }
        let request = commit.headers(&self.source(from).await?);
        self.client
            .send(request.header("x-ms-requires-sync", "true"))
            .await
    }

    /// Copies in blocks, and returns the last or failed reply. Azure drops unused blocks in a week.
    async fn copy_in_blocks(
        &self,
        from: &ObjectVersion,
        copy: &Copy<'_>,
        head: &Reply,
        commit: Request,
    ) -> Result<Reply, ApiError> {
        let step = BLOCK_BYTES.max(from.size.div_ceil(MAX_BLOCKS));
        let (source, run) = (self.source(from).await?, new_id());
        let length = self.block_id_bytes(copy.to).await?;
        if length < 2 && from.size > 256 * step {
            return Err(ApiError::new(
                "its block ids are too short for the new blocks",
            ));
        }
        let block = |index: u64| {
            let id = index
                .to_le_bytes()
                .into_iter()
                .take(2)
                .chain(run.bytes().cycle());
            let id = BASE64_STANDARD.encode(Vec::from_iter(id.take(length)));
            let request = self
                .request("Put Block", Method::PUT, copy.to)
                .query("comp", "block");
            let request = request.query("blockid", &id);
            let request = request.header_if(ENCRYPTION_SCOPE, head.header(ENCRYPTION_SCOPE));
            let range = index * step..from.size.min((index + 1) * step);
            let sent = self.put_block(request, from, &source, range);
            async move {
                match sent.await {
                    Ok(reply) if reply.is_ok() => Ok(format!("<Uncommitted>{id}</Uncommitted>")),
                    failure => Err(failure),
                }
            }
        };
        let blocks = stream::iter(0..from.size.div_ceil(step)).map(block);
        let blocks: Vec<String> = match blocks.buffered(CONCURRENT_BLOCKS).try_collect().await {
            Ok(blocks) => blocks,
            Err(failure) => return failure,
        };
        let body = format!(
            "<?xml version=\"1.0\" encoding=\"utf-8\"?><BlockList>{}</BlockList>",
            blocks.concat()
        );
        let commit = commit
            .named("Put Block List")
            .query("comp", "blocklist")
            .headers(&content_of(head));
        self.client.send(commit.body(body)).await
    }

    async fn put_block(
        &self,
        request: Request,
        from: &ObjectVersion,
        source: &Headers,
        range: Range<u64>,
    ) -> Result<Reply, ApiError> {
        let on_server = request
            .clone()
            .headers(source)
            .header("x-ms-source-range", range_header(&range));
        let reply = self.client.send(on_server).await?;
        if !cannot_reach_source(&reply) {
            return Ok(reply);
        }
        match self.download(from, range).await? {
            fetched if fetched.is_ok() => self.client.send(request.body(fetched.body)).await,
            failure => Ok(failure),
        }
    }

    /// The headers that name `from` and let the server read it.
    async fn source(&self, from: &ObjectVersion) -> Result<Headers, ApiError> {
        let credential = self.store.credentials().get_credential().await;
        let mut headers = vec![("x-ms-source-if-match".to_string(), tag(from).into_bytes())];
        let mut url = self.url_of(&from.key);
        match credential.map_err(ApiError::new)?.as_ref() {
            AzureCredential::BearerToken(token) => headers.push((
                "x-ms-copy-source-authorization".to_string(),
                format!("Bearer {token}").into_bytes(),
            )),
            AzureCredential::SASToken(pairs) => {
                let pair = |(name, value): &(String, String)| format!("{name}={}", encode(value));
                url += &format!("?{}", Vec::from_iter(pairs.iter().map(pair)).join("&"));
            }
            AzureCredential::AccessKey(_) => {
                let signed = self.store.signed_url(Method::GET, &from.key, SOURCE_ACCESS);
                url = signed.await.map_err(ApiError::new)?.into();
            }
        }
        headers.push(("x-ms-copy-source".to_string(), url.into_bytes()));
        Ok(headers)
    }
}

fn range_header(range: &Range<u64>) -> String {
    format!("bytes={}-{}", range.start, range.end - 1)
}

fn content_of(head: &Reply) -> Headers {
    head.carried(|name| {
        CONTENT_HEADERS
            .contains(&name)
            .then(|| format!("x-ms-blob-{name}"))
    })
}

/// Whether the server cannot read the source: a firewall can block it, and emulators lack the call.
fn cannot_reach_source(reply: &Reply) -> bool {
    reply.status == 501 || reply.code() == "CannotVerifyCopySource" && reply.status != 412
}
