//! Fuzz targets for every parser and machine that faces a peer or a file.
//!
//! Under cargo-fuzz it runs the target named by `WAYPOST_FUZZ`. Built in the usual way it lists the
//! targets, or runs one on files: `cargo run -p waypost-fuzz -- TARGET FILE…`.

#![cfg_attr(fuzzing, no_main)]

mod device;
mod lifeline;
mod peernet;
mod peers;
mod rooms;
mod storage;
mod target;
#[cfg(test)]
mod tests;
mod web;
mod wolfpack;

use self::target::Target;

const TARGETS: [Target; 21] = [
    web::FRAMES,
    web::REQUEST,
    rooms::JSON,
    rooms::LOCALBOLT,
    rooms::OPENFILE,
    rooms::MESH,
    peers::BOLT,
    peers::TRANSPORT,
    peers::WEBRTC,
    peernet::TERMS,
    peernet::SESSION,
    lifeline::MESSAGES,
    lifeline::CHUNKS,
    lifeline::BACKUPS,
    wolfpack::EVENTS,
    wolfpack::WIRE,
    device::DEVICE,
    storage::LINKS,
    storage::RECORDS,
    storage::BUNDLES,
    storage::BACKUPS,
];

fn find(name: &str) -> Target {
    *TARGETS.iter().find(|target| target.name == name).expect("there is no such target")
}

#[cfg(not(fuzzing))]
fn main() -> std::io::Result<()> {
    let mut arguments = std::env::args().skip(1);
    let Some(target) = arguments.next().as_deref().map(find) else {
        TARGETS.iter().for_each(|target| println!("{} ({} seeds)", target.name, (target.seeds)().len()));
        return Ok(());
    };
    arguments.try_for_each(|file| std::fs::read(file).map(|input| target.run(&input)))
}

#[cfg(fuzzing)]
static CHOSEN: std::sync::LazyLock<Target> =
    std::sync::LazyLock::new(|| find(&std::env::var("WAYPOST_FUZZ").expect("WAYPOST_FUZZ names a target")));

#[cfg(fuzzing)]
libfuzzer_sys::fuzz_target!(
    init: {
        let corpus = std::env::args().skip(1).find(|argument| !argument.starts_with('-'));
        for corpus in corpus.iter().map(std::path::Path::new).filter(|path| path.is_dir()) {
            for (index, seed) in (CHOSEN.seeds)().iter().enumerate() {
                std::fs::write(corpus.join(format!("seed-{index}")), seed).expect("a writable corpus");
            }
        }
    },
    |input: &[u8]| CHOSEN.run(input)
);
