//! `hawker-move`: what to run before a move to Hawker, and before the cutover. `docs/moving.md` is its manual.

// `crates/clippy.toml` forbids clocks, sockets and files, which are this program's job.
#![allow(clippy::disallowed_methods, clippy::disallowed_types)]

mod check;
mod compare;
mod document;
mod fingerprint;
mod report;
mod server;
mod settings;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::{Arg, ArgMatches, Command, value_parser};

use crate::report::Report;
use crate::server::{Server, TlsFiles};

const NOTES: &str = "\
A server is HOST:PORT, or a URL such as redis://user@host:6379, rediss://host:6380 or unix:///run/redis.sock.
Passwords are read from SOURCE_PASSWORD and TARGET_PASSWORD.
The exit status is 0 if nothing was found, 1 if something was, and 2 if the job could not be done.";

fn command() -> Command {
    let path =
        |name, help| Arg::new(name).long(name).value_name("PATH").value_parser(value_parser!(PathBuf)).help(help);
    let server = |name, help| Arg::new(name).required(true).help(help);
    let check = Command::new("check")
        .about("List the keys, commands, settings and users of a server that Hawker could not take")
        .arg(server("SOURCE", "The Redis or Valkey"))
        .arg(path("out", "Write hawker.conf and users.acl to this folder"));
    let pause = "Pause the primary's writes for at most so long, to compare the keys that keep changing";
    let compare = Command::new("compare")
        .about("List the keys that differ between two servers, while writes go on")
        .args([server("SOURCE", "The server that is moved from"), server("TARGET", "The server that is moved to")])
        .arg(Arg::new("pause").long("pause").value_name("MS").value_parser(value_parser!(u32).range(1..)).help(pause));
    let tls = [
        path("cacert", "The authorities that sign the servers' certificates, in PEM"),
        path("cert", "This client's certificate chain, in PEM").requires("key"),
        path("key", "Its private key, in PEM").requires("cert"),
    ];
    Command::new("hawker-move")
        .version(env!("CARGO_PKG_VERSION"))
        .about(env!("CARGO_PKG_DESCRIPTION"))
        .after_help(NOTES)
        .subcommand_required(true)
        .arg_required_else_help(true)
        .subcommands([check, compare].map(|job| job.args(&tls).after_help(NOTES)))
}

fn run(job: &str, options: &ArgMatches, report: &mut Report) -> Result<()> {
    let path = |name| options.get_one::<PathBuf>(name).map(PathBuf::as_path);
    let tls = TlsFiles { authorities: path("cacert"), identity: path("cert").zip(path("key")) };
    let connect = |role| Server::connect(role, options.get_one::<String>(role).expect("it is required"), &tls);
    match job {
        "check" => check::run(&mut connect("SOURCE")?, path("out"), report),
        _ => compare::run([connect("SOURCE")?, connect("TARGET")?], options.get_one("pause").copied(), report),
    }
}

fn main() -> ExitCode {
    let matches = command().get_matches();
    let (job, options) = matches.subcommand().expect("a job is required");
    let mut report = Report::new();
    match run(job, options, &mut report) {
        Ok(()) => ExitCode::from(u8::from(report.finish() > 0)),
        Err(error) => {
            eprintln!("hawker-move: {error:#}");
            ExitCode::from(2)
        }
    }
}
