//! Why the server did not start, and what to do about it.

use std::io::{self, ErrorKind};
use std::path::PathBuf;
use std::{panic, process};

/// How the panic of `std::thread::spawn` begins.
const NO_THREAD: &str = "failed to spawn thread";

/// Turns the panic for want of a thread into a [`StartError::Thread`]. A panic
/// cannot be caught here, and a trial thread would race with the user's other processes.
pub fn explain_thread_panics(has_logfile: bool) {
    let other_panics = panic::take_hook();
    panic::set_hook(Box::new(move |info| {
        let Some(cause) = info.payload().downcast_ref::<String>().and_then(|text| text.strip_prefix(NO_THREAD)) else {
            return other_panics(info);
        };
        // The cause is an `io::Error` in its debugging form, whose only quoted part is the system's text.
        let error = StartError::Thread(cause.split('"').nth(1).unwrap_or("the system refuses").into());
        error.log_if(has_logfile);
        error.print();
        process::exit(1);
    }));
}

/// Each is one line, or one for each problem in the settings.
#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error("{0}")]
    Settings(String),
    #[error("cannot use dir {0:?}: {1}")]
    Folder(PathBuf, io::Error),
    #[error("cannot open the logfile {0:?}: {1}")]
    Logfile(String, io::Error),
    #[error("{0}")]
    Users(String),
    #[error("{0}")]
    Tls(String),
    #[error("cannot listen on {0}: {1}")]
    Listen(String, io::Error),
    #[error("cannot listen on {0:?}: {1}")]
    UnixSocket(String, io::Error),
    #[error("two of port, tls-port and http-port are {0}")]
    SharedPort(u16),
    #[error("cannot listen: there is no port, or this machine has none of the addresses in 'bind'")]
    NoAddress,
    #[error("cannot use io_uring: {0}")]
    Uring(io::Error),
    #[error("cannot load {0}")]
    Load(String),
    #[error("cannot use {0}")]
    LogInUse(String),
    #[error("cannot use the cluster-config-file {0:?}: {1}")]
    NodesFile(String, String),
    #[error("the cluster bus has no port")]
    NoBusPort,
    #[error("cannot write {0}")]
    Write(String),
    #[error("cannot start a thread: {0}")]
    Thread(String),
    #[error("the server is not ready: {0}")]
    NotReady(io::Error),
    #[error("cannot start: {0}")]
    System(#[from] io::Error),
}

impl StartError {
    pub fn print(&self) {
        eprintln!("hawker: {}", self.with_advice());
    }

    /// A daemon has no terminal left to tell, and without a logfile the terminal would be told twice.
    pub fn log_if(&self, has_logfile: bool) {
        if has_logfile {
            tracing::error!("{}", self.with_advice());
        }
    }

    fn with_advice(&self) -> String {
        let problem = self.to_string();
        let stop = if problem.ends_with(['.', '?']) { "" } else { "." };
        format!("{problem}{}{}", if problem.contains('\n') { "\n".into() } else { format!("{stop} ") }, self.advice())
    }

    fn advice(&self) -> &'static str {
        match self {
            Self::Settings(_) => "Correct that; `hawker --help-all` describes the settings.",
            Self::Folder(..) => "Create it and let this user enter it, or name another with --dir.",
            Self::Logfile(..) => "Create its folder and let this user write there, or give --logfile \"\".",
            Self::Users(_) => "Correct the aclfile, or the 'user' and 'rename-command' lines.",
            Self::Tls(_) => "Correct the tls-* settings, or turn TLS off with --tls-port 0.",
            Self::Listen(_, error) => match error.kind() {
                ErrorKind::AddrInUse => "Stop the server that is there, which may be Redis, or choose another port.",
                ErrorKind::PermissionDenied => "Choose a port from 1024 up.",
                ErrorKind::AddrNotAvailable => "Give --bind one of this machine's addresses, which `ip address` lists.",
                _ => "Correct --bind.",
            },
            Self::UnixSocket(..) => "Give --unixsocket a short, unused name in a folder where this user can write.",
            Self::SharedPort(_) => "Give each its own, or turn one off with 0.",
            Self::NoAddress => "Give --port or --unixsocket, and check --bind.",
            Self::Uring(_) => "Start with --io epoll.",
            Self::Load(_) => "The file is untouched. Repair or restore it, or move it away to start without its data.",
            Self::LogInUse(_) => "Stop that server, or give this one its own --dir or --appendfilename.",
            Self::NodesFile(..) => {
                "Give each node its own, in a folder where it can write, and restore it if it is damaged."
            }
            Self::NoBusPort => {
                "Give --port, or with --tls-cluster --tls-port, and --cluster-port if that is above 55535."
            }
            Self::Write(_) => "Free some space and let this user write there, or name another folder with --dir.",
            Self::Thread(_) => "Raise the limit on threads (`ulimit -u`, or systemd's TasksMax), or lower --threads.",
            Self::NotReady(_) => "Its log may say why.",
            Self::System(_) => "Raise the limits on descriptors, threads and memory (`ulimit -a`), or lower --threads.",
        }
    }
}
