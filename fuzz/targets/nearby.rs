#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| stashfs::fuzz::nearby(input));
