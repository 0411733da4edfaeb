//! The LocalBolt protocol for Waypost.
