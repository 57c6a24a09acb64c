//! Formats amounts, times and text for display.

/// The bytes of a terabyte, as providers bill it.
pub(crate) const TB: f64 = (1u64 << 40) as f64;

/// Formats dollars: whole from $1,000, and else to the cent.
pub(crate) fn dollars(amount: f64) -> String {
    let (size, sign) = (amount.abs(), if amount < 0.0 { "-" } else { "" });
    match size {
        0.0 => "$0".to_string(),
        ..0.005 => "under $0.01".to_string(),
        ..1000.0 => format!("{sign}${size:.2}"),
        _ => format!("{sign}${}", grouped(&format!("{size:.0}"))),
    }
}

/// Formats an amount in a column of others, where fractions of a cent must still compare.
pub(crate) fn cents_or_dollars(amount: f64) -> String {
    match 100.0 * amount.abs() {
        0.0 | 10.0.. => dollars(amount),
        ..0.001 => "<0.001¢".to_string(),
        cents => format!(
            "{:.1$}¢",
            100.0 * amount,
            (1.0 - cents.log10().floor()).min(3.0) as usize
        ),
    }
}

/// Formats a number to four significant digits, or to its whole part if that has more.
pub(crate) fn significant(number: f64) -> String {
    let decimals = (3.0 - number.abs().log10().floor()).clamp(0.0, 12.0) as usize;
    let text = format!("{number:.decimals$}");
    match decimals {
        0 => text,
        _ => text.trim_end_matches('0').trim_end_matches('.').to_string(),
    }
}

/// The change from `before` to `after`, such as `36% less`.
pub(crate) fn change(before: f64, after: f64) -> String {
    let percent = 100.0 * (1.0 - after / before.max(f64::MIN_POSITIVE));
    let direction = if percent < 0.0 { "more" } else { "less" };
    match percent.abs() {
        _ if before == after => "the same".to_string(),
        ..0.5 => format!("under 1% {direction}"),
        99.5..100.0 if percent > 0.0 => "over 99% less".to_string(),
        size => format!("{size:.0}% {direction}"),
    }
}

/// Formats a size in powers of 1024, as providers bill.
pub(crate) fn size(bytes: f64) -> String {
    let units = ["B", "KB", "MB", "GB", "TB", "PB"];
    let power = ((bytes.abs().max(1.0).log2() / 10.0) as usize).min(units.len() - 1);
    let value = bytes / 1024f64.powi(power as i32);
    let decimals = usize::from(power > 0 && value < 100.0);
    format!("{value:.decimals$} {}", units[power])
}

pub(crate) fn period(months: f64) -> String {
    match months * 30.0 {
        ..1.0 => "under a day".to_string(),
        days @ ..60.0 => counted(days.round() as u64, "day"),
        _ => format!("{months:.1} months"),
    }
}

pub(crate) fn seconds(seconds: f64) -> String {
    match seconds {
        ..1.0 => format!("{:.1} ms", seconds * 1000.0),
        _ => format!("{seconds:.1} s"),
    }
}

pub(crate) fn counted(count: u64, noun: &str) -> String {
    format!(
        "{} {noun}{}",
        grouped(&count.to_string()),
        if count == 1 { "" } else { "s" }
    )
}

pub(crate) fn grouped(number: &str) -> String {
    let mut text = number.to_string();
    let mut end = number.find('.').unwrap_or(number.len());
    while end > 3 {
        end -= 3;
        text.insert(end, ',');
    }
    text
}

/// Escapes control characters and bidirectional overrides, which a terminal would act on.
pub(crate) fn printable(text: &str) -> String {
    let spell = |c: char| match c.is_control()
        || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
    {
        true => c.escape_default().to_string(),
        false => c.to_string(),
    };
    text.chars().map(spell).collect()
}

/// A time in milliseconds since the epoch, to the minute in UTC.
pub(crate) fn minute(at: i64) -> String {
    let time = chrono::DateTime::from_timestamp_millis(at).unwrap_or_default();
    time.format("%Y-%m-%d %H:%M").to_string()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_are_readable_at_every_size() {
        let sums = [0.0, 0.000_012_34, -0.5, 12.345_6, 1_234_567.8].map(dollars);
        assert_eq!(
            sums,
            ["$0", "under $0.01", "-$0.50", "$12.35", "$1,234,568"]
        );
        assert_eq!(
            [0.0, 1e-7, 0.000_218, -0.034, 0.25].map(cents_or_dollars),
            ["$0", "<0.001¢", "0.022¢", "-3.4¢", "$0.25"]
        );
        assert_eq!(
            [0.0, 4.800_000_000_000_001e-6, 0.061_4, 100.0, 123_456.7].map(significant),
            ["0", "0.0000048", "0.0614", "100", "123457"]
        );
        assert_eq!(
            [64.0, 99.9, 100.0, 110.0].map(|after| change(100.0, after)),
            ["36% less", "under 1% less", "the same", "10% more"]
        );
        assert_eq!(
            [0.0, 1023.0, 1536.0, 5e11].map(size),
            ["0 B", "1023 B", "1.5 KB", "466 GB"]
        );
        assert_eq!(
            [0.01, 0.5, 2.5].map(period),
            ["under a day", "15 days", "2.5 months"]
        );
        assert_eq!(printable("a\x1b[2J\n東"), "a\\u{1b}[2J\\n東");
    }
}
