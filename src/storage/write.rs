//! The writes of a [`Storage`]: durable, and conditional as far as the store allows.

use std::io;
use std::sync::atomic::Ordering;

use bytes::Bytes;
use futures::FutureExt;
use object_store::path::Path;
use object_store::{
    Attribute, Attributes as StoreAttributes, Error as StoreError, GetOptions, ObjectStoreExt,
    PutMode, PutOptions, UpdateVersion,
};

use super::attributes::{Age, Attributes};
use super::class_api::{Copy, Deleted, Written};
use super::classes::until_sure;
use super::client::{CONCURRENT_REQUESTS, Storage};
use super::external_tier;
use super::local::{self, Put};
use super::location::parent;
use super::object::ObjectVersion;
use crate::concurrency::{blocking, run_all};
use crate::error::{Error, ErrorKind, Result};
use crate::format::Blob;

/// A larger object is uploaded in parts of at least this size.
const PART_BYTES: u64 = 16 << 20;
const MAX_PARTS: u64 = 9_000;
/// The largest conditional put, which is held in memory. `object_store` has no conditional copy.
pub(crate) const CONDITIONAL_PUT_BYTES: u64 = 256 << 20;

/// How [`upload`] splits a file, in a store that bills `further_puts` besides the parts.
#[cfg(feature = "cloud")]
pub(crate) fn upload_parts(further_puts: f64) -> Option<crate::cost::Parts> {
    Some(crate::cost::Parts {
        above: PART_BYTES,
        bytes: PART_BYTES,
        further_puts,
    })
}

/// Writes `blob` under a key that nobody else writes.
pub(crate) async fn upload(storage: &Storage, key: &Path, blob: Blob) -> Result<()> {
    let (target, there) = storage.route(key)?;
    let read = |part| read_part(storage, key, &blob, part);
    let (store, size) = (&target.store, blob.size());
    let send = async |attributes: StoreAttributes| {
        if size <= PART_BYTES {
            let put = store.put_opts(&there, read(0..size).await?.into(), attributes.into());
            return Result::<_>::Ok(put.await.map(drop));
        }
        let mut upload = match store.put_multipart_opts(&there, attributes.into()).await {
            Ok(upload) => upload,
            Err(cause) => return Ok(Err(cause)),
        };
        let step = PART_BYTES.max(size.div_ceil(MAX_PARTS));
        let sent = async {
            for start in (0..size).step_by(step as usize) {
                let part = read(start..size.min(start + step)).await?;
                if let Err(cause) = upload.put_part(part.into()).await {
                    return Ok(Err(cause));
                }
            }
            Ok(upload.complete().await.map(drop))
        };
        let sent = sent.await;
        if !matches!(sent, Ok(Ok(()))) {
            // Unfinished parts are billed. The first error is the one worth reporting.
            let _ = upload.abort().await;
        }
        sent
    };
    let mut sent = send(hot_class(&target)).await?;
    if refuses_class(&target, &sent) {
        sent = send(hot_class(&target)).await?;
    }
    sent.map_err(|cause| storage.failed("write", key, cause))?;
    sync(storage, key).await
}

/// The attribute that keeps our own objects out of a default class with fees for short stays.
fn hot_class(storage: &Storage) -> StoreAttributes {
    let classes = storage
        .classes()
        .filter(|classes| classes.has_cold_defaults);
    let classes = classes.filter(|_| !storage.is_classless.load(Ordering::Relaxed));
    StoreAttributes::from_iter(classes.map(|classes| (Attribute::StorageClass, classes.hot())))
}

/// Whether `outcome` may be a refusal of [`hot_class`]. Further writes then name no class.
fn refuses_class(storage: &Storage, outcome: &Result<(), StoreError>) -> bool {
    let is_refusal = storage
        .classes()
        .is_some_and(|classes| classes.has_cold_defaults)
        && outcome.as_ref().is_err_and(|cause| {
            let text = cause.to_string();
            text.contains("400 Bad Request") || text.contains("AccessTierNotSupported")
        });
    storage.is_classless.fetch_or(is_refusal, Ordering::Relaxed);
    is_refusal
}

