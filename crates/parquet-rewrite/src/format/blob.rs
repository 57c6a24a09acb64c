//! Random access to the bytes of a file, wherever they are.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use bytes::{Buf, Bytes};
use parking_lot::Mutex;
use parquet::file::reader::{ChunkReader, Length};
use twox_hash::XxHash3_128;

const FIRST_READ_BYTES: u64 = 8 << 10;
const LARGEST_READ_BYTES: u64 = 1 << 20;

pub trait ReadAt: Send + Sync {
    fn read_at(&self, range: Range<u64>) -> io::Result<Bytes>;
}

impl ReadAt for Bytes {
    fn read_at(&self, range: Range<u64>) -> io::Result<Bytes> {
        Ok(self.slice(range.start as usize..range.end as usize))
    }
}

impl ReadAt for Mutex<File> {
    fn read_at(&self, range: Range<u64>) -> io::Result<Bytes> {
        let length = range.end - range.start;
        let mut buffer = Vec::with_capacity(length as usize);
        let mut file = self.lock();
        file.seek(SeekFrom::Start(range.start))?;
        if (&mut *file).take(length).read_to_end(&mut buffer)? as u64 != length {
            return Err(io::Error::other("the file shrank while it was being read"));
        }
        Ok(buffer.into())
    }
}

/// A cheaply cloned window onto immutable bytes.
#[derive(Clone)]
pub struct Blob {
    source: Arc<dyn ReadAt>,
    window: Range<u64>,
    failure: Arc<OnceLock<String>>,
    /// The hash of the window, if it was computed as the bytes were written.
    hash: Option<u128>,
}

impl Blob {
    pub fn new(source: impl ReadAt + 'static, len: u64) -> Self {
        Self {
            source: Arc::new(source),
            window: 0..len,
            failure: Arc::default(),
            hash: None,
        }
    }

    pub fn from_bytes(bytes: impl Into<Bytes>) -> Self {
        let bytes = bytes.into();
        let len = bytes.len() as u64;
        Self::new(bytes, len)
    }

    pub fn from_file(file: File, len: u64) -> Self {
        Self::new(Mutex::new(file), len)
    }

    pub(super) fn with_hash(self, hash: u128) -> Self {
        Self {
            hash: Some(hash),
            ..self
        }
    }

    pub fn size(&self) -> u64 {
        self.window.end - self.window.start
    }

    /// The first read error of the underlying storage, as opposed to a format error.
    pub fn failure(&self) -> Option<&String> {
        self.failure.get()
    }

    pub fn slice(&self, range: Range<u64>) -> io::Result<Self> {
        if range.start > range.end || range.end > self.size() {
            return Err(io::Error::other(format!(
                "it refers to bytes {range:?} and has only {}",
                self.size()
            )));
        }
        Ok(Self {
            window: self.window.start + range.start..self.window.start + range.end,
            hash: None,
            ..self.clone()
        })
    }

    pub fn read(&self, range: Range<u64>) -> io::Result<Bytes> {
        let window = self.slice(range)?.window;
        if window.is_empty() {
            return Ok(Bytes::new());
        }
        self.source.read_at(window).inspect_err(|error| {
            self.failure.get_or_init(|| error.to_string());
        })
    }

    pub fn reader(&self) -> BlobReader {
        BlobReader {
            blob: self.clone(),
            position: 0,
            buffer: Bytes::new(),
        }
    }

    pub fn digest(&self) -> io::Result<String> {
        self.hash
            .map_or_else(|| digest(self.reader()), |hash| Ok(in_hex(hash)))
    }
}

fn in_hex(hash: u128) -> String {
    format!("{hash:032x}")
}

/// The XXH3-128 hash of a stream, in hex.
pub(super) fn digest(mut input: impl Read) -> io::Result<String> {
    let mut hasher = XxHash3_128::new();
    let mut buffer = vec![0; 64 << 10];
    loop {
        match input.read(&mut buffer)? {
            0 => return Ok(in_hex(hasher.finish_128())),
            count => hasher.write(&buffer[..count]),
        }
    }
}

pub struct BlobReader {
    blob: Blob,
    position: u64,
    buffer: Bytes,
}

impl Read for BlobReader {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        if self.buffer.is_empty() {
            // Reads grow with the position: a page header needs few bytes, a whole file many.
            let step = self.position.clamp(FIRST_READ_BYTES, LARGEST_READ_BYTES);
            let end = self.blob.size().min(self.position + step);
            self.buffer = self.blob.read(self.position..end)?;
            self.position = end;
        }
        let count = out.len().min(self.buffer.len());
        self.buffer.copy_to_slice(&mut out[..count]);
        Ok(count)
    }
}

impl Length for Blob {
    fn len(&self) -> u64 {
        self.size()
    }
}

impl ChunkReader for Blob {
    type T = BlobReader;

    fn get_read(&self, start: u64) -> parquet::errors::Result<BlobReader> {
        Ok(self.slice(start..self.size())?.reader())
    }

    fn get_bytes(&self, start: u64, length: usize) -> parquet::errors::Result<Bytes> {
        Ok(self.read(start..start.saturating_add(length as u64))?)
    }
}
