//! The record of writes: each version of a file that another program put in the folder.

use std::collections::{BTreeSet, HashMap};

use serde::{Deserialize, Serialize};

use crate::clock::Millis;
use crate::error::Result;
use crate::lake::live::LiveFile;
use crate::lake::{Document, Lake, Location};

const FOLDER: &str = "writes";

#[derive(Serialize, Deserialize)]
struct Batch {
    at: Millis,
    writes: Vec<Write>,
}

#[derive(Serialize, Deserialize)]
struct Write {
    file: String,
    content: String,
    at: Millis,
    bytes: u64,
}

impl Document for Batch {
    const KIND: &'static str = "write log segment";
}

pub(crate) struct Arrivals {
    /// When the extension first listed the table for one of its functions.
    pub first_look: Millis,
    by_file: HashMap<String, History>,
}

struct History {
    first: Millis,
    versions: BTreeSet<String>,
}

impl Arrivals {
    /// Loads the record, and adds the versions in `files` that it lacks.
    pub(super) async fn update(lake: &Lake, root: &Location, files: &[LiveFile]) -> Result<Self> {
        let (id, now) = (root.id(), lake.now());
        let mut arrivals = Self {
            first_look: now,
            by_file: HashMap::new(),
        };
        for (_, batch) in lake.read_all::<Batch>(&[FOLDER, &id]).await? {
            arrivals.add(&batch);
        }
        let is_new = |file: &&LiveFile| {
            let known = arrivals.by_file.get(file.name.as_ref());
            // A file whose codec is known is one that the extension wrote.
            file.facts.codec.is_none()
                && !file.facts.is_copied
                && known.is_none_or(|h| !h.versions.contains(&file.facts.content))
        };
        let write = |file: &LiveFile| Write {
            file: file.name.to_string(),
            content: file.facts.content.clone(),
            at: file.facts.arrived_at.min(now),
            bytes: file.object.size,
        };
        let writes = files.iter().filter(is_new).map(write).collect();
        let batch = Batch { at: now, writes };
        if !batch.writes.is_empty() {
            arrivals.add(&batch);
            if let Err(error) = lake.append(&[FOLDER, &id], batch).await {
                log::warn!("{error}");
            }
        }
        Ok(arrivals)
    }

    fn add(&mut self, batch: &Batch) {
        self.first_look = self.first_look.min(batch.at);
        for write in &batch.writes {
            let history = self.by_file.entry(write.file.clone()).or_insert(History {
                first: write.at,
                versions: BTreeSet::new(),
            });
            history.first = history.first.min(write.at);
            history.versions.insert(write.content.clone());
        }
    }

    /// When the file first arrived, and how many versions of it have been seen.
    pub(super) fn of(&self, file: &str) -> Option<(Millis, usize)> {
        let history = self.by_file.get(file)?;
        Some((history.first, history.versions.len()))
    }
}
