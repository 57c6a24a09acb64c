//! How a file's bytes are spread over its columns. Columns compress differently, so a query
//! that reads a few of them does not shrink as the whole file does.

use std::borrow::Cow;
use std::cell::RefCell;
use std::collections::BTreeSet;
use std::sync::Arc;

use serde::{Deserialize, Deserializer, Serialize};

use super::vec_map::VecMap;

/// Limits for column shares: requests dominate a smaller file's cost; wider ones swell the lake.
const MIN_RAW_BYTES: u64 = 256 << 10;
const MAX_COLUMNS: usize = 256;

/// For each top-level column, its share of a total.
pub(crate) type ColumnShares = Vec<f32>;

/// A file's column names, and their shares of its bytes in each of its forms.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct ColumnSizes {
    #[serde(deserialize_with = "shared")]
    names: Arc<[String]>,
    /// The column shares of each form (stored, uncompressed, earlier), by its size as in the log.
    by_size: VecMap<u64, ColumnShares>,
}

/// Deserializes column names, reusing the last list if equal, as it is for most of a table.
fn shared<'de, D: Deserializer<'de>>(from: D) -> Result<Arc<[String]>, D::Error> {
    thread_local!(static LAST: RefCell<Arc<[String]>> = RefCell::default());
    let names = Vec::<Cow<str>>::deserialize(from)?;
    Ok(LAST.with_borrow_mut(|last| {
        if !last.iter().eq(&names) {
            *last = names.into_iter().map(Cow::into_owned).collect();
        }
        Arc::clone(last)
    }))
}

pub(crate) fn shares_of(parts: &[f64], total: f64) -> ColumnShares {
    parts
        .iter()
        .map(|part| (part / total.max(f64::MIN_POSITIVE)) as f32)
        .collect()
}

impl ColumnSizes {
    /// The shares of `columns`, from stored and raw sizes. Empty for a small or very wide file.
    pub(crate) fn new(columns: Vec<(String, [f64; 2])>, bytes: u64, raw_bytes: u64) -> Self {
        if raw_bytes < MIN_RAW_BYTES || columns.len() > MAX_COLUMNS {
            return Self::default();
        }
        let shares = |form: usize, size: u64| {
            let parts: Vec<f64> = columns.iter().map(|(_, sizes)| sizes[form]).collect();
            (size, shares_of(&parts, size as f64))
        };
        let mut by_size = VecMap(vec![shares(1, raw_bytes)]);
        by_size.insert(bytes, shares(0, bytes).1);
        let names = columns.into_iter().map(|(name, _)| name).collect();
        Self { names, by_size }
    }

    pub(crate) fn names(&self) -> &Arc<[String]> {
        &self.names
    }

    /// The share that the columns `named` have of the form of `size` bytes.
    pub(crate) fn share_of(&self, size: u64, named: &BTreeSet<String>) -> Option<f64> {
        let columns = self.names.iter().zip(self.shares(size));
        let parts = columns
            .filter(|(name, _)| named.contains(*name))
            .map(|(_, part)| f64::from(*part));
        Some(parts.sum()).filter(|share| *share > 0.0)
    }

    /// How many runs the columns `named` form, if those within `gap` of the form's size join up.
    pub(crate) fn runs(&self, size: u64, named: &BTreeSet<String>, gap: f64) -> usize {
        let (mut runs, mut skipped) = (0, f64::INFINITY);
        for (name, part) in self.names.iter().zip(self.shares(size)) {
            if named.contains(name) {
                runs += usize::from(skipped > gap);
                skipped = 0.0;
            } else {
                skipped += f64::from(*part);
            }
        }
        runs
    }

    /// Adds the forms of the file that this one was rewritten from, if it has the same columns.
    pub(crate) fn remember(&mut self, earlier: &Self) {
        if self.names == earlier.names {
            let mut forms = earlier.by_size.clone();
            self.by_size
                .0
                .drain(..)
                .for_each(|(size, shares)| forms.insert(size, shares));
            self.by_size = forms;
        }
    }

    pub(crate) fn count(&self) -> usize {
        self.names.len()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.names.is_empty()
    }

    pub(crate) fn shares(&self, size: u64) -> &[f32] {
        self.by_size.get(&size).map_or(&[], Vec::as_slice)
    }

    /// Records that the form of `size` bytes was rewritten to `new_size`, with `shares` if known.
    pub(crate) fn rewritten(&mut self, size: u64, new_size: u64, shares: &[f32]) {
        let shares = if shares.is_empty() {
            self.shares(size)
        } else {
            shares
        }
        .to_vec();
        self.by_size.insert(new_size, shares);
    }

    /// Adds to `reads` how much of each column was read, if `share` of the form of `size` bytes
    /// was read from the columns `named`. Tells whether that could be worked out.
    pub(crate) fn spread(
        &self,
        share: f64,
        size: u64,
        named: &BTreeSet<String>,
        reads: &mut Vec<f64>,
    ) -> bool {
        let columns = self.names.iter().zip(self.shares(size)).enumerate();
        let read: Vec<_> = columns
            .filter(|(_, (name, _))| named.contains(*name))
            .collect();
        let of_file: f64 = read.iter().map(|(_, (_, part))| f64::from(**part)).sum();
        if of_file > 0.0 {
            reads.resize(self.names.len(), 0.0);
            read.iter()
                .for_each(|(column, _)| reads[*column] += share / of_file);
        }
        of_file > 0.0
    }
}
