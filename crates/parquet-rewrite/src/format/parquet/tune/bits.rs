//! Parquet's encodings of integers: bit packing, its hybrid with run lengths, and deltas.

use crate::format::{Result, damaged};

/// Bits are packed in groups of this many numbers.
const GROUP: usize = 8;
/// The limit for a bit-packed run, since some readers unpack a whole run at once.
const MAX_PACKED_RUN: usize = 1024 * GROUP;
/// The shortest repeat, in bits, that saves more than the two run headers that it costs.
const MIN_REPEAT_BITS: usize = 64;
const DELTA_BLOCK: usize = 256;
const MINIBLOCKS: usize = 4;
const MINIBLOCK: usize = DELTA_BLOCK / MINIBLOCKS;

pub(super) fn width_of(number: u64) -> u32 {
    u64::BITS - number.leading_zeros()
}

fn write_varint(mut number: u64, out: &mut Vec<u8>) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

fn write_zigzag(number: i64, out: &mut Vec<u8>) {
    write_varint((number << 1 ^ number >> 63) as u64, out);
}

/// Reads a varint of at most 35 bits, which is enough for counts, run headers and lengths.
fn read_varint(bytes: &mut &[u8]) -> Option<u64> {
    let mut number = 0;
    for shift in (0..35).step_by(7) {
        let byte = *bytes.split_off_first()?;
        number |= u64::from(byte & 0x7F) << shift;
        if byte < 0x80 {
            return Some(number);
        }
    }
    None
}

/// Bit-packs `numbers` from the low bit up, zero-padded to `slots`, a multiple of [`GROUP`].
fn pack(numbers: impl Iterator<Item = u64>, slots: usize, width: u32, out: &mut Vec<u8>) {
    let end = out.len() + slots / GROUP * width as usize;
    let (mut pending, mut filled) = (0u128, 0);
    for number in numbers {
        pending |= u128::from(number) << filled;
        filled += width;
        if filled >= u64::BITS {
            out.extend_from_slice(&(pending as u64).to_le_bytes());
            pending >>= u64::BITS;
            filled -= u64::BITS;
        }
    }
    out.extend_from_slice(&(pending as u64).to_le_bytes());
    out.resize(end, 0);
}

/// Writes `numbers` in the `RLE` hybrid encoding, for a `width` from 1 to 32.
pub(super) fn write_hybrid(numbers: &[u32], width: u32, out: &mut Vec<u8>) {
    let write_packed = |numbers: &[u32], out: &mut Vec<u8>| {
        for run in numbers.chunks(MAX_PACKED_RUN) {
            let groups = run.len().div_ceil(GROUP);
            write_varint((groups as u64) << 1 | 1, out);
            pack(
                run.iter().map(|n| u64::from(*n)),
                groups * GROUP,
                width,
                out,
            );
        }
    };
    let min_repeat = (MIN_REPEAT_BITS / width as usize).max(GROUP);
    // Only the last group may be padded, so a repeat starts where a group ends.
    let (mut written, mut next) = (0, 0);
    while let Some(first) = numbers.get(next) {
        let repeat = numbers[next..].iter().take_while(|n| *n == first).count();
        if repeat < min_repeat {
            next += GROUP;
            continue;
        }
        write_packed(&numbers[written..next], out);
        write_varint((repeat as u64) << 1, out);
        out.extend_from_slice(&first.to_le_bytes()[..width.div_ceil(8) as usize]);
        next += repeat;
        written = next;
    }
    write_packed(&numbers[written..], out);
}

/// Reads `count` numbers of `width` bits in the `RLE` hybrid encoding, unless they are cut short.
pub(super) fn read_hybrid(mut bytes: &[u8], width: u32, count: usize) -> Option<Vec<u32>> {
    let width = Some(width as usize).filter(|width| *width <= u32::BITS as usize)?;
    let number_at = |bytes: &[u8], bit: usize| {
        let rest = &bytes[bit / 8..];
        let word = match rest.first_chunk() {
            Some(word) => u64::from_le_bytes(*word),
            None => (rest.iter().rev()).fold(0, |word, byte| word << 8 | u64::from(*byte)),
        };
        (word >> (bit % 8) & ((1 << width) - 1)) as u32
    };
    let mut numbers = Vec::with_capacity(count);
    while let left @ 1.. = count - numbers.len() {
        let header = read_varint(&mut bytes)?;
        let length = usize::try_from(header >> 1).ok()?;
        if header & 1 == 0 {
            let number = number_at(bytes.split_off(..width.div_ceil(8))?, 0);
            numbers.extend(std::iter::repeat_n(number, length.min(left)));
            continue;
        }
        let (taken, packed) = (length.saturating_mul(GROUP).min(left), bytes);
        bytes.split_off(..(taken * width).div_ceil(8))?;
        numbers.extend((0..taken).map(|index| number_at(packed, index * width)));
    }
    Some(numbers)
}

/// How many of the first `count` levels, in the `RLE` encoding, are at `max_level`.
pub(super) fn count_at_max(bytes: &[u8], count: usize, max_level: u16) -> Result<usize> {
    match read_hybrid(bytes, width_of(max_level.into()), count) {
        Some(levels) => Ok(levels
            .iter()
            .filter(|level| **level == u32::from(max_level))
            .count()),
        None => damaged("the levels of a page are cut short"),
    }
}

/// Writes `DELTA_BINARY_PACKED` integers. Differences wrap around at `type_bits` bits.
pub(super) fn write_deltas(numbers: &[i64], type_bits: u32, out: &mut Vec<u8>) {
    for field in [DELTA_BLOCK, MINIBLOCKS, numbers.len()] {
        write_varint(field as u64, out);
    }
    write_zigzag(numbers.first().copied().unwrap_or(0), out);
    let spare_bits = i64::BITS - type_bits;
    let difference = |pair: &[i64]| pair[1].wrapping_sub(pair[0]) << spare_bits >> spare_bits;
    let deltas: Vec<i64> = numbers.windows(2).map(difference).collect();
    for block in deltas.chunks(DELTA_BLOCK) {
        let least = block.iter().copied().min().unwrap_or(0);
        write_zigzag(least, out);
        let widths_at = out.len();
        out.extend([0; MINIBLOCKS]);
        for (index, miniblock) in block.chunks(MINIBLOCK).enumerate() {
            let excess = miniblock.iter().map(|delta| delta.abs_diff(least));
            let width = width_of(excess.clone().fold(0, |all, number| all | number));
            out[widths_at + index] = width as u8;
            pack(excess, MINIBLOCK, width, out);
        }
    }
}

/// The bytes after the leading `DELTA_BINARY_PACKED` list, unless it is cut or over `max_count`.
pub(super) fn skip_deltas(mut bytes: &[u8], max_count: u64) -> Option<&[u8]> {
    let (block, miniblocks) = (read_varint(&mut bytes)?, read_varint(&mut bytes)?);
    let miniblock = block.checked_div(miniblocks).filter(|size| *size > 0)?;
    let count = read_varint(&mut bytes).filter(|count| *count <= max_count)?;
    read_varint(&mut bytes)?;
    let mut left = count.saturating_sub(1);
    while left > 0 {
        read_varint(&mut bytes)?;
        for width in bytes.split_off(..miniblocks as usize)? {
            if left > 0 {
                bytes.split_off(..(miniblock * u64::from(*width) / 8) as usize)?;
                left = left.saturating_sub(miniblock);
            }
        }
    }
    Some(bytes)
}
