//! Which endpoint serves which path.

use waypost_runtime::Endpoint;

/// A table of paths. A route also serves every path below it, and the longest match wins.
#[derive(Clone, Default)]
pub struct Routes(Vec<(String, Endpoint)>);

impl Routes {
    /// Serves `path` and all below it; `/` takes whatever no other route does.
    pub fn add(&mut self, path: &str, endpoint: Endpoint) -> &mut Self {
        let prefix = path.trim_end_matches('/');
        self.0.retain(|(known, _)| known != prefix);
        self.0.push((prefix.to_owned(), endpoint));
        self
    }

    pub(crate) fn find(&self, path: &str) -> Option<&Endpoint> {
        let serves = |prefix: &str| {
            path.strip_prefix(prefix).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
        };
        let matches = self.0.iter().filter(|(prefix, _)| serves(prefix));
        matches.max_by_key(|(prefix, _)| prefix.len()).map(|(_, endpoint)| endpoint)
    }
}
