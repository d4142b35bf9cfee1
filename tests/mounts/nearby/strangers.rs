//! What a device does with callers that prove no trusted key, and what it tells the network.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream, UdpSocket};
use std::thread;

use super::{arrives, hears, share_with, travellers};
use crate::rig::*;

fn call(host: u8) -> TcpStream {
    let stream = TcpStream::connect((Ipv4Addr::new(192, 0, 2, host), 7000)).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream
}

/// All that the other side says before it hangs up.
#[track_caller]
fn answer_to(mut stream: TcpStream) -> Vec<u8> {
    let mut answer = Vec::new();
    if let Err(error) = stream.read_to_end(&mut answer) {
        assert_eq!(error.kind(), std::io::ErrorKind::ConnectionReset);
    }
    answer
}

#[test]
fn garbage_silence_and_a_crowd_are_cut_off_and_keep_nobody_out() {
    let scratch = Scratch::new();
    let lan = Lan::new(&scratch);
    let share = share_with(&scratch, &[("a", b"a")]);
    let [one, two] = travellers(&lan, &share.path);

    let mut stream = call(1);
    let _ = stream.write_all(&noise(1, 100_000));
    assert!(answer_to(stream).len() < 100);
    hears(&one, "a caller at 192.0.2.254 sent garbage");

    let mut crowd: Vec<TcpStream> = (0..100).map(|_| call(1)).collect();
    hears(&one, "too many connections");
    let calls = lan.on(1, "ss -Htnp state established | grep -c stashfs || true");
    assert!(calls.trim().parse::<u32>().unwrap() <= 16, "{calls}");
    pair(&one, &two);
    put(one.join("a"), "from one");
    arrives(&two, "a", "from one");

    assert_eq!(answer_to(crowd.pop().unwrap()), b"");
    hears(&one, "proved no key within 5 s");
}

#[test]
fn a_recorded_call_shows_nothing_and_is_of_no_use_again() {
    let scratch = Scratch::new();
    let lan = Lan::new(&scratch);
    let share = share_with(&scratch, &[("a", b"a")]);
    let [one, mut two] = travellers(&lan, &share.path);
    // The second device's calls to the first pass through this thread.
    let tap = TcpListener::bind("192.0.2.254:7000").unwrap();
    lan.on(2, "echo 1 >/proc/sys/net/ipv6/conf/eth0/disable_ipv6");
    let rule = "ip daddr 192.0.2.1 tcp dport 7000 dnat to 192.0.2.254";
    let chain = format!("chain out {{ type nat hook output priority -100; {rule}; }}");
    lan.on(2, &format!("echo 'table ip tap {{ {chain}; }}' | nft -f -"));
    let (record, recorded) = std::sync::mpsc::channel();
    thread::spawn(move || {
        for caller in tap.incoming().flatten() {
            let called = call(1);
            for (from, to, is_callers) in [(&caller, &called, true), (&called, &caller, false)] {
                let (from, to, record) = (
                    from.try_clone().unwrap(),
                    to.try_clone().unwrap(),
                    record.clone(),
                );
                thread::spawn(move || record.send((is_callers, relay(from, to))));
            }
        }
    });
    trust(&one, &two);
    trust(&two, &one);
    put(one.join("confidential name"), "confidential words");
    arrives(&two, "confidential name", "confidential words");
    two.stop();

    let mut replay = Vec::new();
    for _ in 0..2 {
        let (is_callers, bytes) = recorded.recv_timeout(PATIENCE).unwrap();
        assert!(!String::from_utf8_lossy(&bytes).contains("confidential"));
        if is_callers {
            replay = bytes;
        }
    }
    while replay.is_empty() {
        if let (true, bytes) = recorded.recv_timeout(PATIENCE).unwrap() {
            replay = bytes;
        }
    }
    let mut stream = call(1);
    stream.write_all(&replay).unwrap();
    assert!(answer_to(stream).len() < 1000);
    hears(&one, "garbage or a replay");
}

/// Returns what has passed.
fn relay(mut from: TcpStream, mut to: TcpStream) -> Vec<u8> {
    let (mut passed, mut buffer) = (Vec::new(), [0; 4096]);
    while let Ok(length @ 1..) = from.read(&mut buffer) {
        passed.extend(&buffer[..length]);
        let _ = to.write_all(&buffer[..length]);
    }
    let _ = to.shutdown(std::net::Shutdown::Both);
    passed
}

#[test]
fn the_announcement_names_nothing_of_the_share_and_noise_does_not_end_discovery() {
    let scratch = Scratch::new();
    let lan = Lan::new(&scratch);
    let group = Ipv4Addr::new(224, 0, 0, 251);
    let socket = UdpSocket::bind("0.0.0.0:5353").unwrap();
    socket
        .join_multicast_v4(&group, &Ipv4Addr::new(192, 0, 2, 254))
        .unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    put(scratch.path("merger-plans/salaries"), "x");
    let [one] = travellers(&lan, &scratch.path("merger-plans"));

    let mut packet = [0; 9000];
    let mut heard = String::new();
    while !heard.contains("share=") {
        let length = socket.recv(&mut packet).unwrap();
        heard += &String::from_utf8_lossy(&packet[..length]);
    }
    assert!(heard.contains("name=dev1") && heard.contains(&fingerprint(&one)));
    for secret in ["merger", "salaries", "stashfs-test"] {
        assert!(!heard.contains(secret), "{heard:?}");
    }

    for seed in 0..500 {
        let garbage = noise(seed, seed as usize * 3);
        socket.send_to(&garbage, "192.0.2.1:5353").unwrap();
    }
    let two = lan.host(2, &scratch.path("merger-plans"), "");
    until("it is in sight", || standing(&one, &two) == "untrusted");
}
