//! What a cluster costs, and how long its rooms pause when a node goes. It takes the path of a
//! release `waypost`, and optionally `load` or `pause` to run one half.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use futures::{StreamExt, stream};
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio::time::sleep;
use waypost_testkit::{Client, Nats, NodeProcess, Process, eventually};

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let arguments: Vec<_> = std::env::args().skip(1).filter(|argument| argument != "--bench").collect();
    let (binary, half) =
        (arguments.first().expect("the path of waypost"), arguments.get(1).map(String::as_str));
    waypost_runtime::files::raise_open_file_limit();
    if half != Some("pause") {
        println!(
            "| Nodes | Ops/s | CPU µs an op: each node | all nodes | NATS | MiB a node under load | KiB an idle connection |"
        );
        println!("|---|---|---|---|---|---|---|");
        for nodes in [1, 2, 3, 5] {
            measure_load(binary, nodes).await;
        }
    }
    if half != Some("load") {
        println!("\n| Owner | Longest delay before | Longest pause |\n|---|---|---|");
        measure_pause(binary, "kill -9", Process::kill).await;
        measure_pause(binary, "SIGTERM", |node| node.terminate()).await;
    }
}

async fn start(binary: &str, count: usize) -> (Nats, Vec<NodeProcess>) {
    let nats = Nats::start().await;
    nats.init(binary);
    let nodes: Vec<_> = (0..count).map(|_| nats.node(binary, &["--workers", "1"])).collect();
    nats.wait_for_balance(binary, count).await;
    sleep(Duration::from_secs(3)).await;
    (nats, nodes)
}

