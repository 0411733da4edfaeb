//! Every target on its seeds, and on seeded edits of them. Add what the fuzzer finds to the seeds.

use fastrand::Rng;

use crate::TARGETS;
use crate::target::{Target, block_on};

fn edit(input: &mut Vec<u8>, rng: &mut Rng) {
    const TOKENS: [&[u8]; 8] =
        [b"\"", b"null", b"-1", b"18446744073709551615", b"\\ud83d", b"[", b"\0", b"\xff\xff\xff\xff"];
    let start = rng.usize(..=input.len());
    let end = input.len().min(start + rng.usize(..4).pow(3));
    let replacement = match rng.u8(..4) {
        0 => Vec::new(),
        1 => input[start..end].repeat(2),
        2 => TOKENS[rng.usize(..TOKENS.len())].to_vec(),
        _ => (start..end).map(|_| rng.u8(..)).collect(),
    };
    input.splice(start..end, replacement);
}

#[test]
fn no_edit_of_a_valid_input_finds_a_fault() {
    for target in TARGETS {
        let (seeds, mut rng) = ((target.seeds)(), Rng::with_seed(1));
        seeds.iter().for_each(|seed| target.run(seed));
        for _ in 0..100 {
            let mut input = seeds[rng.usize(..seeds.len())].clone();
            (0..rng.u8(1..4)).for_each(|_| edit(&mut input, &mut rng));
            target.run(&input);
        }
    }
}

#[test]
#[should_panic(expected = "in a task")]
fn a_panic_that_is_caught_is_a_fault_too() {
    let check = |_: &[u8]| drop(block_on(async { tokio::spawn(async { panic!("in a task") }).await }));
    Target { name: "faulty", seeds: Vec::new, check }.run(b"");
}

#[test]
fn the_scripted_seeds_get_past_pairing_and_the_handshake() {
    for seed in (crate::device::DEVICE.seeds)() {
        assert_eq!(crate::device::play(&seed), 5);
    }
    for seed in (crate::peernet::SESSION.seeds)() {
        assert!(block_on(waypost_peernet::fuzz::play(&seed)) >= 2);
    }
}
