//! A scheduler and executors, each a process of the built binary on loopback.

use std::io::{BufRead, BufReader};
use std::process::{Child, Stdio};

use tempfile::TempDir;

use super::World;

pub struct Cluster {
    pub url: String,
    pub executors: Vec<Process>,
    _scheduler: Process,
}

/// Killed when it is dropped.
pub struct Process {
    child: Child,
    home: TempDir,
}

impl Process {
    /// Also gives the URL that it prints once it is up. It inherits no credentials.
    fn start(arguments: &[&str], environment: &[(&str, String)]) -> (Self, String) {
        let home = tempfile::tempdir().unwrap();
        let child = crate::shell::scope(home.path())
            .args(arguments)
            .env_clear()
            .envs([("HOME", home.path()), ("TMPDIR", home.path())])
            .env("AWS_EC2_METADATA_DISABLED", "true")
            .envs(environment.to_vec())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let (mut process, mut line) = (Self { child, home }, String::new());
        let output = process.child.stdout.take().unwrap();
        BufReader::new(output).read_line(&mut line).unwrap();
        let url = line.split_whitespace().last().expect("it did not start");
        (process, url.to_string())
    }

    /// An executor keeps a folder for each job that it has worked on.
    pub fn jobs(&self) -> usize {
        let folders = self.home.path().read_dir().unwrap();
        let jobs = folders.filter_map(|folder| folder.ok()?.path().read_dir().ok());
        let is_job = |entry: &std::fs::DirEntry| {
            !entry
                .file_name()
                .to_string_lossy()
                .starts_with("datafusion-")
        };
        jobs.flatten().flatten().filter(is_job).count()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.child.kill().unwrap();
        self.child.wait().unwrap();
    }
}

impl Cluster {
    pub fn start(executors: usize) -> Self {
        let (_scheduler, url) = Process::start(&["scheduler", "--port", "0"], &[]);
        let mut cluster = Self {
            url,
            executors: Vec::new(),
            _scheduler,
        };
        (0..executors).for_each(|_| cluster.add_executor(&[]));
        cluster
    }

    pub fn add_executor(&mut self, environment: &[(&str, String)]) {
        let arguments = ["executor", "--cores", "1", "--scheduler", &self.url];
        self.executors
            .push(Process::start(&arguments, environment).0);
    }

    /// The same world, with sessions that use this cluster.
    pub fn serving(&self, world: &World) -> World {
        let mut world = world.clone();
        world.scheduler = Some(self.url.clone());
        world
    }

    /// Runs `work`, in which each executor has to take part.
    pub async fn shares<T>(&self, work: impl Future<Output = T>) -> T {
        let before = Vec::from_iter(self.executors.iter().map(Process::jobs));
        let output = work.await;
        for (executor, before) in self.executors.iter().zip(before) {
            assert!(executor.jobs() > before, "an executor was idle");
        }
        output
    }
}
