//! The peernet protocol through the binary.
