//! A local file's time, owner, mode and extended attributes, which on Linux include ACLs.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs::{self, File, Permissions};
use std::io;
use std::path::Path;
use std::time::{Duration, SystemTime};

/// The finest step of time that `object_store` puts in a file's tag.
const TICK: Duration = Duration::from_micros(1);

/// The attributes that the replacement of a file takes over.
#[derive(Debug, Clone)]
pub(crate) struct Attributes {
    size: u64,
    /// `None` leaves a file the time that it has.
    modified: Option<SystemTime>,
    pub access: Access,
}

/// The time that a new file on a disk gets. In a cloud it is always new.
#[derive(Debug, Clone, Copy, PartialEq)]
#[cfg_attr(not(feature = "delta"), allow(dead_code))]
pub(crate) enum Age {
    /// That of the file whose rows it has.
    Inherited,
    /// The present. A table format orders its commits by it, and spares young files in a cleanup.
    New,
}

/// A file's permissions, owner and extended attributes.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Access {
    permissions: Permissions,
    #[cfg(unix)]
    owner: (u32, u32),
    extended: BTreeMap<OsString, Vec<u8>>,
}

impl Attributes {
    pub(crate) fn read(path: &Path) -> io::Result<Self> {
        let metadata = fs::metadata(path)?;
        Ok(Self {
            size: metadata.len(),
            modified: Some(metadata.modified()?),
            access: Access {
                permissions: metadata.permissions(),
                #[cfg(unix)]
                owner: unix::owner(&metadata),
                #[cfg(unix)]
                extended: unix::extended(path)?,
                #[cfg(not(unix))]
                extended: BTreeMap::new(),
            },
        })
    }

    /// The time for a replacement of `size` bytes. Caches take a file of the same size and time
    /// for the same file, so one of the two must differ.
    fn time_for(&self, size: u64) -> Option<SystemTime> {
        let tick = if size == self.size {
            TICK
        } else {
            Duration::ZERO
        };
        Some(self.modified? + tick)
    }

    /// These attributes for a file that is to have the `age`.
    pub(crate) fn with_age(mut self, age: Age) -> Self {
        self.modified.take_if(|_| age == Age::New);
        self
    }

    /// Whether [`Self::write`] would leave the time of `path` as it is.
    pub(crate) fn has_time_of(&self, path: &Path) -> io::Result<bool> {
        Ok(self.other_time(path)?.is_none())
    }

    /// The time that `path` is to have, unless it has that.
    fn other_time(&self, path: &Path) -> io::Result<Option<SystemTime>> {
        let metadata = fs::metadata(path)?;
        let present = metadata.modified()?;
        Ok(self
            .time_for(metadata.len())
            .filter(|time| *time != present))
    }

    /// Sets these attributes on `path`. A failure never leaves it more open than the source.
    pub(crate) fn write(&self, path: &Path) -> io::Result<()> {
        let timed = self.write_time(path);
        #[cfg(unix)]
        unix::write_access(&self.access, path)?;
        #[cfg(not(unix))]
        fs::set_permissions(path, self.access.permissions.clone())?;
        timed
    }

    fn write_time(&self, path: &Path) -> io::Result<()> {
        self.other_time(path)?
            .map_or(Ok(()), |time| set_time(path, time))
    }
}

pub(crate) fn set_time(path: &Path, time: SystemTime) -> io::Result<()> {
    let file = File::options().read(true).write(cfg!(windows)).open(path)?;
    file.set_modified(time)
}

#[cfg(unix)]
mod unix {
    use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};

    use super::*;

    /// Attributes that are not copied: the system derives them from the bytes or the writer.
    const DERIVED: [&str; 4] = [
        "security.ima",
        "security.evm",
        "com.apple.provenance",
        "com.apple.macl",
    ];
    const OWNER_ONLY: u32 = 0o600;

    pub(crate) fn owner(metadata: &fs::Metadata) -> (u32, u32) {
        (metadata.uid(), metadata.gid())
    }

    pub(crate) fn extended(path: &Path) -> io::Result<BTreeMap<OsString, Vec<u8>>> {
        let names = match xattr::list_deref(path) {
            Err(error) if error.kind() == io::ErrorKind::Unsupported => return Ok(BTreeMap::new()),
            names => names?,
        };
        let mut values = BTreeMap::new();
        for name in names.filter(|name| DERIVED.iter().all(|derived| name != derived)) {
            values.extend(xattr::get_deref(path, &name)?.map(|value| (name, value)));
        }
        Ok(values)
    }

    pub(crate) fn write_access(access: &Access, path: &Path) -> io::Result<()> {
        let (user, group) = access.owner;
        // Only root may give a file away. Others can still keep its group.
        let _ = chown(path, Some(user), Some(group)).or_else(|_| chown(path, None, Some(group)));
        let mut outcome = Ok(());
        let mut mode = access.permissions.mode();
        let present = extended(path)?;
        if present != access.extended {
            // Only a writable file takes attributes.
            fs::set_permissions(path, Permissions::from_mode(OWNER_ONLY))?;
            // An access list sets the mode too, so `user.` names go before `system.` ones.
            let names = access.extended.keys().rev().chain(present.keys());
            for name in names {
                let written = match access.extended.get(name) {
                    Some(value) if extended(path)?.get(name) == Some(value) => Ok(()),
                    Some(value) => xattr::set(path, name, value),
                    None => xattr::remove(path, name),
                };
                if let Err(cause) = written {
                    // Without its access list, a mode can let more users in.
                    if name.as_encoded_bytes().starts_with(b"system.") {
                        mode &= OWNER_ONLY;
                    }
                    outcome = Err(io::Error::other(format!("{}: {cause}", name.display())));
                }
            }
        }
        fs::set_permissions(path, Permissions::from_mode(mode))?;
        outcome
    }
}
