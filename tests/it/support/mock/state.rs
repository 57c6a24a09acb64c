//! Everything that the service remembers.

use std::collections::BTreeMap;

use chrono::{TimeDelta, Utc};

use super::common::md5_hex;
use super::object::{Restore, Stored};
use super::parts::Upload;
use super::{Provider, Settings};

/// A bucket and a key.
pub(super) type Name = (String, String);

pub(super) fn name(bucket: &str, key: &str) -> Name {
    (bucket.into(), key.into())
}

/// A GCS rewrite that needs more calls.
pub(super) struct Rewrite {
    /// What later calls must repeat or leave out.
    pub first: super::Request,
    pub source_generation: u64,
    pub written: u64,
}

pub struct State {
    pub settings: Settings,
    pub(super) provider: Provider,
    pub(super) objects: BTreeMap<Name, Stored>,
    /// By destination and upload id. Azure has no id.
    pub(super) uploads: BTreeMap<(Name, String), Upload>,

    pub(super) rewrites: BTreeMap<String, Rewrite>,
    last_id: u64,
}

impl State {
    pub(super) fn new(provider: Provider) -> Self {
        Self {
            settings: Settings::default(),
            provider,
            objects: BTreeMap::new(),
            uploads: BTreeMap::new(),

            rewrites: BTreeMap::new(),
            // As large as a real generation, which does not fit in 32 bits.
            last_id: 1_700_000_000_000_000,
        }
    }

    /// Writes a new version, with its own generation and ETag. The times are kept as given.
    pub fn put(&mut self, bucket: &str, key: &str, mut object: Stored) -> &mut Stored {
        object.generation = self.next_id();
        object.metageneration = 1;
        object.versioned = self.settings.versioning;
        object.etag = match (self.provider, object.sparse) {
            (Provider::Azure, _) => format!("0x8D{:X}", object.generation),
            // Under a KMS key the ETag is no digest of the bytes.
            _ if object.encryption.is_some() => md5_hex(object.generation.to_string()),
            (_, Some(size)) => md5_hex(size.to_string()),
            (_, None) => md5_hex(&object.bytes),
        };
        self.remove(bucket, key);
        self.objects.entry(name(bucket, key)).or_insert(object)
    }

    pub fn get(&self, bucket: &str, key: &str) -> Option<&Stored> {
        self.objects.get(&name(bucket, key))
    }

    /// Changes an object in place. Its ETag and generations stay unless `change` sets them.
    pub fn update(&mut self, bucket: &str, key: &str, change: impl FnOnce(&mut Stored)) {
        match self.objects.get_mut(&name(bucket, key)) {
            Some(object) => change(object),
            None => panic!("no object {key} in {bucket}"),
        }
    }

    pub fn remove(&mut self, bucket: &str, key: &str) -> Option<Stored> {
        self.objects.remove(&name(bucket, key))
    }

    pub fn keys(&self, bucket: &str) -> Vec<String> {
        let names = self.objects.keys().filter(|name| name.0 == bucket);
        names.map(|name| name.1.clone()).collect()
    }

    /// Ends every pending restore and rehydration.
    pub fn finish_restores(&mut self) {
        let now = Utc::now();
        for object in self.objects.values_mut() {
            object.restore = match std::mem::take(&mut object.restore) {
                Restore::Pending { days: Some(days) } => Restore::Done {
                    until: now + TimeDelta::days(days),
                },
                // Intelligent-Tiering moves the object itself and makes no temporary copy.
                Restore::Pending { days: None } => {
                    object.headers.remove("x-amz-archive-status");
                    Restore::None
                }
                Restore::Rehydrating { to, .. } => {
                    object.class = Some(to);
                    object.class_time = Some(now);
                    Restore::None
                }
                settled => settled,
            };
        }
    }

    pub(super) fn next_id(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }
}
