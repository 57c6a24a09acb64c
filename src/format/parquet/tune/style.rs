//! How columns are to be written. Plans store these types, so their serial forms must not change.

use std::collections::BTreeMap;
use std::str::FromStr;

use parquet::schema::types::ColumnDescriptor;
use serde::{Deserialize, Serialize};

use crate::codec::Codec;

/// How the values of a page are encoded.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Layout {
    /// As they are now.
    Keep,
    Plain,
    Dictionary,
    /// With indexes of 1, 2, 4, 8, 16 or 32 bits. Codecs work on bytes, and find no pattern in
    /// indexes that straddle them.
    AlignedDictionary,
    Delta,
    DeltaLength,
    DeltaPrefix,
    ByteStreamSplit,
}

impl Layout {
    pub(super) const NEW: [Self; 7] = [
        Self::Plain,
        Self::Dictionary,
        Self::AlignedDictionary,
        Self::Delta,
        Self::DeltaLength,
        Self::DeltaPrefix,
        Self::ByteStreamSplit,
    ];

    pub(super) fn has_dictionary(self) -> bool {
        matches!(self, Self::Dictionary | Self::AlignedDictionary)
    }
}

/// How one leaf column is written. It is stored as `["delta","zstd(3)"]`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct Style(pub Layout, pub Codec);

/// Styles by the path of the leaf column. A column that has none is copied as it is.
#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct Recipe(pub BTreeMap<String, Style>);

/// The names from the root to the leaf, with dots between them.
pub(super) fn path_of(column: &ColumnDescriptor) -> String {
    let names = column.path().parts().iter();
    let escaped = names.map(|name| name.replace('\\', "\\\\").replace('.', "\\."));
    escaped.collect::<Vec<_>>().join(".")
}

/// Which encodings and codecs a rewrite may bring into a file.
#[derive(
    Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Encodings {
    /// Plain and dictionary.
    V1,
    /// What Spark, Trino, DuckDB and PyArrow all read.
    #[default]
    Default,
    /// What DuckDB and PyArrow read.
    All,
}

impl Encodings {
    pub(super) fn allows_layout(self, layout: Layout) -> bool {
        match layout {
            Layout::Keep | Layout::Plain | Layout::Dictionary | Layout::AlignedDictionary => true,
            Layout::Delta | Layout::DeltaLength | Layout::DeltaPrefix => self != Self::V1,
            Layout::ByteStreamSplit => self == Self::All,
        }
    }

    pub(super) fn allows_codec(self, codec: Codec) -> bool {
        self == Self::All || codec.is_portable()
    }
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
