//! The columns to sort by, and a row's key as bytes that compare as the row does.

use parquet::basic::{ConvertedType, SortOrder, Type};
use parquet::file::metadata::SortingColumn;
use parquet::file::properties::EnabledStatistics;
use parquet::schema::types::ColumnDescriptor;

use super::scan::Batch;
use crate::format::parquet::ParquetFile;
use crate::format::parquet::byte_strings::{Cells, value_width};
use crate::format::parquet::sources::true_statistics;
use crate::format::parquet::values::nan_test;
use crate::format::{Result, unsupported};

const PRESENT: u8 = 0;
const NULL: u8 = 1;
const SIGN: u8 = 0x80;
const ESCAPED_ZERO: [u8; 2] = [0, 1];
const END_OF_BYTES: [u8; 2] = [0, 0];

/// How the bytes of a column's values compare.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum KeyType {
    Signed,
    Unsigned,
    Float,
    /// Big-endian two's complement, of a fixed length.
    WideDecimal,
    /// Strings, other bytes and booleans.
    Bytes,
}

impl KeyType {
    /// The kind of `column`, or `None` if it gets no statistics, so that sorting cannot help.
    pub(super) fn new(column: &ColumnDescriptor) -> Option<Self> {
        let is_unsigned = column.sort_order() == SortOrder::UNSIGNED;
        Some(match column.physical_type() {
            _ if true_statistics(column) == EnabledStatistics::None => return None,
            _ if nan_test(column).is_some() => Self::Float,
            Type::INT32 | Type::INT64 if is_unsigned => Self::Unsigned,
            Type::INT32 | Type::INT64 => Self::Signed,
            _ if column.converted_type() == ConvertedType::DECIMAL => Self::WideDecimal,
            _ => Self::Bytes,
        })
    }
}

#[derive(Clone, Copy)]
pub(super) struct Key {
    pub leaf: usize,
    pub kind: KeyType,
    pub width: Option<usize>,
}

impl Key {
    /// The column `name` as a key that the footer declares.
    pub(super) fn named(file: &ParquetFile, name: &str) -> Result<Self> {
        let key = Self::of_any_type(file, name)?;
        match KeyType::new(&file.column(key.leaf)) {
            Some(_) => Ok(key),
            None => unsupported(format!(
                "it cannot be sorted by `{name}`, whose type gets no statistics that a reader could skip by"
            )),
        }
    }

    /// The column `name` as a key that only brings similar rows together.
    pub(super) fn of_any_type(file: &ParquetFile, name: &str) -> Result<Self> {
        let refuse = |cause| unsupported(format!("it cannot be sorted by `{name}`, {cause}"));
        let schema = file.metadata.file_metadata().schema_descr();
        let mut leaves = (0..file.columns()).filter(|i| schema.get_column_root(*i).name() == name);
        let Some(leaf) = leaves.next() else {
            return refuse("which is not one of its columns");
        };
        let column = schema.column(leaf);
        if schema.get_column_root(leaf).is_group() || column.max_rep_level() > 0 {
            return refuse("which is nested");
        }
        if leaves.next().is_some() {
            return refuse("which names two columns");
        }
        let width = value_width(&column);
        let kind = KeyType::new(&column).unwrap_or(match column.physical_type() {
            Type::INT96 => KeyType::Unsigned,
            _ => KeyType::Bytes,
        });
        Ok(Self { leaf, kind, width })
    }

    /// The footer's declaration that rows are in order of this key.
    pub(super) fn declaration(self) -> SortingColumn {
        SortingColumn {
            column_idx: self.leaf as i32,
            descending: false,
            nulls_first: false,
        }
    }

    /// Appends `value` as order-preserving bytes. They are prefix-free, so keys can be joined.
    pub(super) fn encode(self, value: Option<&[u8]>, out: &mut Vec<u8>) {
        let Some(value) = value else {
            return out.push(NULL);
        };
        out.push(PRESENT);
        let start = out.len();
        match self.kind {
            KeyType::Signed | KeyType::Unsigned | KeyType::Float => out.extend(value.iter().rev()),
            _ if self.width.is_some() => out.extend_from_slice(value),
            _ => {
                for byte in value {
                    match byte {
                        0 => out.extend(ESCAPED_ZERO),
                        _ => out.push(*byte),
                    }
                }
                return out.extend(END_OF_BYTES);
            }
        }
        match self.kind {
            KeyType::Float if out[start] >= SIGN => out[start..].iter_mut().for_each(|b| *b = !*b),
            KeyType::Signed | KeyType::Float | KeyType::WideDecimal => out[start] ^= SIGN,
            KeyType::Unsigned | KeyType::Bytes => {}
        }
    }
}

pub(super) struct Keys(Vec<Key>);

impl Keys {
    pub(super) fn new(
        file: &ParquetFile,
        declared: Option<&str>,
        further: &[String],
    ) -> Result<Self> {
        let declared = declared.map(|name| Key::named(file, name));
        let further = further.iter().map(|name| Key::of_any_type(file, name));
        declared
            .into_iter()
            .chain(further)
            .collect::<Result<_>>()
            .map(Self)
    }

    pub(super) fn encode(&self, batch: &Batch, out: &mut Cells) {
        let entries = |key: &Key| (*key, batch.leaves[key.leaf].entries());
        let mut columns: Vec<_> = self.0.iter().map(entries).collect();
        for _ in 0..batch.rows {
            for (key, entries) in &mut columns {
                key.encode(entries.next().and_then(|entry| entry.value), &mut out.bytes);
            }
            out.end_cell();
        }
    }

    /// The part of an encoded key that stands for the first column.
    pub(super) fn first_part<'a>(&self, key: &'a [u8]) -> &'a [u8] {
        let length = match self.0[0].width {
            _ if key[0] == NULL => 0,
            Some(width) => width,
            None => {
                let end = key[1..].windows(2).position(|pair| pair == END_OF_BYTES);
                end.unwrap_or(0)
            }
        };
        &key[..=length]
    }
}
