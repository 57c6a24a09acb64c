//! Which encodings and codecs a rewrite may bring into a file.

use std::collections::BTreeSet;
use std::fmt;
use std::str::FromStr;

use parquet::basic::Encoding;
use parquet::file::properties::DEFAULT_CREATED_BY;
use parquet::schema::types::ColumnDescriptor;
use serde::{Deserialize, Serialize};

use super::eligible::fits;
use super::page::Parts;
use super::reader_matrix::Readers;
use super::spec::ValueEncoding;
use crate::codec::Codec;
use crate::format::compress::Blocks;
use crate::format::parquet::ParquetFile;
use crate::format::parquet::fields::{dictionary, page};
use crate::format::parquet::pages::{Page, PageCodec};
use crate::format::parquet::sources::{is_all_null, is_dictionary, is_in_millis};

/// The value of the argument `encodings`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Encodings {
    /// Plain and dictionary.
    V1,
    /// What all of the table's readers read correctly.
    #[default]
    Default,
    All,
}

impl FromStr for Encodings {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.trim().to_lowercase().as_str() {
            "v1" => Ok(Self::V1),
            "default" => Ok(Self::Default),
            "all" => Ok(Self::All),
            _ => Err(format!(
                "unknown encodings '{text}'; valid values: v1, default, all"
            )),
        }
    }
}

/// An encoding or a codec that a reader must support. Plans and profiles store these.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Feature {
    Encoding(ValueEncoding, ColumnKind),
    /// A codec's name without the level.
    Codec(String),
}

/// The properties of a leaf column that decide which decoder a reader uses.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ColumnKind {
    pub(super) physical: String,
    pub(super) is_in_list: bool,
}

impl ColumnKind {
    pub(super) fn new(column: &ColumnDescriptor) -> Self {
        Self {
            physical: column.physical_type().to_string(),
            is_in_list: column.max_rep_level() > 0,
        }
    }
}

impl Feature {
    /// Whether it is an encoding that came after version 1 of Parquet.
    pub fn is_newer_encoding(&self) -> bool {
        matches!(self, Self::Encoding(value_encoding, _) if NEWER.iter().any(|(newer, _)| newer == value_encoding))
    }

    pub fn codec(codec: Codec) -> Self {
        Self::Codec(codec.family().to_string())
    }
}

impl fmt::Display for Feature {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Codec(name) => f.write_str(name),
            Self::Encoding(ValueEncoding::WideDictionary, _) => {
                f.write_str("32-bit dictionary indexes")
            }
            Self::Encoding(ValueEncoding::Plain, kind) if kind.is_in_list => {
                f.write_str("PLAIN in lists")
            }
            Self::Encoding(value_encoding, _) => {
                match NEWER.iter().find(|(known, _)| known == value_encoding) {
                    Some((_, encoding)) => encoding.fmt(f),
                    None => f.write_str(value_encoding.name()),
                }
            }
        }
    }
}

/// The encodings that came after version 1 of Parquet, and their names in a footer.
const NEWER: [(ValueEncoding, Encoding); 4] = [
    (ValueEncoding::Delta, Encoding::DELTA_BINARY_PACKED),
    (
        ValueEncoding::DeltaLength,
        Encoding::DELTA_LENGTH_BYTE_ARRAY,
    ),
    (ValueEncoding::DeltaPrefix, Encoding::DELTA_BYTE_ARRAY),
    (ValueEncoding::ByteStreamSplit, Encoding::BYTE_STREAM_SPLIT),
];
/// The codecs that Trino rejects, according to its source. It is not in the reader matrix.
const UNPORTABLE: [Codec; 2] = [Codec::Lz4Raw, Codec::Brotli(5)];

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Allowed {
    forbidden: BTreeSet<Feature>,
    is_v1: bool,
    /// Whether millisecond timestamps must not switch between dictionary and other encodings.
    keeps_millis: bool,
    /// Whether a rewrite must also replace existing encodings and codecs that are not allowed.
    pub repairs: bool,
}

impl Default for Allowed {
    fn default() -> Self {
        Self::new(Encodings::Default, None)
    }
}

impl Allowed {
    /// What `encodings` allows for `readers`, or for every known reader if that is `None`.
    pub fn new(encodings: Encodings, readers: Option<&Readers>) -> Self {
        let any = Readers::all();
        let named = readers.filter(|_| encodings == Encodings::Default);
        let served = (encodings != Encodings::All).then(|| named.unwrap_or(&any));
        let mut forbidden = BTreeSet::from_iter(served.into_iter().flat_map(Readers::faults));
        if served.is_some() && named.is_none() {
            forbidden.extend(UNPORTABLE.map(Feature::codec));
        }
        Self {
            forbidden,
            is_v1: encodings == Encodings::V1,
            keeps_millis: served.is_some_and(Readers::tell_millis_apart),
            repairs: false,
        }
    }

    pub fn has(&self, feature: &Feature) -> bool {
        !(self.is_v1 && feature.is_newer_encoding() || self.forbidden.contains(feature))
    }

    pub fn has_codec(&self, codec: Codec) -> bool {
        self.has(&Feature::codec(codec))
    }

    /// Whether the column `leaf` of `file` may take `value_encoding`.
    pub(super) fn has_encoding(
        &self,
        value_encoding: ValueEncoding,
        file: &ParquetFile,
        leaf: usize,
    ) -> bool {
        let column = file.column(leaf);
        let kind = ColumnKind::new(&column);
        let may_switch = self.has(&Feature::Encoding(
            ValueEncoding::PlainAndDictionary,
            kind.clone(),
        )) && !(self.keeps_millis && is_in_millis(&column))
            || self.repairs && kind.is_in_list;
        self.has(&Feature::Encoding(value_encoding, kind))
            && (may_switch
                || is_indexed(file, leaf).is_none_or(|is| is == value_encoding.has_dictionary()))
    }

