//! Hosts on a bridge that leads nowhere else. The test's own thread is the host `192.0.2.254`.

use std::path::Path;

use nix::sched::{CloneFlags, unshare};

use super::{Mount, Scratch, sh};

pub struct Lan<'a>(&'a Scratch);

fn run(script: &str) -> String {
    sh("/".as_ref(), script)
}

impl<'a> Lan<'a> {
    pub fn new(scratch: &'a Scratch) -> Self {
        unshare(CloneFlags::CLONE_NEWNET).unwrap();
        scratch.prop(&["-t", "tmpfs", "-o", "mode=755", "run"], "/run".as_ref());
        run(
            "ip link set lo up; ip link add hub up type bridge mcast_snooping 0; ip address add 192.0.2.254/24 dev hub",
        );
        Self(scratch)
    }

    /// The device `devNUMBER`, at `192.0.2.NUMBER`, with `nearby=on` and the port 7000.
    pub fn host(&self, number: u8, share: &Path, options: &str) -> Mount {
        run(&format!(
            "touch /run/net{number}; unshare --net=/run/net{number} ip link set lo up
             ip link add port{number} up master hub type veth peer name eth0 address {} netns /run/net{number}",
            hardware_address(number)
        ));
        self.on(
            number,
            &format!("ip address add 192.0.2.{number}/24 dev eth0; ip link set eth0 up"),
        );
        let options = format!("device=dev{number},nearby=on,nearby-port=7000,{options}");
        let network = format!("/run/net{number}");
        Mount::in_network(&network, self.0, share, &format!("dev{number}"), &options)
    }

    /// Runs a script on a host.
    #[track_caller]
    pub fn on(&self, number: u8, script: &str) -> String {
        run(&format!(
            "nsenter --net=/run/net{number} sh -e <<'END'\n{script}\nEND"
        ))
    }

    /// Drops all that these two send to each other.
    pub fn part(&self, one: u8, other: u8) {
        for (host, from) in [(one, other), (other, one)] {
            let rule = format!("ether saddr {} drop", hardware_address(from));
            let chain = format!("chain in {{ type filter hook input priority 0; {rule}; }}");
            self.on(
                host,
                &format!("echo 'table inet from{from} {{ {chain}; }}' | nft -f -"),
            );
        }
    }

    pub fn heal(&self, one: u8, other: u8) {
        for (host, from) in [(one, other), (other, one)] {
            self.on(host, &format!("nft delete table inet from{from}"));
        }
    }

    /// Limits what a host sends, until this is called with `None`.
    pub fn throttle(&self, number: u8, mebibytes_a_second: Option<u32>) {
        let script = match mebibytes_a_second {
            Some(rate) => {
                format!("tc qdisc add dev eth0 root tbf rate {rate}mibps burst 256kb latency 200ms")
            }
            None => "tc qdisc delete dev eth0 root".into(),
        };
        self.on(number, &script);
    }

    pub fn bytes_received(&self, number: u8) -> usize {
        let table = self.on(number, "grep eth0: /proc/net/dev");
        table.split_whitespace().nth(1).unwrap().parse().unwrap()
    }
}

fn hardware_address(number: u8) -> String {
    format!("02:00:00:00:00:{number:02x}")
}

pub fn fingerprint(mount: &Mount) -> String {
    mount.json(&["devices"])[0]["fingerprint"]
        .as_str()
        .unwrap()
        .into()
}

/// How `mount` stands with `other`, or nothing if that is out of sight.
pub fn standing(mount: &Mount, other: &Mount) -> String {
    let (rows, wanted) = (mount.json(&["nearby"]), fingerprint(other));
    let row = rows
        .as_array()
        .unwrap()
        .iter()
        .find(|row| row["fingerprint"] == wanted);
    row.map_or("", |row| row["state"].as_str().unwrap()).into()
}

#[track_caller]
pub fn trust(mount: &Mount, other: &Mount) {
    super::until("the other is in sight", || {
        !standing(mount, other).is_empty()
    });
    mount.run(&["devices", "--trust", &fingerprint(other)]);
}

#[track_caller]
pub fn pair(one: &Mount, other: &Mount) {
    trust(one, other);
    trust(other, one);
    super::until("the two are paired", || {
        standing(one, other) == "paired" && standing(other, one) == "paired"
    });
}
