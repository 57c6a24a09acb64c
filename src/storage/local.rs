//! What a local disk needs beyond `object_store`: syncing, checksum sidecars, links, and a
//! check of the version at the last moment before a rename.

use std::collections::{HashMap, HashSet};
use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use super::attributes::{Age, Attributes, set_time};
use super::object::ObjectVersion;
use crate::ids::{is_id, new_id, stamped_at};

/// A temporary file's prefix, which Hadoop skips, and its suffix, which `object_store` skips.
const TEMPORARY: (&str, &str) = (".scope-", "#0");
const HADOOP_MAGIC: &[u8; 4] = b"crc\0";
const HADOOP_CHUNK_BYTES: u32 = 512;

/// A file's size, time and inode, which change whenever it is written or replaced.
pub(crate) type Stamp = Option<(u64, SystemTime, u64)>;

pub(crate) fn stamp(path: &Path) -> io::Result<Stamp> {
    if_found(fs::metadata(path))?
        .as_ref()
        .map_or(Ok(None), stamp_of)
}

fn stamp_of(metadata: &fs::Metadata) -> io::Result<Stamp> {
    #[cfg(unix)]
    let inode = std::os::unix::fs::MetadataExt::ino(metadata);
    #[cfg(not(unix))]
    let inode = 0;
    Ok(Some((metadata.len(), metadata.modified()?, inode)))
}

/// Opens `path` if it is surely the version to which `object_store` gave `e_tag`.
pub(crate) fn open_version(path: &Path, e_tag: &str) -> Option<File> {
    let file = File::open(path).ok()?;
    let (size, modified, inode) = stamp_of(&file.metadata().ok()?).ok()??;
    let micros = modified
        .duration_since(SystemTime::UNIX_EPOCH)
        .ok()?
        .as_micros();
    (format!("{inode:x}-{micros:x}-{size:x}") == e_tag).then_some(file)
}

pub(crate) fn sync(path: &Path) -> io::Result<()> {
    // Windows syncs only what is open for writing.
    let file = File::options().read(true).write(cfg!(windows)).open(path)?;
    file.sync_all()?;
    sync_folder(path)
}

pub(crate) fn sync_folder(path: &Path) -> io::Result<()> {
    match path.parent() {
        Some(folder) if cfg!(unix) => File::open(folder)?.sync_all(),
        _ => Ok(()),
    }
}

/// Replaces `target` with the bytes of `staged` and keeps its attributes, unless it has changed.
pub(crate) fn replace(staged: &Path, target: &Path, seen: Stamp) -> io::Result<Put> {
    let Some(attributes) = if_found(Attributes::read(target))? else {
        return Ok(Put::Unknown);
    };
    with_copy_beside(staged, target, &attributes, |copy| {
        if stamp(target)? != seen {
            return Ok(());
        }
        // Spark refuses a file whose sidecar is stale, and reads one that has none.
        let had_sidecar = remove_sidecar(target)?;
        if stamp(target)? == seen {
            fs::rename(copy, target)?;
            if had_sidecar {
                write_sidecar(target, copy, &attributes)?;
            }
        }
        Ok(())
    })
}

/// Creates `target`, unless it exists, with the bytes of `staged` and the attributes of `model`.
pub(crate) fn add(staged: &Path, target: &Path, model: &Path, age: Age) -> io::Result<Put> {
    let Some(attributes) = if_found(Attributes::read(model))? else {
        return Ok(Put::Unknown);
    };
    if age == Age::New {
        // Other programs compare it with their own clocks, so it is not that of the lake.
        set_time(staged, SystemTime::now())?;
    }
    create_folders(target)?;
    with_copy_beside(
        staged,
        target,
        &attributes.with_age(age),
        |copy| match fs::hard_link(copy, target) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(()),
            linked => linked,
        },
    )
}

/// Makes the folders above `path`, so that they last through a power cut.
fn create_folders(path: &Path) -> io::Result<()> {
    let missing = path
        .ancestors()
        .skip(1)
        .take_while(|folder| !folder.exists());
    let missing: Vec<&Path> = missing.collect();
    missing.first().map_or(Ok(()), fs::create_dir_all)?;
    missing.into_iter().try_for_each(sync_folder)
}

pub(crate) fn delete(path: &Path, seen: Stamp) -> io::Result<bool> {
    if stamp(path)? != seen {
        return Ok(false);
    }
    fs::remove_file(path)?;
    remove_sidecar(path)?;
    Ok(true)
}

pub(crate) fn remove_folder_if_empty(path: &Path) {
    let _ = path.parent().map(fs::remove_dir);
}

