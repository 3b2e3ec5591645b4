fn main() -> std::process::ExitCode {
    amtd::cli::main()
}
