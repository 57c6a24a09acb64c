//! Searches for the sort keys under which rows compress best.
//!
//! A beam search adds one key at a time. Keys of the best order are then dropped, added and moved
//! for as long as that helps. Work is counted in values, not in time, so the result is repeatable.

use std::collections::HashMap;

use super::column_size::CodedColumn;
use super::key::{Key, Keys};
use super::table::Table;
use super::{MEMORY_BYTES, open_first};
use crate::format::compress::Blocks;
use crate::format::parquet::tune::Allowed;
use crate::format::{Blob, Result, guarded, unsupported};

const MAX_KEYS: usize = 6;
/// The most columns that are tried as keys, and whose sizes are estimated.
const MAX_CANDIDATES: usize = 32;
const MAX_COLUMNS: usize = 64;
/// The share of the size that a key must save.
const MIN_GAIN: f64 = 0.002;
/// The share of the size that an order must save, since the estimates are rough.
const MIN_TOTAL_GAIN: f64 = 0.02;
/// How many of the best orders are compared again, on a sample that is larger by the factor.
const FINALISTS: usize = 4;
const FINAL_FACTOR: usize = 8;

/// How much a search may read and try.
#[derive(Debug, Clone, Copy)]
pub struct Effort {
    rows: usize,
    memory_bytes: usize,
    /// The values of all columns together by which one order is judged.
    sample_values: usize,
    /// The values to sort and to compress in all.
    all_values: usize,
    beam: usize,
}

impl Effort {
    /// Enough to tell whether a thorough search is worth it, in about a tenth of a second.
    pub const QUICK: Self = Self {
        rows: 32 << 10,
        memory_bytes: 8 << 20,
        sample_values: 64 << 10,
        all_values: 6 << 20,
        beam: 1,
    };
    /// A few seconds.
    pub const THOROUGH: Self = Self {
        rows: 1 << 20,
        memory_bytes: MEMORY_BYTES,
        sample_values: 384 << 10,
        all_values: 200 << 20,
        beam: 3,
    };
}

/// The result of a search.
#[derive(Debug, Clone, PartialEq)]
pub struct Found {
    /// The keys, without one that was given. Empty if no order gains enough.
    pub keys: Vec<String>,
    /// The estimated size under these keys, as a share of that without them.
    pub share: f64,
    /// The estimated bytes for each row without them.
    pub row_bytes: f64,
}

/// Finds keys for the first rows of `sources`. With `first`, they are to follow that key.
pub fn search(
    sources: &[Blob],
    first: Option<&str>,
    allowed: &Allowed,
    effort: Effort,
) -> Result<Found> {
    guarded(|| {
        let file = open_first(sources)?;
        let (no_keys, mut blocks) = (Keys::new(&file, None, &[])?, Blocks::default());
        let schema = file.metadata.file_metadata().schema_descr();
        let name = |leaf: usize| schema.get_column_root(leaf).name();
        let keys = Vec::from_iter(
            (0..file.columns()).map(|leaf| Key::of_any_type(&file, name(leaf)).ok()),
        );
        let mut columns = Vec::new();
        Table::new(&file, &no_keys).fill_from(
            sources,
            (effort.rows, effort.memory_bytes),
            |table| {
                for (leaf, cells) in table.leaves.iter().enumerate() {
                    columns.push(CodedColumn::new(
                        cells,
                        (&schema.column(leaf), keys[leaf]),
                        allowed,
                        &mut blocks,
                    )?);
                }
                Ok(false)
            },
        )?;
        let fixed = Vec::from_iter(
            first
                .map(|name| Key::named(&file, name))
                .transpose()?
                .map(|key| key.leaf),
        );
        let candidates = keys.iter().flatten().map(|key| key.leaf).collect();
        if columns.is_empty() {
            return unsupported("it has no rows");
        }
        let rows = columns[0].indexes.len() as f64;
        let (best, [before, after]) = Search::new(columns, &fixed, candidates, effort)?.run()?;
        let keys = best[fixed.len()..]
            .iter()
            .map(|leaf| name(*leaf).to_string());
        Ok(Found {
            keys: keys.collect(),
            share: after / before,
            row_bytes: before / rows,
        })
    })
}

/// The rows in stable order of some keys.
#[derive(Clone)]
struct Sorting {
    /// The leaves that it is sorted by.
    keys: Vec<usize>,
    rows: Vec<u32>,
    /// For each row, the position of the first row that it ties with.
    tie_starts: Vec<u32>,
    distinct: usize,
}

struct Search {
    columns: Vec<CodedColumn>,
    /// The leaves whose sizes are estimated, and the size of all others.
    measured: Vec<usize>,
    other_bytes: f64,
    /// The leaves that may become keys.
    candidates: Vec<usize>,
    /// The rows in stable order of each of those.
    rows_by: HashMap<usize, Vec<u32>>,
    start: Sorting,
    sample_rows: usize,
    values_left: usize,
    beam: usize,
    /// The orders tried so far, with their sizes.
    tried: Vec<(Vec<usize>, f64)>,
    blocks: Blocks,
}

