//! Reads and updates the range index that pandas keeps in a footer. It is not stored as a column,
//! so a row's label follows from its position in the file.

use arrow::datatypes::Schema;
use arrow::ipc::convert::fb_to_schema;
use base64::prelude::{BASE64_STANDARD, Engine};
use parquet::arrow::{ARROW_SCHEMA_META_KEY, encode_arrow_schema};
use serde_json::Value as Json;

use super::fields::{footer, key_value};
use super::thrift::{Struct, Value};
use crate::format::{Result, guarded, unsupported};

const KEY: &str = "pandas";
/// The marker before the length of a schema in Arrow's stream format.
const CONTINUATION: [u8; 4] = [0xff; 4];

pub(super) struct RangeIndex {
    pub start: i64,
    /// Whether it only counts rows: it has no name, and steps by one.
    pub is_counter: bool,
}

/// Whether a file whose index starts at `next` can be appended to `rows` rows from `start`. The
/// labels must continue, or both start at zero, as they do for a reader of the folder.
pub fn index_goes_on((start, rows): (i64, u64), next: i64) -> bool {
    start.checked_add_unsigned(rows) == Some(next) || start == 0 && next == 0
}

fn pandas_metadata(footer: &Struct) -> Option<String> {
    match value_of(footer, KEY) {
        Some(text) => Some(text.to_string()),
        None => arrow_schema(value_of(footer, ARROW_SCHEMA_META_KEY)?)?
            .metadata
            .remove(KEY),
    }
}

/// Whether pandas wrote an index of any kind, or metadata from which that cannot be told.
pub(super) fn has_index(footer: &Struct) -> bool {
    pandas_metadata(footer).is_some_and(|text| {
        let pandas: Json = serde_json::from_str(&text).unwrap_or_default();
        pandas["index_columns"]
            .as_array()
            .is_none_or(|levels| !levels.is_empty())
    })
}

pub(super) fn range_index(footer: &Struct) -> Result<Option<RangeIndex>> {
    let Some(text) = pandas_metadata(footer).filter(|text| text.contains("\"range\"")) else {
        return Ok(None);
    };
    let Ok(mut pandas) = serde_json::from_str::<Json>(&text) else {
        return unsupported("its pandas metadata cannot be read");
    };
    let levels = pandas["index_columns"].as_array().map_or(0, Vec::len);
    Ok(range_of(&mut pandas).map(|range| RangeIndex {
        start: range["start"].as_i64().unwrap_or(0),
        is_counter: levels == 1
            && range["name"].is_null()
            && range["step"] == 1
            && range["start"].is_i64(),
    }))
}

/// Makes the range index of `footer`, if it has one, cover `rows` rows from `start`. PyArrow
/// writes the pandas metadata twice: by itself, and within the Arrow schema.
pub(super) fn set_range(footer: &mut Struct, start: i64, rows: u64) {
    let with_range = |text: &str| {
        let mut pandas: Json = serde_json::from_str(text).ok()?;
        let range = range_of(&mut pandas)?;
        range["start"] = start.into();
        range["stop"] = start.saturating_add_unsigned(rows).into();
        Some(pandas.to_string())
    };
    let within_schema = |text: &str| {
        let mut schema = arrow_schema(text)?;
        let pandas = schema.metadata.get_mut(KEY)?;
        *pandas = with_range(pandas)?;
        Some(encode_arrow_schema(&schema))
    };
    for pair in footer.children_mut(footer::KEY_VALUE_METADATA) {
        let changed = match pair.text(key_value::KEY).zip(pair.text(key_value::VALUE)) {
            Some((KEY, text)) => with_range(text),
            Some((ARROW_SCHEMA_META_KEY, text)) => within_schema(text),
            _ => None,
        };
        if let Some(text) = changed {
            pair.put(key_value::VALUE, Some(Value::Binary(text.into())));
        }
    }
}

fn range_of(pandas: &mut Json) -> Option<&mut Json> {
    let levels = pandas.get_mut("index_columns")?.as_array_mut()?;
    levels.iter_mut().find(|level| level["kind"] == "range")
}

fn value_of<'a>(footer: &'a Struct, key: &str) -> Option<&'a str> {
    let mut pairs = footer.children(footer::KEY_VALUE_METADATA);
    let pair = pairs.find(|pair| pair.text(key_value::KEY) == Some(key))?;
    pair.text(key_value::VALUE)
}

fn arrow_schema(encoded: &str) -> Option<Schema> {
    let bytes = BASE64_STANDARD.decode(encoded).ok()?;
    let message = match bytes.strip_prefix(&CONTINUATION) {
        Some(framed) => framed.get(4..)?,
        None => &bytes,
    };
    let schema = arrow::ipc::root_as_message(message)
        .ok()?
        .header_as_schema()?;
    // It panics on a type that it does not know.
    guarded(|| Ok(fb_to_schema(schema))).ok()
}
