//! The settings table. After changing it, run `UPDATE_EXPECT=1 cargo test -p hawker-config` to rewrite
//! `config/hawker.conf`.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::path::PathBuf;

use crate::access::{
    CERTIFICATE_FIELDS, CHANNEL_DEFAULTS, CLIENT_CERTIFICATES, CertificateField, ClientCertificates, GATES, Gate,
    Octal, Protocols, SUPERVISORS, Supervisor, Text, TlsVersions,
};
use crate::addresses::{Addresses, BindHost};
use crate::bloom::Probability;
use crate::cluster::{
    ClusterMode, ENDPOINT_TYPES, Emulation, EndpointType, HostName, Ip, SlotMetricNames, SlotMetrics,
};
use crate::events::EventLetters;
use crate::ignored::settings_and_ignored;
use crate::logging::{
    LOG_FORMATS, LOG_LEVELS, LogFormat, LogLevel, SYSLOG_FACILITIES, TIMESTAMP_FORMATS, TimestampFormat,
};
use crate::memory::{EVICTION_POLICIES, EvictionPolicy, MemoryOrPercent, Portion};
use crate::output_limits::LimitsByClass;
use crate::persistence::{
    FileName, Folder, RDB_DIALECTS, RdbDialect, SANITIZING, SYNC_POLICIES, SavePoint, SavePoints, ShutdownOptions,
    ShutdownWords, SyncPolicy,
};
use crate::replication::{Endpoint, HostAndPort};
use crate::setting::Role;
use crate::syntax::{
    AlwaysOff, IO_DRIVERS, Integer, Memory, PACKINGS, Percentiles, SCRIPT_LOCALITIES, Syntax, YesNo, YesNoAuto,
};
use crate::{BindAddress, Declarations, EventClasses, IoDriver, OutputLimits, Packing, ScriptLocality, Setting};

