//! Every `expect` in the Lifeline test vectors, which are read from the folder named by `WAYPOST_SHARED`.
//!
//! These are unit tests because the vectors set the clock, the nonces and the chains, which the
//! public API does not let a caller do.

mod direct;
mod groups;
mod transport;

use std::path::Path;

use serde_json::Value;
use tempfile::TempDir;
use waypost_runtime::store::{Kv, SledStore, StoreSettings};

use crate::endpoint::Machine;
use crate::{EndpointOptions, Error, Identity, Message, Received, Refusal, ids};

fn load(file: &str) -> Value {
    let shared =
        std::env::var_os("WAYPOST_SHARED").expect("WAYPOST_SHARED must name the folder of test data");
    let path = Path::new(&shared).join("vectors/lifeline").join(file);
    serde_json::from_slice(&std::fs::read(&path).unwrap_or_else(|error| panic!("{path:?}: {error}"))).unwrap()
}

fn list(value: &Value) -> &[Value] {
    let items = value.as_array().unwrap();
    assert!(!items.is_empty());
    items
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

fn bytes<const N: usize>(value: &Value) -> [u8; N] {
    ids::sized("a vector", &ids::decode("a vector", text(value)).unwrap()).unwrap()
}

fn now(case: &Value) -> u64 {
    case["now"].as_u64().unwrap()
}

fn identity(name: &str) -> Identity {
    Identity::from_secret_json(&load("identities.json")["identities"][name].to_string()).unwrap()
}

fn verdict<T>(outcome: &Result<T, Refusal>) -> &'static str {
    outcome.as_ref().map_or_else(|refusal| refusal.reason().as_str(), |_| "ok")
}

/// An endpoint on a store of its own, which checks that each refusal leaves the store as it was.
struct Subject {
    machine: Machine,
    kv: Kv,
    _directory: TempDir,
}

impl Subject {
    fn new(identity: Identity) -> Self {
        let directory = TempDir::new().unwrap();
        let kv = Kv::new(SledStore::open(directory.path(), &StoreSettings::default()).unwrap(), "lifeline");
        Self {
            machine: Machine::new(kv.clone(), identity, EndpointOptions::default()),
            kv,
            _directory: directory,
        }
    }

    fn run<T>(&mut self, operation: impl FnOnce(&mut Machine) -> Result<T, Error>) -> Result<T, Refusal> {
        let contents = || self.kv.scan([]).map(Result::unwrap).collect::<Vec<_>>();
        let before = contents();
        let outcome = self.machine.attempt(operation);
        futures::executor::block_on(self.machine.commit()).unwrap();
        outcome.map_err(|error| {
            assert_eq!(contents(), before, "{error} changed the store");
            error.refusal().unwrap().clone()
        })
    }

    /// Opens a case's message and compares the outcome with all that the case says of it.
    fn check(&mut self, name: &Value, case: &Value) -> Option<Received> {
        let message = Message::parse(&case["message"].to_string());
        let outcome = message.and_then(|message| self.run(|machine| machine.open(&message, now(case))));
        assert_eq!(verdict(&outcome), case["expect"], "{name}");
        let received = outcome.ok()?;
        let found = [
            ("type", received.payload.type_name().into()),
            ("content", received.payload.content().into()),
            ("payload", received.payload.fields().clone().into()),
            ("senderFp", Value::from(received.sender.to_string())),
        ];
        for (field, value) in found {
            assert!(case.get(field).is_none_or(|expected| *expected == value), "{name}: {field} is {value}");
        }
        Some(received)
    }
}
