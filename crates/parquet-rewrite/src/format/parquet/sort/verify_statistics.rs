//! Checks a column chunk's statistics, page index and bloom filter against its values.

use parquet::bloom_filter::Sbbf;
use parquet::data_type::AsBytes;
use parquet::file::metadata::ParquetMetaData;
use parquet::file::page_index::column_index::ColumnIndexMetaData;

use super::key::KeyType;
use super::ranges::float;
use super::scan::Leaf;
use crate::format::parquet::byte_strings::array;
use crate::format::{Blob, Result, ensure_same};

/// A value as readers compare it, independent of the sorter's encoded keys.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(super) enum Comparable<'a> {
    Signed(i64),
    Unsigned(u64),
    Float(Option<f64>),
    WideDecimal(i8, &'a [u8]),
    Bytes(&'a [u8]),
    Null,
}

impl<'a> Comparable<'a> {
    #[inline(always)]
    pub(super) fn new(kind: KeyType, value: Option<&'a [u8]>) -> Self {
        let Some(bytes) = value else {
            return Self::Null;
        };
        match (kind, bytes.len()) {
            (KeyType::Signed, 4) => Self::Signed(i32::from_le_bytes(array(bytes)).into()),
            (KeyType::Signed, _) => Self::Signed(i64::from_le_bytes(array(bytes))),
            (KeyType::Unsigned, 4) => Self::Unsigned(u32::from_le_bytes(array(bytes)).into()),
            (KeyType::Unsigned, _) => Self::Unsigned(u64::from_le_bytes(array(bytes))),
            (KeyType::Float, _) => Self::Float(float(bytes)),
            (KeyType::WideDecimal, 1..) => Self::WideDecimal(bytes[0] as i8, &bytes[1..]),
            (KeyType::WideDecimal | KeyType::Bytes, _) => Self::Bytes(bytes),
        }
    }
}

/// The statistics that a file states for a chunk or a page.
#[derive(Default)]
struct Claim {
    least: Option<Vec<u8>>,
    greatest: Option<Vec<u8>>,
    is_all_null: bool,
    /// The stated null count, less the nulls seen so far.
    nulls: Option<i64>,
}

impl Claim {
    fn check(&mut self, kind: Option<KeyType>, values: &Extremes) -> Result<()> {
        self.nulls = self.nulls.map(|nulls| nulls - values.nulls);
        let (Some(kind), Some((least, greatest))) = (kind, values.bounds) else {
            return Ok(());
        };
        let (floor, ceiling) = (self.least.as_deref(), self.greatest.as_deref());
        let holds = !self.is_all_null
            && (floor.is_none() || Comparable::new(kind, floor) <= least)
            && greatest <= Comparable::new(kind, ceiling);
        ensure_same(holds, "the statistics and the values")
    }
}

#[derive(Default)]
struct Extremes<'a> {
    bounds: Option<(Comparable<'a>, Comparable<'a>)>,
    nulls: i64,
}

impl<'a> Extremes<'a> {
    #[inline]
    fn add(&mut self, value: Comparable<'a>) {
        match &mut self.bounds {
            None => self.bounds = Some((value, value)),
            Some((least, _)) if value < *least => *least = value,
            Some((_, greatest)) if value > *greatest => *greatest = value,
            Some(_) => {}
        }
    }
}

pub(super) struct Claims {
    kind: Option<KeyType>,
    chunk: Claim,
    /// The first row and the statistics of each page.
    pages: Vec<(i64, Claim)>,
    bloom_filter: Option<Sbbf>,
    page: usize,
    rows_seen: i64,
}

