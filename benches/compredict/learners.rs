//! The paper's comparison of features, training data and learners.

use std::path::Path;
use std::process::Command;
use std::time::Instant;

use datafusion_scope::compredict::{Features, Learner, Model};
use serde::{Deserialize, Serialize};

use crate::Result;
use crate::samples::{FORMS, Origin, Sample};
use crate::score::Score;

type Select = fn(&Features) -> Vec<f32>;

const SIZE: (&str, Select) = ("size", |f| f.sizes().to_vec());
const ENTROPY: (&str, Select) = ("entropy", |f| [f.sizes(), f.entropies()].concat());
const BUCKETED: (&str, Select) = ("bucketed entropy", |f| f.values().to_vec());

/// Samples to train on, and samples to test on.
type Split<'a> = (Vec<&'a Sample>, Vec<&'a Sample>);

/// One regression: a split, a codec in a layout, and one of the two targets.
#[derive(Serialize)]
struct Task {
    train: Vec<Vec<f32>>,
    labels: Vec<f64>,
    test: Vec<Vec<f32>>,
    #[serde(skip)]
    truth: Vec<f64>,
}

#[derive(Deserialize)]
struct Predictions {
    values: Vec<Vec<f64>>,
    seconds: f64,
}

pub fn report(samples: &[Sample], folder: &Path) -> Result<()> {
    let of = |origin: Origin| samples.iter().filter(move |sample| sample.origin == origin);
    let (mut train, mut test) = (Vec::new(), Vec::new());
    for (index, sample) in of(Origin::Query).enumerate() {
        if index % 4 == 0 {
            &mut test
        } else {
            &mut train
        }
        .push(sample);
    }
    let leave_out = |table| {
        samples
            .iter()
            .partition(|sample| sample.origin != Origin::Unseen(table))
    };
    let unseen: Vec<Split> = (0..)
        .map(leave_out)
        .take_while(|split: &Split| !split.1.is_empty())
        .collect();
    let on_random = [(of(Origin::Random).collect(), test.clone())];
    let on_queries = [(train, test)];

    println!(
        "| Test | Learner | Features | Ratio: {0} | Speed: {0} | Seconds |",
        Score::HEADER
    );
    println!("|{}", " --- |".repeat(10));
    for (name, splits) in [("TPC-H", &on_queries[..]), ("unseen tables", &unseen)] {
        for (label, learner, features) in [
            ("average", Learner::Average, SIZE),
            ("gbdt", Learner::Gbdt, SIZE),
            ("gbdt", Learner::Gbdt, ENTROPY),
            ("gbdt", Learner::Gbdt, BUCKETED),
            ("forest", Learner::Forest, ENTROPY),
        ] {
            let tasks = tasks(splits, features.1);
            print(name, label, features.0, &tasks, learn(learner, &tasks)?);
        }
        let tasks = tasks(splits, ENTROPY.1);
        for learner in ["svr", "network"] {
            if let Some(predictions) = scikit(learner, &tasks, folder)? {
                print(name, learner, ENTROPY.0, &tasks, predictions);
            }
        }
        print(name, "a tenth compressed", "none", &tasks, rival(splits));
    }
    let tasks = tasks(&on_random, ENTROPY.1);
    print(
        "TPC-H",
        "gbdt trained on random rows",
        ENTROPY.0,
        &tasks,
        learn(Learner::Gbdt, &tasks)?,
    );
    let feature_s =
        samples.iter().map(|sample| sample.feature_s).sum::<f64>() / (2 * samples.len()) as f64;
    println!(
        "\nSeconds are for training and predicting. Features take {:.1} ms a sample besides.",
        1e3 * feature_s
    );
    Ok(())
}

/// Each split, form and target, with the target changing fastest.
fn cases<'a>(splits: &'a [Split<'a>]) -> impl Iterator<Item = (&'a Split<'a>, usize, usize)> {
    splits
        .iter()
        .flat_map(|split| (0..2 * FORMS).map(move |case| (split, case / 2, case % 2)))
}

fn tasks(splits: &[Split], select: Select) -> Vec<Task> {
    let task = |((train, test), form, target): (&Split, usize, usize)| {
        let features = |samples: &[&Sample]| {
            samples
                .iter()
                .map(|s| select(&s.features[2 * form / FORMS]))
                .collect()
        };
        let labels = |samples: &[&Sample]| samples.iter().map(|s| s.truth[form][target]).collect();
        Task {
            train: features(train),
            labels: labels(train),
            test: features(test),
            truth: labels(test),
        }
    };
    cases(splits).map(task).collect()
}

fn learn(learner: Learner, tasks: &[Task]) -> Result<Predictions> {
    let (start, mut values) = (Instant::now(), Vec::new());
    for task in tasks {
        let samples: Vec<_> = task
            .train
            .iter()
            .map(Vec::as_slice)
            .zip(task.labels.iter().copied())
            .collect();
        let model = Model::train(learner, &samples).ok_or("nothing to train on")?;
        values.push(
            task.test
                .iter()
                .map(|features| model.predict(features))
                .collect(),
        );
    }
    Ok(Predictions {
        values,
        seconds: start.elapsed().as_secs_f64(),
    })
}

fn rival(splits: &[Split]) -> Predictions {
    let values = cases(splits)
        .map(|((_, test), form, target)| test.iter().map(|s| s.rival[form][target]).collect());
    let seconds = splits
        .iter()
        .flat_map(|(_, test)| test)
        .map(|sample| sample.rival_s)
        .sum();
    Predictions {
        values: values.collect(),
        seconds,
    }
}

fn scikit(learner: &str, tasks: &[Task], folder: &Path) -> Result<Option<Predictions>> {
    let Some(python) = std::env::var_os("PYTHON") else {
        return Ok(None);
    };
    let exported = folder.join("samples.json");
    std::fs::write(&exported, serde_json::to_vec(tasks)?)?;
    let output = Command::new(python)
        .args(["-c", include_str!("scikit.py"), learner])
        .arg(exported)
        .output()?;
    if !output.status.success() {
        return Err(String::from_utf8_lossy(&output.stderr).into());
    }
    Ok(Some(serde_json::from_slice(&output.stdout)?))
}

fn print(test: &str, learner: &str, features: &str, tasks: &[Task], predictions: Predictions) {
    let mut scores = [Score::default(), Score::default()];
    for (index, (task, values)) in tasks.iter().zip(predictions.values).enumerate() {
        scores[index % 2]
            .0
            .extend(values.into_iter().zip(task.truth.iter().copied()));
    }
    let ([ratio, speed], seconds) = (scores, predictions.seconds);
    println!("| {test} | {learner} | {features} | {ratio} | {speed} | {seconds:.2} |");
}
