//! How a file's bytes are spread over its columns. Columns compress differently, so a query
//! that reads a few of them does not shrink as the whole file does.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

/// Smaller files are read for the price of their requests, and wider ones would swell the lake.
const MIN_RAW_BYTES: u64 = 256 << 10;
const MAX_COLUMNS: usize = 256;

/// For each top-level column, its share of a total.
pub(super) type Mix = Vec<f32>;

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct Columns {
    names: Vec<String>,
    /// The mix of each form of the file (stored, uncompressed, earlier) by the size of that form,
    /// which the log holds.
    by_size: BTreeMap<u64, Mix>,
}

pub(super) fn mix_of(parts: &[f64], total: f64) -> Mix {
    parts
        .iter()
        .map(|part| (part / total.max(f64::MIN_POSITIVE)) as f32)
        .collect()
}

impl Columns {
    /// Empty, if the file is not worth following by column.
    pub(super) fn of(columns: Vec<(String, [f64; 2])>, bytes: u64, raw_bytes: u64) -> Self {
        if raw_bytes < MIN_RAW_BYTES || columns.len() > MAX_COLUMNS {
            return Self::default();
        }
        let mix = |form: usize, size: u64| {
            let parts: Vec<f64> = columns.iter().map(|(_, sizes)| sizes[form]).collect();
            (size, mix_of(&parts, size as f64))
        };
        let by_size = BTreeMap::from([mix(0, bytes), mix(1, raw_bytes)]);
        let names = columns.into_iter().map(|(name, _)| name).collect();
        Self { names, by_size }
    }

    pub(super) fn count(&self) -> usize {
        self.names.len()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.names.is_empty()
    }

    pub(super) fn mix(&self, size: u64) -> &[f32] {
        self.by_size.get(&size).map_or(&[], Vec::as_slice)
    }

    /// Notes that the form of `size` bytes was rewritten to `new_size`, with `mix` if that is known.
    pub(super) fn rewritten(&mut self, size: u64, new_size: u64, mix: &[f32]) {
        let mix = if mix.is_empty() { self.mix(size) } else { mix }.to_vec();
        self.by_size.insert(new_size, mix);
    }

    /// Adds to `reads` how much of each column was read, if `share` of the form of `size` bytes
    /// was read from the columns `named`. Tells whether that could be worked out.
    pub(super) fn spread(
        &self,
        share: f64,
        size: u64,
        named: &BTreeSet<String>,
        reads: &mut Vec<f64>,
    ) -> bool {
        let columns = self.names.iter().zip(self.mix(size)).enumerate();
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
