//! The SQL functions: arguments in, batches out.

mod args;
mod assign;
mod call;
mod changes;
mod context;
mod entropy;
mod features;
mod forecast;
mod function;
mod import;
mod merge;
mod observe;
mod planning;
mod relation;
mod rows;
mod statement;

use std::sync::Arc;

use datafusion::error::Result;
use datafusion::execution::{FunctionRegistry, SessionState};
use parking_lot::Mutex;

use crate::scan::Tracker;
use function::Function;

/// What one `SessionContext` has of a scope.
#[derive(Debug)]
struct Installed {
    tracker: Arc<Tracker>,
    allows_changes: bool,
    last_plan: Mutex<Option<String>>,
}

fn functions() -> impl Iterator<Item = &'static Function> {
    let groups: [&[Function]; 8] = [
        observe::FUNCTIONS,
        features::FUNCTIONS,
        planning::FUNCTIONS,
        changes::FUNCTIONS,
        assign::FUNCTIONS,
        merge::FUNCTIONS,
        import::FUNCTIONS,
        forecast::FUNCTIONS,
    ];
    groups.into_iter().flatten()
}

pub(crate) fn install(
    state: &mut SessionState,
    tracker: &Arc<Tracker>,
    allows_changes: bool,
) -> Result<()> {
    let installed = Arc::new(Installed {
        tracker: Arc::clone(tracker),
        allows_changes,
        last_plan: Mutex::default(),
    });
    for function in functions() {
        let installed = Arc::clone(&installed);
        state.register_udtf(
            function.name,
            Arc::new(call::Entry {
                function,
                installed,
            }),
        );
    }
    state.register_udaf(Arc::new(entropy::weighted_entropy()))?;
    state.register_relation_planner(Arc::new(statement::NamedArguments))?;
    state.add_analyzer_rule(Arc::new(statement::BindCalls));
    let extensions = &mut state.config_mut().options_mut().extensions;
    extensions.insert(crate::plan::Settings::default());
    Ok(())
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_reference_names_every_function_argument_and_column() {
        let words: Vec<&str> = include_str!("../../docs/sql.md")
            .split(|c: char| !c.is_alphanumeric() && c != '_')
            .collect();
        for function in super::functions() {
            let columns = function.columns.iter().map(|(name, _)| *name);
            for name in function
                .arguments()
                .into_iter()
                .chain(columns)
                .chain([function.name])
            {
                assert!(words.contains(&name), "{name} of {}", function.name);
            }
        }
    }
}
