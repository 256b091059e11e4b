"""Input checks, and chunks of rows from a tensor, a loader or one rank's shard. Private."""
