//! Counts the requests that a piece of work sends to clouds, so that they can be billed.

use std::cell::Cell;

use crate::cost::Requests;

tokio::task_local! {
    static SENT: Cell<Requests>;
}

/// Marks a read of a file's data.
#[derive(Clone)]
pub(crate) struct OfData;

/// The outcome of `work`, and the requests that it sent from its own task through a
/// [`Cloud`](crate::Cloud). Reads of data are left out, as the scan log and the sampler count
/// those. So are the requests of any metered work within it.
pub(crate) async fn metered<T>(work: impl Future<Output = T>) -> (T, Requests) {
    // Boxed, since the wrappers would each hold a copy of a large future.
    let work = Box::pin(work);
    let counted = async { (work.await, SENT.with(Cell::get)) };
    SENT.scope(Cell::default(), counted).await
}

/// Adds `requests` to the work that is being metered, if there is any.
#[cfg(feature = "cloud")]
pub(crate) fn count(requests: Requests) {
    let _ = SENT.try_with(|sent| sent.set(sent.get() + requests));
}
