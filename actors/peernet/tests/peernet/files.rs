use std::os::unix::fs::PermissionsExt;

use waypost_peernet::{Announce, Identity, PublicKey, Term, parse_trust_file};

#[test]
fn an_identity_is_created_once_and_kept_private() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("peernet/identity.keys");
    let keys = std::thread::scope(|scope| {
        let racers = [(); 4].map(|()| scope.spawn(|| Identity::load_or_create(&path).unwrap().public_key()));
        racers.map(|racer| racer.join().unwrap())
    });
    assert_eq!(keys, [Identity::load(&path).unwrap().public_key(); 4]);
    assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o600);
}

#[test]
fn a_damaged_identity_is_reported_and_left_alone() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("identity.keys");
    let good = Identity::generate().to_key_file().to_vec();
    let flipped = |index: usize| [&good[..index], &[good[index] ^ 3], &good[index + 1..]].concat();
    for (bytes, complaint) in [
        (flipped(0), "PNID"),
        (flipped(4), "version is 1"),
        (flipped(10), "does not belong"),
        (good[..70].to_vec(), "71 bytes"),
        ([&good[..], b"\n"].concat(), "71 bytes"),
    ] {
        std::fs::write(&path, &bytes).unwrap();
        let error = Identity::load_or_create(&path).unwrap_err().to_string();
        assert!(error.contains(complaint) && error.contains("identity.keys"), "{error}");
        assert_eq!(std::fs::read(&path).unwrap(), bytes);
    }
}

#[test]
fn debug_output_has_no_private_key() {
    let identity = Identity::from_private_key(&[0x5a; 32]);
    assert_eq!(format!("{identity:?}"), format!("Identity {{ public: {:?}, .. }}", identity.public_key()));
}

#[test]
fn an_elixir_trust_file_is_read() {
    let entry = |byte: &str, label| {
        let added_at = r#"{":__struct__":{"$atom":"Elixir.DateTime"},":microsecond":{"$tuple":[1,6]}}"#;
        format!(r#"{{":added_at":{added_at},":label":{label},":pubkey":{{"$hex":"{}"}}}}"#, byte.repeat(32))
    };
    let file = Term::from_json(&format!("[{},{}]", entry("ff", "null"), entry("61", r#""desk""#))).unwrap();
    let expected = [(PublicKey::from([0xff; 32]), None), ([0x61; 32].into(), Some("desk".to_owned()))];
    assert_eq!(parse_trust_file(&file.to_bytes()).unwrap(), expected);
    assert!(parse_trust_file(b"not a term").is_err());
}

#[test]
fn an_announcement_is_exactly_39_bytes() {
    let announce = Announce { key: [9; 32].into(), port: 7100 };
    let bytes = announce.to_bytes();
    assert_eq!((bytes.len(), Announce::parse(&bytes)), (39, Some(announce)));
    for bad in [bytes[..38].to_vec(), [&bytes[..], &[0]].concat(), [b"PNET\x02", &bytes[5..]].concat()] {
        assert_eq!(Announce::parse(&bad), None);
    }
}
