//! Writes the rows of the runs as Parquet.

use std::sync::Arc;

use parquet::column::writer::{ColumnWriter, ColumnWriterImpl};
use parquet::data_type::{ByteArray, DataType, Int96};
use parquet::file::properties::WriterProperties;
use parquet::file::writer::{SerializedColumnWriter, SerializedFileWriter};
use parquet::schema::types::TypePtr;

use super::merge_order::{KeyMerge, Stretch};
use super::runs::{BLOCK_BYTES, Cursor, Run, Runs};
use crate::format::parquet::ParquetFile;
use crate::format::parquet::byte_strings::{array, value_width};
use crate::format::{Blob, Result, Spool, damaged};

const BATCH_ROWS: usize = 1024;
const BATCH_BYTES: usize = 1 << 20;

/// Which rows of the runs go to each row group.
pub(super) enum Schedule {
    /// Row groups of this many rows, in the order of the merged keys.
    Merged(KeyMerge, u64),
    /// Each run is a row group.
    RunByRun(std::vec::IntoIter<Stretch>),
}

impl Schedule {
    pub(super) fn run_by_run(runs: &Runs) -> Self {
        let whole = |(index, run): (usize, &Run)| Stretch {
            run: index,
            rows: run.rows as usize,
        };
        Self::RunByRun(Vec::from_iter(runs.0.iter().enumerate().map(whole)).into_iter())
    }

    fn next_group(&mut self, rows_left: u64) -> Result<Vec<Stretch>> {
        match self {
            Self::Merged(merge, group_rows) => merge.schedule(rows_left.min(*group_rows)),
            Self::RunByRun(runs) => match runs.next() {
                Some(run) => Ok(vec![run]),
                None => damaged("it has fewer rows than it says"),
            },
        }
    }
}

pub(super) struct Writer {
    schema: TypePtr,
    properties: Arc<WriterProperties>,
    schedule: Schedule,
    leaves: Vec<LeafRuns>,
}

impl Writer {
    /// Between row groups, it keeps up to `memory_bytes` of the runs in memory.
    pub(super) fn new(
        model: &ParquetFile,
        properties: WriterProperties,
        (runs, spill): (&Runs, &Blob),
        schedule: Schedule,
        memory_bytes: usize,
    ) -> Self {
        let cursors = (runs.0.len() * model.columns()).max(1);
        let kept_bytes = (memory_bytes / cursors).min(2 * BLOCK_BYTES);
        let leaves = (0..model.columns()).map(|leaf| LeafRuns {
            spill: spill.clone(),
            cursors: (runs.0.iter().map(|run| Cursor::new(&run.leaves[leaf]))).collect(),
            kept_bytes,
        });
        let schema = model.metadata.file_metadata().schema_descr();
        Self {
            schema: schema.root_schema_ptr(),
            properties: Arc::new(properties),
            schedule,
            leaves: leaves.collect(),
        }
    }

    pub(super) fn write_file(&mut self, mut rows: u64, out: &mut Spool) -> Result<()> {
        let (schema, properties) = (Arc::clone(&self.schema), Arc::clone(&self.properties));
        let mut file = SerializedFileWriter::new(out, schema, properties)?;
        while rows > 0 {
            let schedule = self.schedule.next_group(rows)?;
            let mut group = file.next_row_group()?;
            for leaf in &mut self.leaves {
                if let Some(mut column) = group.next_column()? {
                    leaf.copy(&schedule, &mut column)?;
                    column.close()?;
                }
            }
            group.close()?;
            rows -= schedule
                .iter()
                .map(|stretch| stretch.rows as u64)
                .sum::<u64>();
        }
        file.close()?;
        Ok(())
    }
}

/// The cursors into one leaf column of every run.
struct LeafRuns {
    spill: Blob,
    cursors: Vec<Cursor>,
    /// The largest block that a cursor keeps in memory from one row group to the next.
    kept_bytes: usize,
}

