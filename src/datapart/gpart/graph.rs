//! The partitions while they merge.

use std::cmp::{Ordering, Reverse};

use hashbrown::HashMap;

use super::hubs::HubSpans;
use super::index::{Classes, Index};
use super::tally::Tally;
use crate::datapart::Partition;
use crate::datapart::access::{AccessRange, AccessTest};

/// The birth of a node that merges no more, which makes it nobody's elder.
pub(super) const RETIRED: usize = usize::MAX;

/// A merge is lopsided if one side has this many times the atoms of the other.
const LOPSIDED: usize = 8;

/// Overlap over union, compared without rounding.
#[derive(Clone, Copy, Debug)]
pub(super) struct Weight {
    pub overlap: u64,
    pub union: u64,
}

impl Ord for Weight {
    fn cmp(&self, other: &Self) -> Ordering {
        let cross = |a: &Self, b: &Self| u128::from(a.overlap) * u128::from(b.union);
        cross(self, other).cmp(&cross(other, self))
    }
}

impl PartialOrd for Weight {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Weight {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Weight {}

/// Breaks ties between partners, the least first. Merging only ever raises it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Rank {
    pub span: u64,
    pub born: usize,
}

/// A partner for some node. The better pair is the greater.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Pair {
    pub weight: Weight,
    pub rank: Rank,
    pub partner: usize,
}

impl Pair {
    /// The pair of a node of `span` with a partner, given at most this much `overlap`.
    pub fn new(span: u64, partner: usize, rank: Rank, overlap: u64) -> Self {
        let overlap = overlap.min(rank.span);
        let union = span.saturating_add(rank.span - overlap);
        Self {
            weight: Weight { overlap, union },
            rank,
            partner,
        }
    }

    pub fn beats(self, best: Option<Self>) -> bool {
        best.is_none_or(|best| self > best)
    }
}

impl Ord for Pair {
    fn cmp(&self, other: &Self) -> Ordering {
        (self.weight, Reverse(self.rank)).cmp(&(other.weight, Reverse(other.rank)))
    }
}

impl PartialOrd for Pair {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

/// A partition. It lives in the slot of the larger of the two that it was merged from.
pub(super) struct Node {
    pub span: u64,
    pub born: usize,
    pub range: AccessRange,
    /// The hubs that it reads, a bit each.
    pub hubs: u64,
    pub atoms: Atoms,
}

impl Node {
    fn add(&mut self, atom: u32, classes: Classes) {
        if let Some(hub) = atom.checked_sub(classes.hubs_from) {
            self.hubs |= 1 << hub;
            self.atoms.hubs.push(atom);
        } else if atom >= classes.popular_from {
            self.atoms.popular.push(atom);
        } else {
            self.atoms.rare.push(atom);
        }
    }

    pub fn rank(&self) -> Rank {
        Rank {
            span: self.span,
            born: self.born,
        }
    }
}

/// The atoms of a node. An atom is a set of files that the same two or more families read.
#[derive(Default)]
pub(super) struct Atoms {
    pub rare: Vec<u32>,
    pub popular: Vec<u32>,
    pub hubs: Vec<u32>,
    /// Steps spent on searches since the node last changed much.
    pub spent: usize,
    pub tally: Option<Box<Tally>>,
}

impl Atoms {
    pub fn len(&self) -> usize {
        self.rare.len() + self.popular.len() + self.hubs.len()
    }

    pub fn iter(&self) -> impl Iterator<Item = u32> {
        self.rare
            .iter()
            .chain(&self.popular)
            .chain(&self.hubs)
            .copied()
    }
}

/// A set of small numbers that empties in constant time.
pub(super) struct Marks {
    stamps: Vec<u32>,
    now: u32,
}

impl Marks {
    pub fn new(len: usize) -> Self {
        Self {
            stamps: vec![0; len],
            now: 1,
        }
    }

    pub fn clear(&mut self) {
        if self.now == u32::MAX {
            self.stamps.fill(0);
            self.now = 0;
        }
        self.now += 1;
    }

    /// Returns whether `at` was new.
    pub fn insert(&mut self, at: usize) -> bool {
        std::mem::replace(&mut self.stamps[at], self.now) != self.now
    }

