# In this folder: HAWKER_REQUIREPASS=a-long-password docker compose up
services:
  hawker:
    build: ../..
    image: hawker
    command: ["--appendonly", "yes", "--queue-spill-limit", "10gb", "--http-port", "8080"]
    environment:
      HAWKER_REQUIREPASS: ${HAWKER_REQUIREPASS:?set a password}
    ports:
      - "127.0.0.1:6379:6379"
      - "127.0.0.1:8080:8080"
    volumes:
      - data:/data
    # Three quarters of this become maxmemory.
    mem_limit: 1g
    read_only: true
    restart: unless-stopped
    # The last snapshot is saved in this time.
    stop_grace_period: 2m

volumes:
  data:
