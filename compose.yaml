# A demo network. docs/deploy.md says how to start it.
#
#   edge-1 :8091   ingress-1 :8081
#                x                 > a pool of routers - egress - origin
#   edge-2 :8092   ingress-2 :8082
#
# All nodes share one volume of keys. In production, only gateways get the content key.
x-node: &node
  image: iecdn
  restart: unless-stopped
  volumes: ["state:/var/lib/iecdn", "./deploy/demo:/etc/iecdn:ro"]
  depends_on:
    keys: {condition: service_completed_successfully}

services:
  keys:
    image: iecdn
    build: .
    command: keygen --if-missing --dir /var/lib/iecdn
    volumes: ["state:/var/lib/iecdn"]
  origin:
    <<: *node
    command: demo-origin --listen :8000
    healthcheck: {disable: true}
  nrs:
    <<: *node
    command: nrs --config /etc/iecdn/nrs.yaml
  egress:
    <<: *node
    command: egress --config /etc/iecdn/egress.yaml
  router:
    <<: *node
    command: router --config /etc/iecdn/router.yaml
    deploy: {replicas: 3}
  ingress-1:
    <<: *node
    command: ingress --config /etc/iecdn/ingress.yaml
    environment: {IECDN_NAME: ingress-1}
    ports: ["127.0.0.1:8081:8080", "127.0.0.1:9081:9080"]
  ingress-2:
    <<: *node
    command: ingress --config /etc/iecdn/ingress.yaml
    environment: {IECDN_NAME: ingress-2}
    ports: ["127.0.0.1:8082:8080"]
  edge-1:
    <<: *node
    command: edge --config /etc/iecdn/edge.yaml
    environment: {IECDN_NAME: edge-1}
    ports: ["127.0.0.1:8091:8080"]
  edge-2:
    <<: *node
    command: edge --config /etc/iecdn/edge.yaml
    environment: {IECDN_NAME: edge-2}
    ports: ["127.0.0.1:8092:8080"]
  traffic: # stops after an hour
    image: iecdn
    command: demo-traffic http://edge-1:8080 http://edge-2:8080 http://ingress-1:8080 http://ingress-2:8080
    healthcheck: {disable: true}
    depends_on: [edge-1, edge-2, ingress-1, ingress-2]

volumes:
  state:
