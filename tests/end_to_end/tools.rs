//! Running the programs that operators use.

use std::ffi::OsStr;
use std::process::{Child, Command, Stdio};
use std::{env, thread};

pub use hawker_tests::free_port;
use hawker_tests::{Client, Launch, PATIENCE, Server, has_or_skips};
use seccompiler::{BpfProgram, SeccompAction, SeccompFilter};

/// All that a program prints, on both streams. It is stopped if it hangs.
pub fn output_of(words: impl IntoIterator<Item: AsRef<OsStr>>) -> String {
    let output = Command::new("timeout").arg(PATIENCE.as_secs().to_string()).args(words).output().unwrap();
    String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).trim().into()
}

/// Runs `redis-cli` with arguments that are separated by spaces.
pub fn redis_cli(arguments: &str) -> String {
    output_of(["redis-cli", "--no-auth-warning"].into_iter().chain(arguments.split_whitespace()))
}

/// Whether this user may make namespaces. Where it may not, as in Docker, the calling test is reported as skipped.
#[must_use]
pub fn can_unshare() -> bool {
    has_or_skips(output_of(["unshare", "-rnmC", "echo", "yes"]) == "yes", "unshare is refused")
}

/// Runs `work` on a thread whose system calls are filtered, as those of its children then are.
pub fn with_filter<T: Send>(
    calls: &[i64],
    listed: SeccompAction,
    others: SeccompAction,
    work: impl FnOnce() -> T + Send,
) -> T {
    let rules = calls.iter().map(|&call| (call, Vec::new())).collect();
    let filter = SeccompFilter::new(rules, others, listed, std::env::consts::ARCH.try_into().unwrap());
    let program = BpfProgram::try_from(filter.unwrap()).unwrap();
    let filtered = || {
        seccompiler::apply_filter(&program).unwrap();
        work()
    };
    let name = thread::current().name().unwrap_or_default().to_owned();
    thread::scope(|scope| thread::Builder::new().name(name).spawn_scoped(scope, filtered).unwrap().join().unwrap())
}

/// An address that is not loopback, and exists only in a server's own network.
pub const REMOTE_ADDRESS: &str = "192.0.2.1";

pub fn start_in_own_network(launch: Launch) -> Option<Server> {
    let network = format!(r#"ip link set lo up && ip address add {REMOTE_ADDRESS}/32 dev lo && exec "$@""#);
    let launch = launch.under(["unshare", "-rn", "sh", "-c", &network, "sh"]);
    can_unshare().then(|| launch.flags(["--bind", "127.0.0.1", REMOTE_ADDRESS]).start())
}

/// Runs the calling test again in a network of its own, and gives true in that run.
pub fn is_in_own_network() -> bool {
    const INSIDE: &str = "IN_OWN_NETWORK";
    if env::var_os(INSIDE).is_some() {
        run_quietly("ip link set lo up");
        return true;
    }
    if can_unshare() && can_lay_cables() {
        let name = thread::current().name().unwrap().to_owned();
        let mut command = Command::new("unshare");
        command.arg("-rn").arg(env::current_exe().unwrap()).args(["--exact", &name]).env(INSIDE, "1");
        let output = command.env("HAWKER_BINARY", hawker_tests::hawker_binary()).output().unwrap();
        let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
        assert!(output.status.success() && text.contains(" 1 passed"), "{text}");
    }
    false
}

/// The kernel may lack the driver, and an unprivileged user cannot load it.
fn can_lay_cables() -> bool {
    let refusal = output_of("unshare -rn ip link add type veth".split(' '));
    has_or_skips(refusal.is_empty(), &format!("a veth pair cannot be made: {refusal}"))
}

fn run_quietly(line: &str) {
    assert_eq!(output_of(line.split(' ')), "", "{line}");
}

/// Joins a server in a further network to the test's own. It is 192.0.2.2 on the main cable and 198.51.100.2 on a side cable,
/// and the addresses that end in 1 are the test's.
pub fn lay_cables(server: &Server) {
    let id = server.process().0;
    for (cable, network) in [("main", "192.0.2"), ("side", "198.51.100")] {
        run_quietly(&format!("ip link add name {cable}0 up type veth peer name {cable}1 netns {id}"));
        run_quietly(&format!("ip address add {network}.1/24 dev {cable}0"));
        run_quietly(&format!("nsenter -t {id} -n ip address add {network}.2/24 dev {cable}1"));
        run_quietly(&format!("nsenter -t {id} -n ip link set {cable}1 up"));
    }
}

/// The state is `up` or `down`.
pub fn set_main_cable(server: &Server, state: &str) {
    run_quietly(&format!("nsenter -t {} -n ip link set main1 {state}", server.process().0));
}

/// Runs `redis-cli` in the server's own network.
pub fn redis_cli_beside(server: &Server, arguments: &str) -> String {
    let enter = format!("nsenter -t {} -U -n --preserve-credentials", server.process().0);
    output_of(format!("{enter} redis-cli --no-auth-warning {arguments}").split(' '))
}

/// Runs lines of the form `COMMAND => reply`. A reply that ends in `...` gives only its start.
#[track_caller]
pub fn expect(client: &mut Client, transcript: &str) {
    for line in transcript.lines().map(str::trim).filter(|line| !line.is_empty()) {
        let (command, expected) = line.split_once(" => ").expect("a line has a reply");
        let words = hawker_resp::split_words(command.as_bytes()).expect("the quotes are balanced");
        let reply = hawker_tests::render(&client.call(&words.args().iter().collect::<Vec<_>>()));
        let is_match = expected.strip_suffix("...").map_or(reply == expected, |start| reply.starts_with(start));
        assert!(is_match, "{command}\n    gave {reply}\n    not  {expected}");
    }
}

/// What `curl` gets from a port on loopback: the status, and the body.
pub fn curl(port: u16, path: &str, options: &[&str]) -> (u16, String) {
    let url = format!("http://127.0.0.1:{port}{path}");
    let output = output_of(["curl", "-s", "--noproxy", "*", "-w", "%{http_code}", &url].iter().chain(options));
    let (body, status) = output.split_at(output.len().saturating_sub(3));
    (status.parse().unwrap_or_else(|_| panic!("curl said: {output}")), body.into())
}

/// The value of a sample in Prometheus's text format.
#[track_caller]
pub fn metric(text: &str, name: &str) -> f64 {
    let value = text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' ')?.parse().ok());
    value.unwrap_or_else(|| panic!("there is no {name} in:\n{text}"))
}

/// A program that runs until this is dropped.
pub struct Background(pub Child);

impl Background {
    #[track_caller]
    pub fn start(command: &str) -> Self {
        let mut words = command.split(' ');
        let mut program = Command::new(words.next().unwrap());
        let child = program.args(words).stdout(Stdio::piped()).stderr(Stdio::null()).spawn();
        Self(child.unwrap_or_else(|error| panic!("cannot run {command}: {error}")))
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        // It may have ended already.
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