/// Writes `key` unless it exists, and tells whether it did. On a local disk the bytes are
/// synced under `scratch` first, so that a power cut cannot leave the key half written.
pub(crate) async fn create(
    storage: &Storage,
    key: &Path,
    bytes: Bytes,
    scratch: &Path,
) -> Result<bool> {
    create_like(storage, key, bytes, scratch, None).await
}

/// [`create`], where a local file gets the owner and permissions of `model`.
pub(crate) async fn create_like(
    storage: &Storage,
    key: &Path,
    bytes: Bytes,
    scratch: &Path,
    model: Option<&Path>,
) -> Result<bool> {
    let outcome = if storage.is_local(key) {
        upload(storage, scratch, Blob::from_bytes(bytes)).await?;
        if let Some(model) = model {
            copy_attributes(storage, model, scratch, Age::New).await?;
        }
        let linked = storage.store.copy_if_not_exists(scratch, key).await;
        // Vacuum removes it otherwise.
        let _ = storage.store.delete(scratch).await;
        linked
    } else {
        let put = async || {
            let options = PutOptions {
                attributes: hot_class(storage),
                ..PutMode::Create.into()
            };
            storage
                .store
                .put_opts(key, bytes.clone().into(), options)
                .await
                .map(drop)
        };
        match put().await {
            outcome if refuses_class(storage, &outcome) => put().await,
            outcome => outcome,
        }
    };
    let created = condition_met(storage, key, outcome)?;
    sync(storage, key).await?;
    Ok(created)
}

/// Puts the bytes of `staged` under the key of `original` in one step, unless that has changed.
/// The two are in one store. A cloud puts the new object in `class`.
pub(crate) async fn replace(
    storage: &Storage,
    original: &ObjectVersion,
    staged: &ObjectVersion,
    class: Option<&str>,
) -> Result<Put> {
    let key = &original.key;
    if let Some((from, to)) = file_paths(storage, &staged.key, key).await? {
        let seen = on_disk(storage, "look up", key, &to, local::stamp).await?;
        if storage.holds(original).await? {
            let swap = move |to: &_| local::replace(&from, to, seen);
            return on_disk(storage, "replace", key, &to, swap).await;
        }
        return Ok(Put::Unknown);
    }
    if let Some(put) = copy_on_server(storage, staged, key, original, class).await? {
        return Ok(put);
    }
    if let Some(options) = replacing(storage, original).await? {
        put_from(storage, staged, key, options).await?;
    }
    Ok(Put::Unknown)
}

/// Puts the bytes of `staged` under the new key `key` in the same store, unless that exists.
/// It gets the attributes and metadata of `model`, if that is in the store too.
pub(crate) async fn add(
    storage: &Storage,
    key: &Path,
    staged: &ObjectVersion,
    (model, age): (&ObjectVersion, Age),
    class: Option<&str>,
) -> Result<Put> {
    let is_near = external_tier::id_of(&model.key) == external_tier::id_of(key);
    let model = if is_near { model } else { staged };
    if let Some((from, model_path)) = file_paths(storage, &staged.key, &model.key).await? {
        let to = path_like(storage, key, &model.key, &model_path)?;
        let link = move |to: &_| local::add(&from, to, &model_path, age);
        return on_disk(storage, "write", key, &to, link).await;
    }
    if let Some(put) = copy_on_server(storage, staged, key, model, class).await? {
        return Ok(put);
    }
    if storage.head(key).await?.is_none() {
        put_from(storage, staged, key, PutMode::Create.into()).await?;
    }
    Ok(Put::Unknown)
}

/// Copies `from` to `to` on the server. `None` if the store has no class API.
async fn copy_on_server(
    storage: &Storage,
    from: &ObjectVersion,
    to: &Path,
    model: &ObjectVersion,
    class: Option<&str>,
) -> Result<Option<Put>> {
    let (target, there) = storage.route(to)?;
    let Some(class_api) = target.class_api() else {
        return Ok(None);
    };
    let class = class.filter(|_| external_tier::id_of(to).is_none());
    let from = routed(storage, from)?;
    let scratch = parent(&from.key);
    let copy = Copy {
        context: target.context(&scratch),
        from: &from,
        to: &there,
        model: &routed(storage, model)?,
        class: class.unwrap_or(class_api.classes().hot()),
    };
    let written = until_sure(|| class_api.copy(&copy)).await;
    Ok(Some(
        match written.map_err(|cause| storage.failed("write", to, cause))? {
            Written::Done(object) => Put::Landed(ObjectVersion {
                key: to.clone(),
                ..object
            }),
            Written::Changed => Put::Unknown,
            Written::Refused(cause) => Put::Refused(cause),
        },
    ))
}

