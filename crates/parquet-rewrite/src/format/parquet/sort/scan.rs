//! Reads all leaves of a row group side by side, as physical values and levels.

use parquet::column::reader::{ColumnReader, ColumnReaderImpl, get_column_reader};
use parquet::data_type::{AsBytes, DataType};
use parquet::schema::types::ColumnDescPtr;

use crate::format::parquet::ParquetFile;
use crate::format::parquet::byte_strings::{Cells, value_width};
use crate::format::{Result, damaged};

const BATCH_ROWS: usize = 1024;
/// The target size of a batch. Batches start small and grow, since a row can be of any size.
const BATCH_BYTES: usize = 1 << 20;

/// The same whole rows of every leaf.
pub(super) struct Batch {
    pub rows: usize,
    pub leaves: Vec<Leaf>,
}

pub(super) struct Leaf {
    pub column: ColumnDescPtr,
    /// The definition levels. Like `repetitions`, it is empty if the column has none.
    pub definitions: Vec<i16>,
    pub repetitions: Vec<i16>,
    pub values: Cells,
}

pub(super) struct Entry<'a> {
    pub definition: i16,
    pub repetition: i16,
    pub value: Option<&'a [u8]>,
}

impl Leaf {
    pub(super) fn entries(&self) -> impl Iterator<Item = Entry<'_>> {
        let defined = self.column.max_def_level();
        let mut next_value = 0;
        (0..self.definitions.len().max(self.values.len())).map(
            #[inline(always)]
            move |index| {
                let definition = self.definitions.get(index).copied().unwrap_or(0);
                let value = (definition == defined).then(|| self.values.get(next_value));
                next_value += usize::from(value.is_some());
                Entry {
                    definition,
                    repetition: self.repetitions.get(index).copied().unwrap_or(0),
                    value,
                }
            },
        )
    }

    /// Replaces the contents by up to `rows` rows, and tells how many there were.
    fn read(&mut self, reader: &mut ColumnReader, rows: usize) -> Result<usize> {
        self.definitions.clear();
        self.repetitions.clear();
        self.values.clear();
        match reader {
            ColumnReader::BoolColumnReader(reader) => self.read_typed(reader, rows),
            ColumnReader::Int32ColumnReader(reader) => self.read_typed(reader, rows),
            ColumnReader::Int64ColumnReader(reader) => self.read_typed(reader, rows),
            ColumnReader::Int96ColumnReader(reader) => self.read_typed(reader, rows),
            ColumnReader::FloatColumnReader(reader) => self.read_typed(reader, rows),
            ColumnReader::DoubleColumnReader(reader) => self.read_typed(reader, rows),
            ColumnReader::ByteArrayColumnReader(reader) => self.read_typed(reader, rows),
            ColumnReader::FixedLenByteArrayColumnReader(reader) => self.read_typed(reader, rows),
        }?;
        let fit = |levels: &[i16], max| levels.iter().all(|level| (0..=max).contains(level));
        if !fit(&self.definitions, self.column.max_def_level())
            || !fit(&self.repetitions, self.column.max_rep_level())
            || self.repetitions.first().is_some_and(|level| *level != 0)
        {
            return damaged("a column has levels that its schema rules out");
        }
        Ok(match self.column.max_rep_level() {
            0 => self.definitions.len().max(self.values.len()),
            _ => self.repetitions.iter().filter(|level| **level == 0).count(),
        })
    }

    fn read_typed<T: DataType>(
        &mut self,
        reader: &mut ColumnReaderImpl<T>,
        rows: usize,
    ) -> Result<()> {
        let mut values = Vec::with_capacity(rows);
        let (definitions, repetitions) = (&mut self.definitions, &mut self.repetitions);
        reader.read_records(rows, Some(definitions), Some(repetitions), &mut values)?;
        let width = self.values.width();
        for bytes in values.iter().map(AsBytes::as_bytes) {
            if width.is_some_and(|width| width != bytes.len()) {
                return damaged("a value is not of its column's length");
            }
            self.values.push(bytes);
        }
        Ok(())
    }
}

pub(super) struct Scan {
    readers: Vec<ColumnReader>,
    batch: Batch,
    rows_left: u64,
}

impl Scan {
    pub(super) fn new(file: &ParquetFile, group: usize) -> Result<Self> {
        let (mut readers, mut leaves) = (Vec::new(), Vec::new());
        let schema = file.metadata.file_metadata().schema_descr();
        for (index, column) in schema.columns().iter().enumerate() {
            let chunk = group * file.columns() + index;
            file.check_dictionary(chunk)?;
            let pages = Box::new(file.page_reader(chunk)?);
            readers.push(get_column_reader(column.clone(), pages));
            leaves.push(Leaf {
                column: column.clone(),
                definitions: Vec::new(),
                repetitions: Vec::new(),
                values: Cells::new(value_width(column)),
            });
        }
        Ok(Self {
            readers,
            batch: Batch { rows: 0, leaves },
            rows_left: file.metadata.row_group(group).num_rows() as u64,
        })
    }

    pub(super) fn next_batch(&mut self) -> Result<Option<&Batch>> {
        let Batch { rows, leaves } = &mut self.batch;
        let size = |leaf: &Leaf| leaf.values.memory_bytes() + 4 * leaf.definitions.len();
        let bytes: usize = leaves.iter().map(size).sum();
        let fitting = (*rows * BATCH_BYTES / bytes.max(1)).min(*rows * 4);
        *rows = self.rows_left.min(fitting.clamp(1, BATCH_ROWS) as u64) as usize;
        self.rows_left -= *rows as u64;
        for (leaf, reader) in leaves.iter_mut().zip(&mut self.readers) {
            // Asking for a row past the end detects a column that is too long.
            if leaf.read(reader, (*rows).max(1))? != *rows {
                return damaged("a column and its row group disagree on the number of rows");
            }
        }
        Ok((*rows > 0).then_some(&self.batch))
    }
}
