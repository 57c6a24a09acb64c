//! The functions that show the log and the files.

use std::collections::HashMap;
use std::sync::Arc;

use super::context::Context;
use super::function::{Function, MERGING, PRICES};
use super::rows::Kind::{Count, Flag, Number, Text, Time};
use super::rows::{Rows, row};
use crate::access::scan::{FileRead, Filter, Scan};
use crate::clock::month_start;
use crate::concurrency::blocking;
use crate::error::Result;
use crate::plan::input::Tiering;
use crate::plan::workload::history::Records;
use crate::plan::workload::partitions::Partitions;
use crate::profile::Profiles;
use crate::table::{Table, TableFiles};

pub(super) const FUNCTIONS: &[Function] = &[
    Function {
        name: "scope_scans",
        about: "What each query read from each file",
        columns: &[
            ("query_id", Text),
            ("at", Time),
            ("table_name", Text),
            ("file", Text),
            ("bytes", Count),
            ("requests", Count),
            ("columns", Text),
            ("filters", Text),
        ],
        run: |context, rows| Box::pin(scans(context, rows)),
        ..Function::OF_TABLE
    },
    Function {
        name: "scope_reads",
        about: "The reads of each file by month, imported ones included",
        columns: &[
            ("table_name", Text),
            ("file", Text),
            ("month", Time),
            ("imported", Flag),
            ("reads", Number),
            ("full_reads", Number),
        ],
        run: |context, rows| Box::pin(reads(context, rows)),
        ..Function::OF_TABLE
    },
    Function {
        name: "scope_files",
        about: "Each live file, with its codec, tier and reads",
        columns: &[
            ("table_name", Text),
            ("file", Text),
            ("url", Text),
            ("bytes", Count),
            ("rows", Count),
            ("codec", Text),
            ("tier", Text),
            ("state", Text),
            ("copies", Count),
            ("arrived_at", Time),
            ("writes", Count),
            ("reads", Count),
            ("note", Text),
            ("tier_since", Time),
        ],
        planning: PRICES,
        run: |context, rows| Box::pin(files(context, rows)),
        ..Function::OF_TABLE
    },
    Function {
        name: "scope_families",
        about: "The sets of files that queries read together",
        columns: &[
            ("table_name", Text),
            ("family_id", Text),
            ("files", Count),
            ("span", Count),
            ("accesses", Count),
        ],
        run: |context, rows| Box::pin(families(context, rows)),
        ..Function::OF_TABLE
    },
    Function {
        name: "scope_partitions",
        about: "Those sets, merged into units of placement",
        example: "'events', access_ratio => 4",
        columns: &[
            ("table_name", Text),
            ("partition_id", Text),
            ("files", Count),
            ("span", Count),
            ("accesses", Count),
            ("families", Count),
        ],
        planning: MERGING,
        run: |context, rows| Box::pin(partitions(context, rows)),
        ..Function::OF_TABLE
    },
];

async fn scans(context: &Context, rows: &mut Rows) -> Result<()> {
    let tables = context.session.tables(&context.request.tables).await?;
    let wants_all = context.args.text("table").is_none();
    for query in context
        .access_log()
        .await?
        .scans
        .chunk_by(|a, b| a.id.query == b.id.query)
    {
        // A query that reads a file under two names still has one row for it.
        let mut reads: Vec<(&Scan, FileRead)> = Vec::new();
        let mut seen = HashMap::new();
        for (scan, read) in query
            .iter()
            .flat_map(|scan| scan.reads.iter().map(move |read| (scan, read)))
        {
            match *seen
                .entry((&scan.id.store, &read.file))
                .or_insert(reads.len())
            {
                next if next == reads.len() => reads.push((scan, read.clone())),
                known => {
                    // Footers are read before a scan knows its filters.
                    if reads[known].1.bytes == 0 {
                        reads[known].0 = scan;
                    }
                    reads[known].1.absorb(read.clone());
                }
            }
        }
        for (Scan { id, .. }, read) in reads.into_iter().filter(|(_, read)| read.bytes > 0) {
            let has_file = |table: &&Table| {
                table.root.store == id.store && table.table_format.selects(&read.file)
            };
            let owner = tables
                .iter()
                .filter(has_file)
                .min_by_key(|table| table.name != id.table);
            let (table, file) = match owner {
                Some(table) => (&table.name, table.relative(&read.file).to_string()),
                None if wants_all => (&id.table, format!("{}{}", id.store, read.file)),
                None => continue,
            };
            let columns = Vec::from_iter(read.columns).join(",");
            row!(
                rows,
                &id.query,
                id.at,
                table,
                file,
                read.bytes,
                read.requests,
                columns,
                Vec::from_iter(id.filters.iter().map(describe)).join(","),
            );
        }
    }
    Ok(())
}

fn describe(filter: &Filter) -> String {
    match filter.range() {
        Some((least, greatest)) => format!("{} {least}..{greatest}", filter.column),
        None => filter.column.clone(),
    }
}

