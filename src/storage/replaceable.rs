//! Checks, before anything is written, that files can be replaced with nothing lost or exposed.

use futures::FutureExt;
use object_store::path::Path;

use super::class_api::{Context, Deleted, Replaceable, scratch_key};
use super::client::{CONCURRENT_REQUESTS, Storage};
use super::location::parent;
use super::object::ObjectVersion;
use super::{external_tier, write};
use crate::concurrency::run_all;
use crate::error::Result;
use crate::format::Blob;

/// Why a new file cannot stand for `sources`. With `deletes` they are deleted, and not overwritten.
/// `staging` is the folder of that file. Only a cloud is asked, and sources that have changed pass.
pub(crate) async fn obstacle(
    storage: &Storage,
    sources: &[ObjectVersion],
    deletes: bool,
    staging: &Path,
) -> Result<Option<String>> {
    let (store, first) = storage.route(&sources[0].key)?;
    let Some(class_api) = store.class_api() else {
        return Ok(None);
    };
    let route = |source| write::routed(storage, source);
    let routed = sources.iter().map(route).collect::<Result<Vec<_>>>()?;
    let is_at_home = [staging, &sources[0].key]
        .into_iter()
        .all(|key| external_tier::id_of(key).is_none());
    let scratch = if is_at_home { staging } else { store.scratch() };
    let context = store.context(scratch);
    let ask = |index: usize| {
        let answer = class_api.replaceable(&routed[index], context);
        answer
            .map(move |answer| {
                answer.map_err(|cause| storage.failed("look up", &sources[index].key, cause))
            })
            .boxed()
    };
    let mut common = None;
    for (source, answer) in sources
        .iter()
        .zip(run_all(sources.len(), CONCURRENT_REQUESTS, ask).await?)
    {
        let url = || storage.locate(&source.key);
        match answer {
            Replaceable::No(why) if sources.len() == 1 => return Ok(Some(why)),
            Replaceable::No(why) => return Ok(Some(format!("{}: {why}", url()))),
            Replaceable::Yes(access) if *common.get_or_insert(access.clone()) != access => {
                return Ok(Some(format!(
                    "{} has another owner, ACL, set of tags or encryption key than the files that it would be mixed with",
                    url()
                )));
            }
            Replaceable::Yes(_) | Replaceable::Changed => {}
        }
    }
    if !deletes {
        return Ok(None);
    }
    let failed = |cause| storage.failed("check for deletion", &sources[0].key, cause);
    // A store checks the permission before it looks for the key, so this deletes nothing.
    if let Deleted::Refused(why) = class_api
        .remove(&scratch_key(&parent(&first)))
        .await
        .map_err(failed)?
    {
        return Ok(Some(format!(
            "files in its folder cannot be deleted: {why}"
        )));
    }
    match class_api.undeletable(&routed).await.map_err(failed)? {
        None => locks_new_objects(&store, context).await,
        why => Ok(why),
    }
}

/// Why a new file could not be taken back, which a lock that we may not read about would prevent.
async fn locks_new_objects(store: &Storage, context: Context<'_>) -> Result<Option<String>> {
    let probe = || async {
        let key = context.scratch_key();
        write::upload(store, &key, Blob::from_bytes(Vec::new())).await?;
        let removed = store.require_class_api(&key)?.remove(&key).await;
        Result::<_>::Ok(
            match removed.map_err(|cause| store.failed("delete", &key, cause))? {
                Deleted::Refused(why) => {
                    Some(format!("new objects cannot be deleted again: {why}"))
                }
                Deleted::Done | Deleted::Changed => None,
            },
        )
    };
    context
        .rules
        .undeletable
        .get_or_try_init(probe)
        .await
        .cloned()
}
