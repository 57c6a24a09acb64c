//! The records that the readers produce, and the report on a file.

#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Record {
    Access(Access),
    Listed(Listed),
}

/// Successful reads or writes of one object. Times are milliseconds since the epoch, UTC.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Access {
    /// The start of `span`.
    pub at: i64,
    pub span: Span,
    pub place: Place,
    pub is_write: bool,
    /// Whether it is one side of a server-side copy, rather than a query or an upload.
    pub is_copy: bool,
    /// The id that the two lines of a copy share, where only the write's has the agent and size.
    pub copy_id: Option<String>,
    /// The number of accesses: 1 for a log line, and any amount, even 0, in a history.
    pub count: f64,
    /// Bytes transferred, over all of `count`.
    pub bytes: Option<u64>,
    /// Requests made, over all of `count`, where a history states them.
    pub requests: Option<u64>,
    pub object_size: Option<u64>,
    /// An id that only copies of one log line share. `None` in a history or without request ids.
    pub id: Option<String>,
    /// The query of a history row, which all files of that query share.
    pub query_id: Option<String>,
    pub user_agent: Option<String>,
}

/// The stretch of time that an access is known to lie in.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Span {
    #[default]
    Instant,
    Day,
    Month,
}

/// An object in an inventory. Times are milliseconds since the epoch, UTC.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Listed {
    pub place: Place,
    pub size: Option<u64>,
    /// The ETag, without quotes.
    pub e_tag: Option<String>,
    pub modified: Option<i64>,
    pub created: Option<i64>,
    /// The storage class or Azure access tier, spelled as in the file.
    pub class: Option<String>,
    pub class_since: Option<i64>,
    pub last_access: Option<i64>,
    /// The tier within S3 Intelligent-Tiering.
    pub access_tier: Option<String>,
    /// False for an older version, a snapshot or a soft-deleted blob.
    pub is_current: bool,
}

/// The object that a record is about.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct Place {
    /// The Azure storage account.
    pub account: Option<String>,
    /// The bucket or container. An Azure inventory names none, and a history seldom does.
    pub bucket: Option<String>,
    /// The decoded key. In a history, the text as given: a URL, a path or a name within a table.
    pub key: String,
    /// Other readings of `key` where the record leaves it open, the likeliest first. In an Azure
    /// inventory, `key` is the whole name, and the other reading lacks its first segment, which is
    /// right if that segment is the container.
    pub other_keys: Vec<String>,
    /// The `table` column of a history.
    pub table: Option<String>,
}

/// What became of a file's lines or rows, not counting headers, titles, totals and blank lines.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct Report {
    /// Lines that gave records. A history row with both reads and writes gives two.
    pub accepted: u64,
    /// Well-formed lines about something else, such as a listing or a failed request.
    pub ignored: u64,
    pub bad: u64,
    /// The first bad lines, as the line or row number, from 1, and the cause.
    pub first_bad: Vec<(u64, String)>,
    /// Whether the file is truncated. The read failure is then the last entry of `first_bad`.
    pub is_cut_short: bool,
}
