use waypost_peernet::{Term, TermError};

const FRAME: usize = 1 << 20;

/// Decodes, and checks that doing so never held more than a frame.
fn decode(bytes: Vec<u8>) -> Result<Term, TermError> {
    assert!(bytes.len() <= FRAME);
    let bytes = bytes::Bytes::from(bytes);
    let _shared = bytes.clone();
    let mut result = None;
    let peak = allocation_counter::measure(|| result = Some(Term::from_bytes(bytes))).bytes_max;
    assert!(peak <= FRAME as u64, "held {peak} bytes");
    result.unwrap()
}

fn counted(tag: u8, count: usize, body: impl IntoIterator<Item = u8>) -> Vec<u8> {
    [131, tag].into_iter().chain((count as u32).to_be_bytes()).chain(body).collect()
}

fn compressed(claimed: usize, term: &[u8]) -> Vec<u8> {
    counted(80, claimed, miniz_oxide::deflate::compress_to_vec_zlib(&term[1..], 1))
}

#[test]
fn a_count_that_the_frame_cannot_hold_is_refused() {
    for tag in [77, 105, 108, 109, 111, 112, 116] {
        let result = decode(counted(tag, u32::MAX as usize, [106; 64]));
        assert!(matches!(result, Err(TermError::Malformed(_))), "tag {tag}");
    }
}

#[test]
fn a_million_tiny_elements_cost_nothing() {
    assert!(decode(counted(108, 1_000_000, vec![106; 1_000_001])).is_ok());
}

#[test]
fn nesting_stops_at_the_limit() {
    let map = [116, 0, 0, 0, 1];
    for (open, close) in [(&[104, 1][..], &[][..]), (&[108, 0, 0, 0, 1], &[106]), (&map, &[106])] {
        let nested = |depth| decode([vec![131], open.repeat(depth), vec![106], close.repeat(depth)].concat());
        let deepest = nested(Term::MAX_DEPTH).unwrap();
        assert_eq!(Term::from_json(&deepest.to_json()).unwrap(), deepest);
        let _ = deepest.deserialize::<serde_json::Value>();
        assert_eq!(nested(Term::MAX_DEPTH + 1), Err(TermError::TooDeep));
        assert_eq!(nested(150_000), Err(TermError::TooDeep));
    }
    assert_eq!(Term::from_json(&("[".repeat(2000) + &"]".repeat(2000))), Err(TermError::TooDeep));
}

#[test]
fn maps_share_one_budget() {
    let pairs = |count: u32| (0..count).flat_map(|key| [&[98][..], &key.to_be_bytes(), &[106]].concat());
    assert!(decode(counted(116, 131_072, pairs(131_072))).is_ok());
    assert_eq!(decode(counted(116, 131_073, pairs(131_073))), Err(TermError::TooLarge));
    let claim = &counted(116, 100_000, [])[1..];
    assert_eq!(decode([vec![131], claim.repeat(200), vec![106; 200_000]].concat()), Err(TermError::TooLarge));
}

#[test]
fn inflation_stops_at_the_frame_limit() {
    let zeros = |count| counted(109, count, vec![0; count]);
    assert_eq!(decode(compressed(1_000_005, &zeros(1_000_000))), Ok(Term::binary(vec![0; 1_000_000])));
    assert_eq!(decode(compressed(2 * FRAME + 5, &zeros(2 * FRAME))), Err(TermError::TooLarge));
    for lie in [100, 1_000_006] {
        assert!(matches!(decode(compressed(lie, &zeros(1_000_000))), Err(TermError::Malformed(_))));
    }
    let inner = compressed(15, &zeros(10));
    assert!(decode(compressed(inner.len() - 1, &inner)).is_err());
}
