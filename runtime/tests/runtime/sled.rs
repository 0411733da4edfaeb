//! The store on real files.

use std::path::Path;
use std::sync::Arc;

use waypost_runtime::Bytes;
use waypost_runtime::store::{Batch, Kv, LogId, LogStore, SledStore, StoreError, StoreSettings};
use waypost_testkit::eventually;

fn open(path: &Path) -> Result<Arc<SledStore>, StoreError> {
    SledStore::open(path, &StoreSettings::default())
}

fn log(shard: u8, rest: u8) -> LogId {
    let mut bytes = [rest; 16];
    bytes[0] = shard;
    LogId::from_bytes(bytes)
}

#[tokio::test]
async fn records_of_any_size_survive_a_reopening_and_are_purged_from_the_front() {
    let directory = tempfile::tempdir().unwrap();
    let records = [1, 7000, 7001, 3 << 20, 10]
        .map(|size| (0..size).map(|index| (index % 251) as u8).collect::<Bytes>());
    let (store, mut positions) = (open(directory.path()).unwrap(), vec![0]);
    for record in &records {
        positions.push(store.append(log(1, 1), *positions.last().unwrap(), record.clone()).await.unwrap());
    }
    for neighbour in [log(1, 0), log(1, 0xff), log(2, 1)] {
        store.append(neighbour, 0, "neighbour".into()).await.unwrap();
    }
    drop(store);

    let store = open(directory.path()).unwrap();
    let all: Vec<_> = positions[1..].iter().copied().zip(records).collect();
    assert!(store.read(log(1, 1), 0, u64::MAX, usize::MAX).await.unwrap() == all);
    assert!(store.read(log(1, 1), positions[1], u64::MAX, 7001).await.unwrap() == all[1..3]);
    assert!(store.read(log(1, 1), 0, positions[2], usize::MAX).await.unwrap() == all[..2]);
    assert_eq!(store.list(1).await.unwrap(), [log(1, 0), log(1, 1), log(1, 0xff)]);
    store.purge(log(1, 1), positions[4]).await.unwrap();
    assert_eq!(store.read(log(1, 1), 0, u64::MAX, usize::MAX).await.unwrap(), all[4..]);
    assert_eq!(store.last(log(1, 1)).await.unwrap().as_ref(), all.last());
}

#[tokio::test]
async fn small_records_read_the_same_while_and_after_they_are_bundled() {
    let directory = tempfile::tempdir().unwrap();
    let size = |position: u64| if position % 70 == 50 { 9000 } else { 1 + position as usize * 37 % 900 };
    let all: Vec<_> =
        (1..=300).map(|position| (position, Bytes::from(vec![position as u8; size(position)]))).collect();
    let store = open(directory.path()).unwrap();
    for (position, record) in &all {
        let (appended, earlier, last) = tokio::join!(
            store.append(log(1, 1), position - 1, record.clone()),
            store.read(log(1, 1), 0, position - 1, usize::MAX),
            store.last(log(1, 1)),
        );
        assert!(earlier.unwrap() == all[..appended.unwrap() as usize - 1]);
        assert!(last.unwrap().is_none_or(|last| last == all[last.0 as usize - 1] && last.0 + 1 >= *position));
    }
    for after in 0..299 {
        assert!(
            store.read(log(1, 1), after, after + 2, usize::MAX).await.unwrap() == all[after as usize..][..2]
        );
        assert!(store.read(log(1, 1), after, u64::MAX, 1).await.unwrap() == all[after as usize..][..1]);
    }

    let mut most_kept = 0;
    for through in (10..=300).step_by(29) {
        store.purge(log(1, 1), through).await.unwrap();
        let rest = store.read(log(1, 1), 0, u64::MAX, usize::MAX).await.unwrap();
        assert!(all.ends_with(&rest));
        most_kept = most_kept.max(rest.len() - (300 - through as usize));
    }
    assert!((1..32).contains(&most_kept), "a bundle goes whole or not at all");
    assert_eq!(store.list(1).await.unwrap(), []);
}

