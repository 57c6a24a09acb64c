//! Tests that the encoders keep every bit and follow the Parquet specification.

use std::sync::Arc;

use parquet::basic::{Encoding, Type};
use parquet::schema::types::{ColumnDescriptor, Type as Node};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::format::compress::Blocks;
use crate::format::parquet::byte_strings::Cells;
use crate::format::parquet::tune::bits::{
    count_at_max, skip_deltas, width_of, write_deltas, write_hybrid,
};
use crate::format::parquet::tune::decode::Decoder;
use crate::format::parquet::tune::dictionary::{self, MAX_DICTIONARY_BYTES};
use crate::format::parquet::tune::encode::{IndexEncoder, encode};
use crate::format::parquet::tune::page::Encoded;
use crate::format::parquet::tune::spec::ValueEncoding;

fn column(physical: Type) -> ColumnDescriptor {
    let leaf = Node::primitive_type_builder("a", physical).with_length(5);
    ColumnDescriptor::new(Arc::new(leaf.build().unwrap()), 0, 0, "a".into())
}

fn plain(physical: Type, values: &[Vec<u8>]) -> Encoded {
    let mut bytes = Vec::new();
    for value in values {
        if physical == Type::BYTE_ARRAY {
            bytes.extend((value.len() as u32).to_le_bytes());
        }
        bytes.extend(value);
    }
    Encoded {
        encoding: Encoding::PLAIN,
        count: values.len(),
        bytes: bytes.into(),
    }
}

/// Runs, extremes of both signs, NaNs with payloads, and noise.
fn awkward(count: usize, width: Option<usize>, random: &mut ChaCha8Rng) -> Vec<Vec<u8>> {
    let mut values = Vec::new();
    while values.len() < count {
        let length = width.unwrap_or_else(|| random.random_range(0..9));
        let mut value: Vec<u8> = (0..length).map(|_| random.random()).collect();
        let (kind, top) = (random.random_range(0..4), length.saturating_sub(2));
        match kind {
            0 => value[top..].fill(0xFF),
            1 | 2 if length > 0 => {
                value.fill([0, 0xFF][kind - 1]);
                value[length - 1] ^= 0x80;
            }
            _ => {}
        }
        let repeats = [1, 1, 1, 2, 9, 70][random.random_range(0..6)];
        values.extend(std::iter::repeat_n(value, repeats));
    }
    values.truncate(count);
    values
}

/// The dictionary page and the data pages for `pages`.
fn indexed(value_encoding: ValueEncoding, pages: &[Cells]) -> (Encoded, Vec<Encoded>) {
    let mut dictionary = dictionary::Dictionary::new(pages[0].width());
    let mut indexes = Vec::from_iter(pages.iter().map(|page| dictionary.indexes(page).unwrap()));
    let encoder = IndexEncoder {
        value_encoding,
        is_v1: true,
    };
    let entries = encoder.finish(&dictionary, (&mut indexes, 1.0), &mut Blocks::default());
    (
        entries.unwrap(),
        indexes.iter().map(|page| encoder.encode(page, 0)).collect(),
    )
}

#[test]
fn a_dictionary_takes_the_order_that_compresses_best() {
    let entries_for = |numbers: &mut dyn Iterator<Item = i32>| {
        let mut page = Cells::new(Some(4));
        numbers.for_each(|number| page.push(&number.to_le_bytes()));
        let (entries, _) = indexed(ValueEncoding::AlignedDictionary, &[page]);
        Vec::from_iter(
            entries
                .bytes
                .as_chunks()
                .0
                .iter()
                .map(|n| i32::from_le_bytes(*n)),
        )
    };
    let mut random = ChaCha8Rng::seed_from_u64(1);
    // All values come once in no order, and then a reading drifts through them.
    let scattered = || (0..4000).map(|n| n * 1567 % 4000);
    let drifting = (0..100_000).map(|n| n / 26 + random.random_range(0..100));
    assert!(entries_for(&mut scattered().chain(drifting)).is_sorted());
    // A few values, which are far apart, make up most of the rows.
    let popular = (0..100_000).map(|_| 39 * random.random_range(0..100));
    let entries = entries_for(&mut scattered().chain(popular));
    assert!(entries[..100].iter().all(|entry| entry % 39 == 0));
}

#[test]
fn indexes_that_are_cut_short_or_beyond_the_dictionary_are_refused() {
    let encoder = IndexEncoder {
        value_encoding: ValueEncoding::Dictionary,
        is_v1: true,
    };
    let page = encoder.encode(&Vec::from_iter((0..64).chain([7; 40])), 0);
    assert_eq!(page.indexes(64).unwrap().len(), 104);
    assert!(page.indexes(63).is_err());
    for length in 0..page.bytes.len() {
        let bytes = page.bytes.slice(..length);
        assert!(
            Encoded {
                bytes,
                ..page.clone()
            }
            .indexes(64)
            .is_err()
        );
    }
}

