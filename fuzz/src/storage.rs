//! What nodes send each other, and what they read back from a store or a backup.

use std::io::Cursor;
use std::sync::{Arc, LazyLock};

use sha2::{Digest, Sha256};
use waypost_runtime::store::{Kv, LogId, LogStore, MemoryStore, StoreSettings};
use waypost_runtime::{backup, cluster};

use crate::rooms::{Service, mesh_seeds, openfile_seeds, play};
use crate::target::{Target, block_on};

pub(crate) const LINKS: Target =
    Target { name: "cluster-links", seeds: cluster::fuzz::seeds, check: cluster::fuzz::check };
pub(crate) const RECORDS: Target = Target { name: "records", seeds: record_seeds, check: check_records };
pub(crate) const BUNDLES: Target = Target {
    name: "bundles",
    seeds: || vec![b"\0\0\0\0\0\0\0\x20\0\x01a\0\0\0\x02bc".into(), vec![0xff; 8]],
    check: waypost_runtime::store::check_bundle,
};
pub(crate) const BACKUPS: Target = Target { name: "backups", seeds: backup_seeds, check: check_backup };

/// A log that real traffic left, and that traffic.
struct Sample {
    service: Service,
    script: Vec<u8>,
    store: Arc<MemoryStore>,
    log: LogId,
}

static SAMPLES: LazyLock<Vec<Sample>> = LazyLock::new(|| {
    let mut samples = Vec::new();
    for (service, mut scripts) in [(Service::OpenFile, openfile_seeds()), (Service::Mesh, mesh_seeds())] {
        let (script, store) = (scripts.remove(0), Arc::new(MemoryStore::default()));
        block_on(play(service, store.clone(), &script));
        let logs = (0..=u8::MAX).flat_map(|shard| block_on(store.list(shard)).expect("memory does not fail"));
        samples.extend(logs.map(|log| Sample { service, script: script.clone(), store: store.clone(), log }));
    }
    samples
});

/// A byte that picks the sample, and then records, each behind a two-byte length.
fn record_seeds() -> Vec<Vec<u8>> {
    let seed = |(sample, index): (&Sample, u8)| {
        let records = block_on(sample.store.read(sample.log, 0, u64::MAX, usize::MAX)).expect("a whole log");
        let framed = records
            .iter()
            .flat_map(|(_, record)| [&(record.len() as u16).to_be_bytes(), &record[..]].concat());
        [index].into_iter().chain(framed).collect()
    };
    SAMPLES.iter().zip(0..).map(seed).collect()
}

/// Repeats a sample's traffic on top of whatever the log now holds. Checksums are the store's job.
fn check_records(input: &[u8]) {
    let Some((&index, mut rest)) = input.split_first() else { return };
    let (sample, store) = (&SAMPLES[usize::from(index) % SAMPLES.len()], Arc::new(MemoryStore::default()));
    block_on(async {
        let mut position = 0;
        while let Some((&length, body)) = rest.split_first_chunk() {
            let (record, after) = body.split_at(body.len().min(u16::from_be_bytes(length).into()));
            position =
                store.append(sample.log, position, record.to_vec().into()).await.expect("the next position");
            rest = after;
        }
        play(sample.service, store, &sample.script).await;
    });
}

/// Backups without their last item, the checksum.
fn backup_seeds() -> Vec<Vec<u8>> {
    let directory = tempfile::tempdir().expect("a temporary directory");
    waypost_runtime::files::write_secret(&directory.path().join("a/key"), b"secret")
        .expect("a writable directory");
    let seed = |Sample { store, .. }: &Sample| {
        block_on(Kv::new(store.clone(), "name").put("key", "value")).expect("memory does not fail");
        let (logs, mut output) = (store.clone() as Arc<dyn LogStore>, Vec::new());
        outside_async(|| backup::write(&logs, &**store, directory.path(), &["a/key"], &mut output))
            .expect("a backup");
        output[..output.len() - END.len() - 32].to_vec()
    };
    SAMPLES.iter().map(seed).collect()
}

/// Adds a true checksum, to get past it. A restore writes only inside its directory, and a refused one nothing.
fn check_backup(input: &[u8]) {
    let whole = [input, &END, &Sha256::digest(input)].concat();
    if backup::verify(&whole[..]).is_err() {
        return;
    }
    let outer = tempfile::tempdir().expect("a temporary directory");
    let data_dir = outer.path().join("data");
    let outcome = outside_async(|| backup::restore(Cursor::new(whole), &data_dir, &StoreSettings::default()));
    assert_eq!(outer.path().read_dir().expect("it is still there").count(), 1);
    assert!(outcome.is_ok() || data_dir.read_dir().expect("it was made").count() == 0);
}

fn outside_async<T>(work: impl FnOnce() -> T) -> T {
    let runtime = tokio::runtime::Builder::new_current_thread().build().expect("a runtime without threads");
    let _inside = runtime.enter();
    work()
}

/// The start of the last item: its length, its tag and the digest's length.
const END: [u8; 6] = [0, 0, 0, 34, 0x32, 32];
