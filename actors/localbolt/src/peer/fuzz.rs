//! What the fuzzer needs of a Bolt session.

use std::path::Path;

use serde_json::{Value, json};

use super::Dialect;
use super::script::Script;

/// Plays lines to a session that saves every file into `directory`.
///
/// A line starts with `h` for a good HELLO, `H` for one to seal, `r` for a raw frame, and anything
/// else for a message to put in an envelope. A `chunk` is sealed too.
pub async fn play(is_core: bool, lines: &str, directory: &Path) {
    let mut script = Script::open(if is_core { Dialect::Core } else { Dialect::Web }, |_| {});
    for (how, text) in lines.lines().filter_map(|line| line.split_at_checked(1)).take(500) {
        script.say(match (how, text.parse::<Value>()) {
            ("h", _) => script.hello(json!({})),
            ("H", _) => script.first_frame(text),
            ("r", _) => text.to_owned(),
            (_, Ok(mut message)) if message["chunk"].is_string() => {
                message["chunk"] =
                    script.seal(message["chunk"].as_str().unwrap_or_default().as_bytes()).into();
                script.envelope(message)
            }
            _ => script.envelope(text),
        });
    }
    script.frames = tokio::sync::mpsc::channel(1).0;
    if let Some(starting) = script.starting.take()
        && let Ok(Ok(session)) = starting.await
    {
        while let Ok(Some(file)) = session.next_file().await {
            let _ = file.save_into(directory).finished().await;
        }
    }
    script.runtime.shutdown().await;
}
