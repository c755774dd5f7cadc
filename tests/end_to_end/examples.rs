//! Runs the examples in the README, CONTRIBUTING.md and every page of `docs/`. The word after a block's opening fence
//! says how, as `CONTRIBUTING.md` explains.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::symlink;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use hawker_tests::{Launch, PATIENCE, hawker_binary, scenario};

use crate::ROOT;
use crate::tools::{Background, can_unshare, output_of};

/// The line that the shell prints after each command, before its status.
const END: &str = "@@ status ";
/// `redis-cli` prints as it would on a terminal, and `listening` waits for the last job's server.
const PRELUDE: &str = r#"
ip link set lo up
exec 2>&1
redis-cli() { command redis-cli --no-raw --no-auth-warning "$@"; }
listening() { until ss -Hltnp 2>&- | grep -q "pid=$!,"; do kill -0 $! || return; sleep 0.01; done; }
"#;

struct Block {
    /// The page and the line.
    place: String,
    /// The words after the fence.
    kind: String,
    text: String,
}

fn blocks() -> Vec<Block> {
    let docs = fs::read_dir(format!("{ROOT}/docs")).unwrap().map(|entry| entry.unwrap().file_name());
    let docs = docs.map(|name| format!("docs/{}", name.display())).filter(|page| page.ends_with(".md"));
    let mut blocks = Vec::new();
    for page in docs.chain(["README.md".into(), "CONTRIBUTING.md".into()]) {
        let text = fs::read_to_string(format!("{ROOT}/{page}")).unwrap();
        let mut lines = (1..).zip(text.lines());
        while let Some((number, kind)) = lines.find_map(|(n, line)| Some((n, line.trim_start().strip_prefix("```")?))) {
            let body = lines.by_ref().map(|(_, line)| line).take_while(|line| line.trim_start() != "```");
            let text = body.map(|line| format!("{line}\n")).collect();
            blocks.push(Block { place: format!("{page}:{number}"), kind: kind.into(), text });
        }
    }
    blocks
}

#[test]
fn every_example_works() {
    let failures: Vec<_> =
        blocks().iter().filter_map(|block| Some(format!("{}: {}", block.place, check(block).err()?))).collect();
    assert!(failures.is_empty(), "{}", failures.join("\n\n"));
}

#[test]
fn a_wrong_example_is_caught() {
    let mut wrong = vec![
        ("conf", "prot 1\n"),
        ("scenario", "A> GET a => 1\n"),
        ("sh", "make no-such-target\n"),
        ("sh", "redis-cli PING\n"),
        ("text", "$ redis-cli PING\n"),
        ("rust Cargo.toml", "fn absent() {}\n"),
        ("", "anything\n"),
    ];
    if can_unshare() {
        wrong.extend(
            ["$ redis-cli ECHO a\n\"b\"\n", "$ redis-cli GET\n", "$ hawker --prot 1 &\n"].map(|it| ("console", it)),
        );
    }
    for (kind, text) in wrong {
        assert!(check(&Block { place: String::new(), kind: kind.into(), text: text.into() }).is_err(), "{text}");
    }
}

#[test]
fn every_link_leads_somewhere() {
    let anchor = |heading: &str| {
        let kept = heading.trim_start_matches('#').trim().chars().filter(|c| c.is_alphanumeric() || " -_".contains(*c));
        kept.collect::<String>().to_lowercase().replace(' ', "-")
    };
    let docs = fs::read_dir(format!("{ROOT}/docs")).unwrap().map(|entry| entry.unwrap().path());
    let pages = docs.chain(["README.md", "CONTRIBUTING.md"].map(|name| Path::new(ROOT).join(name)));
    let mut broken = Vec::new();
    for page in pages.filter(|page| page.extension() == Some("md".as_ref())) {
        let text = fs::read_to_string(&page).unwrap();
        for link in text.split("](").skip(1).filter_map(|rest| rest.split(')').next()).filter(|it| !it.contains("://"))
        {
            let (file, section) = link.split_once('#').unwrap_or((link, ""));
            let target = fs::read(if file.is_empty() { page.clone() } else { page.with_file_name(file) });
            let target = target.map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
            let has_section = |text: String| text.lines().any(|line| line.starts_with('#') && anchor(line) == section);
            if !target.is_ok_and(|text| section.is_empty() || has_section(text)) {
                broken.push(format!("{}: {link}", page.display()));
            }
        }
    }
    assert_eq!(broken, [""; 0]);
}

