//! Logs which bytes and columns of a Parquet file a scan reads.
//!
//! The store counts requests. Only the reader can tell column data from footers, page indexes and
//! bloom filters, which are read for files that are then pruned.

use std::collections::{BTreeSet, HashMap};
use std::ops::Range;
use std::sync::{Arc, OnceLock, Weak};

use bytes::Bytes;
use datafusion::common::internal_datafusion_err;
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::{FileSource, ParquetFileReaderFactory, ParquetSource};
use datafusion::error::Result;
use datafusion::physical_plan::metrics::ExecutionPlanMetricsSet;
use futures::FutureExt;
use futures::future::BoxFuture;
use object_store::path::Path;
use parking_lot::Mutex;
use parquet::arrow::arrow_reader::ArrowReaderOptions;
use parquet::arrow::async_reader::AsyncFileReader;
use parquet::errors::Result as ParquetResult;
use parquet::file::metadata::{ParquetMetaData, RowGroupMetaData};

use super::store::{TableStore, requests};
use crate::access::scan::{FileRead, RowSlices};

pub(super) fn metered(
    source: &Arc<dyn FileSource>,
    store: TableStore,
) -> Result<Arc<dyn FileSource>> {
    let source = source.downcast_ref::<ParquetSource>();
    let (source, inner) = source
        .and_then(|source| Some((source, source.parquet_file_reader_factory()?)))
        .ok_or_else(|| internal_datafusion_err!("a Parquet scan has no reader factory"))?;
    let factory = MeteredFactory {
        inner: Arc::clone(inner),
        store,
        maps: Mutex::default(),
    };
    Ok(Arc::new(
        source
            .clone()
            .with_parquet_file_reader_factory(Arc::new(factory)),
    ))
}

#[derive(Debug)]
struct MeteredFactory {
    inner: Arc<dyn ParquetFileReaderFactory>,
    store: TableStore,
    /// Each file's chunk map, shared because one reader may read the footer and another the data.
    maps: Mutex<HashMap<Path, Weak<OnceLock<ChunkMap>>>>,
}

impl ParquetFileReaderFactory for MeteredFactory {
    fn create_reader(
        &self,
        partition: usize,
        file: PartitionedFile,
        metadata_size_hint: Option<usize>,
        metrics: &ExecutionPlanMetricsSet,
    ) -> Result<Box<dyn AsyncFileReader + Send>> {
        let name = file.object_meta.location.clone();
        let mut maps = self.maps.lock();
        let map = maps.get(&name).and_then(Weak::upgrade).unwrap_or_default();
        maps.insert(name.clone(), Arc::downgrade(&map));
        Ok(Box::new(MeteredReader {
            inner: self
                .inner
                .create_reader(partition, file, metadata_size_hint, metrics)?,
            store: self.store.clone(),
            name,
            map,
        }))
    }
}

/// Where the columns and rows of a file lie.
#[derive(Debug)]
pub(super) struct ChunkMap {
    /// The byte range, top-level column and rows of each column chunk, sorted by offset.
    chunks: Vec<(Range<u64>, usize, RowSlices)>,
    columns: Vec<String>,
}

impl ChunkMap {
    pub(super) fn new(metadata: &ParquetMetaData) -> Self {
        let schema = metadata.file_metadata().schema_descr();
        let mut chunks = Vec::new();
        let rows = |group: &RowGroupMetaData| group.num_rows().max(0) as u64;
        let all_rows = metadata
            .row_groups()
            .iter()
            .map(rows)
            .fold(0, u64::saturating_add);
        let mut end = 0u64;
        for group in metadata.row_groups() {
            let first = end;
            end = end.saturating_add(rows(group));
            let slices = RowSlices::covering(first..end, all_rows);
            for (leaf, chunk) in group.columns().iter().enumerate() {
                let start = chunk
                    .dictionary_page_offset()
                    .unwrap_or(chunk.data_page_offset());
                let (start, length) = (start.max(0) as u64, chunk.compressed_size().max(0) as u64);
                chunks.push((
                    start..start + length,
                    schema.get_column_root_idx(leaf),
                    slices,
                ));
            }
        }
        chunks.sort_unstable_by_key(|(extent, ..)| extent.start);
        let fields = schema.root_schema().get_fields().iter();
        let columns = fields.map(|field| field.name().to_string()).collect();
        Self { chunks, columns }
    }

    /// The read of data that fetches `ranges`, joined across `gap`. `None` if they hold no data.
    pub(super) fn read_of(&self, ranges: &[Range<u64>], gap: u64) -> Option<FileRead> {
        let (mut columns, mut slices) = (BTreeSet::new(), RowSlices::default());
        for (column, of_chunk) in ranges.iter().flat_map(|range| self.chunks_in(range)) {
            columns.insert(column);
            slices.0 |= of_chunk.0;
        }
        (!columns.is_empty()).then(|| FileRead {
            bytes: (requests(ranges, gap).iter())
                .map(|range| range.end - range.start)
                .sum(),
            columns: (columns
                .into_iter()
                .map(|column| self.columns[column].clone()))
            .collect(),
            slices,
            ..FileRead::default()
        })
    }

    fn chunks_in(&self, range: &Range<u64>) -> impl Iterator<Item = (usize, RowSlices)> {
        let first = self
            .chunks
            .partition_point(|(extent, ..)| extent.end <= range.start);
        let touched = self.chunks[first..]
            .iter()
            .take_while(|(extent, ..)| extent.start < range.end);
        touched.map(|(_, column, slices)| (*column, *slices))
    }
}

struct MeteredReader {
    inner: Box<dyn AsyncFileReader + Send>,
    store: TableStore,
    name: Path,
    map: Arc<OnceLock<ChunkMap>>,
}

impl MeteredReader {
    /// Logs a read when it is issued, since a store also bills a request that is then cancelled.
    fn log(&self, ranges: &[Range<u64>]) {
        let gap = self.store.coalescing_gap(&self.name);
        if let Some(read) = self.map.get().and_then(|map| map.read_of(ranges, gap)) {
            self.store.record(&self.name, read);
        }
    }
}

impl AsyncFileReader for MeteredReader {
    fn get_bytes(&mut self, range: Range<u64>) -> BoxFuture<'_, ParquetResult<Bytes>> {
        self.log(std::slice::from_ref(&range));
        self.inner.get_bytes(range)
    }

    fn get_byte_ranges(
        &mut self,
        ranges: Vec<Range<u64>>,
    ) -> BoxFuture<'_, ParquetResult<Vec<Bytes>>> {
        self.log(&ranges);
        self.inner.get_byte_ranges(ranges)
    }

    fn get_metadata<'a>(
        &'a mut self,
        options: Option<&'a ArrowReaderOptions>,
    ) -> BoxFuture<'a, ParquetResult<Arc<ParquetMetaData>>> {
        async move {
            let metadata = self.inner.get_metadata(options).await?;
            self.map.get_or_init(|| ChunkMap::new(&metadata));
            Ok(metadata)
        }
        .boxed()
    }
}
