//! Snapshots of values that they share with the live keys.

use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;

use hawker_tests::{Contents, Server};
use tempfile::TempDir;

use super::{FAR_OFF_MS, fill, hawker, run_repeating};

const MARK_BYTES: usize = 40;

/// A replica whose snapshot has begun, and gets no further than it is read.
struct SlowReplica {
    input: BufReader<TcpStream>,
    mark: String,
}

impl SlowReplica {
    fn of(server: &Server) -> SlowReplica {
        let mut socket = TcpStream::connect(("127.0.0.1", server.port)).unwrap();
        socket.write_all(b"REPLCONF capa eof\r\nPSYNC ? -1\r\n").unwrap();
        let mut input = BufReader::new(socket);
        let mark = input.by_ref().lines().find_map(|line| line.unwrap().strip_prefix("$EOF:").map(String::from));
        // The header comes once every shard has begun.
        input.fill_buf().unwrap();
        SlowReplica { input, mark: mark.unwrap() }
    }

    fn read_snapshot(mut self) -> Vec<u8> {
        let (mut file, mut buffer) = (Vec::new(), vec![0; 1 << 16]);
        while !file.ends_with(self.mark.as_bytes()) {
            let len = self.input.read(&mut buffer).unwrap();
            assert!(len > 0, "the snapshot is cut short");
            file.extend_from_slice(&buffer[..len]);
        }
        file.truncate(file.len() - MARK_BYTES);
        file
    }
}

/// Adds strings of a megabyte each.
fn add_large_strings(server: &Server, count: usize) {
    let (mut client, value) = (server.client(), vec![7; 1 << 20]);
    assert_eq!(client.run("CONFIG SET rdbcompression no"), "+OK");
    (0..count).for_each(|n| drop(client.call(&[b"SET", format!("padding:{n}").as_bytes(), &value])));
}

#[test]
fn a_snapshot_has_none_of_the_writes_that_overtake_it() {
    let writes = [
        "HSET hash:large field:# new",
        "HDEL hash:large field:1#",
        "SREM set:large member:#",
        "ZADD sorted:large -1 member:#",
        "SETBIT bits #0001 1",
        "BITFIELD bits SET u8 #0005 255",
        "XTRIM stream:large MINID #000000 DELREF",
        "LPOP list:large",
        "ARSET array:large #0 new",
        "JSON.NUMINCRBY json:large $.list[#0] 1",
        "JSON.SET json:large $.new# 1",
        "BF.ADD bloom:large #",
    ];
    for threads in [1, 3] {
        let server = Server::start(threads);
        let mut client = server.client();
        fill(&mut client, 6000);
        run_repeating(&mut client, &format!("HPEXPIREAT hash:large {FAR_OFF_MS} FIELDS 900"), "field:#", 900);
        client.pipeline(&["SETBIT bits 4000000 1", "XREADGROUP GROUP workers ann STREAMS stream:large >"]);
        run_repeating(&mut client, "ARINSERT array:large", "element:#", 6000);
        client.pipeline(&[r#"JSON.SET json:large $ {"list":[]}"#, "BF.INSERT bloom:large CAPACITY 100000 ITEMS a"]);
        run_repeating(&mut client, "JSON.ARRAPPEND json:large $.list", "1000000000000#", 6000);
        let expected = Contents::of(&mut client);
        // These fill the socket, so that the snapshot stands still.
        add_large_strings(&server, 40);
        let replica = SlowReplica::of(&server);
        for n in 1..300 {
            client.pipeline(&writes.map(|command| command.replace('#', &n.to_string())));
        }
        let folder = TempDir::new().unwrap();
        fs::write(folder.path().join("dump.rdb"), replica.read_snapshot()).unwrap();
        let copy = hawker(2, &folder, &[]);
        run_repeating(&mut copy.client(), "DEL", "padding:#", 40);
        expected.assert_same(&Contents::of(&mut copy.client()), "the snapshot");
    }
}

#[test]
fn a_snapshot_of_large_strings_takes_little_memory() {
    let server = Server::start(3);
    add_large_strings(&server, 200);
    let before = server.process().peak_resident_bytes();
    assert!(SlowReplica::of(&server).read_snapshot().len() > 200 << 20);
    let grown = server.process().peak_resident_bytes().saturating_sub(before);
    assert!(grown < 30 << 20, "it took {grown} bytes");
}
