# Servers for development: docker compose up --wait
# The passwords are public or absent, so the ports are on loopback only. See docs/projects.md.
name: nefertari

services:
  postgres:
    image: postgres:17
    environment:
      POSTGRES_USER: nefertari
      POSTGRES_PASSWORD: nefertari
      POSTGRES_DB: nefertari
    ports:
      - "127.0.0.1:5432:5432"
    volumes:
      - postgres:/var/lib/postgresql/data
    healthcheck:
      # Over TCP: the image's temporary set-up server already answers on the Unix socket.
      test: ["CMD", "pg_isready", "--host=127.0.0.1", "--username=nefertari"]
      interval: 5s
      timeout: 5s
      retries: 12

  mongodb:
    image: mongo:7.0
    # Transactions need a replica set, even of one node.
    command: ["mongod", "--replSet", "rs0", "--bind_ip_all"]
    ports:
      # Clients reconnect to the member's address below, so the two port numbers must be equal.
      - "127.0.0.1:27017:27017"
    volumes:
      - mongodb:/data/db
      - mongodb-config:/data/configdb
    healthcheck:
      # Also creates the replica set, the first time it runs.
      test:
        - CMD
        - mongosh
        - --quiet
        - --eval
        - |
          if (!db.hello().setName) {
            rs.initiate({_id: "rs0", members: [{_id: 0, host: "127.0.0.1:27017"}]});
          }
          quit(db.hello().isWritablePrimary ? 0 : 1);
      interval: 5s
      timeout: 15s
      retries: 12

  elasticsearch:
    image: elasticsearch:8.19.3
    environment:
      discovery.type: single-node
      xpack.security.enabled: "false"
      # A developer's disk is often over the watermark at which indexes turn read-only.
      cluster.routing.allocation.disk.threshold_enabled: "false"
      ES_JAVA_OPTS: -Xms1g -Xmx1g
    ports:
      - "127.0.0.1:9200:9200"
    volumes:
      - elasticsearch:/usr/share/elasticsearch/data
    healthcheck:
      test:
        - CMD
        - curl
        - --fail
        - --silent
        - http://127.0.0.1:9200/_cluster/health?wait_for_status=yellow&timeout=3s
      interval: 5s
      timeout: 10s
      retries: 12
      start_period: 60s

volumes:
  postgres:
  mongodb:
  mongodb-config:
  elasticsearch:
