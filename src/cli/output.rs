//! Prints a query's result for people: amounts with their units, and no line wider than the terminal.

use std::io::Write;
use std::sync::Arc;
use std::time::Instant;

use arrow::array::{ArrayRef, AsArray, RecordBatch, StringArray};
use arrow::compute::{cast, concat_batches};
use arrow::datatypes::{DataType, Field, Float64Type, Schema};
use arrow::util::display::{ArrayFormatter, FormatOptions};
use comfy_table::{ColumnConstraint, ContentArrangement, Table, Width};
use console::{Term, measure_text_width};
use datafusion::error::Result;
use datafusion::prelude::DataFrame;
use datafusion_cli::print_format::PrintFormat;
use datafusion_cli::print_options::{MaxRows, PrintOptions};
use futures::TryStreamExt;

use super::units::{cents_or_dollars, printable, significant, size};

/// A column is wrapped to no less than this.
const NARROWEST_WRAP: usize = 30;
/// The borders of Arrow's tables.
const BORDERS: &str = "||--+-++|    ++++++";
/// What stands between two values of a row that is printed as a paragraph.
const GAP: &str = "   ";

/// The width to fit results to: `COLUMNS`, or else the terminal's. `None` in a pipe.
pub(crate) fn width() -> Option<usize> {
    let set = std::env::var("COLUMNS")
        .ok()
        .and_then(|text| text.parse().ok());
    let of_terminal = || Some(Term::stdout().size_checked()?.1.into());
    set.or_else(of_terminal).filter(|width| *width > 0)
}

/// Runs `frame` and prints it as a table. `has_amounts` tells that it is made of `scope_*` results.
pub(crate) async fn print(
    frame: DataFrame,
    print: &PrintOptions,
    has_amounts: bool,
    start: Instant,
) -> Result<()> {
    let options = frame.task_ctx().session_config().options().format.clone();
    let most = match print.maxrows {
        MaxRows::Limited(rows) => rows,
        MaxRows::Unlimited => usize::MAX,
    };
    let mut stream = frame.execute_stream().await?;
    let (mut batches, mut count) = (Vec::new(), 0);
    while let Some(batch) = stream.try_next().await? {
        // One row beyond the limit makes the table show that it was cut.
        batches.extend((count <= most).then(|| batch.clone()));
        count += batch.num_rows();
    }
    let schema = batches.first().map_or(stream.schema(), RecordBatch::schema);
    let mut batch = concat_batches(&schema, &batches)?;
    if has_amounts {
        batch = with_units(&batch)?;
    }
    let shown = batch.slice(0, batch.num_rows().min(most));
    let fitted = match width() {
        Some(width) => fitted(&shown, &(&options).try_into()?, width)?,
        None => None,
    };
    let print = PrintOptions {
        format: PrintFormat::Table,
        ..print.clone()
    };
    let Some(text) = fitted else {
        return print.print_batches(batch.schema(), &[batch], start, count, &options);
    };
    writeln!(std::io::stdout(), "{text}")?;
    print.print_batches(Arc::new(Schema::empty()), &[], start, count, &options)
}

/// How to write the numbers of the column `field`, which only its name can tell.
fn unit(field: &Field) -> Option<fn(f64) -> String> {
    let name = field.name().to_lowercase();
    let has = |words: &[&str]| {
        name.split(|c: char| !c.is_alphanumeric())
            .any(|word| words.contains(&word))
    };
    let is_derived = name.contains(['/', '*'])
        || has(&[
            "per", "percent", "share", "ratio", "count", "kb", "mb", "gb", "tb",
        ]);
    match field.data_type() {
        kind if kind.is_numeric() && !is_derived && has(&["bytes"]) => Some(size),
        kind if !kind.is_floating() => None,
        _ if !is_derived && has(&["cost", "saving", "dollars", "monthly"]) => {
            Some(cents_or_dollars)
        }
        _ => Some(significant),
    }
}

