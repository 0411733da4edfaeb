//! What a target is, and how it is run.

use std::cell::RefCell;
use std::sync::Once;

#[derive(Clone, Copy)]
pub(crate) struct Target {
    pub(crate) name: &'static str,
    /// Valid inputs to start from.
    pub(crate) seeds: fn() -> Vec<Vec<u8>>,
    /// Panics on a fault.
    pub(crate) check: fn(&[u8]),
}

thread_local! {
    /// The panics of this thread since its run began; `None` outside a run.
    static PANICS: RefCell<Option<Vec<String>>> = const { RefCell::new(None) };
}

impl Target {
    /// Fails on any panic, even one that a supervisor has dealt with.
    pub(crate) fn run(&self, input: &[u8]) {
        static HOOK: Once = Once::new();
        HOOK.call_once(|| {
            let usual = std::panic::take_hook();
            std::panic::set_hook(Box::new(move |panic| {
                PANICS.with_borrow_mut(|panics| match panics {
                    Some(panics) => panics.push(panic.to_string()),
                    None => usual(panic),
                });
            }));
        });
        PANICS.set(Some(Vec::new()));
        let _ = std::panic::catch_unwind(|| (self.check)(input));
        let mut panics = PANICS.take().unwrap_or_default();
        panics.retain(|panic| !REFUSALS.iter().any(|refusal| panic.contains(refusal)));
        assert!(panics.is_empty(), "{}: {panics:#?}\non {}", self.name, input.escape_ascii());
    }
}

/// Runs on a clock that jumps ahead whenever every actor waits.
pub(crate) fn block_on<T>(future: impl Future<Output = T>) -> T {
    let mut builder = tokio::runtime::Builder::new_current_thread();
    builder.enable_time().start_paused(true).build().expect("a runtime without threads").block_on(future)
}

pub(crate) fn seeds<T: Into<Vec<u8>>>(inputs: impl IntoIterator<Item = T>) -> Vec<Vec<u8>> {
    inputs.into_iter().map(Into::into).collect()
}

/// A replay panics on purpose at a damaged entry, which closes its one reader.
const REFUSALS: [&str; 2] = ["a stored op has a readable note", "a note points into its line"];
