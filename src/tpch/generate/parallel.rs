//! Blocking work on several threads.

use std::{iter, panic, thread};

use datafusion::error::Result;
use parking_lot::Mutex;

/// Applies `work` to every item and returns the results in the items' order.
pub(super) fn map<T: Send, R: Send>(
    threads: usize,
    items: impl IntoIterator<Item = T>,
    work: impl Fn(T) -> Result<R> + Sync,
) -> Result<Vec<R>> {
    let items: Vec<_> = items.into_iter().enumerate().collect();
    let threads = threads.min(items.len());
    let queue = Mutex::new(items.into_iter());
    let drain = || -> Result<Vec<_>> {
        iter::from_fn(|| queue.lock().next())
            .map(|(position, item)| Ok((position, work(item)?)))
            .collect()
    };
    let mut results = Vec::new();
    thread::scope(|scope| -> Result<()> {
        let workers: Vec<_> = (0..threads).map(|_| scope.spawn(drain)).collect();
        for worker in workers {
            results.extend(
                worker
                    .join()
                    .unwrap_or_else(|cause| panic::resume_unwind(cause))?,
            );
        }
        Ok(())
    })?;
    results.sort_by_key(|(position, _)| *position);
    Ok(results.into_iter().map(|(_, result)| result).collect())
}