impl Search {
    fn new(
        mut columns: Vec<CodedColumn>,
        fixed: &[usize],
        mut candidates: Vec<usize>,
        effort: Effort,
    ) -> Result<Self> {
        let (count, mut blocks) = (columns[0].indexes.len(), Blocks::default());
        let unsorted = Sorting {
            keys: Vec::new(),
            rows: (0..count as u32).collect(),
            tie_starts: vec![0; count],
            distinct: 1,
        };
        let varies = |leaf: &usize| columns[*leaf].entries.len() > 1;
        candidates.retain(|leaf| varies(leaf) && !fixed.contains(leaf));
        if candidates.len() > MAX_CANDIDATES {
            // Ids and times tend to come first, and other good keys have few values.
            candidates[MAX_CANDIDATES / 4..].sort_by_key(|leaf| columns[*leaf].entries.len());
            candidates.truncate(MAX_CANDIDATES);
        }
        let mut measured = Vec::from_iter((0..columns.len()).filter(varies));
        let sample_rows = effort.sample_values / measured.len().clamp(4, MAX_COLUMNS);
        let mut sizes = Vec::new();
        for column in &columns {
            sizes.push(column.size(&unsorted.rows, sample_rows / 4, &mut blocks)?);
        }
        measured.sort_by(|a, b| sizes[*b].total_cmp(&sizes[*a]));
        let mean = sizes.iter().sum::<f64>() / measured.len().max(1) as f64;
        for leaf in &measured {
            columns[*leaf].weight = (sizes[*leaf] / mean.max(1.0)).max(1.0);
        }
        let others = measured.split_off(measured.len().min(MAX_COLUMNS));
        let rows_by: HashMap<_, _> = (candidates.iter().chain(fixed))
            .map(|leaf| (*leaf, in_order_of(&columns[*leaf])))
            .collect();
        for leaf in &measured {
            let orders = Vec::from_iter(
                [&unsorted.rows]
                    .into_iter()
                    .chain(rows_by.get(leaf))
                    .map(Vec::as_slice),
            );
            columns[*leaf].narrow(&orders, sample_rows, &mut blocks)?;
        }
        let mut search = Self {
            columns,
            measured,
            other_bytes: others.iter().map(|leaf| sizes[*leaf]).sum(),
            candidates,
            rows_by,
            start: unsorted,
            sample_rows,
            values_left: effort.all_values,
            beam: effort.beam,
            tried: Vec::new(),
            blocks,
        };
        search.start = search.then_by_all(&search.start.clone(), fixed);
        search.start.keys = fixed.to_vec();
        Ok(search)
    }

    /// The best keys, with the size at the start and the size under them.
    fn run(mut self) -> Result<(Vec<usize>, [f64; 2])> {
        let start = self.start.clone();
        self.size(&start)?;
        // A third of the work is kept for improving the best order.
        self.add_keys(self.values_left / 3)?;
        while self.improve()? {}

        let rows = self.sample_rows * if self.beam > 1 { FINAL_FACTOR } else { 1 };
        let before = self.size_by(&start, rows)?.max(1.0);
        let mut best = (start.keys.clone(), before);
        for (keys, _) in self
            .ranking()
            .into_iter()
            .take(FINALISTS.min(self.beam.pow(2)))
        {
            let sorting = self.then_by_all(&start, &keys[start.keys.len()..]);
            let size = self.size_by(&sorting, rows)?;
            if size < best.1.min((1.0 - MIN_TOTAL_GAIN) * before) {
                best = (sorting.keys, size);
            }
        }
        Ok((best.0, [before, best.1]))
    }

    /// The orders tried so far, the best first.
    fn ranking(&self) -> Vec<(Vec<usize>, f64)> {
        let charged = |(keys, size): &(Vec<usize>, f64)| {
            (keys.clone(), size * (1.0 + MIN_GAIN * keys.len() as f64))
        };
        let mut ranking = Vec::from_iter(self.tried.iter().map(charged));
        ranking.sort_by(|a, b| a.1.total_cmp(&b.1));
        ranking
    }

