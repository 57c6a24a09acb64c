//! A sink that collects output in memory while there is room, and in a temporary file after that.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering};

use bytes::Bytes;
use twox_hash::XxHash3_128;

use super::blob::{Blob, ReadAt};

const BLOCK_BYTES: usize = 4 << 20;
/// The blocks that each spool may have, and the further ones that all of a process share.
const OWN_BLOCKS: usize = 2;
const SHARED_BLOCKS: usize = 32;

static FREE_BLOCKS: AtomicUsize = AtomicUsize::new(SHARED_BLOCKS);

/// Blocks of the shared budget, which are given back when it is dropped.
#[derive(Default)]
struct Lease(usize);

impl Lease {
    fn take_one(&mut self) -> bool {
        let taken = FREE_BLOCKS.fetch_update(Ordering::Relaxed, Ordering::Relaxed, |free| {
            free.checked_sub(1)
        });
        self.0 += usize::from(taken.is_ok());
        taken.is_ok()
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        FREE_BLOCKS.fetch_add(self.0, Ordering::Relaxed);
    }
}

/// Bytes in blocks of one size, which unlike one buffer are never copied to grow.
#[derive(Default)]
struct Memory {
    full: Vec<Bytes>,
    lease: Lease,
}

impl ReadAt for Memory {
    fn read_at(&self, range: Range<u64>) -> io::Result<Bytes> {
        let (start, end) = (range.start as usize, range.end as usize);
        let parts = (start / BLOCK_BYTES..end.div_ceil(BLOCK_BYTES)).map(|index| {
            let offset = index * BLOCK_BYTES;
            self.full[index].slice(start.saturating_sub(offset)..(end - offset).min(BLOCK_BYTES))
        });
        Ok(match &Vec::from_iter(parts)[..] {
            [part] => part.clone(),
            parts => parts.concat().into(),
        })
    }
}

/// Collects bytes, and makes a [`Blob`] of them.
#[derive(Default)]
pub struct Spool {
    memory: Memory,
    /// The block that is being filled.
    last: Vec<u8>,
    file: Option<BufWriter<File>>,
    position: u64,
    hasher: XxHash3_128,
    failure: Option<String>,
}

impl Spool {
    pub fn position(&self) -> u64 {
        self.position
    }

    /// Returns the bytes written, or the first write error, such as a full disk.
    pub fn finish(mut self) -> io::Result<Blob> {
        let blob = match (self.failure, self.file) {
            (Some(cause), _) => return Err(io::Error::other(cause)),
            (None, Some(file)) => Blob::from_file(file.into_inner()?, self.position),
            (None, None) => {
                self.memory.full.push(self.last.into());
                Blob::new(self.memory, self.position)
            }
        };
        Ok(blob.with_hash(self.hasher.finish_128()))
    }

    fn append(&mut self, mut bytes: &[u8]) -> io::Result<()> {
        while self.file.is_none() {
            let room = BLOCK_BYTES - self.last.len();
            let Some((fitting, rest)) = bytes
                .split_at_checked(room)
                .filter(|(_, rest)| !rest.is_empty())
            else {
                self.last.extend_from_slice(bytes);
                return Ok(());
            };
            self.last.extend_from_slice(fitting);
            self.memory.full.push(std::mem::take(&mut self.last).into());
            bytes = rest;
            if self.memory.full.len() < OWN_BLOCKS || self.memory.lease.take_one() {
                self.last.reserve_exact(BLOCK_BYTES);
                continue;
            }
            let mut file = BufWriter::with_capacity(1 << 20, tempfile::tempfile()?);
            for block in &std::mem::take(&mut self.memory).full {
                file.write_all(block)?;
            }
            self.file = Some(file);
        }
        self.file
            .iter_mut()
            .try_for_each(|file| file.write_all(bytes))
    }
}

impl Write for Spool {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.append(bytes).inspect_err(|error| {
            self.failure.get_or_insert_with(|| error.to_string());
        })?;
        self.hasher.write(bytes);
        self.position += bytes.len() as u64;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bytes_come_back_from_one_block_from_several_and_from_a_file() {
        let pattern = Vec::from_iter((0..1_000_003u32).map(|n| (n % 251) as u8));
        let beyond_memory = (OWN_BLOCKS + SHARED_BLOCKS) * BLOCK_BYTES + 1;
        for size in [0, 100, BLOCK_BYTES, 3 * BLOCK_BYTES + 7, beyond_memory] {
            let bytes = Bytes::from(pattern.repeat(size.div_ceil(pattern.len()))).slice(..size);
            let mut spool = Spool::default();
            bytes
                .chunks(5_000_001)
                .for_each(|part| spool.write_all(part).unwrap());
            assert!(spool.file.is_some() || size < beyond_memory);
            let blob = spool.finish().unwrap();
            for range in [0..size, size / 4..size / 2, size - size.min(9)..size] {
                let found = blob.read(range.start as u64..range.end as u64).unwrap();
                assert!(found == bytes.slice(range));
            }
            let same = Blob::from_bytes(bytes);
            assert_eq!(blob.digest().unwrap(), same.digest().unwrap());
            let half = |blob: &Blob| blob.slice(0..size as u64 / 2).unwrap().digest().unwrap();
            assert_eq!(half(&blob), half(&same));
        }
    }
}