#[tokio::test]
async fn namespaces_are_apart_and_scans_are_ordered() {
    let directory = tempfile::tempdir().unwrap();
    let store = open(directory.path()).unwrap();
    let (first, second) = (Kv::new(store.clone(), "a"), Kv::new(store, "ab"));
    let mut batch = Batch::default();
    (0..300).rev().for_each(|index| batch.put(format!("b{index:03}"), "value"));
    batch.delete("b150");
    first.write(batch).await.unwrap();
    second.put("000", "other").await.unwrap();

    let keys: Vec<_> = first.scan_from("b", "b010").map(|pair| pair.unwrap().0).collect();
    assert_eq!(
        keys,
        (10..300).filter(|&index| index != 150).map(|index| format!("b{index:03}")).collect::<Vec<_>>()
    );
    assert_eq!((first.scan("b2").count(), second.scan("").count()), (100, 1));
    assert_eq!(second.get("000").unwrap().unwrap(), "other");
}

#[tokio::test]
async fn a_full_store_refuses_writes_until_room_is_made() {
    let directory = tempfile::tempdir().unwrap();
    let mut settings = StoreSettings::default();
    settings.max_size.0 = 1000;
    let store = SledStore::open(directory.path(), &settings).unwrap();
    store.append(log(0, 0), 0, vec![0; 1000].into()).await.unwrap();
    drop(store);

    let store = SledStore::open(directory.path(), &settings).unwrap();
    assert!(matches!(store.append(log(0, 1), 0, "x".into()).await, Err(StoreError::Full(_))));
    assert!(
        store.problem().unwrap().contains("store.max_size") && store.last(log(0, 1)).await.unwrap().is_none()
    );
    store.purge(log(0, 0), 1).await.unwrap();
    eventually("the store to recover", async || store.problem().is_none().then_some(())).await;
    store.append(log(0, 1), 0, "x".into()).await.unwrap();
    drop(store);

    settings.min_free_disk.0 = u64::MAX;
    let store = SledStore::open(directory.path(), &settings).unwrap();
    assert!(store.append(log(0, 1), 1, "x".into()).await.unwrap_err().to_string().contains("the disk"));
}

#[tokio::test]
async fn a_store_that_has_lost_commits_is_refused() {
    let directory = tempfile::tempdir().unwrap();
    let store = open(directory.path()).unwrap();
    for prev in 0..50 {
        store.append(log(0, 0), prev, format!("record {prev:03}").into()).await.unwrap();
    }
    drop(store);
    let file = directory.path().join("store/db");
    let mut bytes = std::fs::read(&file).unwrap();
    for at in 0..bytes.len() {
        if bytes[at..].starts_with(b"record 040") {
            bytes[at] ^= 1;
        }
    }
    std::fs::write(&file, bytes).unwrap();
    let error = open(directory.path()).err().unwrap();
    assert!(
        matches!(error, StoreError::Damaged(_)) && error.to_string().contains("of 50 commits"),
        "{error}"
    );
}

#[tokio::test]
async fn an_export_never_splits_a_batch_that_is_written_meanwhile() {
    use waypost_runtime::store::KeyValueStore;

    let directory = tempfile::tempdir().unwrap();
    let store = open(directory.path()).unwrap();
    let set_all = |generation: u8| {
        let mut batch = Batch::default();
        (0..100u8).for_each(|key| batch.put([key], [generation]));
        batch.delete([generation]);
        futures::executor::block_on(store.write(batch))
    };
    set_all(0).unwrap();
    let (mut copy, mut generations) = (std::collections::BTreeMap::new(), 1..=40);
    let mut visit = |key: &[u8], value: Option<&[u8]>| {
        copy.insert(key[0], value.map(|value| value[0]));
        generations.next().map_or(Ok(()), set_all)
    };
    store.export(&mut visit).unwrap();
    assert_eq!(copy, (0..100).map(|key| (key, (key != 40).then_some(40))).collect());
}
