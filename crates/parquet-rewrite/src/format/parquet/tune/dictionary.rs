//! The dictionary of a column chunk, and the orders that its entries can take.

use std::hash::BuildHasher;

use foldhash::fast::RandomState;
use hashbrown::HashTable;

use crate::format::parquet::byte_strings::{Cells, array};
use crate::format::{Result, unsupported};

/// The dictionary size limit. A reader decompresses all of it even if it wants one page.
pub(in crate::format::parquet) const MAX_DICTIONARY_BYTES: usize = 16 << 20;
/// The mean uses of an entry below which its count of uses is mostly chance.
const MIN_USES: usize = 8;

/// Distinct values, at first in the order in which they came.
pub(in crate::format::parquet) struct Dictionary {
    pub entries: Cells,
    /// The index of each entry, by its hash.
    indexes: HashTable<u32>,
    hasher: RandomState,
}

impl Dictionary {
    pub(in crate::format::parquet) fn new(width: Option<usize>) -> Self {
        Self {
            entries: Cells::new(width),
            indexes: HashTable::new(),
            hasher: RandomState::default(),
        }
    }

    /// The index of `value`, which is added if it is new.
    #[inline]
    pub(in crate::format::parquet) fn index(&mut self, value: &[u8]) -> u32 {
        let Self {
            entries,
            indexes,
            hasher,
        } = self;
        let hash = hasher.hash_one(value);
        if let Some(index) = indexes.find(hash, |index| entries.get(*index as usize) == value) {
            return *index;
        }
        let index = indexes.len() as u32;
        entries.push(value);
        indexes.insert_unique(hash, index, |index| {
            hasher.hash_one(entries.get(*index as usize))
        });
        index
    }

    /// The index of each value. Fails once the dictionary is over its size limit.
    pub(super) fn indexes(&mut self, values: &Cells) -> Result<Vec<u32>> {
        let mut indexes = Vec::with_capacity(values.len());
        for value in values.iter() {
            indexes.push(self.index(value));
            if self.entries.plain_bytes() > MAX_DICTIONARY_BYTES {
                return unsupported("the column has too many distinct values for a dictionary");
            }
        }
        Ok(indexes)
    }

    /// The orders worth trying, as lists of indexes: the present one, by value, which makes similar
    /// entries neighbours, and by use in `pages`, which makes the high bits of most indexes zero.
    pub(super) fn orders(&self, pages: &[Vec<u32>]) -> Vec<Vec<u32>> {
        let present = Vec::from_iter(0..self.entries.len() as u32);
        let entry = |index: &u32| self.entries.get(*index as usize);
        let mut by_value = present.clone();
        match self.entries.width() {
            Some(4) => by_value.sort_by_cached_key(|index| i32::from_le_bytes(array(entry(index)))),
            Some(8) => by_value.sort_by_cached_key(|index| i64::from_le_bytes(array(entry(index)))),
            _ => by_value.sort_unstable_by_key(entry),
        }
        let mut orders = vec![present, by_value.clone()];
        if pages.iter().map(Vec::len).sum::<usize>() >= MIN_USES * self.entries.len() {
            let mut uses = vec![0u32; self.entries.len()];
            for index in pages.iter().flatten() {
                uses[*index as usize] += 1;
            }
            by_value.sort_by_key(|index| std::cmp::Reverse(uses[*index as usize]));
            orders.push(by_value);
        }
        orders.dedup();
        orders
    }
}

/// For each index, its position in `order`.
pub(in crate::format::parquet) fn ranks(order: &[u32]) -> Vec<u32> {
    let mut ranks = vec![0; order.len()];
    for (rank, index) in order.iter().enumerate() {
        ranks[*index as usize] = rank as u32;
    }
    ranks
}