/// Makes [`Config`], its defaults and [`SETTINGS`] from rows of the form
/// `Role "name" | "alias" => field: Type = default, Syntax;`. A row's doc comment is its help.
macro_rules! settings {
    ($(
        $(#[doc = $help:literal])*
        $role:ident $name:literal $(| $alias:literal)* => $field:ident: $type:ty = $default:expr, $syntax:expr;
    )*) => {
        /// The value of every setting.
        #[derive(Clone, Debug, PartialEq)]
        pub struct Config {
            $($(#[doc = $help])* pub $field: $type,)*
            pub declarations: Declarations,
        }

        impl Default for Config {
            fn default() -> Self {
                Self { $($field: $default,)* declarations: Declarations::default() }
            }
        }

        /// Every setting, in the order of the documentation.
        pub static SETTINGS: &[Setting] = &[$(Setting {
            name: $name,
            aliases: &[$($alias),*],
            help: &[$($help),*],
            role: Role::$role,
            print: |config| $syntax.print(&config.$field),
            parse: |config, text| $syntax.parse(text, &config.$field).map(|value| config.$field = value),
        },)*];
    };
}

const COUNT: Integer = Integer(0, i64::MAX);
const SMALL_COUNT: Integer = Integer(0, i32::MAX as i64);
pub(crate) const LOOPBACK: [BindAddress; 2] = [
    BindAddress { host: BindHost::Ip(IpAddr::V4(Ipv4Addr::LOCALHOST)), optional: false },
    BindAddress { host: BindHost::Ip(IpAddr::V6(Ipv6Addr::LOCALHOST)), optional: true },
];
const EVERY_ADDRESS: [BindAddress; 2] = [
    BindAddress { host: BindHost::Ip(IpAddr::V4(Ipv4Addr::UNSPECIFIED)), optional: false },
    BindAddress { host: BindHost::Ip(IpAddr::V6(Ipv6Addr::UNSPECIFIED)), optional: true },
];

settings_and_ignored! {
    /// The TCP port to listen on. 0 is none.
    Live "port" => port: u16 = 6379, Integer(0, 65535);

    /// The addresses or host names to listen on. `*` is every IPv4 address and `::*` every IPv6 address.
    /// An address with a leading `-` is skipped if the machine does not have it.
    /// If this is not given, a server in protected mode with no password listens on loopback only.
    Live "bind" => bind: Vec<BindAddress> = EVERY_ADDRESS.into(), Addresses;

    /// A port on the same addresses for /metrics, probes and a live page, over plain HTTP. 0 is none.
    /// Except for /live and /ready, it asks for the same users and passwords as the other ports.
    Fixed "http-port" => http_port: u16 = 0, Integer(0, 65535);

    /// The path of a Unix socket to listen on.
    Fixed "unixsocket" => unixsocket: String = String::new(), Text;

    /// The Unix socket's permissions, in octal. 0 leaves them to the umask.
    Fixed "unixsocketperm" => unixsocketperm: u32 = 0, Octal;

    /// The group that owns the Unix socket.
    Fixed "unixsocketgroup" => unixsocketgroup: String = String::new(), Text;

    /// Seconds after which an idle client is closed, unless it is blocked or subscribed. 0 is never.
    Live "timeout" => timeout: u32 = 0, SMALL_COUNT;

    /// Go into the background once the sockets are open.
    Fixed "daemonize" => daemonize: bool = false, YesNo;

    /// With systemd, or with auto where NOTIFY_SOCKET is set, stay in the foreground and report readiness.
    Fixed "supervised" => supervised: Supervisor = Supervisor::None, SUPERVISORS;

    /// A file that holds the process id while the server runs. A daemon with none uses /var/run/redis.pid.
    Fixed "pidfile" => pidfile: String = String::new(), Text;

    /// The file that the log is added to. With none it goes to standard output.
    Fixed "logfile" => logfile: String = String::new(), Text;

    /// While the default user has no password, take only clients on loopback or the Unix socket.
    Live "protected-mode" => protected_mode: bool = true, YesNo;

    /// The default user's password.
    Live "requirepass" => requirepass: String = String::new(), Text;

    /// The file of users that is read at start and by ACL LOAD, and written by ACL SAVE.
    Fixed "aclfile" => aclfile: String = String::new(), Text;

    /// The channels that a new user may use: resetchannels (none) or allchannels.
    Live "acl-pubsub-default" => new_users_have_all_channels: bool = false, CHANNEL_DEFAULTS;

    /// The most entries in ACL LOG.
    Live "acllog-max-len" => acllog_max_len: usize = 128, COUNT;

    /// Who may change dir and dbfilename with CONFIG SET: no, local or yes.
    Fixed "enable-protected-configs" => enable_protected_configs: Gate = Gate::Closed, GATES;

    /// Who may run DEBUG: no, local or yes.
    Fixed "enable-debug-command" => enable_debug_command: Gate = Gate::Closed, GATES;

    /// The TCP port to listen on with TLS. 0 is none.
    Live "tls-port" => tls_port: u16 = 0, Integer(0, 65535);

    /// The server's certificate chain, in PEM. CONFIG SET of any tls setting reads all the files again.
    Live "tls-cert-file" => tls_cert_file: String = String::new(), Text;

    /// The server's private key, in PEM and not encrypted.
    Live "tls-key-file" => tls_key_file: String = String::new(), Text;

    /// The authorities that sign clients' certificates, in PEM.
    Live "tls-ca-cert-file" => tls_ca_cert_file: String = String::new(), Text;

    /// A folder of such files, under the names that `openssl rehash` gives them.
    Live "tls-ca-cert-dir" => tls_ca_cert_dir: String = String::new(), Text;

    /// Whether clients must show a certificate: yes, no, or optional, which checks one if it is shown.
    Live "tls-auth-clients" => tls_auth_clients: ClientCertificates = ClientCertificates::Required, CLIENT_CERTIFICATES;

    /// The field of a client's certificate that logs it in as the user of that name: CN, URI, or off.
    Live "tls-auth-clients-user" => tls_auth_clients_user: Option<CertificateField> = None, CERTIFICATE_FIELDS;

    /// Seconds after which the certificates and the key are read again for the next connection. 0 is never.
    Live "tls-auto-reload-interval" => tls_auto_reload_interval: u64 = 0, SMALL_COUNT;

    /// The versions to offer, of TLSv1.2 and TLSv1.3. Empty means both.
    Live "tls-protocols" => tls_protocols: TlsVersions = TlsVersions::default(), Protocols;

    /// The cipher suites for TLS 1.2, as a list in OpenSSL's form.
    Live "tls-ciphers" => tls_ciphers: String = String::new(), Text;

    /// The cipher suites for TLS 1.3, separated by colons.
    Live "tls-ciphersuites" => tls_ciphersuites: String = String::new(), Text;

    /// Choose the cipher suite by the server's order, not the client's.
    Live "tls-prefer-server-ciphers" => tls_prefer_server_ciphers: bool = false, YesNo;

    /// Let clients resume TLS sessions.
    Live "tls-session-caching" => tls_session_caching: bool = true, YesNo;

    /// The most TLS sessions remembered. 0 means 1,048,576.
    Live "tls-session-cache-size" => tls_session_cache_size: usize = 20480, SMALL_COUNT;

    /// The number of threads, each with one shard of the keys.
    /// 0 means one for each CPU that the affinity mask and the cgroup allow.
    Fixed "threads" | "proactor_threads" => threads: usize = 0, Integer(0, 1024);

    /// Whether shards share threads, which costs less than waking many. With always they all share one, with never each has
    /// its own, and auto uses as many threads as the load needs.
    Live "thread-packing" => thread_packing: Packing = Packing::Auto, PACKINGS;

    /// How many microseconds to stay awake for the next request of a client that is alone and answers at once. 0 is never.
    Fixed "lone-client-poll-us" => lone_client_poll_us: u64 = 100, Integer(0, 10_000);

    /// How sockets are served: uring, epoll, or auto, which takes epoll where io_uring cannot be used.
    Fixed "io" => io: IoDriver = IoDriver::Auto, IO_DRIVERS;

    /// The number of databases that SELECT chooses from.
    Fixed "databases" => databases: usize = 16, Integer(1, 65536);

    /// How much to log: debug, verbose, notice, warning or nothing.
    Live "loglevel" => loglevel: LogLevel = LogLevel::Notice, LOG_LEVELS;

    /// How the log's lines are written: legacy, which is plain text, logfmt or json.
    Live "log-format" => log_format: LogFormat = LogFormat::Plain, LOG_FORMATS;

    /// How their time is written, in UTC: legacy, iso8601, or milliseconds since 1970.
    Live "log-timestamp-format" => log_timestamp_format: TimestampFormat = TimestampFormat::Legacy, TIMESTAMP_FORMATS;

    /// Send the log to syslog too.
    Live "syslog-enabled" => syslog_enabled: bool = false, YesNo;

    /// The program's name there.
    Live "syslog-ident" => syslog_ident: String = "redis".into(), Text;

    /// Its facility there: user, daemon, or local0 to local7.
    Live "syslog-facility" => syslog_facility: u8 = 16, SYSLOG_FACILITIES;

    /// Seconds of silence after which TCP probes a new connection's peer. 0 turns the probes off.
    Live "tcp-keepalive" => tcp_keepalive: u32 = 300, SMALL_COUNT;

    /// Keep keys with the same `{tag}` on one shard, as Redis Cluster does. With `no` the whole key is hashed.
    Fixed "shard-by-hashtag" => shard_by_hashtag: bool = true, YesNo;

    /// Prefixes, separated by spaces. For each of them, all keys that start with `PREFIX:NAME:` share a shard, as if NAME
    /// were their hash tag. `bull` is BullMQ's.
    Fixed "shard-by-prefix" => shard_by_prefix: String = "bull".into(), Text;

    /// Move keys that commands keep using together to one shard.
    Live "move-keys" => move_keys: bool = true, YesNo;

    /// Move a connection to the shard that has most of the keys that it uses.
    Live "move-connections" => move_connections: bool = true, YesNo;

    /// With emulated, the server answers cluster clients as a cluster of one node, which owns every slot.
    Fixed "cluster-mode" => cluster_mode: ClusterMode = ClusterMode::Off, Emulation;

    /// Make the server a node of a Redis Cluster. It then has only database 0, and cluster-mode does not count.
    Fixed "cluster-enabled" => cluster_enabled: bool = false, YesNo;

    /// The file in dir where a node keeps what it knows of its cluster. The node writes it, and each needs its own.
    Fixed "cluster-config-file" => cluster_config_file: String = "nodes.conf".into(), Text;

    /// The port of the bus, on which the nodes talk to each other. 0 is 10,000 above port, or with tls-cluster above tls-port.
    Fixed "cluster-port" => cluster_port: u16 = 0, Integer(0, 65535);

    /// Milliseconds for which a node may be silent before it is suspected of having failed.
    Live "cluster-node-timeout" => cluster_node_timeout: u64 = 15000, SMALL_COUNT;

    /// Milliseconds after a node's last answer at which it is pinged again. 0 is half of cluster-node-timeout.
    Live "cluster-ping-interval" => cluster_ping_interval: u64 = 0, SMALL_COUNT;

    /// The percentage of the nodes that each ping tells of. It tells of at least three.
    Live "cluster-message-gossip-perc" => cluster_message_gossip_perc: u64 = 10, Integer(1, 100);

    /// Refuse all keys while any slot has no working owner.
    Live "cluster-require-full-coverage" => cluster_require_full_coverage: bool = true, YesNo;

    /// Serve reads of this node's slots while the cluster is down.
    Live "cluster-allow-reads-when-down" => cluster_allow_reads_when_down: bool = false, YesNo;

    /// Serve their shard channels while it is down.
    Live "cluster-allow-pubsubshard-when-down" => cluster_allow_pubsubshard_when_down: bool = true, YesNo;

    /// What CLUSTER SLOT-STATS counts besides keys: no, yes, or any of cpu and net. Redis's mem is accepted, and adds nothing.
    Live "cluster-slot-stats-enabled" => cluster_slot_stats_enabled: SlotMetrics = SlotMetrics::default(), SlotMetricNames;

    /// Never replace a failed primary, except on CLUSTER FAILOVER.
    Live "cluster-replica-no-failover" | "cluster-slave-no-failover" => cluster_replica_no_failover: bool = false, YesNo;

    /// A replica does not replace a primary from which it was cut off for more than so many node timeouts, and
    /// repl-ping-replica-period, before that failed. With 0 it always does, even if it has no data.
    Live "cluster-replica-validity-factor" | "cluster-slave-validity-factor" =>
        cluster_replica_validity_factor: u64 = 10, SMALL_COUNT;

    /// Milliseconds after which CLUSTER FAILOVER is given up. The primary pauses its writes for up to a second longer.
    Live "cluster-manual-failover-timeout" => cluster_manual_failover_timeout: u64 = 5000, Integer(1, i32::MAX as i64);

    /// Let a spare replica move to a primary that has none, and a primary that loses its last slot follow the new owner.
    Live "cluster-allow-replica-migration" => cluster_allow_replica_migration: bool = true, YesNo;

    /// How many working replicas a primary keeps when one moves away.
    Live "cluster-migration-barrier" => cluster_migration_barrier: u64 = 1, SMALL_COUNT;

    /// Seconds after CLUSTER FORGET for which gossip does not bring the node back.
    Live "cluster-blacklist-ttl" => cluster_blacklist_ttl: u64 = 60, COUNT;

    /// A link of the bus is closed when more than this waits to be sent on it. 0 is 2 GB.
    Live "cluster-link-sendbuf-limit" => cluster_link_sendbuf_limit: u64 = 0, Memory(0);

    /// The address that cluster clients and other nodes are told to connect to. With none, it is one that they have reached.
    Live "cluster-announce-ip" => cluster_announce_ip: String = String::new(), HostName;

    /// The port that they are told. With 0, each is told the one that it has reached.
    Live "cluster-announce-port" => cluster_announce_port: u16 = 0, Integer(0, 65535);

    /// The same for clients of tls-port.
    Live "cluster-announce-tls-port" => cluster_announce_tls_port: u16 = 0, Integer(0, 65535);

    /// The port of the bus that other nodes are told. 0 is the one on which it listens.
    Live "cluster-announce-bus-port" => cluster_announce_bus_port: u16 = 0, Integer(0, 65535);

    /// The address that clients on IPv4 are told, if it is not the one for other nodes. Redis nodes do not pass it on.
    Live "cluster-announce-client-ipv4" => cluster_announce_client_ipv4: String = String::new(), Ip::V4;

    /// The same for clients on IPv6.
    Live "cluster-announce-client-ipv6" => cluster_announce_client_ipv6: String = String::new(), Ip::V6;

    /// The port that clients are told, if it is not the one for other nodes.
    Live "cluster-announce-client-port" => cluster_announce_client_port: u16 = 0, Integer(0, 65535);

    /// The same for clients of tls-port.
    Live "cluster-announce-client-tls-port" => cluster_announce_client_tls_port: u16 = 0, Integer(0, 65535);

    /// A name for this node, which the peers show in their logs.
    Live "cluster-announce-human-nodename" => cluster_announce_human_nodename: String = String::new(), HostName;

    /// The host name that clients are told.
    Live "cluster-announce-hostname" => cluster_announce_hostname: String = String::new(), HostName;

    /// Which of those they should connect to: ip, hostname, or unknown-endpoint for the host that they asked.
    Live "cluster-preferred-endpoint-type" =>
        cluster_preferred_endpoint_type: EndpointType = EndpointType::Ip, ENDPOINT_TYPES;

    /// Run the independent commands of one EXEC on their shards in parallel. EXEC is atomic either way.
    /// With `no` they run in order, so blocked clients are served from the keys in first-push order.
    Live "multi_exec_squash" => multi_exec_squash: bool = true, YesNo;

    /// Run a connection's pipelined commands on their shards in parallel. They take effect in order either way.
    /// With `no` a command goes to another shard only when the one before is answered.
    /// `auto` follows multi_exec_squash.
    Live "pipeline_squash" => pipeline_squash: Option<bool> = None, YesNoAuto;

    /// Leave a script's calls to the owners of their keys, where the result is unused and the call cannot fail.
    Live "lua_auto_async" => lua_auto_async: bool = false, YesNo;

    /// Which keys a script may touch besides its KEYS: any, or with hashtag only those that share their `{tag}`.
    /// With hashtag such a script takes one shard instead of all.
    Fixed "script-locality" => script_locality: ScriptLocality = ScriptLocality::Any, SCRIPT_LOCALITIES;

    /// Milliseconds after which a running script makes other clients get -BUSY, and can be killed. 0 is never.
    Live "busy-reply-threshold" | "lua-time-limit" => busy_reply_threshold: u64 = 5000, COUNT;

    /// The most memory of one Lua interpreter, and the longest reply of a script. Beyond it a script gets an error.
    Live "script-memory-limit" => script_memory_limit: u64 = 1 << 30, Memory(1 << 20);
    /// The most memory for the keys and the clients of the whole server.
    /// 0 is no limit, or in a cgroup with a memory limit three quarters of that.
    Live "maxmemory" => maxmemory: u64 = 0, Memory(0);

    /// What to evict at maxmemory: noeviction, which refuses commands that need memory, or allkeys- or volatile- (keys
    /// with a deadline) followed by lru, lrm (least recently modified), lfu or random, or volatile-ttl.
    Live "maxmemory-policy" => maxmemory_policy: EvictionPolicy = EvictionPolicy::NoEviction, EVICTION_POLICIES;

    /// How many keys are compared for each one that is evicted.
    Live "maxmemory-samples" => maxmemory_samples: usize = 5, Integer(1, 64);

    /// Move data together in the background when the process holds much more memory than the data takes.
    Live "activedefrag" => activedefrag: bool = false, YesNo;

    /// Defragmentation does not start for less wasted memory than this.
    Live "active-defrag-ignore-bytes" => active_defrag_ignore_bytes: u64 = 100 << 20, Memory(0);

    /// Nor does it start while the waste is less than this percentage of the memory in use.
    Live "active-defrag-threshold-lower" => active_defrag_threshold_lower: u64 = 10, COUNT;

    /// The percentage of waste from which defragmentation works at active-defrag-cycle-max.
    Live "active-defrag-threshold-upper" => active_defrag_threshold_upper: u64 = 100, COUNT;

    /// The percentage of each shard's time that defragmentation takes at the lower threshold.
    Live "active-defrag-cycle-min" => active_defrag_cycle_min: u64 = 1, COUNT;

    /// The percentage of each shard's time that defragmentation takes at the upper threshold.
    Live "active-defrag-cycle-max" => active_defrag_cycle_max: u64 = 25, COUNT;

    /// About how many microseconds one step of defragmentation lasts, for which a shard's commands wait.
    Live "active-defrag-cycle-us" => active_defrag_cycle_us: u64 = 500, COUNT;

    /// The most memory for all clients together, as a size or a percentage of maxmemory.
    /// Beyond it the largest are dropped. 0 is no limit.
    Live "maxmemory-clients" => maxmemory_clients: Portion = Portion::Bytes(0), MemoryOrPercent;

    /// Compress the middle of long lists and streams.
    Live "queue-compression" => queue_compression: bool = true, YesNo;

    /// How many chunks of 8 KB at each end of a list or stream are neither compressed nor spilled. 0 means 128.
    Live "list-compress-depth" => list_compress_depth: u32 = 0, SMALL_COUNT;

    /// The most disk space under dir for the middle of long lists and streams, which is spilled there as memory nears
    /// maxmemory. 0 spills nothing.
    Live "queue-spill-limit" => queue_spill_limit: u64 = 0, Memory(0);

    /// Patterns of keys that QUEUES, /metrics and the page count as queues however they are used. A pattern that starts
    /// with a minus sign excludes keys, and the last that matches decides.
    Live "queue-keys" => queue_keys: String = "bull:*:prioritized".into(), Text;

    /// A queue needs attention when its jobs have had no worker for so many seconds, or a consumer that holds entries has
    /// been quiet for as long. A job is old at ten times this.
    Live "queue-stall-seconds" => queue_stall_seconds: u64 = 30, Integer(1, i32::MAX as i64);

    /// For tests: spill lists and streams at once and whole, however short they are, in tiny chunks.
    Live "queue-spill-everything" => queue_spill_everything: bool = false, YesNo;

    /// The higher this is, the more uses it takes to raise a key's LFU counter.
    Live "lfu-log-factor" => lfu_log_factor: u32 = 10, SMALL_COUNT;

    /// Minutes without a use after which a key's LFU counter drops by one. 0 means never.
    Live "lfu-decay-time" => lfu_decay_time: u32 = 1, SMALL_COUNT;

    /// The most connections at one time.
    Live "maxclients" => maxclients: usize = 10_000, Integer(1, u32::MAX as i64);

    /// The longest argument in a request, and the longest string value.
    Live "proto-max-bulk-len" => proto_max_bulk_len: u64 = 512 << 20, Memory(1 << 20);

    /// A client with more input than this waiting to be run is dropped.
    Live "client-query-buffer-limit" => client_query_buffer_limit: u64 = 1 << 30, Memory(1 << 20);

    /// Limits on a client's unsent output, as groups of: class (normal, replica or pubsub), hard limit, soft limit,
    /// seconds. A client is dropped at the hard limit, or after so many seconds above the soft one. 0 is no limit.
    Live "client-output-buffer-limit" =>
        client_output_buffer_limit: OutputLimits = OutputLimits::default(), LimitsByClass;

    /// The keyspace events to publish. K and E choose the keyspace and keyevent channels. The classes are
    /// g generic, $ string, l list, s set, h hash, z sorted set, t stream, x expired, e evicted, A all of those,
    /// m key miss, n new key, o overwritten and c type changed. S, T, I and V choose the subkeyspace, subkeyevent,
    /// subkeyspaceitem and subkeyspaceevent channels, which name the fields of a hash.
    Live "notify-keyspace-events" => notify_keyspace_events: EventClasses = EventClasses::empty(), EventLetters;

    /// The most keys remembered for client-side caching. Beyond it keys are invalidated early. 0 is no limit.
    Live "tracking-table-max-keys" => tracking_table_max_keys: u64 = 1_000_000, COUNT;

    /// A command that runs for this many microseconds enters the slow log. A negative number turns the log off.
    Live "slowlog-log-slower-than" | "commandlog-execution-slower-than" =>
        slowlog_log_slower_than: i64 = 10_000, Integer(-1, i64::MAX);

    /// How many commands the slow log keeps.
    Live "slowlog-max-len" | "commandlog-slow-execution-max-len" => slowlog_max_len: usize = 128, COUNT;

    /// A request of at least so many bytes enters COMMANDLOG's large-request log. -1 turns that off.
    Live "commandlog-request-larger-than" => commandlog_request_larger_than: i64 = 1 << 20, Integer(-1, i64::MAX);

    /// How many commands that log keeps.
    Live "commandlog-large-request-max-len" => commandlog_large_request_max_len: usize = 128, COUNT;

    /// A command whose reply has at least so many bytes enters the large-reply log. -1 turns that off.
    Live "commandlog-reply-larger-than" => commandlog_reply_larger_than: i64 = 1 << 20, Integer(-1, i64::MAX);

    /// How many commands that log keeps.
    Live "commandlog-large-reply-max-len" => commandlog_large_reply_max_len: usize = 128, COUNT;

    /// How many words of a command these three logs keep.
    Live "slowlog-entry-max-argc" => slowlog_entry_max_argc: usize = 32, Integer(2, i32::MAX as i64);

    /// How many bytes of each word they keep.
    Live "slowlog-entry-max-string-len" => slowlog_entry_max_string_len: u64 = 128, Memory(1);

    /// LATENCY records whatever holds a core up for this many milliseconds. 0 turns that off.
    Live "latency-monitor-threshold" => latency_monitor_threshold: u64 = 0, COUNT;

    /// Keep a latency histogram for each command.
    Live "latency-tracking" => latency_tracking: bool = true, YesNo;

    /// The percentiles that INFO latencystats shows.
    Live "latency-tracking-info-percentiles" =>
        latency_tracking_info_percentiles: Vec<f64> = vec![50.0, 99.0, 99.9], Percentiles;

    /// The most bytes in one block of a stream, which trimming with `~` drops whole. 0 means 1 MB, the most allowed.
    Live "stream-node-max-bytes" => stream_node_max_bytes: u64 = 4096, Memory(0);

    /// The most entries in one block of a stream. 0 means no limit.
    Live "stream-node-max-entries" => stream_node_max_entries: u64 = 100, COUNT;

    /// For how many seconds a stream remembers an idempotent producer's ids, unless XCFGSET says otherwise.
    Live "stream-idmp-duration" => stream_idmp_duration: u64 = 100, Integer(1, 86_400);

    /// How many ids a stream remembers for each idempotent producer, unless XCFGSET says otherwise.
    Live "stream-idmp-maxsize" => stream_idmp_maxsize: u64 = 100, Integer(1, 10_000);

    /// The rate of false positives of a Bloom filter that is made without one. Above 0.25 it counts as that.
    Live "bf-error-rate" => bf_error_rate: f64 = 0.01, Probability;

    /// The capacity of a Bloom filter that is made without one.
    Live "bf-initial-size" => bf_initial_size: u64 = 100, Integer(1, 1 << 30);

    /// How many times larger each further sub-filter of such a filter is. With 0 it does not grow.
    Live "bf-expansion-factor" => bf_expansion_factor: u32 = 2, Integer(0, 32_768);

    /// A HyperLogLog that would outgrow this takes its dense form, of 12 KB.
    Live "hll-sparse-max-bytes" => hll_sparse_max_bytes: u64 = 3000, Memory(0);

    /// The folder for snapshots and the append-only file.
    Live "dir" => dir: PathBuf = PathBuf::from("."), Folder;

    /// The name of the snapshot, which is loaded at the start unless there is an append-only file.
    Live "dbfilename" => dbfilename: String = "dump.rdb".into(), FileName;

    /// When to take a snapshot, as pairs: after so many seconds, if there were so many changes. With any pair, one is
    /// also taken at shutdown. "" turns this off.
    Live "save" => save: Vec<SavePoint> = SavePoint::DEFAULTS.into(), SavePoints;

    /// The options of SHUTDOWN that SIGTERM stands for: default, or any of save, nosave, now and force.
    /// Valkey's safe and failover are about clusters, and change nothing.
    Live "shutdown-on-sigterm" => shutdown_on_sigterm: ShutdownOptions = ShutdownOptions::default(), ShutdownWords;

    /// The same for SIGINT.
    Live "shutdown-on-sigint" => shutdown_on_sigint: ShutdownOptions = ShutdownOptions::default(), ShutdownWords;

    /// Refuse writes while the last scheduled snapshot has failed.
    Live "stop-writes-on-bgsave-error" => stop_writes_on_bgsave_error: bool = true, YesNo;

    /// Compress strings of 4 KB or more in snapshots and DUMP.
    Live "rdbcompression" => rdbcompression: bool = true, YesNo;

    /// Whose RDB to write where Redis's and Valkey's differ: redis, valkey, or auto for that of the data last loaded or of the replica that asks.
    Live "rdb-dialect" => rdb_dialect: RdbDialect = RdbDialect::Automatic, RDB_DIALECTS;

    /// When loading a snapshot, leave out the keys and data of modules that Hawker lacks, and log each. The next save loses them.
    Live "rdb-skip-unknown-modules" => rdb_skip_unknown_modules: bool = false, YesNo;

    /// Write a snapshot's checksum, and check it when loading.
    Fixed "rdbchecksum" => rdbchecksum: bool = true, YesNo;

    /// Log every write to the append-only file before it is answered.
    Live "appendonly" => appendonly: bool = false, YesNo;

    /// When the append-only file is synced to the disk: always (before a write is answered), everysec or no.
    Live "appendfsync" => appendfsync: SyncPolicy = SyncPolicy::EverySecond, SYNC_POLICIES;

    /// Leave out those syncs while a snapshot is being written.
    Live "no-appendfsync-on-rewrite" => no_appendfsync_on_rewrite: bool = false, YesNo;

    /// The folder, inside `dir`, for the parts of the append-only file.
    Fixed "appenddirname" => appenddirname: String = "appendonlydir".into(), FileName;

    /// The start of those parts' names.
    Fixed "appendfilename" => appendfilename: String = "appendonly.aof".into(), FileName;

    /// Rewrite the append-only file when it has grown by this share since the last rewrite. 0 turns this off.
    Live "auto-aof-rewrite-percentage" => auto_aof_rewrite_percentage: u64 = 100, SMALL_COUNT;

    /// But not while it is smaller than this.
    Live "auto-aof-rewrite-min-size" => auto_aof_rewrite_min_size: u64 = 64 << 20, Memory(0);

    /// Start even if a crash cut off the append-only file's last command or transaction, and remove that.
    Live "aof-load-truncated" => aof_load_truncated: bool = true, YesNo;

    /// Write a `#TS:` line with the Unix time to the append-only file each second, for `redis-check-aof`.
    Live "aof-timestamp-enabled" => aof_timestamp_enabled: bool = false, YesNo;

    /// The host and port of the primary whose replica this server is. REPLICAOF changes it.
    Fixed "replicaof" | "slaveof" => replicaof: Option<Endpoint> = None, HostAndPort;

    /// The password that a replica gives its primary.
    Live "masterauth" | "primaryauth" => masterauth: String = String::new(), Text;

    /// The user as which it logs in there, who needs PSYNC and REPLCONF. Empty is the default user.
    Live "masteruser" | "primaryuser" => masteruser: String = String::new(), Text;

    /// Connect to the primary with TLS. Its certificate must be signed by tls-ca-cert-file or tls-ca-cert-dir.
    Live "tls-replication" => tls_replication: bool = false, YesNo;

    /// MIGRATE and the cluster bus use TLS, and show and check certificates as a replica does. The bus always asks for one.
    Live "tls-cluster" => tls_cluster: bool = false, YesNo;

    /// The certificate chain that a replica shows its primary. Empty means tls-cert-file.
    Live "tls-client-cert-file" => tls_client_cert_file: String = String::new(), Text;

    /// That certificate's private key.
    Live "tls-client-key-file" => tls_client_key_file: String = String::new(), Text;

    /// Refuse clients' writes while the server is a replica.
    Live "replica-read-only" | "slave-read-only" => replica_read_only: bool = true, YesNo;

    /// Answer clients while the link to the primary is down. With `no` they get -MASTERDOWN.
    Live "replica-serve-stale-data" | "slave-serve-stale-data" => replica_serve_stale_data: bool = true, YesNo;

    /// Sentinel promotes the replica with the lowest priority, and never one with 0.
    Live "replica-priority" | "slave-priority" => replica_priority: u32 = 100, SMALL_COUNT;

    /// Whether Sentinel names this replica to its clients.
    Live "replica-announced" => replica_announced: bool = true, YesNo;

    /// The address that a replica gives its primary as its own. Empty leaves it to what the primary sees.
    Live "replica-announce-ip" | "slave-announce-ip" => replica_announce_ip: String = String::new(), Text;

    /// The port that it gives. 0 means the one that it listens on.
    Live "replica-announce-port" | "slave-announce-port" => replica_announce_port: u16 = 0, Integer(0, 65535);

    /// How much of the latest writes is kept, so that a replica can resume without a new snapshot.
    Live "repl-backlog-size" => repl_backlog_size: u64 = 1 << 20, Memory(1);

    /// Seconds without any replica after which a primary frees that backlog. 0 is never.
    Live "repl-backlog-ttl" => repl_backlog_ttl: u64 = 3600, COUNT;

    /// Seconds of silence after which either end drops a link.
    Live "repl-timeout" => repl_timeout: u64 = 60, Integer(1, i32::MAX as i64);

    /// Seconds between the pings that a primary sends its replicas. Keep it below their repl-timeout.
    Live "repl-ping-replica-period" | "repl-ping-slave-period" =>
        repl_ping_replica_period: u64 = 10, Integer(1, i32::MAX as i64);

    /// Refuse writes while fewer replicas than this are online and have been heard from lately.
    Live "min-replicas-to-write" | "min-slaves-to-write" => min_replicas_to_write: usize = 0, SMALL_COUNT;

    /// How many seconds count as lately. 0 turns that check off.
    Live "min-replicas-max-lag" | "min-slaves-max-lag" => min_replicas_max_lag: u64 = 10, SMALL_COUNT;

    /// The most seconds that a shutdown waits for replicas to confirm the last writes.
    Live "shutdown-timeout" => shutdown_timeout: u64 = 10, SMALL_COUNT;
}

impl Config {
    /// Whether pipelines are squashed, with `auto` resolved.
    #[inline]
    pub fn pipeline_squash(&self) -> bool {
        self.pipeline_squash.unwrap_or(self.multi_exec_squash)
    }
}
