//! S3, Azure Blob and GCS on a loopback port, written from the providers' API documentation.
//!
//! It covers what the emulators do not: GCS, pending restores, conditional copies and races. A call
//! that it does not know is answered with status 400 and the code `NotMocked`.

mod azure;
mod common;
mod gcs;
mod http;
mod object;
mod parts;
mod s3;
mod server;
mod settings;
mod state;

use std::sync::atomic::Ordering;

use parking_lot::{MappedMutexGuard, MutexGuard};
use tokio::sync::oneshot::Receiver;

pub use http::{Request, Response};
pub use object::{Encryption, Restore, Stored};
pub use settings::Settings;
pub use state::State;

use server::Server;

/// The Azure storage account, which is the first segment of every path.
pub const ACCOUNT: &str = "acct";
/// The id of the identity that owns every bucket.
pub const BUCKET_OWNER: &str = "owner";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Provider {
    S3,
    Azure,
    Gcs,
}

/// One provider's service, in which every bucket exists. It stops when dropped.
pub struct Mock {
    server: Server,
}

impl Mock {
    pub fn start(provider: Provider) -> Self {
        Self {
            server: Server::start(provider),
        }
    }

    /// `http://127.0.0.1:PORT`, followed on Azure by the account.
    pub fn endpoint(&self) -> String {
        let address = self.server.address;
        match self.server.shared.provider {
            Provider::Azure => format!("http://{address}/{ACCOUNT}"),
            Provider::S3 | Provider::Gcs => format!("http://{address}"),
        }
    }

    /// Requests wait while the guard lives, so use it within one statement.
    pub fn settings(&self) -> MappedMutexGuard<'_, Settings> {
        MutexGuard::map(self.state(), |state| &mut state.settings)
    }

    pub fn put(&self, bucket: &str, key: &str, object: Stored) {
        self.state().put(bucket, key, object);
    }

    pub fn get(&self, bucket: &str, key: &str) -> Option<Stored> {
        self.state().get(bucket, key).cloned()
    }

    pub fn update(&self, bucket: &str, key: &str, change: impl FnOnce(&mut Stored)) {
        self.state().update(bucket, key, change);
    }

    pub fn remove(&self, bucket: &str, key: &str) {
        self.state().remove(bucket, key);
    }

    pub fn keys(&self, bucket: &str) -> Vec<String> {
        self.state().keys(bucket)
    }

    pub fn finish_restores(&self) {
        self.state().finish_restores();
    }

    /// Multipart uploads neither completed nor aborted, and blobs with uncommitted blocks.
    pub fn open_uploads(&self) -> usize {
        self.state().uploads.len()
    }

    /// The requests answered so far, oldest first.
    pub fn requests(&self) -> Vec<Request> {
        self.server.shared.log.lock().clone()
    }

    /// Also resets the peak.
    pub fn clear_requests(&self) {
        self.server.shared.log.lock().clear();
        self.server.shared.peak.store(0, Ordering::SeqCst);
    }

    /// The most requests in flight at once. Set [`Settings::latency`] to make them overlap.
    pub fn peak_concurrency(&self) -> usize {
        self.server.shared.peak.load(Ordering::SeqCst)
    }

    /// Runs `hook` before each request, in place of any earlier hook. A response from it is sent
    /// instead of serving the request, except for [`Response::lost`].
    pub fn intercept(
        &self,
        hook: impl FnMut(&Request, &mut State) -> Option<Response> + Send + 'static,
    ) {
        *self.server.shared.hook.lock() = Box::new(hook);
    }

    /// Makes the next request that `is_held` accepts wait for `release`, while others are served.
    pub fn hold_next(&self, is_held: fn(&Request) -> bool, release: Receiver<()>) {
        *self.server.shared.hold.lock() = Some((is_held, release));
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.server.shared.state.lock()
    }
}
