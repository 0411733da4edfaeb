//! The devices that this one trusts.

use std::sync::Arc;

use prost::Message;
use waypost_runtime::store::Kv;

use super::Transaction;
use super::records::{self, PairingRecord};
use crate::crypto::{SecretKey, SharedSecret};
use crate::limits::MAX_PAIRINGS;
use crate::{DeviceInfo, Error, Pairing, PeerId};

/// A pairing with its secret.
#[derive(Clone)]
pub(crate) struct Partner {
    pub(crate) pairing: Pairing,
    pub(crate) secret: SharedSecret,
}

impl Partner {
    pub(crate) fn new(pairing: Pairing, key: &SecretKey) -> Result<Self, Error> {
        Ok(Self { secret: key.agree(&pairing.device.public_key)?, pairing })
    }
}

impl Transaction {
    /// Stores a pairing in place of any with the same id, key or peer.
    pub(crate) fn pair(&mut self, partner: Partner) -> Result<(), Error> {
        let Pairing { device, peer, address } = partner.pairing.clone();
        self.unpair(|old| old.device.clashes_with(&device) || (peer.is_some() && old.peer == peer));
        if self.head.partners.len() >= MAX_PAIRINGS {
            return Err(Error::Exhausted("the list of paired devices"));
        }
        let record = PairingRecord {
            device_id: device.device_id,
            device_name: device.device_name,
            public_key: device.public_key.to_string(),
            peer: peer.map(|peer| peer.to_string()),
            address,
        };
        self.batch.put(records::pairing_key(&record.device_id), record.encode_to_vec());
        Arc::make_mut(&mut self.head.partners).push(partner);
        Ok(())
    }

    /// Removes and returns the pairings that `matches` picks. Their events stay.
    pub(crate) fn unpair(&mut self, matches: impl Fn(&Pairing) -> bool) -> Vec<Pairing> {
        let removed =
            Arc::make_mut(&mut self.head.partners).extract_if(.., |partner| matches(&partner.pairing));
        let removed: Vec<_> = removed.map(|partner| partner.pairing).collect();
        for pairing in &removed {
            self.batch.delete(records::pairing_key(&pairing.device.device_id));
        }
        removed
    }
}

pub(super) fn load(kv: &Kv, key: &SecretKey) -> Result<Vec<Partner>, Error> {
    let read = |stored: Result<_, Error>| {
        let PairingRecord { device_id, device_name, public_key, peer, address } = stored?;
        let device = DeviceInfo { device_id, device_name, public_key: public_key.parse()? };
        Partner::new(Pairing { device, peer: peer.map(PeerId::new), address }, key)
    };
    records::scan(kv, b"p", b"p").map(read).collect()
}
