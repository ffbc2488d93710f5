"""What every stage of a call shares."""
