//! How columns are to be written. Plans store these types, so their serial forms must not change.

use std::collections::BTreeMap;

use parquet::schema::types::ColumnDescriptor;
use serde::{Deserialize, Serialize};

use crate::codec::Codec;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ValueEncoding {
    /// The encoding that the pages have now.
    Keep,
    Plain,
    Dictionary,
    /// A dictionary with indexes of 1, 2, 4, 8, 16 or 24 bits. Codecs work on bytes, and find no
    /// pattern in indexes that straddle them.
    AlignedDictionary,
    /// A dictionary with 32-bit indexes. No write spec has it, but files tuned earlier may.
    WideDictionary,
    /// Plain in some row groups or files of a table, and a dictionary in others. No write spec has
    /// it, but any change from the one to the other can bring it about.
    PlainAndDictionary,
    Delta,
    DeltaLength,
    DeltaPrefix,
    ByteStreamSplit,
}

impl ValueEncoding {
    pub(super) const NEW: [Self; 7] = [
        Self::Plain,
        Self::Dictionary,
        Self::AlignedDictionary,
        Self::Delta,
        Self::DeltaLength,
        Self::DeltaPrefix,
        Self::ByteStreamSplit,
    ];

    /// The name in stored plans and in the reader matrix.
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Keep => "keep",
            Self::Plain => "plain",
            Self::Dictionary => "dictionary",
            Self::AlignedDictionary => "aligned_dictionary",
            Self::WideDictionary => "wide_dictionary",
            Self::PlainAndDictionary => "plain_and_dictionary",
            Self::Delta => "delta",
            Self::DeltaLength => "delta_length",
            Self::DeltaPrefix => "delta_prefix",
            Self::ByteStreamSplit => "byte_stream_split",
        }
    }

    pub(in crate::format::parquet) fn has_dictionary(self) -> bool {
        matches!(
            self,
            Self::Dictionary | Self::AlignedDictionary | Self::WideDictionary
        )
    }
}

/// How one leaf column is written. It is stored as `["delta","zstd(3)"]`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ColumnSpec(pub ValueEncoding, pub Codec);

/// Column specs by the path of the leaf column. A column that has none is copied as it is.
#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct WriteSpec(pub BTreeMap<String, ColumnSpec>);

/// The names from the root to the leaf, with dots between them.
pub(super) fn path_of(column: &ColumnDescriptor) -> String {
    let names = column.path().parts().iter();
    let escaped = names.map(|name| name.replace('\\', "\\\\").replace('.', "\\."));
    escaped.collect::<Vec<_>>().join(".")
}
