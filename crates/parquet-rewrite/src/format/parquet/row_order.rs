//! Whether a file's rows may go to other row groups, and whether they may change their order.

use arrow::datatypes::{DataType, Schema};
use parquet::arrow::parquet_to_arrow_schema;

use super::fields::footer;
use super::file::ParquetFile;
use super::merge::{check_mergeable, check_movable, check_undeclared};
use super::pandas::has_index;
use super::thrift::Struct;
use crate::format::{Blob, Result, unsupported};

/// A metadata key with one of these in it may declare an order.
const ORDER_WORDS: [&str; 3] = ["sort", "order", "cluster"];

/// Fails for a file that must keep its row groups, as far as its footer shows.
pub fn check_joinable(file: &ParquetFile) -> Result<()> {
    check_mergeable(file)?;
    check_movable(file)?;
    let schema = arrow_schema(file)?;
    let mut fields = schema.flattened_fields().into_iter();
    if fields.any(|field| matches!(field.data_type(), DataType::Dictionary(..))) {
        return unsupported("it has a categorical column, whose categories could change");
    }
    Ok(())
}

/// Fails for a file whose rows must keep their order, as far as its footer shows.
pub fn check_reorderable(file: &ParquetFile) -> Result<()> {
    check_undeclared(file)?;
    // A range numbers the rows, and pandas and Dask slice other indexes as if they were in order.
    if has_index(&file.footer) {
        return unsupported("it has a pandas index (index=False in to_parquet avoids that)");
    }
    let schema = arrow_schema(file)?;
    let pairs = file.metadata.file_metadata().key_value_metadata();
    let of_footer = pairs.into_iter().flatten().map(|pair| &pair.key);
    let of_fields =
        (schema.flattened_fields().into_iter()).flat_map(|field| field.metadata().keys());
    for key in of_footer.chain(schema.metadata().keys()).chain(of_fields) {
        if key == "huggingface" {
            return unsupported("it is part of a Hugging Face dataset, whose rows go by number");
        }
        let lower = key.to_lowercase();
        if ORDER_WORDS.iter().any(|word| lower.contains(word)) {
            return unsupported(format!("its metadata `{key}` may declare an order"));
        }
    }
    Ok(())
}

fn arrow_schema(file: &ParquetFile) -> Result<Schema> {
    let metadata = file.metadata.file_metadata();
    Ok(parquet_to_arrow_schema(
        metadata.schema_descr(),
        metadata.key_value_metadata(),
    )?)
}

/// A hash of the schema, which files must share for the keys of one to suit another.
pub fn schema_id(file: &ParquetFile) -> Result<String> {
    let mut schema = Struct::default();
    schema.put(footer::SCHEMA, file.footer.get(footer::SCHEMA).cloned());
    Ok(Blob::from_bytes(schema.to_bytes()).digest()?)
}
