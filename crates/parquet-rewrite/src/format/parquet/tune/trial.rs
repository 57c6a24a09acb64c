//! Tries each encoding on a column's sample with a quick codec, then stronger codecs on the best.

use super::allowed::Allowed;
use super::column_trials::{Column, ColumnTrials, LeafTrials, TrialResult};
use super::eligible;
use super::encode::QUICK_CODEC;
use super::encoded_sample::{Compressed, EncodedSample};
use super::reencode::{CLEAR_WIN, COMPARED_ONE_IN, is_slow};
use super::sample::{ChunkSample, SampledPage, row_groups, sample_column};
use super::spec::{ColumnSpec, ValueEncoding};
use crate::codec::Codec;
use crate::format::compress::Blocks;
use crate::format::parquet::ParquetFile;
use crate::format::parquet::pages::PageCodec;
use crate::format::{Result, guarded};

/// The codecs that are tried on every encoding, on `FAST_CODEC_BYTES` of a file.
const FAST_CODECS: [Codec; 2] = [Codec::Snappy, Codec::Lz4Raw];
const FAST_CODEC_BYTES: f64 = 1e6;
/// The stronger codecs, each with how many of the smallest encodings and bytes of a file to try.
/// Each is compared with the one before. Higher levels take twice the time for a percent or two.
const STRONG_CODECS: [(Codec, usize, f64); 3] = [
    (Codec::Zstd(3), 2, 6e6),
    (Codec::Zstd(9), 2, 2.2e6),
    (Codec::Zstd(16), 1, 1.1e6),
];
/// The size ratio beyond which an encoding is not expected to catch up under a stronger codec.
const CLOSE: f64 = 1.1;
/// The relative errors for the part of a column that was not sampled, for the part of a sampled
/// page that was cut off, and for a codec that was compared with another.
const UNSAMPLED_ERROR: f64 = 0.02;
const CUT_OFF_ERROR: f64 = 0.05;
const COMPARED_ERROR: f64 = 0.015;

/// Predicts the size and times of each column of `file` in each column spec worth considering.
pub fn trial(file: &ParquetFile, allowed: &Allowed) -> Result<ColumnTrials> {
    scaled_trial(file, allowed, 1.0)
}

/// Like [`trial`], on samples that are `scale` times as large. Large pages need more.
pub fn scaled_trial(file: &ParquetFile, allowed: &Allowed, scale: f64) -> Result<ColumnTrials> {
    guarded(|| {
        let columns = file.column_bytes().into_iter();
        let mut columns: Vec<Column> = columns
            .map(|(name, sizes)| Column {
                name,
                sizes,
                leaves: Vec::new(),
            })
            .collect();
        let all_bytes: f64 = columns.iter().map(|column| column.sizes[0]).sum();
        let groups = row_groups(file);
        let mut blocks = Blocks::default();
        for (leaf, value_encodings) in eligible::value_encodings(file).into_iter().enumerate() {
            let chunks = file.chunks.iter().skip(leaf).step_by(file.columns());
            let bytes: f64 = chunks.map(|chunk| chunk.stored_bytes() as f64).sum();
            let share = scale * bytes / all_bytes.max(1.0);
            let sample = sample_column(file, leaf, &groups, (share, scale), &mut blocks)?;
            let trial = LeafTrial {
                file,
                leaf,
                allowed,
                bytes,
                share,
                sample,
            };
            columns[file.root_column(leaf)]
                .leaves
                .push(trial.run(&value_encodings, &mut blocks)?);
        }
        Ok(ColumnTrials {
            scale,
            rows: file.rows(),
            metadata_bytes: file.metadata_bytes(),
            columns,
        })
    })
}

struct LeafTrial<'a> {
    file: &'a ParquetFile,
    leaf: usize,
    allowed: &'a Allowed,
    /// The column's stored size. `share` is its part of each budget.
    bytes: f64,
    share: f64,
    sample: Vec<ChunkSample>,
}

/// A candidate encoding of a column, with its measurements.
struct Contender {
    form: EncodedSample,
    /// The figures of each piece in the quick codec. `quick` is their total.
    pieces: Vec<Compressed>,
    quick: Compressed,
    decode_s: f64,
}

impl Contender {
    fn new(form: EncodedSample, blocks: &mut Blocks) -> Result<Self> {
        let pieces = form.pack(QUICK_CODEC, blocks)?;
        Ok(Self {
            quick: form.total(&pieces),
            form,
            pieces,
            decode_s: 0.0,
        })
    }
}

