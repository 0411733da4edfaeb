use serde_json::Value;

use super::*;
use crate::frame::wrap_handshake;

fn anyone(_: &PublicKey) -> Result<(), CloseReason> {
    Ok(())
}

/// Runs a handshake, passing each message through `tamper` with its number.
fn shake(tamper: impl Fn(u8, &mut Vec<u8>)) -> Result<(Established, Established), CloseReason> {
    let (dialer, mut m1) = AwaitingM2::start(Identity::generate());
    tamper(1, &mut m1);
    let (acceptor, mut m2) = AwaitingM1.handle_m1(&m1, &Identity::generate(), Identity::generate)?;
    tamper(2, &mut m2);
    let (dialer, mut m3) = dialer.handle_m2(&m2, &Identity::generate(), anyone)?;
    tamper(3, &mut m3);
    Ok((dialer, acceptor.handle_m3(&m3, anyone)?))
}

#[test]
fn a_change_to_any_byte_or_length_fails_the_handshake() {
    let (dialer, acceptor) = shake(|_, _| {}).unwrap();
    assert_eq!(dialer.hash, acceptor.hash);
    for (target, length) in [(1, 32), (2, 96), (3, 64)] {
        for index in 0..length {
            let flipped = shake(|number, message| {
                if number == target {
                    message[index] ^= 1;
                }
            });
            assert_eq!(flipped.err(), Some(CloseReason::BadTag), "M{target}, byte {index}");
        }
        for wrong in [0, length - 1, length + 1] {
            let resized = shake(|number, message| {
                if number == target {
                    message.resize(wrong, 0);
                }
            });
            assert_eq!(resized.err(), Some(CloseReason::BadHandshake), "M{target}, {wrong} bytes");
        }
    }
}

#[test]
fn an_all_zero_ephemeral_key_is_refused() {
    for target in [1, 2] {
        let zeroed = shake(|number, message| {
            if number == target {
                message[..32].fill(0);
            }
        });
        assert_eq!(zeroed.err(), Some(CloseReason::BadHandshake));
    }
}

#[test]
#[ignore = "run by make conformance"]
fn conformance_with_the_recorded_session_is_byte_for_byte() {
    let folder = std::env::var("WAYPOST_SHARED").expect("WAYPOST_SHARED names the folder of vectors");
    let file = std::fs::read(format!("{folder}/vectors/peernet/handshake.json")).unwrap();
    let vector: Value = serde_json::from_slice(&file).unwrap();
    let bytes = |value: &Value| hex::decode(value.as_str().unwrap()).unwrap();
    let key = |side: &str, kind: &str| {
        let private = bytes(&vector[side][format!("{kind}_private")]);
        let identity = Identity::from_private_key(&private.try_into().unwrap());
        assert_eq!(identity.public_key().to_string(), vector[side][format!("{kind}_public")]);
        identity
    };
    let check = |index: usize, message: &[u8], hash: [u8; 32]| {
        let step = &vector["handshake"][index];
        assert_eq!(message, bytes(&step["message"]));
        assert_eq!(wrap_handshake(message), bytes(&step["frame"]));
        assert_eq!(hash[..], bytes(&step["h_after"]));
    };

    let (dialer, m1) = AwaitingM2::start(key("initiator", "ephemeral"));
    check(0, &m1, dialer.transcript.hash);
    let (acceptor, m2) =
        AwaitingM1.handle_m1(&m1, &key("responder", "static"), || key("responder", "ephemeral")).unwrap();
    check(1, &m2, acceptor.transcript.hash);
    let (dialer, m3) = dialer.handle_m2(&m2, &key("initiator", "static"), anyone).unwrap();
    check(2, &m3, dialer.hash);
    let acceptor = acceptor.handle_m3(&m3, anyone).unwrap();
    assert_eq!(dialer.peer, key("responder", "static").public_key());
    assert_eq!(acceptor.peer, key("initiator", "static").public_key());

    let (mut dialer, mut acceptor) = (dialer.channel, acceptor.channel);
    assert_eq!(dialer.sending_key(), bytes(&vector["key_initiator_to_responder"]));
    assert_eq!(acceptor.sending_key(), bytes(&vector["key_responder_to_initiator"]));
    let frames = vector["transport"].as_array().unwrap();
    assert_eq!(frames.len(), 7);
    for frame in frames {
        let (from, to) = match frame["from"] == "initiator" {
            true => (&mut dialer, &mut acceptor),
            false => (&mut acceptor, &mut dialer),
        };
        let plaintext = bytes(&frame["plaintext"]);
        assert_eq!(from.send(|out| out.extend(&plaintext)), Ok(true));
        assert_eq!(from.unsent(), bytes(&frame["frame"]));
        to.read_buffer().unwrap().extend(from.unsent());
        from.handle_written(from.unsent().len());
        assert_eq!(to.poll_plaintext().unwrap().unwrap(), plaintext);
    }
}