    pub fn contains(&self, at: usize) -> bool {
        self.stamps[at] == self.now
    }
}

pub(super) struct Graph {
    pub nodes: Vec<Node>,
    /// Atoms are numbered from the least read to the most read.
    pub atom_spans: Vec<u64>,
    pub hub_spans: HubSpans,
    /// Every (slot, atom) that a merge has added, for tallies to catch up with.
    pub gains: Vec<(u32, u32)>,
    pub access: AccessTest,
    merged_into: Vec<u32>,
    classes: Classes,
    max_span: u64,
    births: usize,
    marks: Marks,
}

impl Graph {
    pub fn new(
        parts: &[Partition],
        spans: &[u64],
        access: AccessTest,
        max_span: u64,
    ) -> (Self, Index) {
        let mut nodes: Vec<Node> = parts
            .iter()
            .map(|part| Node {
                span: part.span,
                born: RETIRED,
                range: part.range,
                hubs: 0,
                atoms: Atoms::default(),
            })
            .collect();
        let mut open: Vec<usize> = (0..parts.len())
            .filter(|&at| parts[at].span < max_span)
            .collect();
        open.sort_by_key(|&at| parts[at].span);
        for (born, &slot) in open.iter().enumerate() {
            nodes[slot].born = born;
        }

        open.sort_by(|&a, &b| parts[a].range.least.total_cmp(&parts[b].range.least));
        let (atom_spans, readers): (Vec<_>, Vec<_>) =
            find_atoms(parts, &open, spans).into_iter().unzip();
        let index = Index::new(readers);
        let classes = index.classes();
        for atom in 0..atom_spans.len() as u32 {
            for &slot in index.readers(atom) {
                nodes[slot as usize].add(atom, classes);
            }
        }
        let graph = Self {
            nodes,
            marks: Marks::new(atom_spans.len()),
            hub_spans: HubSpans::new(&atom_spans[classes.hubs_from as usize..]),
            atom_spans,
            gains: Vec::new(),
            access,
            merged_into: (0..parts.len() as u32).collect(),
            classes,
            max_span,
            births: parts.len(),
        };
        (graph, index)
    }

    /// The slot of the node that now holds what `slot` once held.
    pub fn find(&mut self, mut slot: u32) -> usize {
        loop {
            let parent = self.merged_into[slot as usize];
            if parent == slot {
                return slot as usize;
            }
            self.merged_into[slot as usize] = self.merged_into[parent as usize];
            slot = parent;
        }
    }

    /// Returns the slot of the merged node.
    pub fn merge(&mut self, a: usize, b: usize) -> usize {
        let size = |slot: usize| self.nodes[slot].atoms.len();
        let (large, small) = if size(a) >= size(b) { (a, b) } else { (b, a) };
        self.merged_into[small] = large as u32;
        self.nodes[small].born = RETIRED;
        let absorbed = std::mem::take(&mut self.nodes[small].atoms);
        let (mut added_span, added_range) = (self.nodes[small].span, self.nodes[small].range);

        let node = &mut self.nodes[large];
        if absorbed.len() * LOPSIDED > node.atoms.len() {
            node.atoms.spent = 0;
            node.atoms.tally = None;
        }
        if node.atoms.tally.is_none() {
            self.marks.clear();
            for atom in node.atoms.iter() {
                self.marks.insert(atom as usize);
            }
        }
        for atom in absorbed.iter() {
            let is_shared = match &node.atoms.tally {
                Some(tally) => tally.holds(atom),
                None => self.marks.contains(atom as usize),
            };
            if is_shared {
                added_span -= self.atom_spans[atom as usize];
            } else {
                node.add(atom, self.classes);
                self.gains.push((large as u32, atom));
            }
        }
        node.span += added_span;
        node.range = node.range.join(added_range);
        node.born = self.births;
        self.births += 1;
        if node.span >= self.max_span {
            node.born = RETIRED;
            node.atoms = Atoms::default();
        }
        large
    }

    pub fn into_groups(mut self) -> Vec<Vec<usize>> {
        let mut groups = vec![Vec::new(); self.nodes.len()];
        for slot in 0..self.nodes.len() {
            groups[self.find(slot as u32)].push(slot);
        }
        groups.retain(|group| !group.is_empty());
        groups
    }
}

/// Returns the span and the readers of every atom. Readers keep the order of `open`.
fn find_atoms(parts: &[Partition], open: &[usize], spans: &[u64]) -> Vec<(u64, Vec<u32>)> {
    let mut ends = vec![0; spans.len()];
    for &file in open.iter().flat_map(|&slot| &parts[slot].files) {
        ends[file as usize] += 1;
    }
    let mut total = 0;
    for end in &mut ends {
        total += std::mem::replace(end, total);
    }
    let mut readers = vec![0; total];
    for &slot in open {
        for &file in &parts[slot].files {
            readers[ends[file as usize]] = slot as u32;
            ends[file as usize] += 1;
        }
    }

    let mut atoms: Vec<(u64, Vec<u32>)> = Vec::new();
    let mut known = HashMap::new();
    let mut start = 0;
    for (&end, &span) in ends.iter().zip(spans) {
        let readers = &readers[std::mem::replace(&mut start, end)..end];
        if readers.len() > 1 && span > 0 {
            let atom = *known.entry(readers).or_insert_with(|| {
                atoms.push((0, readers.to_vec()));
                atoms.len() - 1
            });
            atoms[atom].0 += span;
        }
    }
    atoms.sort_by_key(|(_, readers)| readers.len());
    atoms
}