async fn join(node: &NodeProcess, session: String, key: usize) -> Client {
    let mut client = Client::connect(&format!("{}/session/{session}", node.url)).await;
    client
        .send(format!(r#"{{"type":"hello","messageId":"h","protocolVersion":1,"publicKey":"{key}"}}"#))
        .await;
    client.expect("welcome").await;
    client
}

/// A line of 200 bytes that carries `number`.
fn op(number: u64) -> String {
    format!("{OP_START}{number:020}\",\"pad\":\"{:x<129}\"}}}}\n", "")
}

fn number_in(line: &str) -> u64 {
    line.strip_prefix(OP_START).and_then(|rest| rest.get(..20)?.parse().ok()).expect("only ops arrive")
}

/// 600 idle rooms of 10 spread over all nodes, and then 100 rooms with 128 ops in flight each.
async fn measure_load(binary: &str, count: usize) {
    let (nats, nodes) = start(binary, count).await;
    let memory = || nodes.iter().map(|node| node.memory_kib("RssAnon")).sum::<u64>() as f64;
    let empty = memory();
    let joins =
        stream::iter(0..6000).map(|index| join(&nodes[index % count], format!("idle{}", index / 10), index));
    let idle: Vec<_> = joins.buffer_unordered(50).collect().await;
    sleep(Duration::from_secs(3)).await;
    let idle_kib = (memory() - empty) / idle.len() as f64;
    drop(idle);
    sleep(Duration::from_secs(3)).await;

    let (delivered, mut tasks) = (Arc::new(Mutex::new(0u64)), JoinSet::new());
    for room in 0..100 {
        let mut writer = join(&nodes[room % count], room.to_string(), 0).await;
        let mut reader = join(&nodes[(room + 1) % count], room.to_string(), 1).await;
        let (window, delivered) = (Arc::new(Semaphore::new(128)), delivered.clone());
        let credit = window.clone();
        tasks.spawn(async move {
            for first in (0..).step_by(16) {
                window.acquire_many(16).await.unwrap().forget();
                writer.send((first..first + 16).map(op).collect::<String>()).await;
            }
        });
        tasks.spawn(async move {
            for expected in 0.. {
                assert_eq!(number_in(&reader.next().await.unwrap()), expected);
                *delivered.lock().unwrap() += 1;
                credit.add_permits(1);
            }
        });
    }
    let sample = || {
        let cpu =
            |processes: Vec<&Process>| processes.iter().map(|one| one.cpu_time().as_secs_f64() * 1e6).sum();
        let ops = *delivered.lock().unwrap() as f64;
        [ops, cpu(nodes.iter().map(|node| &**node).collect()), cpu(nats.servers.iter().collect())]
    };
    sleep(Duration::from_secs(2)).await;
    let (before, started) = (sample(), Instant::now());
    sleep(Duration::from_secs(6)).await;
    let (after, seconds) = (sample(), started.elapsed().as_secs_f64());
    assert!(tasks.try_join_next().is_none(), "a client failed");
    let [ops, node_cpu, nats_cpu] = std::array::from_fn(|index| after[index] - before[index]);
    println!(
        "| {count} | {:.0} | {:.1} | {:.1} | {:.1} | {:.0} | {idle_kib:.1} |",
        ops / seconds,
        node_cpu / ops / count as f64,
        node_cpu / ops,
        nats_cpu / ops,
        memory() / 1024.0 / count as f64,
    );
}

/// 1,000 rooms, each with a writer and a reader on the two nodes that stay, and an op a second.
async fn measure_pause(binary: &str, how: &str, end: fn(&mut Process)) {
    const ROOMS: usize = 1000;
    let (_nats, mut nodes) = start(binary, 3).await;
    let pair = async |room: usize| {
        (join(&nodes[1], room.to_string(), 0).await, join(&nodes[2], room.to_string(), 1).await)
    };
    let pairs: Vec<_> = stream::iter(0..ROOMS).map(pair).buffered(50).collect().await;

    // For each room: when its latest op was sent, when it arrived, and the longest delay with its end.
    let (origin, mut tasks) = (Instant::now(), JoinSet::new());
    let rooms = Arc::new(Mutex::new(vec![(Duration::ZERO, Duration::ZERO, Duration::ZERO); ROOMS]));
    for (room, (mut writer, mut reader)) in pairs.into_iter().enumerate() {
        tasks.spawn(async move {
            for second in 0.. {
                let due = Duration::from_millis(second * 1000 + room as u64);
                tokio::time::sleep_until((origin + due).into()).await;
                writer.send(op(due.as_millis() as u64)).await;
            }
        });
        let rooms = rooms.clone();
        tasks.spawn(async move {
            for second in 0.. {
                let sent = number_in(&reader.next().await.expect("no socket is lost"));
                assert_eq!(sent, second * 1000 + room as u64, "every op arrives once, in order");
                let (latest, longest, ended) = &mut rooms.lock().unwrap()[room];
                let now = origin.elapsed();
                *latest = Duration::from_millis(sent);
                if now - *latest > *longest {
                    (*longest, *ended) = (now - *latest, now);
                }
            }
        });
    }
    let take_delays = || -> Vec<_> {
        rooms
            .lock()
            .unwrap()
            .iter_mut()
            .map(|(_, longest, ended)| (std::mem::take(longest), *ended))
            .collect()
    };
    sleep(Duration::from_secs(2)).await;
    take_delays();
    sleep(Duration::from_secs(3)).await;
    let calm = take_delays().into_iter().max().unwrap_or_default().0;

    let struck = origin.elapsed();
    end(&mut nodes[0]);
    eventually("every room to go on", async || {
        rooms
            .lock()
            .unwrap()
            .iter()
            .all(|(latest, ..)| *latest > struck + Duration::from_secs(5))
            .then_some(())
    })
    .await;
    assert!(tasks.try_join_next().is_none(), "a client failed");
    // A room that stalled for longer than its ops are apart may have stalled from the very start.
    let pause =
        |(delay, ended): (Duration, Duration)| if delay.as_secs() > 0 { ended - struck } else { delay };
    let longest = take_delays().into_iter().map(pause).max().unwrap_or_default();
    println!("| {how} | {:.2} s | {:.2} s |", calm.as_secs_f64(), longest.as_secs_f64());
}

const OP_START: &str = r#"{"type":"op","messageId":"m","op":{"n":""#;
