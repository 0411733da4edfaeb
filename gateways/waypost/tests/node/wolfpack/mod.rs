//! The wolfpack protocol through the binary.
