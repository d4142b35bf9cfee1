//! This device's signing key, and the devices and shares that its user has accepted.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Write};
use std::path::{Path, PathBuf};

use ed25519_dalek::SigningKey;
use serde::{Deserialize, Serialize};

use crate::remote::Label;
use crate::types::{Hash, Time};

const FILE: &str = "devices";
const FORMAT: u32 = 1;
const SIZE_LIMIT: u64 = 16 << 20;

/// A device's public key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct DeviceId(pub Hash);

impl DeviceId {
    pub fn fingerprint(&self) -> String {
        format!("{:.32}", Hash::of(&self.0.0))
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Trusted {
    pub key: DeviceId,
    pub name: String,
    /// When it was first trusted.
    pub time: Time,
}

#[derive(Serialize, Deserialize)]
pub struct Keyring {
    format: u32,
    secret: Hash,
    pub time: Time,
    pub known: Vec<Trusted>,
    /// Other devices' names for our share.
    pub shares: Vec<Label>,
    #[serde(skip)]
    dir: PathBuf,
}

impl Keyring {
    /// Reads the keyring in `dir`, or makes one. Callers take turns.
    pub fn open(dir: &Path, now: Time) -> io::Result<Self> {
        #[derive(Deserialize)]
        struct Head {
            format: u32,
        }
        let mut bytes = Vec::new();
        match File::open(dir.join(FILE)) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Self::create(dir, now),
            file => file?.take(SIZE_LIMIT).read_to_end(&mut bytes)?,
        };
        let why = match (
            serde_json::from_slice::<Head>(&bytes),
            serde_json::from_slice::<Self>(&bytes),
        ) {
            (Ok(Head { format }), _) if format > FORMAT => {
                format!("has format {format}; upgrade stashfs")
            }
            (_, Ok(keyring)) => {
                return Ok(Self {
                    dir: dir.into(),
                    ..keyring
                });
            }
            _ => "is damaged; unmount, remove it, and trust the other devices again".into(),
        };
        Err(io::Error::other(format!(".stashfs/{FILE} {why}")))
    }

    fn create(dir: &Path, time: Time) -> io::Result<Self> {
        let mut secret = Hash([0; 32]);
        getrandom::fill(&mut secret.0).map_err(|error| io::Error::other(error.to_string()))?;
        let keyring = Self {
            format: FORMAT,
            secret,
            time,
            known: Vec::new(),
            shares: Vec::new(),
            dir: dir.into(),
        };
        keyring.save().map(|()| keyring)
    }

    pub fn save(&self) -> io::Result<()> {
        let mut file = tempfile::NamedTempFile::new_in(self.dir.join("tmp"))?;
        file.write_all(&serde_json::to_vec(self)?)?;
        file.as_file().sync_all()?;
        fs::rename(file.path(), self.dir.join(FILE))?;
        File::open(&self.dir)?.sync_all()
    }

    pub(super) fn signer(&self) -> SigningKey {
        SigningKey::from_bytes(&self.secret.0)
    }

    pub fn id(&self) -> DeviceId {
        DeviceId(Hash(self.signer().verifying_key().to_bytes()))
    }

    pub fn trusts(&self, device: DeviceId) -> bool {
        self.known.iter().any(|known| known.key == device)
    }
}
