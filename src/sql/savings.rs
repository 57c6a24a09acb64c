//! `scope_savings`.

use super::context::Context;
use super::function::{BILLING, Function};
use super::rows::Kind::{Count, Number, Text, Time};
use super::rows::{Rows, row};
use crate::error::Result;
use crate::ops::{self, Purpose};

pub(super) const FUNCTIONS: &[Function] = &[Function {
    name: "scope_savings",
    about: "What each apply was predicted to save, and what it saves",
    planning: BILLING,
    columns: &[
        ("table_name", Text),
        ("at", Time),
        ("plan_id", Text),
        ("files", Count),
        ("monthly_before", Number),
        ("predicted_saving", Number),
        ("metered_saving", Number),
        ("move_cost", Number),
        ("note", Text),
        ("dead_bytes", Count),
    ],
    run: |context, rows| Box::pin(run(context, rows)),
    ..Function::OF_TABLE
}];

async fn run(context: &Context, rows: &mut Rows) -> Result<()> {
    let analysis = context.analysis(Purpose::Bill).await?;
    for row in ops::bill::savings(context.state(), &analysis).await? {
        row!(
            rows,
            row.table,
            row.at,
            row.plan_id,
            row.files,
            row.monthly_before,
            row.predicted_saving,
            row.metered_saving,
            row.move_cost,
            row.note,
            row.dead_bytes
        );
    }
    Ok(())
}