#[test]
fn every_layout_gives_back_every_bit() {
    use ValueEncoding::{
        AlignedDictionary, ByteStreamSplit, Delta, DeltaLength, DeltaPrefix, Dictionary, Plain,
    };
    let mut random = ChaCha8Rng::seed_from_u64(1);
    let types: [(Type, Option<usize>, &[ValueEncoding]); 7] = [
        (Type::INT32, Some(4), &[Delta, ByteStreamSplit]),
        (Type::INT64, Some(8), &[Delta, ByteStreamSplit]),
        (Type::INT96, Some(12), &[]),
        (Type::FLOAT, Some(4), &[ByteStreamSplit]),
        (Type::DOUBLE, Some(8), &[ByteStreamSplit]),
        (Type::BYTE_ARRAY, None, &[DeltaLength, DeltaPrefix]),
        (Type::FIXED_LEN_BYTE_ARRAY, Some(5), &[DeltaPrefix]),
    ];
    for (physical, width, special) in types {
        let column = column(physical);
        let counts = [1, 0, 2, 8, 65, 257, 258, 4000];
        let pages = counts.map(|count| awkward(count, width, &mut random));
        for value_encoding in special
            .iter()
            .chain(&[Plain, Dictionary, AlignedDictionary])
        {
            let mut decoder = Decoder::new(&column);
            let values = pages
                .each_ref()
                .map(|page| decoder.decode(&plain(physical, page), usize::MAX).unwrap());
            let encoded = if value_encoding.has_dictionary() {
                let (entries, encoded) = indexed(*value_encoding, &values);
                decoder.set_dictionary(&entries);
                for page in &encoded {
                    let again = IndexEncoder {
                        value_encoding: *value_encoding,
                        is_v1: true,
                    }
                    .encode(&page.indexes(entries.count).unwrap(), 0);
                    assert_eq!(again.bytes, page.bytes);
                }
                encoded
            } else {
                Vec::from(values.map(|values| encode(*value_encoding, &values).unwrap()))
            };
            for (page, encoded) in pages.iter().zip(encoded) {
                let values = decoder.decode(&encoded, usize::MAX).unwrap();
                assert!(values.iter().eq(page), "{physical} as {value_encoding:?}");
            }
        }
    }
}

#[test]
fn integers_are_encoded_as_the_format_specifies() {
    let mut out = Vec::new();
    write_hybrid(&[0, 1, 2, 3, 4, 5, 6, 7], 3, &mut out);
    assert_eq!(out, [3, 0b1000_1000, 0b1100_0110, 0b1111_1010]);
    out.clear();
    write_hybrid(&[300; 100], 9, &mut out);
    assert_eq!(out, [200, 1, 44, 1]);
    out.clear();
    write_deltas(&[1, 2, 3, 4, 5], 64, &mut out);
    assert_eq!(out, [0x80, 2, 4, 5, 2, 2, 0, 0, 0, 0]);
    // In 32 bits the step from the greatest to the least is 1.
    out.clear();
    write_deltas(&[i32::MAX.into(), i32::MIN.into()], 32, &mut out);
    assert_eq!(out[9..], [2, 0, 0, 0, 0]);
}

#[test]
fn lengths_are_skipped_unless_they_claim_to_be_too_many() {
    for count in [0, 1, 2, 65, 66, 257, 1000] {
        let lengths: Vec<i64> = (0..count).map(|index| index * index % 97).collect();
        let mut bytes = Vec::new();
        write_deltas(&lengths, 32, &mut bytes);
        bytes.extend(b"rest");
        assert_eq!(
            skip_deltas(&bytes, 999),
            (count < 1000).then_some(&b"rest"[..])
        );
    }
}

#[test]
fn levels_are_counted_at_every_width() {
    let mut random = ChaCha8Rng::seed_from_u64(2);
    for max_level in [1, 2, 3, 5, 100, 300] {
        let mut levels: Vec<u32> = (0..9001)
            .map(|_| random.random_range(0..=max_level))
            .collect();
        levels[8500..8700].fill(max_level);
        levels[8700..8900].fill(0);
        let mut bytes = Vec::new();
        write_hybrid(&levels, width_of(max_level.into()), &mut bytes);
        let expected = levels.iter().filter(|level| **level == max_level).count();
        assert_eq!(
            count_at_max(&bytes, 9001, max_level as u16).unwrap(),
            expected
        );
        assert!(count_at_max(&bytes, 9100, max_level as u16).is_err());
    }
}

#[test]
fn a_decoder_that_stops_early_goes_on_with_the_next_page() {
    let numbers = |range: std::ops::Range<i32>| {
        let values: Vec<_> = range.map(|number| number.to_le_bytes().to_vec()).collect();
        plain(Type::INT32, &values)
    };
    let mut decoder = Decoder::new(&column(Type::INT32));
    assert_eq!(
        decoder.decode(&numbers(0..1000), 40).unwrap().bytes,
        numbers(0..10).bytes
    );
    assert_eq!(
        decoder.decode(&numbers(5..8), 40).unwrap().bytes,
        numbers(5..8).bytes
    );
}

#[test]
fn a_dictionary_has_a_limit() {
    let halves = [1, 2].map(|byte| vec![byte; MAX_DICTIONARY_BYTES / 2]);
    let mut decoder = Decoder::new(&column(Type::BYTE_ARRAY));
    let values = decoder
        .decode(&plain(Type::BYTE_ARRAY, &halves), usize::MAX)
        .unwrap();
    assert!(dictionary::Dictionary::new(None).indexes(&values).is_err());
}
