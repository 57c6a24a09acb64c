//! Parquet files, rewritten without passing through Arrow, which would alter INT96 dates, list
//! names, field ids and unknown logical types.
//!
//! Recompression copies each page's uncompressed bytes and patches only the offsets, sizes and
//! codec in the footer. A merge or a sort copies physical values and levels. All are then checked
//! by the `parquet` crate's own reader.

mod byte_strings;
mod fields;
mod file;
mod merge;
mod pages;
mod pandas;
mod recompress;
mod row_order;
mod sampling;
pub mod sort;
mod sources;
#[cfg(test)]
mod tests;
mod thrift;
pub mod tune;
mod values;
mod verify;

pub use file::ParquetFile;
pub use merge::{
    index_start, loses_list_dictionary, merge, merge_key, merged_row_groups, merges_to_plain_lists,
    sort_key, verify_merge,
};
pub use pandas::index_goes_on;
pub use recompress::recompress;
pub use row_order::{check_joinable, check_reorderable, schema_id};
pub use sampling::SAMPLE_BYTES;
pub use verify::verify;
