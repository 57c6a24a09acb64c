//! Reads S3 server access logs: one request per line, in space-separated fields.

use super::collector::Collector;
use super::keys::{self, Target, decoded, form_decoded};
use super::lines::is_filler;
use super::number::is_digits;
use super::{Access, Input, Place, Record, Span, shown, time};

/// The most spaces that a requester may have.
const REQUESTER_SPACES: usize = 8;

pub(super) fn read(input: &Input, collector: &mut Collector) -> Result<(), String> {
    let mut lines = input.lines()?;
    let mut clock = Clock::default();
    while let Some((number, line)) = lines.next_line() {
        if line.as_ref().is_ok_and(|line| is_filler(line)) {
            continue;
        }
        let outcome = line.and_then(|line| Entry::split(&line)?.record(&mut clock));
        if collector.take(number, outcome).is_break() {
            return Ok(());
        }
    }
    collector.end(lines.read_failure());
    Ok(())
}

pub(super) fn is_entry(line: &str) -> bool {
    Entry::split(line).is_ok()
}

struct Entry<'a> {
    bucket: &'a str,
    time: &'a str,
    request_id: &'a str,
    operation: &'a str,
    key: &'a str,
    request: &'a str,
    status: &'a str,
    bytes_sent: &'a str,
    object_size: &'a str,
    /// The remaining fields, from the turn-around time on.
    rest: Fields<'a>,
}

impl<'a> Entry<'a> {
    fn split(line: &'a str) -> Result<Self, String> {
        let mut fields = Fields(line.trim_ascii());
        let _owner = fields.word("bucket owner")?;
        let bucket = fields.word("bucket")?;
        let time = fields
            .bracketed()
            .ok_or("the third field is not a time in brackets")?;
        let _address = fields.word("remote address")?;
        let _requester = fields.word("requester")?;
        let mut request_id = fields.word("request id")?;
        let mut operation = fields.word("operation")?;
        // CloudFront's origin identity has spaces in its name.
        let mut ahead = (fields, operation);
        for _ in 0..REQUESTER_SPACES {
            let (Ok(next), false) = (ahead.0.word("operation"), is_operation(operation)) else {
                break;
            };
            if is_operation(next) {
                (fields, request_id, operation) = (ahead.0, ahead.1, next);
            }
            ahead.1 = next;
        }
        let key = fields.word("key")?;
        let request = fields
            .request()
            .ok_or("the request URI or the status is missing")?;
        let status = fields.word("status")?;
        let _error = fields.word("error code")?;
        let bytes_sent = fields.word("bytes sent")?;
        let object_size = fields.word("object size")?;
        // Without a field after it, the size could have lost digits.
        let _total_time = fields.word("total time")?;
        if !is_status(status) {
            return Err(format!("the status is {}", shown(status)));
        }
        let rest = fields;
        Ok(Self {
            bucket,
            time,
            request_id,
            operation,
            key,
            request,
            status,
            bytes_sent,
            object_size,
            rest,
        })
    }

    fn record(self, clock: &mut Clock) -> Result<Option<Record>, String> {
        let at = clock.parse(self.time)?;
        let sent = size("bytes sent", self.bytes_sent)?;
        let object_size = size("object size", self.object_size)?;
        let (is_write, is_copy, bytes) = match self.operation {
            "REST.GET.OBJECT" | "WEBSITE.GET.OBJECT" => (false, false, sent.or(Some(0))),
            "REST.COPY.OBJECT_GET" => (false, true, sent.or(object_size)),
            "REST.COPY.PART_GET" => (false, true, sent),
            // `POST.UPLOAD` completes a multipart upload.
            "REST.PUT.OBJECT" | "REST.POST.OBJECT" | "REST.POST.UPLOAD" => {
                (true, false, object_size)
            }
            // For a part, the size is that of the part.
            "REST.COPY.OBJECT" | "REST.COPY.PART" => (true, true, object_size),
            _ => return Ok(None),
        };
        if !self.status.starts_with('2') || self.key == "-" {
            return Ok(None);
        }
        if !self.key.is_ascii() && self.key.contains(char::REPLACEMENT_CHARACTER) {
            return Err("the key is not UTF-8; pass the file's encoding".to_owned());
        }
        let place = self.place();
        let access = keys::is_object(&place.key).then(|| Access {
            at,
            span: Span::Instant,
            place,
            is_write,
            is_copy,
            count: 1.0,
            bytes,
            object_size,
            id: (self.request_id != "-").then(|| [self.request_id, self.operation].join(":")),
            copy_id: (is_copy && self.request_id != "-").then(|| self.request_id.to_owned()),
            user_agent: self.rest.user_agent().map(str::to_owned),
            ..Access::default()
        });
        Ok(access.map(Record::Access))
    }

