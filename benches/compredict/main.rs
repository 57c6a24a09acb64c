//! How well compression is predicted: `cargo bench --bench compredict [-- SCALE]`.
//!
//! `SCOPE_TEST_DATA` names the folder whose `tables/` no model has seen. With `PYTHON` set to a
//! Python that has scikit-learn, the paper's SVR and neural network run on the same samples.

mod learners;
mod planner;
mod samples;
mod score;

use std::fs::File;
use std::path::{Path, PathBuf};

use arrow::array::RecordBatch;
use parquet::arrow::ArrowWriter;
use parquet::arrow::arrow_reader::ParquetRecordBatchReader;
use parquet::basic::Compression;
use parquet::file::properties::WriterProperties;

use planner::Lake;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

/// An unseen table is cut into this many files.
const PIECES: usize = 40;

#[tokio::main]
async fn main() -> Result<()> {
    let scale = std::env::args()
        .find_map(|argument| argument.parse().ok())
        .unwrap_or(1.0);
    let data = std::env::var_os("SCOPE_TEST_DATA").ok_or("set SCOPE_TEST_DATA")?;
    let folder = tempfile::tempdir()?;
    let unseen = read_tables(&PathBuf::from(data).join("tables"))?;
    let lakes = [
        Lake::tpch(
            "TPC-H, monthly",
            folder.path().join("monthly"),
            scale,
            false,
        )?,
        Lake::tpch(
            "TPC-H, key order",
            folder.path().join("ordered"),
            scale,
            true,
        )?,
        Lake::real("unseen, whole", folder.path().join("whole"), &unseen, 1)?,
        Lake::real(
            "unseen, in pieces",
            folder.path().join("pieces"),
            &unseen,
            PIECES,
        )?,
    ];

    println!("Learners by themselves, on samples in row and column layout under four codecs\n");
    let samples = samples::draw(&lakes[0], &unseen).await?;
    learners::report(&samples, folder.path())?;

    println!(
        "\nThe planner's predictors, each on a fresh lake, against the sizes that applies wrote\n"
    );
    planner::report(&lakes).await
}

fn read_tables(folder: &Path) -> Result<Vec<(String, RecordBatch)>> {
    let mut tables = Vec::new();
    for entry in folder.read_dir()? {
        let path = entry?.path();
        if let Some(name) = path
            .file_name()
            .and_then(|name| name.to_str()?.strip_suffix(".parquet"))
        {
            tables.push((name.to_string(), read(&path)?));
        }
    }
    tables.sort_by(|a, b| a.0.cmp(&b.0));
    Ok(tables)
}

fn read(path: &Path) -> Result<RecordBatch> {
    let mut whole = ParquetRecordBatchReader::try_new(File::open(path)?, usize::MAX)?;
    Ok(whole.next().ok_or("the file has no rows")??)
}

fn encode(batch: &RecordBatch, compression: Compression) -> Result<Vec<u8>> {
    let properties = WriterProperties::builder()
        .set_compression(compression)
        .build();
    let mut writer = ArrowWriter::try_new(Vec::new(), batch.schema(), Some(properties))?;
    writer.write(batch)?;
    Ok(writer.into_inner()?)
}

/// `batch` in `count` runs of rows.
fn cut(batch: &RecordBatch, count: usize) -> impl Iterator<Item = RecordBatch> {
    let edge = move |piece| batch.num_rows() * piece / count;
    (0..count).map(move |piece| batch.slice(edge(piece), edge(piece + 1) - edge(piece)))
}
