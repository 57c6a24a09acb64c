//! How a command ends: its exit code, Ctrl-C and SIGTERM.

use crate::scope::Scope;

#[derive(Clone, Copy)]
pub(crate) enum Exit {
    Done = 0,
    Failed = 1,
    Warned = 3,
    Interrupted = 130,
    #[cfg(unix)]
    Terminated = 143,
}

/// The outcome of `work`, or `None` after Ctrl-C, which every command is safe against.
pub(crate) async fn until_interrupted<T>(work: impl Future<Output = T>) -> Option<T> {
    let outcome = tokio::select! {
        biased;
        Ok(()) = tokio::signal::ctrl_c() => None,
        outcome = work => Some(outcome),
    };
    if outcome.is_none() {
        eprintln!("\nInterrupted. No data is lost, and running it again finishes the job.");
    }
    outcome
}

/// Saves the log, or says that it could not.
pub(crate) async fn save_log(scope: &Scope) {
    if let Err(error) = scope.flush().await {
        eprintln!(
            "Warning: the last reads were not logged: {}",
            error.strip_backtrace()
        );
    }
}

/// Makes SIGTERM save the log before it ends the process.
#[cfg(unix)]
pub(crate) fn save_log_when_terminated(scope: Scope) {
    use tokio::signal::unix::{SignalKind, signal};
    const PATIENCE: std::time::Duration = std::time::Duration::from_secs(10);

    if let Ok(mut terminated) = signal(SignalKind::terminate()) {
        tokio::spawn(async move {
            if terminated.recv().await.is_some() {
                let _ = tokio::time::timeout(PATIENCE, save_log(&scope)).await;
                std::process::exit(Exit::Terminated as i32);
            }
        });
    }
}
