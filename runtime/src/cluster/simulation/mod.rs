//! Whole nodes, with the real view, link and attach machines, in a seeded world on a paused clock.
//!
//! `WAYPOST_SIMULATION_RUNS` sets the number of seeds and `WAYPOST_SIMULATION_SEED` the first.

mod crowd;
mod world;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use tokio::time::sleep;
use waypost_testkit::{Witness, check_history};

use self::crowd::Client;
use self::world::{Connection, World};
use crate::{Close, Env, NodeId, RoomId, Runtime};

struct Simulation {
    world: Arc<World>,
    nodes: Vec<Runtime>,
    rooms: Vec<RoomId>,
    clients: Vec<Client>,
    is_talking: Arc<AtomicBool>,
    /// Nodes that crashed or drained, and so were right to close their clients.
    stopped: BTreeSet<NodeId>,
}

impl Simulation {
    async fn start(nodes: usize, rooms: usize) -> Self {
        let rooms = (0..rooms).map(|index| RoomId::new("ledger", &index.to_string())).collect();
        let (world, is_talking) = (Arc::default(), Arc::new(AtomicBool::new(true)));
        let mut simulation = Self {
            world,
            nodes: Vec::new(),
            rooms,
            clients: Vec::new(),
            is_talking,
            stopped: BTreeSet::new(),
        };
        (0..nodes).for_each(|_| simulation.add_node());
        sleep(seconds(8)).await;
        simulation
    }

    fn add_node(&mut self) {
        let id = NodeId(fastrand::u64(1..));
        let builder = Runtime::builder().workers(0).env(Env::simulated(1 << 40)).room(crowd::kind());
        let workers = builder.start_workers().unwrap();
        let engine = Arc::new(Connection { world: self.world.clone(), node: id });
        self.nodes.push(super::start(builder, workers, id, String::new(), engine).unwrap());
    }

    fn add_client(&mut self, node: usize, room: usize) {
        let name = format!("c{}", self.clients.len());
        self.clients.extend(Client::start(
            &self.nodes[node],
            &self.rooms[room],
            name,
            self.is_talking.clone(),
        ));
    }

    fn fill_rooms(&mut self) {
        for room in 0..self.rooms.len() {
            (0..self.nodes.len()).for_each(|node| self.add_client(node, room));
        }
    }

    fn remove_node(&mut self, index: usize) -> Runtime {
        let node = self.nodes.remove(index);
        self.stopped.insert(node.node());
        node
    }

    fn crash(&mut self, index: usize) {
        let node = self.remove_node(index);
        self.world.state.lock().cut_off.insert(node.node());
        self.clients.iter().filter(|client| client.node == node.node()).for_each(Client::hang_up);
        tokio::spawn(async move { node.shutdown().await });
    }

    fn drain(&mut self, index: usize) {
        let node = self.remove_node(index);
        tokio::spawn(async move {
            node.drain(seconds(20)).await;
            node.shutdown().await;
        });
    }

    /// Applies `fault` now, and undoes it after a while.
    fn for_a_while(&self, longest: u64, fault: impl Fn(&mut world::State, bool) + Send + 'static) {
        let world = self.world.clone();
        fault(&mut world.state.lock(), true);
        tokio::spawn(async move {
            sleep(Duration::from_millis(fastrand::u64(..longest * 1000))).await;
            fault(&mut world.state.lock(), false);
        });
    }

    async fn step(&mut self) {
        let (node, room) = (fastrand::usize(..self.nodes.len()), fastrand::usize(..self.rooms.len()));
        let id = self.nodes[node].node();
        let toggle =
            move |set: &mut BTreeSet<NodeId>, is_on| if is_on { set.insert(id) } else { set.remove(&id) };
        match fastrand::u8(..24) {
            0 if self.nodes.len() > 2 => self.crash(node),
            1 if self.nodes.len() > 2 => self.drain(node),
            0..=2 if self.nodes.len() < 5 => self.add_node(),
            3 => self.for_a_while(12, move |state, is_on| _ = toggle(&mut state.cut_off, is_on)),
            4 => self.for_a_while(12, move |state, is_on| _ = toggle(&mut state.deaf, is_on)),
            5 => self.for_a_while(7, |state, is_on| state.is_leaderless = is_on),
            6 => {
                if let Some(vandal) =
                    self.nodes[node].join(&self.rooms[room], format!("v{}", fastrand::u32(..)))
                {
                    vandal.send("panic").await;
                }
            }
            7..=12 => self.clients[fastrand::usize(..self.clients.len())].hang_up(),
            _ => self.add_client(node, room),
        }
        sleep(Duration::from_millis(fastrand::u64(..1200))).await;
    }

