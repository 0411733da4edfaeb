//! The lifeline protocol through the binary.
