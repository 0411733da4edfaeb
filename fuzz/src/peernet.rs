//! PeerNet's terms, envelopes, handshakes and key files.

use waypost_peernet::{Announce, Identity, Term, fuzz, parse_trust_file};

use crate::target::Target;

pub(crate) const TERMS: Target = Target { name: "peernet", seeds, check };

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
    let (value, atom) =
        (Term::from_json(json).expect("JSON"), |name| Term::atom(name).expect("a short name"));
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