async fn reads(context: &Context, rows: &mut Rows) -> Result<()> {
    for (TableFiles { table, files, .. }, workload) in
        context.workloads(context.access_log().await?).await?
    {
        for (file, history) in files.iter().zip(&workload.history) {
            for monthly in history.months.iter().filter(|monthly| monthly.share > 0.0) {
                row!(
                    rows,
                    &table.name,
                    table.relative(&file.name),
                    month_start(monthly.month),
                    monthly.is_imported,
                    f64::from(monthly.queries),
                    f64::from(monthly.share)
                );
            }
        }
    }
    Ok(())
}

async fn files(context: &Context, rows: &mut Rows) -> Result<()> {
    let (state, log) = (context.state(), context.access_log().await?);
    for (current, workload) in context.workloads(Arc::clone(&log)).await? {
        let TableFiles { table, files, .. } = &current;
        let runtime = context.session.runtime();
        let (tiering, pricing) = Tiering::new(
            state,
            runtime,
            &current,
            &log.rollup.sum,
            &context.options,
            false,
        )
        .await?;
        let book = &pricing.book;
        let readable = tiering
            .readable(book, &current, &workload, false)
            .into_iter();
        let mut profiles =
            Profiles::with_footers(state, table, readable.map(|(file, _)| file).collect()).await?;
        profiles.save(state).await;
        let inventory = Records::new(&current, &log.rollup.sum);
        let is_unmanaged = current.is_unmanaged(context.options.unmanaged);
        let restrictions = current.restrictions(is_unmanaged).await?;
        for (index, ((file, (arrived_at, writes)), skip)) in files
            .iter()
            .zip(current.writes(&current.lineage()))
            .zip(restrictions.into_iter().map(|r| r.skip))
            .enumerate()
        {
            let (profile, listed) = (profiles.get(file), inventory.note(file.name.as_ref()));
            row!(
                rows,
                &table.name,
                table.relative(&file.name),
                table.storage.locate(&file.object.key).to_string(),
                file.object.size,
                profile.rows,
                table
                    .fixed_codec
                    .clone()
                    .unwrap_or_else(|| profiles.codec_of(file)),
                file.meta
                    .tier
                    .as_ref()
                    .filter(|_| file.external_tier().is_none())
                    .unwrap_or(&book.tiers[tiering.tier(book, file)].name),
                match (
                    file.is_staged(),
                    file.meta.codec.is_some() || file.meta.is_copied
                ) {
                    (true, _) => "staged",
                    (false, true) => "published",
                    (false, false) => "original",
                },
                1 + file.meta.copies.len(),
                listed
                    .and_then(|listed| listed.created)
                    .map_or(arrived_at, |at| at.min(arrived_at)),
                writes,
                workload.reads(index),
                tiering
                    .skip_reason(book, file)
                    .or(skip)
                    .or_else(|| profile.skip_reason(is_unmanaged))
                    .or_else(|| current.lack_of_commit(context.options.commit))
                    .map(|skip| skip.reason),
                (!file.is_staged()).then(|| tiering.tier_since(file)),
            );
        }
    }
    Ok(())
}

async fn families(context: &Context, rows: &mut Rows) -> Result<()> {
    for (current, workload) in context.workloads(context.access_log().await?).await? {
        for (index, family) in workload.families.iter().enumerate() {
            let span = span(&current, family.files().iter().map(|file| *file as usize));
            row!(
                rows,
                &current.table.name,
                format!("f{}", index + 1),
                family.files().len(),
                span,
                family.accesses()
            );
        }
    }
    Ok(())
}

async fn partitions(context: &Context, rows: &mut Rows) -> Result<()> {
    for (current, workload) in context.workloads(context.access_log().await?).await? {
        let merger = context.options.merger.clone();
        let merge =
            move || Partitions::new(&current, &workload, &merger).map(|p| (current, workload, p));
        let (current, workload, partitions) = blocking(merge).await??;
        let table = &current.table.name;
        for (index, partition) in partitions.merged.partitions.iter().enumerate() {
            let span = span(&current, partition.files.iter().map(|file| *file as usize));
            let (files, families) = (partition.files.len(), partition.families.len());
            row!(
                rows,
                table,
                Partitions::name(index),
                files,
                span,
                partition.accesses,
                families
            );
        }
        for file_set in partitions.outside() {
            let span = span(&current, file_set.files.iter().copied());
            let most = file_set
                .files
                .iter()
                .map(|file| workload.reads(*file))
                .max();
            row!(
                rows,
                table,
                file_set.name(),
                file_set.files.len(),
                span,
                most,
                0u64
            );
        }
    }
    Ok(())
}

fn span(current: &TableFiles, files: impl Iterator<Item = usize>) -> u64 {
    files.map(|file| current.files[file].object.size).sum()
}
