use super::http::{Reply, not_mocked};
use super::{Request, State};

pub fn serve(request: &Request, _: &mut State) -> Reply {
    not_mocked(request)
}
