//! Pairing: how two devices come to know each other's keys.

pub(crate) mod actor;
mod session;

use serde::{Deserialize, Serialize, Serializer};

use crate::crypto::PublicKey;
use crate::limits::{MAX_NAME_BYTES, check_device_id};
use crate::{Error, PeerId};

/// Who a device is.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct DeviceInfo {
    /// The id in its events and in clocks.
    pub device_id: String,
    /// What its user calls it.
    pub device_name: String,
    /// The key that events for it are sealed to.
    pub public_key: PublicKey,
}

/// A device that this one trusts.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Pairing {
    /// Who it is.
    pub device: DeviceInfo,
    /// The peer it paired from, unless it paired over HTTP.
    pub peer: Option<PeerId>,
    /// Where to dial it, if this device joined it.
    pub address: Option<String>,
}

/// A device's request to join a pairing session.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "FlatJoinRequest")]
pub struct JoinRequest {
    /// The six digits that the initiator shows.
    pub code: String,
    /// Who asks.
    #[serde(flatten)]
    pub device: DeviceInfo,
}

/// How a request to join ended.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "FlatOutcome")]
#[non_exhaustive]
pub enum JoinOutcome {
    /// The initiator, described here, has stored the pairing.
    Accepted(DeviceInfo),
    /// Its user said no, or the session was ended.
    Rejected,
    /// The code's five minutes are over.
    Expired,
    /// No session has this code, or another device joined first.
    InvalidCode,
}

impl DeviceInfo {
    pub(crate) fn check(&self) -> Result<(), Error> {
        check_device_id(&self.device_id)?;
        if self.device_name.len() > MAX_NAME_BYTES {
            return Err(Error::Invalid(format!("a device name must be at most {MAX_NAME_BYTES} bytes long")));
        }
        self.public_key.check_order()
    }

    /// Whether the two cannot both be in one group.
    pub(crate) fn clashes_with(&self, other: &Self) -> bool {
        self.device_id == other.device_id || self.public_key == other.public_key
    }

    pub(crate) fn check_partner(&self, partner: &Self) -> Result<(), Error> {
        if self.clashes_with(partner) {
            return Err(Error::Invalid("a device cannot pair with its own id or key".into()));
        }
        partner.check()
    }
}

/// Reading through `flatten` would buffer every unknown field that a stranger adds.
#[derive(Deserialize)]
struct FlatJoinRequest {
    code: String,
    device_id: String,
    device_name: String,
    public_key: PublicKey,
}

impl From<FlatJoinRequest> for JoinRequest {
    fn from(FlatJoinRequest { code, device_id, device_name, public_key }: FlatJoinRequest) -> Self {
        Self { code, device: DeviceInfo { device_id, device_name, public_key } }
    }
}

#[derive(Serialize, Deserialize)]
struct FlatOutcome {
    status: String,
    device_id: Option<String>,
    device_name: Option<String>,
    public_key: Option<PublicKey>,
}

impl TryFrom<FlatOutcome> for JoinOutcome {
    type Error = &'static str;

    fn try_from(flat: FlatOutcome) -> Result<Self, Self::Error> {
        match (flat.status.as_str(), flat.device_id, flat.device_name, flat.public_key) {
            ("accepted", Some(device_id), Some(device_name), Some(public_key)) => {
                Ok(Self::Accepted(DeviceInfo { device_id, device_name, public_key }))
            }
            ("rejected", ..) => Ok(Self::Rejected),
            ("expired", ..) => Ok(Self::Expired),
            ("invalid_code", ..) => Ok(Self::InvalidCode),
            _ => Err("a pairing result has an unknown status, or is accepted without the device"),
        }
    }
}

impl Serialize for JoinOutcome {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let (status, device) = match self {
            Self::Accepted(device) => ("accepted", Some(device)),
            Self::Rejected => ("rejected", None),
            Self::Expired => ("expired", None),
            Self::InvalidCode => ("invalid_code", None),
        };
        FlatOutcome {
            status: status.to_owned(),
            device_id: device.map(|device| device.device_id.clone()),
            device_name: device.map(|device| device.device_name.clone()),
            public_key: device.map(|device| device.public_key),
        }
        .serialize(serializer)
    }
}
