//! The codecs, in the block form that Parquet pages use and the stream form that text uses.

use std::collections::VecDeque;
use std::io::{self, Read, Write};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::thread;

use parking_lot::Mutex;

use crate::codec::Codec;

const BROTLI_WINDOW_BITS: u32 = 22;
const BROTLI_BUFFER_BYTES: usize = 64 << 10;
/// The least work that pays for a thread.
const THREAD_BYTES: u64 = 4 << 20;
const MAX_THREADS: usize = 8;
/// How far each thread may work ahead of the reader of the results.
const AHEAD_BYTES: u64 = 4 << 20;

const ONLY_PARQUET: &str = "tuned is for whole Parquet files";

/// Compresses and decompresses blocks, reusing zstd's costly contexts.
#[derive(Default)]
pub(super) struct Blocks {
    zstd_out: Option<zstd::bulk::Compressor<'static>>,
    zstd_in: Option<zstd::bulk::Decompressor<'static>>,
}

impl Blocks {
    pub(super) fn compress(&mut self, codec: Codec, raw: &[u8]) -> io::Result<Vec<u8>> {
        match codec {
            Codec::Snappy => Ok(snap::raw::Encoder::new().compress_vec(raw)?),
            Codec::Lz4Raw => Ok(lz4_flex::block::compress(raw)),
            Codec::Zstd(level) => {
                let zstd = self.zstd_out.get_or_insert_default();
                zstd.set_compression_level(level.into())?;
                zstd.compress(raw)
            }
            Codec::Uncompressed | Codec::Gzip(_) | Codec::Brotli(_) | Codec::Tuned => {
                let mut packed = Vec::with_capacity(raw.len() / 2);
                encode(codec, &mut &*raw, &mut packed)?;
                Ok(packed)
            }
        }
    }

    /// Never allocates more than `size`, whatever `packed` claims.
    pub(super) fn decompress(
        &mut self,
        codec: Codec,
        packed: &[u8],
        size: usize,
    ) -> io::Result<Vec<u8>> {
        let raw = match codec {
            // Some writers store nothing at all for an empty block.
            _ if size == 0 => Vec::new(),
            Codec::Snappy => {
                let mut raw = vec![0; size];
                let filled = snap::raw::Decoder::new().decompress(packed, &mut raw)?;
                raw.truncate(filled);
                raw
            }
            Codec::Lz4Raw => lz4_flex::block::decompress(packed, size).map_err(io::Error::other)?,
            Codec::Zstd(_) => {
                let zstd = self.zstd_in.get_or_insert_default();
                zstd.decompress(packed, size)?
            }
            Codec::Uncompressed | Codec::Gzip(_) | Codec::Brotli(_) | Codec::Tuned => {
                read_bounded(decoder(codec, packed)?, size)?
            }
        };
        exactly(raw, size)
    }

    /// Parquet's deprecated `LZ4`, which writers have given three meanings.
    pub(super) fn decompress_legacy_lz4(
        &mut self,
        packed: &[u8],
        size: usize,
    ) -> io::Result<Vec<u8>> {
        hadoop_lz4(packed, size)
            .or_else(|| {
                exactly(
                    read_bounded(decoder(Codec::Lz4Raw, packed).ok()?, size).ok()?,
                    size,
                )
                .ok()
            })
            .map_or_else(|| self.decompress(Codec::Lz4Raw, packed, size), Ok)
    }
}

/// A file's share of the cores, for as long as it is being worked on.
pub(super) struct Cores(usize);

static FILES_AT_WORK: AtomicUsize = AtomicUsize::new(0);

impl Cores {
    pub(super) fn share(raw_bytes: u64) -> Self {
        static CORES: LazyLock<usize> =
            LazyLock::new(|| thread::available_parallelism().map_or(1, usize::from));
        let files = FILES_AT_WORK.fetch_add(1, Ordering::Relaxed) + 1;
        let useful = (raw_bytes / THREAD_BYTES).min(MAX_THREADS as u64);
        Self((*CORES / files).min(useful as usize))
    }

    /// Hands `read` the result of each job, in order. A job comes with the bytes that it will
    /// hold, and none starts behind one that is very large.
    pub(super) fn map<J: Send, R: Send, T>(
        &self,
        mut jobs: impl Iterator<Item = (J, u64)>,
        work: impl Fn(J, &mut Blocks) -> R + Sync,
        read: impl FnOnce(&mut dyn Iterator<Item = R>) -> T,
    ) -> T {
        let (submit, queue) = channel::<(J, Sender<R>)>();
        let queue = Mutex::new(queue);
        let serve = || {
            let mut blocks = Blocks::default();
            for (job, reply) in std::iter::from_fn(|| queue.lock().recv().ok()) {
                // Nobody listens once the reader has given up.
                reply.send(work(job, &mut blocks)).ok();
            }
        };
        thread::scope(|scope| {
            // Dropped before the threads are joined, which is what ends them.
            let submit = submit;
            let spawn = |_: &usize| thread::Builder::new().spawn_scoped(scope, serve).is_ok();
            let wanted = if self.0 > 1 { self.0 } else { 0 };
            let threads = (0..wanted).filter(spawn).count() as u64;
            if threads == 0 {
                let mut blocks = Blocks::default();
                return read(&mut jobs.map(|(job, _)| work(job, &mut blocks)));
            }
            let mut pending: VecDeque<(Receiver<R>, u64)> = VecDeque::new();
            let mut held = 0;
            read(&mut std::iter::from_fn(|| {
                while held < threads * AHEAD_BYTES
                    && let Some((job, bytes)) = jobs.next()
                {
                    let (reply, result) = channel();
                    submit.send((job, reply)).ok();
                    pending.push_back((result, bytes));
                    held += bytes;
                }
                let (result, bytes) = pending.pop_front()?;
                held -= bytes;
                // A missing result must never pass for the end of the jobs.
                Some(result.recv().expect("a worker thread panicked"))
            }))
        })
    }
}

