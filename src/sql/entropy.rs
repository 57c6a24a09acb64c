//! The aggregate function `weighted_entropy`.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, LargeBinaryArray, UInt64Array};
use arrow::datatypes::{DataType, Field, FieldRef, UInt64Type};
use datafusion::common::ScalarValue;
use datafusion::common::utils::SingleRowListArrayBuilder;
use datafusion::error::Result;
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::{
    Accumulator, AggregateUDF, AggregateUDFImpl, Signature, Volatility,
};

use crate::compredict::WeightedEntropy;

pub(super) fn weighted_entropy() -> AggregateUDF {
    AggregateUDF::new_from_impl(Function(Signature::any(1, Volatility::Immutable)))
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Function(Signature);

impl AggregateUDFImpl for Function {
    fn name(&self) -> &str {
        "weighted_entropy"
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(DataType::Float64)
    }

    fn accumulator(&self, args: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        Ok(Box::new(Counts {
            entropy: WeightedEntropy::new(),
            is_distinct: args.is_distinct,
        }))
    }

    fn state_fields(&self, args: StateFieldsArgs) -> Result<Vec<FieldRef>> {
        let list = |part, item| {
            let name = format!("{}[{part}]", args.name);
            Arc::new(Field::new_list(
                name,
                Field::new_list_field(item, true),
                true,
            ))
        };
        Ok(vec![
            list("values", DataType::LargeBinary),
            list("counts", DataType::UInt64),
        ])
    }
}

#[derive(Debug)]
struct Counts {
    entropy: WeightedEntropy,
    is_distinct: bool,
}

impl Accumulator for Counts {
    fn update_batch(&mut self, columns: &[ArrayRef]) -> Result<()> {
        Ok(self.entropy.update(&columns[0])?)
    }

    /// NULL when there was no value, as with other aggregates.
    fn evaluate(&mut self) -> Result<ScalarValue> {
        if self.entropy.counts()?.next().is_none() {
            return Ok(ScalarValue::Float64(None));
        }
        if !self.is_distinct {
            return Ok(self.entropy.finish()?.into());
        }
        let mut once = WeightedEntropy::new();
        self.entropy
            .counts()?
            .for_each(|(text, _)| once.add(text, 1));
        Ok(once.finish()?.into())
    }

    fn size(&self) -> usize {
        size_of::<Self>() + self.entropy.memory_bytes()
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        let (texts, counts): (Vec<&[u8]>, Vec<u64>) = self.entropy.counts()?.unzip();
        let list = |items: ArrayRef| SingleRowListArrayBuilder::new(items).build_list_scalar();
        Ok(vec![
            list(Arc::new(LargeBinaryArray::from_vec(texts))),
            list(Arc::new(UInt64Array::from(counts))),
        ])
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        let [texts, counts] = [0, 1].map(|part| states[part].as_list::<i32>().iter().flatten());
        for (texts, counts) in texts.zip(counts) {
            let counts = counts.as_primitive::<UInt64Type>().values();
            for (text, count) in texts.as_binary::<i64>().iter().flatten().zip(counts) {
                self.entropy.add(text, *count);
            }
        }
        Ok(())
    }
}
