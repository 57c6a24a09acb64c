//! Samples of rows, with their features and what each codec really does to them.

use std::collections::BTreeMap;
use std::io::{Read, Write};
use std::time::Instant;

use arrow::array::{AsArray, RecordBatch, UInt32Array};
use arrow::compute::{concat_batches, take_record_batch};
use arrow::util::display::ArrayFormatter;
use bytes::Bytes;
use cpu_time::ThreadTime;
use datafusion_scope::compredict::Features;
use parquet::basic::Compression;
use parquet::file::reader::{FileReader, SerializedFileReader};
use rand::seq::IteratorRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::planner::Lake;
use crate::{PIECES, Result, cut, encode, read};

const QUERY_SAMPLES: usize = 400;
const MAX_ROWS: usize = 20_000;
/// The rival compresses this share of a sample's rows.
const RIVAL_SHARE: usize = 10;
/// Random rows are drawn from this many files of their table.
const POOL_FILES: usize = 12;
const CODECS: usize = 4;
/// Each codec in row layout, and then in column layout.
pub const FORMS: usize = 2 * CODECS;

#[derive(PartialEq)]
pub enum Origin {
    /// The columns of a file that a TPC-H query read.
    Query,
    /// The same columns, of rows drawn at random from the table.
    Random,
    /// A run of rows of the numbered unseen table.
    Unseen(usize),
}

/// A ratio, and seconds to decompress a GB.
pub type Labels = [[f64; 2]; FORMS];

pub struct Sample {
    pub origin: Origin,
    /// In row and in column layout.
    pub features: [Features; 2],
    pub feature_s: f64,
    pub truth: Labels,
    pub rival: Labels,
    pub rival_s: f64,
}

pub async fn draw(lake: &Lake, unseen: &[(String, RecordBatch)]) -> Result<Vec<Sample>> {
    let ctx = lake.session("samples").await?;
    let sql = "SELECT DISTINCT table_name, file, columns FROM scope_scans() ORDER BY 1, 2, 3";
    let reads = ctx.sql(sql).await?.collect().await?;
    let reads = concat_batches(&reads[0].schema(), &reads)?;
    let mut random = ChaCha8Rng::seed_from_u64(0);
    let (mut samples, mut pools) = (Vec::new(), BTreeMap::new());
    for (index, row) in (0..reads.num_rows())
        .choose_multiple(&mut random, QUERY_SAMPLES)
        .into_iter()
        .enumerate()
    {
        let [table, file, columns] =
            [0, 1, 2].map(|column| reads.column(column).as_string::<i32>().value(row));
        let whole = read(&lake.folder.join(table).join(file))?;
        let columns = columns.split(',').map(|name| whole.schema().index_of(name));
        let columns = columns.collect::<std::result::Result<Vec<_>, _>>()?;
        let count = whole
            .num_rows()
            .min(random.random_range(MAX_ROWS / 2..MAX_ROWS));
        samples.push(Sample::of(
            Origin::Query,
            &whole.project(&columns)?.slice(0, count),
        )?);
        if index % 2 == 0 {
            if !pools.contains_key(table) {
                pools.insert(table, pool(&lake.folder.join(table), &mut random)?);
            }
            let rows = (0..count).map(|_| random.random_range(0..pools[table].num_rows() as u32));
            let drawn = take_record_batch(
                &pools[table].project(&columns)?,
                &UInt32Array::from_iter_values(rows),
            )?;
            samples.push(Sample::of(Origin::Random, &drawn)?);
        }
    }
    for (table, (_, batch)) in unseen.iter().enumerate() {
        for piece in cut(batch, PIECES) {
            samples.push(Sample::of(Origin::Unseen(table), &piece)?);
        }
    }
    Ok(samples)
}

fn pool(folder: &std::path::Path, random: &mut ChaCha8Rng) -> Result<RecordBatch> {
    let mut paths = folder
        .read_dir()?
        .map(|entry| Ok(entry?.path()))
        .collect::<Result<Vec<_>>>()?;
    paths.sort();
    let chosen = paths.iter().choose_multiple(random, POOL_FILES).into_iter();
    let batches = chosen.map(|path| read(path)).collect::<Result<Vec<_>>>()?;
    Ok(concat_batches(&batches[0].schema(), &batches)?)
}

