//! Which encodings each column can take without any reader seeing a difference.

use arrow::datatypes::{Field, Schema};
use parquet::arrow::parquet_to_arrow_schema;
use parquet::basic::{ConvertedType, Type};
use parquet::file::metadata::FileMetaData;
use parquet::schema::types::ColumnDescriptor;

use super::spec::ValueEncoding;
use crate::format::guarded;
use crate::format::parquet::ParquetFile;

/// For each leaf column, the encodings that it can take besides `Keep`.
pub(super) fn value_encodings(file: &ParquetFile) -> Vec<Vec<ValueEncoding>> {
    let metadata = file.metadata.file_metadata();
    let writer = metadata.created_by().unwrap_or_default();
    let categorical = categorical_columns(metadata);
    let leaves = metadata.schema_descr().columns().iter().enumerate();
    let of_leaf = |leaf: usize, column: &ColumnDescriptor| {
        // fastparquet decodes files that bear its name by shortcuts that fit only its own pages.
        let is_fixed = writer.contains("fastparquet")
            || categorical.get(file.root_column(leaf)) != Some(&false);
        let fits =
            |value_encoding: &ValueEncoding| !is_fixed && fits(*value_encoding, column, writer);
        ValueEncoding::NEW.into_iter().filter(fits).collect()
    };
    leaves.map(|(leaf, column)| of_leaf(leaf, column)).collect()
}

pub(super) fn fits(value_encoding: ValueEncoding, column: &ColumnDescriptor, writer: &str) -> bool {
    use Type::{BOOLEAN, BYTE_ARRAY, DOUBLE, FIXED_LEN_BYTE_ARRAY, FLOAT, INT32, INT64};
    let physical = column.physical_type();
    // Readers decode decimals on paths of their own, which know fewer encodings.
    let is_string = physical == BYTE_ARRAY && column.converted_type() != ConvertedType::DECIMAL;
    // Iceberg's reader in Spark takes these only as plain values.
    let is_short_unsigned =
        [ConvertedType::UINT_8, ConvertedType::UINT_16].contains(&column.converted_type());
    match value_encoding {
        ValueEncoding::Keep => true,
        ValueEncoding::WideDictionary | ValueEncoding::PlainAndDictionary => false,
        _ if physical == FIXED_LEN_BYTE_ARRAY && column.type_length() <= 0 => false,
        ValueEncoding::Plain => physical != BOOLEAN,
        ValueEncoding::Dictionary | ValueEncoding::AlignedDictionary => {
            physical != BOOLEAN && !is_short_unsigned
        }
        ValueEncoding::Delta => matches!(physical, INT32 | INT64),
        ValueEncoding::DeltaLength => is_string,
        ValueEncoding::DeltaPrefix => {
            (is_string || physical == FIXED_LEN_BYTE_ARRAY) && is_trusted_with_prefixes(writer)
        }
        ValueEncoding::ByteStreamSplit => matches!(physical, INT32 | INT64 | FLOAT | DOUBLE),
    }
}

/// Whether Java readers trust `DELTA_BYTE_ARRAY` from `writer`. parquet-mr before 1.8.0 wrote it
/// wrongly (PARQUET-246), and they suspect any writer that they cannot tell from that one.
fn is_trusted_with_prefixes(writer: &str) -> bool {
    match writer.split_once(" version ") {
        Some(("parquet-mr", version)) => {
            let mut numbers = version.split('.').map(|number| number.parse::<u32>().ok());
            (numbers.next().flatten(), numbers.next().flatten()) > (Some(1), Some(8))
        }
        other => other.is_some(),
    }
}

/// For each top-level column, whether readers take categories from its dictionaries, which makes
/// their order and their unused entries part of the data. It is empty if that cannot be told.
fn categorical_columns(metadata: &FileMetaData) -> Vec<bool> {
    let pairs = metadata.key_value_metadata();
    let Ok(schema) = guarded(|| Ok(parquet_to_arrow_schema(metadata.schema_descr(), pairs)?))
    else {
        return Vec::new();
    };
    if schema.fields().len() != metadata.schema().get_fields().len() {
        return Vec::new();
    }
    let of_pandas = pandas_categoricals(&schema);
    let is_categorical = |field: &Field| {
        let alone = Schema::new(vec![field.clone()]);
        let mut nested = alone.flattened_fields().into_iter();
        nested.any(|field| field.dict_is_ordered().is_some()) || of_pandas.contains(field.name())
    };
    schema
        .fields()
        .iter()
        .map(|field| is_categorical(field))
        .collect()
}

fn pandas_categoricals(schema: &Schema) -> Vec<String> {
    let text = schema.metadata().get("pandas").map_or("", String::as_str);
    let pandas: serde_json::Value = serde_json::from_str(text).unwrap_or_default();
    let columns = pandas["columns"].as_array().into_iter().flatten();
    columns
        .filter(|column| column["pandas_type"] == "categorical")
        .filter_map(|column| column["field_name"].as_str().or(column["name"].as_str()))
        .map(str::to_string)
        .collect()
}
