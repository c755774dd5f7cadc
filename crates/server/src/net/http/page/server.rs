//! The parts of the page that come from INFO.

use super::super::info::{Field, Info};
use super::heaviest::ROWS;
use super::html::{Html, element_with, facts, note, section, table, text};
use super::words::{NONE, count, counted, duration, latency, size};

/// The server at two moments.
pub struct Readings {
    pub before: Info,
    pub now: Info,
}

impl Readings {
    fn per_second(&self, growth: f64) -> f64 {
        let elapsed_us = self.now.number("server_time_usec") - self.before.number("server_time_usec");
        growth.max(0.0) * 1e6 / elapsed_us.max(1.0)
    }

    fn rate(&self, name: &str) -> f64 {
        self.per_second(self.now.number(name) - self.before.number(name))
    }

    fn rate_of_part(&self, field: &Field, part: &str) -> f64 {
        self.per_second(field.part(part) - self.before.field(&field.name).map_or(0.0, |field| field.part(part)))
    }

    /// One line, for the top of the page.
    pub fn summary(&self) -> String {
        let info = &self.now;
        format!(
            "{} on port {} · {} commands and {} errors a second · {}, {} blocked · {} · up {} · version {}",
            if info.text("role") == "master" { "Primary" } else { "Replica" },
            info.text("tcp_port"),
            count(self.rate("total_commands_processed")),
            count(self.rate("total_error_replies")),
            counted(info.number("connected_clients"), "client", "clients"),
            count(info.number("blocked_clients")),
            size(info.number("used_memory")),
            duration(info.number("uptime_in_seconds").max(1.0) * 1e3),
            info.text("hawker_version"),
        )
    }

    pub fn replication(&self) -> Html {
        let (info, mut all) = (&self.now, Vec::new());
        if info.text("role") == "master" {
            all.push(("Role".into(), "primary".into()));
        } else {
            all.push(("Role".into(), format!("replica of {}:{}", info.text("master_host"), info.text("master_port"))));
            let link = match info.text("master_link_status") {
                "up" => format!("up, last heard {} s ago", info.text("master_last_io_seconds_ago")),
                _ if info.number("master_sync_in_progress") > 0.0 => {
                    format!("copying, {} so far", size(info.number("master_sync_read_bytes")))
                }
                _ => "down".into(),
            };
            all.push(("Link".into(), link));
        }
        all.push(("Replicas".into(), count(info.number("connected_slaves"))));
        for replica in info.replicas() {
            let state =
                if replica.is_online { format!("{} behind", size(replica.behind_bytes)) } else { "copying".into() };
            all.push((replica.address, state));
        }
        section("replication", "Role and replicas", [facts(all)])
    }

    pub fn persistence(&self) -> Html {
        let info = &self.now;
        let age = duration((info.number("server_time_usec") / 1e6 - info.number("rdb_last_save_time")).max(1.0) * 1e3);
        let snapshot = match info.text("rdb_last_bgsave_status") {
            _ if info.number("rdb_bgsave_in_progress") > 0.0 => "being taken".into(),
            "err" => "failed".into(),
            _ if info.number("rdb_saves") == 0.0 => "none since the start".into(),
            _ => format!("{age} ago"),
        };
        let log = match info.text("aof_last_write_status") {
            _ if info.number("aof_enabled") == 0.0 => "off".into(),
            "err" => "failing".into(),
            _ if info.number("aof_rewrite_in_progress") > 0.0 => "being rewritten".into(),
            _ => format!("on, {}", size(info.number("aof_current_size"))),
        };
        let all = [
            ("Last snapshot", snapshot),
            ("Changes since", count(info.number("rdb_changes_since_last_save"))),
            ("Append-only file", log),
        ];
        section("persistence", "Persistence", [facts(all.map(|(name, value)| (name.into(), value)))])
    }

    pub fn memory(&self) -> Html {
        let info = &self.now;
        let bytes = |field| size(info.number(field));
        let limit = if info.number("maxmemory") > 0.0 {
            format!("of {}", bytes("maxmemory"))
        } else {
            "with no maxmemory".into()
        };
        let keys = info.family("Keyspace", "db").map(|(_, field)| field.part("keys")).sum();
        let all = [
            ("Used", format!("{} {limit}", bytes("used_memory"))),
            ("Resident", bytes("used_memory_rss")),
            ("Keys", count(keys)),
            ("Evicted", format!("{}, {}", count(info.number("evicted_keys")), info.text("maxmemory_policy"))),
            (
                "Backlogs",
                format!("{} compressed, {} spilled", bytes("queue_compressed_bytes"), bytes("queue_spilled_bytes")),
            ),
        ];
        section("memory", "Memory", [facts(all.map(|(name, value)| (name.into(), value)))])
    }

    pub fn shards(&self) -> Html {
        let row = |(shard, field): (&str, &Field)| {
            let busy = (self.rate_of_part(field, "usec") / 1e6).min(1.0);
            let load = Html::from_iter([
                element_with("progress", &[("value", &format!("{busy:.3}"))], []),
                text(format!("{:.0}%", 100.0 * busy)),
            ]);
            let [calls, keys, clients] =
                [self.rate_of_part(field, "calls"), field.part("keys"), field.part("clients")].map(count);
            vec![text(shard), load, text(calls), text(keys), text(size(field.part("memory"))), text(clients)]
        };
        let headings = ["Shard", "Time in commands", "Commands a second", "Keys", "Memory", "Clients"];
        let share = |hops: f64, local: f64| {
            if hops + local > 0.0 { format!("{:.0}%", 100.0 * hops / (hops + local)) } else { NONE.into() }
        };
        let [now, overall] = [
            share(self.rate("hops"), self.rate("local_commands")),
            share(self.now.number("hops"), self.now.number("local_commands")),
        ];
        let remark = note(format!("Commands that cross shards: {now} now, {overall} overall."));
        section("shards", "Load per shard", [remark, table(&headings, self.now.family("Shards", "shard").map(row), "")])
    }

    pub fn latency(&self) -> Html {
        let mut commands: Vec<_> = self.now.family("Commandstats", "cmdstat_").collect();
        commands.sort_by(|(_, a), (_, b)| b.part("usec").total_cmp(&a.part("usec")));
        let percentiles = |command: &str| {
            self.now.field(&format!("latency_percentiles_usec_{command}")).into_iter().flat_map(Field::parts)
        };
        let names = commands.first().into_iter().flat_map(|(command, _)| percentiles(command)).map(|(name, _)| name);
        let headings: Vec<_> = ["Command", "Calls", "A second"].into_iter().chain(names).collect();
        let row = |&(command, field): &(&str, &Field)| {
            let counts = [command.into(), count(field.part("calls")), count(self.rate_of_part(field, "calls"))];
            counts.into_iter().chain(percentiles(command).map(|(_, us)| latency(us))).map(text).collect()
        };
        let remark = "The commands that have taken most time since the counters were reset. Waiting is not counted.";
        section(
            "latency",
            "Latency",
            [note(remark), table(&headings, commands.iter().take(ROWS).map(row), "No command has run.")],
        )
    }
}
