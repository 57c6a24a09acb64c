//! What the bytes of each file tell: its footer, and its predicted size and speed in each codec.

pub(crate) mod cache;
pub(crate) mod column_shares;
pub(crate) mod column_trials;
pub(crate) mod estimate;
pub(crate) mod file_profile;
pub(crate) mod inspect;
pub(crate) mod layout_trials;
pub(crate) mod models;
pub(crate) mod predict;
pub(crate) mod similar;
pub(crate) mod trial_job;
pub(crate) mod trial_merge;
pub(crate) mod trial_sizes;
pub(crate) mod update_from_apply;
pub(crate) mod vec_map;

pub(crate) use cache::Profiles;
pub(crate) use estimate::CodecEstimate;
pub(crate) use file_profile::Profile;
