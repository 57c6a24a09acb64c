//! Weighted entropy, counted straight from Arrow arrays.

use std::collections::BTreeMap;
use std::hash::BuildHasher;

use arrow::array::{Array, ArrayData, ArrayRef, AsArray, make_array};
use arrow::buffer::MutableBuffer;
use arrow::compute::cast;
use arrow::datatypes::DataType;
use arrow::error::ArrowError;
use arrow::util::display::{ArrayFormatter, DurationFormat, FormatOptions};
use foldhash::fast::FixedState;
use hashbrown::{HashMap, HashTable};

type Result<T> = std::result::Result<T, ArrowError>;

/// The options with which DataFusion casts to text.
const AS_VARCHAR: FormatOptions = FormatOptions::new().with_duration_format(DurationFormat::Pretty);

/// −Σ len(s)·p(s)·log₂ p(s) over the distinct non-null values s of the arrays that it is given,
/// with len the bytes of the value as `CAST(… AS VARCHAR)` prints it.
#[derive(Debug, Default)]
pub struct WeightedEntropy {
    printed: Texts,
    /// Fixed-width values are counted by their bits, so that each is printed only once.
    unprinted: Vec<(DataType, HashMap<u128, u64, FixedState>)>,
}

impl WeightedEntropy {
    /// An accumulator that has seen nothing.
    pub fn new() -> Self {
        Self::default()
    }

    /// Counts the values of `array`, which may be of any type.
    pub fn update(&mut self, array: &dyn Array) -> Result<()> {
        let texts = &mut self.printed;
        match array.data_type() {
            DataType::Dictionary(_, values) => return self.update(&cast(array, values)?),
            DataType::RunEndEncoded(_, values) => {
                return self.update(&cast(array, values.data_type())?);
            }
            DataType::Utf8 => texts.extend(array.as_string::<i32>()),
            DataType::LargeUtf8 => texts.extend(array.as_string::<i64>()),
            DataType::Utf8View => texts.extend(array.as_string_view()),
            DataType::Binary => texts.extend(array.as_binary::<i32>()),
            DataType::LargeBinary => texts.extend(array.as_binary::<i64>()),
            DataType::BinaryView => texts.extend(array.as_binary_view()),
            DataType::FixedSizeBinary(_) => texts.extend(array.as_fixed_size_binary()),
            other => match other.primitive_width() {
                Some(1) => self.count_bits::<1>(array),
                Some(2) => self.count_bits::<2>(array),
                Some(4) => self.count_bits::<4>(array),
                Some(8) => self.count_bits::<8>(array),
                Some(16) => self.count_bits::<16>(array),
                _ => texts.print(array, std::iter::repeat(1))?,
            },
        }
        Ok(())
    }

    /// The entropy of all values so far, which is zero when there were none.
    pub fn finish(&mut self) -> Result<f64> {
        let mut length_by_count: BTreeMap<u64, u64> = BTreeMap::new();
        let mut total = 0;
        for (text, count) in self.counts()? {
            *length_by_count.entry(count).or_default() += text.len() as u64;
            total += count;
        }
        // Summing by count makes the result the same in whatever order values came.
        Ok(length_by_count.iter().fold(0.0, |sum, (count, length)| {
            let share = *count as f64 / total as f64;
            sum - *length as f64 * share * share.log2()
        }))
    }

    /// Each distinct value as printed, and how often it came.
    pub(crate) fn counts(&mut self) -> Result<impl Iterator<Item = (&[u8], u64)>> {
        for (data_type, counts) in std::mem::take(&mut self.unprinted) {
            let width = data_type.primitive_width().unwrap_or_default();
            let mut buffer = MutableBuffer::with_capacity(counts.len() * width);
            for bits in counts.keys() {
                buffer.extend_from_slice(&bits.to_le_bytes()[..width]);
            }
            let distinct = ArrayData::builder(data_type).len(counts.len());
            let distinct = make_array(distinct.add_buffer(buffer.into()).build()?);
            self.printed.print(&distinct, counts.values().copied())?;
        }
        let Texts { entries, bytes } = &self.printed;
        Ok(entries.iter().map(|entry| (entry.text(bytes), entry.count)))
    }

