//! Checks that a retuned file holds what its source holds.
//!
//! The `parquet` crate reads both files by itself. A chunk either has the same pages, or the same
//! values and levels in pages of the same lengths, for which the old indexes are still true.

use parquet::basic::Encoding;

use super::eligible;
use super::page::set_encoding;
use super::reencode::page_fields;
use crate::format::parquet::ParquetFile;
use crate::format::parquet::fields::{chunk, footer, offset_index, page, page_location, row_group};
use crate::format::parquet::pages::Page;
use crate::format::parquet::recompress::PageFields;
use crate::format::parquet::thrift::Struct;
use crate::format::parquet::values::{Digest, pass};
use crate::format::parquet::verify::{Outline, footer_without_layout, outline, same_pages};
use crate::format::{Blob, Result, ensure_same, guarded};

pub fn verify_retuned(source: &ParquetFile, copy: Blob) -> Result<()> {
    guarded(|| verify(source, &ParquetFile::open(copy)?))
}

fn verify(source: &ParquetFile, copy: &ParquetFile) -> Result<()> {
    copy.check_layout()?;
    ensure_same(source.chunks.len() == copy.chunks.len(), "the row groups")?;
    let value_encodings = eligible::value_encodings(source);
    let mut footers = [source, copy].map(footer_without_layout);
    let mut as_written = copy.footer.clone();
    let [old_footer, new_footer] = &mut footers;
    let entries = chunk_metadata(old_footer).zip(chunk_metadata(new_footer));
    for (index, ((old, new), written)) in entries.zip(chunk_metadata(&mut as_written)).enumerate() {
        let outlines = [
            outline(source, &source.chunks[index])?,
            outline(copy, &copy.chunks[index])?,
        ];
        if old == new && outlines[0] == outlines[1] && same_pages(source, copy, index)? {
            continue;
        }
        ensure_same(
            !value_encodings[index % source.columns()].is_empty(),
            "the pages",
        )?;
        let [old_outline, new_outline] = outlines.map(without_encoding);
        ensure_same(
            old_outline == new_outline,
            "the page headers, page indexes or bloom filters",
        )?;
        ensure_same(digest(source, index)? == digest(copy, index)?, "the values")?;
        for (id, value) in true_page_fields(copy, index)? {
            ensure_same(
                written.get(id) == value.as_ref(),
                "the pages and their description",
            )?;
            old.put(id, None);
            new.put(id, None);
        }
    }
    ensure_same(footers[0] == footers[1], "the footers")
}

fn chunk_metadata(footer: &mut Struct) -> impl Iterator<Item = &mut Struct> {
    footer
        .children_mut(footer::ROW_GROUPS)
        .flat_map(|group| group.children_mut(row_group::COLUMNS))
        .filter_map(|entry| entry.child_mut(chunk::META_DATA))
}

fn digest(file: &ParquetFile, chunk: usize) -> Result<[u64; 3]> {
    let mut digest = Digest::default();
    pass(file, chunk, &mut digest, None)?;
    Ok(digest.finish())
}

fn true_page_fields(file: &ParquetFile, chunk: usize) -> Result<PageFields> {
    let pages: Vec<Page> = file.pages(&file.chunks[chunk]).collect::<Result<_>>()?;
    Ok(page_fields(
        pages.iter().map(|page| (page.start, &page.header)),
    ))
}

/// Leaves out the dictionary page, and the encoding and the size of each other page.
fn without_encoding(mut outline: Outline) -> Outline {
    let is_dictionary = |header: &Struct| header.get(page::DICTIONARY_HEADER).is_some();
    if outline.headers.first().is_some_and(is_dictionary) {
        outline.headers.remove(0);
        let indexes = outline.offset_index.iter_mut();
        for location in indexes.flat_map(|index| index.children_mut(offset_index::PAGE_LOCATIONS)) {
            let number = location.int(page_location::OFFSET).unwrap_or(0);
            location.update(page_location::OFFSET, number - 1);
        }
    }
    for header in &mut outline.headers {
        header.update(page::UNCOMPRESSED_SIZE, 0);
        set_encoding(header, Encoding::PLAIN);
    }
    outline
}
