//! A list of byte strings in one buffer.

use parquet::basic::Type;
use parquet::schema::types::ColumnDescriptor;

/// The size in bytes of each value of `column`, or `None` if it varies.
pub(super) fn value_width(column: &ColumnDescriptor) -> Option<usize> {
    match column.physical_type() {
        Type::BOOLEAN => Some(1),
        Type::INT32 | Type::FLOAT => Some(4),
        Type::INT64 | Type::DOUBLE => Some(8),
        Type::INT96 => Some(12),
        Type::FIXED_LEN_BYTE_ARRAY if column.type_length() > 0 => {
            Some(column.type_length() as usize)
        }
        Type::FIXED_LEN_BYTE_ARRAY | Type::BYTE_ARRAY => None,
    }
}

/// Appends `bytes`. The commonest lengths are inlined, since a call costs more than the copy.
#[inline(always)]
pub(super) fn append(buffer: &mut Vec<u8>, bytes: &[u8]) {
    match bytes.len() {
        1 => buffer.push(bytes[0]),
        4 => buffer.extend(array::<4>(bytes)),
        5 => buffer.extend(array::<5>(bytes)),
        8 => buffer.extend(array::<8>(bytes)),
        9 => buffer.extend(array::<9>(bytes)),
        _ => buffer.extend_from_slice(bytes),
    }
}

#[inline]
pub(super) fn array<const N: usize>(bytes: &[u8]) -> [u8; N] {
    let mut array = [0; N];
    array.copy_from_slice(&bytes[..N]);
    array
}

pub(super) struct Cells {
    /// The cells, end to end. To add one, append its bytes and call `end_cell`.
    pub bytes: Vec<u8>,
    width: Option<usize>,
    /// The end offset of each cell. Empty if all cells have one width.
    ends: Vec<usize>,
}

impl Cells {
    pub(super) fn new(width: Option<usize>) -> Self {
        Self {
            bytes: Vec::new(),
            width,
            ends: Vec::new(),
        }
    }

    pub(super) fn width(&self) -> Option<usize> {
        self.width
    }

    #[inline]
    pub(super) fn end_cell(&mut self) {
        if self.width.is_none() {
            self.ends.push(self.bytes.len());
        }
    }

    pub(super) fn len(&self) -> usize {
        self.width
            .map_or(self.ends.len(), |width| self.bytes.len() / width)
    }

    #[inline(always)]
    pub(super) fn get(&self, index: usize) -> &[u8] {
        match (self.width, index) {
            (Some(width), _) => &self.bytes[index * width..][..width],
            (None, 0) => &self.bytes[..self.ends[0]],
            (None, _) => &self.bytes[self.ends[index - 1]..self.ends[index]],
        }
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &[u8]> {
        (0..self.len()).map(|index| self.get(index))
    }

    /// The size in Parquet's plain encoding, where a length precedes each value of varying width.
    pub(super) fn plain_bytes(&self) -> usize {
        self.bytes.len() + size_of::<u32>() * self.ends.len()
    }

    #[inline(always)]
    pub(super) fn push(&mut self, cell: &[u8]) {
        append(&mut self.bytes, cell);
        self.end_cell();
    }

    /// The cells at `indexes`, in that order.
    pub(super) fn take(&self, indexes: &[u32]) -> Self {
        let mut taken = Self::new(self.width);
        let usual_bytes = self.bytes.len() / self.len().max(1);
        taken.bytes.reserve(indexes.len() * usual_bytes);
        for index in indexes {
            taken.push(self.get(*index as usize));
        }
        taken
    }

    pub(super) fn memory_bytes(&self) -> usize {
        self.bytes.len() + size_of_val(self.ends.as_slice())
    }

    pub(super) fn clear(&mut self) {
        self.bytes.clear();
        self.ends.clear();
    }
}