/// `target`, which holds the bytes of `staged`, once a copy that was interrupted has been finished.
pub(crate) async fn finish_copy(
    storage: &Storage,
    staged: &Path,
    target: ObjectVersion,
) -> Result<ObjectVersion> {
    let (store, from) = storage.route(staged)?;
    let Some(class_api) = store.class_api() else {
        return Ok(target);
    };
    let finished = class_api
        .finish_copy(&from, routed(storage, &target)?)
        .await;
    let finished = finished.map_err(|cause| storage.failed("write", &target.key, cause))?;
    Ok(ObjectVersion {
        key: target.key,
        ..finished
    })
}

pub(super) fn routed(storage: &Storage, object: &ObjectVersion) -> Result<ObjectVersion> {
    let (_, key) = storage.route(&object.key)?;
    Ok(ObjectVersion {
        key,
        ..object.clone()
    })
}

/// The file that `key` would be, given that `known` in the same store is the file `path`.
fn path_like(
    storage: &Storage,
    key: &Path,
    known: &Path,
    path: &std::path::Path,
) -> Result<std::path::PathBuf> {
    let ((_, key), (_, known)) = (storage.route(key)?, storage.route(known)?);
    let root = path.ancestors().nth(known.parts().count()).unwrap_or(path);
    Ok(key
        .as_ref()
        .split('/')
        .fold(root.to_path_buf(), |path, part| path.join(part)))
}

/// Deletes a user's file unless it has changed.
pub(crate) async fn delete_version(storage: &Storage, object: &ObjectVersion) -> Result<Deleted> {
    let key = &object.key;
    if let Some(class_api) = storage.route(key)?.0.class_api() {
        let deleted = class_api.delete(&routed(storage, object)?).await;
        return deleted.map_err(|cause| storage.failed("delete", key, cause));
    }
    let deleted = match storage.file_path(key).await? {
        Some(path) => {
            let seen = on_disk(storage, "look up", key, &path, local::stamp).await?;
            let delete = move |path: &_| local::delete(path, seen);
            match storage.holds(object).await? {
                true => on_disk(storage, "delete", key, &path, delete).await,
                false => Ok(false),
            }
        }
        None if storage.holds(object).await? => delete(storage, key).await.map(|()| true),
        None => Ok(false),
    };
    match deleted {
        Ok(true) => Ok(Deleted::Done),
        Ok(false) => Ok(Deleted::Changed),
        Err(error) if error.kind() == Some(ErrorKind::FixRequest) => {
            Ok(Deleted::Refused(error.to_string()))
        }
        Err(error) => Err(error),
    }
}

pub(crate) async fn delete(storage: &Storage, key: &Path) -> Result<()> {
    let (target, there) = storage.route(key)?;
    let cause = match target.class_api() {
        Some(class_api) => match class_api.remove(&there).await {
            Ok(Deleted::Done | Deleted::Changed) => return Ok(()),
            Ok(Deleted::Refused(why)) => why,
            Err(error) => error.cause,
        },
        None => match target.store.delete(&there).await {
            Ok(()) | Err(StoreError::NotFound { .. }) => return Ok(()),
            Err(cause) => cause.to_string(),
        },
    };
    Err(storage.failed("delete", key, cause))
}

/// Deletes `keys` as far as it can, since the disk may be full. Vacuum takes any that remain.
pub(crate) async fn discard(storage: &Storage, keys: Vec<Path>) {
    let delete = |index: usize| delete(storage, &keys[index]).boxed();
    let _ = run_all(keys.len(), CONCURRENT_REQUESTS, delete).await;
}

/// Forces a local file and its folder entry to disk.
pub(crate) async fn sync(storage: &Storage, key: &Path) -> Result<()> {
    match storage.file_path(key).await? {
        Some(path) => on_disk(storage, "sync", key, &path, local::sync).await,
        None => Ok(()),
    }
}

