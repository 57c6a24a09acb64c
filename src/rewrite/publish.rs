//! `scope_publish`: the folder takes the staged files.

use std::collections::HashSet;
use std::sync::Arc;

use futures::FutureExt;
use object_store::path::Path;

use super::settle::place;
use super::{Caution, Event, Site};
use crate::codec::Codec;
use crate::error::{Result, refuse};
use crate::format::text;
use crate::lake::layout::{Change, Layout, Step};
use crate::lake::ownership::Claims;
use crate::lake::table::{Readers, Table};
use crate::lake::{Object, TableLock};
use crate::tasks::{run_all, workers};

pub(super) const UNSOUND: &str = "it is missing or damaged";

#[derive(Clone, Copy)]
pub(crate) struct PublishOptions<'a> {
    /// All of the session's, which may be more than when the plan was made.
    pub tables: &'a [Table],
    pub caution: Caution,
    /// Only this extension reads the table.
    pub exclusive: bool,
    /// Take the table over from a lake that is lost.
    pub adopt: bool,
}

pub(crate) async fn publish(site: &Site, options: PublishOptions<'_>) -> Result<Vec<Event>> {
    TableLock::hold(&site.lake, &site.root, |lock| run(site, options, lock)).await
}

async fn run(site: &Site, options: PublishOptions<'_>, lock: Arc<TableLock>) -> Result<Vec<Event>> {
    let mut events = Vec::new();
    if options.adopt {
        events = site.adopt(options.caution.dry_run).await?;
    }
    let listing = site.list().await?;
    let claims = site
        .lake
        .claims(&site.volume, &site.root, &listing.objects)
        .await?;
    let Some(head) = listing.heads.of(&site.root) else {
        return Ok(events);
    };
    let mut layout = head.layout.clone();
    events.extend(site.settle(&listing, &mut layout).await?);
    let due = take_due(site, &mut layout, &claims, options, &mut events)?;
    if options.caution.dry_run {
        events.extend(due.iter().flat_map(|change| preview(site, change)));
        events.extend(site.conflicts(&listing));
        return Ok(events);
    }

    let (renames, in_place): (Vec<Change>, Vec<Change>) =
        due.into_iter().partition(Change::renames);
    replace_all(site, in_place, &mut layout, &mut events, &lock).await?;
    if !renames.is_empty() {
        site.rename_all(head, layout, renames, &mut events, &lock)
            .await?;
        events.extend(site.conflicts(&site.list().await?));
        return Ok(events);
    }
    if layout.changes != head.layout.changes {
        lock.check()?;
        site.commit_publish(Some(head), layout).await?;
    }
    events.extend(site.conflicts(&listing));
    Ok(events)
}

/// Takes the changes to publish now out of `layout`.
fn take_due(
    site: &Site,
    layout: &mut Layout,
    claims: &Claims,
    options: PublishOptions<'_>,
    events: &mut Vec<Event>,
) -> Result<Vec<Change>> {
    let (now, mut due) = (site.lake.now(), Vec::new());
    for change in std::mem::take(&mut layout.changes) {
        let is_packed = text::unpacked_name(change.target.as_ref()).1 != Codec::Uncompressed;
        match claims.on(&change.target) {
            Some(claim) if !claim.allows_moves => {
                refuse!("cannot publish '{}': {}", site.name, claim.reason)
            }
            // What has begun is finished, since until then other engines see rows twice.
            _ if change.step != Step::Staged => due.push(change),
            Some(claim) => events.push(site.dropped(&change, &claim.reason)),
            None if moves_rows(site, &change, options.tables) => {
                events.push(site.dropped(&change, "another table has only some of its sources"));
            }
            None if is_packed && change.renames() && !options.exclusive => refuse!(
                "publishing table '{}' would replace {} by {}, which other engines would miss or \
                 misread. If no other program reads these files or appends to them, pass exclusive => true; if not, \
                 undo the apply with scope_rollback",
                site.name,
                site.volume.locate(&change.sources[0].key),
                change.target.filename().unwrap_or_default()
            ),
            None if options.caution.is_due(change.at, now) => due.push(change),
            None => {
                let detail = Some(options.caution.waiting(change.at));
                events.push(site.event(&change.target, "waiting", change.staged.size, detail));
                layout.changes.push(change);
            }
        }
    }
    Ok(due)
}

/// Whether a merge would take rows from one of `tables` or give it new ones.
fn moves_rows(site: &Site, change: &Change, tables: &[Table]) -> bool {
    let readers = |key: &Path| Readers::of(&site.root.at(key.clone()), tables);
    let of_target = (change.sources.len() > 1).then(|| readers(&change.target));
    of_target.is_some_and(|target| {
        change
            .sources
            .iter()
            .any(|source| readers(&source.key) != target)
    })
}

fn preview(site: &Site, change: &Change) -> Vec<Event> {
    if !change.renames() {
        return vec![site.event(&change.target, "would_replace", change.staged.size, None)];
    }
    let deletions = change
        .sources
        .iter()
        .map(|source| site.event(&source.key, "would_delete", source.size, None));
    let addition = site.event(&change.target, "would_add", change.staged.size, None);
    [addition].into_iter().chain(deletions).collect()
}

/// Needs no commit beforehand: once a source is replaced its change no longer matches the folder,
/// and readers take the new file from there.
async fn replace_all(
    site: &Site,
    changes: Vec<Change>,
    layout: &mut Layout,
    events: &mut Vec<Event>,
    lock: &TableLock,
) -> Result<()> {
    let task = |index: usize| replace(site, &changes[index], lock).boxed();
    let outcomes = run_all(changes.len(), workers(), task).await?;
    let replaced = changes
        .iter()
        .zip(&outcomes)
        .filter(|(_, outcome)| outcome.is_ok());
    let replaced: HashSet<_> = replaced.map(|(change, _)| change.target.clone()).collect();
    layout
        .placements
        .retain(|old| !replaced.contains(&old.object.key));
    for (change, outcome) in changes.into_iter().zip(outcomes) {
        match outcome {
            Ok(object) => {
                events.push(site.event(&object.key, "replaced", object.size, None));
                place(layout, object, change);
            }
            Err(why) => events.push(site.dropped(&change, why)),
        }
    }
    Ok(())
}

/// The new object, or why there is none.
async fn replace(
    site: &Site,
    change: &Change,
    lock: &TableLock,
) -> Result<Result<Object, &'static str>> {
    let Some(staged) = site.verified_at(&change.staged.key, change).await? else {
        return Ok(Err(UNSOUND));
    };
    lock.check()?;
    site.volume.replace(&change.sources[0], &staged).await?;
    // What is there now decides. A retried write can fail its condition after it has succeeded.
    let target = site.verified_at(&change.target, change).await?;
    Ok(target.ok_or("its source was replaced or deleted"))
}