fn check(Block { place, kind, text }: &Block) -> Result<(), String> {
    match kind.split_once(' ').unwrap_or((kind, "")) {
        ("console", _) if !can_unshare() => Ok(()),
        ("console", _) => run_console(text),
        ("conf", _) => {
            let file = tempfile::NamedTempFile::new().unwrap();
            fs::write(&file, text).unwrap();
            Launch::hawker(2).config_file(file.path()).try_start().map(drop).map_err(|(_, log)| log)
        }
        ("scenario", _) => {
            let heading = if text.starts_with("## ") { "" } else { "## example\n" };
            let [scenario] = &scenario::parse(place, &format!("{heading}{text}"))[..] else { panic!("{place}") };
            [1, 3]
                .into_iter()
                .try_for_each(|shards| scenario.run(&Launch::hawker(shards).flags(&scenario.flags).start(), 1))
        }
        ("sh", _) => text.lines().try_for_each(check_build_command),
        ("rust", path) => {
            let squeeze = |text: &str| text.split_whitespace().collect::<String>();
            let source = fs::read_to_string(format!("{ROOT}/{path}")).map_err(|error| format!("{path:?}: {error}"))?;
            squeeze(&source).contains(&squeeze(text)).then_some(()).ok_or(format!("this is not in {path}"))
        }
        ("text" | "ini", _) if !text.lines().any(|line| line.starts_with("$ ")) => Ok(()),
        _ => Err(format!("a block of the kind {kind:?} cannot be tested; CONTRIBUTING.md lists the kinds")),
    }
}

/// Building, testing and installing are too slow or too lasting to be run here, but their targets must exist.
fn check_build_command(line: &str) -> Result<(), String> {
    let mut words = line.split_whitespace().skip_while(|word| word.contains('='));
    match (words.next(), words.next()) {
        (Some("make"), Some(target)) => {
            let plan = output_of(["make", "--dry-run", "--directory", ROOT, target]);
            if plan.contains("No rule") { Err(plan) } else { Ok(()) }
        }
        (None | Some("cargo" | "cd" | "sudo" | ".ci/run" | "tests/run" | "#"), _) => Ok(()),
        _ => Err(format!("`{line}` belongs in a console block, where it is run")),
    }
}

/// Runs a block in an empty folder, with a network and processes of its own, so that it can use the usual ports.
fn run_console(text: &str) -> Result<(), String> {
    let folder = tempfile::tempdir().unwrap();
    symlink(format!("{ROOT}/config"), folder.path().join("config")).unwrap();
    let tools = tempfile::tempdir().unwrap();
    symlink(hawker_binary(), tools.path().join("hawker")).unwrap();
    symlink(hawker_binary().with_file_name("hawker-move"), tools.path().join("hawker-move")).unwrap();
    let mut command = Command::new("unshare");
    command.args(["-rnp", "--kill-child", "--mount-proc", "timeout", "120", "bash"]).current_dir(&folder).env_clear();
    command.env("PATH", format!("{}:{}:/usr/sbin", tools.path().display(), env::var("PATH").unwrap()));
    let mut shell = Background(command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap());
    let (mut input, mut output) =
        (shell.0.stdin.take().unwrap(), BufReader::new(shell.0.stdout.take().unwrap()).lines());
    let mut run = |command: &str| {
        writeln!(input, "{{ {command}\n}} </dev/null; printf '\\n{END}%s\\n' $?").map_err(|error| error.to_string())?;
        let mut printed = String::new();
        loop {
            let line = output.next().ok_or(format!("`{command}` hangs"))?.unwrap();
            match line.strip_prefix(END) {
                Some(status) => return Ok::<_, String>((status == "0", printed.trim_end().to_owned())),
                None => printed += &format!("{}\n", line.trim_end()),
            }
        }
    };
    run(PRELUDE)?;

    let starts_a_server = text.lines().any(|line| line.starts_with("$ ") && line.contains("hawker "));
    let text = format!("\n{}{text}", if starts_a_server { "" } else { "$ hawker &\n" }).replace("\\\n", "");
    for step in text.split("\n$ ").skip(1) {
        let (command, expected) = step.split_once('\n').unwrap_or((step, ""));
        let (command, expected) = (command.split("  # ").next().unwrap_or_default().trim_end(), expected.trim_end());
        let is_server = !command.starts_with('(') && !command.starts_with("redis-cli");
        let deadline = Instant::now() + if step.contains("  # soon") { PATIENCE } else { Duration::ZERO };
        let command = match command.strip_suffix(" &") {
            Some(server) if is_server => format!("{server} &>.log & listening || {{ cat .log; false; }}"),
            _ => command.into(),
        };
        loop {
            let (has_succeeded, printed) = run(&command)?;
            let is_right = match expected {
                "" => has_succeeded && !printed.contains("(error)"),
                _ => scenario::matches(expected, &printed),
            };
            if is_right {
                break;
            } else if Instant::now() >= deadline && !printed.contains("LOADING") {
                return Err(format!("`{command}` printed\n{printed}\nand not\n{expected}"));
            }
            thread::sleep(Duration::from_millis(50));
        }
    }
    Ok(())
}
