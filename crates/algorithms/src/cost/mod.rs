//! Price books, and the one cost function behind the planner, the baselines and the bill.

mod book;
mod function;
mod lifecycle;
mod protocol;
mod requests;
mod source;
#[cfg(test)]
mod tests;

pub use book::{MAX_BOOK_BYTES, PriceBook, Tier};
pub use function::{Cost, Pricing, Reads, Resident, Weights, move_fee};
pub use lifecycle::{Lifecycle, Rule};
pub use protocol::{Parts, Protocol};
pub use requests::Requests;
pub use source::Override;

pub const BYTES_PER_GB: f64 = (1u64 << 30) as f64;
pub const DAYS_PER_MONTH: f64 = 30.0;

pub fn gb(bytes: f64) -> f64 {
    bytes / BYTES_PER_GB
}
