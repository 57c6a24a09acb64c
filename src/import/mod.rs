//! Imports access logs, S3 and Azure inventories and plain histories into the access rollup.

mod batch;
mod copies;
mod match_files;
pub(crate) mod parse;
mod seen_records;
mod sources;

use std::ops::ControlFlow;
use std::sync::Arc;

use futures::{StreamExt, stream};
use tokio::sync::mpsc;

use crate::concurrency::{blocking, workers};
use crate::error::{Error, Result};
use crate::format::Blob;
use crate::progress::Work;
use crate::state::StateStore;
use batch::{Batch, Counts};
pub(crate) use match_files::Places;
use parse::{Kind, Options, Record, Report};
pub(crate) use sources::{Source, find};

/// The number of records that the parser hands over at a time.
const CHUNK_RECORDS: usize = 8192;

pub(crate) struct Imported {
    /// The URL of the file, or the name of the relation.
    pub url: String,
    pub counts: Counts,
    pub report: Report,
}

impl Imported {
    pub(crate) fn skipped(&self) -> u64 {
        self.counts.duplicates + self.counts.ignored + self.report.ignored + self.bad()
    }

    pub(crate) fn bad(&self) -> u64 {
        self.report.bad + self.counts.unusable
    }

    pub(crate) fn detail(&self) -> Option<String> {
        let lines = self.report.first_bad.iter();
        let mut causes: Vec<String> = lines
            .map(|(line, cause)| format!("line {line}: {cause}"))
            .collect();
        causes.extend(self.counts.first_unusable.clone());
        causes.extend(unmatched(std::slice::from_ref(self)));
        (!causes.is_empty()).then(|| causes.join("; "))
    }
}

/// A warning, if half or more of the new records of `files` are about no file of any table.
pub(crate) fn unmatched(files: &[Imported]) -> Option<String> {
    let counts = || files.iter().map(|file| &file.counts);
    let example = counts().find_map(|counts| counts.first_unmatched.as_ref())?;
    let accepted: u64 = counts().map(|counts| counts.accepted).sum();
    let unmatched: u64 = counts().map(|counts| counts.unmatched).sum();
    let share = match unmatched == accepted {
        true => "no record is about a file".to_string(),
        false => format!("{unmatched} of {accepted} records are about no file"),
    };
    let example: String = example.chars().take(200).collect();
    (2 * unmatched >= accepted).then(|| {
        format!("{share} of these tables, such as {example}; check the bucket and the folder")
    })
}

/// Imports `sources` in order. What came before a file that is refused stays imported.
pub(crate) async fn import(
    state: &Arc<StateStore>,
    sources: Vec<Source>,
    places: Places,
) -> Result<Vec<Imported>> {
    let mut batch = Batch::open(Arc::clone(state), places).await?;
    let known: Vec<Option<u64>> = sources
        .iter()
        .map(|source| batch.lines_of(source))
        .collect();
    let total_bytes = sources.iter().map(Source::size).sum();
    let first = sources.first().map(Source::name);
    let run = first.map(|url| state.reporter.start(Work::Import, &url, total_bytes));
    let fetch = |(source, known): (Source, Option<u64>)| async move {
        let blob = match known {
            Some(lines) => Err(lines),
            None => Ok(source.fetch().await),
        };
        (source, blob)
    };
    let mut fetched = stream::iter(sources.into_iter().zip(known))
        .map(fetch)
        .buffered(workers());
    let mut imported = Vec::new();
    while let Some((source, blob)) = fetched.next().await {
        let url = source.name();
        let (counts, report) = match blob {
            Err(duplicates) => (
                Counts {
                    duplicates,
                    ..Counts::default()
                },
                Report::default(),
            ),
            Ok(blob) => {
                let report;
                (batch, report) = read(batch, &source, blob?).await?;
                match report {
                    Ok(report) => (batch.end_file(&source, &report), report),
                    Err(cause) => {
                        batch.commit().await?;
                        return Err(refusal(&url, &cause, imported.len()));
                    }
                }
            }
        };
        run.iter().for_each(|run| run.advance(source.size()));
        imported.push(Imported {
            url,
            counts,
            report,
        });
    }
    batch.commit().await?;
    Ok(imported)
}

fn refusal(url: &str, cause: &str, done: usize) -> Error {
    let before = match done {
        0 => String::new(),
        _ => format!(". The {done} before it are imported, and running this again skips them"),
    };
    Error::Refused(format!("cannot import {url}: {cause}{before}"))
}

/// Parses on one thread while the records are counted on another.
async fn read(
    mut batch: Batch,
    source: &Source,
    blob: Blob,
) -> Result<(Batch, Result<Report, String>)> {
    let (sender, mut chunks) = mpsc::channel(2);
    let (kind, options) = (source.kind, source.options.clone());
    let parsing = blocking(move || parse(kind, blob, &options, &sender));
    let counting = async move {
        while let Some(chunk) = chunks.recv().await {
            batch = batch.add(kind, chunk).await?;
        }
        Ok(batch)
    };
    let (report, batch): (_, Result<Batch>) = futures::join!(parsing, counting);
    Ok((batch?, report?))
}

fn parse(
    kind: Kind,
    blob: Blob,
    options: &Options,
    sender: &mpsc::Sender<Vec<Record>>,
) -> Result<Report, String> {
    let mut chunk = Vec::new();
    let report = parse::read(kind, blob, options, &mut |record| {
        chunk.push(record);
        if chunk.len() == CHUNK_RECORDS && sender.blocking_send(std::mem::take(&mut chunk)).is_err()
        {
            return ControlFlow::Break(());
        }
        ControlFlow::Continue(())
    });
    // If the receiver has stopped, its error is the one that is reported.
    let _ = sender.blocking_send(chunk);
    report
}
