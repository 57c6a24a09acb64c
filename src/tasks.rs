//! Running work beside the async threads, and many pieces of it at once.

use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering};

use datafusion::error::DataFusionError;
use futures::future::BoxFuture;
use futures::{StreamExt, stream};

use crate::error::Result;

/// Runs heavy or blocking work off the async threads.
pub(crate) async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T> {
    tokio::task::spawn_blocking(work)
        .await
        .map_err(|failure| DataFusionError::ExecutionJoin(Box::new(failure)).into())
}

/// How many files are worked on at once. Twice the cores keeps them busy while others wait for
/// storage, and the cap bounds memory.
pub(crate) fn workers() -> usize {
    std::thread::available_parallelism().map_or(2, |cores| (2 * cores.get()).min(8))
}

/// The outputs of tasks `0..count` in order, with at most `limit` running. After a failure no task starts,
/// and those that run are finished, so nothing goes on writing once this has returned.
pub(crate) async fn run_all<'a, T: Send + 'a>(
    count: usize,
    limit: usize,
    task: impl Fn(usize) -> BoxFuture<'a, Result<T>> + Send,
) -> Result<Vec<T>> {
    let mut waiting = 0..count;
    let mut running = stream::FuturesUnordered::new();
    let (mut outputs, mut failure) = (Vec::new(), None);
    loop {
        while running.len() < limit
            && failure.is_none()
            && let Some(index) = waiting.next()
        {
            let task = task(index);
            running.push(async move { (index, task.await) });
        }
        match running.next().await {
            Some((index, Ok(output))) => outputs.push((index, output)),
            Some((_, Err(error))) => failure = failure.or(Some(error)),
            None => break,
        }
    }
    outputs.sort_unstable_by_key(|(index, _)| *index);
    failure.map_or_else(
        || Ok(outputs.into_iter().map(|(_, output)| output).collect()),
        Err,
    )
}

/// Runs `work` on parts of `0..count`, on all cores if there is much to do. It blocks. The parts
/// do not depend on the machine, so neither do sums over them.
pub(crate) fn in_parallel<T: Send>(
    count: usize,
    work: impl Fn(Range<usize>) -> T + Sync,
) -> Vec<T> {
    const PART: usize = 4096;
    let (parts, next) = (count.div_ceil(PART), AtomicUsize::new(0));
    let take = || {
        let indexes = std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed));
        let done = indexes
            .take_while(|index| *index < parts)
            .map(|index| (index, work(index * PART..count.min((index + 1) * PART))));
        done.collect::<Vec<_>>()
    };
    let threads = if parts > 1 {
        (workers() / 2).min(parts)
    } else {
        1
    };
    let mut outputs = std::thread::scope(|scope| {
        let others: Vec<_> = (1..threads).map(|_| scope.spawn(take)).collect();
        let mut outputs = take();
        for other in others {
            outputs.extend(
                other
                    .join()
                    .unwrap_or_else(|panic| std::panic::resume_unwind(panic)),
            );
        }
        outputs
    });
    outputs.sort_unstable_by_key(|(index, _)| *index);
    outputs.into_iter().map(|(_, output)| output).collect()
}

/// Freeing what is known of a million files takes seconds, which no caller needs to wait for.
pub(crate) fn drop_later(value: impl Send + 'static) {
    let _ = std::thread::Builder::new().spawn(move || drop(value));
}
