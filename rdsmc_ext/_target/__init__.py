"""From whatever a user passes to one batched log density."""