impl Claims {
    /// Collects the statistics of one chunk. `metadata` must include the page indexes of `file`.
    pub(super) fn new(
        file: &Blob,
        metadata: &ParquetMetaData,
        group: usize,
        leaf: usize,
    ) -> Result<Self> {
        let column = metadata.row_group(group).column(leaf);
        let chunk = column.statistics().map(|statistics| Claim {
            least: statistics.min_bytes_opt().map(Vec::from),
            greatest: statistics.max_bytes_opt().map(Vec::from),
            is_all_null: false,
            nulls: statistics.null_count_opt().map(|nulls| nulls as i64),
        });
        let index = metadata.column_index().map(|all| &all[group][leaf]);
        let offsets = metadata.offset_index().map(|all| &all[group][leaf]);
        let locations = offsets.iter().flat_map(|all| all.page_locations());
        let pages = locations.enumerate().map(|(page, location)| {
            let claim = index.and_then(|index| page_claim(index, page));
            (location.first_row_index, claim.unwrap_or_default())
        });
        let mut pages: Vec<_> = pages.collect();
        ensure_same(
            pages.first().is_some_and(|(row, _)| *row == 0) && pages.is_sorted_by(|a, b| a.0 < b.0),
            "the offset index and the pages",
        )?;
        pages.push((i64::MAX, Claim::default()));
        Ok(Self {
            kind: KeyType::new(column.column_descr()),
            chunk: chunk.unwrap_or_default(),
            pages,
            bloom_filter: Sbbf::read_from_column_chunk(column, file)?,
            page: 0,
            rows_seen: 0,
        })
    }

    pub(super) fn check(&mut self, leaf: &Leaf) -> Result<()> {
        let mut seen = Extremes::default();
        for entry in leaf.entries() {
            if entry.repetition == 0 {
                if self.rows_seen == self.pages[self.page + 1].0 {
                    self.check_extremes(&std::mem::take(&mut seen))?;
                    self.page += 1;
                }
                self.rows_seen += 1;
            }
            match (self.kind, entry.value) {
                (_, None) => seen.nulls += 1,
                (Some(kind), value) => seen.add(Comparable::new(kind, value)),
                (None, _) => {}
            }
        }
        if let Some(filter) = &self.bloom_filter {
            let mut values = leaf.entries().filter_map(|entry| entry.value);
            let has_all = values.all(|value| filter.check(value));
            ensure_same(has_all, "a bloom filter and the values")?;
        }
        self.check_extremes(&seen)
    }

    fn check_extremes(&mut self, seen: &Extremes) -> Result<()> {
        self.chunk.check(self.kind, seen)?;
        self.pages[self.page].1.check(self.kind, seen)
    }

    pub(super) fn finish(&self) -> Result<()> {
        let pages = self.pages.iter().map(|(_, claim)| claim);
        let mut nulls = pages.chain([&self.chunk]).filter_map(|claim| claim.nulls);
        ensure_same(nulls.all(|left| left == 0), "the null counts and the nulls")
    }
}

fn page_claim(index: &ColumnIndexMetaData, page: usize) -> Option<Claim> {
    fn owned<T: AsBytes + ?Sized>(bounds: [Option<&T>; 2]) -> [Option<Vec<u8>>; 2] {
        bounds.map(|bound| bound.map(|bound| bound.as_bytes().to_vec()))
    }
    use ColumnIndexMetaData as Index;
    let [least, greatest] = match index {
        Index::NONE | Index::INT96(_) => return None,
        Index::BOOLEAN(of) => owned([of.min_value(page), of.max_value(page)]),
        Index::INT32(of) => owned([of.min_value(page), of.max_value(page)]),
        Index::INT64(of) => owned([of.min_value(page), of.max_value(page)]),
        Index::FLOAT(of) => owned([of.min_value(page), of.max_value(page)]),
        Index::DOUBLE(of) => owned([of.min_value(page), of.max_value(page)]),
        Index::BYTE_ARRAY(of) | Index::FIXED_LEN_BYTE_ARRAY(of) => {
            owned([of.min_value(page), of.max_value(page)])
        }
    };
    Some(Claim {
        least,
        greatest,
        is_all_null: index.is_null_page(page),
        nulls: index.null_count(page),
    })
}
