# Three nodes behind HAProxy. docs/deploy.md says how to start and scale them.
services:
  keys:
    image: iecdn
    build: ../..
    command: keygen --if-missing --dir /var/lib/iecdn
    volumes: ["keys:/var/lib/iecdn"]
  origin:
    image: iecdn
    command: demo-origin --listen :8000
    healthcheck: {disable: true}
  node:
    image: iecdn
    restart: unless-stopped
    command: node --config /etc/iecdn/node.yaml
    deploy: {replicas: 3}
    volumes: ["keys:/run/iecdn:ro", ".:/etc/iecdn:ro", "/var/lib/iecdn"]
    networks:
      default: {aliases: ["${PEERS:-peers}"]}
    depends_on:
      keys: {condition: service_completed_successfully}
  balancer:
    image: ${HAPROXY_IMAGE:-haproxy:lts}
    command: haproxy -f /etc/iecdn/haproxy.cfg
    volumes: [".:/etc/iecdn:ro"]
    ports: ["127.0.0.1:8070:8070", "127.0.0.1:9070:9070"]
    depends_on: [node]

volumes:
  keys:
