//! The dashboard and the admin API behind it.