    /// Lets everything settle, then checks every room.
    async fn finish(&self) -> Result<Vec<Witness>, String> {
        self.is_talking.store(false, Ordering::Relaxed);
        sleep(seconds(15)).await;
        self.world.state.lock().loss = 0.0;
        sleep(seconds(25)).await;

        let witnesses = |room: Option<&RoomId>| {
            let members = self.clients.iter().filter(|client| room.is_none_or(|room| client.room == *room));
            members.map(|client| client.witness.lock().clone()).collect::<Vec<_>>()
        };
        let everybody = witnesses(None);
        for room in &self.rooms {
            let members = witnesses(Some(room));
            check_history(&crowd::replay(&self.nodes[0], room).await?, &members)
                .map_err(|fault| format!("in {room}: {fault}"))?;
        }
        // Only an outage of its own node, half a minute long, may cost a client its connection.
        let is_wronged = |client: &&Client| {
            !self.stopped.contains(&client.node)
                && client.close_code.lock().is_some_and(|code| code != Close::TRY_LATER)
        };
        if let Some(client) = self.clients.iter().find(is_wronged) {
            return Err(format!(
                "{} was closed with {:?}",
                client.witness.lock().name,
                client.close_code.lock()
            ));
        }

        self.clients.iter().for_each(Client::hang_up);
        sleep(seconds(15)).await;
        for node in &self.nodes {
            let shards: usize = node.cluster_nodes().iter().map(|node| node.shards).sum();
            if (node.active_rooms(), node.cluster_nodes().len(), shards) != (0, self.nodes.len(), 256) {
                return Err(format!(
                    "a node still has {} rooms and sees {:?}",
                    node.active_rooms(),
                    node.cluster_nodes()
                ));
            }
        }
        Ok(everybody)
    }
}

fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

fn in_world<T>(seed: u64, scenario: impl Future<Output = T>) -> T {
    fastrand::seed(seed);
    tokio::runtime::Builder::new_current_thread()
        .enable_time()
        .start_paused(true)
        .build()
        .unwrap()
        .block_on(scenario)
}

fn random_faults(seed: u64) -> Result<Vec<Witness>, String> {
    in_world(seed, async {
        let mut simulation = Simulation::start(3, 5).await;
        simulation.world.state.lock().loss = fastrand::f64() * 0.06;
        simulation.fill_rooms();
        for _ in 0..60 {
            simulation.step().await;
        }
        simulation.finish().await
    })
}

#[test]
fn histories_hold_under_loss_delay_and_crashes() {
    let setting = |name, default| std::env::var(name).map_or(default, |value| value.parse::<u64>().unwrap());
    let first = setting("WAYPOST_SIMULATION_SEED", 1);
    for seed in first..first + setting("WAYPOST_SIMULATION_RUNS", 4) {
        println!("seed {seed}");
        let witnesses =
            random_faults(seed).unwrap_or_else(|fault| panic!("WAYPOST_SIMULATION_SEED={seed}: {fault}"));
        assert!(witnesses.iter().map(|witness| witness.received.len()).sum::<usize>() > 500);
    }
}

#[test]
fn a_seed_gives_the_same_history_every_time() {
    assert!(random_faults(0).unwrap() == random_faults(0).unwrap());
}

#[test]
fn only_the_fence_stops_an_owner_that_has_missed_its_eviction() {
    let with_stale_owner = |is_unfenced| {
        in_world(1, async {
            let mut simulation = Simulation::start(3, 8).await;
            simulation.fill_rooms();
            sleep(seconds(2)).await;
            simulation.world.state.lock().is_unfenced = is_unfenced;
            simulation.world.state.lock().deaf.insert(simulation.nodes[0].node());
            sleep(seconds(15)).await;
            simulation.world.state.lock().deaf.clear();
            simulation.finish().await.map(drop)
        })
    };
    assert_eq!(with_stale_owner(false), Ok(()));
    assert!(with_stale_owner(true).is_err());
}

