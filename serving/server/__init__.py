"""A server that speaks TF Serving's REST and gRPC protocols; docs/server.md describes it."""
