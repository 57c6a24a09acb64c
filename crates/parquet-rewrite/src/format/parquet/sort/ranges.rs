//! Reads each row group's range of values in a column from its statistics.

use arrow::datatypes::{ArrowPrimitiveType, Float16Type};
use parquet::file::metadata::ColumnChunkMetaData;

use super::key::{Key, KeyType};
use crate::format::parquet::ParquetFile;
use crate::format::parquet::byte_strings::array;

impl ParquetFile {
    /// Each row group's rows, and its min and max of a numeric or temporal top-level column, if
    /// stated. Dates count in days, times and timestamps in their unit, and decimals are scaled.
    pub fn ranges(&self, column: &str) -> Vec<(u64, Option<(f64, f64)>)> {
        let key = Key::named(self, column).ok();
        let groups = self.metadata.row_groups().iter();
        groups
            .map(|group| {
                let bounds = key.and_then(|key| bounds(key, group.column(key.leaf)));
                (group.num_rows() as u64, bounds)
            })
            .collect()
    }
}

fn bounds(key: Key, chunk: &ColumnChunkMetaData) -> Option<(f64, f64)> {
    let statistics = chunk.statistics()?;
    // The deprecated `min` and `max` were computed by signed comparison.
    if statistics.is_min_max_deprecated()
        && matches!(key.kind, KeyType::Unsigned | KeyType::WideDecimal)
    {
        return None;
    }
    let unit = 10f64.powi(chunk.column_descr().type_scale().max(0));
    let position = |bytes: Option<&[u8]>| {
        let bytes = bytes.filter(|bytes| Some(bytes.len()) == key.width)?;
        Some(number(key.kind, bytes)? / unit)
    };
    let least = position(statistics.min_bytes_opt())?;
    let greatest = position(statistics.max_bytes_opt())?;
    (least <= greatest).then_some((least, greatest))
}

fn number(kind: KeyType, bytes: &[u8]) -> Option<f64> {
    Some(match (kind, bytes) {
        (KeyType::Signed, [_, _, _, _]) => i32::from_le_bytes(array(bytes)).into(),
        (KeyType::Signed, _) => i64::from_le_bytes(array(bytes)) as f64,
        (KeyType::Unsigned, [_, _, _, _]) => u32::from_le_bytes(array(bytes)).into(),
        (KeyType::Unsigned, _) => u64::from_le_bytes(array(bytes)) as f64,
        (KeyType::Float, _) => float(bytes)?,
        (KeyType::WideDecimal, [top, rest @ ..]) => {
            let digits = rest.iter().map(|byte| f64::from(*byte));
            digits.fold(f64::from(*top as i8), |sum, digit| sum * 256.0 + digit)
        }
        (KeyType::WideDecimal | KeyType::Bytes, _) => return None,
    })
}

pub(super) fn float(bytes: &[u8]) -> Option<f64> {
    type Half = <Float16Type as ArrowPrimitiveType>::Native;
    match bytes.len() {
        2 => Some(Half::from_le_bytes(array(bytes)).into()),
        4 => Some(f32::from_le_bytes(array(bytes)).into()),
        8 => Some(f64::from_le_bytes(array(bytes))),
        _ => None,
    }
}
