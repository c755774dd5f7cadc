//! The rows of Redis's and Valkey's settings that Hawker does not act on.

/// Calls `settings!` with the given rows, and these after them.
macro_rules! settings_and_ignored {
    ($($rows:tt)*) => { settings! { $($rows)*
        // Ignoring these would break a promise that the operator relies on, so they can only be off.
        Refused "import-mode" => import_mode: () = (), AlwaysOff(&["no", "false"]);
        Refused "rdma-port" => rdma_port: () = (), AlwaysOff(&["0"]);
        Refused "client-default-resp" => client_default_resp: () = (), AlwaysOff(&["2"]);
        Refused "aof-disable-auto-gc" => aof_disable_auto_gc: () = (), AlwaysOff(&["no", "false"]);
        Refused "socket-mark-id" => socket_mark_id: () = (), AlwaysOff(&["0"]);
        Refused "locale-collate" => locale_collate: () = (), AlwaysOff(&["", "C", "POSIX", "C.UTF-8"]);
        Refused "tls-key-file-pass" => tls_key_file_pass: () = (), AlwaysOff(&[""]);
        Refused "tls-client-key-file-pass" => tls_client_key_file_pass: () = (), AlwaysOff(&[""]);

        // Encodings, freeing and housekeeping.
        Ignored "aof-use-rdb-preamble" => aof_use_rdb_preamble: bool = true, YesNo;
        Ignored "aof-rewrite-incremental-fsync" => aof_rewrite_incremental_fsync: bool = true, YesNo;
        Ignored "sanitize-dump-payload" => sanitize_dump_payload: &'static str = "no", SANITIZING;
        Ignored "hash-max-listpack-entries" | "hash-max-ziplist-entries" => hash_max_listpack_entries: u64 = 512, COUNT;
        Ignored "hash-max-listpack-value" | "hash-max-ziplist-value" => hash_max_listpack_value: u64 = 64, Memory(0);
        Ignored "list-max-listpack-size" | "list-max-ziplist-size" =>
            list_max_listpack_size: i32 = -2, Integer(i32::MIN as i64, i32::MAX as i64);
        Ignored "set-max-intset-entries" => set_max_intset_entries: u64 = 512, COUNT;
        Ignored "set-max-listpack-entries" => set_max_listpack_entries: u64 = 128, COUNT;
        Ignored "set-max-listpack-value" => set_max_listpack_value: u64 = 64, COUNT;
        Ignored "zset-max-listpack-entries" | "zset-max-ziplist-entries" => zset_max_listpack_entries: u64 = 128, COUNT;
        Ignored "zset-max-listpack-value" | "zset-max-ziplist-value" => zset_max_listpack_value: u64 = 64, Memory(0);
        Ignored "maxmemory-eviction-tenacity" => maxmemory_eviction_tenacity: u8 = 10, Integer(0, 100);
        Ignored "lazyfree-lazy-eviction" => lazyfree_lazy_eviction: bool = false, YesNo;
        Ignored "lazyfree-lazy-expire" => lazyfree_lazy_expire: bool = false, YesNo;
        Ignored "lazyfree-lazy-server-del" => lazyfree_lazy_server_del: bool = false, YesNo;
        Ignored "lazyfree-lazy-user-del" => lazyfree_lazy_user_del: bool = false, YesNo;
        Ignored "lazyfree-lazy-user-flush" => lazyfree_lazy_user_flush: bool = false, YesNo;
        Ignored "activerehashing" => activerehashing: bool = true, YesNo;
        Ignored "active-expire-effort" => active_expire_effort: u8 = 1, Integer(1, 10);
        Ignored "jemalloc-bg-thread" => jemalloc_bg_thread: bool = true, YesNo;
        Ignored "hz" => hz: u32 = 10, SMALL_COUNT;
        Ignored "dynamic-hz" => dynamic_hz: bool = true, YesNo;
        Ignored "active-defrag-max-scan-fields" => active_defrag_max_scan_fields: u64 = 1000, COUNT;
        Ignored "rdb-save-incremental-fsync" => rdb_save_incremental_fsync: bool = true, YesNo;
        Ignored "aof-load-corrupt-tail-max-size" => aof_load_corrupt_tail_max_size: u64 = 0, Memory(0);
        Ignored "array-slice-size" => array_slice_size: u64 = 4096, COUNT;
        Ignored "array-sparse-kmax" => array_sparse_kmax: u64 = 10, COUNT;
        Ignored "array-sparse-kmin" => array_sparse_kmin: u64 = 5, COUNT;
        Ignored "hash-seed" => hash_seed: String = String::new(), Text;
        Ignored "key-memory-histograms" => key_memory_histograms: bool = false, YesNo;
        Ignored "lazyexpire-nested-arbitrary-keys" => lazyexpire_nested_arbitrary_keys: bool = true, YesNo;
        Ignored "rdb-version-check" => rdb_version_check: String = "strict".into(), Text;
        Ignored "loading-process-events-interval-bytes" => loading_process_events_interval_bytes: u64 = 2097152, COUNT;

        // The process and its threads.
        Ignored "io-threads" => io_threads: u64 = 1, COUNT;
        Ignored "io-threads-do-reads" => io_threads_do_reads: bool = false, YesNo;
        Ignored "events-per-io-thread" => events_per_io_thread: u64 = 2, COUNT;
        Ignored "prefetch-batch-max-size" => prefetch_batch_max_size: u64 = 16, COUNT;
        Ignored "server-cpulist" => server_cpulist: String = String::new(), Text;
        Ignored "bio-cpulist" => bio_cpulist: String = String::new(), Text;
        Ignored "aof-rewrite-cpulist" => aof_rewrite_cpulist: String = String::new(), Text;
        Ignored "bgsave-cpulist" => bgsave_cpulist: String = String::new(), Text;
        Ignored "tcp-backlog" => tcp_backlog: u64 = 511, COUNT;
        Ignored "max-new-connections-per-cycle" => max_new_connections_per_cycle: u64 = 10, COUNT;
        Ignored "max-new-tls-connections-per-cycle" => max_new_tls_connections_per_cycle: u64 = 1, COUNT;
        Ignored "always-show-logo" => always_show_logo: bool = false, YesNo;
        Ignored "set-proc-title" => set_proc_title: bool = true, YesNo;
        Ignored "proc-title-template" =>
            proc_title_template: String = "{title} {listen-addr} {server-mode}".into(), Text;
        Ignored "oom-score-adj" => oom_score_adj: String = "no".into(), Text;
        Ignored "oom-score-adj-values" => oom_score_adj_values: String = "0 200 800".into(), Text;
        Ignored "disable-thp" => disable_thp: bool = true, YesNo;
        Ignored "crash-log-enabled" => crash_log_enabled: bool = true, YesNo;
        Ignored "crash-memcheck-enabled" => crash_memcheck_enabled: bool = true, YesNo;
        Ignored "ignore-warnings" => ignore_warnings: String = String::new(), Text;
        Ignored "hide-user-data-from-log" => hide_user_data_from_log: bool = false, YesNo;
        Ignored "enable-module-command" => enable_module_command: String = "no".into(), Text;
        Ignored "extended-redis-compatibility" => extended_redis_compatibility: bool = false, YesNo;
        Ignored "availability-zone" => availability_zone: String = String::new(), Text;
        Ignored "tls-dh-params-file" => tls_dh_params_file: String = String::new(), Text;
        Ignored "tls-session-cache-timeout" => tls_session_cache_timeout: u64 = 300, COUNT;
        Ignored "lookahead" => lookahead: u64 = 16, COUNT;
        Ignored "io-threads-always-active" => io_threads_always_active: bool = false, YesNo;
        Ignored "min-io-threads-avoid-copy-reply" => min_io_threads_avoid_copy_reply: u64 = 7, COUNT;
        Ignored "min-string-size-avoid-copy-reply" => min_string_size_avoid_copy_reply: u64 = 16384, Memory(0);
        Ignored "min-string-size-avoid-copy-reply-threaded" =>
            min_string_size_avoid_copy_reply_threaded: u64 = 65536, Memory(0);
        Ignored "mptcp" => mptcp: bool = false, YesNo;
        Ignored "rdma-bind" => rdma_bind: String = String::new(), Text;
        Ignored "rdma-completion-vector" => rdma_completion_vector: String = "-1".into(), Text;
        Ignored "rdma-rx-size" => rdma_rx_size: u64 = 1048576, Memory(0);
        Ignored "vset-force-single-threaded-execution" => vset_force_single_threaded_execution: bool = false, YesNo;
        Ignored "lua-enable-insecure-api" | "lua-enable-deprecated-api" =>
            lua_enable_insecure_api: bool = false, YesNo;

        // For debugging Redis and Valkey themselves.
        Ignored "debug-context" => debug_context: String = String::new(), Text;
        Ignored "enable-debug-assert" => enable_debug_assert: bool = false, YesNo;
        Ignored "key-load-delay" => key_load_delay: u64 = 0, COUNT;
        Ignored "rdb-key-save-delay" => rdb_key_save_delay: u64 = 0, COUNT;
        Ignored "use-exit-on-panic" => use_exit_on_panic: bool = false, YesNo;
        Ignored "watchdog-period" => watchdog_period: u64 = 0, COUNT;

        // Retired, and still skipped by both.
        Ignored "list-max-ziplist-entries" => list_max_ziplist_entries: String = String::new(), Text;
        Ignored "list-max-ziplist-value" => list_max_ziplist_value: String = String::new(), Text;
        Ignored "lua-replicate-commands" => lua_replicate_commands: String = String::new(), Text;

        // Replication.
        Ignored "bind-source-addr" => bind_source_addr: String = String::new(), Text;
        Ignored "repl-disable-tcp-nodelay" => repl_disable_tcp_nodelay: bool = false, YesNo;
        Ignored "repl-diskless-sync" => repl_diskless_sync: bool = true, YesNo;
        Ignored "repl-diskless-sync-delay" => repl_diskless_sync_delay: u64 = 5, COUNT;
        Ignored "repl-diskless-sync-max-replicas" => repl_diskless_sync_max_replicas: u64 = 0, COUNT;
        Ignored "repl-diskless-load" => repl_diskless_load: String = "disabled".into(), Text;
        Ignored "dual-channel-replication-enabled" => dual_channel_replication_enabled: bool = false, YesNo;
        Ignored "rdb-del-sync-files" => rdb_del_sync_files: bool = false, YesNo;
        Ignored "propagation-error-behavior" => propagation_error_behavior: String = "ignore".into(), Text;
        Ignored "replica-lazy-flush" | "slave-lazy-flush" => replica_lazy_flush: bool = false, YesNo;
        Ignored "replica-ignore-maxmemory" | "slave-ignore-maxmemory" => replica_ignore_maxmemory: bool = true, YesNo;
        Ignored "replica-ignore-disk-write-errors" => replica_ignore_disk_write_errors: bool = false, YesNo;
        Ignored "replica-full-sync-buffer-limit" => replica_full_sync_buffer_limit: u64 = 0, Memory(0);
        Ignored "repl-rdb-channel" => repl_rdb_channel: bool = true, YesNo;
        Ignored "repl-mptcp" => repl_mptcp: bool = false, YesNo;

        // Redis Cluster.
        Ignored "cluster-compatibility-sample-ratio" => cluster_compatibility_sample_ratio: u64 = 0, COUNT;
        Ignored "cluster-config-save-behavior" => cluster_config_save_behavior: String = "sync".into(), Text;
        Ignored "cluster-databases" => cluster_databases: u64 = 1, COUNT;
        Ignored "cluster-slot-migration-handoff-max-lag-bytes" =>
            cluster_slot_migration_handoff_max_lag_bytes: u64 = 1048576, Memory(0);
        Ignored "cluster-slot-migration-log-max-len" => cluster_slot_migration_log_max_len: u64 = 1000, COUNT;
        Ignored "cluster-slot-migration-max-archived-tasks" =>
            cluster_slot_migration_max_archived_tasks: u64 = 32, COUNT;
        Ignored "cluster-slot-migration-sync-buffer-drain-timeout" =>
            cluster_slot_migration_sync_buffer_drain_timeout: u64 = 60000, COUNT;
        Ignored "cluster-slot-migration-write-pause-timeout" =>
            cluster_slot_migration_write_pause_timeout: u64 = 10000, COUNT;
        Ignored "slot-migration-max-failover-repl-bytes" => slot_migration_max_failover_repl_bytes: String = "0".into(), Text;
    } };
}

pub(crate) use settings_and_ignored;
