use std::collections::BTreeMap;

use proptest::collection::{btree_map, vec};
use proptest::prelude::*;
use waypost_peernet::{Term, Value};

/// A tree with an encoder of its own, which can choose the format's older and longer spellings.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Model {
    Atom(String),
    Integer(i128),
    Float(u64),
    Binary(Vec<u8>),
    List(Vec<Self>),
    Tuple(Vec<Self>),
    Map(BTreeMap<Self, Self>),
}

impl Model {
    fn build(&self) -> Term {
        match self {
            Self::Atom(name) => Term::atom(name).unwrap(),
            Self::Integer(value) => Term::from(*value),
            Self::Float(bits) => Term::float(f64::from_bits(*bits)).unwrap(),
            Self::Binary(bytes) => Term::binary(bytes),
            Self::List(items) => Term::list(items.iter().map(Self::build)),
            Self::Tuple(items) => Term::tuple(items.iter().map(Self::build)),
            Self::Map(pairs) => Term::map(pairs.iter().map(|(k, v)| (k.build(), v.build()))).unwrap(),
        }
    }

    fn read(term: &Term) -> Self {
        match term.value() {
            Value::Atom(name) => Self::Atom(name),
            Value::Integer(value) => Self::Integer(value),
            Value::Float(value) => Self::Float(value.to_bits()),
            Value::Binary(bytes) => Self::Binary(bytes.into()),
            Value::List(items) => Self::List(items.iter().map(Self::read).collect()),
            Value::Tuple(items) => Self::Tuple(items.iter().map(Self::read).collect()),
            Value::Map(pairs) => {
                Self::Map(pairs.iter().map(|(k, v)| (Self::read(k), Self::read(v))).collect())
            }
            other => panic!("unexpected {other:?}"),
        }
    }

    fn spell_oddly(&self) -> Vec<u8> {
        let header = |tag: u8, count: usize| [&[tag][..], &(count as u32).to_be_bytes()].concat();
        match self {
            Self::Atom(name) => match name.chars().map(u8::try_from).collect::<Result<Vec<_>, _>>() {
                Ok(latin1) => [vec![115, latin1.len() as u8], latin1].concat(),
                Err(_) => [&[118][..], &(name.len() as u16).to_be_bytes(), name.as_bytes()].concat(),
            },
            Self::Integer(value) => {
                let digits = value.unsigned_abs().to_le_bytes();
                [&header(111, 18)[..], &[u8::from(*value < 0)], &digits, &[0, 0]].concat()
            }
            Self::Float(bits) => {
                let mut text = format!("c{:.20e}", f64::from_bits(*bits)).into_bytes();
                text.resize(32, 0);
                text
            }
            Self::Binary(bytes) => {
                [header(77, bytes.len()), vec![8 * u8::from(!bytes.is_empty())], bytes.clone()].concat()
            }
            Self::List(items) => {
                let cells = items.iter().flat_map(|item| [header(108, 1), item.spell_oddly()].concat());
                cells.chain(header(108, 0)).chain([107, 0, 0]).collect()
            }
            Self::Tuple(items) => {
                header(105, items.len()).into_iter().chain(items.iter().flat_map(Self::spell_oddly)).collect()
            }
            Self::Map(pairs) => {
                let reversed =
                    pairs.iter().rev().flat_map(|(k, v)| [k.spell_oddly(), v.spell_oddly()].concat());
                header(116, pairs.len()).into_iter().chain(reversed).collect()
            }
        }
    }
}

fn models() -> impl Strategy<Value = Model> {
    let integers =
        prop_oneof![any::<i128>(), any::<i64>().prop_map(i128::from), -300..70_000i128, Just(i128::MIN)];
    let scalars = prop_oneof![
        "nil|true|[a-z:$é]{0,6}|[λ📡]{250,255}".prop_map(Model::Atom),
        integers.prop_map(Model::Integer),
        any::<f64>().prop_filter("finite", |f| f.is_finite()).prop_map(|f| Model::Float(f.to_bits())),
        vec(any::<u8>(), 0..20).prop_map(Model::Binary),
        r"\$atom|\$map|:a|(?s:.{0,8})".prop_map(|text| Model::Binary(text.into_bytes())),
        vec((0..256i128).prop_map(Model::Integer), 0..9).prop_map(Model::List),
    ];
    scalars.prop_recursive(5, 64, 6, |inner| {
        prop_oneof![
            vec(inner.clone(), 0..6).prop_map(Model::List),
            vec(inner.clone(), 0..6).prop_map(Model::Tuple),
            btree_map(inner.clone(), inner, 0..4).prop_map(Model::Map),
        ]
    })
}

