//! PeerNet's terms, envelopes, handshakes, key files and sessions.

use waypost_peernet::{Announce, Identity, Term, fuzz, parse_trust_file};

use crate::target::{Target, block_on};

pub(crate) const TERMS: Target = Target { name: "peernet", seeds, check };

pub(crate) const SESSION: Target =
    Target { name: "peernet-session", seeds: session_seeds, check: |input| _ = block_on(fuzz::play(input)) };

fn check(input: &[u8]) {
    let from_json = str::from_utf8(input).ok().and_then(|text| Term::from_json(text).ok());
    for term in Term::from_bytes(input.to_vec()).into_iter().chain(from_json) {
        let _ = term.deserialize::<serde_json::Value>();
        assert_eq!(Term::from_bytes(term.to_bytes()).as_ref(), Ok(&term));
        assert_eq!(Term::from_json(&term.to_json()).as_ref(), Ok(&term));
    }
    fuzz::check_envelope(input);
    fuzz::check_handshake(input);
    let _ = (Announce::parse(input), parse_trust_file(input), Identity::from_key_file(input));
}

fn seeds() -> Vec<Vec<u8>> {
    let json = r#"{"a":[1,-70000,1.5,null,true,"é"],"big":123456789012345678901234567890}"#;
    let value = Term::from_json(json).expect("JSON");
    let terms = [
        Term::tuple([atom("call"), value.clone(), atom("echo"), value.clone()]),
        Term::tuple([atom("reply"), Term::nil(), Term::tuple([atom("error"), value])]),
        Term::tuple([atom("ping"), Term::binary([1; 8])]),
        Term::binary([9; 32]),
        Term::binary([9; 64]),
        Term::binary([9; 96]),
    ];
    let pid = b"\x83\x58\x77\x01n\0\0\0\x01\0\0\0\x02\0\0\0\x03";
    let compressed = b"\x83\x50\0\0\0\x02\x78\x9c\x4b\x64\x04\0\0\xc5\0\x63";
    let key_file = Identity::from_private_key(&[1; 32]).to_key_file();
    let others = [json.as_bytes(), pid, compressed, &key_file].map(<[u8]>::to_vec);
    terms.iter().map(Term::to_bytes).chain(others).collect()
}

fn session_seeds() -> Vec<Vec<u8>> {
    let call = |id: u8, handle, args| Term::tuple([atom("call"), id.into(), atom(handle), args]);
    let relayed = |key: Term| call(2, "hub", Term::tuple([key, atom("slow"), Term::nil()]));
    let reply = Term::tuple([atom("reply"), 1.into(), Term::tuple([atom("ok"), "value".into()])]);
    let scripts = [
        [call(1, "slow", 7.into()), call(1, "absent", Term::nil()), Term::tuple([atom("ping"), "n".into()])],
        [
            relayed(fuzz::player().public_key().into()),
            reply,
            Term::tuple([atom("pong"), Term::binary([0; 8])]),
        ],
        [
            relayed(Term::binary([9; 32])),
            Term::tuple([atom("send"), atom("slow"), 1.into()]),
            relayed(Term::nil()),
        ],
    ];
    let framed = |term: &Term| [vec![term.to_bytes().len() as u8], term.to_bytes()].concat();
    scripts.iter().map(|script| script.iter().flat_map(framed).collect()).collect()
}

fn atom(name: &str) -> Term {
    Term::atom(name).expect("a short name")
}
