//! The lake's file that changes with every commit, so that one read shows whether any was made.
//!
//! A commit is not over until this file is written. So while a reader finds it unchanged, no
//! command has acted on a snapshot that the reader lacks.

use std::time::Duration;

use bytes::Bytes;
use object_store::{Error as StoreError, ObjectStoreExt};
use serde::{Deserialize, Serialize};

use super::document::{self, Document};
use super::store::{LastCommit, StateStore};
use crate::error::Result;

const KEY: [&str; 2] = ["meta", "last-commit.json"];
const MAX_BYTES: u64 = 4096;

/// How long a publish waits between a commit and the first new name that it adds, if the lake is
/// on a cloud. A listing that is quicker than this may be checked while it runs, not after it.
pub(crate) const NOTICE: Duration = Duration::from_secs(1);

#[derive(Serialize, Deserialize)]
struct Stored {
    commit: String,
}

impl Document for Stored {
    const KIND: &'static str = "last commit";
}

pub(crate) async fn read(state: &StateStore) -> Result<LastCommit> {
    let key = state.key(&KEY);
    let read = async {
        let found = state.storage.store.get(&key).await?;
        let modified = found.meta.last_modified;
        match found.meta.size <= MAX_BYTES {
            true => Ok((found.bytes().await?, modified)),
            false => Ok((Bytes::new(), modified)),
        }
    };
    match read.await {
        Ok(found) => Ok(LastCommit(Some(found))),
        Err(StoreError::NotFound { .. }) => Ok(LastCommit(None)),
        Err(cause) => Err(state.storage.failed("read", &key, cause)),
    }
}

pub(super) async fn write(state: &StateStore, commit: &str) -> Result<()> {
    let commit = commit.to_string();
    document::write(&state.storage, &state.key(&KEY), &Stored { commit }).await
}
