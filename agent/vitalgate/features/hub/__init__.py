"""Many gateways, on NATS JetStream. `member` runs in a gateway, and `node` is the hub."""