/// Runs `install` on a synced, hidden copy of `staged` beside `target`, with `attributes`.
fn with_copy_beside(
    staged: &Path,
    target: &Path,
    attributes: &Attributes,
    install: impl FnOnce(&Path) -> io::Result<()>,
) -> io::Result<Put> {
    let copy = target.with_file_name(format!("{}{}{}", TEMPORARY.0, new_id(), TEMPORARY.1));
    let outcome = (|| {
        // A link needs no space, but it fails across disks. Setting its time would also give the
        // staged file a new version, under the queries that read it.
        let is_linked = attributes.has_time_of(staged)? && fs::hard_link(staged, &copy).is_ok();
        if !is_linked {
            io::copy(&mut File::open(staged)?, &mut create_private(&copy)?)?;
        }
        sync(&copy)?;
        if let Err(cause) = attributes.write(&copy) {
            return Ok(Put::Refused(format!(
                "its attributes cannot be kept: {cause}"
            )));
        }
        install(&copy).map(|()| Put::Unknown)
    })();
    if_found(fs::remove_file(&copy))?;
    sync_folder(target)?;
    outcome
}

fn create_private(path: &Path) -> io::Result<File> {
    let mut options = File::options();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    options.write(true).create_new(true).open(path)
}

fn sidecar(path: &Path) -> PathBuf {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    path.with_file_name(format!(".{name}.crc"))
}

/// Removes the checksum file that Hadoop keeps for `path`, and nothing else of that name.
fn remove_sidecar(path: &Path) -> io::Result<bool> {
    let sidecar = sidecar(path);
    let mut magic = [0; 4];
    let read = File::open(&sidecar).and_then(|mut file| file.read_exact(&mut magic));
    let is_hadoop = read.is_ok() && magic == *HADOOP_MAGIC;
    if is_hadoop {
        fs::remove_file(sidecar)?;
    }
    Ok(is_hadoop)
}

fn write_sidecar(path: &Path, temporary: &Path, attributes: &Attributes) -> io::Result<()> {
    let mut out = io::BufWriter::new(File::create_new(temporary)?);
    out.write_all(HADOOP_MAGIC)?;
    out.write_all(&HADOOP_CHUNK_BYTES.to_be_bytes())?;
    let mut input = io::BufReader::new(File::open(path)?);
    let mut chunk = Vec::new();
    while (&mut input)
        .take(HADOOP_CHUNK_BYTES.into())
        .read_to_end(&mut chunk)?
        > 0
    {
        out.write_all(&crc32fast::hash(&chunk).to_be_bytes())?;
        chunk.clear();
    }
    out.into_inner()?.sync_all()?;
    attributes.write(temporary)?;
    fs::rename(temporary, sidecar(path))
}

/// For each named file in `folders` under `root`, whether it is reached through a symbolic link or
/// is the target of another's link. A link to the table's folder as a whole does not count.
pub(crate) fn linked(root: &Path, folders: &[(PathBuf, Vec<&str>)]) -> Vec<Vec<bool>> {
    let root = if root.is_dir() {
        root
    } else {
        root.parent().unwrap_or(root)
    };
    let real_root = root.canonicalize().unwrap_or(root.into());
    let mut ends: HashMap<PathBuf, HashSet<OsString>> = HashMap::new();
    let mut real_folders = Vec::new();
    for (folder, names) in folders {
        let real = folder.canonicalize().unwrap_or(folder.clone());
        let is_linked = folder
            .strip_prefix(root)
            .is_ok_and(|rest| real != real_root.join(rest));
        let entries = fs::read_dir(folder).into_iter().flatten().flatten();
        let links = entries.filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_symlink()));
        let links: HashSet<OsString> = links.map(|entry| entry.file_name()).collect();
        for name in names
            .iter()
            .filter(|name| is_linked || links.contains(OsStr::new(name)))
        {
            let end = folder.join(name).canonicalize().ok();
            for path in end.into_iter().chain([real.join(name)]) {
                if let Some((folder, name)) = path.parent().zip(path.file_name()) {
                    ends.entry(folder.into()).or_default().insert(name.into());
                }
            }
        }
        real_folders.push(real);
    }
    let flags = |((_, names), real): (&(PathBuf, Vec<&str>), PathBuf)| {
        let ends = ends.get(&real);
        names
            .iter()
            .map(|name| ends.is_some_and(|ends| ends.contains(OsStr::new(name))))
            .collect()
    };
    folders.iter().zip(real_folders).map(flags).collect()
}

