//! A page taken apart into its levels, which are copied, and its values, which are encoded anew.

use bytes::Bytes;
use parquet::basic::Encoding;
use parquet::schema::types::ColumnDescriptor;

use super::bits::{count_at_max, read_hybrid, skip_deltas};
use crate::format::parquet::fields::{dictionary, page, page_v1, page_v2};
use crate::format::parquet::pages::{DecompressedPage, Page};
use crate::format::parquet::thrift::{Struct, Value};
use crate::format::{Result, damaged, unsupported};

/// The limit for values in a page. With RLE, a few bytes can decode to billions of values.
const MAX_PAGE_SLOTS: u64 = 8 << 20;
const DICTIONARY_PAGE_TYPE: i64 = 2;

#[derive(Clone)]
pub(in crate::format::parquet) struct Encoded {
    pub encoding: Encoding,
    pub count: usize,
    pub bytes: Bytes,
}

impl Encoded {
    /// The indexes of a page that uses a dictionary of `entries` entries.
    pub(super) fn indexes(&self, entries: usize) -> Result<Vec<u32>> {
        let indexes = match self.bytes.split_first() {
            Some((width, runs)) => read_hybrid(runs, u32::from(*width), self.count),
            None => (self.count == 0).then(Vec::new),
        };
        let fits = |indexes: &Vec<u32>| {
            indexes
                .iter()
                .max()
                .is_none_or(|most| (*most as usize) < entries)
        };
        indexes
            .filter(fits)
            .map_or_else(|| damaged("a page's dictionary indexes cannot be read"), Ok)
    }

    /// The entries of a dictionary page, as the values of a plain data page.
    pub(super) fn as_plain(&self) -> Self {
        Self {
            encoding: Encoding::PLAIN,
            ..self.clone()
        }
    }

    /// Whether the stated counts are safe. Decoders allocate for them, and abort if that fails.
    fn is_bounded(&self) -> bool {
        let length_lists = match self.encoding {
            _ if self.count == 0 => 0,
            Encoding::DELTA_LENGTH_BYTE_ARRAY => 1,
            Encoding::DELTA_BYTE_ARRAY => 2,
            _ => 0,
        };
        let skip = |rest, _| skip_deltas(rest, MAX_PAGE_SLOTS);
        self.count as u64 <= MAX_PAGE_SLOTS
            && (0..length_lists).try_fold(&self.bytes[..], skip).is_some()
    }
}

pub(super) struct Parts {
    /// The levels of a version 2 page, which are not compressed.
    pub bare_levels: Bytes,
    /// The levels of a version 1 page, which are compressed with its values.
    pub levels: Bytes,
    pub values: Encoded,
}

impl Parts {
    /// Splits a decompressed page into its levels and its values. A dictionary page has no levels.
    pub(super) fn new(
        source: &Page,
        decompressed: DecompressedPage,
        column: &ColumnDescriptor,
    ) -> Result<Self> {
        let mut body = Bytes::from(decompressed.values);
        let (level_bytes, count, encoding) = match source.header.child(page::DICTIONARY_HEADER) {
            Some(header) => {
                let count = header.size(dictionary::NUM_VALUES)? as usize;
                (0, count, header.int(dictionary::ENCODING))
            }
            None => {
                let (level_bytes, count) =
                    read_levels(source, &decompressed.levels, &body, column)?;
                (level_bytes, count, source.encoding())
            }
        };
        let levels = body.split_to(level_bytes);
        let values = Encoded {
            encoding: known_encoding(encoding)?,
            count,
            bytes: body,
        };
        if !values.is_bounded() {
            return unsupported("a page claims too many values");
        }
        Ok(Self {
            bare_levels: decompressed.levels,
            levels,
            values,
        })
    }

    pub(super) fn with_values(&self, values: &[u8]) -> DecompressedPage {
        DecompressedPage {
            levels: self.bare_levels.clone(),
            values: [&self.levels, values].concat(),
        }
    }
}

/// How many bytes at the start of `body` are levels, and how many values are not null.
fn read_levels(
    source: &Page,
    bare_levels: &[u8],
    body: &[u8],
    column: &ColumnDescriptor,
) -> Result<(usize, usize)> {
    let Some(slots @ ..=MAX_PAGE_SLOTS) = source.slots() else {
        return unsupported("a page is of an unknown kind or holds too many values");
    };
    let (mut rest, mut definitions) = (body, bare_levels);
    if let Some(v2) = source.header.child(page::DATA_HEADER_V2) {
        definitions = &bare_levels[v2.size(page_v2::REPETITION_LEVELS_LENGTH)? as usize..];
    } else if let Some(v1) = source.header.child(page::DATA_HEADER) {
        if column.max_rep_level() > 0 {
            take_levels(&mut rest, v1.int(page_v1::REPETITION_LEVEL_ENCODING))?;
        }
        if column.max_def_level() > 0 {
            definitions = take_levels(&mut rest, v1.int(page_v1::DEFINITION_LEVEL_ENCODING))?;
        }
    }
    let count = match column.max_def_level() {
        0 => slots as usize,
        max_level => count_at_max(definitions, slots as usize, max_level.cast_unsigned())?,
    };
    Ok((body.len() - rest.len(), count))
}

fn take_levels<'a>(body: &mut &'a [u8], encoding: Option<i64>) -> Result<&'a [u8]> {
    if encoding != Some(Encoding::RLE as i64) {
        return unsupported("its levels are in a deprecated encoding");
    }
    let framed = body.split_first_chunk();
    match framed.and_then(|(size, rest)| rest.split_at_checked(u32::from_le_bytes(*size) as usize))
    {
        Some((levels, rest)) => {
            *body = rest;
            Ok(levels)
        }
        None => damaged("the levels of a page run past its end"),
    }
}

fn known_encoding(id: Option<i64>) -> Result<Encoding> {
    let mut known = Encoding::VARIANTS.iter();
    match known.find(|encoding| Some(**encoding as i64) == id) {
        Some(encoding) => Ok(*encoding),
        None => unsupported("a page is in an unknown encoding"),
    }
}

pub(super) fn set_encoding(header: &mut Struct, encoding: Encoding) {
    if let Some(v1) = header.child_mut(page::DATA_HEADER) {
        v1.update(page_v1::ENCODING, encoding as i64);
    }
    if let Some(v2) = header.child_mut(page::DATA_HEADER_V2) {
        v2.update(page_v2::ENCODING, encoding as i64);
    }
}

/// The header of a dictionary page. Compressing the page fills in its sizes and its checksum.
pub(super) fn dictionary_header(entries: &Encoded, has_checksum: bool) -> Struct {
    let details = Struct::from([
        (dictionary::NUM_VALUES, Value::int32(entries.count as i64)),
        (dictionary::ENCODING, Value::int32(entries.encoding as i64)),
    ]);
    let mut header = Struct::from([
        (page::TYPE, Value::int32(DICTIONARY_PAGE_TYPE)),
        (page::UNCOMPRESSED_SIZE, Value::int32(0)),
        (page::COMPRESSED_SIZE, Value::int32(0)),
        (page::DICTIONARY_HEADER, Value::Struct(details)),
    ]);
    header.put(page::CRC, has_checksum.then(|| Value::int32(0)));
    header
}
