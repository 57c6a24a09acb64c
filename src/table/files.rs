//! A table's live files, with the earlier names and the writes of their rows.

use foldhash::{HashMap, HashSet};
use smallvec::SmallVec;

use super::data_file::DataFile;
use super::format::{Restrictions, SkipReason, Table, TableVersion};
use super::write_log::WriteLog;
use crate::clock::Millis;
use crate::codec::Codec;
use crate::error::Result;
use crate::format::text::codec_by_name;
use crate::state::StateStore;
use crate::storage::classes;

pub(crate) const ARCHIVED: &str = "archived; scope_restore brings it back";
/// How many archived files are checked singly, as some stores' listings omit a finished restore.
const CONFIRMED_ARCHIVES: usize = 256;

/// For each name that the log may hold, the live files that have its rows now.
pub(crate) type Lineage<'a> = HashMap<&'a str, SmallVec<[usize; 1]>>;

/// The live files of one table, as one listing found them.
pub(crate) struct TableFiles {
    pub table: Table,
    pub version: Box<dyn TableVersion>,
    pub files: Vec<DataFile>,
    pub now: Millis,
    write_log: WriteLog,
}

impl TableFiles {
    pub(crate) async fn list(state: &StateStore, table: &Table) -> Result<Self> {
        let ((version, mut files), write_log) = futures::try_join!(
            table.table_format.files(),
            WriteLog::load(state, &table.root)
        )?;
        let archived = files
            .iter_mut()
            .map(|file| &mut file.object)
            .filter(|o| o.is_offline());
        classes::refresh(&table.storage, archived.take(CONFIRMED_ARCHIVES).collect()).await?;
        let mut table = table.clone();
        // A scan can give DataFusion gzip whatever the file holds, if the name tells that it is gzip.
        let is_gzip = |file: &DataFile| codec_by_name(file.name.as_ref()) != Codec::Uncompressed;
        (table.fixed_codec).take_if(|codec| codec == "gzip" && files.iter().all(is_gzip));
        Ok(Self {
            write_log: write_log.update(state, &table.root, &files).await,
            table,
            version,
            files,
            now: state.now(),
        })
    }

    /// Lists `tables`. A shared file stays only in the innermost, so it is priced and planned once.
    pub(crate) async fn list_disjoint(state: &StateStore, tables: &[Table]) -> Result<Vec<Self>> {
        let mut table_files = Vec::new();
        for table in tables {
            table_files.push(Self::list(state, table).await?);
        }
        if table_files.len() == 1 {
            return Ok(table_files);
        }
        let mut innermost_first: Vec<&mut Self> = table_files.iter_mut().collect();
        // Of two tables on one folder, the one that knows its log goes first.
        let rank = |i: &Self| {
            (
                i.table.root.key.as_ref().len(),
                i.version.versioning().is_some(),
            )
        };
        innermost_first.sort_by_key(|i| std::cmp::Reverse(rank(i)));
        let mut taken = HashSet::default();
        for Self { table, files, .. } in innermost_first {
            files.retain(|file| taken.insert(table.root.at(file.name.clone())));
        }
        Ok(table_files)
    }

    pub(crate) fn first_look(&self) -> Millis {
        self.write_log.first_look
    }

    pub(crate) fn lineage(&self) -> Lineage<'_> {
        let names = self.files.iter().enumerate();
        let mut lineage: Lineage = names
            .map(|(index, file)| (file.name.as_ref(), [index].into()))
            .collect();
        let mut merges = self.version.renames();
        merges.sort_by_key(|merge| merge.at);
        // Latest first, so that a merge of merged files reaches the first sources.
        for merge in merges.iter().rev() {
            if let Some(targets) = lineage.get(merge.target.as_str()).cloned() {
                for source in &merge.sources {
                    lineage
                        .entry(source)
                        .or_default()
                        .extend_from_slice(&targets);
                }
            }
        }
        // Reads of a merge that was rolled back count for each of its sources.
        for merge in merges.iter().filter(|merge| !merge.published) {
            if !lineage.contains_key(merge.target.as_str()) {
                let sources = merge
                    .sources
                    .iter()
                    .filter_map(|name| lineage.get(name.as_str()));
                lineage.insert(&merge.target, sources.flatten().copied().collect());
            }
        }
        for files in lineage.values_mut().filter(|files| files.len() > 1) {
            files.sort_unstable();
            files.dedup();
        }
        lineage
    }

    /// Each earlier name of a live file's rows, with that file, in order.
    pub(crate) fn ancestors<'a>(&self, lineage: &Lineage<'a>) -> Vec<(&'a str, usize)> {
        if self.version.renames().is_empty() {
            return Vec::new();
        }
        let pairs = lineage
            .iter()
            .flat_map(|(name, files)| files.iter().map(|file| (*name, *file)));
        let mut pairs: Vec<_> = pairs
            .filter(|(name, file)| self.files[*file].name.as_ref() != *name)
            .collect();
        pairs.sort_unstable();
        pairs
    }

    /// For each file, when its rows first arrived and how many writes brought them.
    pub(crate) fn writes(&self, lineage: &Lineage) -> Vec<(Millis, usize)> {
        let first = |file: &DataFile| (file.meta.arrived_at.min(self.now), 0);
        let mut writes: Vec<_> = self.files.iter().map(first).collect();
        let own = self.files.iter().map(|file| file.name.as_ref()).zip(0..);
        for (name, file) in own.chain(self.ancestors(lineage)) {
            if let Some((at, versions)) = self.write_log.get(name) {
                let (first, count) = writes[file];
                writes[file] = (first.min(at), count + versions);
            }
        }
        writes
    }

    /// Whether signs of an unknown owner count for nothing: the user `says` so, or a log explains them.
    pub(crate) fn is_unmanaged(&self, says: bool) -> bool {
        says || self.version.versioning().is_some()
    }

    /// Why no file is rewritten, if that takes a commit to the table's log and none is allowed.
    pub(crate) fn lack_of_commit(&self, may_commit: bool) -> Option<SkipReason> {
        let format = self.version.versioning().filter(|_| !may_commit)?.format;
        let reason = format!("a {format} table is rewritten only with commit => true");
        Some(SkipReason::no_rewrite(reason))
    }

    /// For each file, what its table's format and definition forbid.
    pub(crate) async fn restrictions(&self, is_unmanaged: bool) -> Result<Vec<Restrictions>> {
        let mut all = self.version.restrictions(&self.files, is_unmanaged).await?;
        if let Some(codec) = &self.table.fixed_codec {
            let fixed =
                SkipReason::no_rewrite(format!("the table's definition fixes its codec, {codec}"));
            let movable = all
                .iter_mut()
                .filter(|r| r.skip.as_ref().is_none_or(|skip| skip.allows_moves));
            movable.for_each(|restrictions| restrictions.skip = Some(fixed.clone()));
        }
        Ok(all)
    }
}