/// For each of `files`, whether it has another name. A published file shares its bytes with the
/// staged one until that is vacuumed, so names under `staging` do not count.
#[cfg(unix)]
pub(crate) fn hard_linked(files: &[PathBuf], staging: &[PathBuf]) -> io::Result<Vec<bool>> {
    use std::os::unix::fs::MetadataExt;
    let links = |path: &PathBuf| {
        let metadata = fs::symlink_metadata(path).ok().filter(|m| m.nlink() > 1)?;
        Some(((metadata.dev(), metadata.ino()), metadata.nlink()))
    };
    let parts = crate::concurrency::in_parallel(files.len(), |part| {
        Vec::from_iter(files[part].iter().map(links))
    });
    let mut own: HashMap<_, u64> = HashMap::new();
    if parts.iter().flatten().any(Option::is_some) {
        for folder in staging {
            let staged = find(folder, true, &|_| true)?;
            for (inode, _) in staged.iter().filter_map(|file| links(&file.path)) {
                *own.entry(inode).or_default() += 1;
            }
        }
    }
    let is_shared = |(inode, count)| count > 1 + own.get(&inode).unwrap_or(&0);
    let found = parts.into_iter().flatten();
    Ok(found.map(|links| links.is_some_and(is_shared)).collect())
}

#[cfg(not(unix))]
pub(crate) fn hard_linked(files: &[PathBuf], _: &[PathBuf]) -> io::Result<Vec<bool>> {
    Ok(vec![false; files.len()])
}

/// A file that a killed process left behind and that listings hide.
pub(crate) struct Leftover {
    pub path: PathBuf,
    pub bytes: u64,
    pub modified: SystemTime,
}

/// The hidden copies of [`with_copy_beside`] under a table's folder.
pub(crate) fn leftover_copies(root: &Path) -> io::Result<Vec<Leftover>> {
    // A table of one file has them beside it, where only that folder is searched.
    let (folder, recurse) = match (root.is_dir(), root.parent()) {
        (false, Some(folder)) => (folder, false),
        _ => (root, true),
    };
    find(folder, recurse, &|name| {
        let id = name
            .strip_prefix(TEMPORARY.0)
            .and_then(|rest| rest.strip_suffix(TEMPORARY.1));
        id.is_some_and(is_id)
    })
}

/// The unfinished uploads of `object_store` under a folder that only the lake writes.
pub(crate) fn leftover_uploads(folder: &Path) -> io::Result<Vec<Leftover>> {
    find(folder, true, &|name| {
        name.split_once('#').is_some_and(|(name, number)| {
            stamped_at(name).is_some() && number.parse::<u64>().is_ok()
        })
    })
}

fn find(folder: &Path, recurse: bool, wanted: &dyn Fn(&str) -> bool) -> io::Result<Vec<Leftover>> {
    let mut found = Vec::new();
    let mut folders = vec![folder.to_path_buf()];
    while let Some(folder) = folders.pop() {
        for entry in if_found(fs::read_dir(folder))?.into_iter().flatten() {
            let entry = entry?;
            if entry.file_type()?.is_dir() {
                folders.extend(recurse.then(|| entry.path()));
            } else if entry.file_name().to_str().is_some_and(wanted)
                && let Some(metadata) = if_found(entry.metadata())?
            {
                found.push(Leftover {
                    path: entry.path(),
                    bytes: metadata.len(),
                    modified: last_change(&metadata)?,
                });
            }
        }
    }
    Ok(found)
}

/// When the file was written or linked. Its modification time may be that of an older file.
fn last_change(metadata: &fs::Metadata) -> io::Result<SystemTime> {
    #[cfg(unix)]
    if let Ok(seconds) = std::os::unix::fs::MetadataExt::ctime(metadata).try_into() {
        return Ok(SystemTime::UNIX_EPOCH + std::time::Duration::from_secs(seconds));
    }
    metadata.modified()
}

pub(crate) fn if_found<T>(outcome: io::Result<T>) -> io::Result<Option<T>> {
    match outcome {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

/// What a store said to a write of a staged file into the folder.
pub(crate) enum Put {
    /// A cloud copied the very version that it was asked to.
    Landed(ObjectVersion),
    /// The target must be checked: a retried write can fail its condition after it has succeeded.
    Unknown,
    Refused(String),
}

#[cfg(test)]
mod tests {
    use object_store::ObjectStoreExt;
    use object_store::local::LocalFileSystem;

    use super::*;

    #[tokio::test]
    async fn a_file_opens_by_the_stores_e_tag_until_it_is_replaced() {
        let folder = tempfile::tempdir().unwrap();
        let (path, new) = (folder.path().join("a"), folder.path().join("b"));
        fs::write(&path, "old").unwrap();
        let store = LocalFileSystem::new_with_prefix(&folder).unwrap();
        let e_tag = store.head(&"a".into()).await.unwrap().e_tag.unwrap();
        assert!(open_version(&path, &e_tag).is_some());
        fs::write(&new, "new").unwrap();
        fs::rename(&new, &path).unwrap();
        assert!(open_version(&path, &e_tag).is_none());
    }
}