    /// Takes over one of another accumulator's [`counts`](Self::counts).
    pub(crate) fn add(&mut self, text: &[u8], count: u64) {
        self.printed.add(text, count);
    }

    pub(crate) fn memory_bytes(&self) -> usize {
        let unprinted = self.unprinted.iter();
        unprinted
            .map(|(_, map)| map.allocation_size())
            .sum::<usize>()
            + self.printed.entries.allocation_size()
            + self.printed.bytes.capacity()
    }

    fn count_bits<const WIDTH: usize>(&mut self, array: &dyn Array) {
        let known = self
            .unprinted
            .iter()
            .position(|(t, _)| t == array.data_type());
        let index = known.unwrap_or_else(|| {
            self.unprinted
                .push((array.data_type().clone(), HashMap::default()));
            self.unprinted.len() - 1
        });
        let counts = &mut self.unprinted[index].1;
        let data = array.to_data();
        let values = &data.buffers()[0].as_chunks::<WIDTH>().0[data.offset()..][..data.len()];
        for (row, value) in values.iter().enumerate() {
            if data.is_valid(row) {
                let mut bits = [0; 16];
                bits[..WIDTH].copy_from_slice(value);
                *counts.entry(u128::from_le_bytes(bits)).or_default() += 1;
            }
        }
    }
}

/// Counts of byte strings, which share one allocation.
#[derive(Debug, Default)]
struct Texts {
    entries: HashTable<Entry>,
    bytes: Vec<u8>,
}

#[derive(Debug)]
struct Entry {
    hash: u64,
    start: usize,
    end: usize,
    count: u64,
}

impl Entry {
    fn text<'a>(&self, bytes: &'a [u8]) -> &'a [u8] {
        &bytes[self.start..self.end]
    }
}

impl Texts {
    fn add(&mut self, text: &[u8], count: u64) {
        let Self { entries, bytes } = self;
        let hash = FixedState::default().hash_one(text);
        let matches = |entry: &Entry| entry.hash == hash && entry.text(bytes) == text;
        let entry = entries.entry(hash, matches, |entry| entry.hash);
        let entry = entry.or_insert_with(|| {
            let start = bytes.len();
            bytes.extend_from_slice(text);
            Entry {
                hash,
                start,
                end: bytes.len(),
                count: 0,
            }
        });
        entry.into_mut().count += count;
    }

    fn extend<T: AsRef<[u8]>>(&mut self, values: impl IntoIterator<Item = Option<T>>) {
        for value in values.into_iter().flatten() {
            self.add(value.as_ref(), 1);
        }
    }

    fn print(&mut self, array: &dyn Array, counts: impl Iterator<Item = u64>) -> Result<()> {
        let formatter = ArrayFormatter::try_new(array, &AS_VARCHAR)?;
        let nulls = array.logical_nulls();
        let mut text = String::new();
        for (row, count) in (0..array.len()).zip(counts) {
            if nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row)) {
                text.clear();
                // A date beyond the calendar has no text. The error holds its number.
                if let Err(error) = formatter.value(row).write(&mut text) {
                    text = error.to_string();
                }
                self.add(text.as_bytes(), count);
            }
        }
        Ok(())
    }
}

/// One entropy for each data type, pooled over the columns of that type.
#[derive(Debug, Default)]
pub(crate) struct EntropyByType(BTreeMap<String, WeightedEntropy>);

impl EntropyByType {
    pub(crate) fn update(&mut self, columns: &[ArrayRef]) -> Result<()> {
        for column in columns {
            let name = value_type(column.data_type()).to_string();
            self.0.entry(name).or_default().update(column)?;
        }
        Ok(())
    }

    pub(crate) fn finish(self) -> Result<BTreeMap<String, f64>> {
        let pools = self.0.into_iter();
        pools
            .map(|(name, mut pool)| Ok((name, pool.finish()?)))
            .collect()
    }
}

/// The type without the way that Arrow holds it in memory.
pub(super) fn value_type(data_type: &DataType) -> &DataType {
    match data_type {
        DataType::Dictionary(_, values) => value_type(values),
        DataType::RunEndEncoded(_, values) => value_type(values.data_type()),
        DataType::LargeUtf8 | DataType::Utf8View => &DataType::Utf8,
        DataType::LargeBinary | DataType::BinaryView => &DataType::Binary,
        other => other,
    }
}
