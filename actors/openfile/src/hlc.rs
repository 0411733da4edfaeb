//! Hybrid logical clock values, which are too large for a float.

/// The value of a JSON number that is digits only and fits in 63 bits. Anything else is no clock.
pub(crate) fn parse(raw: Option<&str>) -> Option<u64> {
    raw.filter(|raw| raw.bytes().all(|byte| byte.is_ascii_digit()))?
        .parse::<i64>()
        .ok()
        .map(i64::unsigned_abs)
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_plain_63_bit_integers_count() {
        assert_eq!(super::parse(Some("9223372036854775807")), Some((1 << 63) - 1));
        assert_eq!(super::parse(Some("0")), Some(0));
        for raw in ["9223372036854775808", "-0", "1.0", "1e3", "\"1\"", "null"] {
            assert_eq!(super::parse(Some(raw)), None, "{raw}");
        }
    }
}
