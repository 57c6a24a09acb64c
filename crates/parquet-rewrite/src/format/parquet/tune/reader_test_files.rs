//! Files for the reader matrix: every column in one encoding, whatever that does to the size.

use std::collections::BTreeSet;

use super::eligible;
use super::reencode::reencode;
use super::spec::{ColumnSpec, ValueEncoding, path_of};
use super::verify::verify_retuned;
use crate::codec::Codec;
use crate::format::compress::Blocks;
use crate::format::parquet::recompress::{recompressed_pages, rewrite, write_pages};
use crate::format::parquet::{ParquetFile, merge, verify_merge};
use crate::format::{Blob, Result, Spool, unsupported};

/// The name for the encodings that a merge or a sort picks by itself.
const MERGED: &str = "merged";
/// The name for a codec that changes from column to column.
const MIXED: &str = "mixed";
const MIXED_CODECS: [Codec; 2] = [Codec::Snappy, Codec::Zstd(16)];

fn value_encodings() -> impl Iterator<Item = ValueEncoding> {
    [
        ValueEncoding::Keep,
        ValueEncoding::WideDictionary,
        ValueEncoding::PlainAndDictionary,
    ]
    .into_iter()
    .chain(ValueEncoding::NEW)
}

pub fn encodings() -> Vec<&'static str> {
    value_encodings()
        .map(ValueEncoding::name)
        .chain([MERGED])
        .collect()
}

pub fn codecs() -> Vec<&'static str> {
    let all = Codec::STANDARD.into_iter().chain([Codec::Brotli(5)]);
    let mut names = Vec::from_iter(all.map(Codec::family).chain([MIXED]));
    names.dedup();
    names
}

/// A verified copy of the file `source`, and the paths of the columns that took `encoding`.
pub fn write(
    source: Vec<u8>,
    encoding: &str,
    codec: &str,
) -> Result<(Vec<u8>, BTreeSet<String>), String> {
    let codecs = match codec {
        MIXED => MIXED_CODECS.to_vec(),
        name => vec![name.parse()?],
    };
    let write = || -> Result<_> {
        let file = ParquetFile::open(Blob::from_bytes(source))?;
        let (copy, leaves) =
            match value_encodings().find(|value_encoding| value_encoding.name() == encoding) {
                Some(value_encoding) => reencoded(&file, value_encoding, &codecs)?,
                None if encoding == MERGED => {
                    (merged(&file, codecs[0])?, (0..file.columns()).collect())
                }
                None => return unsupported(format!("unknown encoding '{encoding}'")),
            };
        let paths = leaves.into_iter().map(|leaf| path_of(&file.column(leaf)));
        Ok((copy.read(0..copy.size())?.to_vec(), paths.collect()))
    };
    write().map_err(|error| error.to_string())
}

fn reencoded(
    file: &ParquetFile,
    value_encoding: ValueEncoding,
    codecs: &[Codec],
) -> Result<(Blob, Vec<usize>)> {
    let (eligible, mut blocks) = (eligible::value_encodings(file), Blocks::default());
    let (mut out, mut leaves) = (Spool::default(), Vec::new());
    rewrite(file, &mut out, |index, out| {
        let leaf = index % file.columns();
        let codec = codecs[leaf % codecs.len()];
        let is_first_group = index < file.columns();
        let (value_encoding, like) = match value_encoding {
            ValueEncoding::PlainAndDictionary if is_first_group => {
                (ValueEncoding::Dictionary, ValueEncoding::Dictionary)
            }
            ValueEncoding::PlainAndDictionary => (ValueEncoding::Plain, ValueEncoding::Dictionary),
            ValueEncoding::WideDictionary => (value_encoding, ValueEncoding::Dictionary),
            _ => (value_encoding, value_encoding),
        };
        let fresh = eligible[leaf]
            .contains(&like)
            .then(|| {
                reencode(
                    file,
                    index,
                    ColumnSpec(value_encoding, codec),
                    u64::MAX,
                    &mut blocks,
                )
                .ok()
            })
            .flatten();
        leaves.extend((fresh.is_some() || value_encoding == ValueEncoding::Keep).then_some(leaf));
        match fresh {
            Some(fresh) => fresh.write(codec, out),
            None => {
                let pages = recompressed_pages(file, &file.chunks[index], codec, &mut blocks);
                write_pages(pages, Some(codec), out)
            }
        }
    })?;
    let copy = out.finish()?;
    verify_retuned(file, copy.clone())?;
    Ok((copy, leaves))
}

fn merged(file: &ParquetFile, codec: Codec) -> Result<Blob> {
    let sources = [file.blob.clone()];
    let (mut draft, mut out) = (Spool::default(), Spool::default());
    merge(&sources, codec, &mut draft)?.finish(draft.finish()?, &mut out)?;
    let copy = out.finish()?;
    verify_merge(&sources, copy.clone())?;
    Ok(copy)
}