impl Drop for Cores {
    fn drop(&mut self) {
        FILES_AT_WORK.fetch_sub(1, Ordering::Relaxed);
    }
}

/// Blocks that each start with their raw and packed lengths, big-endian.
fn hadoop_lz4(mut packed: &[u8], size: usize) -> Option<Vec<u8>> {
    let mut raw = vec![0; size];
    let mut filled = 0;
    while !packed.is_empty() {
        let (raw_len, rest) = packed.split_first_chunk()?;
        let (packed_len, rest) = rest.split_first_chunk()?;
        let (block, rest) = rest.split_at_checked(u32::from_be_bytes(*packed_len) as usize)?;
        let count = lz4_flex::block::decompress_into(block, &mut raw[filled..]).ok()?;
        if count != u32::from_be_bytes(*raw_len) as usize {
            return None;
        }
        filled += count;
        packed = rest;
    }
    (filled == size).then_some(raw)
}

fn read_bounded(input: impl Read, size: usize) -> io::Result<Vec<u8>> {
    let mut raw = Vec::with_capacity(size + 1);
    input.take(size as u64 + 1).read_to_end(&mut raw)?;
    Ok(raw)
}

fn exactly(raw: Vec<u8>, size: usize) -> io::Result<Vec<u8>> {
    if raw.len() == size {
        return Ok(raw);
    }
    Err(io::Error::other(format!(
        "a page does not unpack to the {size} bytes that its header states"
    )))
}

/// Writes `input` in the codec's standard stream format, which its command-line tool reads.
pub(super) fn encode(codec: Codec, input: &mut dyn Read, out: &mut dyn Write) -> io::Result<()> {
    fn fill<W: Write>(input: &mut dyn Read, mut encoder: W) -> io::Result<W> {
        io::copy(input, &mut encoder)?;
        Ok(encoder)
    }
    match codec {
        Codec::Uncompressed => fill(input, out).map(drop),
        Codec::Tuned => Err(io::Error::other(ONLY_PARQUET)),
        Codec::Snappy => fill(input, snap::write::FrameEncoder::new(out))?.flush(),
        Codec::Lz4Raw => Ok(fill(input, lz4_flex::frame::FrameEncoder::new(out))?.try_finish()?),
        Codec::Gzip(level) => {
            let level = flate2::Compression::new(level.into());
            fill(input, flate2::write::GzEncoder::new(out, level))?.try_finish()
        }
        Codec::Zstd(level) => {
            let mut encoder = zstd::Encoder::new(out, level.into())?;
            encoder.include_checksum(true)?;
            fill(input, encoder)?.do_finish()
        }
        Codec::Brotli(level) => {
            let level = level.into();
            let mut packed = brotli::CompressorReader::new(
                input,
                BROTLI_BUFFER_BYTES,
                level,
                BROTLI_WINDOW_BITS,
            );
            fill(&mut packed, out).map(drop)
        }
    }
}

pub(crate) fn decoder<'a>(
    codec: Codec,
    input: impl Read + Send + 'a,
) -> io::Result<Box<dyn Read + Send + 'a>> {
    Ok(match codec {
        Codec::Uncompressed => Box::new(input),
        Codec::Tuned => return Err(io::Error::other(ONLY_PARQUET)),
        Codec::Snappy => Box::new(snap::read::FrameDecoder::new(input)),
        Codec::Lz4Raw => Box::new(lz4_flex::frame::FrameDecoder::new(input)),
        Codec::Gzip(_) => Box::new(flate2::read::MultiGzDecoder::new(input)),
        Codec::Zstd(_) => Box::new(zstd::Decoder::new(input)?),
        Codec::Brotli(_) => Box::new(brotli::Decompressor::new(input, BROTLI_BUFFER_BYTES)),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn cores(count: usize) -> Cores {
        let mut cores = Cores::share(0);
        cores.0 = count;
        cores
    }

    #[test]
    fn results_come_in_order_and_jobs_start_only_a_little_ahead() {
        for count in [0, 3] {
            let taken = AtomicUsize::new(0);
            let jobs = (0..100).map(|_| (taken.fetch_add(1, Ordering::Relaxed), AHEAD_BYTES));
            let read = |results: &mut dyn Iterator<Item = usize>| results.take(50).eq(0..50);
            assert!(cores(count).map(jobs, |job, _| job, read));
            assert!(taken.into_inner() <= 53);
        }
    }

    #[test]
    fn a_panic_in_a_job_reaches_the_caller() {
        let jobs = (0..10).map(|job| (job, 1));
        let run = || Ok(cores(2).map(jobs, |job, _| assert!(job < 5), |results| results.count()));
        assert!(crate::format::guarded(run).is_err());
    }
}
