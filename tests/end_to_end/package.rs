//! The Debian package, unpacked outside the checkout. `make test-package` builds it first.

use std::fs;
use std::path::Path;
use std::process::Command;

use hawker_tests::{Launch, render};
use nix::sys::signal::Signal;

use crate::ROOT;

#[track_caller]
fn output_of(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?}: {output:?}");
    String::from_utf8([output.stdout, output.stderr].concat()).unwrap()
}

#[test]
#[ignore = "needs the package"]
fn the_package_serves_a_blocked_pop_with_its_own_unit_and_settings() {
    let packages = fs::read_dir(format!("{ROOT}/target/debian")).unwrap().map(|entry| entry.unwrap().path());
    let package = packages.filter(|path| path.extension() == Some("deb".as_ref())).max().unwrap();
    let folder = tempfile::tempdir().unwrap();
    let root = folder.path().to_str().unwrap();
    output_of(Command::new("dpkg-deb").arg("--raw-extract").arg(package).arg(root));
    for file in [
        "usr/bin/hawker-move",
        "usr/share/man/man1/hawker.1.gz",
        "usr/share/bash-completion/completions/hawker",
        "usr/share/zsh/vendor-completions/_hawker",
        "usr/share/fish/vendor_completions.d/hawker.fish",
        "usr/share/doc/hawker/config/hawker.conf",
        "DEBIAN/postinst",
    ] {
        assert!(fs::metadata(format!("{root}/{file}")).is_ok_and(|file| file.len() > 100), "{file}");
    }
    assert_eq!(fs::read_to_string(format!("{root}/DEBIAN/conffiles")).unwrap(), "/etc/hawker/hawker.conf\n");

    let relocate = |file: &str, path: &str| {
        let text = fs::read_to_string(file).unwrap().replace(path, &format!("{root}{path}"));
        fs::write(file, &text).unwrap();
        text
    };
    let unit = format!("{root}/usr/lib/systemd/system/hawker.service");
    let unit_text = relocate(&unit, "/usr/bin/");
    let complaints = output_of(Command::new("systemd-analyze").args(["verify", "--man=no", &unit]));
    assert!(!complaints.contains("hawker.service"), "{complaints}");
    output_of(Command::new("systemd-analyze").args(["security", "--offline=yes", "--threshold=20", &unit]));

    let command = unit_text.lines().find_map(|line| line.strip_prefix("ExecStart=")).unwrap();
    let [program, settings, flags @ ..] = &command.split(' ').collect::<Vec<_>>()[..] else { panic!("{command}") };
    let settings = format!("{root}{settings}");
    relocate(&settings, "/var/lib/hawker");
    fs::create_dir_all(format!("{root}/var/lib/hawker")).unwrap();
    let mut server = Launch::program(program).config_file(settings).flags(flags).start();

    let (mut waiter, mut pusher) = (server.client(), server.client());
    waiter.send(&[["BLPOP", "urgent", "jobs", "0"]]);
    pusher.wait_for_info("blocked_clients", 1);
    assert_eq!(pusher.run("RPUSH jobs hello"), "1");
    assert_eq!(render(&waiter.read()), r#"["jobs" "hello"]"#);
    server.signal(Signal::SIGTERM);
    assert!(server.wait_for_exit().success() && Path::new(&format!("{root}/var/lib/hawker/dump.rdb")).exists());
}