/// Forces the entries of the local folder of `key` to disk, whether or not `key` is there.
pub(crate) async fn sync_folder_of(storage: &Storage, key: &Path) -> Result<()> {
    let Some(path) = storage.locate(key).file_path() else {
        return Ok(());
    };
    let sync = |path: &_| local::if_found(local::sync_folder(path)).map(drop);
    on_disk(storage, "sync", key, &path, sync).await
}

/// Gives a local staged file its source's attributes, so that staging shows it to nobody new
/// and a publish can link to it.
pub(crate) async fn copy_attributes(
    storage: &Storage,
    from: &Path,
    to: &Path,
    age: Age,
) -> Result<()> {
    let Some((source, staged)) = file_paths(storage, from, to).await? else {
        return Ok(());
    };
    let copy = move |staged: &_| {
        // If the source has just been deleted, nothing will ever read the staged file.
        if let Some(attributes) = local::if_found(Attributes::read(&source))? {
            // The lake's disk may support fewer attributes than the table's. A publish tries again.
            let _ = attributes.with_age(age).write(staged);
        }
        Ok(())
    };
    on_disk(storage, "protect", to, &staged, copy).await
}

/// A conditional put of `staged`, or a plain copy where that cannot be had.
async fn put_from(
    storage: &Storage,
    staged: &ObjectVersion,
    key: &Path,
    options: PutOptions,
) -> Result<bool> {
    let (Storage { store, .. }, there) = storage.route(key)?;
    if staged.size <= CONDITIONAL_PUT_BYTES {
        let bytes = storage.get(staged, None).await?.bytes().await;
        let bytes = bytes.map_err(|cause| storage.failed("read", &staged.key, cause))?;
        match store.put_opts(&there, bytes.into(), options).await {
            Err(StoreError::NotImplemented { .. } | StoreError::NotSupported { .. }) => {}
            outcome => return condition_met(storage, key, outcome.map(drop)),
        }
    }
    condition_met(
        storage,
        key,
        store.copy(&routed(storage, staged)?.key, &there).await,
    )
}

/// The put that replaces `object` and keeps its content type and metadata, if it is still there.
async fn replacing(storage: &Storage, object: &ObjectVersion) -> Result<Option<PutOptions>> {
    let (target, there) = storage.route(&object.key)?;
    match target
        .store
        .get_opts(&there, GetOptions::new().with_head(true))
        .await
    {
        Ok(found) if ObjectVersion::from(found.meta.clone()).version() == object.version() => {
            Ok(Some(PutOptions {
                // GCS wants the generation, and the others the tag.
                mode: PutMode::Update(UpdateVersion {
                    e_tag: found.meta.e_tag,
                    version: found.meta.version,
                }),
                attributes: found.attributes,
                ..PutOptions::default()
            }))
        }
        Ok(_) | Err(StoreError::NotFound { .. }) => Ok(None),
        Err(cause) => Err(storage.failed("look up", &object.key, cause)),
    }
}

fn condition_met(storage: &Storage, key: &Path, outcome: Result<(), StoreError>) -> Result<bool> {
    match outcome {
        Ok(()) => Ok(true),
        Err(StoreError::AlreadyExists { .. } | StoreError::Precondition { .. }) => Ok(false),
        Err(cause) => Err(storage.failed("write", key, cause)),
    }
}

async fn file_paths(
    storage: &Storage,
    a: &Path,
    b: &Path,
) -> Result<Option<(std::path::PathBuf, std::path::PathBuf)>> {
    Ok(storage.file_path(a).await?.zip(storage.file_path(b).await?))
}

async fn on_disk<T: Send + 'static>(
    storage: &Storage,
    action: &'static str,
    key: &Path,
    path: &std::path::Path,
    work: impl FnOnce(&std::path::Path) -> io::Result<T> + Send + 'static,
) -> Result<T> {
    let path = path.to_path_buf();
    let outcome = blocking(move || work(&path)).await?;
    outcome.map_err(|cause| storage.failed(action, key, cause))
}

async fn read_part(
    storage: &Storage,
    key: &Path,
    blob: &Blob,
    part: std::ops::Range<u64>,
) -> Result<Bytes> {
    let blob = blob.clone();
    let bytes = blocking(move || blob.read(part)).await?;
    bytes.map_err(|cause| Error::storage("read the temporary copy of", storage.locate(key), cause))
}