    /// The encodings after version 1 of Parquet that are allowed and fit `column`.
    pub(in crate::format::parquet) fn newer_encodings(
        &self,
        column: &ColumnDescriptor,
    ) -> Vec<ValueEncoding> {
        let mut newer = Vec::from_iter(NEWER.map(|(value_encoding, _)| value_encoding));
        newer.retain(|value_encoding| {
            fits(*value_encoding, column, DEFAULT_CREATED_BY)
                && self.has(&Feature::Encoding(*value_encoding, ColumnKind::new(column)))
        });
        newer
    }

    pub fn has_plain_lists(&self) -> bool {
        let is_plain =
            |feature: &Feature| matches!(feature, Feature::Encoding(ValueEncoding::Plain, _));
        !self.forbidden.iter().any(is_plain)
    }

    /// Whether a repair must encode the chunk at `index` anew.
    pub(super) fn must_replace(&self, file: &ParquetFile, index: usize) -> bool {
        let wide = std::iter::once_with(|| wide_indexes(file, index)).flatten();
        self.repairs
            && !(chunk_encodings(file, index).chain(wide)).all(|feature| self.has(&feature))
    }

    /// A hash of the set, for use as a cache key.
    pub fn id(&self) -> String {
        let text = serde_json::to_vec(self).unwrap_or_default();
        format!("{:016x}", twox_hash::XxHash3_64::oneshot(&text))
    }
}

/// Whether the column `leaf` is dictionary-encoded, or `None` if it is so in part or has no values.
fn is_indexed(file: &ParquetFile, leaf: usize) -> Option<bool> {
    let writer = file.metadata.file_metadata().created_by();
    let by_arrow = writer
        .is_some_and(|name| name.starts_with("parquet-cpp") || name.starts_with("parquet-rs"));
    let mut kinds = BTreeSet::new();
    for chunk in file
        .metadata
        .row_groups()
        .iter()
        .map(|group| group.column(leaf))
    {
        if is_all_null(chunk) {
            continue;
        }
        if chunk.encodings().any(is_dictionary) {
            kinds.insert(true);
            let of_data_pages = chunk.page_encoding_stats_mask();
            kinds.extend(
                of_data_pages
                    .filter(|mask| mask.is_set(Encoding::PLAIN))
                    .map(|_| false),
            );
        } else {
            // Where an earlier rewrite put a newer encoding, Arrow's writers had a dictionary.
            let is_newer = |used| NEWER.iter().any(|(_, encoding)| *encoding == used);
            kinds.insert(by_arrow && chunk.encodings().any(is_newer));
        }
    }
    kinds.first().copied().filter(|_| kinds.len() == 1)
}

/// The encodings of the chunk at `index` that some readers may not support.
fn chunk_encodings(file: &ParquetFile, index: usize) -> impl Iterator<Item = Feature> {
    let group = file.metadata.row_group(index / file.columns());
    let chunk = group.column(index % file.columns());
    let is_used = |wanted| chunk.encodings().any(|used| used == wanted);
    let newer = NEWER.iter().filter(move |(_, encoding)| is_used(*encoding));
    let is_plain_list = chunk.column_descr().max_rep_level() > 0
        && is_used(Encoding::PLAIN)
        && !chunk.encodings().any(is_dictionary);
    (newer.map(|(value_encoding, _)| *value_encoding))
        .chain(is_plain_list.then_some(ValueEncoding::Plain))
        .map(|value_encoding| {
            Feature::Encoding(value_encoding, ColumnKind::new(chunk.column_descr()))
        })
}

/// The `WideDictionary` feature, if a page of the chunk at `index` has 32-bit indexes. No footer
/// records that, so this decompresses the pages of a chunk with a large enough dictionary.
fn wide_indexes(file: &ParquetFile, index: usize) -> Option<Feature> {
    let (chunk, column) = (&file.chunks[index], file.column(index % file.columns()));
    let mut pages = file.pages(chunk).flatten();
    let first = pages.next()?;
    let entries = first
        .header
        .child(page::DICTIONARY_HEADER)?
        .int(dictionary::NUM_VALUES)?;
    let mut blocks = Blocks::default();
    let width = |source: Page| {
        let decompressed = source
            .decompress_page(&file.blob, chunk.codec, &mut blocks)
            .ok()?;
        Parts::new(&source, decompressed, &column)
            .ok()?
            .values
            .bytes
            .first()
            .copied()
    };
    let mut widths = pages.filter(Page::is_indexed).filter_map(width);
    (entries > 1 << 16 && widths.any(|bits| bits > 24))
        .then(|| Feature::Encoding(ValueEncoding::WideDictionary, ColumnKind::new(&column)))
}

/// The features of `file` that only its pages show, and not its footer.
pub fn page_features(file: &ParquetFile) -> impl Iterator<Item = Feature> {
    (0..file.chunks.len()).filter_map(|index| wide_indexes(file, index))
}

/// The encodings and codecs in the footer of `file` that some readers may not support.
pub fn features(file: &ParquetFile) -> BTreeSet<Feature> {
    let mut features = BTreeSet::new();
    for (index, chunk) in file.chunks.iter().enumerate() {
        features.extend(chunk_encodings(file, index));
        let codecs = UNPORTABLE.into_iter().chain([Codec::Uncompressed]);
        let used = codecs.filter(|codec| chunk.codec == PageCodec::Standard(*codec));
        features.extend(used.map(Feature::codec));
    }
    features
}