proptest! {
    #[test]
    fn terms_survive_bytes_and_json(model in models()) {
        let term = model.build();
        prop_assert_eq!(&Model::read(&Term::from_bytes(term.to_bytes()).unwrap()), &model);
        prop_assert_eq!(&Model::read(&Term::from_json(&term.to_json()).unwrap()), &model);
    }

    #[test]
    fn every_spelling_is_the_same_term(model in models()) {
        let odd = Term::from_bytes([vec![131], model.spell_oddly()].concat()).unwrap();
        prop_assert_eq!(&Model::read(&odd), &model);
        prop_assert_eq!(&odd, &model.build());
    }

    #[test]
    fn equality_and_repeated_keys_follow_the_value(a in models(), b in models(), same in any::<bool>()) {
        let b = if same { a.clone() } else { b };
        prop_assert_eq!(a.build() == b.build(), a == b);
        let map = [&[131, 116, 0, 0, 0, 2][..], &a.build().to_bytes()[1..], &[106], &b.spell_oddly(), &[106]];
        prop_assert_eq!(Term::from_bytes(map.concat()).is_err(), a == b);
    }

    #[test]
    fn no_prefix_of_a_term_is_a_term(model in models(), cut in any::<prop::sample::Index>()) {
        let bytes = model.build().to_bytes();
        prop_assert!(Term::from_bytes(bytes[..cut.index(bytes.len())].to_vec()).is_err());
    }

    #[test]
    fn damaged_bytes_are_refused_or_fully_usable(
        model in models(),
        odd in any::<bool>(),
        damage in vec((any::<prop::sample::Index>(), prop_oneof![0..4u8, 70..122u8, any::<u8>()]), 1..4),
    ) {
        let mut bytes = if odd { [vec![131], model.spell_oddly()].concat() } else { model.build().to_bytes() };
        for (index, byte) in damage {
            *index.get_mut(&mut bytes) = byte;
        }
        if let Ok(term) = Term::from_bytes(bytes) {
            let _ = term.deserialize::<serde_json::Value>();
            prop_assert_eq!(&Term::from_bytes(term.to_bytes()).unwrap(), &term);
            prop_assert_eq!(&Term::from_json(&term.to_json()).unwrap(), &term);
        }
    }
}

#[test]
fn terms_without_a_rust_equivalent_pass_through() {
    for (name, digits) in [
        ("pid", "5877016e000000010000000200000003".to_owned()),
        ("port", "5977016e0000000100000002".into()),
        ("wide port", "7877016e000000000000000100000002".into()),
        ("reference", "5a000177016e0000000100000002".into()),
        ("export", "7177016d7701666102".into()),
        ("fun", "7000000007010203".into()),
        ("bitstring", "4d0000000203ffa0".into()),
        ("improper list", "6c0000000161016102".into()),
        ("bignum", format!("6e1101{}", "07".repeat(17))),
    ] {
        let bytes = hex::decode(format!("83{digits}")).unwrap();
        let term = Term::from_bytes(bytes.clone()).unwrap();
        assert_eq!(term.value(), Value::Opaque, "{name}");
        assert_eq!(term.to_bytes(), bytes, "{name}");
        assert_eq!(term.to_json(), format!(r#"{{"$etf":"83{digits}"}}"#), "{name}");
    }
}

#[test]
fn values_that_erlang_cannot_hold_are_refused() {
    assert!(Term::float(f64::INFINITY).is_err());
    assert!(Term::atom(&"a".repeat(256)).is_err());
    assert!(Term::map([(1.into(), Term::nil()), (1.into(), Term::nil())]).is_err());
    assert!(Term::map([(1.into(), Term::nil()), (Term::float(1.0).unwrap(), Term::nil())]).is_ok());
}
