//! The arguments of one call, as text, which is also how `SET` hands values over.

use std::collections::BTreeMap;

use arrow::datatypes::DataType;
use datafusion::logical_expr::Expr;

use super::function::Function;
use crate::error::{Error, Result, refuse};
use crate::plan::Options;
use crate::plan::options::{Parsed, bad_value};

/// `None` is an argument given as NULL, which asks for the built-in default.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) struct Args(BTreeMap<&'static str, Option<String>>);

impl Args {
    /// A named argument arrives as its value with the name as an alias.
    pub(super) fn parse(function: &Function, exprs: &[Expr]) -> Result<Self> {
        let (name, valid) = (function.name, function.arguments());
        let listed = match valid.is_empty() {
            true => "it takes none".to_string(),
            false => format!("valid arguments: {}", valid.join(", ")),
        };
        let mut positional = function.positional.iter();
        let mut args = BTreeMap::new();
        for expr in exprs {
            let (key, value) = match expr {
                Expr::Alias(alias) => match valid.iter().find(|known| **known == alias.name) {
                    Some(key) => (key, alias.expr.as_ref()),
                    None => refuse!("{name} has no argument '{}'; {listed}", alias.name),
                },
                value => match positional.next() {
                    Some(key) => (key, value),
                    None => refuse!(
                        "too many arguments by position for {name}; write name => value; {listed}"
                    ),
                },
            };
            let Expr::Literal(value, _) = value else {
                refuse!("the argument {key} of {name} must be a constant, not {value}");
            };
            let text = value.cast_to(&DataType::Utf8)?;
            let text = text.try_as_str().flatten().map(str::to_string);
            if args.insert(*key, text).is_some() {
                refuse!("the argument {key} of {name} is given twice");
            }
        }
        let args = Self(args);
        if let Some(missing) = function.positional[..function.required]
            .iter()
            .find(|key| args.text(key).is_none())
        {
            refuse!("{name} needs a {missing}, as in {name}('events')");
        }
        args.options(function, &BTreeMap::new())?;
        Ok(args)
    }

    pub(super) fn text(&self, name: &str) -> Option<&str> {
        self.0.get(name)?.as_deref()
    }

    pub(super) fn get<T>(
        &self,
        name: &str,
        parse: impl Fn(&str) -> Parsed<T>,
    ) -> Result<Option<T>> {
        let parsed = |text: &str| {
            parse(text.trim()).map_err(|expected| Error::Refused(bad_value(name, text, &expected)))
        };
        self.text(name).map(parsed).transpose()
    }

    /// The session's `settings`, overridden by the planning arguments.
    pub(super) fn options(
        &self,
        function: &Function,
        settings: &BTreeMap<String, String>,
    ) -> Result<Options> {
        let planning = function.planning_arguments();
        let set = settings
            .iter()
            .filter(|(name, _)| !self.0.contains_key(name.as_str()));
        let given = planning
            .into_iter()
            .filter_map(|name| Some((name, self.text(name)?)));
        let mut options = Options::default();
        for (name, value) in set
            .map(|(name, value)| (name.as_str(), value.as_str()))
            .chain(given)
        {
            options.set(name, value).map_err(Error::Refused)?;
        }
        Ok(options)
    }
}
