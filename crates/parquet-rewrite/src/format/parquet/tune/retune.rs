//! Rewrites a file with each column in the encoding and the codec that a write spec gives it.

use super::allowed::Allowed;
use super::eligible;
use super::reencode::reencode;
use super::spec::{ColumnSpec, ValueEncoding, WriteSpec, path_of};
use crate::codec::Codec;
use crate::format::compress::Blocks;
use crate::format::parquet::ParquetFile;
use crate::format::parquet::file::Chunk;
use crate::format::parquet::pages::PageCodec;
use crate::format::parquet::recompress::{
    CompressedPage, Moved, recompressed_pages, rewrite, write_pages,
};
use crate::format::{Result, Spool};

/// The fallback codec for a column whose write spec has no codec that is allowed.
const SAFE_CODEC: Codec = Codec::Zstd(3);

/// Rewrites `file` by `write_spec`. A chunk that cannot take its encoding, or would grow in it, is
/// only recompressed. `allowed` is checked again, since the spec may be from a file of other types.
pub fn retune(
    file: &ParquetFile,
    write_spec: &WriteSpec,
    allowed: &Allowed,
    out: &mut Spool,
) -> Result<()> {
    let eligible = eligible::value_encodings(file);
    let mut value_encodings = eligible.clone();
    for (leaf, value_encodings) in value_encodings.iter_mut().enumerate() {
        value_encodings.retain(|value_encoding| allowed.has_encoding(*value_encoding, file, leaf));
    }
    let mut blocks = Blocks::default();
    rewrite(file, out, |index, out| {
        let (chunk, leaf) = (&file.chunks[index], index % file.columns());
        let spec = write_spec
            .0
            .get(&path_of(&file.column(leaf)))
            .map(|spec| match spec {
                ColumnSpec(_, codec) if allowed.has_codec(*codec) => *spec,
                ColumnSpec(value_encoding, _) => ColumnSpec(*value_encoding, SAFE_CODEC),
            });
        if allowed.must_replace(file, index) {
            let ColumnSpec(wanted, codec) =
                spec.unwrap_or(ColumnSpec(ValueEncoding::Keep, SAFE_CODEC));
            let tried = [wanted, ValueEncoding::Dictionary].into_iter();
            let last_resort = eligible[leaf]
                .iter()
                .filter(|value_encoding| **value_encoding == ValueEncoding::Plain);
            let mut tried = (tried
                .filter(|value_encoding| value_encodings[leaf].contains(value_encoding)))
            .chain(last_resort.copied());
            let fresh = tried.find_map(|value_encoding| {
                reencode(
                    file,
                    index,
                    ColumnSpec(value_encoding, codec),
                    u64::MAX,
                    &mut blocks,
                )
                .ok()
            });
            if let Some(fresh) = fresh {
                return fresh.write(codec, out);
            }
        }
        let is_barred =
            matches!(chunk.codec, PageCodec::Standard(codec) if !allowed.has_codec(codec));
        let recompressed =
            (allowed.repairs && is_barred).then_some(ColumnSpec(ValueEncoding::Keep, SAFE_CODEC));
        let Some(spec @ ColumnSpec(value_encoding, codec)) = spec.or(recompressed) else {
            return copy_pages(file, chunk, out);
        };
        // Giving up on a much larger encoding bounds the memory by the size of the source.
        let limit = chunk.raw_bytes.saturating_mul(2);
        // Damage that matters comes up again in recompression, which then reports it.
        let fresh = value_encodings[leaf]
            .contains(&value_encoding)
            .then(|| reencode(file, index, spec, limit, &mut blocks).ok())
            .flatten();
        let kept = recompressed_pages(file, chunk, codec, &mut blocks);
        let Some(fresh) = fresh else {
            return write_pages(kept, Some(codec), out);
        };
        if !fresh.is_clear_win {
            let kept = kept.collect::<Result<Vec<_>>>()?;
            if size_of_pages(&kept) <= size_of_pages(&fresh.pages) {
                return write_pages(kept.into_iter().map(Ok), Some(codec), out);
            }
        }
        fresh.write(codec, out)
    })
}

fn copy_pages(file: &ParquetFile, chunk: &Chunk, out: &mut Spool) -> Result<Moved> {
    let pages = file.pages(chunk).map(|source| {
        let source = source?;
        Ok(CompressedPage {
            old_start: source.start,
            body: source.stored(&file.blob)?,
            header: source.header,
        })
    });
    write_pages(pages, None, out)
}

fn size_of_pages(pages: &[CompressedPage]) -> usize {
    let sizes = pages
        .iter()
        .map(|page| page.header.to_bytes().len() + page.body.len());
    sizes.sum()
}