impl LeafRuns {
    fn copy(&mut self, schedule: &[Stretch], column: &mut SerializedColumnWriter) -> Result<()> {
        // A slice of a block would keep all of it alive in the writer's dictionary.
        let owned = |bytes: &[u8]| ByteArray::from(bytes.to_vec());
        match column.untyped() {
            ColumnWriter::BoolColumnWriter(to) => self.copy_typed(schedule, to, |b| b[0] != 0),
            ColumnWriter::Int32ColumnWriter(to) => {
                self.copy_typed(schedule, to, |b| i32::from_ne_bytes(array(b)))
            }
            ColumnWriter::Int64ColumnWriter(to) => {
                self.copy_typed(schedule, to, |b| i64::from_ne_bytes(array(b)))
            }
            ColumnWriter::Int96ColumnWriter(to) => self.copy_typed(schedule, to, int96),
            ColumnWriter::FloatColumnWriter(to) => {
                self.copy_typed(schedule, to, |b| f32::from_ne_bytes(array(b)))
            }
            ColumnWriter::DoubleColumnWriter(to) => {
                self.copy_typed(schedule, to, |b| f64::from_ne_bytes(array(b)))
            }
            ColumnWriter::ByteArrayColumnWriter(to) => self.copy_typed(schedule, to, owned),
            ColumnWriter::FixedLenByteArrayColumnWriter(to) => {
                self.copy_typed(schedule, to, |b| owned(b).into())
            }
        }
    }

    /// Writes the scheduled rows. Batches end by content, so run sizes cannot change the file.
    fn copy_typed<T: DataType>(
        &mut self,
        schedule: &[Stretch],
        writer: &mut ColumnWriterImpl<T>,
        parse: impl Fn(&[u8]) -> T::T,
    ) -> Result<()> {
        let column = writer.get_descriptor();
        let (width, defined) = (value_width(column), column.max_def_level());
        let (is_optional, is_repeated) = (defined > 0, column.max_rep_level() > 0);
        let (mut values, mut definitions, mut repetitions) = (Vec::new(), Vec::new(), Vec::new());
        let mut rows_left: usize = schedule.iter().map(|stretch| stretch.rows).sum();
        let (mut batch_rows, mut batch_bytes) = (0, 0);
        for stretch in schedule {
            let cursor = &mut self.cursors[stretch.run];
            for _ in 0..stretch.rows {
                cursor.start_cell(&self.spill)?;
                let mut repetition = 0;
                loop {
                    if is_optional {
                        definitions.push(i16::from(cursor.take(Some(1))[0]));
                    }
                    if definitions.last().is_none_or(|level| *level == defined) {
                        let bytes = cursor.take(width);
                        batch_bytes += bytes.len();
                        values.push(parse(bytes));
                    }
                    if is_repeated {
                        repetitions.push(repetition);
                        repetition = i16::from(cursor.take(Some(1))[0]);
                        batch_bytes += size_of::<T::T>();
                    }
                    if repetition == 0 {
                        break;
                    }
                }
                batch_rows += 1;
                rows_left -= 1;
                if batch_rows == BATCH_ROWS || batch_bytes >= BATCH_BYTES || rows_left == 0 {
                    writer.write_batch(
                        &values,
                        is_optional.then_some(&definitions),
                        is_repeated.then_some(&repetitions),
                    )?;
                    values.clear();
                    definitions.clear();
                    repetitions.clear();
                    (batch_rows, batch_bytes) = (0, 0);
                }
            }
            if cursor.is_spent() {
                cursor.release();
            }
        }
        for cursor in &mut self.cursors {
            if cursor.memory_bytes() > self.kept_bytes {
                cursor.release();
            }
        }
        Ok(())
    }
}

fn int96(bytes: &[u8]) -> Int96 {
    let [low, high, day] = [0, 4, 8].map(|at| u32::from_ne_bytes(array(&bytes[at..])));
    let mut value = Int96::new();
    value.set_data(low, high, day);
    value
}