impl Sample {
    fn of(origin: Origin, batch: &RecordBatch) -> Result<Self> {
        let (sizes, truth) = measure(batch)?;
        let start = Instant::now();
        let (_, rival) = measure(&batch.slice(0, batch.num_rows().div_ceil(RIVAL_SHARE)))?;
        let (rival_s, start) = (start.elapsed().as_secs_f64(), Instant::now());
        // As in the paper, the learners know nothing of any compressed size.
        let features = |size| Features::of(batch.columns(), size, size);
        let features = [features(sizes[0])?, features(sizes[1])?];
        let feature_s = start.elapsed().as_secs_f64();
        Ok(Self {
            origin,
            features,
            feature_s,
            truth,
            rival,
            rival_s,
        })
    }
}

/// The uncompressed size in both layouts, and the labels.
fn measure(batch: &RecordBatch) -> Result<([u64; 2], Labels)> {
    let (text, plain) = (as_text(batch)?, encode(batch, Compression::UNCOMPRESSED)?);
    let label = |raw: &[u8], packed: &[u8], seconds: f64| {
        [
            raw.len() as f64 / packed.len() as f64,
            seconds * f64::from(1 << 30) / raw.len() as f64,
        ]
    };
    let mut labels = [[0.0; 2]; FORMS];
    let codecs = [
        Compression::GZIP(Default::default()),
        Compression::SNAPPY,
        Compression::LZ4_RAW,
        Compression::ZSTD(parquet::basic::ZstdLevel::try_new(3)?),
    ];
    for (index, codec) in codecs.into_iter().enumerate() {
        let packed = pack(&text, codec)?;
        labels[index] = label(
            &text,
            &packed,
            fastest(|| unpack(&packed, codec, text.len()))?,
        );
        let file = Bytes::from(encode(batch, codec)?);
        labels[CODECS + index] = label(&plain, &file, fastest(|| unpack_pages(&file))?);
    }
    Ok(([text.len() as u64, plain.len() as u64], labels))
}

fn as_text(batch: &RecordBatch) -> Result<Vec<u8>> {
    let options = Default::default();
    let columns = batch
        .columns()
        .iter()
        .map(|column| ArrayFormatter::try_new(column, &options));
    let columns = columns.collect::<std::result::Result<Vec<_>, _>>()?;
    let mut text = Vec::new();
    for row in 0..batch.num_rows() {
        for (index, column) in columns.iter().enumerate() {
            write!(
                text,
                "{}{}",
                column.value(row),
                if index + 1 == columns.len() {
                    '\n'
                } else {
                    ','
                }
            )?;
        }
    }
    Ok(text)
}

fn pack(text: &[u8], codec: Compression) -> Result<Vec<u8>> {
    Ok(match codec {
        Compression::SNAPPY => snap::raw::Encoder::new().compress_vec(text)?,
        Compression::LZ4_RAW => lz4_flex::compress(text),
        Compression::ZSTD(_) => zstd::bulk::compress(text, 3)?,
        _ => {
            let mut gzip = flate2::write::GzEncoder::new(Vec::new(), Default::default());
            gzip.write_all(text)?;
            gzip.finish()?
        }
    })
}

fn unpack(packed: &[u8], codec: Compression, size: usize) -> Result<usize> {
    Ok(match codec {
        Compression::SNAPPY => snap::raw::Decoder::new().decompress_vec(packed)?.len(),
        Compression::LZ4_RAW => lz4_flex::decompress(packed, size)?.len(),
        Compression::ZSTD(_) => zstd::bulk::decompress(packed, size)?.len(),
        _ => flate2::read::GzDecoder::new(packed).read_to_end(&mut Vec::with_capacity(size))?,
    })
}

fn unpack_pages(file: &Bytes) -> Result<usize> {
    let (file, mut size) = (SerializedFileReader::new(file.clone())?, 0);
    let group = file.get_row_group(0)?;
    for column in 0..group.num_columns() {
        for page in group.get_column_page_reader(column)? {
            size += page?.buffer().len();
        }
    }
    Ok(size)
}

fn fastest(work: impl Fn() -> Result<usize>) -> Result<f64> {
    let mut seconds = f64::INFINITY;
    for _ in 0..3 {
        let start = ThreadTime::now();
        std::hint::black_box(work()?);
        seconds = seconds.min(start.elapsed().as_secs_f64());
    }
    Ok(seconds)
}