    /// The bucket and the decoded key. S3 usually logs a key percent-encoded twice. The request URI
    /// is encoded once, so it shows whether this key was.
    fn place(&self) -> Place {
        let bucket = Some(self.bucket);
        let once = decoded(self.key);
        if !once.contains('%') && !once.contains('+') {
            return keys::place(bucket, [once]);
        }
        let twice = decoded(&once);
        let target = Target::new(self.request.split(' ').nth(1).unwrap_or_default());
        let is_encoded_once = target.names(&once);
        // S3 takes a bare `+` in a path for a space, and S3-compatible stores do not.
        match (
            is_encoded_once,
            target.names(&twice),
            target.path.contains('+'),
        ) {
            (true, _, false) => keys::place(bucket, [once]),
            (false, true, false) => keys::place(bucket, [twice]),
            (true, false, true) => keys::place(bucket, [once.replace('+', " ").into(), once]),
            (_, true, true) => keys::place(bucket, [form_decoded(&once), twice]),
            (false, false, _) => keys::place(
                bucket,
                [
                    form_decoded(&once),
                    twice.clone(),
                    once.clone(),
                    form_decoded(self.key),
                ],
            ),
        }
    }
}

/// Whether `text` is like `REST.GET.OBJECT`.
fn is_operation(text: &str) -> bool {
    ["REST.", "WEBSITE.", "BATCH.", "S3.", "SOAP."]
        .iter()
        .any(|start| text.starts_with(start))
}

fn is_status(text: &str) -> bool {
    text == "-" || (text.len() == 3 && is_digits(text))
}

fn size(name: &str, text: &str) -> Result<Option<u64>, String> {
    if text == "-" {
        return Ok(None);
    }
    let fault = |_| format!("the {name} is {}, which is not a number", shown(text));
    text.parse().map(Some).map_err(fault)
}

/// What is left of a line. Quotes within a quoted field are not escaped, so the end of such a
/// field is told by what follows it.
#[derive(Clone, Copy)]
struct Fields<'a>(&'a str);

impl<'a> Fields<'a> {
    fn word(&mut self, name: &str) -> Result<&'a str, String> {
        let (word, rest) = self.0.split_once(' ').unwrap_or((self.0, ""));
        self.0 = rest.trim_ascii_start();
        match word {
            "" => Err(format!("the line ends before the {name}")),
            "\"-\"" => Ok("-"),
            _ => Ok(word),
        }
    }

    fn bracketed(&mut self) -> Option<&'a str> {
        let (inner, rest) = self.0.strip_prefix('[')?.split_once(']')?;
        self.0 = rest.trim_ascii_start();
        Some(inner)
    }

    /// Takes a bare `-`, or quoted text up to the first quote whose rest passes `goes_on_well`.
    fn quoted(&mut self, goes_on_well: impl Fn(&str) -> bool) -> Option<&'a str> {
        let (field, rest) = match self.0.strip_prefix('"') {
            None => ("-", self.0.strip_prefix("- ")?),
            Some(inner) => inner
                .match_indices('"')
                .filter_map(|(end, _)| Some((&inner[..end], inner[end + 1..].strip_prefix(' ')?)))
                .find(|(_, rest)| goes_on_well(rest))?,
        };
        self.0 = rest;
        Some(field)
    }

    fn request(&mut self) -> Option<&'a str> {
        self.quoted(|rest| Fields(rest).word("status").is_ok_and(is_status))
    }

    fn user_agent(mut self) -> Option<&'a str> {
        self.word("turn-around time").ok()?;
        let _referrer = self.quoted(|rest| rest.starts_with(['"', '-']))?;
        // No later field has quotes, but for a quoted `-`.
        let (mut agent, _) = self.0.strip_prefix('"')?.rsplit_once('"')?;
        while let Some(earlier) = agent.strip_suffix(" \"-") {
            agent = earlier.rsplit_once('"')?.0;
        }
        (agent != "-").then_some(agent)
    }
}

/// Parses times such as `04/Mar/2024:13:05:00 +0000`, and caches the last minute.
#[derive(Default)]
struct Clock {
    minute: String,
    minute_start: i64,
}

impl Clock {
    fn parse(&mut self, text: &str) -> Result<i64, String> {
        let usual = text.strip_suffix(" +0000").and_then(|clock| {
            let (minute, second) = clock.split_at_checked(18)?;
            let second: u8 = second.parse().ok().filter(|second| *second < 60)?;
            minute
                .ends_with(':')
                .then_some((minute, i64::from(second) * 1000))
        });
        match usual {
            Some((minute, millis)) if minute == self.minute => Ok(self.minute_start + millis),
            _ => {
                let (at, _) = time::parse(text, None)
                    .map_err(|fault| format!("the time is {}, which {fault}", shown(text)))?;
                if let Some((minute, millis)) = usual {
                    minute.clone_into(&mut self.minute);
                    self.minute_start = at - millis;
                }
                Ok(at)
            }
        }
    }
}