fn with_units(batch: &RecordBatch) -> Result<RecordBatch> {
    let mut columns = Vec::new();
    for (field, column) in batch.schema_ref().fields().iter().zip(batch.columns()) {
        let column = match unit(field) {
            Some(write) => {
                let numbers = cast(column, &DataType::Float64)?;
                let numbers = numbers.as_primitive::<Float64Type>().iter();
                let write = |number: f64| {
                    if number.is_finite() {
                        write(number)
                    } else {
                        number.to_string()
                    }
                };
                Arc::new(StringArray::from_iter(
                    numbers.map(|number| number.map(write)),
                )) as ArrayRef
            }
            None => Arc::clone(column),
        };
        columns.push((field.name().clone(), column, true));
    }
    match columns.is_empty() {
        true => Ok(batch.clone()),
        false => Ok(RecordBatch::try_from_iter_with_nullable(columns)?),
    }
}

/// `batch` within `width`, with its widest column wrapped or else as a paragraph for each row.
/// `None` if a plain table fits.
fn fitted(batch: &RecordBatch, options: &FormatOptions, width: usize) -> Result<Option<String>> {
    let names = Vec::from_iter(
        batch
            .schema_ref()
            .fields()
            .iter()
            .map(|field| printable(field.name())),
    );
    let mut rows = vec![Vec::new(); batch.num_rows()];
    for column in batch.columns() {
        let formatter = ArrayFormatter::try_new(column, options)?;
        for (index, row) in rows.iter_mut().enumerate() {
            row.push(formatter.value(index).try_to_string()?);
        }
    }
    let width_of = |column: usize| {
        let lines = rows
            .iter()
            .chain([&names])
            .flat_map(|row| row[column].lines());
        lines.map(measure_text_width).max().unwrap_or(0)
    };
    let widths = Vec::from_iter((0..names.len()).map(width_of));
    let whole = widths.iter().map(|width| width + 3).sum::<usize>() + 1;
    let Some((widest, most)) = widths
        .iter()
        .enumerate()
        .max_by_key(|(_, width)| **width)
        .filter(|_| whole > width)
    else {
        return Ok(None);
    };
    if whole - most + NARROWEST_WRAP > width || rows.is_empty() {
        return Ok(Some(paragraphs(&names, &rows, width)));
    }
    let mut table = Table::new();
    table
        .load_preset(BORDERS)
        .set_content_arrangement(ContentArrangement::Disabled)
        .set_header(names)
        .add_rows(rows);
    if let Some(column) = table.column_mut(widest) {
        let padded = u16::try_from(width - (whole - most) + 2).unwrap_or(u16::MAX);
        column.set_constraint(ColumnConstraint::Absolute(Width::Fixed(padded)));
    }
    Ok(Some(table.to_string()))
}

/// Each row as `name: value` pairs that fill lines. Values that all rows share come once, first.
fn paragraphs(names: &[String], rows: &[Vec<String>], width: usize) -> String {
    let is_shared =
        |column: &usize| rows.len() > 1 && rows.iter().all(|row| row[*column] == rows[0][*column]);
    let (shared, own): (Vec<usize>, Vec<usize>) = (0..names.len()).partition(is_shared);
    let paragraph = |title: String, row: &[String], columns: &[usize]| {
        let pairs = columns
            .iter()
            .map(|at| format!("{}: {}", names[*at], printable(&row[*at])));
        let title = format!("-- {title} ");
        let rule = "-".repeat(width.min(60).saturating_sub(title.len()));
        format!("{title}{rule}\n{}", filled(pairs, GAP, width))
    };
    let Some(first) = rows.first() else {
        return filled(names.iter().cloned(), GAP, width);
    };
    let of_all = (!shared.is_empty()).then(|| paragraph("all rows".into(), first, &shared));
    let each = (1..)
        .zip(rows)
        .map(|(number, row)| paragraph(format!("row {number}"), row, &own));
    Vec::from_iter(of_all.into_iter().chain(each)).join("\n")
}

/// `parts` in lines of at most `width`. A part that no line can hold is broken, at spaces if it can be.
fn filled(parts: impl Iterator<Item = String>, gap: &str, width: usize) -> String {
    let (mut lines, mut used) = (Vec::<String>::new(), width);
    for part in parts {
        let needed = measure_text_width(&part);
        if let Some(line) = lines
            .last_mut()
            .filter(|_| used + gap.len() + needed <= width)
        {
            line.extend([gap, &part]);
            used += gap.len() + needed;
            continue;
        }
        used = needed;
        lines.push(match part.contains(' ') {
            _ if needed <= width || part.chars().nth(1).is_none() => part,
            true => filled(part.split(' ').map(str::to_string), " ", width),
            false => filled(part.chars().map(String::from), "", width),
        });
    }
    lines.join("\n")
}
