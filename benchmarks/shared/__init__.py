"""What several questions use: the peers, the test calls, the measures and the tables."""
