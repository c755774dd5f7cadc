# Three Hawker servers behind one port. docs/sharding.md says what passes through the proxy.
#
#     nutcracker --conf-file config/twemproxy.yml --output proxy.log --stats-addr 127.0.0.1

hawker:
  listen: 127.0.0.1:22121
  redis: true
  # Keys with the same {tag} stay on one server, so that one command or script can use them together.
  hash_tag: "{}"
  hash: murmur
  distribution: ketama
  # Ejecting a server would send its keys to the others, which do not have them.
  auto_eject_hosts: false
  # One connection to each server keeps a client's pipelined commands in order.
  server_connections: 1
  timeout: 5000
  # A key follows its server's name, so an address can change without moving any.
  servers:
    - 127.0.0.1:7001:1 first
    - 127.0.0.1:7002:1 second
    - 127.0.0.1:7003:1 third
