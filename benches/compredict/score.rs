//! The paper's three measures.

/// Pairs of a predicted and a true value.
#[derive(Default)]
pub struct Score(pub Vec<(f64, f64)>);

impl Score {
    pub const HEADER: &str = "MAE | MAPE | R²";

    fn mean(&self, term: impl Fn(f64, f64) -> f64) -> f64 {
        let terms = self
            .0
            .iter()
            .map(|(predicted, truth)| term(*predicted, *truth));
        terms.sum::<f64>() / self.0.len() as f64
    }
}

impl std::fmt::Display for Score {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let mean = self.mean(|_, truth| truth);
        let unexplained = self.mean(|p, t| (p - t).powi(2)) / self.mean(|_, t| (t - mean).powi(2));
        let (absolute, relative) = (
            self.mean(|p, t| (p - t).abs()),
            self.mean(|p, t| (p / t - 1.0).abs()),
        );
        write!(
            f,
            "{absolute:.3} | {:.2}% | {:.3}",
            100.0 * relative,
            1.0 - unexplained
        )
    }
}
