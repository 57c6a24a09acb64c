//! Summarises a scan's filters for the log: their columns and estimated selectivity.

use std::collections::BTreeMap;

use arrow::datatypes::{DataType, Schema};
use datafusion::common::{ColumnStatistics, ScalarValue, Statistics};
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{BinaryExpr, Expr, Operator};

use crate::access::scan::Filter;

/// The selectivity assumed for a bound, and for a single value, where statistics are missing.
const SHARE_OF_BOUND: f64 = 0.5;
const SHARE_OF_VALUE: f64 = 0.125;
const MAX_HALVINGS: f64 = 20.0;

/// The combined predicates of a scan on one column.
#[derive(Default)]
struct Wanted {
    bounds: u8,
    /// How many single values it accepts.
    values: Option<usize>,
    least: Option<f64>,
    greatest: Option<f64>,
}

/// `value` as a number, on the scale in which sorted files state their bounds.
fn position(value: &ScalarValue) -> Option<f64> {
    let kind = value.data_type();
    let number = match kind {
        DataType::Date32 => value.cast_to(&DataType::Int32).ok()?,
        DataType::Timestamp(..) => value.cast_to(&DataType::Int64).ok()?,
        _ => kind.is_numeric().then(|| value.clone())?,
    };
    match number.cast_to(&DataType::Float64).ok()? {
        ScalarValue::Float64(position) => position.filter(|position| position.is_finite()),
        _ => None,
    }
}

impl Wanted {
    fn at_least(&mut self, value: Option<f64>) {
        self.least = self.least.into_iter().chain(value).reduce(f64::max);
    }

    fn at_most(&mut self, value: Option<f64>) {
        self.greatest = self.greatest.into_iter().chain(value).reduce(f64::min);
    }

    fn one_of(&mut self, values: &[&ScalarValue]) {
        self.values = Some(
            self.values
                .map_or(values.len(), |known| known.min(values.len())),
        );
        let positions = values
            .iter()
            .map(|value| position(value))
            .collect::<Option<Vec<_>>>()
            .unwrap_or_default();
        self.at_least(positions.iter().copied().reduce(f64::min));
        self.at_most(positions.iter().copied().reduce(f64::max));
    }

    /// The estimated selectivity, assuming uniform values between the column's minimum and maximum.
    fn share(&self, kind: &DataType, statistics: Option<&ColumnStatistics>) -> f64 {
        let range = statistics.and_then(|s| {
            position(s.min_value.get_value()?).zip(position(s.max_value.get_value()?))
        });
        let step = f64::from(kind.is_integer() || *kind == DataType::Date32);
        match (self.values, range.filter(|(min, max)| max > min)) {
            (Some(values), Some((min, max))) if step > 0.0 => values as f64 / (max - min + step),
            (Some(values), _) => values as f64 * SHARE_OF_VALUE,
            (None, Some((min, max))) => {
                let (least, greatest) = (
                    self.least.unwrap_or(min).max(min),
                    self.greatest.unwrap_or(max).min(max),
                );
                (greatest - least + step).max(0.0) / (max - min + step)
            }
            (None, None) => SHARE_OF_BOUND.powi(self.bounds.min(2).into()),
        }
    }
}

/// The comparisons of a file's column with constants, which are what statistics can prune by.
pub(super) fn describe(
    filters: &[Expr],
    schema: &Schema,
    statistics: &Statistics,
    with_values: bool,
) -> Vec<Filter> {
    let mut columns: BTreeMap<&str, Wanted> = BTreeMap::new();
    for filter in filters.iter().flat_map(split_conjunction) {
        match filter {
            Expr::BinaryExpr(BinaryExpr { left, op, right }) => {
                let (column, op, value) = match (left.as_ref(), right.as_ref()) {
                    (Expr::Column(column), Expr::Literal(value, _)) => (column, Some(*op), value),
                    (Expr::Literal(value, _), Expr::Column(column)) => (column, op.swap(), value),
                    _ => continue,
                };
                let (is_lower, is_upper) = (
                    matches!(op, Some(Operator::Gt | Operator::GtEq)),
                    matches!(op, Some(Operator::Lt | Operator::LtEq)),
                );
                if is_lower || is_upper {
                    let wanted = columns.entry(&column.name).or_default();
                    wanted.bounds = wanted.bounds.saturating_add(1);
                    wanted.at_least(position(value).filter(|_| is_lower));
                    wanted.at_most(position(value).filter(|_| is_upper));
                } else if op == Some(Operator::Eq) {
                    columns.entry(&column.name).or_default().one_of(&[value]);
                }
            }
            Expr::InList(list) if !list.negated => {
                let values: Option<Vec<_>> = list.list.iter().map(Expr::as_literal).collect();
                if let (Expr::Column(column), Some(values)) = (list.expr.as_ref(), values) {
                    columns.entry(&column.name).or_default().one_of(&values);
                }
            }
            _ => {}
        }
    }
    let filter = |(name, wanted): (&str, Wanted)| {
        let (index, field) = schema.column_with_name(name)?;
        let share = wanted.share(field.data_type(), statistics.column_statistics.get(index));
        let text =
            |bound: Option<f64>| bound.filter(|_| with_values).map(|bound| bound.to_string());
        Some(Filter {
            column: name.to_string(),
            halvings: (-share.log2()).clamp(0.0, MAX_HALVINGS) as u8,
            is_one_sided: wanted.values.is_none() && wanted.bounds == 1,
            least: text(wanted.least),
            greatest: text(wanted.greatest),
        })
    };
    columns.into_iter().filter_map(filter).collect()
}