/// An encoding and a codec, with their size and times for the whole column.
type TrialOutcome<'a> = (&'a Contender, Codec, Compressed);

impl LeafTrial<'_> {
    fn run(&self, value_encodings: &[ValueEncoding], blocks: &mut Blocks) -> Result<LeafTrials> {
        let mut kept = Contender::new(EncodedSample::kept(&self.sample), blocks)?;
        // Arrow cannot read every column that can be recompressed.
        kept.decode_s = kept
            .form
            .decode_s(&self.file.metadata, self.leaf)
            .unwrap_or(0.0);
        let now = TrialResult {
            spec: None,
            bytes: self.bytes,
            error: 0.0,
            write_s: 2.0 * self.decompress_s(),
            read_s: self.decompress_s() + kept.decode_s,
        };
        let column = self.file.column(self.leaf);
        let mut chunks = (self.leaf..self.file.chunks.len()).step_by(self.file.columns());
        let must_change = chunks.any(|chunk| self.allowed.must_replace(self.file, chunk));
        let largest = if must_change {
            f64::INFINITY
        } else {
            kept.quick.bytes * CLOSE
        };
        let (mut contenders, mut barred) = (Vec::new(), Vec::new());
        let mut fits_dictionary = true;
        for value_encoding in value_encodings {
            if value_encoding.has_dictionary() && !fits_dictionary {
                continue;
            }
            let Ok(form) = EncodedSample::encoded(&self.sample, *value_encoding, blocks) else {
                fits_dictionary &= !value_encoding.has_dictionary();
                continue;
            };
            let contender = Contender::new(form, blocks)?;
            if !self
                .allowed
                .has_encoding(*value_encoding, self.file, self.leaf)
            {
                barred.push(contender);
            } else if contender.quick.bytes < largest {
                contenders.extend(self.timed(contender));
            }
        }
        let old_quick = kept.quick;
        if !must_change {
            contenders.insert(0, kept);
        }
        let outcomes = self.try_codecs(&contenders, blocks)?;
        let results_of = |found: &[TrialOutcome]| {
            let results = found.iter();
            Vec::from_iter(results.filter_map(|outcome| self.result(outcome, old_quick, &outcomes)))
        };
        let mut results = results_of(&outcomes);

        // The best encoding that is not allowed tells what a wider set would save.
        let least = contenders
            .iter()
            .map(|e| e.quick.bytes)
            .fold(f64::INFINITY, f64::min);
        let best = barred
            .into_iter()
            .min_by(|a, b| a.quick.bytes.total_cmp(&b.quick.bytes));
        let best = best.filter(|best| best.quick.bytes < least * CLEAR_WIN);
        let best = Vec::from_iter(best.and_then(|best| self.timed(best)));
        let wider = results_of(&self.try_codecs(&best, blocks)?);

        let is_allowed =
            |codec| matches!(codec, PageCodec::Standard(codec) if self.allowed.has_codec(codec));
        if !must_change && self.codecs().all(is_allowed) {
            // Recompressing the same pages in the same codec differs from a copy only by noise.
            let is_same = |ColumnSpec(value_encoding, codec)| {
                value_encoding == ValueEncoding::Keep
                    && self.codecs().all(|old| old == PageCodec::Standard(codec))
            };
            results.retain(|result| !result.spec.is_some_and(is_same));
            results.push(now);
        }
        Ok(LeafTrials::new(&column, now, results, wider))
    }

    /// `contender` with its time to decode, if Arrow can read it.
    fn timed(&self, contender: Contender) -> Option<Contender> {
        let decode_s = contender
            .form
            .decode_s(&self.file.metadata, self.leaf)
            .ok()?;
        Some(Contender {
            decode_s,
            ..contender
        })
    }

    fn try_codecs<'a>(
        &self,
        contenders: &'a [Contender],
        blocks: &mut Blocks,
    ) -> Result<Vec<TrialOutcome<'a>>> {
        let mut outcomes = Vec::new();
        for contender @ Contender { form, pieces, .. } in contenders {
            outcomes.push((contender, QUICK_CODEC, contender.quick));
            if self.allowed.has_codec(Codec::Uncompressed) {
                let bare = form.pack(Codec::Uncompressed, blocks)?;
                outcomes.push((contender, Codec::Uncompressed, form.total(&bare)));
            }
            for codec in FAST_CODECS
                .into_iter()
                .filter(|c| self.allowed.has_codec(*c))
            {
                let budget = FAST_CODEC_BYTES * self.share;
                let pieces = form.extrapolate((QUICK_CODEC, pieces), codec, budget, blocks)?;
                outcomes.push((contender, codec, form.total(&pieces)));
            }
        }
        let mut leaders: Vec<_> = contenders.iter().map(|e| (e, e.pieces.clone())).collect();
        let bytes = |(contender, pieces): &(&Contender, Vec<Compressed>)| {
            contender.form.total(pieces).bytes
        };
        let mut base = QUICK_CODEC;
        for (codec, count, budget) in STRONG_CODECS {
            leaders.sort_by(|a, b| bytes(a).total_cmp(&bytes(b)));
            leaders.truncate(count);
            let close_bytes = leaders.first().map_or(0.0, bytes) * CLOSE;
            leaders.retain(|leader| bytes(leader) <= close_bytes);
            for (contender, pieces) in &mut leaders {
                *pieces = contender.form.extrapolate(
                    (base, pieces),
                    codec,
                    budget * self.share,
                    blocks,
                )?;
                outcomes.push((contender, codec, contender.form.total(pieces)));
            }
            base = codec;
        }
        Ok(outcomes)
    }

    /// The trial result of an outcome, or `None` if a rewrite would keep the present encoding.
    fn result(
        &self,
        &(contender, codec, packing): &TrialOutcome,
        old_quick: Compressed,
        all: &[TrialOutcome],
    ) -> Option<TrialResult> {
        let mut write_s = 2.0 * self.decompress_s() + packing.compress_s + packing.decompress_s;
        if contender.form.value_encoding != ValueEncoding::Keep {
            let mut rivals = all
                .iter()
                .filter(|(e, c, _)| e.form.value_encoding == ValueEncoding::Keep && *c == codec);
            if rivals.any(|(_, _, kept)| kept.bytes <= packing.bytes) {
                return None;
            }
            write_s += self.reencode_s(contender, old_quick, codec, packing);
        }
        let mean = |term: &dyn Fn(&SampledPage, f64) -> f64| {
            let size = |page: &SampledPage, weight| page.parts.values.bytes.len() as f64 * weight;
            self.sum(|page, weight| size(page, weight) * term(page, weight))
                / self.sum(size).max(1.0)
        };
        let is_compared = ![Codec::Uncompressed, QUICK_CODEC].contains(&codec);
        Some(TrialResult {
            spec: Some(ColumnSpec(contender.form.value_encoding, codec)),
            bytes: packing.bytes,
            error: UNSAMPLED_ERROR * mean(&|_, weight| 1.0 - 1.0 / weight)
                + CUT_OFF_ERROR * mean(&|page, _| 1.0 - page.share())
                + if is_compared { COMPARED_ERROR } else { 0.0 },
            write_s,
            read_s: packing.decompress_s + contender.decode_s,
        })
    }

    /// The seconds that a new encoding adds to a rewrite and its verification.
    fn reencode_s(
        &self,
        new: &Contender,
        old_quick: Compressed,
        codec: Codec,
        packing: Compressed,
    ) -> f64 {
        let mut comparing_s = old_quick.compress_s / COMPARED_ONE_IN as f64;
        if is_slow(codec) {
            comparing_s += new.quick.compress_s;
        }
        if new.quick.bytes >= CLEAR_WIN * old_quick.bytes {
            comparing_s += packing.compress_s;
        }
        // The source is decoded for the rewrite, and both files for the verification.
        let decode_s = self.sum(|page, weight| page.decode_s * weight / page.share());
        3.0 * decode_s + new.form.encode_s + comparing_s
    }

    fn decompress_s(&self) -> f64 {
        self.sum(|page, weight| page.decompress_s * weight)
    }

    /// Adds up `term` of each sampled page and the number of pages that it stands for.
    fn sum(&self, term: impl Fn(&SampledPage, f64) -> f64) -> f64 {
        let of_chunk = |chunk: &ChunkSample| -> f64 {
            let pages = chunk.dictionary.iter().chain(&chunk.pages);
            pages
                .map(|page| term(page, chunk.weight * page.stored_weight))
                .sum()
        };
        self.sample.iter().map(of_chunk).sum()
    }

    fn codecs(&self) -> impl Iterator<Item = PageCodec> {
        let chunks = self
            .file
            .chunks
            .iter()
            .skip(self.leaf)
            .step_by(self.file.columns());
        chunks.map(|chunk| chunk.codec)
    }
}
