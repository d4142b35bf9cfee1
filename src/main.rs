fn main() -> std::process::ExitCode {
    stashfs::main()
}