#[test]
fn nobody_is_announced_as_leaving_unless_their_node_has_gone() {
    in_world(2, async {
        let mut simulation = Simulation::start(4, 8).await;
        simulation.fill_rooms();
        for fault in
            [Simulation::crash, Simulation::drain, |simulation: &mut Simulation, _| simulation.add_node()]
        {
            sleep(seconds(10)).await;
            fault(&mut simulation, 0);
        }
        let witnesses = simulation.finish().await.unwrap();
        let survivors: Vec<_> = witnesses.iter().filter(|witness| witness.is_connected).collect();
        assert_eq!(survivors.len(), 2 * 8);
        assert!(survivors.iter().all(|a| survivors.iter().all(|b| !a.departures.contains(&b.name))));
    });
}

#[test]
fn an_outage_holds_joins_then_fails_readiness_then_closes_and_is_recovered_from() {
    in_world(3, async {
        let mut simulation = Simulation::start(2, 4).await;
        simulation.fill_rooms();
        sleep(seconds(2)).await;
        simulation.world.state.lock().is_leaderless = true;
        let seen = |simulation: &Simulation| {
            simulation.clients.iter().map(|client| client.witness.lock().received.len()).sum::<usize>()
        };
        let closed = |simulation: &Simulation| {
            simulation.clients.iter().filter(|client| *client.close_code.lock() == Some(1013)).count()
        };
        sleep(seconds(4)).await;
        let (before, node) = (seen(&simulation), simulation.nodes[0].clone());
        assert!(node.core.sessions.holds_joins() && node.problems().is_empty());
        sleep(seconds(7)).await;
        assert!(node.problems()[0].contains("NATS"));
        sleep(seconds(17)).await;
        assert_eq!((seen(&simulation), closed(&simulation), node.cluster_nodes().len()), (before, 0, 2));
        sleep(seconds(3)).await;
        assert_eq!(closed(&simulation), 8);

        simulation.world.state.lock().is_leaderless = false;
        sleep(seconds(3)).await;
        assert!(!node.core.sessions.holds_joins() && node.problems().is_empty());
        simulation.fill_rooms();
        sleep(seconds(2)).await;
        simulation.finish().await.unwrap();
    });
}

#[test]
fn a_broadcast_crosses_to_each_node_once() {
    in_world(4, async {
        let simulation = Simulation::start(3, 1).await;
        let (room, nodes) = (&simulation.rooms[0], &simulation.nodes);
        let owner = nodes[0].core.placement.route(room.shard()).unwrap().owner;
        let members: Vec<_> =
            (0..30).map(|index| nodes[index % 3].join(room, index.to_string()).unwrap()).collect();
        sleep(seconds(3)).await;
        members[nodes.iter().position(|node| node.node() == owner).unwrap()].send("op needle 0").await;
        sleep(seconds(3)).await;
        for node in nodes.iter().map(Runtime::node) {
            let packets = &simulation.world.state.lock().packets;
            // A link sends a packet again when the network has reordered it.
            let mut seen = BTreeSet::new();
            let copies = packets.iter().filter(|(to, _)| *to == node).map(|(_, bytes)| {
                let packet: super::link::Packet = prost::Message::decode(&bytes[..]).unwrap();
                let copies = bytes.windows(6).filter(|bytes| bytes == b"needle").count();
                if copies > 0 && seen.insert((packet.from, packet.counter)) { copies } else { 0 }
            });
            assert_eq!(copies.sum::<usize>(), usize::from(node != owner));
        }
    });
}

#[test]
fn members_of_a_returning_node_catch_up_on_an_outbox_and_no_more() {
    for (missed, outcome) in [(128, Ok(128)), (129, Err(Close::RESTART))] {
        in_world(5, async {
            let simulation = Simulation::start(2, 1).await;
            let (room, nodes) = (&simulation.rooms[0], &simulation.nodes);
            let [writer, reader] = [0, 1].map(|node| nodes[node].join(room, node.to_string()).unwrap());
            sleep(seconds(3)).await;
            simulation.world.state.lock().cut_off.insert(nodes[1].node());
            sleep(seconds(12)).await;
            // Each weighs a 128th of the outbox.
            let message = "x".repeat((64 << 10) - 64);
            for _ in 0..missed {
                writer.send(&*message).await;
            }
            sleep(seconds(3)).await;
            simulation.world.state.lock().cut_off.clear();
            let mut heard = Ok(0);
            while let (Ok(count), Ok(next)) = (heard, tokio::time::timeout(seconds(20), reader.recv()).await)
            {
                heard = next
                    .map(|next| count + usize::from(next.as_text() == Some(&message)))
                    .map_err(|close| close.code());
            }
            assert_eq!(heard, outcome);
        });
    }
}
