//! The history of one dataset.

/// One thing to place on a tier, priced as a single object. Months are `year * 12 + month0`.
///
/// The history ends with the last month that any dataset has, and a shorter series goes on with
/// zeros. A number that is negative or NaN counts as zero.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Dataset {
    /// The month of `reads[0]`. With no history at all, the first month to be planned.
    pub first_month: i32,
    /// Full reads of the dataset in each month.
    pub reads: Vec<f64>,
    /// Writes in each month from `first_month`. May be empty.
    pub writes: Vec<f64>,
    /// Its size.
    pub size_gb: f64,
    /// The month that it was created in, at or before `first_month`.
    pub created: i32,
    /// Its position in the price book. Without one, the dataset is placed for the long run: it
    /// moves from the hot tier, but automatic tiering counts the idle months that are past.
    pub current_tier: Option<usize>,
    /// Its table. Young datasets borrow from the older ones of their group.
    pub group: u32,
}