    /// The beam search. It goes on even where a first key loses, since the next may make up for it.
    fn add_keys(&mut self, kept_values: usize) -> Result<()> {
        let mut beam = vec![self.start.clone()];
        while beam.first().is_some_and(|best| best.keys.len() < MAX_KEYS) {
            let mut next: Vec<(f64, Sorting)> = Vec::new();
            for parent in &beam {
                for leaf in self.candidates.clone() {
                    if self.values_left <= kept_values {
                        return Ok(());
                    }
                    let Some(child) = self.then_by(parent, leaf) else {
                        continue;
                    };
                    let size = self.size(&child)?;
                    // Two orders with as many ties mostly have the same ones, and so the same future.
                    let twin = next
                        .iter()
                        .position(|(_, other)| other.distinct == child.distinct);
                    if child.distinct < child.rows.len()
                        && twin.is_none_or(|twin| size < next[twin].0)
                    {
                        next.retain(|(_, other)| other.distinct != child.distinct);
                        next.insert(
                            next.partition_point(|(other, _)| *other <= size),
                            (size, child),
                        );
                        next.truncate(self.beam);
                    }
                }
            }
            beam = next.into_iter().map(|(_, sorting)| sorting).collect();
        }
        Ok(())
    }

    /// Tries the best order with each key dropped, and with each candidate at each place. Tells
    /// whether that found a better one.
    fn improve(&mut self) -> Result<bool> {
        let (best, _) = self.ranking().swap_remove(0);
        let mut prefix = self.start.clone();
        for place in prefix.keys.len()..best.len() {
            let rest = &best[place..];
            let mut tails = vec![rest[1..].to_vec()];
            tails.extend(self.candidates.iter().map(|leaf| [&[*leaf], rest].concat()));
            for tail in tails {
                if self.values_left == 0 {
                    return Ok(false);
                }
                let sorting = self.then_by_all(&prefix, &tail);
                self.size(&sorting)?;
            }
            prefix = self.then_by_all(&prefix, &rest[..1]);
        }
        for leaf in self.candidates.clone() {
            if let Some(longer) = self.then_by(&prefix, leaf).filter(|_| self.values_left > 0) {
                self.size(&longer)?;
            }
        }
        Ok(self.ranking()[0].0 != best)
    }

    fn size(&mut self, sorting: &Sorting) -> Result<f64> {
        if let Some((_, size)) = self.tried.iter().find(|(keys, _)| *keys == sorting.keys) {
            return Ok(*size);
        }
        let size = self.size_by(sorting, self.sample_rows)?;
        let work = self
            .measured
            .iter()
            .map(|leaf| self.columns[*leaf].work(self.sample_rows));
        self.spend(work.sum());
        self.tried.push((sorting.keys.clone(), size));
        Ok(size)
    }

    fn size_by(&mut self, sorting: &Sorting, rows: usize) -> Result<f64> {
        let mut bytes = self.other_bytes;
        for leaf in &self.measured {
            bytes += self.columns[*leaf].size(&sorting.rows, rows, &mut self.blocks)?;
        }
        Ok(bytes)
    }

    fn spend(&mut self, values: usize) {
        self.values_left = self.values_left.saturating_sub(values);
    }

    /// Adds those of `leaves` as keys that break a tie.
    fn then_by_all(&mut self, sorting: &Sorting, leaves: &[usize]) -> Sorting {
        let mut longer = None;
        for leaf in leaves {
            longer = self
                .then_by(longer.as_ref().unwrap_or(sorting), *leaf)
                .or(longer);
        }
        longer.unwrap_or_else(|| sorting.clone())
    }

    /// `sorting` with its ties broken by `leaf`, or `None` if that breaks none.
    fn then_by(&mut self, sorting: &Sorting, leaf: usize) -> Option<Sorting> {
        let count = sorting.rows.len();
        if sorting.distinct == count
            || sorting.keys.len() == MAX_KEYS
            || sorting.keys.contains(&leaf)
        {
            return None;
        }
        self.spend(count);
        let indexes = &self.columns[leaf].indexes;
        let (mut rows, mut tie_starts, mut distinct) = (vec![0; count], vec![0; count], 0);
        // For each old tie: its next free position, and the value and start of its latest new tie.
        let mut ties = Vec::from_iter((0..count as u32).map(|start| (start, u32::MAX, start)));
        for row in &self.rows_by[&leaf] {
            let (next, index, start) = &mut ties[sorting.tie_starts[*row as usize] as usize];
            if *index != indexes[*row as usize] {
                (*index, *start) = (indexes[*row as usize], *next);
                distinct += 1;
            }
            (rows[*next as usize], tie_starts[*row as usize]) = (*row, *start);
            *next += 1;
        }
        (distinct > sorting.distinct).then(|| Sorting {
            keys: [&sorting.keys[..], &[leaf]].concat(),
            rows,
            tie_starts,
            distinct,
        })
    }
}

/// The rows in stable order of `column`, by a counting sort.
fn in_order_of(column: &CodedColumn) -> Vec<u32> {
    let mut next = vec![0; column.entries.len() + 1];
    for index in &column.indexes {
        next[*index as usize + 1] += 1;
    }
    for index in 1..next.len() {
        next[index] += next[index - 1];
    }
    let mut rows = vec![0; column.indexes.len()];
    for (row, index) in column.indexes.iter().enumerate() {
        rows[next[*index as usize]] = row as u32;
        next[*index as usize] += 1;
    }
    rows
}
