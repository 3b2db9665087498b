# Apache Kafka and the daemon:   docker compose -f docker/compose.yaml up --build
# Or on a GPU:                   docker compose -f docker/compose.yaml up --build chirpwatch-gpu
# The broker is then at localhost:9092 and the live page at http://localhost:9470/.
name: chirpwatch

services:
  kafka:
    image: apache/kafka:4.1.1
    restart: unless-stopped
    ports: ["127.0.0.1:9092:9092"]
    volumes: ["kafka:/var/lib/kafka/data"]
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: HOST://:9092,INTERNAL://:19092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: HOST://localhost:9092,INTERNAL://kafka:19092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: HOST:PLAINTEXT,INTERNAL:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: INTERNAL
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@kafka:9093
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      # Three detectors at 16384 Hz are 34 GB a day; keep about 2 GB of each.
      KAFKA_LOG_RETENTION_BYTES: 2000000000
      KAFKA_LOG_SEGMENT_BYTES: 250000000
    healthcheck:
      test: ["CMD", "/opt/kafka/bin/kafka-topics.sh", "--bootstrap-server", "kafka:19092", "--list"]
      interval: 15s
      timeout: 15s
      start_period: 60s

  chirpwatch: &daemon
    build:
      context: ..
      dockerfile: docker/Dockerfile
    init: true
    restart: unless-stopped
    stop_grace_period: 30s
    ports: ["127.0.0.1:9470:9470"]
    volumes: ["data:/data"]
    depends_on:
      kafka:
        condition: service_healthy

  # In place of the service above. The host needs NVIDIA's Container Toolkit and driver 580 or later.
  chirpwatch-gpu:
    <<: *daemon
    profiles: [gpu]
    build:
      context: ..
      dockerfile: docker/Dockerfile
      args: {FLAVOUR: cuda}
    command: [run, --config, /etc/chirpwatch.toml, --device, cuda]
    deploy:
      resources:
        reservations:
          devices:
            - {driver: nvidia, count: 1, capabilities: [gpu]}

volumes:
  kafka:
  data:
