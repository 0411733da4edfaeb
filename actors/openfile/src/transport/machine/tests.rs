use super::*;

fn machine() -> Machine {
    Machine::new(Arc::new(TransportOptions::new("game", "ann")))
}

/// An op whose message has this many bytes.
fn op(bytes: usize) -> Op {
    let padding = bytes - Draft::new("op").raw("op", r#"{"a":""}"#).finish().len();
    Op::new(&format!(r#"{{"a":"{}"}}"#, "x".repeat(padding))).unwrap()
}

#[test]
fn a_message_may_have_2_mib_and_the_queue_8() {
    let (mut machine, largest) = (machine(), op(2 << 20));
    assert_eq!(machine.send_op(&op((2 << 20) + 1)), Err(Error::TooLarge(2 << 20)));
    (0..3).for_each(|_| machine.send_op(&largest).unwrap());
    machine.send_op(&op((2 << 20) - 1)).unwrap();
    assert_eq!([(); 2].map(|()| machine.send_op(&op(100))), [Ok(()), Err(Error::QueueFull)]);
}

#[test]
fn reading_stops_while_4_mib_of_events_wait() {
    for (bytes, is_reading) in [((4 << 20) - 1, true), (4 << 20, false)] {
        let mut machine = machine();
        machine.emit(Event::PeerLeft(String::new()), bytes - EVENT_OVERHEAD);
        assert_eq!(machine.wants_input(), is_reading);
        assert!(machine.poll_event().is_some() && machine.wants_input());
    }
}
