"""What methods are built from: the protocol, step rules and linear algebra."""
